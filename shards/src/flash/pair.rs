//! An engine for large items and an engine for small items, which share a part of the device.
//!
//! This is the only file above the engines that knows which engines there are. A new engine is a new
//! folder beside `large/` and `small/`, and a new arm in each method here.

use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use super::balance::SpaceBalance;
use super::closing::{ClosingBudget, ClosingSpace};
use super::config::{FlashConfig, PairConfig};
use super::engine::{
    CopyLost, ExtentPool, ExtentUse, JobOutcome, Location, ReadPlan, ReadTarget, Sequence,
    TargetState,
};
use super::format;
use super::job::EngineJob;
use super::large::{self, IndexLimits, LargeEngine, RegionSeeds, SummaryKeys, SummaryReader};
use super::metrics::EngineMetrics;
use super::small::{self, Allowance, SmallEngine, SparseSizes, StagingJournal};
use crate::clock::Clock;
use crate::events::{Loss, ShardEvents};
use crate::item::key::{KeyHash, KeyHasher};
use crate::item::record::{Record, StoredKey};
use crate::raw::IndexStore;
use crate::stats::EngineCounters;

pub(super) struct EnginePair {
    large: LargeEngine,
    small: SmallEngine,
    /// `None` with a fixed split.
    balance: Option<SpaceBalance>,
    /// The most memory that the pair's sparse tables may take.
    max_sparse_bytes: usize,
    small_sizes: SparseSizes,
    config: PairConfig,
    store: IndexStore,
    /// Set once the cache is closing.
    closing: Option<ClosingBudget>,
}

/// What a pair's tables start from.
pub(super) enum PairStart<'a> {
    Empty,
    /// An earlier run's tables. The items that had not reached the device are given up.
    Tables,
    /// Empty tables, and the summary pages from a serial on.
    Summaries(&'a SummaryReader<'a>, u64),
}

impl EnginePair {
    /// Opens the pair numbered `number` of `flash`.
    pub fn open(
        (flash, number): (&FlashConfig, usize),
        events: &Rc<ShardEvents>,
        (store, start): (&IndexStore, PairStart<'_>),
        keys: (RegionSeeds, SummaryKeys),
        journal: Option<StagingJournal>,
        sequence: &mut Sequence,
    ) -> io::Result<Self> {
        let (config, request) = (&flash.pairs[number], &flash.request);
        let extents = (config.extents)
            .map(|pool| ExtentPool::new(config.large.regions, pool.max_extents, store));
        let space = (flash.extent_map(number), extents.clone());
        let new_metrics = |buffer_bytes: usize| {
            let metrics = EngineMetrics::new(events.clone());
            metrics.counters.buffer_bytes.add(buffer_bytes);
            metrics
        };
        let metrics = new_metrics(large::buffer_bytes(&config.large, request.has_listener));
        let mut large = LargeEngine::new(config, request, space.clone(), keys, metrics, store)?;
        let metrics = new_metrics(small::buffer_bytes(config, request.has_listener));
        let mut small = SmallEngine::new(
            config,
            (number, request.cache_id),
            space,
            metrics,
            store,
            journal,
        )?;
        let max_sparse_bytes = flash.max_sparse_bytes_of(number);
        let small_sizes = SparseSizes::of(config);
        match start {
            PairStart::Empty => {}
            PairStart::Tables => {
                small.recover(store, sequence);
                large.recover(store);
            }
            PairStart::Summaries(reader, first_valid_serial) => {
                let limits = IndexLimits {
                    capacity_bytes: config.large.bytes(),
                    max_bytes: max_sparse_bytes.saturating_sub(small_sizes.min_bytes),
                    may_shrink: false,
                };
                large.restore((reader, first_valid_serial), limits, store);
            }
        }
        large.start();
        let mut pair = Self {
            balance: extents.map(|extents| {
                SpaceBalance::new(extents, config.large.region_bytes, large.live_bytes())
            }),
            large,
            small,
            max_sparse_bytes,
            small_sizes,
            config: config.clone(),
            store: store.clone(),
            closing: None,
        };
        pair.rebalance();
        Ok(pair)
    }

    /// The engine that has the items of write-once pools, and their checkpoints.
    #[inline]
    pub fn checkpointed(&mut self) -> &mut LargeEngine {
        &mut self.large
    }

    #[inline]
    pub fn checkpoint_millis(&self) -> Option<u64> {
        self.large.checkpoint_millis()
    }

    pub fn serves_pool(&self, pool: &str) -> bool {
        self.config.pools.iter().any(|name| name == pool)
    }

    /// Whether `record` belongs in the regions. Only they have checkpoints.
    #[inline]
    pub fn is_large(&self, record: &Record<'_>) -> bool {
        record.payload_bytes() >= self.config.large_item_bytes
            || self.large.is_write_once(record.pool)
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

/// Space and memory.
impl EnginePair {
    /// The memory of the small-item engine's sparse tables.
    fn small_sparse_bytes(&self) -> usize {
        self.balance.as_ref().map_or(0, |balance| {
            self.small.used_segments() * self.small_sizes.segment_bytes
                + balance.extents.borrow().count(ExtentUse::Buckets) * self.small_sizes.extent_bytes
        })
    }

    /// The size of the largest small-item engine that the regions' index leaves memory for.
    fn indexed_small_bytes(&self) -> usize {
        let memory_bytes = self
            .max_sparse_bytes
            .saturating_sub(self.large.table_bytes());
        let share = memory_bytes as f64 / self.small_sizes.full_bytes as f64;
        (self.config.small.bytes() as f64 * share) as usize
    }

    /// Tells the small-item engine how much space it may have now.
    fn rebalance(&mut self) {
        (self.balance.iter_mut())
            .for_each(|balance| balance.record_overflow(self.large.take_overflow_bytes()));
        if let Some(balance) = &self.balance {
            let mut allowance =
                balance.allowance(self.large.live_bytes(), self.indexed_small_bytes());
            // What closing writes gets the space that it needs, but never that of closing's other items.
            if let Some([small_bytes, large_bytes]) =
                self.closing.as_ref().map(ClosingBudget::needs)
            {
                let wanted_bytes =
                    (allowance.grows_to_bytes).max(small_bytes + self.min_small_bytes());
                let grows_to_bytes =
                    wanted_bytes.min(balance.max_small_bytes().saturating_sub(large_bytes));
                allowance = Allowance {
                    grows_to_bytes,
                    ..allowance
                };
            }
            self.small.set_allowance(allowance);
            self.large.note_new_limits();
        }
        self.update_gauges();
    }

    /// Takes one step of fitting the regions' index to the items.
    fn resize_index_step(&mut self) {
        let Some(balance) = self
            .balance
            .as_ref()
            .filter(|_| self.large.is_index_resize_due())
        else {
            return;
        };
        // Once the small-item engine lacks space or memory, it has a claim on its fair share of both.
        let is_contended = balance.extents.borrow().is_short()
            || balance.small_bytes() > self.indexed_small_bytes() * 3 / 4;
        let claimed_bytes = usize::from(is_contended) * balance.fair_small_bytes();
        let claimed_share = claimed_bytes as f64 / balance.total_bytes() as f64;
        let claimed_memory =
            self.small_sizes.full_bytes.min(self.max_sparse_bytes) as f64 * claimed_share;
        let small_memory =
            self.small_sparse_bytes().max(claimed_memory as usize) + self.small_sizes.min_bytes;
        let capacity_bytes = balance.total_bytes() - balance.small_bytes().max(claimed_bytes);
        let limits = IndexLimits {
            capacity_bytes: (self.closing.as_ref()).map_or(capacity_bytes, |closing| {
                closing.final_region_bytes.min(capacity_bytes)
            }),
            max_bytes: self.max_sparse_bytes.saturating_sub(small_memory),
            may_shrink: self.closing.is_none(),
        };
        if self.large.resize_index_step(limits) {
            self.update_gauges();
        }
    }

    /// What the small-item engine of a pool takes for the fewest items: extents for its log and its buckets.
    fn min_small_bytes(&self) -> usize {
        3 * self.config.large.region_bytes
    }

    /// Free extents count as the large-item engine's, which takes them without asking.
    fn update_gauges(&self) {
        let (config, balance) = (&self.config, self.balance.as_ref());
        let small_bytes = balance.map_or(config.small.bytes(), SpaceBalance::small_bytes);
        let gauges = [
            [
                small_bytes,
                balance.map_or(small_bytes, SpaceBalance::max_small_bytes),
                small::index_bytes(config) + self.small_sparse_bytes(),
                small_bytes / config.small.expected_item_bytes,
            ],
            [
                config.bytes() - small_bytes,
                config.large.bytes(),
                self.large.index_bytes(),
                self.large.index_items(),
            ],
        ];
        for (is_large, values) in [false, true].into_iter().zip(gauges) {
            let counters = &self.metrics(is_large).counters;
            let gauges = [
                &counters.capacity_bytes,
                &counters.max_capacity_bytes,
                &counters.index_bytes,
                &counters.index_items,
            ];
            gauges
                .into_iter()
                .zip(values)
                .for_each(|(gauge, value)| gauge.set(value as u64));
        }
    }

    /// Whether [`next_job`](Self::next_job) has work to do even if it returns no job.
    #[inline]
    pub fn has_upkeep(&self) -> bool {
        self.large.has_sweep_backlog()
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

    /// Records a hit on an item of `bytes` that was still in a buffer.
    pub fn record_hit(&mut self, hash: KeyHash, is_large: bool, bytes: usize) {
        self.balance
            .iter_mut()
            .for_each(|balance| balance.record_hit(is_large, bytes));
        if is_large {
            self.large.record_hit(hash);
        }
    }

    /// Records a hit on the `nth` record, of `bytes`, that `plan` has read.
    pub fn record_read_hit(&mut self, plan: ReadPlan, hash: KeyHash, (nth, bytes): (usize, usize)) {
        self.record_hit(hash, plan.target.is_for_large_items(), bytes);
        if !plan.target.is_for_large_items() && !self.is_outdated(plan) {
            self.small.record_hit(&plan, nth);
        }
    }

    /// Whether [`locate`](Self::locate) finds `hash` in the large-item engine.
    pub fn is_in_regions(&self, hash: KeyHash) -> bool {
        self.large.may_hold(hash)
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

    /// The key in the `bytes` that `plan` has read from the start of an entry.
    pub fn decode_key(
        &self,
        plan: ReadPlan,
        bytes: &[u8],
        hasher: &KeyHasher,
    ) -> Option<StoredKey> {
        let ReadTarget::EntryKey { tag, .. } = plan.target else {
            return None;
        };
        self.large.decode_key(&plan, tag, bytes, hasher)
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
        !self.is_outdated(plan)
            && (plan.target.is_for_large_items() || !self.small.has_left(&plan, hash))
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
            ReadTarget::Regions { .. } | ReadTarget::EntryKey { .. } => {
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

    /// Whether a merge may have forgotten a tombstone for `hash`, of a record that a walk has found. The walk's
    /// step began before the small-item engine's last job if that engine `has_changed`.
    pub fn may_have_lost_tombstone(&self, hash: KeyHash, has_changed: bool) -> bool {
        (has_changed || self.small.is_half_merged(hash)) && !self.is_in_regions(hash)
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
    /// Whether the pair still has the copy that `record` was promoted from. Closing may have put a small item
    /// in the regions.
    pub fn still_holds(&self, hash: KeyHash, record: &Record<'_>) -> bool {
        self.large.still_holds(hash) || (!self.is_large(record) && self.small.may_hold(hash))
    }

    /// Queues `record` for the device, or says why its engine cannot take it.
    #[inline]
    pub fn insert(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        sequence: &mut Sequence,
    ) -> Result<(), Loss> {
        let (is_large, bytes) = (
            self.is_large(record) || self.skips_log(hash, record),
            record.encoded_bytes(),
        );
        if self.closing.is_some() && !self.has_closing_room_for(is_large, bytes) {
            return Err(Loss::Evicted);
        }
        let is_queued = match is_large {
            true if !self.large.fits(record) => return Err(Loss::FlashTooLarge),
            true => self.large.insert(hash, record, sequence),
            false => self.small.insert(hash, record, sequence),
        };
        if !is_queued {
            return Err(Loss::FlashBusy);
        } else if !is_large {
            // A copy in the regions would hide this one.
            self.drop_collision(hash);
        }
        let counters = &self.metrics(is_large).counters;
        counters.items_admitted.add(1);
        counters.bytes_admitted.add(record.payload_bytes());
        counters.item_bytes.record(record.payload_bytes() as u64);
        (self.closing.iter_mut()).for_each(|closing| closing.record_write(is_large, bytes));
        if (self.balance.as_mut()).is_some_and(|balance| balance.record_write(is_large, bytes)) {
            self.rebalance();
        }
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
        self.resize_index_step();
        loop {
            if let Some(job) = self.large.next_job() {
                return Some(EngineJob::Large(job));
            }
            // The small-item engine asks again if it still needs an extent.
            (self.balance.iter()).for_each(|balance| balance.extents.borrow_mut().stop_asking());
            if let Some(job) = self.small.next_job(|| clock.now_millis()) {
                return Some(EngineJob::Small(job));
            }
            if !self.large.give_up_owed_region() {
                // Saving items makes more to seal, so a close that made room for later writes might never end.
                let is_finishing =
                    (self.closing.as_ref()).is_some_and(|closing| closing.is_finishing);
                return self.large.next_scan(is_finishing).map(EngineJob::Large);
            }
            self.store.commit();
        }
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
        self.update_gauges();
    }

    /// Summary pages before `first_valid_serial` become void.
    pub fn start_clearing(&mut self, first_valid_serial: u64) {
        self.large.start_clearing(first_valid_serial);
        self.small.start_clearing();
    }

    /// Takes one bounded step of a clear. True once the clear is complete.
    pub fn clear_step(&mut self) -> bool {
        self.small.clear_step() && self.large.clear_step()
    }
}

/// Closing, when DRAM's items are written to flash.
impl EnginePair {
    /// Starts closing, which will bring at most `incoming_bytes` of items.
    pub fn start_closing(&mut self, incoming_bytes: usize) {
        let small_items = self.small.metrics.counters.items.get() as usize;
        let small_bytes = (self.balance.as_ref()).map_or(
            small_items * self.config.small.expected_item_bytes,
            SpaceBalance::small_bytes,
        );
        // With a fixed split, one engine can be full while the pair is not.
        let safe_bytes = self.config.bytes() / self.balance.as_ref().map_or(4, |_| 1);
        let may_evict = self.large.live_bytes() + small_bytes + 2 * incoming_bytes > safe_bytes;
        let final_region_bytes = self.large.live_bytes() + incoming_bytes * 9 / 8;
        self.closing = Some(ClosingBudget::new(
            (may_evict && incoming_bytes > 0).then_some(incoming_bytes * 9 / 8),
            final_region_bytes,
        ));
        self.small.start_closing();
        self.rebalance();
    }

    /// Takes note that closing has no more items to insert.
    pub fn finish_closing(&mut self) {
        (self.closing.iter_mut()).for_each(|closing| closing.is_finishing = true);
    }

    pub fn has_closing_room(&self) -> bool {
        self.closing.as_ref().is_some_and(ClosingBudget::has_room)
    }

    /// Whether closing might push out the copy with `hash`, so that a clean item has to be written again.
    pub fn may_displace_copy(&self, hash: KeyHash) -> bool {
        let bytes = self
            .closing
            .as_ref()
            .and_then(|closing| closing.displacing_bytes);
        bytes.is_some_and(|bytes| !self.large.outlasts(hash, bytes))
    }

    /// Whether closing appends the small `record` to the regions. That writes it once and in order, but
    /// costs more of the index, so it is done only while the index and the regions have room.
    #[inline]
    fn skips_log(&mut self, hash: KeyHash, record: &Record<'_>) -> bool {
        self.closing.is_some()
            && self.large.has_spare_slots()
            && !self.small.may_hold(hash)
            && self.has_closing_room_for(true, record.encoded_bytes())
    }

    /// Whether closing may still write an item of `bytes` to one of the engines.
    pub fn has_closing_room_for(&mut self, is_large: bool, bytes: usize) -> bool {
        let usable_bytes = self.large.usable_bytes();
        let space = match &self.balance {
            Some(balance) => ClosingSpace::Pooled {
                usable_bytes,
                small_bytes: balance.small_bytes(),
                min_small_bytes: self.min_small_bytes(),
            },
            None => ClosingSpace::Fixed([self.config.small.bytes(), usable_bytes]),
        };
        (self.closing.as_mut()).is_some_and(|closing| closing.has_room_for(is_large, bytes, space))
    }
}
