//! The device addresses of log pages and buckets, and the checksum seeds that follow from them.

use std::ops::Range;

use crate::KeyHash;
use crate::events::EventScope;
use crate::flash::config::PairConfig;
use crate::flash::engine::ExtentMap;
use crate::flash::format::ChecksumSeed;

/// The low bits of a position, which are always zeros.
const UNUSED_POSITION_BITS: u32 = 8;

/// Where the engine's *pages* are on the device. A page holds a bucket or a part of the log. With a pool of
/// extents, pages are numbered through all the extents. Otherwise they follow the regions: first those of
/// the log, and then the buckets.
#[derive(Clone, Copy)]
pub(super) struct SmallGeometry {
    cache_id: u64,
    map: ExtentMap,
    /// A page's number shifted right by this much is its extent. With a fixed split, that is always 0.
    extent_shift: u32,
    page_bytes: usize,
    /// A key's bucket can move, so events name a key by its position, counted from this number. No device
    /// address is as high.
    first_event_address: u64,
}

impl SmallGeometry {
    /// The geometry of the pair numbered `pair`, whose extents or regions are where `map` says.
    pub fn new(config: &PairConfig, pair: usize, map: ExtentMap, cache_id: u64) -> Self {
        let after_regions = ExtentMap {
            first_address: map.address_of(config.large.regions),
            ..map
        };
        Self {
            cache_id,
            map: config.extents.map_or(after_regions, |_| map),
            extent_shift: config
                .extents
                .map_or(usize::BITS - 1, |_| config.extent_pages().ilog2()),
            page_bytes: config.small.bucket_bytes,
            first_event_address: (1 + pair as u64) << (u64::BITS - UNUSED_POSITION_BITS),
        }
    }

    /// The size of a log page, and of a bucket.
    #[inline]
    pub fn page_bytes(&self) -> usize {
        self.page_bytes
    }

    /// Whether the page numbered `page` is the first of an extent.
    pub fn starts_extent(&self, page: usize) -> bool {
        page.trailing_zeros() >= self.extent_shift
    }

    #[inline]
    pub fn seed(&self, page: usize, tenant: u32, generation: u32) -> ChecksumSeed {
        let offset = (page & ((1 << self.extent_shift) - 1)) * self.page_bytes;
        ChecksumSeed {
            cache_id: self.cache_id,
            address: self.map.address_of(page >> self.extent_shift) + offset as u64,
            generation,
            tenant,
        }
    }

    /// The address by which events name the item with `hash`.
    pub fn event_address(&self, hash: KeyHash) -> u64 {
        self.first_event_address + (hash.position() >> UNUSED_POSITION_BITS)
    }

    /// The scope of an event about the items in the `parts`, out of `count` equal parts of all positions.
    pub fn scope_of(&self, parts: Range<usize>, count: usize) -> EventScope {
        let [start, end] = [parts.start, parts.end].map(|part| {
            let position =
                ((part as u128) << (u64::BITS - UNUSED_POSITION_BITS)).div_ceil(count as u128);
            self.first_event_address + position as u64
        });
        EventScope::Range(start, end)
    }
}
