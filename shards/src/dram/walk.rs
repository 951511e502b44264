//! Visiting every item, a bounded step at a time: by position to list them, and by address to
//! clear them.

use super::Dram;
use crate::memory::Flag;

const CHUNKS_PER_STEP: usize = 256;

/// How far a sweep of the arena has come. Chunks never move, so it passes every older item.
#[derive(Default)]
pub(crate) struct Sweep {
    slab: u32,
    chunk: u32,
}

impl Dram {
    /// Into how many ranges a walk should cut the keys, to find a few dozen in each.
    pub fn walk_steps(&self) -> usize {
        self.index.used_lines() / 8
    }

    /// The keys whose positions have the first `bits` bits of `start`, and some others.
    pub fn keys_near(&self, start: u64, bits: u32) -> impl Iterator<Item = &[u8]> {
        let chunks = self.index.entries_near(start, bits);
        chunks.map(|chunk| self.arena.key(chunk))
    }

    /// Removes the next items of a sweep. True when it is complete.
    pub fn clear_step(&mut self, sweep: &mut Sweep) -> bool {
        for _ in 0..CHUNKS_PER_STEP {
            let Some(slab) = self.slabs.nth_slab(sweep.slab) else {
                return true;
            };
            let Some(chunk) = self.slabs.nth_chunk(&self.arena, slab, sweep.chunk) else {
                (sweep.slab, sweep.chunk) = (sweep.slab + 1, 0);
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
