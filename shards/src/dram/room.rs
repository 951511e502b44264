//! Making room for an item, a bounded step at a time: evicting within its class, finding a slab
//! for a class that has nothing to evict, and trading slabs for index as the number of items grows.

use super::classes::ClassId;
use super::evict::Need;
use super::index::SEGMENT_LINES;
use super::{Dram, EvictionSink};
use crate::KeyHash;
use crate::item::record::Kind;
use crate::raw::ChunkRef;

/// How many pinned items one step may park on its way to one that it can evict.
const PARKS_PER_STEP: usize = 256;

/// Why an item was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    /// Room is being made, and another call will go on with it.
    Yet,
    /// The item to be evicted is waiting for flash.
    FlashBusy,
    /// Handles keep all the memory that could hold it.
    Pinned,
    TooLarge,
}

impl Dram {
    /// Makes sure that the index of a pool can take one more item, with `hash`.
    #[inline]
    pub(super) fn make_index_room(
        &mut self,
        slot: usize,
        hash: KeyHash,
        kind: Kind,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        if self.pools[slot].index.wants_split() {
            self.grow_index(slot, spill);
        }
        if self.pools[slot].is_at_limit(kind) || self.pools[slot].index.is_full() {
            self.evict_oldest(slot, spill)?;
            if self.pools[slot].is_at_limit(kind) {
                return Err(NoRoom::Yet);
            }
        }
        match self.pools[slot].index.obstacle(hash) {
            Some(chunk) => self.evict(chunk, spill),
            None => Ok(()),
        }
    }

    /// Splits a segment, or takes a step toward having the memory for that. No insert depends on
    /// this: while the index cannot grow, it evicts.
    #[cold]
    fn grow_index(&mut self, slot: usize, spill: &mut impl EvictionSink) {
        let (slab_bytes, pool) = (self.slabs.slab_bytes(), &mut self.pools[slot]);
        let twin = pool.index.used_lines();
        if pool.table_bytes_for(twin + SEGMENT_LINES) + slab_bytes > pool.limit_bytes {
            return;
        }
        // Booked at once, so that a slab given up for the index is not taken back meanwhile.
        self.book_index(slot, twin + SEGMENT_LINES);
        if self.used_bytes(slot) > self.pools[slot].limit_bytes {
            let _ = self.release_now(slot, spill);
        }
        if self.resident_bytes() > self.budget_bytes {
            self.return_spare_slab();
        }
        if self.used_bytes(slot) > self.pools[slot].limit_bytes
            || self.resident_bytes() > self.budget_bytes
        {
            return;
        }
        let (arena, hasher, pool) = (&self.arena, &self.hasher, &mut self.pools[slot]);
        let first = pool.index.split(
            |chunk| arena.prefetch(chunk, 2),
            |chunk| hasher.key_in(pool.id, arena.key(chunk)).hash,
        );
        pool.history.split(first, twin);
    }

    /// Gives back a segment of a pool's index, if it has far too many. True if it did.
    pub(super) fn shrink_index(&mut self, slot: usize) -> bool {
        let (arena, hasher, pool) = (&self.arena, &self.hasher, &mut self.pools[slot]);
        let has_merged = pool.index.wants_merge()
            && pool.index.merge(
                |chunk| arena.prefetch(chunk, 2),
                |chunk| hasher.key_in(pool.id, arena.key(chunk)).hash,
            );
        let (lines, wants_split) = (pool.index.used_lines(), pool.index.wants_split());
        if has_merged {
            pool.history.merge(lines);
        }
        if !wants_split {
            self.book_index(slot, lines);
        }
        has_merged
    }

    /// A free chunk of `class`, or of a larger one.
    #[inline]
    pub(super) fn allocate(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        match self.allocate_in(class, spill) {
            Err(NoRoom::Pinned) => self.allocate_elsewhere(class, spill),
            result => result,
        }
    }

    #[inline]
    fn allocate_in(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        if let Some(chunk) = self.take_chunk(class) {
            return Ok(chunk);
        }
        self.note_pressure(class, spill);
        for _ in 0..PARKS_PER_STEP {
            if let Some(chunk) = self.take_chunk(class) {
                return Ok(chunk);
            }
            self.evict_from(class, Need::Memory, spill)?;
        }
        Err(NoRoom::Yet)
    }

    /// A chunk that takes no eviction.
    #[inline]
    fn take_chunk(&mut self, class: ClassId) -> Option<ChunkRef> {
        let shelf = &mut self.pools[class.slot()].classes[class.at()].shelf;
        if let Some(chunk) = self.slabs.take(&self.arena, shelf) {
            return Some(chunk);
        }
        self.may_take_slab(class)
            .then(|| self.take_from_new_slab(class))?
    }

    /// Whether its pool lets `class` have one more slab.
    #[inline]
    pub(super) fn may_take_slab(&self, class: ClassId) -> bool {
        let pool = &self.pools[class.slot()];
        let wanted_slabs = match pool.release.owed_to() {
            Some(owed) if owed == class.at() => return true,
            Some(_) => 2,
            None => 1,
        };
        let wanted_bytes = wanted_slabs * self.slabs.slab_bytes();
        pool.slabs == 0 || self.used_bytes(class.slot()) + wanted_bytes <= pool.limit_bytes
    }

    #[cold]
    fn take_from_new_slab(&mut self, class: ClassId) -> Option<ChunkRef> {
        let may_grow = self.resident_bytes() + self.slabs.slab_bytes() <= self.budget_bytes;
        let pool = &mut self.pools[class.slot()];
        let state = &mut pool.classes[class.at()];
        let chunk =
            (self.slabs).take_from_new_slab(&mut self.arena, &mut state.shelf, class, may_grow)?;
        state.borrowed_bytes = 0;
        if let Some(saved) = &mut self.saved {
            saved.enter(
                self.slabs.slab_of(&self.arena, chunk),
                pool.id,
                state.shelf.chunk_bytes,
            );
        }
        pool.note_new_slab(class.at());
        pool.release.note_taken(class.at());

        self.has_chores = true;
        self.publish_bytes();
        Some(chunk)
    }

    /// For a class that has nothing to evict.
    #[cold]
    fn allocate_elsewhere(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        if self.collect_released() {
            return Err(NoRoom::Yet);
        }
        let ways = [
            Self::allocate_in,
            Self::borrow_chunk,
            Self::take_back_slab,
            Self::take_slab_of_other_class,
            Self::take_any_larger_chunk,
        ];
        ways.into_iter()
            .map(|way| way(self, class, spill))
            .find(|result| *result != Err(NoRoom::Pinned))
            .unwrap_or(Err(NoRoom::Pinned))
    }

    /// Emptying a slab for one item would be waste, and in a pool with more sizes than slabs it
    /// would never end. So a class uses the next larger one until it has shown its need.
    fn borrow_chunk(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let classes = &self.pools[class.slot()].classes;
        let larger = (class.at() + 1..classes.len()).find(|&at| classes[at].shelf.slabs > 0);
        let larger = larger.ok_or(NoRoom::Pinned)?;
        let bytes = classes[class.at()].borrowed_bytes + classes[larger].shelf.chunk_bytes;
        if bytes > self.slabs.slab_bytes() / 2 {
            return Err(NoRoom::Pinned);
        }
        let chunk = self.allocate_in(ClassId::new(class.slot(), larger), spill)?;
        self.class(class).borrowed_bytes = bytes;
        Ok(chunk)
    }

    /// For a pool that may grow, while others have yet to give up what they have too much of.
    fn take_back_slab(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        self.pools[class.slot()]
            .release
            .cancel_promise_unless_to(class.at());
        if let Some(chunk) = self.take_chunk(class) {
            return Ok(chunk);
        }
        match self.may_take_slab(class) && self.do_chore(spill)? {
            true => self.take_chunk(class).ok_or(NoRoom::Yet),
            false => Err(NoRoom::Pinned),
        }
    }

    fn take_slab_of_other_class(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        self.pools[class.slot()].release.promise(class.at());
        self.release_now(class.slot(), spill)?;
        self.take_chunk(class).ok_or(NoRoom::Yet)
    }

    /// The last resort, when there is a handle in every slab.
    fn take_any_larger_chunk(
        &mut self,
        class: ClassId,
        spill: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        self.stop_waiting(class.slot(), u64::MAX);
        (class.at()..self.pools[class.slot()].classes.len())
            .map(|at| self.allocate_in(ClassId::new(class.slot(), at), spill))
            .find(|result| *result != Err(NoRoom::Pinned))
            .unwrap_or(Err(NoRoom::Pinned))
    }
}
