//! Where a shard's engine pairs and its saved tables are on the device.

use crate::flash::config::{FlashConfig, PairConfig};
use crate::flash::engine::ExtentMap;
use crate::flash::superblock::Superblock;

impl FlashConfig {
    /// Where the extents or the regions of the pair numbered `pair` are.
    pub(in crate::flash) fn extent_map(&self, pair: usize) -> ExtentMap {
        let before: usize = self.pairs[..pair].iter().map(PairConfig::bytes).sum();
        ExtentMap {
            first_address: self.request.offset + before as u64,
            stride_bytes: (self.interleaved_shards * self.pairs[pair].large.region_bytes) as u64,
        }
    }

    /// The device address of the saved tables, which follow the engines. Where shards take turns, the saved
    /// tables of each follow the extents of all.
    pub fn image_offset(&self) -> u64 {
        let earlier_shards = self.request.shard % self.interleaved_shards;
        let first_extent =
            self.request.offset - (earlier_shards * self.pairs[0].large.region_bytes) as u64;
        first_extent
            + (self.interleaved_shards * self.used_bytes() + earlier_shards * self.image_bytes())
                as u64
    }

    /// Where a run with the `earlier` superblock saved its tables, if its layout was this one apart from a
    /// resize.
    pub fn earlier_image_offset(&self, earlier: &Superblock) -> Option<u64> {
        let mut config = self.clone();
        config.pairs[0].large.regions = earlier.regions_of_first_pair();
        config.request.bytes = earlier.slice_bytes;
        (config.used_bytes() as u64 <= earlier.slice_bytes).then(|| config.image_offset())
    }

    /// The space on the device in which a cache without a state directory saves its tables. It is all that
    /// the engines leave.
    pub fn image_bytes(&self) -> usize {
        let left_bytes = self.request.bytes as usize - self.used_bytes();
        left_bytes - left_bytes % slabtier_io::PAGE_BYTES
    }
}
