//! The reaper: finds expired items that nobody reads. The allocator records the soonest expiry in
//! each slab, so a pass reads only the slabs in which that has come, and items without a TTL cost
//! nothing.

use crate::dram::alloc::allocator::SlabAllocator;
use crate::dram::alloc::slab::ChunkCursor;
use crate::raw::{ChunkRef, Flag};

/// The work of a step is measured in reads of an item. Removing an item costs about this many.
const WORK_PER_STEP: u32 = 512;
const WORK_PER_REMOVAL: u32 = 6;
const PREFETCH_CHUNKS_AHEAD: u32 = 8;
/// After a pass, the reaper rests one millisecond for this many chunks that it read in vain. That
/// keeps it to about a hundredth of a core.
const VAIN_READS_PER_REST_MILLI: u64 = 400;

#[derive(Default)]
pub struct Reaper {
    rests_until_millis: u64,
    /// The position of the pass under way.
    pass: Option<ChunkCursor>,
    /// The chunks read in this pass that held no expired item.
    vain_reads: u64,
    work_in_step: u32,
}

impl Reaper {
    /// When the next pass is due, if any item expires. `interval_millis` is the least time between
    /// passes, and `None` turns the reaper off.
    pub fn next_pass_millis(
        &self,
        allocator: &SlabAllocator,
        interval_millis: Option<u64>,
    ) -> Option<u64> {
        let soonest_millis = interval_millis.and(allocator.soonest_expiry_millis())?;
        Some(soonest_millis.max(self.rests_until_millis))
    }

    /// Starts a step, and a new pass if one is due. False if there is no pass to work on.
    pub fn start_step(
        &mut self,
        allocator: &mut SlabAllocator,
        interval_millis: Option<u64>,
        now_millis: u64,
    ) -> bool {
        if self.pass.is_none() {
            let due_millis = self.next_pass_millis(allocator, interval_millis);
            if due_millis.is_none_or(|millis| millis > now_millis) {
                return false;
            }
            allocator.start_reaping();
            (self.pass, self.vain_reads) = (Some(ChunkCursor::default()), 0);
        }
        self.work_in_step = 0;
        true
    }

    /// Finds the next expired item, unless the step or the pass is over. The caller removes the
    /// item and calls [`note_removed`](Self::note_removed). If it cannot, it passes the item to
    /// [`SlabAllocator::note_expiry`], and the next step finds the item again.
    pub fn next_expired(
        &mut self,
        allocator: &mut SlabAllocator,
        interval_millis: Option<u64>,
        now_millis: u64,
    ) -> Option<ChunkRef> {
        let pass = self.pass.as_mut()?;
        while let Some(slab) = allocator.nth_slab(pass.slab) {
            if self.work_in_step >= WORK_PER_STEP {
                return None;
            }
            self.work_in_step += 1;
            let is_due = pass.chunk > 0 || allocator.start_reaping_slab(slab, now_millis);
            let Some((nth, chunk)) = allocator.chunk_from(slab, pass.chunk).filter(|_| is_due)
            else {
                pass.skip_slab();
                continue;
            };
            pass.chunk = nth;
            let arena = allocator.arena();
            if let Some((_, ahead)) = allocator.chunk_from(slab, nth + PREFETCH_CHUNKS_AHEAD) {
                arena.prefetch(ahead, 2);
            }
            if arena.header(chunk).is(Flag::Live) {
                if (arena.meta(chunk).expiry).is_some_and(|expiry| expiry.is_due(now_millis)) {
                    return Some(chunk);
                }
                allocator.note_expiry(chunk);
            }
            self.vain_reads += 1;
            pass.chunk += 1;
        }
        let interval_millis = interval_millis.unwrap_or_default();
        let rest_millis = interval_millis.max(self.vain_reads / VAIN_READS_PER_REST_MILLI);
        (self.pass, self.rests_until_millis) = (None, now_millis.saturating_add(rest_millis));
        None
    }

    /// Moves past the item that [`next_expired`](Self::next_expired) returned.
    pub fn note_removed(&mut self) {
        self.work_in_step += WORK_PER_REMOVAL;
        if let Some(pass) = &mut self.pass {
            pass.chunk += 1;
        }
    }
}
