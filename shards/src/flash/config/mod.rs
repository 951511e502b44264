//! The planned sizes of a shard's flash. This is plain data: the engines are built from it, and
//! `layout/plan.rs` computes it from the settings in `request.rs`.

mod request;
mod selector;

use slabtier_io::PAGE_BYTES;

pub use request::{FlashRequest, MAX_PAIRS, MIN_REGION_BYTES, PairRequest, Reclaim, Reinsertion};
pub use selector::Selector;

/// The memory for a read's buffer and key, on average over all reads. One large read may exceed it.
pub(super) const READ_BUFFER_BYTES: usize = 13 << 10;
/// All the memory of one read, including its buffer's alignment, its waiters and its table entries.
pub(super) const BYTES_PER_READ: usize = READ_BUFFER_BYTES + PAGE_BYTES / 2 + 1024;

/// The layout of a shard's slice of the device: its engine pairs, one after another.
#[derive(Clone, Debug)]
pub struct FlashConfig {
    /// The settings that the layout was planned from.
    pub request: FlashRequest,
    /// The engine pairs. There is at least one.
    pub pairs: Vec<PairConfig>,
    /// The most reads that can be in flight.
    pub reads: usize,
}

impl FlashConfig {
    /// The most transfers that this shard's jobs can have in flight on the flush executor's device.
    pub fn write_depth(&self) -> usize {
        let depth = |PairConfig { large, small, .. }: &PairConfig| {
            let merge_writes = small.log.map_or(0, |log| log.merge_buckets.div_ceil(2));
            large.buffers + 1 + small.writes + merge_writes
        };
        self.pairs.iter().map(depth).sum()
    }

    /// The space that the engines take on the device.
    pub fn used_bytes(&self) -> usize {
        self.pairs.iter().map(PairConfig::bytes).sum()
    }
}

/// The layout of one engine pair: regions, then the log, then buckets.
#[derive(Clone, Debug)]
pub struct PairConfig {
    /// The pools whose items this pair stores.
    pub pools: Vec<String>,
    /// An item is large if its key and value together have at least this many bytes.
    pub large_item_bytes: usize,
    /// The engine for large items.
    pub large: RegionsConfig,
    /// The engine for small items.
    pub small: SmallConfig,
}

impl PairConfig {
    /// The space that the pair takes on the device.
    pub fn bytes(&self) -> usize {
        self.large.bytes() + self.small.bytes()
    }
}

/// The sizes of the engine for large items.
#[derive(Clone, Debug)]
pub struct RegionsConfig {
    /// The number of regions: at least 2.
    pub regions: usize,
    /// The size of a region: a power of two.
    pub region_bytes: usize,
    /// The number of lines in the index. Each has 8 slots.
    pub index_lines: usize,
    /// The number of write buffers.
    pub buffers: usize,
    /// The size of a write buffer, and so of the largest entry: at most a region.
    pub buffer_bytes: usize,
    /// Which region is reclaimed next.
    pub reclaim: Reclaim,
    /// Which items of a reclaimed region are written again.
    pub reinsertion: Reinsertion,
    /// How many regions are emptied before they are needed: at most half of them.
    pub clean_regions: usize,
}

impl RegionsConfig {
    /// The space that the regions take on the device.
    pub fn bytes(&self) -> usize {
        self.regions * self.region_bytes
    }

    /// Whether the index counts the hits of each item.
    pub(super) fn counts_hits(&self) -> bool {
        matches!(self.reinsertion, Reinsertion::Hits(_))
    }

    /// Whether each region is read before it is reused.
    pub(super) fn scans_regions(&self, has_listener: bool) -> bool {
        has_listener || self.reinsertion != Reinsertion::Off
    }
}

/// The sizes of the engine for small items.
#[derive(Clone, Debug)]
pub struct SmallConfig {
    /// The number of buckets: a multiple of the number of log partitions.
    pub buckets: usize,
    /// The size of a bucket, and of a page of the log.
    pub bucket_bytes: usize,
    /// The size of each bucket's Bloom filter.
    pub filter_bytes: usize,
    /// The item size that the filters and the log's index are sized for.
    pub expected_item_bytes: usize,
    /// The most changes that can be staged in DRAM.
    pub staged_changes: usize,
    /// The memory for the records of staged changes.
    pub staged_bytes: usize,
    /// The most log pages that can be written at once, or without a log the most buckets.
    pub writes: usize,
    /// The log in front of the buckets, if any.
    pub log: Option<LogConfig>,
}

impl SmallConfig {
    /// The space that the log takes on the device.
    pub fn log_bytes(&self) -> usize {
        self.log.map_or(0, |log| log.pages() * self.bucket_bytes)
    }

    /// The space that the log and the buckets take on the device.
    pub fn bytes(&self) -> usize {
        self.log_bytes() + self.buckets * self.bucket_bytes
    }
}

/// The sizes of the log in front of the buckets.
#[derive(Clone, Copy, Debug)]
pub struct LogConfig {
    /// The number of equal ranges that the buckets are divided into. Each range has its own log.
    pub partitions: usize,
    /// The number of segments, which the partitions share.
    pub segments: usize,
    /// The most segments that one partition can have.
    pub partition_segments: usize,
    /// The number of pages in a segment.
    pub segment_pages: usize,
    /// The number of lines in a segment's index. Each has 16 slots.
    pub segment_lines: usize,
    /// The most buckets that one merge job rewrites.
    pub merge_buckets: usize,
    /// The length of a tag in the index. Tests shorten it to make tags collide.
    pub tag_bits: u32,
}

impl LogConfig {
    pub(super) fn pages(&self) -> usize {
        self.segments * self.segment_pages
    }
}
