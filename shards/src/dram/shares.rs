//! Who has how much memory: the pools' limits, and the chores that bring each within its own
//! after they have changed.

use std::io;

use super::classes::Sizes;
use super::index::SEGMENT_LINES;
use super::pool::Pool;
use super::release::BYTES_PER_STEP;
use super::saved::SavedSlab;
use super::slabs::{Slabs, SpareRelease};
use super::{ClearCursor, Dram, EvictionSink, NoRoom, PoolConfig, Shares};
use crate::PoolId;
use crate::raw::Arena;

impl Dram {
    /// The slabs and tables of a pool.
    #[inline]
    pub(super) fn used_bytes(&self, slot: usize) -> usize {
        self.pools[slot].slabs * self.slabs.slab_bytes() + self.pools[slot].table_bytes
    }

    /// Those of all pools, and the spare slabs.
    #[inline]
    pub(super) fn resident_bytes(&self) -> usize {
        self.slabs.resident_bytes() + self.table_bytes
    }

    pub(super) fn publish_bytes(&self) {
        let bytes = self.resident_bytes() as u64;
        self.events.counters.dram_bytes.set(bytes);
    }

    /// Charges a pool for an index of `lines`.
    pub(super) fn book_index(&mut self, slot: usize, lines: usize) {
        let pool = &mut self.pools[slot];
        self.table_bytes -= pool.table_bytes;
        pool.table_bytes = pool.table_bytes_for(lines);
        self.table_bytes += pool.table_bytes;
        self.publish_bytes();
    }

    /// Gives one spare slab back to the kernel.
    pub(super) fn return_spare_slab(&mut self) -> SpareRelease {
        let outcome = self.slabs.release_spare(&mut self.arena);
        self.publish_bytes();
        outcome
    }

    /// Adds, resizes and removes pools to match `shares`. The memory follows in later steps. If a
    /// pool cannot be made, the others still are.
    pub fn set_shares(&mut self, shares: &Shares) -> io::Result<()> {
        self.set_shares_keeping(shares, &[])
    }

    /// The same. A new pool has classes for those of `slabs` that are its own, beside its usual ones.
    pub(super) fn set_shares_keeping(
        &mut self,
        shares: &Shares,
        slabs: &[SavedSlab],
    ) -> io::Result<()> {
        let (mut result, mut has_changed) = (Ok(()), false);
        for (id, pool) in self.ids.iter_mut().zip(&mut self.pools) {
            let is_gone = |id: &mut PoolId| shares.pools.iter().all(|pool| pool.id != *id);
            if let Some(id) = id.take_if(is_gone) {
                self.events.pools.remove(id);
                (pool.removal, pool.bounds) = (Some(ClearCursor::default()), None);
                (pool.given_share, has_changed) = (0.0, true);
            }
        }
        for (nth, config) in shares.pools.iter().enumerate() {
            let share = shares.share_of(nth);
            match self.ids.iter().position(|&id| id == Some(config.id)) {
                Some(slot) => {
                    has_changed |= self.pools[slot].given_share != share;
                    self.pools[slot].given_share = share;
                    self.pools[slot].bounds.clone_from(&config.bounds);
                }
                None => {
                    (result, has_changed) = (self.add_pool(config, share, slabs).and(result), true)
                }
            }
        }
        // What the optimizer has made of the old shares need not add up with the new ones.
        for pool in self.pools.iter_mut().filter(|_| has_changed) {
            pool.share = pool.given_share;
        }
        self.kept = shares.kept;
        self.set_limits();
        self.publish_bytes();
        result
    }

    fn add_pool(&mut self, config: &PoolConfig, share: f64, slabs: &[SavedSlab]) -> io::Result<()> {
        let (bytes, slab_bytes) = (self.config.bytes, self.config.slab_bytes);
        let granule_bytes =
            Arena::granule_bytes(Slabs::arena_bytes(slab_bytes, bytes / slab_bytes));
        let sizes = match &config.classes[..] {
            [] => Sizes::usual(
                slab_bytes,
                (bytes as f64 * share) as usize / slab_bytes,
                granule_bytes,
            ),
            given => Sizes::given(given, self.seal_bytes(), slab_bytes, granule_bytes),
        };
        let kept = slabs
            .iter()
            .filter(|slab| slab.pool == config.id)
            .map(|slab| slab.chunk_bytes);
        let sizes = sizes.with(kept, granule_bytes);
        let pool = Pool::new(config, share, &self.config, sizes, &self.arena)?;
        self.table_bytes += pool.table_bytes;
        let is_vacant = |pool: &Pool| {
            pool.removal.is_some() && pool.slabs == 0 && pool.index.used_lines() == SEGMENT_LINES
        };
        match self.pools.iter().position(is_vacant) {
            Some(slot) => {
                self.table_bytes -= std::mem::replace(&mut self.pools[slot], pool).table_bytes;
                self.ids[slot] = Some(config.id);
            }
            None => {
                self.pools.push(pool);
                self.ids.push(Some(config.id));
            }
        }
        self.events.pools.add(config.id, &config.name);
        Ok(())
    }

    fn target_bytes(&self) -> usize {
        self.config.target_bytes(self.kept)
    }

    /// Turns shares into bytes. Every pool has its least first, and then its share of the rest.
    pub(super) fn set_limits(&mut self) {
        let slab_bytes = self.slabs.slab_bytes();
        let least_bytes = |pool: &Pool| {
            pool.table_bytes_for(SEGMENT_LINES) + pool.removal.map_or(2 * slab_bytes, |_| 0)
        };
        let shared_bytes = self
            .target_bytes()
            .saturating_sub(self.pools.iter().map(least_bytes).sum());
        for pool in &mut self.pools {
            pool.limit_bytes = (least_bytes(pool) + (shared_bytes as f64 * pool.share) as usize)
                .min(self.budget_bytes);
        }
        self.has_chores = true;
    }

    /// Whether a pool has more than its limit, not counting slabs that only wait for handles.
    pub(super) fn has_too_much(&self, slot: usize) -> bool {
        let pool = &self.pools[slot];
        let slabs = pool.slabs - pool.release.waiting_slabs();
        slabs > 1 && slabs * self.slabs.slab_bytes() + pool.table_bytes > pool.limit_bytes
    }

    /// Whether no memory is left to give up. Under load there are always other chores.
    pub fn is_settled(&self) -> bool {
        let is_over = |(slot, pool): (usize, &Pool)| {
            self.has_too_much(slot) || (pool.removal.is_some() && pool.index.len() > 0)
        };
        !self.pools.iter().enumerate().any(is_over)
            && (self.resident_bytes() <= self.target_bytes() || !self.slabs.has_spare())
    }

    /// Takes one step toward having every pool within its limit, and the shard within its share.
    /// False if there is none to take.
    pub(super) fn do_chore(&mut self, spill: &mut impl EvictionSink) -> Result<bool, NoRoom> {
        for slot in 0..self.pools.len() {
            if self.shrink_index(slot) || self.remove_step(slot) {
                return Ok(true);
            }
        }
        let returned =
            (self.resident_bytes() > self.target_bytes()).then(|| self.return_spare_slab());
        if returned == Some(SpareRelease::Done) {
            return Ok(true);
        }
        for slot in 0..self.pools.len() {
            if self.pools[slot].release.is_draining()
                || (self.has_too_much(slot) && self.start_release(slot))
            {
                return self
                    .continue_release(slot, BYTES_PER_STEP, spill)
                    .map(|()| true);
            }
        }
        Ok(returned == Some(SpareRelease::AfterReaders))
    }

    /// Goes on emptying a pool that has been removed. True if that was not done yet.
    fn remove_step(&mut self, slot: usize) -> bool {
        let pool = &mut self.pools[slot];
        let Some(mut sweep) = pool.removal.filter(|_| pool.index.len() > 0) else {
            return false;
        };
        if self.sweep_step(slot, &mut sweep) {
            sweep = ClearCursor::default();
        }
        self.pools[slot].removal = Some(sweep);
        true
    }

    /// The most bytes of key and value that a chain in `pool` may have now.
    pub fn max_chain_bytes(&self, pool: PoolId) -> usize {
        let share = self.pool(pool).map_or(0.0, |pool| pool.share);
        self.config
            .max_chain_bytes(share, self.kept, self.ids.iter().flatten().count())
    }

    /// Whether the default pool is the only one that there has ever been.
    pub fn has_one_pool(&self) -> bool {
        self.pools.len() == 1
    }
}
