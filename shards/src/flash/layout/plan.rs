//! Computing the size of every part of a shard's flash from the user's settings. The sizes of the
//! tables are part of the stored format. `pooled.rs` has the sizes that only a pool of extents needs.

use slabtier_io::PAGE_BYTES;

use super::pooled;
use crate::flash::config::{
    FlashConfig, FlashRequest, IndexMemoryConfig, LogConfig, MIN_REGION_BYTES, PairConfig,
    PairRequest, RegionsConfig, Reinsertion, SmallConfig,
};
use crate::flash::format;
use crate::flash::small::{self, MAX_PARTITION_SEGMENTS, MAX_SEGMENT_PAGES, TAG_BITS};
use crate::plan_error::PlanError;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The defaults of a pair with a fixed split.
const FIXED_SMALL_PERCENT: u32 = 50;
const FIXED_LOG_PERCENT: u32 = 15;

const MIN_PAIR_BYTES: u64 = 1 << 20;
const MIN_SLICE_BYTES: u64 = 2 << 20;
const MAX_SLICE_BYTES: u64 = 4 << 40;
/// Bounds the step in which the shard zeroes a segment's index, or copies it for a merge.
const MAX_SEGMENT_SLOTS: usize = 32 << 10;
/// Bounds the step in which the shard fills every free page buffer.
const LOGGED_ITEMS_PER_STEP: usize = 512;

fn power_of_two_within(bytes: usize, min_bytes: usize, max_bytes: usize) -> usize {
    1 << bytes.clamp(min_bytes, max_bytes).ilog2()
}

fn percent_of(bytes: usize, percent: u32) -> usize {
    bytes * percent as usize / 100
}

impl FlashConfig {
    /// Lays out the slice of a shard that has `budget_bytes` of DRAM in slabs of `slab_bytes`.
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
        if let Some(config) = Self::plan_with_pools(&request, pairs, budget_bytes, slab_bytes) {
            return Ok(config);
        }
        let request = FlashRequest {
            planned_bytes: None,
            ..request
        };
        Self::fit(request, pairs, budget_bytes, slab_bytes)
    }

    /// A layout in which some pair has a pool of extents, if the settings and the sizes allow one.
    fn plan_with_pools(
        request: &FlashRequest,
        pairs: &[PairRequest],
        budget_bytes: usize,
        slab_bytes: usize,
    ) -> Option<Self> {
        let min_bytes = MIN_SLICE_BYTES
            .max(MIN_PAIR_BYTES * 100 / u64::from(pairs.iter().map(|pair| pair.percent).min()?));
        let bytes = request
            .planned_bytes
            .filter(|bytes| (min_bytes..=MAX_SLICE_BYTES).contains(bytes))?;
        let planned = FlashRequest {
            bytes,
            ..request.clone()
        };
        let config = Self::fit(planned, pairs, budget_bytes, slab_bytes).ok()?;
        config
            .pairs
            .iter()
            .any(|pair| pair.extents.is_some())
            .then_some(())?;
        config
            .placed_in(request.bytes)?
            .with_index_memory(budget_bytes)
    }

    /// The largest layout that leaves room in the slice for the saved tables.
    fn fit(
        request: FlashRequest,
        pairs: &[PairRequest],
        budget_bytes: usize,
        slab_bytes: usize,
    ) -> Result<Self, PlanError> {
        // Shrinking the engines never enlarges those tables, so the loop ends.
        let mut engines_bytes = request.bytes as usize;
        loop {
            let config = Self::lay_out(
                request.clone(),
                pairs,
                engines_bytes,
                budget_bytes,
                slab_bytes,
            )?;
            let image_bytes = config
                .store_sizes()
                .persistent_bytes
                .next_multiple_of(PAGE_BYTES)
                + config
                    .pairs
                    .iter()
                    .map(pooled::saved_sparse_bytes)
                    .sum::<usize>();
            match (config.used_bytes() + image_bytes).saturating_sub(request.bytes as usize) {
                0 => return Ok(config),
                excess_bytes => engines_bytes -= excess_bytes,
            }
        }
    }

    fn lay_out(
        request: FlashRequest,
        pairs: &[PairRequest],
        engines_bytes: usize,
        budget_bytes: usize,
        slab_bytes: usize,
    ) -> Result<Self, PlanError> {
        let plan_pair = |pair: &PairRequest| {
            let bytes = percent_of(engines_bytes, pair.percent);
            let budget_bytes = percent_of(budget_bytes, pair.percent);
            let pair_bytes = percent_of(request.bytes as usize, pair.percent);
            let share_bytes = percent_of(request.dram_share_bytes, pair.percent);
            if let Some(region_bytes) = pooled::extent_bytes(pair, pair_bytes, bytes)
                .filter(|_| request.planned_bytes.is_some())
            {
                let regions = bytes / region_bytes;
                let large = plan_regions(pair, (regions, region_bytes), budget_bytes, slab_bytes)?;
                let log_percent = pooled::log_percent(pair, pair_bytes);
                let small = plan_small(
                    pair,
                    large.bytes(),
                    log_percent,
                    pooled::block_pages(region_bytes / pair.bucket_bytes),
                    share_bytes,
                );
                return Ok(pooled::plan_pair(pair, large, small));
            }
            let mut large =
                plan_regions(pair, fixed_regions(pair, bytes)?, budget_bytes, slab_bytes)?;
            large.index_lines = fixed_index_lines(pair, large.bytes(), request.has_listener);
            let log_percent = pair.log_percent.unwrap_or(FIXED_LOG_PERCENT);
            Ok(PairConfig {
                pools: pair.pools.clone(),
                large_item_bytes: pair.fixed_large_item_bytes(),
                small: plan_small(pair, bytes - large.bytes(), log_percent, |_| 1, share_bytes),
                large,
                extents: None,
            })
        };
        Ok(Self {
            pairs: pairs.iter().map(plan_pair).collect::<Result<_, _>>()?,
            reads: (budget_bytes / (192 * KIB)).clamp(8, 128),
            interleaved_shards: 1,
            index_memory: IndexMemoryConfig::default(),
            request,
        })
    }
}

/// The number and the size of the regions of a pair that has `pair_bytes` and a fixed split. There are two
/// regions even if the whole pair is meant for small items.
fn fixed_regions(pair: &PairRequest, pair_bytes: usize) -> Result<(usize, usize), PlanError> {
    let small_percent = pair.small_percent.unwrap_or(FIXED_SMALL_PERCENT);
    let available_bytes = pair_bytes - pair.bucket_bytes;
    let bytes = percent_of(pair_bytes, 100 - small_percent).min(available_bytes);
    let region_bytes = match pair.region_bytes {
        None => power_of_two_within(bytes / 16, MIN_REGION_BYTES, 16 * MIB),
        Some(given) if given <= MIN_REGION_BYTES.max(bytes / 2) => given,
        Some(_) => {
            let max_bytes = 1 << MIN_REGION_BYTES.max(bytes / 2).ilog2();
            return Err(PlanError::RegionTooLarge { max_bytes });
        }
    };
    Ok(((bytes / region_bytes).max(2), region_bytes))
}

/// The size of an index that cannot grow, for regions of `bytes`.
fn fixed_index_lines(pair: &PairRequest, bytes: usize, has_listener: bool) -> usize {
    // A full index displaces items whose keys are not known. A listener needs the keys, so with a
    // listener the index is sized not to fill.
    let usual_bytes = match has_listener {
        true => (pair.fixed_large_item_bytes() * 3 / 4).max(256),
        false => (pair.fixed_large_item_bytes() * 3 / 2).max(5300),
    };
    pooled::index_lines_for(bytes, pair.expected_large_bytes.unwrap_or(usual_bytes))
}

/// Sizes the buffers and the reserve of the regions. The caller sizes their index.
fn plan_regions(
    pair: &PairRequest,
    (regions, region_bytes): (usize, usize),
    budget_bytes: usize,
    slab_bytes: usize,
) -> Result<RegionsConfig, PlanError> {
    let reinserts = pair.reinsertion != Reinsertion::Off;
    let clean_regions = match pair.clean_regions {
        None => (usize::from(regions >= 32) + usize::from(reinserts)).min(regions / 2),
        Some(given) if given <= regions / 2 => given,
        Some(_) => return Err(PlanError::TooManyCleanRegions { max: regions / 2 }),
    };
    let buffer_bytes = power_of_two_within(budget_bytes / 128, 64 * KIB, 4 * MIB)
        .max(slab_bytes)
        .min(region_bytes);
    Ok(RegionsConfig {
        regions,
        region_bytes,
        index_lines: 0,
        buffers: (budget_bytes / 32 / buffer_bytes).clamp(2, 8),
        buffer_bytes,
        reclaim: pair.reclaim,
        reinsertion: pair.reinsertion,
        clean_regions,
    })
}

/// Sizes the log, the buckets and staging for `bytes` of the device. A segment of about `n` pages is
/// rounded to a multiple of `block_pages(n)`.
fn plan_small(
    pair: &PairRequest,
    bytes: usize,
    log_percent: u32,
    block_pages: impl Fn(usize) -> usize,
    budget_bytes: usize,
) -> SmallConfig {
    let (bucket_bytes, pages) = (pair.bucket_bytes, bytes / pair.bucket_bytes);
    let expected_item_bytes = pair.expected_small_bytes.unwrap_or(124);
    let page_items =
        (bucket_bytes / (expected_item_bytes + 6)).clamp(1, format::max_bucket_items(bucket_bytes));
    let merge_buckets = (budget_bytes / 256).clamp(32 * KIB, 256 * KIB) / bucket_bytes;
    let log_pages = percent_of(pages, log_percent);
    let log = plan_log(log_pages, page_items, merge_buckets, block_pages);
    let (partitions, log_pages) = log.map_or((0, 0), |log| (log.partitions, log.pages()));
    let buckets = (pages - log_pages) / partitions.max(1) * partitions.max(1);
    let burst_changes = (budget_bytes / (8 * KIB))
        .clamp(256, 128 * KIB)
        .min(buckets * 16);
    SmallConfig {
        buckets,
        bucket_bytes,
        // 6 bits for each item gives false positives for about 5% of absent keys.
        filter_bytes: (pair.filter_bytes).unwrap_or((page_items * 6).div_ceil(8).max(4)),
        expected_item_bytes,
        // Room for a full page in each partition. On average a partition needs half of that.
        staged_changes: burst_changes + partitions * page_items * 4 / 3,
        staged_bytes: burst_changes * 96
            + partitions * (bucket_bytes + page_items * small::HEAP_OVERHEAD_BYTES),
        writes: (budget_bytes / (128 * bucket_bytes))
            .min(log.map_or(usize::MAX, |_| LOGGED_ITEMS_PER_STEP / page_items))
            .clamp(4, 32),
        log,
    }
}

/// Sizes a log of about `pages`. `None` if that is too few for a log.
fn plan_log(
    pages: usize,
    page_items: usize,
    merge_buckets: usize,
    block_pages: impl Fn(usize) -> usize,
) -> Option<LogConfig> {
    // An eighth of the slots stay empty, and the filters' false positives add one tombstone for
    // every twenty items.
    let slots_for = |pages: usize| pages * page_items * 21 / 20 * 8 / 7;
    // DRAM holds one page of every partition, and during a merge all the pages of one partition.
    // That sum is least when the number of partitions is about the square root of `pages`.
    let segment_pages = (pages.isqrt() * 2)
        .div_ceil(MAX_PARTITION_SEGMENTS + 1)
        .min(MAX_SEGMENT_PAGES)
        .min(MAX_SEGMENT_SLOTS / slots_for(1));
    let segment_pages = segment_pages - segment_pages % block_pages(segment_pages);
    let segments = pages.checked_div(segment_pages)?;
    Some(LogConfig {
        // Partitions are merged in turn, so on average each has halfway between one segment and
        // the most.
        partitions: ((segments - small::spare_segments(segments)) * 2
            / (MAX_PARTITION_SEGMENTS + 1))
            .max(1),
        segments,
        partition_segments: MAX_PARTITION_SEGMENTS,
        segment_pages,
        segment_lines: slots_for(segment_pages).div_ceil(small::LINE_SLOTS),
        merge_buckets,
        tag_bits: TAG_BITS,
    })
}
