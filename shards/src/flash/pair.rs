//! An engine for large items and an engine for small items, which share a range of the device.
//!
//! This is the only file above the engines that knows which engines there are. A new engine is a new
//! folder beside `large/` and `small/`, and a new arm in each method here.

use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use super::config::{FlashRequest, PairConfig};
use super::engine::{CopyLost, JobOutcome, Location, ReadPlan, ReadTarget, Sequence, TargetState};
use super::format;
use super::job::EngineJob;
use super::large::{self, LargeEngine};
use super::metrics::EngineMetrics;
use super::small::{self, SmallEngine, StagingJournal};
use crate::call::Access;
use crate::clock::Clock;
use crate::events::{Loss, ShardEvents};
use crate::item::key::{KeyHash, KeyHasher};
use crate::item::record::Record;
use crate::raw::IndexStore;
use crate::stats::EngineCounters;

/// How many index slots or buckets one step of a clear resets.
const CLEAR_PARTS_PER_STEP: usize = 1024;
/// The share of the small-item and of the large-item engine that closing may fill. More would push
/// out the hottest items, which are written first; and buckets fill unevenly.
const CLOSING_PERCENT: [usize; 2] = [60, 90];

pub(super) struct EnginePair {
    large: LargeEngine,
    small: SmallEngine,
    /// The bytes of small and of large items that closing may still write.
    closing_room_bytes: [usize; 2],
    large_item_bytes: usize,
    /// The names of the pools whose items go to this pair.
    pools: Vec<String>,
}

impl EnginePair {
    /// The pair that starts at `address` on the device.
    pub fn new(
        config: &PairConfig,
        request: &FlashRequest,
        address: u64,
        events: &Rc<ShardEvents>,
        store: &IndexStore,
        journal: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let PairConfig { large, small, .. } = config;
        let new_metrics = |[capacity, index, buffers, items]: [usize; 4]| {
            let metrics = EngineMetrics::new(events.clone());
            metrics.counters.capacity_bytes.add(capacity);
            metrics.counters.index_bytes.add(index);
            metrics.counters.buffer_bytes.add(buffers);
            metrics.counters.index_items.add(items);
            metrics
        };
        let large_metrics = new_metrics([
            large.bytes(),
            large::index_bytes(large),
            large::buffer_bytes(large, request.has_listener),
            large::index_items(large),
        ]);
        let small_metrics = new_metrics([
            small.bytes(),
            small::index_bytes(small),
            small::buffer_bytes(small, request.has_listener),
            small.bytes() / small.expected_item_bytes,
        ]);
        let small_address = address + large.bytes() as u64;
        Ok(Self {
            large: LargeEngine::new(large, request, address, large_metrics, store)?,
            small: SmallEngine::new(
                small,
                request.cache_id,
                small_address,
                small_metrics,
                store,
                journal,
            )?,
            closing_room_bytes: [0; 2],
            large_item_bytes: config.large_item_bytes,
            pools: config.pools.clone(),
        })
    }

    /// Counts the items of an earlier run, and gives up those that had not reached the device.
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        self.large.recover(store);
        self.small.recover(store, sequence);
    }

    pub fn serves_pool(&self, pool: &str) -> bool {
        self.pools.iter().any(|name| name == pool)
    }

    #[inline]
    pub fn is_large(&self, record: &Record<'_>) -> bool {
        record.payload_bytes() >= self.large_item_bytes
    }

    fn metrics(&self, is_large: bool) -> &EngineMetrics {
        match is_large {
            true => &self.large.metrics,
            false => &self.small.metrics,
        }
    }

    /// The counters of the small-item engine and of the large-item engine.
    pub fn counters(&self) -> [Arc<EngineCounters>; 2] {
        [false, true].map(|is_large| self.metrics(is_large).counters.clone())
    }

    /// The counters of the engine that `plan` reads from.
    pub fn counters_of_read(&self, plan: ReadPlan) -> &EngineCounters {
        &self.metrics(plan.target.is_for_large_items()).counters
    }

    /// The counters of the engine that made `work`.
    pub fn counters_of_job(&self, work: &EngineJob) -> &EngineCounters {
        &self.metrics(work.is_for_large_items()).counters
    }

    /// The metrics of the engine that a get of `hash` looks in.
    pub fn metrics_of_copy(&self, hash: KeyHash) -> &EngineMetrics {
        self.metrics(self.large.may_hold(hash))
    }

    /// The metrics of the engine that `record` goes to.
    pub fn metrics_of_record(&self, record: &Record<'_>) -> &EngineMetrics {
        self.metrics(self.is_large(record))
    }

    /// Counts all items as lost to a failed device, and returns how many there were.
    pub fn count_all_lost(&self) -> usize {
        let engines = [
            (&self.large.metrics, 0),
            (&self.small.metrics, self.small.count_staged_records()),
        ];
        let count_lost = |(metrics, staged): (&EngineMetrics, usize)| {
            let stored = metrics.counters.items.get() as usize;
            metrics.sub_items(stored);
            metrics.count_for_engine(Loss::FlashError, stored + staged);
            stored + staged
        };
        engines.into_iter().map(count_lost).sum()
    }

    /// Checks the engines' invariants. Returns how many items each holds, in the order of
    /// [`counters`](Self::counters).
    pub fn validate(&self) -> [usize; 2] {
        [self.small.validate(), self.large.validate()]
    }
}

/// Finding an item, and interpreting what a read returns.
impl EnginePair {
    /// False if neither engine has an item with `hash`.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.large.may_hold(hash) | self.small.may_hold(hash)
    }

    /// Where the newest candidate for `hash` is. The candidate may turn out to have another key.
    #[inline]
    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        match self.large.locate(hash) {
            Location::Absent => self.small.locate(hash),
            location => location,
        }
    }

    /// Records a hit on an item of the large-item engine, for its reclaim order and reinsertion.
    pub fn record_hit(&mut self, hash: KeyHash, is_large: bool, access: Access) {
        if is_large && access == Access::Use {
            self.large.record_hit(hash);
        }
    }

    /// Drops the large item of another key that `hash` leads to, so that it hides no small item.
    pub fn drop_collision(&mut self, hash: KeyHash) {
        self.large.drop_collisions(hash);
    }

    /// Where the encoded records are in the `bytes` that `plan` has read, if their checksum is right.
    pub fn verify<'a>(&self, plan: ReadPlan, bytes: &'a [u8]) -> Option<&'a [u8]> {
        match plan.target.is_for_large_items() {
            true => self.large.decode_read(&plan, bytes),
            false => self.small.decode_read(&plan, bytes),
        }
    }

    fn state_of(&self, plan: ReadPlan) -> TargetState {
        match plan.target.is_for_large_items() {
            true => self.large.state_of(&plan),
            false => self.small.state_of(&plan),
        }
    }

    /// Whether the place that `plan` reads has been rewritten or reclaimed since the read began.
    pub fn is_outdated(&self, plan: ReadPlan) -> bool {
        self.state_of(plan) != TargetState::Unchanged
    }

    /// Whether a job is writing the place that `plan` reads.
    pub fn is_being_written(&self, plan: ReadPlan) -> bool {
        self.state_of(plan) == TargetState::BeingWritten
    }

    /// Whether flash is known to still have the item with `hash` that `plan` has read.
    pub fn still_holds_read(&self, plan: ReadPlan, hash: KeyHash) -> bool {
        let has_left_log =
            || matches!(plan.target, ReadTarget::Log { .. }) && self.small.has_left_log(hash);
        !self.is_outdated(plan) && !has_left_log()
    }

    /// Where to look next for `hash`, after `plan` has read `records` that all have other keys. `None`
    /// if the lookup has to start over.
    pub fn locate_after_false_positive(
        &mut self,
        plan: ReadPlan,
        hash: KeyHash,
        records: &[u8],
        hasher: &KeyHasher,
    ) -> Option<Location<'static>> {
        self.counters_of_read(plan).false_positives.add(1);
        let has_displaced = |(record, _): (Record<'_>, &[u8])| {
            self.small.collides_in_log(hash, record.key(hasher).hash)
        };
        match plan.target {
            ReadTarget::Regions { .. } => {
                self.drop_collision(hash);
                None
            }
            ReadTarget::Log { .. } if self.is_outdated(plan) => None,
            ReadTarget::Log { cursor, .. } if !format::records(records).any(has_displaced) => {
                Some(self.small.locate_from(hash, cursor))
            }
            ReadTarget::Log { .. } | ReadTarget::Buckets { .. } => Some(Location::Absent),
        }
    }

    /// Gives up the items at the place that `plan` failed to read. False if the engine already knew
    /// of that damage.
    pub fn drop_unreadable(&mut self, plan: ReadPlan) -> bool {
        match plan.target.is_for_large_items() {
            true => self.large.discard_unreadable(&plan),
            false => self.small.discard_unreadable(&plan),
        }
    }

    /// How many ranges a walk must divide the keys into, to keep each step bounded.
    pub fn walk_steps(&self) -> usize {
        self.large.walk_steps().max(self.small.walk_steps())
    }

    /// Every location that may hold a key with one of `positions`.
    pub fn locate_range(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        (self.large.locate_range(positions)).chain(self.small.locate_range(positions))
    }
}

/// Changing what the pair holds.
impl EnginePair {
    /// Whether the engine for `record` still has the copy that the item was promoted from.
    pub fn still_holds(&self, hash: KeyHash, record: &Record<'_>) -> bool {
        match self.is_large(record) {
            true => self.large.still_holds(hash),
            false => self.small.may_hold(hash),
        }
    }

    /// Queues `record` for the device, or says why its engine cannot take it.
    #[inline]
    pub fn insert(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        sequence: &mut Sequence,
    ) -> Result<(), Loss> {
        let is_queued = match self.is_large(record) {
            true if !self.large.fits(record) => return Err(Loss::FlashTooLarge),
            true => self.large.insert(hash, record, sequence),
            false => self.small.insert(hash, record, sequence),
        };
        if !is_queued {
            return Err(Loss::FlashBusy);
        }
        let counters = &self.metrics_of_record(record).counters;
        counters.items_admitted.add(1);
        counters.bytes_admitted.add(record.payload_bytes());
        counters.item_bytes.record(record.payload_bytes() as u64);
        Ok(())
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        self.large.invalidate(hash);
        self.small.invalidate(hash, sequence);
    }

    /// Whether there is buffer room for a large item, and for a small one if `includes_small`.
    pub fn has_write_room(&self, includes_small: bool) -> bool {
        self.large.has_room() && (!includes_small || self.small.has_room())
    }

    #[inline]
    pub fn has_room_for_tombstones(&self, count: usize) -> bool {
        self.small.has_room_for_tombstones(count)
    }

    /// Seals the buffers that are only partly full, so that they are written as they are.
    pub fn seal(&mut self, sequence: &mut Sequence) {
        self.large.flush(sequence);
        self.small.flush(sequence);
    }

    /// The sequence number of the oldest change that has not reached the device.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let engines = [self.large.oldest_unwritten(), self.small.oldest_unwritten()];
        engines.into_iter().flatten().min()
    }

    #[inline]
    pub fn next_job(&mut self, clock: &dyn Clock) -> Option<EngineJob> {
        let large = self.large.next_job().map(EngineJob::Large);
        large.or_else(|| (self.small.next_job(|| clock.now_millis())).map(EngineJob::Small))
    }

    /// Applies the `outcome` of `work` that the flush executor has done.
    pub fn finish_job(
        &mut self,
        (work, outcome): (EngineJob, &JobOutcome),
        (hasher, now_millis): (&KeyHasher, u64),
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) {
        match work {
            EngineJob::Large(job) => {
                (self.large).finish_job(job, outcome, hasher, now_millis, sequence, copy_lost)
            }
            EngineJob::Small(job) => self.small.finish_job(job, outcome, copy_lost),
        }
    }

    pub fn start_clearing(&mut self) {
        self.large.drop_all();
    }

    /// Resets a bounded number of index parts from `first` on. Returns the next part, if any is left.
    pub fn clear_step(&mut self, first: usize) -> Option<usize> {
        let Self { large, small, .. } = self;
        let (mut part, parts, mut work) =
            (first, small.clear_part_count().max(large.slot_count()), 0);
        while part < parts && work < CLEAR_PARTS_PER_STEP {
            work += match part < small.clear_part_count() {
                true => small.clear_part(part),
                false => 1,
            };
            part += 1;
        }
        large.sweep_slots(part - first);
        (part < parts).then_some(part)
    }

    /// Sets how much of each engine the items that DRAM holds at close may fill.
    pub fn start_closing(&mut self) {
        let small_bytes = self.small.metrics.counters.capacity_bytes.get() as usize;
        let sizes = [small_bytes, self.large.usable_bytes()];
        self.closing_room_bytes =
            [0, 1].map(|engine| sizes[engine] * CLOSING_PERCENT[engine] / 100);
    }

    pub fn has_closing_room(&self) -> bool {
        self.closing_room_bytes != [0; 2]
    }

    /// The bytes that closing may still write to the engine of `record`.
    pub fn closing_room_for(&mut self, record: &Record<'_>) -> &mut usize {
        &mut self.closing_room_bytes[usize::from(self.is_large(record))]
    }
}
