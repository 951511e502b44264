//! Conversions between positions in regions, the units that the index stores, and device addresses.

use std::ops::Range;

use crate::flash::config::PairConfig;
use crate::flash::engine::ExtentMap;

/// The index records an entry's size in sectors of this size, whatever the device's own are.
pub(super) const SECTOR_BYTES: usize = 512;
const MIN_FIXED_UNIT_BYTES: usize = 64;
/// A pool of extents also puts items of a few hundred bytes in regions, which must waste less.
const MIN_POOLED_UNIT_BYTES: usize = 16;

/// A byte position within a region.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RegionOffset {
    pub region: usize,
    pub offset: usize,
}

impl RegionOffset {
    pub fn start_of(region: usize) -> Self {
        Self { region, offset: 0 }
    }

    /// How many sectors an entry of `entry_bytes` touches if it starts here.
    pub fn sectors_for(self, entry_bytes: usize) -> usize {
        (self.offset % SECTOR_BYTES + entry_bytes).div_ceil(SECTOR_BYTES)
    }
}

/// Where the regions are on the device.
pub(super) struct RegionGeometry {
    map: ExtentMap,
    region_shift: u32,
    /// Entries start on multiples of a unit, which is large enough for 32 bits to number them all.
    unit_shift: u32,
    read_align_bytes: usize,
}

impl RegionGeometry {
    pub fn new(config: &PairConfig, map: ExtentMap, read_align_bytes: usize) -> Self {
        let region_bytes = config.large.region_bytes;
        let unit_bytes =
            ((config.max_regions() * region_bytes).div_ceil(1 << 32)).next_power_of_two();
        let min_unit_bytes =
            (config.extents).map_or(MIN_FIXED_UNIT_BYTES, |_| MIN_POOLED_UNIT_BYTES);
        Self {
            map,
            region_shift: region_bytes.ilog2(),
            unit_shift: unit_bytes.max(min_unit_bytes).ilog2(),
            read_align_bytes,
        }
    }

    #[inline]
    pub fn region_bytes(&self) -> usize {
        1 << self.region_shift
    }

    #[inline]
    pub fn unit_bytes(&self) -> usize {
        1 << self.unit_shift
    }

    /// The number of the byte at `at`, counting through the regions in order.
    #[inline]
    fn join(&self, at: RegionOffset) -> usize {
        (at.region << self.region_shift) + at.offset
    }

    /// The inverse of [`join`](Self::join).
    #[inline]
    fn split(&self, bytes: usize) -> RegionOffset {
        RegionOffset {
            region: bytes >> self.region_shift,
            offset: bytes & (self.region_bytes() - 1),
        }
    }

    pub fn unit_of(&self, at: RegionOffset) -> u32 {
        (self.join(at) >> self.unit_shift) as u32
    }

    #[inline]
    pub fn at_unit(&self, unit: usize) -> RegionOffset {
        self.split(unit << self.unit_shift)
    }

    #[inline]
    pub fn address_of(&self, at: RegionOffset) -> u64 {
        self.map.address_of(at.region) + at.offset as u64
    }

    pub fn at_address(&self, address: u64) -> RegionOffset {
        let (region, offset) = self.map.extent_at(address);
        RegionOffset { region, offset }
    }

    pub fn addresses_of(&self, region: usize) -> Range<u64> {
        let start = self.address_of(RegionOffset::start_of(region));
        start..start + self.region_bytes() as u64
    }

    /// The address and the length of the aligned read that covers an entry of `sectors` at `at`.
    pub fn read_for(&self, at: RegionOffset, sectors: usize) -> (u64, usize) {
        let offset = at.offset - at.offset % self.read_align_bytes;
        let end = (at.offset - at.offset % SECTOR_BYTES + sectors * SECTOR_BYTES)
            .next_multiple_of(self.read_align_bytes)
            .min(self.region_bytes());
        (self.address_of(RegionOffset { offset, ..at }), end - offset)
    }

    /// Where the entry at `address` starts within the [read](Self::read_for) that covers it.
    pub fn offset_in_read(&self, address: u64) -> usize {
        address as usize % self.read_align_bytes
    }
}
