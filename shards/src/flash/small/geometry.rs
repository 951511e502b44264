//! The device addresses of log pages and buckets, and the checksum seeds that follow from them.

use std::ops::Range;

use crate::events::EventScope;
use crate::flash::config::SmallConfig;
use crate::flash::format::ChecksumSeed;

/// Where the engine is on the device: all the pages of the log, and then all the buckets.
#[derive(Clone, Copy)]
pub(super) struct SmallGeometry {
    cache_id: u64,
    log_address: u64,
    log_pages: u32,
    /// The size of a log page, and of a bucket.
    page_bytes: u32,
}

impl SmallGeometry {
    pub fn new(config: &SmallConfig, cache_id: u64, address: u64) -> Self {
        Self {
            cache_id,
            log_address: address,
            log_pages: config.log.map_or(0, |log| log.pages() as u32),
            page_bytes: config.bucket_bytes as u32,
        }
    }

    /// The size of a log page, and of a bucket.
    #[inline]
    pub fn page_bytes(&self) -> usize {
        self.page_bytes as usize
    }

    #[inline]
    fn page_address(&self, number: usize) -> u64 {
        self.log_address + (number * self.page_bytes()) as u64
    }

    #[inline]
    pub fn bucket_address(&self, bucket: u32) -> u64 {
        self.page_address(self.log_pages as usize + bucket as usize)
    }

    #[inline]
    fn seed(&self, address: u64, generation: u32) -> ChecksumSeed {
        ChecksumSeed {
            cache_id: self.cache_id,
            address,
            generation,
        }
    }

    /// `number` counts the pages of all segments.
    #[inline]
    pub fn page_seed(&self, number: usize, generation: u32) -> ChecksumSeed {
        self.seed(self.page_address(number), generation)
    }

    #[inline]
    pub fn bucket_seed(&self, bucket: u32, generation: u16) -> ChecksumSeed {
        self.seed(self.bucket_address(bucket), generation.into())
    }

    /// The scope of an event about the items that hash to `buckets`, even those still in the log.
    pub fn scope_of(&self, buckets: Range<u32>) -> EventScope {
        EventScope::Range(
            self.bucket_address(buckets.start),
            self.bucket_address(buckets.end),
        )
    }
}
