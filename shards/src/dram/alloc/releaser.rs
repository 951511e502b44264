//! Releasing a slab: emptying it, a bounded step at a time, so that it can go to another class, to
//! another pool or to the kernel.
//!
//! The releaser walks the slab and names each live item, and the pool moves that item to another
//! slab of its class. If the class has no free chunk, its policy evicts to make one. So the coldest
//! items leave, whichever slab they are in.
//!
//! An item that a handle holds is moved too, by a copy. Its old chunk stays for the handle, and the
//! slab waits for the handle while the shard goes on.

use super::allocator::SlabAllocator;
use super::sizes::ClassId;
use super::slab::SlabId;
use crate::raw::{ChunkRef, Flag};

/// The work of a step is measured in reads of a header. Moving an item, and each move in a queue
/// that this causes, cost about as much as this many reads.
const WORK_PER_STEP: usize = 1024;
const WORK_PER_ITEM: usize = 12;
const WORK_PER_REQUEUE: usize = 4;
/// A step also ends once it has copied this much, within DRAM or toward flash.
const BYTES_PER_STEP: usize = 128 << 10;
const PREFETCH_CHUNKS_AHEAD: u32 = 8;
/// How long a slab waits for handles. It is then put back in service, and another is chosen.
const MAX_WAIT_MILLIS: u64 = 10_000;

/// How much one step has done, and may still copy.
pub struct ReleaseBudget {
    work: usize,
    bytes_left: usize,
}

impl ReleaseBudget {
    /// For a step that copies about `bytes`, and no more than any step may.
    pub fn new(bytes: usize) -> Self {
        Self {
            work: 0,
            bytes_left: bytes.min(BYTES_PER_STEP),
        }
    }

    pub fn full() -> Self {
        Self::new(BYTES_PER_STEP)
    }

    /// Lets a step that had to give up a slab try another, with at least half of its work left.
    pub fn renew(&mut self) {
        self.work = self.work.min(WORK_PER_STEP / 2);
        self.bytes_left = BYTES_PER_STEP;
    }

    /// Counts an item that was moved or evicted, for which its policy made `requeues` moves.
    pub fn count_item(&mut self, requeues: usize) {
        self.work += WORK_PER_ITEM + WORK_PER_REQUEUE * requeues;
    }
}

/// What a walk over a slab is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReleasePhase {
    /// Looking for handles before anything moves. A release for an insert starts here, because an
    /// insert cannot wait for them.
    CheckingForHandles,
    MovingItems,
}

/// What the pool is to do next.
pub enum ReleaseAction {
    /// Move or evict this live item, or make room for it, and ask again.
    Vacate(ChunkRef),
    /// The release is given up because of a handle on `held`. Put the slab back in service.
    Abandon { slab: SlabId, held: ChunkRef },
    /// Nothing: the slab has only chunks that handles hold, and now waits for those.
    WaitForHandles,
    /// Nothing until the next step: the budget is spent.
    Pause,
    /// Nothing: no slab is being released any more.
    Done,
}

/// The slab that is being emptied.
#[derive(Clone, Copy)]
struct ActiveRelease {
    slab: SlabId,
    next_chunk: u32,
    phase: ReleasePhase,
}

/// A class's claim on the next slab that its pool releases.
#[derive(Clone, Copy)]
struct SlabClaim {
    class: ClassId,
    /// That slab has been released, and the class has not taken it yet.
    is_ready: bool,
}

/// Tracks the slabs that are leaving the classes of one pool.
#[derive(Default)]
pub struct SlabReleaser {
    active: Option<ActiveRelease>,
    /// The slabs that wait for handles, oldest first, each with the time at which it stops waiting.
    waiting: Vec<(SlabId, u64)>,
    claim: Option<SlabClaim>,
}

impl SlabReleaser {
    /// Whether a slab is being emptied. Slabs that only wait for handles do not count.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.is_some()
    }

    pub fn waiting_slabs(&self) -> usize {
        self.waiting.len()
    }

    /// When the oldest waiting slab stops waiting.
    pub fn deadline_millis(&self) -> Option<u64> {
        self.waiting.first().map(|&(_, millis)| millis)
    }

    /// The waiting slabs, and the slab that is being emptied.
    pub fn slabs(&self) -> impl Iterator<Item = SlabId> {
        let waiting = self.waiting.iter().map(|&(slab, _)| slab);
        waiting.chain(self.active.map(|active| active.slab))
    }

    /// Starts on `slab`, which has been taken out of service.
    pub fn start(&mut self, slab: SlabId, phase: ReleasePhase) {
        self.active = Some(ActiveRelease {
            slab,
            next_chunk: 0,
            phase,
        });
    }

    /// Walks the slab up to the next chunk that needs the pool, within `budget`.
    pub fn next_action(
        &mut self,
        allocator: &SlabAllocator,
        budget: &mut ReleaseBudget,
        now_millis: u64,
    ) -> ReleaseAction {
        let arena = allocator.arena();
        while let Some(active) = &mut self.active {
            if budget.work >= WORK_PER_STEP || budget.bytes_left == 0 {
                return ReleaseAction::Pause;
            }
            budget.work += 1;
            let (slab, nth) = (active.slab, active.next_chunk);
            let is_checking = active.phase == ReleasePhase::CheckingForHandles;
            let Some(chunk) = allocator.nth_chunk(slab, nth) else {
                if is_checking {
                    self.start(slab, ReleasePhase::MovingItems);
                    continue;
                }
                self.active = None;
                self.waiting.push((slab, now_millis + MAX_WAIT_MILLIS));
                return ReleaseAction::WaitForHandles;
            };
            let header = arena.header(chunk);
            let is_live = header.is(Flag::Live);
            if is_checking && (header.is(Flag::Detached) || (is_live && arena.is_held(chunk))) {
                self.active = None;
                return ReleaseAction::Abandon { slab, held: chunk };
            }
            if is_live && !is_checking {
                let item_bytes = header.shape().item_bytes();
                budget.bytes_left = budget.bytes_left.saturating_sub(item_bytes);
                return ReleaseAction::Vacate(chunk);
            }
            active.next_chunk += 1;
            if let Some(ahead) = allocator.nth_chunk(slab, nth + PREFETCH_CHUNKS_AHEAD) {
                arena.prefetch(ahead, if is_checking { 1 } else { 2 });
            }
        }
        ReleaseAction::Done
    }

    /// Ends the release because another slab has become empty instead. Returns the slab that was
    /// being emptied, if any, which must be put back in service.
    pub fn finish_early(&mut self) -> Option<SlabId> {
        let active = self.active.take()?;
        self.make_claim_ready();
        Some(active.slab)
    }

    /// Records that `slab` is empty and has left the pool. True if it was being released.
    #[cold]
    pub fn note_empty(&mut self, slab: SlabId) -> bool {
        let was_releasing = self.slabs().any(|other| other == slab);
        self.active.take_if(|active| active.slab == slab);
        self.waiting.retain(|&(other, _)| other != slab);
        if was_releasing {
            self.make_claim_ready();
        }
        was_releasing
    }

    /// Returns a slab whose wait for handles is over at `now_millis`. It must be put back in
    /// service.
    pub fn take_overdue(&mut self, now_millis: u64) -> Option<SlabId> {
        (self.deadline_millis()? <= now_millis).then(|| self.waiting.remove(0).0)
    }

    /// Keeps the next released slab for `class`, in place of any earlier claim.
    pub fn claim_for(&mut self, class: ClassId) {
        let is_ready = false;
        self.claim = Some(SlabClaim { class, is_ready });
    }

    fn make_claim_ready(&mut self) {
        if let Some(claim) = &mut self.claim {
            claim.is_ready = true;
        }
    }

    /// The class for which a slab has been released.
    #[inline]
    pub fn ready_claim(&self) -> Option<ClassId> {
        let ready = self.claim.filter(|claim| claim.is_ready);
        ready.map(|claim| claim.class)
    }

    /// Ends any claim of `class`, which has just taken a slab.
    pub fn settle_claim_of(&mut self, class: ClassId) {
        self.claim.take_if(|claim| claim.class == class);
    }

    pub fn cancel_claim_unless_of(&mut self, class: ClassId) {
        self.claim.take_if(|claim| claim.class != class);
    }

    /// Cancels a claim whose class has not come for its slab.
    pub fn cancel_ready_claim(&mut self) {
        self.claim.take_if(|claim| claim.is_ready);
    }
}
