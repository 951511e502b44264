//! Emptying a slab, a bounded step at a time. Its items move to other slabs of their class, where
//! the policy makes room if there is none, so the coldest items leave wherever they lie.
//!
//! A held item moves too, by a copy. Its old chunk stays for its handles, and the slab waits for
//! those while the shard goes on.

use super::classes::ClassId;
use super::evict::Need;
use super::slabs::SlabId;
use super::{Dram, EvictionSink, NoRoom};
use crate::raw::{ChunkRef, Flag};

/// A step's work is counted in looks at a header, of which the others cost about this many.
const WORK_PER_STEP: usize = 1024;
const WORK_PER_ITEM: usize = 12;
const WORK_PER_REQUEUE: usize = 4;
/// A step also ends once it has copied this much, within DRAM or toward flash.
pub(super) const BYTES_PER_STEP: usize = 128 << 10;
const CHUNKS_AHEAD: u32 = 8;
/// How many slabs a step may try. It is more than one edit can have handles in.
const SLABS_PER_STEP: usize = 32;
/// After this a slab that handles still keep is put back to use, and another is chosen.
const MAX_WAIT_MILLIS: u64 = 10_000;

/// A slab being emptied.
#[derive(Clone, Copy)]
struct Drain {
    slab: SlabId,
    next: u32,
    /// An insert cannot wait for handles, so its slab is first searched for them.
    is_searching: bool,
}

/// A class that is to have the next slab that its pool empties.
#[derive(Clone, Copy)]
struct Promise {
    class: usize,
    is_due: bool,
}

/// One pool's slabs on their way out of their classes.
#[derive(Default)]
pub(super) struct Release {
    drain: Option<Drain>,
    /// Slabs with nothing left but what handles keep, and until when each waits. Oldest first.
    waiting: Vec<(SlabId, u64)>,
    promise: Option<Promise>,
}

impl Release {
    #[inline]
    pub fn is_draining(&self) -> bool {
        self.drain.is_some()
    }

    pub fn waiting_slabs(&self) -> usize {
        self.waiting.len()
    }

    /// When the first of those is given up.
    pub fn deadline_millis(&self) -> Option<u64> {
        self.waiting.first().map(|&(_, millis)| millis)
    }

    pub fn slabs(&self) -> impl Iterator<Item = SlabId> {
        let waiting = self.waiting.iter().map(|&(slab, _)| slab);
        waiting.chain(self.drain.map(|drain| drain.slab))
    }

    pub fn promise(&mut self, class: usize) {
        let is_due = false;
        self.promise = Some(Promise { class, is_due });
    }

    pub fn cancel_promise_unless_to(&mut self, class: usize) {
        self.promise.take_if(|promise| promise.class != class);
    }

    /// Forgets a promise whose slab has not been taken.
    pub fn cancel_due_promise(&mut self) {
        self.promise.take_if(|promise| promise.is_due);
    }

    /// The class for which a slab has been emptied.
    #[inline]
    pub fn owed_to(&self) -> Option<usize> {
        let due = self.promise.filter(|promise| promise.is_due);
        due.map(|promise| promise.class)
    }

    pub fn note_taken(&mut self, class: usize) {
        self.promise.take_if(|promise| promise.class == class);
    }

    /// Notes that `slab` has left the pool. True if it was being emptied.
    #[cold]
    pub fn note_empty(&mut self, slab: SlabId) -> bool {
        let is_ours = self.slabs().any(|other| other == slab);
        self.drain.take_if(|drain| drain.slab == slab);
        self.waiting.retain(|&(other, _)| other != slab);
        if is_ours {
            self.make_due();
        }
        is_ours
    }

    fn make_due(&mut self) {
        self.promise
            .iter_mut()
            .for_each(|promise| promise.is_due = true);
    }
}

impl Dram {
    fn start_drain(&mut self, slab: SlabId, is_searching: bool) {
        let class = self.slabs.class_in(slab);
        let pool = &mut self.pools[class.slot()];
        (self.slabs).start_draining(&mut pool.classes[class.at()].shelf, slab);
        pool.release.drain = Some(Drain {
            slab,
            next: 0,
            is_searching,
        });
        self.has_chores = true;
    }

    fn reopen(&mut self, slab: SlabId) {
        let class = self.slabs.class_in(slab);
        let shelf = &mut self.pools[class.slot()].classes[class.at()].shelf;
        self.slabs.stop_draining(shelf, slab);
    }

    /// The slab of `class` that should be the least work to empty.
    fn easiest_slab(&self, class: ClassId) -> Option<SlabId> {
        let pool = &self.pools[class.slot()];
        let tail = pool.tail_of(&self.arena, class.at());
        let coldest = tail.map(|tail| self.slabs.slab_of(&self.arena, tail));
        (self.slabs).easiest_of(&pool.classes[class.at()].shelf, coldest)
    }

    /// Starts emptying a slab of `class`, whose pool is emptying none. False if it has none.
    pub(super) fn start_release_from(&mut self, class: ClassId) -> bool {
        let slab = self.easiest_slab(class);
        slab.inspect(|&slab| self.start_drain(slab, false))
            .is_some()
    }

    /// The slab that a pool would miss least: in a class with a slab's worth of free chunks, or
    /// else in that with the oldest tail.
    fn spare_slab(&self, slot: usize) -> Option<SlabId> {
        let (pool, slab_bytes) = (&self.pools[slot], self.slabs.slab_bytes());
        let mut classes = pool.used_classes.iter().copied();
        let roomy = classes.find(|&at| pool.classes[at].shelf.free_slabs(slab_bytes) >= 1.0);
        let oldest = || Some(self.class_of(pool.oldest_tail(&self.arena)?));
        self.easiest_slab(roomy.map(|at| ClassId::new(slot, at)).or_else(oldest)?)
    }

    /// Starts emptying any slab of a pool that is emptying none. False if it has none.
    pub(super) fn start_release(&mut self, slot: usize) -> bool {
        let preferred = self.spare_slab(slot);
        let slab = self.slabs.unheld_slab(slot, preferred).or(preferred);
        slab.inspect(|&slab| self.start_drain(slab, false))
            .is_some()
    }

    /// Goes on emptying some slab of a pool, for an insert. When this succeeds there is a spare one.
    pub(super) fn release_now(
        &mut self,
        slot: usize,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        // A slab with a handle in it is passed over within the step. The handle may be the
        // caller's own, gone between its attempts, and the next step would pick that slab again.
        let mut work = 0;
        for _ in 0..SLABS_PER_STEP {
            if !self.pools[slot].release.is_draining() {
                let slab = self.slabs.unheld_slab(slot, self.spare_slab(slot));
                self.start_drain(slab.ok_or(NoRoom::Pinned)?, true);
            }
            match self.drain(slot, &mut work, BYTES_PER_STEP, spill) {
                Err(NoRoom::Pinned) => work = work.min(WORK_PER_STEP / 2),
                result => return result,
            }
        }
        Err(NoRoom::Yet)
    }

    /// Goes on with the slab that a pool is emptying, for about `bytes` of items at most.
    pub(super) fn continue_release(
        &mut self,
        slot: usize,
        bytes: usize,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        match self.drain(slot, &mut 0, bytes.min(BYTES_PER_STEP), spill) {
            Err(NoRoom::FlashBusy) => Err(NoRoom::FlashBusy),
            _ => Ok(()),
        }
    }

    /// Succeeds once the slab is empty. Fails as pinned if handles keep it.
    fn drain(
        &mut self,
        slot: usize,
        work: &mut usize,
        mut bytes_left: usize,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        while let Some(drain) = &mut self.pools[slot].release.drain {
            if *work >= WORK_PER_STEP || bytes_left == 0 {
                return Err(NoRoom::Yet);
            }
            *work += 1;
            let Drain {
                slab,
                next,
                is_searching,
            } = *drain;
            let Some(chunk) = self.slabs.nth_chunk(&self.arena, slab, next) else {
                if is_searching {
                    (drain.next, drain.is_searching) = (0, false);
                    continue;
                }
                let release = &mut self.pools[slot].release;
                release.drain = None;
                (release.waiting).push((slab, self.now_millis + MAX_WAIT_MILLIS));
                return Err(NoRoom::Pinned);
            };
            let header = self.arena.header(chunk);
            let is_held = || header.is(Flag::Live) && self.arena.is_held(chunk);
            if is_searching && (header.is(Flag::Detached) || is_held()) {
                if !header.is(Flag::Detached) {
                    self.park(chunk);
                }
                self.pools[slot].release.drain = None;
                self.reopen(slab);
                return Err(NoRoom::Pinned);
            }
            if is_searching || !header.is(Flag::Live) {
                drain.next += 1;
                if let Some(ahead) = self.slabs.nth_chunk(&self.arena, slab, next + CHUNKS_AHEAD) {
                    self.arena.prefetch(ahead, if is_searching { 1 } else { 2 });
                }
                continue;
            }
            bytes_left = bytes_left.saturating_sub(header.shape().item_bytes());
            let (before, slabs) = (self.pools[slot].time.now(), self.pools[slot].slabs);
            self.make_way(chunk, spill)?;
            // Where a slab has few chunks, making room can empty another, which does as well.
            if self.pools[slot].slabs < slabs && self.pools[slot].release.drain.take().is_some() {
                self.reopen(slab);
                self.pools[slot].release.make_due();
                self.events.counters.slabs_released.add(1);
            }
            *work += WORK_PER_ITEM + WORK_PER_REQUEUE * self.pools[slot].time.age(before) as usize;
        }
        Ok(())
    }

    /// Moves a live item out of its slab, or evicts it, or evicts another to make room for it.
    fn make_way(&mut self, chunk: ChunkRef, spill: &mut impl EvictionSink) -> Result<(), NoRoom> {
        let class = self.class_of(chunk);
        let shelf = &mut self.pools[class.slot()].classes[class.at()].shelf;
        if self.swept_slot == Some(class.slot()) || shelf.slabs == 0 {
            return self.evict(chunk, spill);
        }
        if let Some(to) = self.slabs.take(&self.arena, shelf) {
            self.relocate(chunk, to);
            return Ok(());
        }
        match self.evict_from(class, Need::Memory, spill) {
            Err(NoRoom::Pinned) => self.evict(chunk, spill),
            result => result,
        }
    }

    /// Makes the free chunk `to` the item that `from` is, in the same place in its queue.
    fn relocate(&mut self, from: ChunkRef, to: ChunkRef) {
        let (class, hash) = (self.class_of(from), self.hash_of(from));
        self.arena.copy(from, to);
        // Never both sealed: removing the item later would leave the other to come back.
        self.unseal(from);
        self.seal(to);
        self.pools[class.slot()].index.replace(hash, from, to);
        let (_, mut cx) = self.order(class);
        let header = cx.arena.header(from);
        header.set(Flag::Live, false);
        match header.is(Flag::Detached) {
            true => cx.push(header.queue(), to),
            false => cx.queues.replace(cx.arena, from, to),
        }
        self.note_expiry(to);
        self.retire(from);
        self.events.counters.items_moved.add(1);
    }

    /// Puts the slabs of a pool that have waited for handles until `now_millis` back to use.
    pub(super) fn stop_waiting(&mut self, slot: usize, now_millis: u64) {
        while let Some(&(slab, millis)) = self.pools[slot].release.waiting.first()
            && millis <= now_millis
        {
            self.pools[slot].release.waiting.remove(0);
            self.reopen(slab);
            self.has_chores = true;
        }
    }
}
