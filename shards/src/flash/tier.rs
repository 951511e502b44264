//! The flash tier, which ties its parts together: taking evicted items, invalidating copies, trading jobs
//! with the flush executor, and acting on a device that fails or recovers. `lookup.rs` has the reads.

use std::io;
use std::rc::Rc;

use slabtier_io::Device;

use super::answers::AnswerQueue;
use super::config::FlashConfig;
use super::engine::JobOutcome;
use super::health::{DeviceHealth, Ticker};
use super::index::FlashIndex;
use super::job::{EngineJob, Job, JobContent, Notice, Work};
use super::job_queue::JobQueue;
use super::outage::ProbeSchedule;
use super::pair::EnginePair;
use super::probe::Probe;
use super::read_queue::ReadQueue;
use crate::call::{Answer, Blocked, Waiter};
use crate::clock::Clock;
use crate::dram::PoolConfig;
use crate::events::{EventScope, Loss, ShardEvents};
use crate::item::key::{Key, KeyHash, KeyHasher, PoolId};
use crate::item::record::{Kind, Record};
use crate::persistence::{ColdReason, RecoveryContext};
use crate::raw::IndexStore;

/// Why flash does not take an evicted item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The item must stay in DRAM until flash has room.
    Wait,
    /// The item leaves the cache, for this reason.
    Lose(Loss),
}

pub(crate) struct Flash {
    pub(super) index: FlashIndex,
    pub(super) reads: ReadQueue,
    pub(super) answers: AnswerQueue,
    pub(super) health: DeviceHealth,
    ticker: Ticker,
    probes: ProbeSchedule,
    jobs: JobQueue,
    /// Writers wait for a free buffer, instead of the evicted item being dropped.
    wait_when_busy: bool,
    /// Some items wait for a buffer whatever that setting, and one has waited for the small-item engine.
    has_small_waiters: bool,
    pub(super) small_jobs: u64,
    pub(super) hasher: KeyHasher,
    pub(super) clock: Rc<dyn Clock>,
    pub(super) events: Rc<ShardEvents>,
}

impl Flash {
    /// Opens the tier, recovering what `resume` offers. Also returns why it is empty, if it is.
    pub fn open(
        config: &FlashConfig,
        device: Box<dyn Device>,
        hasher: KeyHasher,
        clock: Rc<dyn Clock>,
        events: Rc<ShardEvents>,
        resume: &RecoveryContext<'_>,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let (index, cold) = FlashIndex::open(config, hasher, events.clone(), resume)?;
        let flash = Self {
            index,
            reads: ReadQueue::new(device, config.reads),
            answers: AnswerQueue::default(),
            health: DeviceHealth::new(events.clone()),
            ticker: Ticker::default(),
            probes: ProbeSchedule::new(config),
            jobs: JobQueue::default(),
            wait_when_busy: config.request.wait_when_busy,
            has_small_waiters: false,
            small_jobs: 0,
            hasher,
            clock,
            events,
        };
        Ok((flash, cold))
    }

    pub fn device(&self) -> &dyn Device {
        self.reads.device()
    }

    /// The tables that a later run can recover from.
    pub fn store(&self) -> &IndexStore {
        self.index.store()
    }

    /// Whether no read is in flight and no job is out.
    pub fn is_idle(&self) -> bool {
        self.reads.is_idle() && self.jobs.is_idle()
    }

    #[inline]
    pub fn next_answer(&mut self) -> Option<Answer> {
        self.answers.pop()
    }

    #[inline]
    pub fn has_answers(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Whether a call that was `blocked` would get further now.
    pub fn is_unblocked(&self, blocked: Blocked) -> bool {
        let is_off = self.index.is_off();
        match blocked {
            Blocked::Yield | Blocked::OnTurn => true,
            Blocked::OnWaiters => {
                (is_off || self.health.is_stalled() || self.reads.can_start())
                    && self.jobs.has_room_for_flush()
            }
            Blocked::OnWrites => {
                let waits_for_small = self.wait_when_busy || self.has_small_waiters;
                is_off
                    || (self.index.pairs().iter()).all(|pair| pair.has_write_room(waits_for_small))
                    || (!self.wait_when_busy && self.jobs.has_overdue_job())
            }
        }
    }

    /// Tells `borrow` how much of the DRAM tier's memory the index wants. That returns how much of it the
    /// index can have now. True if this or [`next_job`](Self::next_job) has more to do at once.
    #[inline]
    pub fn settle_memory(&self, borrow: impl FnOnce(usize) -> usize) -> bool {
        self.index.memory.settle(borrow) | self.index.has_upkeep()
    }

    /// Takes note of which of `pools` are write-once.
    pub fn set_pools(&mut self, pools: &[PoolConfig]) {
        let write_once = pools.iter().filter(|pool| pool.is_write_once);
        let ids: Vec<PoolId> = write_once.map(|pool| pool.id).collect();
        self.index.set_write_once_pools(&ids);
    }

    /// When [`next_job`](Self::next_job) will make a checkpoint even if no call comes.
    #[inline]
    pub fn checkpoint_millis(&self) -> Option<u64> {
        self.index.checkpoint_millis()
    }

    pub fn validate(&self) {
        self.reads.validate();
        self.index.validate();
    }
}

/// Evicted items, and the writes that outdate their copies.
impl Flash {
    /// Whether flash still has the copy that a clean item was promoted from, so that evicting the item
    /// needs no write.
    pub fn still_holds(&self, hash: KeyHash, record: &Record<'_>) -> bool {
        let pair = || &self.index.pairs()[self.index.select(record.pool, record.key)];
        self.index.is_serving() && pair().still_holds(hash, record)
    }

    /// Queues an item that DRAM evicts for the device, or says why not. If the eviction `can_wait`, the
    /// item waits for a buffer unless the device has stalled.
    pub fn insert(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        can_wait: bool,
    ) -> Result<(), Refusal> {
        if self.index.is_off() {
            return Err(Refusal::Lose(Loss::Evicted));
        } else if !self.index.is_serving() {
            return Err(Refusal::Lose(Loss::Cleared));
        }
        let number = self.index.select(record.pool, record.key);
        let Err(loss) = self.index.insert(number, hash, record) else {
            return Ok(());
        };
        // Dropping one piece would lose its whole chain, so a piece can always wait.
        let can_wait = can_wait || record.meta.kind == Kind::Piece;
        if loss == Loss::FlashBusy && self.start_waiting(number, record, can_wait) {
            return Err(Refusal::Wait);
        }
        let metrics = self.index.pairs()[number].metrics_of_record(record);
        metrics.count_for_engine(loss, 1);
        Err(Refusal::Lose(loss))
    }

    /// Queues an item that stays in DRAM for the device. False if flash is off or has stalled, or if the item
    /// is too large.
    pub fn insert_copy(&mut self, hash: KeyHash, record: &Record<'_>) -> Result<bool, Blocked> {
        if !self.index.is_serving() {
            return self.index.is_off().then_some(false).ok_or(Blocked::Yield);
        }
        let number = self.index.select(record.pool, record.key);
        match self.index.insert(number, hash, record) {
            Err(Loss::FlashBusy) if self.start_waiting(number, record, true) => {
                Err(Blocked::OnWrites)
            }
            result => Ok(result.is_ok()),
        }
    }

    /// Whether `record`, for which the pair numbered `pair` has no buffer, is to wait for one.
    fn start_waiting(&mut self, pair: usize, record: &Record<'_>, can_wait: bool) -> bool {
        let waits = self.wait_when_busy || (can_wait && !self.jobs.has_overdue_job());
        self.has_small_waiters |= waits && !self.index.pairs()[pair].is_large(record);
        waits
    }

    /// Whether a writer must wait, because there is no room to queue this many `tombstones`.
    #[inline]
    pub fn must_wait_to_invalidate(&self, tombstones: usize) -> bool {
        let has_room = |pair: &EnginePair| pair.has_room_for_tombstones(tombstones);
        self.wait_when_busy && !self.index.is_off() && !self.index.pairs().iter().all(has_room)
    }

    /// Makes sure that nothing that is now stored for a key with `hash` is ever returned.
    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        self.index.invalidate(hash);
        self.invalidate_reads(hash);
    }

    /// As [`invalidate`](Self::invalidate), for a write to `key`, which a checkpoint should know of.
    #[inline]
    pub fn invalidate_written(&mut self, key: Key<'_>) {
        self.index.list_removal(key);
        self.invalidate(key.hash);
    }

    /// Discards what has been read, or is being read, for keys with `hash`.
    #[inline]
    fn invalidate_reads(&mut self, hash: KeyHash) {
        while let Some(id) = self.reads.find_hash(hash) {
            self.reads.retry(id, &mut self.answers);
        }
        self.answers.invalidate(|other| other == hash);
    }

    /// Starts to drop every item, or starts over.
    pub fn start_clearing(&mut self) {
        self.index.start_clearing();
        self.answer_flushes();
        self.reads.retry_all(&mut self.answers);
        self.answers.invalidate(|_| true);
    }

    /// Takes one step of a clear. True once flash is empty and serves again.
    pub fn clear_step(&mut self) -> bool {
        self.index.clear_step()
    }
}

/// Jobs for the flush executor, and the flushes that wait for them.
impl Flash {
    /// The next job, which is to return to the shard numbered `shard`.
    pub fn next_job(&mut self, shard: usize) -> Option<Job> {
        let work = match self.index.is_off() {
            true => Work::Probe(self.next_probe()?),
            false => self.index.next_work(self.clock.as_ref())?,
        };
        let id = self.index.next_job_id();
        self.jobs.add(id);
        Some(Job::new(shard, id, work))
    }

    /// Applies the result of a job, or a notice. `mark_dirty` is called for each copy that the job has
    /// dropped, and returns whether DRAM has that item.
    pub fn finish_job(&mut self, job: Job, mark_dirty: impl Fn(KeyHash) -> bool) {
        match job.content {
            JobContent::Notice(Notice::Overdue(id)) => self.jobs.mark_overdue(id),
            JobContent::Notice(Notice::Started(flusher)) => self.jobs.watch(flusher),
            JobContent::Work { id, work, outcome } => {
                self.count_transfers(&work, &outcome);
                match work {
                    Work::Engine(pair, job) => {
                        self.finish_engine_job(pair, job, &outcome, mark_dirty)
                    }
                    Work::Probe(probe) => self.finish_probe(probe, &outcome),
                }
                self.jobs.remove(id);
            }
        }
    }

    fn finish_engine_job(
        &mut self,
        pair: usize,
        job: EngineJob,
        outcome: &JobOutcome,
        mark_dirty: impl Fn(KeyHash) -> bool,
    ) {
        self.health.record_job(outcome);
        self.small_jobs += u64::from(!job.is_for_large_items());
        // The engines need their jobs back even while flash is off: a job has buffers, and the generations
        // that it has used. The listener has already heard of the items.
        let is_on = !self.index.is_off();
        let (events, clock, mut departed) = (&self.events, &self.clock, Vec::new());
        let mut copy_lost = |hash: KeyHash, unreported: Option<(Record<'_>, Loss)>| {
            if let (false, Some((record, loss))) = (mark_dirty(hash), unreported)
                && events.has_listener()
                && is_on
            {
                let is_expired = record.meta.expiry.is_some_and(|at| clock.has_passed(at));
                events.notify_record(&record, if is_expired { Loss::Expired } else { loss });
                departed.push(hash);
            }
        };
        self.index
            .finish_job(pair, (job, outcome), clock.now_millis(), &mut copy_lost);
        // An item whose removal the listener has heard of must not return through a read in flight.
        departed
            .into_iter()
            .for_each(|hash| self.invalidate_reads(hash));
        self.reads.retry_deferred(&mut self.answers);
        self.answer_flushes();
    }

    fn count_transfers(&self, work: &Work, outcome: &JobOutcome) {
        let counters = &self.events.counters;
        counters.flash_reads.add(outcome.reads);
        counters.flash_bytes_read.add(outcome.read_bytes);
        counters.flash_writes.add(outcome.writes);
        counters.flash_bytes_written.add(outcome.written_bytes);
        let Work::Engine(pair, job) = work else {
            return;
        };
        let engine = self.index.pairs()[*pair].counters_of_job(job);
        engine.bytes_read.add(outcome.read_bytes);
        engine.bytes_written.add(outcome.written_bytes);
        if outcome.writes > 0 {
            engine.write_micros.record(outcome.write_micros);
        }
    }

    /// Answers `waiter` once all that is queued now has been written or given up.
    pub fn flush(&mut self, waiter: Waiter) -> Result<(), Blocked> {
        if !self.jobs.has_room_for_flush() {
            return Err(Blocked::OnWaiters);
        }
        self.jobs.add_flush(self.index.seal(), waiter);
        self.answer_flushes();
        Ok(())
    }

    fn answer_flushes(&mut self) {
        (self.jobs).answer_flushes(self.index.oldest_unwritten(), &mut self.answers);
    }
}

/// A device that fails or stalls.
impl Flash {
    /// Starts the queued reads, gives up on overdue ones, and switches flash off if the device has failed.
    pub fn supervise(&mut self) {
        self.store().commit();
        self.reads.start_transfers();
        if self.index.is_off() {
            return;
        }
        if self.is_idle() {
            self.health.record_ages(0, 0);
        } else if self.ticker.tick(self.clock.now_micros()) {
            self.health.record_ages(self.reads.age(), self.jobs.age());
            while let Some((pair, hash)) = self.reads.find_overdue(self.jobs.has_overdue_job()) {
                self.health.count_error();
                self.give_up(pair, hash);
            }
        }
        if let Some(reason) = self.health.take_fatal_reason() {
            tracing::error!(reason, "flash is switched off; DRAM keeps serving");
            self.index.switch_off();
            self.probes.start_outage(self.clock.now_micros());
            self.reads.retry_all(&mut self.answers);
            self.answers.invalidate(|_| true);
            self.answer_flushes();
        }
    }

    /// Drops the copy with `hash`, which a stalled device does not return, so that it cannot reappear.
    pub(super) fn give_up(&mut self, pair: usize, hash: KeyHash) {
        let metrics = self.index.pairs()[pair].metrics_of_copy(hash);
        metrics.lose(EventScope::Item(hash), Loss::FlashError, 1);
        self.invalidate(hash);
    }
}

/// A device that may have recovered. `outage.rs` lists the stages.
impl Flash {
    /// In how many milliseconds [`next_job`](Self::next_job) will have a probe even if no transfer ends.
    pub fn millis_to_next_probe(&self) -> Option<u64> {
        let due_micros = self.probes.due_micros().filter(|_| self.is_idle())?;
        Some((due_micros.saturating_sub(self.clock.now_micros())).div_ceil(1000))
    }

    #[cold]
    fn next_probe(&mut self) -> Option<Probe> {
        self.is_idle().then_some(())?;
        (self.probes).next_probe(self.health.suspect(), self.clock.now_micros())
    }

    /// The probe must still be in the job queue, which knows whether it was overdue.
    fn finish_probe(&mut self, probe: Probe, outcome: &JobOutcome) {
        let error = outcome.write_error.as_ref().or(outcome.read_error.as_ref());
        let (is_damaged, is_overdue) = (outcome.is_damaged, self.jobs.has_overdue_job());
        let is_good = error.is_none() && !is_damaged && !is_overdue;
        if !is_good {
            self.health.count_error();
            tracing::debug!(?error, is_damaged, is_overdue, "flash has failed a probe");
        }
        (self.probes).finish_probe(probe, is_good, self.clock.now_micros());
    }

    /// Whether flash is off although the device works again.
    #[inline]
    pub fn can_switch_on(&self) -> bool {
        self.probes.has_passed()
    }

    /// Takes one step of emptying a tier that [can switch on](Self::can_switch_on). True once it serves
    /// again. No item in DRAM may be marked clean.
    pub fn switch_on_step(&mut self) -> bool {
        let is_on = self.index.switch_on_step();
        if is_on {
            self.health = DeviceHealth::new(self.events.clone());
            self.probes.end_outage(self.clock.now_micros());
            tracing::info!("flash is switched on again, and starts empty");
        }
        is_on
    }
}

/// Closing, when DRAM's items are written to flash.
impl Flash {
    /// From now on, no item is dropped for lack of a buffer, and flash that is off stays off. DRAM will
    /// offer at most `incoming_bytes` of items.
    pub fn start_closing(&mut self, incoming_bytes: usize) {
        self.probes.start_closing();
        self.wait_when_busy = true;
        self.index.start_closing(incoming_bytes);
    }

    /// Whether [`insert_at_close`](Self::insert_at_close) would still write any item.
    pub fn has_closing_room(&self) -> bool {
        self.index.is_serving() && self.index.pairs().iter().any(EnginePair::has_closing_room)
    }

    /// Queues an item of a closing cache, unless flash is sure to keep the copy of an item that `is_clean`,
    /// or its engine has had its share. False if the item has to wait for a buffer.
    pub fn insert_at_close(&mut self, hash: KeyHash, record: &Record<'_>, is_clean: bool) -> bool {
        let has_copy = is_clean && self.still_holds(hash, record);
        let pair = self
            .index
            .pair_mut(self.index.select(record.pool, record.key));
        let is_large = pair.is_large(record);
        if has_copy
            && !(pair.may_displace_copy(hash)
                && pair.has_closing_room_for(is_large, record.encoded_bytes()))
        {
            return true;
        }
        // In the regions, the new copy would displace the old one as if that were another key's.
        if has_copy && pair.is_in_regions(hash) {
            self.invalidate(hash);
        }
        self.insert(hash, record, true) != Err(Refusal::Wait)
    }

    /// Seals all buffers. True once everything has been written, and no transfer is in flight.
    pub fn finish_writes(&mut self) -> bool {
        self.index.finish_closing();
        self.index.seal();
        self.index.oldest_unwritten().is_none() && self.is_idle()
    }
}
