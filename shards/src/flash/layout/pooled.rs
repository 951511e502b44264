//! The sizes of a pool of extents, and of the memory for its tables.
//!
//! Everything but the number of extents follows from the size that flash was first planned for. A resize
//! therefore leaves the tables as they are.

use crate::flash::config::{
    ExtentsConfig, FlashConfig, IndexMemoryConfig, MIN_REGION_BYTES, PairConfig, PairRequest,
    RegionsConfig, SmallConfig,
};
use crate::flash::large::{LINE_BYTES, LINE_SLOTS, LOAD_PERCENT};
use crate::flash::small::SparseSizes;
use crate::item::manifest::MAX_PIECE_BYTES;
use crate::raw::StoreSizes;

/// The log's share, which gives items of 124 bytes the fewest writes that 2 bytes of index each allow. In a
/// small pool the other tables weigh more, and leave less for the log's index.
const LOG_PERCENT: u32 = 20;
const SMALL_POOL_LOG_PERCENT: u32 = 16;
const SMALL_POOL_BYTES: usize = 100 << 20;
/// From this size on, an item costs the regions' index no more than smaller ones cost the buckets, and too
/// few fit in a bucket to fill it well.
const LARGE_ITEM_BYTES: usize = 512;
const PLANNED_EXTENTS: usize = 32;
const MAX_EXTENT_BYTES: usize = 16 << 20;
/// A pair that would have fewer extents gets a fixed split.
const MIN_PLANNED_EXTENTS: usize = 24;
/// How far a resize can take a pool from its planned size.
const MIN_EXTENTS: usize = 6;
const MAX_GROWTH: usize = 8;
/// The regions' index counts in coarser units for a pool that can grow beyond this, so a pool that is
/// planned near it or above can only double.
const FINE_UNIT_BYTES: usize = 256 << 30;
const MIN_BLOCKS_PER_SEGMENT: usize = 6;
/// The sparse tables may take one part in this many of the pool, which is their room on the device.
const SPARSE_SHARE: usize = 40;
/// The first table of an index that grows has at least a leaf.
const MIN_FIRST_LINES: usize = StoreSizes::LEAF_BYTES / LINE_BYTES;
/// What the DRAM tier, and the rest of a shard, need at least.
const MIN_KEPT_BYTES: usize = 768 << 10;

/// The log's share of the pool of `pair`, which has `pair_bytes`.
pub(super) fn log_percent(pair: &PairRequest, pair_bytes: usize) -> u32 {
    pair.log_percent
        .unwrap_or(if pair_bytes < SMALL_POOL_BYTES {
            SMALL_POOL_LOG_PERCENT
        } else {
            LOG_PERCENT
        })
}

/// The size of an extent, if `pair` can have a pool. It has `pair_bytes` in all, and `engine_bytes` of those
/// are not needed for the saved tables.
pub(super) fn extent_bytes(
    pair: &PairRequest,
    pair_bytes: usize,
    engine_bytes: usize,
) -> Option<usize> {
    let usual = 1
        << (pair_bytes / PLANNED_EXTENTS)
            .clamp(MIN_REGION_BYTES, MAX_EXTENT_BYTES)
            .ilog2();
    let bytes = pair.region_bytes.unwrap_or(usual);
    let log_pages = engine_bytes / pair.bucket_bytes * log_percent(pair, pair_bytes) as usize / 100;
    // Only the merges of a log can change the number of buckets, and a move needs room for one partition.
    let has_partitions = log_pages >= 64;
    (pair.small_percent.is_none() && has_partitions && engine_bytes / bytes >= MIN_PLANNED_EXTENTS)
        .then_some(bytes)
}

/// The pages in a block, as a function of about how many a segment has.
pub(super) fn block_pages(extent_pages: usize) -> impl Fn(usize) -> usize {
    move |segment_pages: usize| {
        1 << (segment_pages / MIN_BLOCKS_PER_SEGMENT)
            .clamp(1, extent_pages)
            .ilog2()
    }
}

/// The lines of an index for `bytes` of regions, if its size is fixed for items of `item_bytes`.
pub(super) fn index_lines_for(bytes: usize, item_bytes: usize) -> usize {
    // A larger item may be stored as pieces, each of which takes a slot. There are a tenth more slots than
    // items, because two-choice lines start to overflow when 90% full.
    (bytes / item_bytes.clamp(64, MAX_PIECE_BYTES) * 11 / 10 / LINE_SLOTS).max(16)
}

/// Completes a pair whose engines are each sized for the whole pool.
pub(super) fn plan_pair(
    pair: &PairRequest,
    mut large: RegionsConfig,
    small: SmallConfig,
) -> PairConfig {
    let log = small.log.expect("a pair with a pool has a log");
    let max_bytes = (MAX_GROWTH * large.bytes()).min(FINE_UNIT_BYTES.max(2 * large.bytes()));
    let max_index_lines = match pair.expected_large_bytes {
        Some(item_bytes) => index_lines_for(large.bytes(), item_bytes),
        // There must be room for a table beside the one that it replaces.
        None => 2 * large.bytes() / SPARSE_SHARE / LINE_BYTES,
    };
    large.index_lines = match pair.expected_large_bytes {
        Some(_) => max_index_lines,
        None => {
            (large.bytes() / MAX_PIECE_BYTES * 100 / LOAD_PERCENT / LINE_SLOTS).max(MIN_FIRST_LINES)
        }
    };
    PairConfig {
        pools: pair.pools.clone(),
        // A program that expects small items of some size means them to be in buckets.
        large_item_bytes: match pair.expected_small_bytes {
            Some(_) => pair.fixed_large_item_bytes(),
            None => pair.large_item_bytes.unwrap_or(LARGE_ITEM_BYTES),
        },
        extents: Some(ExtentsConfig {
            max_extents: max_bytes / large.region_bytes,
            block_pages: block_pages(large.region_bytes / small.bucket_bytes)(log.segment_pages),
            max_index_lines,
        }),
        large,
        small,
    }
}

/// The sparse tables of `pair` when it is empty.
fn min_sparse_bytes(pair: &PairConfig) -> usize {
    pair.extents.map_or(0, |_| {
        (pair.large.index_lines * LINE_BYTES).next_multiple_of(StoreSizes::LEAF_BYTES)
            + SparseSizes::of(pair).min_bytes
    })
}

/// The room on the device for the sparse tables of `pair`, which they therefore never outgrow.
pub(super) fn saved_sparse_bytes(pair: &PairConfig) -> usize {
    if pair.extents.is_none() {
        return 0;
    }
    // The small-item engine's sizes are those of the planned pool.
    let growth = (pair.bytes() as f64 / pair.small.bytes() as f64).max(1.0);
    let planned_bytes = (pair.small.bytes() / SPARSE_SHARE).max(SparseSizes::of(pair).full_bytes);
    (min_sparse_bytes(pair) + (planned_bytes as f64 * growth) as usize)
        .next_multiple_of(StoreSizes::LEAF_BYTES)
}

impl FlashConfig {
    /// The same layout in a slice of `bytes`, if a pool can have that size. A lone pair's extents take turns
    /// with those of the other shards, so that a resize only adds or removes the last ones.
    pub(super) fn placed_in(mut self, bytes: u64) -> Option<Self> {
        let table_bytes = self.store_sizes().persistent_bytes as u64;
        let [pair] = &mut self.pairs[..] else {
            return (bytes == self.request.bytes).then_some(self);
        };
        let (request, extent_bytes) = (&mut self.request, pair.large.region_bytes as u64);
        if bytes != request.bytes {
            let max_extents = pair.extents?.max_extents;
            // Flash that has grown too much for its tables is planned anew, rather than left partly unused.
            ((bytes / extent_bytes) as usize <= max_extents + max_extents / 8).then_some(())?;
            pair.large.regions = ((bytes / extent_bytes) as usize).min(max_extents);
            while pair.large.regions >= MIN_EXTENTS
                && (pair.bytes() + saved_sparse_bytes(pair)) as u64 + table_bytes > bytes
            {
                pair.large.regions -= 1;
            }
            (pair.large.regions >= MIN_EXTENTS).then_some(())?;
            pair.large.clean_regions = pair.large.clean_regions.min(pair.large.regions / 2);
        }
        let first_slice = request.offset - request.shard as u64 * bytes;
        request.offset = first_slice + request.shard as u64 * extent_bytes;
        (request.bytes, self.interleaved_shards) = (bytes, request.shards);
        Some(self)
    }

    /// Sizes the memory of the sparse tables for a shard with `budget_bytes` of DRAM. `None` if that is too
    /// little for a useful part of the buckets.
    pub(super) fn with_index_memory(mut self, budget_bytes: usize) -> Option<Self> {
        let sum = |bytes_of: &dyn Fn(&PairConfig) -> usize| {
            self.pairs.iter().map(bytes_of).sum::<usize>()
        };
        let (min_bytes, saved_bytes) = (sum(&min_sparse_bytes), sum(&saved_sparse_bytes));
        let useful_bytes = min_bytes + sum(&|pair| SparseSizes::of(pair).full_bytes * 9 / 20);
        // A few extents and segments can be needed before the DRAM tier has freed a slab.
        let burst_bytes = sum(&|pair| {
            let sizes = SparseSizes::of(pair);
            3 * sizes.extent_bytes + 4 * sizes.segment_bytes + 16 * StoreSizes::LEAF_BYTES
        });
        let headroom_bytes = burst_bytes.max(budget_bytes / 64);
        let reserved_bytes = (min_bytes + headroom_bytes).min(saved_bytes);
        // The DRAM tier keeps an eighth of the budget in any case, and half of what it could have if the
        // tables can do with the rest.
        let available_bytes = budget_bytes.checked_sub(self.memory_bytes())?;
        let kept_bytes = (budget_bytes / 8).max(MIN_KEPT_BYTES);
        let max_recovered_bytes = available_bytes.checked_sub(kept_bytes)? * 8 / 9;
        (useful_bytes.max(reserved_bytes) <= max_recovered_bytes).then_some(())?;
        self.index_memory = IndexMemoryConfig {
            reserved_bytes,
            headroom_bytes,
            max_bytes: (available_bytes / 2)
                .clamp(useful_bytes.max(reserved_bytes), max_recovered_bytes)
                .min(saved_bytes),
            max_recovered_bytes,
        };
        Some(self)
    }

    /// How much of the sparse tables' memory the pair numbered `pair` may have.
    pub(in crate::flash) fn max_sparse_bytes_of(&self, pair: usize) -> usize {
        let pooled_bytes = |pair: &PairConfig| pair.extents.map_or(0, |_| pair.bytes());
        let all_bytes: usize = self.pairs.iter().map(pooled_bytes).sum();
        let share = pooled_bytes(&self.pairs[pair]) as f64 / all_bytes.max(1) as f64;
        (self.index_memory.max_bytes as f64 * share) as usize
    }
}
