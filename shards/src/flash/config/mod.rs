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
    /// How many shards' extents take turns on the device, or 1 if the slice is one range. With turns,
    /// `request.offset` is the shard's first extent, and a resize moves no extent.
    pub interleaved_shards: usize,
    /// The memory of the tables that grow and shrink.
    pub index_memory: IndexMemoryConfig,
}

/// The memory of the tables that grow and shrink. It is all zeros if no pair has a pool of extents.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexMemoryConfig {
    /// What the plan sets aside for the tables. They borrow the rest from the DRAM tier.
    pub reserved_bytes: usize,
    /// How much more than they use the tables keep at hand, so that they need not wait for DRAM.
    pub headroom_bytes: usize,
    /// The most that the tables may grow to.
    pub max_bytes: usize,
    /// The most that the tables of an earlier run may have. Flash starts empty if they have more.
    pub max_recovered_bytes: usize,
}

impl FlashConfig {
    /// The most transfers that this shard's jobs can have in flight on the flush executor's device.
    pub fn write_depth(&self) -> usize {
        let depth = |PairConfig { large, small, .. }: &PairConfig| {
            let merge_writes = small.log.map_or(0, |log| log.merge_buckets.div_ceil(2));
            // The regions also have a scan and a summary page.
            large.buffers + 2 + small.writes + merge_writes
        };
        self.pairs.iter().map(depth).sum()
    }

    /// The space that the engines take on the device.
    pub fn used_bytes(&self) -> usize {
        self.pairs.iter().map(PairConfig::bytes).sum()
    }
}

/// The layout of one engine pair: a pool of extents, or else regions, then the log, then buckets.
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
    /// The pool of extents that both engines draw on, unless the split between them is fixed.
    pub extents: Option<ExtentsConfig>,
}

/// The sizes of a pool of extents. An extent has the size of a region, and the pool has as many as
/// [`RegionsConfig::regions`] says. The small-item engine must have a log.
#[derive(Clone, Copy, Debug)]
pub struct ExtentsConfig {
    /// The most extents that a resize can give the pool. The tables are laid out for this many.
    pub max_extents: usize,
    /// The pages in a *block*, which is the part of an extent that a log segment or a run of buckets
    /// takes at a time. It divides both an extent and a segment.
    pub block_pages: usize,
    /// The address space of the regions' index, in lines. The index never has more than this.
    pub max_index_lines: usize,
}

impl PairConfig {
    /// The space that the pair takes on the device.
    pub fn bytes(&self) -> usize {
        self.large.bytes() + self.extents.map_or(self.small.bytes(), |_| 0)
    }

    /// The most regions that the pair's tables can describe.
    pub(super) fn max_regions(&self) -> usize {
        (self.extents).map_or(self.large.regions, |extents| extents.max_extents)
    }

    /// How many buckets or log pages fit in an extent.
    pub(super) fn extent_pages(&self) -> usize {
        self.large.region_bytes / self.small.bucket_bytes
    }
}

/// The sizes of the engine for large items.
#[derive(Clone, Debug)]
pub struct RegionsConfig {
    /// The number of regions: at least 2.
    pub regions: usize,
    /// The size of a region: a power of two.
    pub region_bytes: usize,
    /// The number of lines in the index, or in its first table if it grows. Each has 8 slots.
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

    /// How many bits the index keeps about the hits of each item.
    pub(super) fn hit_bits(&self) -> usize {
        match self.reinsertion {
            Reinsertion::Hits(_) => 8,
            Reinsertion::Auto => 2,
            Reinsertion::Off | Reinsertion::Percent(_) => 0,
        }
    }

    /// Whether a region may be read before it is reused.
    pub(super) fn scans_regions(&self, has_listener: bool) -> bool {
        has_listener || self.reinsertion != Reinsertion::Off
    }
}

/// The sizes of the engine for small items.
#[derive(Clone, Debug)]
pub struct SmallConfig {
    /// The number of buckets: a multiple of the number of log partitions. With a pool of extents, it is
    /// about how many there are when the engine has the whole pool.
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
