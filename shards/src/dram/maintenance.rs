//! DRAM's background work, a bounded step at a time: applying the workers' decisions, shrinking
//! pools to their limits, taking back chunks from dropped handles, clearing, and closing.

use std::io;

use super::Dram;
use super::alloc::releaser::{ReleaseBudget, ReleaseFor};
use super::alloc::slab::ChunkCursor;
use super::alloc::space::{ReturnFor, SpareReturn};
use super::config::PoolShares;
use super::pool::Pool;
use super::shutdown_flush::ShutdownFlush;
use super::sink::{EvictionSink, NoRoom};
use super::workers::optimizer::{self, ShareMove};
use super::workers::rebalancer::{self, SlabMove};
use crate::PoolId;

/// How many dropped handles one step looks at.
const DROPPED_HANDLES_PER_STEP: usize = 256;
/// How often an idle shard looks for dropped handles, while it knows of any held chunk.
const HANDLE_CHECK_MILLIS: u64 = 1000;

impl Dram {
    // Applying the workers' decisions.

    /// Runs the rebalancer for the pool at `slot`, which has evicted `evicted_bytes` since the last
    /// run and has no active release. Then runs the optimizer, if that is due.
    #[cold]
    pub(super) fn run_workers(&mut self, slot: usize, evicted_bytes: usize) {
        self.look_for_space(slot);
        let (pool, cx) = (&mut self.pools[slot], &mut self.cx);
        let (strategy, slab_bytes) = (self.config.rebalance, self.config.slab_bytes);
        pool.quota_mut().end_grace();
        if !(pool.is_over_limit(cx) && pool.start_release(cx)) {
            let mut classes = pool.summarize_classes(cx, strategy);
            loop {
                match rebalancer::choose_move(strategy, &classes) {
                    Some(slab_move) if pool.start_slab_move(cx, slab_move) => break,
                    Some(SlabMove { from, .. }) => classes.retain(|class| class.id() != from),
                    None => break pool.end_slab_move(),
                }
            }
        }

        if self.optimizer.is_due_after(evicted_bytes, slab_bytes) {
            let pools = (self.pools.iter_mut()).filter_map(Pool::summarize);
            let share_move = optimizer::choose_move(pools, slab_bytes, cx.limits.budget_bytes());
            if let Some(ShareMove { from, to, share }) = share_move {
                self.pools[from].quota_mut().adjust_share(-share);
                self.pools[to].quota_mut().adjust_share(share);
                self.pools.update_limits(cx);
            }
        }
    }

    /// Passes the next expired items that the reaper finds to `sink`. False if no pass of the
    /// reaper is due, or the sink is busy.
    pub fn reap_step(&mut self, sink: &mut impl EvictionSink) -> bool {
        let (reaper, cx) = (&mut self.reaper, &mut self.cx);
        let (interval_millis, now_millis) = (self.config.reap_millis, cx.now_millis);
        if !reaper.start_step(&mut cx.allocator, interval_millis, now_millis) {
            return false;
        }
        while let Some(chunk) = reaper.next_expired(&mut cx.allocator, interval_millis, now_millis)
        {
            let pool = &mut self.pools[cx.allocator.class_of(chunk).slot()];
            if pool.move_to_sink(cx, chunk, sink).is_err() {
                cx.allocator.note_expiry(chunk);
                return false;
            }
            reaper.note_removed();
        }
        true
    }

    // Keeping the pools within their limits.

    /// Adds, resizes and removes pools to match `shares`. Maintenance then moves the memory. If one
    /// pool cannot be added, the other changes are still made.
    pub fn set_shares(&mut self, shares: &PoolShares) -> io::Result<()> {
        (self.pools).configure(&mut self.cx, &self.config, shares, &[])
    }

    /// Keeps `wanted_bytes` of the budget free for the flash index, in place of any earlier amount,
    /// and returns how many of them are free now. Maintenance frees the rest, unless the pools would
    /// be left with less than their minimum.
    pub fn lend_bytes(&mut self, wanted_bytes: usize) -> usize {
        let (cx, kept_bytes) = (
            &mut self.cx,
            self.pools.len() * self.config.min_pool_bytes(),
        );
        let earlier_bytes = cx.limits.lent_bytes();
        cx.limits.lend(wanted_bytes, kept_bytes);
        if cx.limits.lent_bytes() != earlier_bytes {
            self.pools.update_limits(cx);
        }
        let missing_bytes = cx.resident_bytes().saturating_sub(cx.limits.budget_bytes());
        cx.limits.lent_bytes().saturating_sub(missing_bytes)
    }

    /// If a full state directory has stopped the pool at `slot` from growing, lets the pool grow
    /// again once there is a slab for it.
    pub(super) fn look_for_space(&mut self, slot: usize) {
        if !self.is_short_of_space(slot) {
            return;
        }
        let has_claim =
            |pool: &&Pool| (pool.releaser().claim()).is_some_and(|claim| claim.freed_bytes > 0);
        let (cx, claimed) = (&mut self.cx, self.pools.iter().filter(has_claim).count());
        if cx.allocator.spare_slabs() > claimed
            || !cx.may_grow()
            || cx.allocator.add_spare(cx.limits.slab_ceiling())
        {
            self.pools[slot].quota_mut().lift_slab_cap();
            cx.needs_maintenance = true;
            cx.publish_resident_bytes();
        }
    }

    pub(super) fn is_short_of_space(&self, slot: usize) -> bool {
        (self.pools[slot].quota()).is_short_of_space(self.config.slab_bytes)
    }

    /// False if [`maintenance_step`](Self::maintenance_step) certainly has nothing to do.
    #[inline]
    pub fn needs_maintenance(&self) -> bool {
        self.cx.needs_maintenance
    }

    /// Takes one step of the pools' maintenance. False if there is none to take.
    pub fn maintenance_step(&mut self, sink: &mut impl EvictionSink) -> Result<bool, NoRoom> {
        if !self.cx.needs_maintenance {
            return Ok(false);
        }
        let result = self
            .shrink_step(sink)
            .map(|has_stepped| has_stepped || self.tidy_step());
        self.cx.needs_maintenance = result != Ok(false);
        result
    }

    /// Takes one step toward freeing memory that no limit asks for: spare slabs that are not needed,
    /// and remnants that have lost handles. False if there is no step to take. No release may be active.
    fn tidy_step(&mut self) -> bool {
        let cx = &mut self.cx;
        if cx.allocator.has_surplus()
            && cx.return_spare_slab(ReturnFor::Surplus) != SpareReturn::Impossible
        {
            return true;
        }
        let Some(slab) = cx.allocator.next_loosened() else {
            return false;
        };
        self.pools[cx.allocator.class_of_slab(slab).slot()].start_release_of(
            cx,
            slab,
            ReleaseFor::Tidiness,
        );
        true
    }

    /// Takes one step toward having every pool within its limit, and the shard within its target.
    /// Steps that evict nothing come first. False if there is no step to take.
    pub(super) fn shrink_step(&mut self, sink: &mut impl EvictionSink) -> Result<bool, NoRoom> {
        let cx = &mut self.cx;
        if (self.pools.iter_mut()).any(|pool| pool.shrink_index(cx) || pool.removal_step(cx)) {
            return Ok(true);
        }
        let is_over_target = cx.resident_bytes() > cx.limits.target_bytes();
        let returned = is_over_target.then(|| cx.return_spare_slab(ReturnFor::Limit));
        if returned == Some(SpareReturn::Done) {
            return Ok(true);
        }
        for pool in self.pools.iter_mut() {
            if pool.releaser().is_active() || (pool.is_over_limit(cx) && pool.start_release(cx)) {
                return match pool.release_step(cx, &mut ReleaseBudget::full(), sink) {
                    Err(NoRoom::FlashBusy) => Err(NoRoom::FlashBusy),
                    _ => Ok(true),
                };
            }
        }
        Ok(returned == Some(SpareReturn::AfterReaders))
    }

    /// Whether no memory is left to give up. Under load there is always other maintenance.
    pub fn is_settled(&self) -> bool {
        let cx = &self.cx;
        let must_shrink = |pool: &Pool| pool.is_over_limit(cx) || pool.is_being_removed();
        !self.pools.iter().any(must_shrink)
            && (cx.resident_bytes() <= cx.limits.target_bytes() || cx.allocator.spare_slabs() == 0)
    }

    /// When there will be background work even if no call comes.
    pub fn next_work_millis(&self) -> Option<u64> {
        let cx = &self.cx;
        let next_reap = (self.reaper).next_pass_millis(&cx.allocator, self.config.reap_millis);
        next_reap.into_iter().chain(self.handle_check_millis).min()
    }

    /// Dropping a handle wakes no core. A check stays planned until it is due, so that handles that
    /// come and go do not keep waking the core to plan one.
    #[inline]
    pub(super) fn plan_handle_check(&mut self) {
        let (now_millis, has_handles) =
            (self.cx.now_millis, self.cx.allocator.has_detached_chunks());
        if self
            .handle_check_millis
            .map_or(has_handles, |millis| millis <= now_millis)
        {
            self.handle_check_millis = has_handles.then_some(now_millis + HANDLE_CHECK_MILLIS);
        }
    }

    /// Frees or requeues some of the detached chunks whose handles have been dropped. True if more
    /// may be left.
    pub fn collect_dropped_handles(&mut self) -> bool {
        let has_more_pins = self.arena().collect_dropped_pins(DROPPED_HANDLES_PER_STEP);
        for _ in 0..DROPPED_HANDLES_PER_STEP {
            let Some(chunk) = self.arena().next_unpinned() else {
                return has_more_pins;
            };
            if !self.arena().header(chunk).is_pinned() {
                let (pool, cx) = self.pool_of(chunk);
                pool.reattach(cx, chunk);
            }
        }
        true
    }

    // Clearing and closing.

    /// Returns a cursor for [`clear_step`](Self::clear_step). Until the clear ends, no item of
    /// `pool` moves.
    pub fn start_clearing(&mut self, pool: PoolId) -> ChunkCursor {
        self.cx.clearing_slot = self.pools.slot_of(pool);
        ChunkCursor::default()
    }

    /// Removes the next items of `pool`. True when the clear is complete.
    pub fn clear_step(&mut self, pool: PoolId, cursor: &mut ChunkCursor) -> bool {
        let pool = self.pools.by_id_mut(pool);
        let is_done = pool.is_none_or(|pool| pool.clear_step(&mut self.cx, cursor));
        self.cx.clearing_slot.take_if(|_| is_done);
        is_done
    }

    /// Passes the next of the hottest items to `sink`, at close. True when no item is left.
    pub fn shutdown_flush_step(
        &mut self,
        flush: &mut ShutdownFlush,
        sink: &mut impl EvictionSink,
    ) -> Result<bool, NoRoom> {
        flush.step(&mut self.pools, &mut self.cx, sink)
    }

    /// Waits until the items in a state directory would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.cx.allocator.sync()
    }
}
