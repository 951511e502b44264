//! What is asked of a shard's flash, and the layout and memory that follow from it.

use slabtier_io::PAGE_BYTES;

use super::select::Selector;
use super::small::{self, MAX_PARTITION_SEGMENTS, MAX_SEGMENT_PAGES, TAG_BITS};
use super::{Reclaim, Reinsertion, large, reads};
use crate::PlanError;
use crate::config::MAX_PIECE_BYTES;
use crate::stats::EngineCounters;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The most engine pairs in a cache.
pub const MAX_PAIRS: usize = 8;
const MIN_PAIR_BYTES: u64 = 1 << 20;
const MIN_SLICE_BYTES: u64 = 2 << 20;
const MAX_SLICE_BYTES: u64 = 4 << 40;
/// The smallest region.
pub const MIN_REGION_BYTES: usize = 128 * KIB;
/// Zeroing a segment's index, or copying it for a merge, is one step.
const MAX_SEGMENT_SLOTS: usize = 32 << 10;
/// All the pages that can be being written may be filled in one step.
const LOGGED_ITEMS_PER_STEP: usize = 512;
/// The last page of each of a pair's tables, which is resident however little of it is used.
const TABLE_SLACK_BYTES: usize = 10 * PAGE_BYTES;

/// What the user asked of one shard's flash.
#[derive(Clone, Debug)]
pub struct FlashRequest {
    /// The shard's share of DRAM before the executors are paid for. The tables that a kill leaves
    /// are sized from it, and so are the same on any number of cores.
    pub dram_share_bytes: usize,
    /// Where the shard's slice starts, on a page.
    pub offset: u64,
    /// The slice's length.
    pub bytes: u64,
    /// The alignment of reads.
    pub sector_bytes: usize,
    /// Whether writers wait for a busy device rather than lose what they evict.
    pub wait_when_busy: bool,
    /// Whether the shard has a listener, for which flash needs more memory.
    pub has_listener: bool,
    /// Whether it has a state directory, for which it does too.
    pub has_state_dir: bool,
    /// Seeds every checksum. It is new each time the flash starts empty.
    pub cache_id: u64,
    /// The user's choice of a pair for each key.
    pub selector: Option<Selector>,
}

/// What the user asked of one engine pair, already checked. `None` leaves a size to the plan.
#[derive(Clone, Debug)]
pub struct PairRequest {
    /// Its share of the slice.
    pub percent: u32,
    /// The pools whose keys come here.
    pub pools: Vec<String>,
    /// The share of the pair that is for small items.
    pub small_percent: u32,
    /// The share of that which is log.
    pub log_percent: u32,
    /// The least that a key and its value come to in a large item.
    pub large_item_bytes: usize,
    /// What they usually come to in a small one.
    pub expected_small_bytes: Option<usize>,
    /// And in a large one.
    pub expected_large_bytes: Option<usize>,
    /// The size of a bucket, and of a page of the log.
    pub bucket_bytes: usize,
    /// The size of each bucket's Bloom filter.
    pub filter_bytes: Option<usize>,
    /// The size of a region.
    pub region_bytes: Option<usize>,
    /// Which region is reclaimed next.
    pub reclaim: Reclaim,
    /// Which of its items are written again.
    pub reinsertion: Reinsertion,
    /// How many regions are emptied ahead of need.
    pub clean_regions: Option<usize>,
}

impl Default for PairRequest {
    fn default() -> Self {
        Self {
            percent: 100,
            pools: Vec::new(),
            small_percent: 50,
            log_percent: 15,
            large_item_bytes: 2 * KIB,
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

/// The layout of a shard's slice, one pair after another, and the memory that serves it.
#[derive(Clone, Debug)]
pub struct FlashConfig {
    /// What was asked for.
    pub request: FlashRequest,
    /// At least one.
    pub pairs: Vec<PairConfig>,
    /// How many keys can be being read.
    pub reads: usize,
}

/// One engine pair: regions, then the log, then buckets.
#[derive(Clone, Debug)]
pub struct PairConfig {
    /// The pools whose keys come here.
    pub pools: Vec<String>,
    /// Items whose key and value come to this or more are large.
    pub large_item_bytes: usize,
    /// The engine for those.
    pub large: RegionsConfig,
    /// The engine for the rest.
    pub small: SmallConfig,
}

/// The engine for large items.
#[derive(Clone, Debug)]
pub struct RegionsConfig {
    /// How many regions there are, from 2.
    pub regions: usize,
    /// A power of two.
    pub region_bytes: usize,
    /// The lines of the index, each of 8 entries.
    pub index_lines: usize,
    /// How many write buffers there are.
    pub buffers: usize,
    /// The size of each, which is also the largest entry. At most a region.
    pub buffer_bytes: usize,
    /// Which region is reclaimed next.
    pub reclaim: Reclaim,
    /// Which of its items are written again.
    pub reinsertion: Reinsertion,
    /// How many regions are emptied ahead of need: at most half.
    pub clean_regions: usize,
}

/// The engine for small items.
#[derive(Clone, Debug)]
pub struct SmallConfig {
    /// How many buckets there are: a multiple of the log's partitions.
    pub buckets: usize,
    /// The size of a bucket, and of a page of the log.
    pub bucket_bytes: usize,
    /// The size of each bucket's Bloom filter.
    pub filter_bytes: usize,
    /// The item that filters and the log's index are sized for.
    pub expected_item_bytes: usize,
    /// How many changes can wait in DRAM.
    pub staged_changes: usize,
    /// The memory for their records.
    pub staged_bytes: usize,
    /// How many pages of the log, or without one how many buckets, can be being written.
    pub writes: usize,
    /// The log in front of the buckets, if any.
    pub log: Option<LogConfig>,
}

/// The log in front of the buckets.
#[derive(Clone, Copy, Debug)]
pub struct LogConfig {
    /// Into how many ranges the buckets are cut, each with a log of its own.
    pub partitions: usize,
    /// How many segments the partitions share.
    pub segments: usize,
    /// The most that one partition has.
    pub partition_segments: usize,
    /// The pages of a segment.
    pub segment_pages: usize,
    /// The lines of a segment's index, each of 16 slots.
    pub segment_lines: usize,
    /// How many buckets one job of a merge rewrites.
    pub merge_buckets: usize,
    /// The length of a tag. Tests shorten it, to make tags collide.
    pub tag_bits: u32,
}

fn power_of_two_within(bytes: usize, least: usize, most: usize) -> usize {
    1 << bytes.clamp(least, most).ilog2()
}

fn percent_of(bytes: usize, percent: u32) -> usize {
    bytes * percent as usize / 100
}

impl FlashConfig {
    pub(crate) fn plan(
        request: FlashRequest,
        pairs: &[PairRequest],
        budget_bytes: usize,
        slab_bytes: usize,
    ) -> Result<Self, PlanError> {
        let needs = pairs
            .iter()
            .map(|pair| (MIN_PAIR_BYTES * 100).div_ceil(pair.percent.into()));
        let min_bytes = needs.fold(MIN_SLICE_BYTES, u64::max);
        if request.bytes < min_bytes {
            return Err(PlanError::FlashTooSmall { min_bytes });
        }
        if request.bytes > MAX_SLICE_BYTES {
            let max_bytes = MAX_SLICE_BYTES;
            return Err(PlanError::FlashTooLarge { max_bytes });
        }
        // The saved index needs room too, and is no larger for engines that are smaller.
        let mut engines_bytes = request.bytes as usize;
        loop {
            let config = Self::lay_out(
                request.clone(),
                pairs,
                engines_bytes,
                [budget_bytes, slab_bytes],
            )?;
            match (config.used_bytes() + config.image_bytes())
                .saturating_sub(request.bytes as usize)
            {
                0 => return Ok(config),
                excess_bytes => engines_bytes -= excess_bytes,
            }
        }
    }

    fn lay_out(
        request: FlashRequest,
        pairs: &[PairRequest],
        engines_bytes: usize,
        [budget_bytes, slab_bytes]: [usize; 2],
    ) -> Result<Self, PlanError> {
        let plan_pair = |pair: &PairRequest| {
            let bytes = percent_of(engines_bytes, pair.percent);
            let budget_bytes = percent_of(budget_bytes, pair.percent);
            let large = RegionsConfig::plan(pair, bytes, budget_bytes, slab_bytes, &request)?;
            Ok(PairConfig {
                pools: pair.pools.clone(),
                large_item_bytes: pair.large_item_bytes,
                small: SmallConfig::plan(
                    pair,
                    bytes - large.bytes(),
                    percent_of(request.dram_share_bytes, pair.percent),
                ),
                large,
            })
        };
        Ok(Self {
            pairs: pairs.iter().map(plan_pair).collect::<Result<_, _>>()?,
            reads: (budget_bytes / (192 * KIB)).clamp(8, 128),
            request,
        })
    }

    /// How many transfers this shard's jobs can have on the flush executor's device.
    pub fn write_depth(&self) -> usize {
        let depth = |PairConfig { large, small, .. }: &PairConfig| {
            let runs = small.log.map_or(0, |log| log.merge_buckets.div_ceil(2));
            large.buffers + 1 + small.writes + runs
        };
        self.pairs.iter().map(depth).sum()
    }

    /// The part of the slice that is in use.
    pub fn used_bytes(&self) -> usize {
        self.pairs.iter().map(PairConfig::bytes).sum()
    }

    /// The memory that says what flash holds, which grows in step with it.
    pub fn index_bytes(&self) -> usize {
        let pairs = self.pairs.iter();
        pairs
            .map(|pair| large::index_bytes(&pair.large) + small::index_bytes(&pair.small))
            .sum()
    }

    /// The copies of staged records that a state directory has.
    fn mirror_bytes(&self) -> usize {
        let pairs = self.pairs.iter().filter(|_| self.request.has_state_dir);
        pairs
            .map(|pair| pair.small.staged_bytes.next_multiple_of(PAGE_BYTES))
            .sum()
    }

    /// All that a state directory holds of the tier.
    pub(crate) fn state_bytes(&self) -> usize {
        let store = self.store_sizes();
        store.lasting_bytes + store.passing_bytes + store.undo_bytes + self.mirror_bytes()
    }

    /// All the memory that the tier can come to hold.
    pub(crate) fn memory_bytes(&self) -> usize {
        let has_listener = self.request.has_listener;
        let buffers = self.pairs.iter().map(|pair| {
            large::buffer_bytes(&pair.large, has_listener)
                + small::buffer_bytes(&pair.small, has_listener)
                + 2 * size_of::<EngineCounters>()
                + TABLE_SLACK_BYTES
        });
        let largest = self.pairs.iter().map(|pair| pair.large.buffer_bytes);
        // One more buffer for the largest read, and one for a copy out of an open buffer.
        let reads = self.reads * reads::BYTES_PER_READ + 2 * largest.max().unwrap_or(0);
        let store = self.store_sizes();
        let passing_bytes = store.passing_bytes + store.undo_bytes + self.mirror_bytes();
        self.index_bytes() + passing_bytes + buffers.sum::<usize>() + reads
    }
}

impl PairConfig {
    /// Its space on the device.
    pub fn bytes(&self) -> usize {
        self.large.bytes() + self.small.bytes()
    }
}

impl RegionsConfig {
    /// The regions of a pair with `pair_bytes`. There are two even if all is for small items.
    fn plan(
        pair: &PairRequest,
        pair_bytes: usize,
        budget_bytes: usize,
        slab_bytes: usize,
        request: &FlashRequest,
    ) -> Result<Self, PlanError> {
        let most_bytes = pair_bytes - pair.bucket_bytes;
        let bytes = percent_of(pair_bytes, 100 - pair.small_percent).min(most_bytes);
        let region_bytes = match pair.region_bytes {
            None => power_of_two_within(bytes / 16, MIN_REGION_BYTES, 16 * MIB),
            Some(given) if given <= MIN_REGION_BYTES.max(bytes / 2) => given,
            Some(_) => {
                let max_bytes = 1 << MIN_REGION_BYTES.max(bytes / 2).ilog2();
                return Err(PlanError::RegionTooLarge { max_bytes });
            }
        };
        let regions = (bytes / region_bytes).max(2);
        let reinserts = pair.reinsertion != Reinsertion::Off;
        let clean_regions = match pair.clean_regions {
            None => (usize::from(regions >= 32) + usize::from(reinserts)).min(regions / 2),
            Some(given) if given <= regions / 2 => given,
            Some(_) => return Err(PlanError::TooManyCleanRegions { max: regions / 2 }),
        };
        // The key of what a full index displaces is not known, so for a listener it must not fill.
        let usual_bytes = match request.has_listener {
            true => (pair.large_item_bytes * 3 / 4).max(256),
            false => (pair.large_item_bytes * 3 / 2).max(5300),
        };
        // Anything larger may be stored in pieces, each with an entry.
        let item_bytes = pair
            .expected_large_bytes
            .unwrap_or(usual_bytes)
            .clamp(64, MAX_PIECE_BYTES);
        let buffer_bytes = power_of_two_within(budget_bytes / 128, 64 * KIB, 4 * MIB)
            .max(slab_bytes)
            .min(region_bytes);
        Ok(Self {
            regions,
            region_bytes,
            // A tenth more than fits: two-choice lines start to overflow at about 90%.
            index_lines: (regions * region_bytes / item_bytes * 11 / 10 / 8).max(16),
            buffers: (budget_bytes / 32 / buffer_bytes).clamp(2, 8),
            buffer_bytes,
            reclaim: pair.reclaim,
            reinsertion: pair.reinsertion,
            clean_regions,
        })
    }

    /// Its space on the device.
    pub fn bytes(&self) -> usize {
        self.regions * self.region_bytes
    }
}

impl SmallConfig {
    fn plan(pair: &PairRequest, bytes: usize, budget_bytes: usize) -> Self {
        let (bucket_bytes, pages) = (pair.bucket_bytes, bytes / pair.bucket_bytes);
        let expected_item_bytes = pair.expected_small_bytes.unwrap_or(124);
        let page_items =
            (bucket_bytes / (expected_item_bytes + 6)).clamp(1, small::max_items(bucket_bytes));
        let merge_buckets = (budget_bytes / 256).clamp(32 * KIB, 256 * KIB) / bucket_bytes;
        let log_pages = percent_of(pages, pair.log_percent);
        let log = LogConfig::plan(log_pages, page_items, merge_buckets);
        let (partitions, log_pages) = log.map_or((0, 0), |log| (log.partitions, log.pages()));
        let buckets = (pages - log_pages) / partitions.max(1) * partitions.max(1);
        let burst = (budget_bytes / (8 * KIB))
            .clamp(256, 128 * KIB)
            .min(buckets * 16);
        Self {
            buckets,
            bucket_bytes,
            // 6 bits an item, which errs on about 5% of absent keys.
            filter_bytes: (pair.filter_bytes).unwrap_or((page_items * 6).div_ceil(8).max(4)),
            expected_item_bytes,
            // Room for a page of each partition, which on average needs half of that.
            staged_changes: burst + partitions * page_items * 4 / 3,
            staged_bytes: burst * 96
                + partitions * (bucket_bytes + page_items * small::HEAP_OVERHEAD_BYTES),
            writes: (budget_bytes / (128 * bucket_bytes))
                .min(log.map_or(usize::MAX, |_| LOGGED_ITEMS_PER_STEP / page_items))
                .clamp(4, 32),
            log,
        }
    }

    /// The log's space on the device.
    pub fn log_bytes(&self) -> usize {
        self.log.map_or(0, |log| log.pages() * self.bucket_bytes)
    }

    /// Its space on the device, with the log.
    pub fn bytes(&self) -> usize {
        self.log_bytes() + self.buckets * self.bucket_bytes
    }
}

impl LogConfig {
    /// A log of about `pages`, if that is enough for one.
    fn plan(pages: usize, page_items: usize, merge_buckets: usize) -> Option<Self> {
        const MOST: usize = MAX_PARTITION_SEGMENTS;
        // An eighth of the slots stays empty, and a filter that errs adds a tombstone in twenty.
        let slots_for = |pages: usize| pages * page_items * 21 / 20 * 8 / 7;
        // DRAM holds a page of each partition and all the pages of one, and the sum is least
        // with about as many partitions as the root of the pages.
        let segment_pages = (pages.isqrt() * 2)
            .div_ceil(MOST + 1)
            .min(MAX_SEGMENT_PAGES)
            .min(MAX_SEGMENT_SLOTS / slots_for(1));
        let segments = pages.checked_div(segment_pages)?;
        Some(Self {
            // Partitions fill in turn, so they have the mean of one segment and the most.
            partitions: ((segments - small::spare_segments(segments)) * 2 / (MOST + 1)).max(1),
            segments,
            partition_segments: MOST,
            segment_pages,
            segment_lines: slots_for(segment_pages).div_ceil(small::LINE_SLOTS),
            merge_buckets,
            tag_bits: TAG_BITS,
        })
    }

    pub(super) fn pages(&self) -> usize {
        self.segments * self.segment_pages
    }
}
