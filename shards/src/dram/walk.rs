//! Visiting every item of a pool, a bounded step at a time: by position to list them, and by
//! address to remove them.

use super::Dram;
use crate::PoolId;
use crate::raw::Flag;

const CHUNKS_PER_STEP: usize = 256;

/// How far a sweep of the arena has come. It passes every older item that does not move.
#[derive(Clone, Copy, Default)]
pub(crate) struct ClearCursor {
    pub(super) slab: u32,
    pub(super) chunk: u32,
}

impl ClearCursor {
    pub(super) fn skip_slab(&mut self) {
        (self.slab, self.chunk) = (self.slab + 1, 0);
    }
}

impl Dram {
    /// Into how many ranges a walk should cut the keys of `pool`, to find a few dozen in each.
    pub fn walk_steps(&self, pool: PoolId) -> usize {
        self.pool(pool)
            .map_or(16, |pool| pool.index.used_lines() / 8)
    }

    /// The keys of `pool` whose positions have the first `bits` bits of `start`, and some others.
    pub fn keys_near(&self, pool: PoolId, start: u64, bits: u32) -> impl Iterator<Item = &[u8]> {
        let pool = self.pool(pool).into_iter();
        let chunks = pool.flat_map(move |pool| pool.index.entries_near(start, bits));
        chunks.map(|chunk| self.arena.key(chunk))
    }

    /// Starts a sweep for [`clear_step`](Self::clear_step). Until it ends, no item of `pool` moves.
    pub fn start_clearing(&mut self, pool: PoolId) -> ClearCursor {
        self.swept_slot = self.slot_of(pool);
        ClearCursor::default()
    }

    /// Removes the next items of `pool`. True when the sweep is complete.
    pub fn clear_step(&mut self, pool: PoolId, sweep: &mut ClearCursor) -> bool {
        let is_done = self
            .slot_of(pool)
            .is_none_or(|slot| self.sweep_step(slot, sweep));
        self.swept_slot.take_if(|_| is_done);
        is_done
    }

    pub(super) fn sweep_step(&mut self, slot: usize, sweep: &mut ClearCursor) -> bool {
        for _ in 0..CHUNKS_PER_STEP {
            let Some(slab) = self.slabs.nth_slab(sweep.slab) else {
                return true;
            };
            let chunk = self.slabs.nth_chunk(&self.arena, slab, sweep.chunk);
            let Some(chunk) = chunk.filter(|_| self.slabs.class_in(slab).slot() == slot) else {
                sweep.skip_slab();
                continue;
            };
            sweep.chunk += 1;
            if self.arena.header(chunk).is(Flag::Live) {
                self.remove(chunk, self.hash_of(chunk));
            }
        }
        false
    }
}
