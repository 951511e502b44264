//! The slab allocator. Every slab keeps its own free list, so a slab can leave its class without a
//! search through the free chunks of other slabs.

use std::io;
use std::ops::Range;

use super::persistent::PersistentArena;
use super::sizes::ClassId;
use super::slab::{ClassSlabs, Slab, SlabId, SlabState};
use crate::raw::{Arena, COMMIT_MARKER_BYTES, ChunkRef, Flag};
use crate::{KeyHash, MAX_KEY_BYTES, PoolId};

/// How many of a class's open slabs are compared when one is to be released.
const SLABS_COMPARED: usize = 32;

/// The outcome of an attempt to return a spare slab to the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpareReturn {
    Done,
    /// Each spare slab still has a direct reader in it. Those readers leave within microseconds.
    AfterReaders,
    Impossible,
}

/// Owns the arena, and knows which of its chunks are allocated.
pub struct SlabAllocator {
    arena: Arena,
    /// Present if the arena is a file in a state directory.
    persistent: Option<PersistentArena>,
    slab_shift: u32,
    /// Slab 0 is never used, so that no chunk's reference is zero.
    slabs: Vec<Slab>,
    max_slabs: usize,
    /// Unused slabs that are resident.
    spare: Vec<SlabId>,
    /// Unused slabs whose memory has been returned to the kernel. Where several slabs share a page,
    /// the kernel gets the page once all of them are listed here.
    returned: Vec<SlabId>,
    /// Where the next search for a slab without handles starts.
    search_from: usize,
    /// No item expires before this, other than those that the reaper's pass has yet to reach.
    soonest_expiry_millis: u64,
    /// The last attempt to reserve a slab failed, and has been logged.
    is_out_of_space: bool,
}

impl SlabAllocator {
    /// What each slab costs outside the arena.
    pub const BYTES_PER_SLAB: usize = 2 * (size_of::<Slab>() + 3 * size_of::<SlabId>());

    /// The length of an arena that has room for `max_slabs`.
    pub fn arena_bytes(slab_bytes: usize, max_slabs: usize) -> usize {
        (max_slabs + 1) * slab_bytes
    }

    pub fn new(
        arena: Arena,
        persistent: Option<PersistentArena>,
        slab_bytes: usize,
        max_slabs: usize,
    ) -> Self {
        Self {
            arena,
            persistent,
            slab_shift: slab_bytes.ilog2(),
            slabs: vec![Slab::unused()],
            max_slabs,
            spare: Vec::new(),
            returned: Vec::new(),
            search_from: 0,
            soonest_expiry_millis: u64::MAX,
            is_out_of_space: false,
        }
    }

    #[inline(always)]
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    #[inline(always)]
    pub fn arena_mut(&mut self) -> &mut Arena {
        &mut self.arena
    }

    #[inline]
    pub fn slab_bytes(&self) -> usize {
        1 << self.slab_shift
    }

    /// What every chunk size must be a multiple of.
    pub fn granule_bytes(&self) -> usize {
        Arena::granule_bytes(Self::arena_bytes(self.slab_bytes(), self.max_slabs))
    }

    /// The memory of the slabs that are in use or spare.
    pub fn resident_bytes(&self) -> usize {
        (self.slabs.len() - 1 - self.returned.len()) << self.slab_shift
    }

    // Finding slabs and chunks.

    fn range(&self, id: SlabId) -> Range<usize> {
        let start = id.number() << self.slab_shift;
        start..start + self.slab_bytes()
    }

    #[inline]
    pub fn slab_of(&self, chunk: ChunkRef) -> SlabId {
        SlabId::new(self.arena.offset_of(chunk) >> self.slab_shift)
    }

    #[inline(always)]
    pub fn class_of(&self, chunk: ChunkRef) -> ClassId {
        self.class_of_slab(self.slab_of(chunk))
    }

    #[inline]
    pub fn class_of_slab(&self, id: SlabId) -> ClassId {
        self.slabs[id.number()].class
    }

    /// The slab with this number, if the arena has grown that far.
    pub fn nth_slab(&self, nth: u32) -> Option<SlabId> {
        ((nth as usize) < self.slabs.len()).then_some(SlabId::new(nth as usize))
    }

    /// The `nth` chunk of a slab, if that chunk has been cut.
    pub fn nth_chunk(&self, id: SlabId, nth: u32) -> Option<ChunkRef> {
        let slab = &self.slabs[id.number()];
        let offset = self.range(id).start + nth as usize * slab.chunk_bytes as usize;
        (nth < slab.cut).then(|| self.arena.chunk_at(offset))
    }

    /// Whether an old reference still names the start of a chunk. Its slab may have changed class.
    pub fn is_chunk(&self, chunk: ChunkRef) -> bool {
        let id = self.slab_of(chunk);
        let slab = &self.slabs[id.number()];
        let offset = (self.arena.offset_of(chunk) - self.range(id).start) as u32;
        offset < slab.cut * slab.chunk_bytes && offset.is_multiple_of(slab.chunk_bytes)
    }

    // Allocating and freeing chunks.

    /// Allocates a chunk from one of `owned`, if any has a free chunk.
    #[inline]
    pub fn allocate(&mut self, owned: &mut ClassSlabs) -> Option<ChunkRef> {
        let id = *owned.open.last()?;
        owned.free_chunks -= 1;
        let slab = &mut self.slabs[id.number()];
        slab.allocated += 1;
        let is_full = slab.allocated == slab.capacity;
        let chunk = match slab.free {
            Some(chunk) => {
                slab.free = self.arena.header(chunk).older.get();
                chunk
            }
            None => {
                let nth = slab.cut;
                slab.cut += 1;
                self.nth_chunk(id, nth)?
            }
        };
        if is_full {
            self.set_state(owned, id, SlabState::Full);
        }
        Some(chunk)
    }

    /// Adds an unused slab to `owned`, the slabs of `class` in `pool`, and allocates its first
    /// chunk. If there is no spare slab, more memory becomes resident, but only if `may_grow`.
    pub fn allocate_from_new_slab(
        &mut self,
        owned: &mut ClassSlabs,
        class: ClassId,
        pool: PoolId,
        may_grow: bool,
    ) -> Option<ChunkRef> {
        let id = match self.spare.pop() {
            Some(id) => id,
            None if may_grow => self.reserve_slab()?,
            None => return None,
        };
        self.slabs[id.number()] = self.assign_slab(owned, class, id);
        self.put_in_service(owned, id);
        if let Some(persistent) = &mut self.persistent {
            persistent.record_slab(id, pool, owned.chunk_bytes);
        }
        self.allocate(owned)
    }

    /// Frees `chunk`, whose class has `owned`. If that empties the chunk's slab, the slab becomes
    /// spare and is returned.
    #[inline]
    pub fn free(&mut self, owned: &mut ClassSlabs, chunk: ChunkRef) -> Option<SlabId> {
        let header = self.arena.header(chunk);
        assert!(!header.is_pinned(), "a held item is never freed");
        let id = self.slab_of(chunk);
        let slab = &mut self.slabs[id.number()];
        header.older.set(slab.free.replace(chunk));
        slab.allocated -= 1;
        let (state, is_empty) = (slab.state, slab.allocated == 0);
        owned.free_chunks += usize::from(state != SlabState::Releasing);
        if is_empty {
            self.make_spare(owned, id);
        } else if state == SlabState::Full {
            self.reopen(owned, id);
        }
        is_empty.then_some(id)
    }

    /// Marks `chunk` as [detached](Flag::Detached) or not, and counts that for its slab.
    pub fn set_detached(&mut self, chunk: ChunkRef, is_detached: bool) {
        self.arena.header(chunk).set(Flag::Detached, is_detached);
        let id = self.slab_of(chunk);
        let detached = &mut self.slabs[id.number()].detached;
        *detached = detached.strict_add_signed(if is_detached { 1 } else { -1 });
    }

    // Moving slabs between the classes, the spares and the kernel.

    #[inline]
    fn set_state(&mut self, owned: &mut ClassSlabs, id: SlabId, state: SlabState) {
        if let SlabState::Open(at) = std::mem::replace(&mut self.slabs[id.number()].state, state) {
            owned.open.swap_remove(at as usize);
            if let Some(&moved) = owned.open.get(at as usize) {
                self.slabs[moved.number()].state = SlabState::Open(at);
            }
        }
    }

    /// Makes a slab that is not open either open or full, according to its free chunks.
    #[inline]
    fn reopen(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        let slab = &mut self.slabs[id.number()];
        slab.state = SlabState::Full;
        if slab.allocated < slab.capacity {
            slab.state = SlabState::Open(owned.open.len() as u32);
            owned.open.push(id);
        }
    }

    /// Adds a slab to `owned`, so that its free chunks can be allocated.
    pub fn put_in_service(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        self.reopen(owned, id);
        owned.count += 1;
        owned.free_chunks += self.slabs[id.number()].free_chunks();
    }

    /// Removes a slab from `owned`, so that no more chunks are allocated from it.
    pub fn take_out_of_service(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        self.set_state(owned, id, SlabState::Releasing);
        owned.count -= 1;
        owned.free_chunks -= self.slabs[id.number()].free_chunks();
    }

    pub fn is_releasing(&self, id: SlabId) -> bool {
        self.slabs[id.number()].state == SlabState::Releasing
    }

    fn make_spare(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        if !self.is_releasing(id) {
            self.take_out_of_service(owned, id);
        }
        self.slabs[id.number()] = Slab::unused();
        self.spare.push(id);
        if let Some(persistent) = &mut self.persistent {
            persistent.erase_slab(id);
        }
    }

    /// Publishes the class of a slab to direct readers, and returns its record with no chunk cut.
    fn assign_slab(&self, owned: &ClassSlabs, class: ClassId, id: SlabId) -> Slab {
        if let Some(view) = self.arena.view() {
            view.set_class(id.number(), class.number());
        }
        Slab {
            class,
            chunk_bytes: owned.chunk_bytes as u32,
            capacity: (self.slab_bytes() / owned.chunk_bytes) as u32,
            ..Slab::unused()
        }
    }

    /// Gets memory for a slab that is not resident.
    fn reserve_slab(&mut self) -> Option<SlabId> {
        if self.returned.is_empty() && self.slabs.len() <= self.max_slabs {
            self.returned.push(SlabId::new(self.slabs.len()));
            self.slabs.push(Slab::unused());
        }
        let reserved = self.arena.reserve_slab(self.range(*self.returned.last()?));
        let was_logged = std::mem::replace(&mut self.is_out_of_space, reserved.is_err());
        if let Some(error) = reserved.as_ref().err().filter(|_| !was_logged) {
            tracing::warn!(%error, "the state directory has no space for a slab, so DRAM stays smaller");
        }
        reserved.ok().and_then(|()| self.returned.pop())
    }

    /// Whether the state directory had no space for the last slab that was asked of it.
    pub fn is_out_of_space(&self) -> bool {
        self.is_out_of_space
    }

    /// Makes one more slab resident, as a spare. False if there is no space for it.
    pub fn add_spare(&mut self) -> bool {
        let id = self.reserve_slab();
        self.spare.extend(id);
        id.is_some()
    }

    pub fn spare_slabs(&self) -> usize {
        self.spare.len()
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.is_empty()
    }

    /// Returns the memory of one spare slab to the kernel.
    pub fn return_spare(&mut self) -> SpareReturn {
        let is_unread = |&id: &SlabId| !self.arena.is_being_read(&self.range(id));
        match self.spare.iter().rposition(is_unread) {
            Some(at) if self.return_pages_of(self.spare[at]).is_ok() => {
                self.returned.push(self.spare.remove(at));
                SpareReturn::Done
            }
            None if self.has_spare() => SpareReturn::AfterReaders,
            _ => SpareReturn::Impossible,
        }
    }

    /// Gives the kernel the pages of the spare slab `id`, unless another slab still needs them.
    fn return_pages_of(&mut self, id: SlabId) -> io::Result<()> {
        let numbers = self.slabs_sharing_page(id);
        let is_unused = |number: usize| {
            number != 0
                && (self.slabs.get(number)).is_none_or(|slab| slab.state == SlabState::Unused)
        };
        let is_other_spare = |&other: &SlabId| other != id && numbers.contains(&other.number());
        if numbers.len() > 1
            && (!numbers.clone().all(is_unused) || self.spare.iter().any(is_other_spare))
        {
            return Ok(());
        }
        (self.arena).return_slabs(numbers.start << self.slab_shift..numbers.end << self.slab_shift)
    }

    /// The numbers of the slabs in the page of `id`. Usually a page is smaller than a slab, and
    /// that is `id` alone.
    fn slabs_sharing_page(&self, id: SlabId) -> Range<usize> {
        let count = (self.arena.page_bytes() >> self.slab_shift).max(1);
        let first = id.number() / count * count;
        first..(first + count).min(self.max_slabs + 1)
    }

    /// A slab of the pool at `slot` that keeps the page of the last returned slab from the kernel.
    pub fn slab_in_half_returned_page(&self, slot: usize) -> Option<SlabId> {
        let numbers = self.slabs_sharing_page(*self.returned.last()?);
        numbers.map(SlabId::new).find(|id| {
            (self.slabs.get(id.number())).is_some_and(|slab| {
                slab.is_in_service() && slab.class.slot() == slot && slab.detached == 0
            })
        })
    }

    /// Compares `other` with some of the open slabs of `owned`, and returns the slab with the
    /// fewest known handles, and then the fewest items.
    pub fn easiest_to_empty(&self, owned: &ClassSlabs, other: Option<SlabId>) -> Option<SlabId> {
        let slab = |id: SlabId| &self.slabs[id.number()];
        let open = owned.open.iter().copied().take(SLABS_COMPARED);
        let ids = open.chain(other.filter(|&id| slab(id).is_in_service()));
        ids.min_by_key(|&id| (slab(id).detached, slab(id).allocated))
    }

    /// A slab of the pool at `slot` with no known handle: `preferred` if it has none, or else any.
    pub fn unheld_slab(&mut self, slot: usize, preferred: Option<SlabId>) -> Option<SlabId> {
        let count = self.slabs.len();
        let others = (1..=count).map(|step| SlabId::new((self.search_from + step) % count));
        let id = preferred.into_iter().chain(others).find(|&id| {
            let slab = &self.slabs[id.number()];
            slab.is_in_service() && slab.class.slot() == slot && slab.detached == 0
        })?;
        self.search_from = id.number();
        Some(id)
    }

    // The soonest expiries, which tell the reaper which slabs to read.

    /// Records the expiry of the live item in `chunk`, if it has one.
    #[inline]
    pub fn note_expiry(&mut self, chunk: ChunkRef) {
        if !self.arena.header(chunk).is_plain()
            && let Some(expiry) = self.arena.meta(chunk).expiry
        {
            let id = self.slab_of(chunk);
            let in_slab = &mut self.slabs[id.number()].soonest_expiry_millis;
            for soonest in [in_slab, &mut self.soonest_expiry_millis] {
                if expiry.millis() < *soonest {
                    *soonest = expiry.millis();
                }
            }
        }
    }

    pub fn soonest_expiry_millis(&self) -> Option<u64> {
        Some(self.soonest_expiry_millis).filter(|&millis| millis != u64::MAX)
    }

    /// Forgets the soonest expiry of the arena. The caller then passes every slab to
    /// [`start_reaping_slab`](Self::start_reaping_slab), which rebuilds it.
    pub fn start_reaping(&mut self) {
        self.soonest_expiry_millis = u64::MAX;
    }

    /// Whether a slab may hold an item that has expired. If so, the slab's soonest expiry is
    /// forgotten, and the caller must [note](Self::note_expiry) each item that it leaves there.
    pub fn start_reaping_slab(&mut self, id: SlabId, now_millis: u64) -> bool {
        let soonest = &mut self.slabs[id.number()].soonest_expiry_millis;
        let is_due = *soonest <= now_millis;
        match is_due {
            true => *soonest = u64::MAX,
            false => self.soonest_expiry_millis = self.soonest_expiry_millis.min(*soonest),
        }
        is_due
    }

    // Keeping items across a restart. Without a state directory, these do nothing.

    /// Whether items outlast the process.
    #[inline]
    pub fn is_persistent(&self) -> bool {
        self.persistent.is_some()
    }

    /// The room that each chunk needs after its item.
    #[inline]
    pub fn commit_marker_bytes(&self) -> usize {
        usize::from(self.is_persistent()) * COMMIT_MARKER_BYTES
    }

    /// Marks the item in `chunk` as complete, so that it is recovered after a kill.
    #[inline]
    pub fn set_commit_marker(&mut self, chunk: ChunkRef) {
        if let Some(persistent) = &self.persistent {
            let marker = persistent.commit_marker(&self.arena, self.slab_of(chunk), chunk);
            self.arena.set_commit_marker(chunk, marker);
        }
    }

    /// Makes sure that the item in `chunk` is not recovered.
    #[inline]
    pub fn clear_commit_marker(&mut self, chunk: ChunkRef) {
        if self.is_persistent() {
            self.arena.set_commit_marker(chunk, 0);
        }
    }

    /// Whether `chunk`, which is `chunk_bytes` long and may hold anything, has a complete item.
    pub fn is_committed(&self, chunk: ChunkRef, chunk_bytes: usize) -> bool {
        let (arena, shape) = (&self.arena, self.arena.header(chunk).shape());
        (1..=MAX_KEY_BYTES).contains(&shape.key_bytes)
            && shape.item_bytes() + COMMIT_MARKER_BYTES <= chunk_bytes
            && arena.commit_marker(chunk) != 0
            && self.persistent.as_ref().is_some_and(|persistent| {
                arena.commit_marker(chunk)
                    == persistent.commit_marker(arena, self.slab_of(chunk), chunk)
            })
    }

    pub fn persistent(&self) -> Option<&PersistentArena> {
        self.persistent.as_ref()
    }

    /// See [`PersistentArena::set_write_in_progress`].
    #[inline]
    pub fn set_write_in_progress(&mut self, hash: Option<KeyHash>) {
        if let Some(persistent) = &mut self.persistent {
            persistent.set_write_in_progress(hash);
        }
    }

    /// Waits until the items would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.arena.sync()?;
        self.persistent().map_or(Ok(()), PersistentArena::sync)
    }

    /// Reads in a slab of an earlier run, and returns every chunk of `chunk_bytes` that fits in it.
    pub fn load_slab(
        &mut self,
        id: SlabId,
        chunk_bytes: usize,
    ) -> io::Result<impl Iterator<Item = ChunkRef> + use<>> {
        let range = self.range(id);
        self.arena.load_slab(range.clone())?;
        let first = self.arena.chunk_at(range.start).bits();
        let stride = self.arena.chunk_at(range.start + chunk_bytes - 1).bits() + 1 - first;
        let count = (range.len() / chunk_bytes) as u32;
        Ok((0..count).filter_map(move |nth| ChunkRef::from_bits(first + nth * stride)))
    }

    /// Adds a slab of an earlier run to `owned`. Of its first `cut` chunks, those that are marked
    /// live become allocated, and the rest free.
    pub fn adopt_slab(&mut self, owned: &mut ClassSlabs, class: ClassId, id: SlabId, cut: u32) {
        let count = self.slabs.len().max(id.number() + 1);
        self.slabs.resize_with(count, Slab::unused);
        self.slabs[id.number()] = Slab {
            cut,
            allocated: cut,
            ..self.assign_slab(owned, class, id)
        };
        for nth in 0..cut {
            let chunk = self.nth_chunk(id, nth).expect("it has been cut");
            let (header, slab) = (self.arena.header(chunk), &mut self.slabs[id.number()]);
            if !header.is(Flag::Live) {
                header.older.set(slab.free.replace(chunk));
                slab.allocated -= 1;
            }
        }
        self.put_in_service(owned, id);
    }

    /// Erases the slabs that recovery did not adopt, and returns their space to the file system.
    pub fn discard_unadopted_slabs(&mut self) {
        let is_unused = |id: &SlabId| {
            (self.slabs.get(id.number())).is_none_or(|slab| slab.state == SlabState::Unused)
        };
        let all = (1..=self.max_slabs).map(SlabId::new);
        let unused: Vec<SlabId> = all.filter(is_unused).collect();
        if let Some(persistent) = &mut self.persistent {
            unused.iter().for_each(|&id| persistent.erase_slab(id));
        }
        for run in unused.chunk_by(|a, b| a.number() + 1 == b.number()) {
            let range = self.range(run[0]).start..self.range(run[run.len() - 1]).end;
            // A file system that cannot punch holes keeps the space, which is ours anyway.
            let _ = self.arena.return_slabs(range);
        }
        let known = |id: &SlabId| id.number() < self.slabs.len();
        self.returned.extend(unused.into_iter().rev().filter(known));
    }

    /// Checks the allocator against the slabs of all `classes`. Returns the allocated chunks in
    /// order of address, and how many of them are detached.
    pub fn validate<'a>(
        &self,
        classes: impl Iterator<Item = (ClassId, &'a ClassSlabs)>,
    ) -> (Vec<ChunkRef>, usize) {
        let all = || (0..).map(SlabId::new).zip(&self.slabs);
        for (class, owned) in classes {
            let (mut count, mut open, mut free_chunks) = (0, 0, 0);
            for (id, slab) in all().filter(|(_, slab)| slab.is_in_service() && slab.class == class)
            {
                count += 1;
                free_chunks += slab.free_chunks();
                if let SlabState::Open(at) = slab.state {
                    open += 1;
                    assert_eq!(owned.open[at as usize], id);
                }
            }
            assert_eq!(
                (count, open, free_chunks),
                (owned.count, owned.open.len(), owned.free_chunks)
            );
        }
        let mut allocated = Vec::new();
        for (id, slab) in all().skip(1) {
            let is_listed = self.spare.contains(&id) || self.returned.contains(&id);
            assert_eq!(slab.state == SlabState::Unused, is_listed);
            assert_eq!(slab.state == SlabState::Unused, slab.allocated == 0);
            match slab.state {
                SlabState::Open(_) => assert!(slab.allocated < slab.capacity),
                SlabState::Full => assert_eq!(slab.allocated, slab.capacity),
                SlabState::Unused | SlabState::Releasing => {}
            }
            let next_free = |&chunk: &ChunkRef| self.arena.header(chunk).older.get();
            let free = std::iter::successors(slab.free, next_free);
            let mut free: Vec<ChunkRef> = free.take(slab.cut as usize + 1).collect();
            assert_eq!(free.len() as u32 + slab.allocated, slab.cut);
            assert!(slab.cut <= slab.capacity);
            free.sort_unstable();
            let cut = (0..).map_while(|nth| self.nth_chunk(id, nth));
            let before = allocated.len();
            allocated.extend(cut.filter(|chunk| free.binary_search(chunk).is_err()));
            assert_eq!(allocated.len() - before, slab.allocated as usize);
        }
        let detached = self.slabs.iter().map(|slab| slab.detached as usize).sum();
        (allocated, detached)
    }
}
