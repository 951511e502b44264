//! Freeing expired items that nobody reads. Each slab knows the soonest expiry that it may hold,
//! so a pass reads only slabs in which one has come, and items without a TTL cost nothing.

use crate::dram::{ClearCursor, Dram, EvictionSink};
use crate::raw::{ChunkRef, Flag};

/// A step's work is counted in looks at an item, of which freeing one costs about this many.
const WORK_PER_STEP: usize = 512;
const WORK_PER_EXPIRY: usize = 6;
const CHUNKS_AHEAD: u32 = 8;
/// After a pass the reaper rests a millisecond for this many items that it looked at in vain,
/// which keeps it to about a hundredth of a core.
const ITEMS_PER_REST_MILLI: u64 = 400;

pub struct Reaper {
    /// No item expires before this, other than those that the pass has yet to reach.
    soonest_millis: u64,
    rests_until_millis: u64,
    pass: Option<ClearCursor>,
    looks_in_vain: u64,
}

impl Default for Reaper {
    fn default() -> Self {
        Self {
            soonest_millis: u64::MAX,
            rests_until_millis: 0,
            pass: None,
            looks_in_vain: 0,
        }
    }
}

impl Dram {
    /// Has the reaper come for the live item in `chunk`, if it expires.
    #[inline]
    pub(in crate::dram) fn note_expiry(&mut self, chunk: ChunkRef) {
        if !self.arena.header(chunk).is_plain()
            && let Some(expiry) = self.arena.meta(chunk).expiry
        {
            let slab = self.slabs.slab_of(&self.arena, chunk);
            for soonest in [
                self.slabs.soonest_millis(slab),
                &mut self.reaper.soonest_millis,
            ] {
                if expiry.millis() < *soonest {
                    *soonest = expiry.millis();
                }
            }
        }
    }

    /// When the next pass is due.
    pub(super) fn next_reap_millis(&self) -> Option<u64> {
        let reaper = &self.reaper;
        let has_work = self.config.reap_millis.is_some() && reaper.soonest_millis != u64::MAX;
        has_work.then(|| reaper.soonest_millis.max(reaper.rests_until_millis))
    }

    /// Does one step of the reaper. False if none is due, or it waits for flash.
    pub fn reap_step(&mut self, spill: &mut impl EvictionSink) -> bool {
        let mut pass = match self.reaper.pass.take() {
            Some(pass) => pass,
            None if self
                .next_reap_millis()
                .is_some_and(|at| at <= self.now_millis) =>
            {
                (self.reaper.soonest_millis, self.reaper.looks_in_vain) = (u64::MAX, 0);
                ClearCursor::default()
            }
            None => return false,
        };
        let mut work = 0;
        while let Some(slab) = self.slabs.nth_slab(pass.slab) {
            if work >= WORK_PER_STEP {
                self.reaper.pass = Some(pass);
                return true;
            }
            work += 1;
            if pass.chunk == 0 {
                let soonest = self.slabs.soonest_millis(slab);
                if *soonest > self.now_millis {
                    self.reaper.soonest_millis = self.reaper.soonest_millis.min(*soonest);
                    pass.skip_slab();
                    continue;
                }
                *soonest = u64::MAX;
            }
            let Some(chunk) = self.slabs.nth_chunk(&self.arena, slab, pass.chunk) else {
                pass.skip_slab();
                continue;
            };
            if let Some(ahead) = self
                .slabs
                .nth_chunk(&self.arena, slab, pass.chunk + CHUNKS_AHEAD)
            {
                self.arena.prefetch(ahead, 2);
            }
            if !self.arena.header(chunk).is(Flag::Live) || !self.has_expired(chunk) {
                self.reaper.looks_in_vain += 1;
            } else if self.pass_down(chunk, spill).is_ok() {
                work += WORK_PER_EXPIRY;
            } else {
                self.note_expiry(chunk);
                self.reaper.pass = Some(pass);
                return false;
            }
            pass.chunk += 1;
        }
        let interval_millis = self.config.reap_millis.unwrap_or_default();
        let rest_millis = interval_millis.max(self.reaper.looks_in_vain / ITEMS_PER_REST_MILLI);
        self.reaper.rests_until_millis = self.now_millis.saturating_add(rest_millis);
        true
    }

    /// Whether the live item in `chunk` has expired. If it is yet to, that is noted again.
    fn has_expired(&mut self, chunk: ChunkRef) -> bool {
        let expiry = self.arena.meta(chunk).expiry;
        let is_due = expiry.is_some_and(|expiry| expiry.is_due(self.now_millis));
        if !is_due {
            self.note_expiry(chunk);
        }
        is_due
    }
}
