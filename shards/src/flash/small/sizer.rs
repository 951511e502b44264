//! With a pool of extents: deciding how many blocks each partition should have, and freeing extents that the
//! engine should not have.
//!
//! A partition changes its size only by being merged. So to shrink without small writes, the sizer goes
//! through the partitions in *rounds*, and closes those that are too large or are in a draining extent.

use super::blocks::Supply;
use super::buckets::BucketTable;
use super::log::Log;
use super::rehash::MAX_SHRINK;
use super::runs::BucketRuns;
use crate::flash::config::{LogConfig, PairConfig};
use crate::flash::engine::{MIN_REGIONS, SharedExtents};
use crate::flash::metrics::EngineMetrics;
use crate::raw::IndexStore;

/// How many partitions one step of a round looks at.
const CHECKED_PARTITIONS_PER_STEP: usize = 16;
/// While much of the pool is free, a partition grows to this many times its records, once it has less than
/// half of that. Buckets fill unevenly, and would otherwise drop items while flash has room.
const AMPLE_FACTOR: usize = 8;

/// A partition whose records are this many times what it may keep is dropped rather than rewritten, unless
/// some have been read. Moves can be slower than the large writes that need their space.
const EVICTED_FACTOR: f64 = 3.0;

/// How much of the pool the small-item engine may have, in bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::flash) struct Allowance {
    /// The engine may grow to this, even at the cost of large items.
    pub grows_to_bytes: usize,
    /// What the large items do not need. Only this may be taken before it is needed.
    pub spare_bytes: usize,
    /// When free extents are short, an engine that has more than this shrinks.
    pub tolerated_bytes: usize,
    /// It then shrinks to this, which is less, because each change of size rewrites it.
    pub shrinks_to_bytes: usize,
}

/// What must happen before a closed partition is merged.
pub(super) enum MergePlan {
    Merge,
    /// The large-item engine is freeing an extent for it.
    Wait,
    /// It has holes or no buckets, and can get no run.
    Abandon,
}

pub(super) struct SmallSizer {
    extents: SharedExtents,
    allowance: Allowance,
    log: LogConfig,
    extent_bytes: usize,
    block_bytes: usize,
    page_bytes: usize,
    /// The size of the engine that the log was planned for.
    planned_bytes: usize,
    /// The items that the partition being merged had in the log, and how many have turned out to be current.
    logged_items: usize,
    current_items: usize,
    /// The share of the log's items that were current in the last merge.
    current_percent: usize,
    /// The next partition of the round, if one is under way.
    next_checked: Option<usize>,
    is_round_due: bool,
    is_closing: bool,
    metrics: EngineMetrics,
    store: IndexStore,
}

impl SmallSizer {
    /// `None` if the pair has a fixed split.
    pub fn new(
        config: &PairConfig,
        extents: Option<SharedExtents>,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Option<Self> {
        Some(Self {
            extents: extents?,
            allowance: Allowance::default(),
            log: config.small.log?,
            extent_bytes: config.large.region_bytes,
            block_bytes: config.extents?.block_pages * config.small.bucket_bytes,
            page_bytes: config.small.bucket_bytes,
            planned_bytes: config.small.bytes(),
            logged_items: 0,
            current_items: 0,
            current_percent: 100,
            next_checked: None,
            is_round_due: false,
            is_closing: false,
            metrics,
            store: store.clone(),
        })
    }

    pub fn set_allowance(&mut self, allowance: Allowance, log: &mut Log) {
        (self.allowance, self.is_round_due) = (allowance, true);
        let max_extents = self.log_extents(allowance.grows_to_bytes);
        log.blocks_mut().expect("the pair has a pool").max_extents = max_extents;
    }

    /// From now on, partitions get no more than they need, and none is merged only to free space.
    pub fn start_closing(&mut self) {
        self.is_closing = true;
    }

    /// The extents that the engine can have at most.
    fn max_extents(&self) -> usize {
        self.extents.borrow().total() - MIN_REGIONS
    }

    /// The log's extents in an engine of `bytes`.
    fn log_extents(&self, bytes: usize) -> usize {
        // The newest segment of a partition is half full on average, and so is that segment's newest block.
        let (segments, partitions) = (self.log.partition_segments, self.log.partitions);
        let full_bytes = self.log.pages() * self.page_bytes * segments / (segments + 1);
        let share = (bytes as f64 / self.planned_bytes as f64).min(1.0);
        let log_bytes = (full_bytes as f64 * share) as usize + partitions * self.block_bytes;
        ((log_bytes + self.extent_bytes / 2) / self.extent_bytes).clamp(1, self.max_extents() / 2)
    }

    /// A partition's blocks in an engine of `bytes`. One partition's worth stays free, for moves.
    fn partition_blocks(&self, bytes: usize) -> usize {
        let bucket_bytes = bytes.saturating_sub(self.log_extents(bytes) * self.extent_bytes);
        (bucket_bytes / self.block_bytes / (self.log.partitions + 1)).max(1)
    }

    /// How many blocks the records of `partition` will take after its merge.
    fn content_blocks(&self, partition: usize, log: &Log, buckets: &BucketTable) -> f64 {
        let log_bytes = log.pages_of(partition) * self.page_bytes * self.current_percent / 100;
        (buckets.runs().record_bytes(partition) + log_bytes) as f64 / self.block_bytes as f64
    }

    /// The size that `partition` should grow to, if it should.
    fn larger_size(&self, blocks: usize, content_blocks: f64) -> Option<usize> {
        let (free, total) = (
            self.extents.borrow().free_count(),
            self.extents.borrow().total(),
        );
        let ample_blocks = (content_blocks * AMPLE_FACTOR as f64) as usize;
        let ample = match free > total / 8 && blocks < ample_blocks / 2 && !self.is_closing {
            true => ample_blocks.min(
                self.partition_blocks(
                    self.allowance
                        .spare_bytes
                        .min(total * self.extent_bytes * 4 / 5),
                ),
            ),
            false => 0,
        };
        let wanted = needed_blocks(content_blocks).max(ample);
        let size = wanted.min(self.partition_blocks(self.allowance.grows_to_bytes));
        (size > blocks + blocks / 32).then_some(size)
    }

    /// The size that `partition` should shrink to, if it should.
    fn smaller_size(
        &self,
        partition: usize,
        runs: &BucketRuns,
        content_blocks: f64,
    ) -> Option<usize> {
        let blocks = runs.blocks(partition).count();
        let needed = needed_blocks(content_blocks);
        let size = if !self.extents.borrow().is_short() {
            return None;
        } else if blocks > self.partition_blocks(self.allowance.tolerated_bytes) {
            self.partition_blocks(self.allowance.shrinks_to_bytes)
                .min(2 * needed)
        } else if blocks > 2 * needed {
            needed + needed / 3
        } else {
            return None;
        };
        Some(size.max(min_blocks(partition, runs))).filter(|&size| size < blocks)
    }

    /// The size of the run that `partition` should move to, if it should move.
    fn wanted_blocks(&self, partition: usize, log: &Log, buckets: &BucketTable) -> Option<usize> {
        let (runs, content_blocks) = (buckets.runs(), self.content_blocks(partition, log, buckets));
        let blocks = runs.blocks(partition).count();
        let must_move = blocks < runs.len(partition) || is_draining(partition, buckets);
        let max_blocks = buckets.map.max_run_buckets() / runs.block_pages();
        (self
            .larger_size(blocks, content_blocks)
            .map(|size| size.min(max_blocks)))
        .or_else(|| self.smaller_size(partition, runs, content_blocks))
        .or(must_move.then_some(blocks))
        .map(|size| size.max(min_blocks(partition, runs)))
    }

    /// Decides whether the merge of `partition` moves it, and if so starts the move.
    pub fn plan_merge(
        &mut self,
        partition: usize,
        log: &Log,
        buckets: &mut BucketTable,
    ) -> MergePlan {
        (self.logged_items, self.current_items) = (log.items_of(partition), 0);
        let Some(wanted) = self.wanted_blocks(partition, log, buckets) else {
            return MergePlan::Merge;
        };
        let max_extents = self.max_extents() - self.log_extents(self.allowance.grows_to_bytes);
        while buckets.runs().pool.free_count() < wanted
            && buckets.runs().pool.extents().len() < max_extents
        {
            match buckets.add_extent() {
                Supply::Ready => self.store.commit(),
                Supply::Coming => return MergePlan::Wait,
                Supply::Exhausted => break,
            }
        }
        let runs = buckets.runs_mut();
        if runs.pool.free_count() < wanted {
            runs.stop_draining();
            // The same drain would only start again.
            (self.next_checked, self.is_round_due) = (None, false);
        }
        let (blocks, size) = (
            runs.blocks(partition).count(),
            wanted.min(runs.pool.free_count()),
        );
        let can_stay = blocks == runs.len(partition) && blocks > 0;
        // With too few free blocks, a part of the wanted growth is still worth having, and a shrink must
        // go further, or nothing would ever be freed.
        if size >= min_blocks(partition, runs)
            && (size == wanted || size > blocks || wanted < blocks || !can_stay)
        {
            runs.start_move(partition, size, &self.store);
            self.metrics.counters.index_resizes.add(1);
        } else if !can_stay {
            return MergePlan::Abandon;
        }
        MergePlan::Merge
    }

    /// Records that a merge job has found `added_items` of the log current, and whether it was the last.
    pub fn record_merge(&mut self, added_items: usize, is_last: bool) {
        self.current_items += added_items;
        if is_last && self.logged_items > 0 {
            self.current_percent = (100 * self.current_items)
                .div_ceil(self.logged_items)
                .min(100);
            self.logged_items = 0;
        }
    }

    /// Takes one step toward freeing what the engine should not have. No partition may be closed.
    #[inline]
    pub fn shrink_step(&mut self, log: &mut Log, buckets: &mut BucketTable) {
        if (self.is_round_due || self.next_checked.is_some()) && !self.is_closing {
            self.continue_round(log, buckets);
        }
    }

    fn continue_round(&mut self, log: &mut Log, buckets: &mut BucketTable) {
        let first = self.next_checked.take().unwrap_or_else(|| {
            self.is_round_due = false;
            0
        });
        if !self.extents.borrow().is_short() && !has_draining_extent(log, buckets) {
            return;
        }
        let end = (first + CHECKED_PARTITIONS_PER_STEP).min(self.log.partitions);
        let found = (first..end).find(|&partition| {
            self.smaller_size(
                partition,
                buckets.runs(),
                self.content_blocks(partition, log, buckets),
            )
            .is_some()
                || is_draining(partition, buckets)
                || log.is_draining(partition)
        });
        match found {
            Some(partition) if self.is_evictable(partition, buckets) => {
                buckets.evict_partition(partition);
                self.free_empty_extents(log, buckets);
                self.next_checked = Some(partition + 1);
            }
            Some(partition) => {
                log.close(partition);
                self.next_checked = Some(partition + 1);
            }
            None if end < self.log.partitions => self.next_checked = Some(end),
            None => {
                self.free_empty_extents(log, buckets);
                self.is_round_due |= self.drain_surplus(log, buckets, usize::MAX);
            }
        }
    }

    /// Whether to drop the buckets of `partition` without I/O. A listener needs the keys, so it never is then.
    fn is_evictable(&self, partition: usize, buckets: &BucketTable) -> bool {
        let tolerated_bytes =
            self.partition_blocks(self.allowance.tolerated_bytes) * self.block_bytes;
        buckets.runs().record_bytes(partition) as f64 > EVICTED_FACTOR * tolerated_bytes as f64
            && !self.metrics.has_listener()
            && !buckets.has_hits(partition)
    }

    /// Starts to drain an extent of the log and one of the buckets, where the engine has more than it
    /// should, and one has at most `max_used` blocks in use. True if it did.
    fn drain_surplus(&self, log: &mut Log, buckets: &mut BucketTable, max_used: usize) -> bool {
        let log_pool = &mut log.blocks_mut().expect("the pair has a pool").pool;
        let has_surplus_log =
            log_pool.extents().len() > self.log_extents(self.allowance.tolerated_bytes);
        let bucket_pool = &mut buckets.runs_mut().pool;
        let spare_blocks = 2 * bucket_pool.used_count().div_ceil(self.log.partitions);
        let has_surplus_buckets =
            bucket_pool.free_count() >= bucket_pool.extent_blocks() + spare_blocks;
        let mut has_started = false;
        for (pool, has_surplus) in [
            (log_pool, has_surplus_log),
            (bucket_pool, has_surplus_buckets),
        ] {
            if has_surplus
                && !pool.has_draining_extent()
                && self.extents.borrow().is_short()
                && let Some((extent, _)) = pool.emptiest().filter(|&(_, used)| used <= max_used)
            {
                pool.start_draining(extent);
                has_started = true;
            }
        }
        has_started
    }

    /// Gives back the extents that merges have emptied, if the engine should not have them.
    pub fn free_empty_extents(&mut self, log: &mut Log, buckets: &mut BucketTable) {
        loop {
            self.drain_surplus(log, buckets, 0);
            let log_pool = &mut log.blocks_mut().expect("the pair has a pool").pool;
            match usize::from(log_pool.finish_draining().is_some())
                + usize::from(buckets.finish_draining())
            {
                0 => return,
                freed => self.metrics.counters.extents_freed.add(freed),
            }
        }
    }

    /// The first extent that the engine must give up after a resize. The extents before it leave room for
    /// the fewest regions, and for a log.
    pub fn first_extent_to_cut(&self, log: &Log, buckets: &BucketTable) -> usize {
        let in_log = log.blocks().expect("the pair has a pool").pool.extents();
        let mut all: Vec<usize> = buckets.runs().pool.extents().chain(in_log).collect();
        all.sort_unstable();
        let too_many = [
            buckets.runs().pool.extents().nth(self.max_extents() - 1),
            all.get(self.max_extents()).copied(),
        ];
        too_many
            .into_iter()
            .flatten()
            .fold(self.extents.borrow().total(), usize::min)
    }
}

/// How many blocks a partition needs for records that would fill `content_blocks`, if few are to overflow.
fn needed_blocks(content_blocks: f64) -> usize {
    (content_blocks * 1.5) as usize + 1
}

/// The fewest blocks that `partition` can move to.
fn min_blocks(partition: usize, runs: &BucketRuns) -> usize {
    runs.len(partition).div_ceil(MAX_SHRINK).max(1)
}

fn is_draining(partition: usize, buckets: &BucketTable) -> bool {
    let runs = buckets.runs();
    runs.pool.has_draining_extent()
        && runs
            .blocks(partition)
            .any(|block| runs.pool.is_draining(block))
}

fn has_draining_extent(log: &Log, buckets: &BucketTable) -> bool {
    buckets.runs().pool.has_draining_extent()
        || log
            .blocks()
            .is_some_and(|blocks| blocks.pool.has_draining_extent())
}
