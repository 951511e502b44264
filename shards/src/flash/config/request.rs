//! The user's settings for a shard's flash, from which its layout is planned.

use slabtier_io::PAGE_BYTES;

use super::selector::Selector;

/// The most engine pairs in a cache.
pub const MAX_PAIRS: usize = 8;
/// The size of the smallest region.
pub const MIN_REGION_BYTES: usize = 128 << 10;

/// The settings of one shard's flash.
#[derive(Clone, Debug)]
pub struct FlashRequest {
    /// The shard's share of DRAM before the executors' memory is subtracted. The tables that are
    /// recovered after a kill are sized from this, so they are the same on any number of cores.
    pub dram_share_bytes: usize,
    /// The device address of the shard's slice. It is a multiple of the page size.
    pub offset: u64,
    /// The length of the slice.
    pub bytes: u64,
    /// The shard's number.
    pub shard: usize,
    /// How many shards have a slice. Each slice starts where the one before ends.
    pub shards: usize,
    /// The length of the slice that the pools of extents were first planned for. With `None`, every pair
    /// has a fixed split, as in format 1.
    pub planned_bytes: Option<u64>,
    /// The alignment that the device requires of reads.
    pub sector_bytes: usize,
    /// Whether writers wait for a busy device rather than drop the items that they evict.
    pub wait_when_busy: bool,
    /// Whether the shard has a removal listener. Flash then needs more memory.
    pub has_listener: bool,
    /// Whether the shard has a state directory. Flash then needs more memory.
    pub has_state_dir: bool,
    /// Seeds every checksum. It is new each time that flash starts empty.
    pub cache_id: u64,
    /// The user's function that chooses an engine pair for each key.
    pub selector: Option<Selector>,
}

/// The settings of one engine pair, already validated. A size that is `None` is chosen by the plan.
#[derive(Clone, Debug)]
pub struct PairRequest {
    /// The pair's share of the slice.
    pub percent: u32,
    /// The pools whose items this pair stores.
    pub pools: Vec<String>,
    /// The small-item engine's share of the pair. Setting it fixes the split.
    pub small_percent: Option<u32>,
    /// The log's share of the small-item engine.
    pub log_percent: Option<u32>,
    /// An item is large if its key and value together have at least this many bytes.
    pub large_item_bytes: Option<usize>,
    /// The typical size of a small item's key and value.
    pub expected_small_bytes: Option<usize>,
    /// The typical size of a large item's key and value.
    pub expected_large_bytes: Option<usize>,
    /// The size of a bucket, and of a page of the log.
    pub bucket_bytes: usize,
    /// The size of each bucket's Bloom filter.
    pub filter_bytes: Option<usize>,
    /// The size of a region.
    pub region_bytes: Option<usize>,
    /// Which region is reclaimed next.
    pub reclaim: Reclaim,
    /// Which items of a reclaimed region are written again.
    pub reinsertion: Reinsertion,
    /// How many regions are emptied before they are needed.
    pub clean_regions: Option<usize>,
}

impl PairRequest {
    /// The same settings, with [`Reinsertion::Off`] in place of [`Reinsertion::Auto`].
    pub(crate) fn without_auto_reinsertion(&self) -> Self {
        let reinsertion = match self.reinsertion {
            Reinsertion::Auto => Reinsertion::Off,
            other => other,
        };
        Self {
            reinsertion,
            ..self.clone()
        }
    }

    /// The size from which an item is large if the pair has a fixed split. A pair with a pool of extents
    /// never has a greater one.
    pub fn fixed_large_item_bytes(&self) -> usize {
        self.large_item_bytes.unwrap_or(2 << 10)
    }
}

impl Default for PairRequest {
    fn default() -> Self {
        Self {
            percent: 100,
            pools: Vec::new(),
            small_percent: None,
            log_percent: None,
            large_item_bytes: None,
            expected_small_bytes: None,
            expected_large_bytes: None,
            bucket_bytes: PAGE_BYTES,
            filter_bytes: None,
            region_bytes: None,
            reclaim: Reclaim::default(),
            reinsertion: Reinsertion::default(),
            clean_regions: None,
        }
    }
}

/// Which region of flash is emptied when the engine for large items needs room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclaim {
    /// The region that was written longest ago. The device is then written strictly in order.
    Fifo,
    /// The region that was read or written longest ago. The most recently written quarter of the
    /// regions is never chosen.
    Lru,
    /// A region that overwrites and removals have left with little that is still needed, and otherwise
    /// the region that was written longest ago. With [`Reinsertion::Auto`], a region that is mostly hot
    /// is passed over once.
    #[default]
    DeadFirst,
}

/// Which items are written to flash again, rather than dropped, when their region is reclaimed.
///
/// Reinsertion reads a region before the region is reused, and adds to the bytes written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[doc(alias = "ReinsertionPolicy")]
pub enum Reinsertion {
    /// No item is written again.
    Off,
    /// Items that flash has served at least this many times since they were last written. The
    /// count must be 1 or more.
    Hits(u8),
    /// This percentage of the items, chosen at random. It must be from 1 to 90.
    Percent(u32),
    /// Items that flash has served since they were last written, and all the items of a region that
    /// [`Reclaim::DeadFirst`] chose for its dead space. At most half of a region is written again, and
    /// a region that has no such items is not read.
    #[default]
    Auto,
}
