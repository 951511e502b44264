//! A shard's state, and the work that its driver does between calls: polling, jobs and maintenance.

use std::io;

use slabtier_io::Device;

use super::clear::Clearer;
use super::hits::HitCollector;
use super::reader::PoolReader;
use crate::call::{Blocked, CallError};
use crate::compact::CompactSets;
use crate::dram::{PoolShares, ShutdownFlush};
use crate::events::Event;
use crate::flash::{Flash, Job};
use crate::item::key::PoolId;
use crate::stats::{Counters, PoolStats, ShardSnapshot};
use crate::tiers::{BackgroundSink, Tiers};

/// How many finished reads one poll handles. Each costs its caller's work and part of a system call, and
/// DRAM hits that arrive as messages wait for that.
pub const READS_PER_POLL: usize = 2;
/// How often an executor must poll a shard that has transfers in flight.
pub const SUPERVISE_EVERY_MILLIS: u64 = 50;

/// One partition of the cache.
pub struct Shard {
    pub(super) tiers: Tiers,
    pub(super) compact: Vec<CompactSets>,
    pub(super) clearer: Clearer,
    /// Set while closing writes DRAM's items to flash.
    pub(super) shutdown_flush: Option<ShutdownFlush>,
    pub(super) hits: HitCollector,
}

impl Shard {
    #[inline]
    fn flash(&self) -> Option<&Flash> {
        self.tiers.lower.flash.as_deref()
    }

    /// Gives DRAM the current time, by which it ages its items, and returns that time.
    #[inline]
    pub fn update_time(&mut self) -> u64 {
        let now_millis = self.tiers.clock().rough_millis();
        self.tiers.dram.set_time(now_millis);
        now_millis
    }

    /// Applies buffered hits and released pins, finishes up to `max_reads` reads, and starts queued ones.
    /// True if another poll may find more to do. It must be called at least every
    /// [`SUPERVISE_EVERY_MILLIS`] while the shard is not [idle](Self::is_idle).
    pub fn poll(&mut self, max_reads: usize) -> bool {
        let now_millis = self.update_time();
        self.tiers.turns.advance(now_millis);
        self.apply_hits();
        self.tiers.dram.collect_dropped_handles()
            | self.tiers.free_orphaned_pieces()
            | self.clearer.step(&mut self.tiers, &mut self.compact)
            // Flash must not come back during a clear, or an old item could escape the clear to it.
            | (self.clearer.pool().is_none() && self.tiers.restore_flash_step())
            | self.tiers.finish_reads(max_reads)
            | self.settle_flash_memory()
    }

    /// Moves memory between the DRAM tier and the flash index. True if flash has more to do at once.
    #[inline]
    fn settle_flash_memory(&mut self) -> bool {
        let Tiers { dram, lower, .. } = &mut self.tiers;
        (lower.flash.as_ref())
            .is_some_and(|flash| flash.settle_memory(|bytes| dram.lend_bytes(bytes)))
    }

    /// Whether a call that was `blocked` is worth repeating now.
    pub fn is_unblocked(&self, blocked: Blocked) -> bool {
        match blocked {
            Blocked::OnTurn => self.tiers.turns.is_unblocked(),
            _ => self.flash().is_none_or(|flash| flash.is_unblocked(blocked)),
        }
    }

    /// The next job for the flush executor. `number` is this shard's, to which the job must return.
    #[inline]
    pub fn next_job(&mut self, number: usize) -> Option<Job> {
        self.tiers.lower.flash.as_mut()?.next_job(number)
    }

    /// Applies the result of a job that the flush executor has done, or a notice from it.
    pub fn finish_job(&mut self, job: Job) {
        let flash = self
            .tiers
            .lower
            .flash
            .as_mut()
            .expect("only flash makes jobs");
        flash.finish_job(job, |hash| self.tiers.dram.mark_dirty(hash));
    }

    /// The device that this shard reads from, for its executor to wait on.
    pub fn device(&self) -> Option<&dyn Device> {
        self.flash().map(Flash::device)
    }

    /// Whether no read is in flight and no job is out.
    pub fn is_idle(&self) -> bool {
        self.flash().is_none_or(Flash::is_idle)
    }

    /// Takes one step of reaping expired items, and one of moving memory between classes and pools. True if
    /// another step may find more to do. Call it after [`poll`](Self::poll), and less often while calls wait.
    pub fn maintain(&mut self) -> bool {
        let Tiers { dram, lower, .. } = &mut self.tiers;
        // The pieces of expired chains must be freed before the reaper adds many more.
        let has_reaped = !lower.orphans.is_half_full() && dram.reap_step(lower);
        has_reaped | (self.move_memory_step() == Ok(true))
    }

    /// Takes one step toward having each pool within its limit. False if there is no step to take.
    fn move_memory_step(&mut self) -> Result<bool, CallError> {
        if self.tiers.dram.needs_maintenance() && !self.is_unblocked(Blocked::OnWrites) {
            return Err(Blocked::OnWrites.into());
        }
        let Tiers { dram, lower, .. } = &mut self.tiers;
        Ok(dram.maintenance_step(&mut BackgroundSink(lower))?)
    }

    /// In how many milliseconds [`maintain`](Self::maintain) or [`next_job`](Self::next_job) will have work
    /// even if no call comes.
    pub fn millis_to_next_work(&self) -> Option<u64> {
        let checkpoint = self.flash().and_then(Flash::checkpoint_millis);
        let to_maintenance = (self.tiers.dram.next_work_millis().into_iter())
            .chain(checkpoint)
            .map(|at_millis| at_millis.saturating_sub(self.tiers.clock().rough_millis()));
        let to_probe = self.flash().and_then(Flash::millis_to_next_probe);
        let to_turn = self.tiers.turns.millis_to_next_check();
        to_maintenance.chain(to_probe).chain(to_turn).min()
    }

    /// Adds, resizes and removes pools to match `shares`. Maintenance then moves the memory.
    pub fn set_shares(&mut self, shares: &PoolShares) -> io::Result<()> {
        (self.tiers.lower.flash.iter_mut()).for_each(|flash| flash.set_pools(&shares.pools));
        self.tiers.dram.set_shares(shares)
    }

    /// Succeeds once every pool is within its limit, apart from pinned memory.
    pub fn enforce_limits(&mut self) -> Result<(), CallError> {
        match !self.tiers.dram.is_settled() && self.move_memory_step()? {
            true => Err(Blocked::Yield.into()),
            false => Ok(()),
        }
    }

    /// Adds this shard's part of `pool` to `stats`.
    pub fn add_pool_stats(&self, pool: PoolId, stats: &mut PoolStats) {
        self.tiers.dram.add_pool_stats(pool, stats);
    }

    /// The shard's counters, and the stats of each of its pools.
    pub fn snapshot(&self) -> ShardSnapshot {
        let pool_stats = |pool: PoolId| {
            let mut stats = PoolStats::default();
            self.add_pool_stats(pool, &mut stats);
            stats
        };
        ShardSnapshot {
            stats: Counters::sum([&*self.tiers.events().counters]),
            pools: self.tiers.dram.pool_ids().map(pool_stats).collect(),
        }
    }

    /// The events since the last call, if the journal is on.
    pub fn take_journal(&self) -> Vec<Event> {
        self.tiers.events().take_journal()
    }

    /// Panics if an invariant is broken. It visits every item, so it is for tests.
    pub fn validate(&self) {
        self.tiers.dram.validate();
        self.flash().into_iter().for_each(Flash::validate);
    }
}

/// What outside threads need: direct reads, and borrowing.
impl Shard {
    /// A reader of `pool` for other threads, if the shard has that pool and slots for readers.
    pub fn reader(&self, pool: PoolId) -> Option<PoolReader> {
        PoolReader::new(&self.tiers, pool)
    }

    /// Passes the hits that all readers have buffered on to the eviction policies.
    #[inline]
    pub fn apply_hits(&mut self) {
        HitCollector::apply_all(&mut self.tiers);
    }

    /// Passes on the hits of the borrower `thread`, and now and then those of all readers.
    #[inline]
    pub fn apply_hits_of(&mut self, thread: usize) {
        self.hits.apply_for(&mut self.tiers, thread);
    }

    /// Whether the shard may move to another thread: no value that is tied to this thread is still held.
    pub fn can_lend(&self) -> bool {
        !self.tiers.dram.arena().has_local_handles()
    }

    /// A lent shard does not touch its device, which belongs to its executor's thread. A call that would
    /// read flash is [`Blocked::OnWaiters`] instead.
    #[inline]
    pub fn set_lent(&mut self, is_lent: bool) {
        self.tiers.suspend_reads(is_lent);
    }

    /// A borrower calls this after its call, in place of [`poll`](Self::poll). If `maintains`, it takes one
    /// step of any maintenance that the call has left. It adds the shard's new jobs to `jobs`, marked with
    /// the shard's `number`.
    ///
    /// Returns the time on the shard's clock by which its executor must run, if it must run at all. That
    /// time is zero if the executor has work now.
    #[inline]
    pub fn end_borrowed_call(
        &mut self,
        number: usize,
        maintains: bool,
        jobs: &mut Vec<Job>,
    ) -> Option<u64> {
        let now_millis = self.update_time();
        self.tiers.turns.advance(now_millis);
        let has_work = self.tiers.dram.collect_dropped_handles()
            | self.tiers.turns.is_any_due()
            | self.tiers.free_orphaned_pieces()
            | (maintains
                && self.tiers.dram.needs_maintenance()
                && self.move_memory_step() == Ok(true))
            | self.settle_flash_memory()
            | self.clearer.pool().is_some()
            | self.flash().is_some_and(Flash::has_answers);
        jobs.extend(std::iter::from_fn(|| self.next_job(number)));
        let times = [
            has_work.then_some(0),
            self.tiers.dram.next_work_millis(),
            self.flash().and_then(Flash::checkpoint_millis),
            (self.tiers.turns.millis_to_next_check()).map(|millis| now_millis + millis),
            (!self.is_idle()).then_some(now_millis + SUPERVISE_EVERY_MILLIS),
        ];
        times.into_iter().flatten().min()
    }
}
