//! A shard's work that no call waits for, and the changes to its pools that cause some of it.

use std::io;

use super::{Blocked, Shard, Stop};
use crate::{Counters, PoolId, PoolStats, ShardSnapshot, Shares};

impl Shard {
    /// Does one step of background work: of the pools' chores, and of the reaper. True if another
    /// call may find more. Call it after [`poll`](Self::poll), more rarely while calls are waiting.
    pub fn maintain(&mut self) -> bool {
        // The pieces of a chain that has expired must be freed before many more join them.
        let may_reap = !self.orphans.is_crowded();
        let (dram, mut lower) = self.tiers();
        (may_reap && dram.reap_step(&mut lower)) | (self.chore_step() == Ok(true))
    }

    /// Takes one step toward having each pool within its limit. False if there is none to take.
    pub(super) fn chore_step(&mut self) -> Result<bool, Stop> {
        // No caller needs these evictions now, so none is dropped for want of a buffer.
        if self.dram.has_chores() && !self.is_unblocked(Blocked::OnWrites) {
            return Err(Blocked::OnWrites.into());
        }
        let (dram, mut lower) = self.tiers();
        Ok(dram.chore_step(&mut lower)?)
    }

    /// Succeeds once every pool is within its limit, but for what handles keep.
    pub fn settle(&mut self) -> Result<(), Stop> {
        match !self.dram.is_settled() && self.chore_step()? {
            true => Err(Blocked::Briefly.into()),
            false => Ok(()),
        }
    }

    /// In how many milliseconds `maintain` will have work without any call having come.
    pub fn millis_to_next_work(&self) -> Option<u64> {
        let at_millis = self.dram.next_work_millis()?;
        Some(at_millis.saturating_sub(self.clock.rough_millis()))
    }

    /// Adds, resizes and removes pools to match `shares`. The memory follows as the shard is tended.
    pub fn set_shares(&mut self, shares: &Shares) -> io::Result<()> {
        self.dram.set_shares(shares)
    }

    /// The most bytes that a key and its value may have together in `pool`, at its present size.
    pub fn max_item_bytes(&self, pool: PoolId) -> usize {
        (self.dram.max_chain_bytes(pool)).max(self.config.max_whole_bytes())
    }

    /// Adds this shard's part of `pool` to `stats`.
    pub fn add_pool_stats(&self, pool: PoolId, stats: &mut PoolStats) {
        self.dram.add_pool_stats(pool, stats);
    }

    /// All its numbers.
    pub fn snapshot(&self) -> ShardSnapshot {
        let pool_stats = |pool: PoolId| {
            let mut stats = PoolStats::default();
            self.add_pool_stats(pool, &mut stats);
            stats
        };
        ShardSnapshot {
            stats: Counters::sum([&*self.events.counters]),
            pools: self.dram.pool_ids().map(pool_stats).collect(),
        }
    }
}
