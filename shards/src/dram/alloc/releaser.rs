//! Releasing a slab: emptying it, a bounded step at a time, so that it can go to another class, to
//! another pool or to the kernel.
//!
//! The releaser walks the slab and names each live item, and the pool moves that item to another
//! slab of its class. If the class has no free chunk, its policy evicts to make one. So the coldest
//! items leave, whichever slab they are in.
//!
//! An item that a handle holds stays where it is. Its slab then becomes a *remnant*, which keeps only
//! the pages under held chunks, and is released again when one of their handles has gone.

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

    /// Lets a step that has got nothing from one slab try another, with at least half of its work left.
    pub fn renew(&mut self) {
        self.work = self.work.min(WORK_PER_STEP / 2);
        self.bytes_left = BYTES_PER_STEP;
    }

    /// Counts an item that was moved or evicted, for which its policy made `requeues` moves.
    pub fn count_item(&mut self, requeues: usize) {
        self.work += WORK_PER_ITEM + WORK_PER_REQUEUE * requeues;
    }
}

/// Why a slab is released.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReleaseFor {
    /// Its memory is needed, so items are evicted for it.
    Memory,
    /// It is a remnant. Items move out of it only if there is room for them.
    Tidiness,
}

/// What the pool is to do next.
pub enum ReleaseAction {
    /// Move, evict or [keep](SlabReleaser::keep_item) this live item, or make room for it, and ask again.
    Vacate(ChunkRef, ReleaseFor),
    /// Take this item, which a handle holds, out of its queue, and ask again.
    SetAside(ChunkRef),
    /// Put `slab` back in service: the chunks with the numbers `held` keep every page of it.
    GiveUp { slab: SlabId, held: Vec<u32> },
    /// Release what can be of `slab`, which has at most the chunks with the numbers `held` left.
    KeepOnly { slab: SlabId, held: Vec<u32> },
    /// Nothing until the next step.
    Pause,
    /// Nothing: no slab is being released any more.
    Done,
}

/// The slab that is being emptied.
struct ActiveRelease {
    slab: SlabId,
    purpose: ReleaseFor,
    /// A first walk only looks for handles, so that no item is evicted for nothing.
    is_checking: bool,
    next_chunk: u32,
    /// The numbers of the held chunks that the walk has passed.
    held: Vec<u32>,
}

/// A class's claim on the memory that its pool frees next.
#[derive(Clone, Copy)]
pub struct SlabClaim {
    pub class: ClassId,
    /// What has been freed for the class so far.
    pub freed_bytes: usize,
    /// The class's inserts wait for the memory rather than evict.
    pub is_urgent: bool,
}

/// Tracks the slab that is leaving a class of one pool, and whom its memory is for.
#[derive(Default)]
pub struct SlabReleaser {
    active: Option<ActiveRelease>,
    claim: Option<SlabClaim>,
}

impl SlabReleaser {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.is_some()
    }

    /// The slab that is being emptied.
    pub fn slab(&self) -> Option<SlabId> {
        self.active.as_ref().map(|active| active.slab)
    }

    /// Starts on `slab`, which has been taken out of service.
    pub fn start(&mut self, slab: SlabId, purpose: ReleaseFor) {
        self.active = Some(ActiveRelease {
            slab,
            purpose,
            is_checking: true,
            next_chunk: 0,
            held: Vec::new(),
        });
    }

    /// Walks the slab up to the next chunk that needs the pool, within `budget`.
    pub fn next_action(
        &mut self,
        allocator: &SlabAllocator,
        budget: &mut ReleaseBudget,
    ) -> ReleaseAction {
        let arena = allocator.arena();
        while let Some(active) = &mut self.active {
            if budget.work >= WORK_PER_STEP || budget.bytes_left == 0 {
                return ReleaseAction::Pause;
            }
            budget.work += 1;
            let slab = active.slab;
            let Some((nth, chunk)) = allocator.chunk_from(slab, active.next_chunk) else {
                if active.is_checking && allocator.has_page_besides(slab, &active.held) {
                    (active.is_checking, active.next_chunk) = (false, 0);
                    active.held.clear();
                    continue;
                }
                if allocator.is_being_read(slab) {
                    return ReleaseAction::Pause;
                }
                let (is_checking, held) = (active.is_checking, std::mem::take(&mut active.held));
                self.active = None;
                return match is_checking {
                    true => ReleaseAction::GiveUp { slab, held },
                    false => ReleaseAction::KeepOnly { slab, held },
                };
            };
            let header = arena.header(chunk);
            if header.is(Flag::Detached) {
                active.held.push(nth);
            } else if header.is(Flag::Live) && !active.is_checking {
                budget.bytes_left = budget
                    .bytes_left
                    .saturating_sub(header.shape().item_bytes());
                active.next_chunk = nth;
                return ReleaseAction::Vacate(chunk, active.purpose);
            } else if header.is(Flag::Live) && arena.is_held(chunk) {
                return ReleaseAction::SetAside(chunk);
            }
            active.next_chunk = nth + 1;
            if let Some((_, ahead)) = allocator.chunk_from(slab, nth + PREFETCH_CHUNKS_AHEAD) {
                arena.prefetch(ahead, if active.is_checking { 1 } else { 2 });
            }
        }
        ReleaseAction::Done
    }

    /// Leaves the item that was to be vacated in its slab.
    pub fn keep_item(&mut self) {
        if let Some(active) = &mut self.active {
            active.held.push(active.next_chunk);
            active.next_chunk += 1;
        }
    }

    /// Gives up the release. Returns the slab that was being emptied, if any, which must be put back
    /// in service.
    pub fn cancel(&mut self) -> Option<SlabId> {
        self.active.take().map(|active| active.slab)
    }

    /// Records that `slab` is empty and has left the pool. True if it was being released.
    #[cold]
    pub fn note_empty(&mut self, slab: SlabId) -> bool {
        self.active.take_if(|active| active.slab == slab).is_some()
    }

    /// Records that the pool has `bytes` fewer in its slabs.
    pub fn note_freed(&mut self, bytes: usize) {
        if let Some(claim) = &mut self.claim {
            claim.freed_bytes += bytes;
        }
    }

    #[inline]
    pub fn claim(&self) -> Option<SlabClaim> {
        self.claim
    }

    /// Keeps the memory that is freed next for `class`, which also takes over any earlier claim.
    pub fn claim_for(&mut self, class: ClassId, is_urgent: bool) {
        let freed_bytes = self.claim.map_or(0, |claim| claim.freed_bytes);
        self.claim = Some(SlabClaim {
            class,
            freed_bytes,
            is_urgent,
        });
    }

    /// Ends the claim, if there is one and it `is_over`.
    pub fn end_claim_if(&mut self, is_over: impl FnOnce(ClassId) -> bool) {
        self.claim.take_if(|claim| is_over(claim.class));
    }
}
