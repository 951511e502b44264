//! The slab allocator. Every slab keeps its own free list, so a slab can leave its class without a
//! search through the free chunks of other slabs.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::layout::SlabLayout;
use super::persistent::{PersistentArena, SavedSlab};
use super::sizes::ClassId;
use super::slab::{ClassSlabs, Slab, SlabId, SlabState};
use super::space::{Ceiling, ReturnFor, SlabRequest, SlabSpace, SpareReturn};
use crate::raw::{Arena, COMMIT_MARKER_BYTES, ChunkRef, Flag};
use crate::{KeyHash, MAX_KEY_BYTES, PoolId};

/// How many of a class's open slabs are compared when one is to be released.
const SLABS_COMPARED: usize = 32;

/// Owns the arena, and knows which of its chunks are allocated.
pub struct SlabAllocator {
    arena: Arena,
    /// Present if the arena is a file in a state directory.
    persistent: Option<PersistentArena>,
    slab_shift: u32,
    /// A record for each slot up to the last that has been used.
    slabs: Vec<Slab>,
    layout: SlabLayout,
    space: SlabSpace,
    /// The numbers of the allocated chunks of each [remnant](Slab::is_remnant), ascending.
    remnants: BTreeMap<SlabId, Vec<u32>>,
    /// Remnants that have lost a handle or an item, and may have more to give.
    loosened: Vec<SlabId>,
    /// The [detached](Flag::Detached) chunks of all slabs.
    detached: usize,
    /// Where the next search for a slab to release starts.
    search_from: usize,
    /// No item expires before this, other than those that the reaper's pass has yet to reach.
    soonest_expiry_millis: u64,
}

impl SlabAllocator {
    /// What is set aside for the records of slots, for each slab that fits in the budget.
    pub const BYTES_PER_SLAB: usize = 2 * (size_of::<Slab>() + 3 * size_of::<SlabId>());

    pub fn new(arena: Arena, persistent: Option<PersistentArena>, layout: SlabLayout) -> Self {
        let mut slabs = Vec::with_capacity(layout.slots + 1);
        slabs.push(Slab::unused());
        Self {
            space: SlabSpace::new(layout, &arena),
            arena,
            persistent,
            slab_shift: layout.slab_bytes.ilog2(),
            slabs,
            layout,
            remnants: BTreeMap::new(),
            loosened: Vec::new(),
            detached: 0,
            search_from: 0,
            soonest_expiry_millis: u64::MAX,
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

    pub fn layout(&self) -> SlabLayout {
        self.layout
    }

    /// The memory of the slabs that are in use or spare.
    #[inline]
    pub fn resident_bytes(&self) -> usize {
        self.space.resident_bytes()
    }

    /// The memory of one slab.
    pub fn bytes_of(&self, id: SlabId) -> usize {
        self.space.bytes_of(id)
    }

    // Finding slabs and chunks.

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

    #[inline]
    fn chunk_at(&self, id: SlabId, nth: u32) -> ChunkRef {
        let offset = nth as usize * self.slabs[id.number()].chunk_bytes as usize;
        self.arena
            .chunk_at((id.number() << self.slab_shift) + offset)
    }

    /// The offset of `chunk` in its slab.
    fn offset_in_slab(&self, chunk: ChunkRef) -> u32 {
        (self.arena.offset_of(chunk) % self.slab_bytes()) as u32
    }

    /// The first chunk of a slab that has a header and a number of at least `from`, with its number.
    #[inline]
    pub fn chunk_from(&self, id: SlabId, from: u32) -> Option<(u32, ChunkRef)> {
        let slab = &self.slabs[id.number()];
        let nth = match slab.is_remnant {
            true => {
                let kept = &self.remnants[&id];
                *kept.get(kept.partition_point(|&nth| nth < from))?
            }
            false => Some(from).filter(|&nth| nth < slab.cut)?,
        };
        Some((nth, self.chunk_at(id, nth)))
    }

    /// Whether an old reference still names the start of a chunk. Its slab may have changed class.
    pub fn is_chunk(&self, chunk: ChunkRef) -> bool {
        let id = self.slab_of(chunk);
        let nth = (self.offset_in_slab(chunk)).checked_div(self.slabs[id.number()].chunk_bytes);
        nth.and_then(|nth| self.chunk_from(id, nth))
            .is_some_and(|found| found.1 == chunk)
    }

    /// Whether a pin on the live item in `chunk` would start its slab's pinned memory or add to a
    /// run of it, rather than keep a page by itself.
    pub fn is_beside_held(&self, chunk: ChunkRef) -> bool {
        let id = self.slab_of(chunk);
        let nth = self.offset_in_slab(chunk) / self.slabs[id.number()].chunk_bytes;
        let is_held = |chunk: ChunkRef| {
            let header = self.arena.header(chunk);
            header.is(Flag::Detached) || (header.is(Flag::Live) && self.arena.is_held(chunk))
        };
        is_held(chunk)
            || nth == 0
            || self
                .chunk_from(id, nth - 1)
                .is_some_and(|before| is_held(before.1))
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
                self.chunk_at(id, nth)
            }
        };
        if is_full {
            self.set_state(owned, id, SlabState::Full);
        }
        Some(chunk)
    }

    /// Gives `owned`, the slabs of `class` in `pool`, more chunks: makes a short slab longer, or adds
    /// a slab. False if there is no memory for that within `ceiling`.
    pub fn grow(
        &mut self,
        owned: &mut ClassSlabs,
        class: ClassId,
        pool: PoolId,
        ceiling: Ceiling,
    ) -> bool {
        if let Some(&id) = owned.short.last() {
            let bytes = self.bytes_of(id) + owned.growth_bytes;
            self.take_out_of_service(owned, id);
            let has_grown = self.space.resize(&mut self.arena, id, bytes, ceiling);
            self.slabs[id.number()].capacity = (self.bytes_of(id) / owned.chunk_bytes) as u32;
            self.put_in_service(owned, id);
            // Without space for more pages, a spare slab may still do.
            if has_grown || !self.is_out_of_space() {
                return has_grown;
            }
        }
        let bytes = self.new_slab_bytes(owned);
        let request = SlabRequest {
            bytes,
            least_bytes: owned.chunk_bytes,
            is_dense: bytes == self.slab_bytes() && owned.count > 0,
        };
        let Some(id) = self.space.take(&mut self.arena, request, ceiling) else {
            return false;
        };
        self.assign_slab(owned, class, id);
        self.put_in_service(owned, id);
        if let Some(persistent) = &mut self.persistent {
            persistent.record_slab(id, pool, owned.chunk_bytes);
        }
        true
    }

    fn new_slab_bytes(&self, owned: &ClassSlabs) -> usize {
        match owned.bytes < self.layout.full_length(owned.chunk_bytes) {
            true => self.layout.first_length(owned.chunk_bytes),
            false => self.layout.full_length(owned.chunk_bytes),
        }
    }

    /// Frees `chunk`, whose class has `owned`. If that empties the chunk's slab, the slab becomes
    /// spare, and is returned with the memory that it had.
    #[inline]
    pub fn free(&mut self, owned: &mut ClassSlabs, chunk: ChunkRef) -> Option<(SlabId, usize)> {
        let header = self.arena.header(chunk);
        assert!(!header.is_pinned(), "a held item is never freed");
        let id = self.slab_of(chunk);
        let slab = &mut self.slabs[id.number()];
        slab.allocated -= 1;
        let (state, is_empty) = (slab.state, slab.allocated == 0);
        if slab.is_remnant {
            self.free_in_remnant(id, chunk);
        } else {
            header.older.set(slab.free.replace(chunk));
            owned.free_chunks += usize::from(state != SlabState::Releasing);
            if state == SlabState::Full && !is_empty {
                self.reopen(owned, id);
            }
        }
        is_empty.then(|| (id, self.make_spare(owned, id)))
    }

    #[cold]
    fn free_in_remnant(&mut self, id: SlabId, chunk: ChunkRef) {
        let nth = self.offset_in_slab(chunk) / self.slabs[id.number()].chunk_bytes;
        self.slabs[id.number()].capacity -= 1;
        self.loosen(id);
        (self.remnants.entry(id).or_default()).retain(|&other| other != nth);
    }

    /// Marks `chunk` as [detached](Flag::Detached) or not, and counts that for its slab.
    pub fn set_detached(&mut self, chunk: ChunkRef, is_detached: bool) {
        self.arena.header(chunk).set(Flag::Detached, is_detached);
        let id = self.slab_of(chunk);
        let slab = &mut self.slabs[id.number()];
        let change = if is_detached { 1 } else { -1 };
        slab.detached = slab.detached.strict_add_signed(change);
        self.detached = self.detached.strict_add_signed(change as isize);
        if !is_detached {
            slab.is_held_up = false;
            // A slab that is being released may be a remnant by the end of that.
            if slab.is_remnant || slab.state == SlabState::Releasing {
                self.loosen(id);
            }
        }
    }

    /// Lists a remnant as one that may have more to give.
    fn loosen(&mut self, id: SlabId) {
        if !std::mem::replace(&mut self.slabs[id.number()].is_loosened, true) {
            self.loosened.push(id);
        }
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
    fn put_in_service(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        self.reopen(owned, id);
        let (slab, bytes) = (&self.slabs[id.number()], self.bytes_of(id));
        owned.count += 1;
        owned.bytes += bytes;
        owned.free_chunks += slab.free_chunks();
        if !slab.is_remnant && self.layout.next_length(owned.chunk_bytes, bytes).is_some() {
            owned.short.push(id);
        }
        self.plan_growth(owned);
    }

    /// Removes a slab from `owned`, so that no more chunks are allocated from it.
    pub fn take_out_of_service(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        self.set_state(owned, id, SlabState::Releasing);
        owned.count -= 1;
        owned.bytes -= self.bytes_of(id);
        owned.free_chunks -= self.slabs[id.number()].free_chunks();
        owned.short.retain(|&other| other != id);
        self.plan_growth(owned);
    }

    fn plan_growth(&self, owned: &mut ClassSlabs) {
        let extension = owned.short.last().and_then(|&id| {
            let bytes = self.bytes_of(id);
            Some(self.layout.next_length(owned.chunk_bytes, bytes)? - bytes)
        });
        owned.growth_bytes = extension.unwrap_or_else(|| self.new_slab_bytes(owned));
    }

    /// Puts a slab whose release has been cut short back in service.
    pub fn cancel_release(&mut self, owned: &mut ClassSlabs, id: SlabId) {
        if self.is_remnant(id) {
            self.loosen(id);
        }
        self.put_in_service(owned, id);
    }

    fn holes_around(&self, id: SlabId, chunks: &[u32]) -> Option<Vec<Range<usize>>> {
        let chunk_bytes = self.slabs[id.number()].chunk_bytes as usize;
        let range_of = |&nth: &u32| nth as usize * chunk_bytes..(nth as usize + 1) * chunk_bytes;
        self.space.holes_around(id, chunks.iter().map(range_of))
    }

    /// Whether a slab has a page that none of the chunks with the numbers `held` touches.
    pub fn has_page_besides(&self, id: SlabId, held: &[u32]) -> bool {
        self.holes_around(id, held).is_some()
    }

    /// Whether the `nth` chunk of a slab still has a header, and that has `flag`.
    fn has_flag(&self, id: SlabId, nth: u32, flag: Flag) -> bool {
        (self.chunk_from(id, nth))
            .is_some_and(|found| found.0 == nth && self.arena.header(found.1).is(flag))
    }

    /// Ends the release of a slab in which the chunks with the numbers `held` were found held. It is not
    /// released again until one of those has been dropped.
    pub fn give_up_release(&mut self, owned: &mut ClassSlabs, id: SlabId, held: &[u32]) {
        self.slabs[id.number()].is_held_up = held
            .iter()
            .all(|&nth| self.has_flag(id, nth, Flag::Detached));
        self.put_in_service(owned, id);
    }

    /// Ends the release of a slab that has at most the chunks with the numbers `held` left, and returns
    /// its other pages to the kernel. Returns how much memory that has freed.
    pub fn release_around(
        &mut self,
        owned: &mut ClassSlabs,
        id: SlabId,
        mut held: Vec<u32>,
    ) -> usize {
        held.retain(|&nth| {
            self.has_flag(id, nth, Flag::Live) || self.has_flag(id, nth, Flag::Detached)
        });
        let before_bytes = self.bytes_of(id);
        assert_eq!(held.len(), self.slabs[id.number()].allocated as usize);
        if let Some(holes) = self.holes_around(id, &held) {
            self.space.punch(&mut self.arena, id, holes);
            let slab = &mut self.slabs[id.number()];
            (slab.is_remnant, slab.capacity, slab.free) = (true, slab.allocated, None);
            self.remnants.insert(id, held.clone());
        }
        self.give_up_release(owned, id, &held);
        before_bytes - self.bytes_of(id)
    }

    /// Whether a direct reader may still touch a chunk that has left the slab.
    pub fn is_being_read(&self, id: SlabId) -> bool {
        self.arena.is_being_read(&self.space.range(id))
    }

    pub fn is_releasing(&self, id: SlabId) -> bool {
        self.slabs[id.number()].state == SlabState::Releasing
    }

    fn is_remnant(&self, id: SlabId) -> bool {
        self.slabs[id.number()].is_remnant
    }

    #[inline]
    pub fn has_detached_chunks(&self) -> bool {
        self.detached > 0
    }

    /// Takes a remnant that has lost a handle or an item since it was last released.
    pub fn next_loosened(&mut self) -> Option<SlabId> {
        let slabs = &mut self.slabs;
        std::iter::from_fn(|| self.loosened.pop()).find(|id| {
            let slab = &mut slabs[id.number()];
            std::mem::take(&mut slab.is_loosened) && slab.is_remnant && slab.is_worth_releasing()
        })
    }

    #[inline]
    pub fn has_loosened(&self) -> bool {
        !self.loosened.is_empty()
    }

    /// Takes the empty slab `id` from its class, and returns how much memory it has.
    #[cold]
    fn make_spare(&mut self, owned: &mut ClassSlabs, id: SlabId) -> usize {
        if !self.is_releasing(id) {
            self.take_out_of_service(owned, id);
        }
        self.slabs[id.number()] = Slab::unused();
        self.space
            .give_back(id, self.remnants.remove(&id).is_some());
        if let Some(persistent) = &mut self.persistent {
            persistent.erase_slab(id);
        }
        self.bytes_of(id)
    }

    /// Starts the record of a slab that has its memory, and publishes its class to direct readers.
    fn assign_slab(&mut self, owned: &ClassSlabs, class: ClassId, id: SlabId) {
        if let Some(view) = self.arena.view() {
            view.set_class(id.number(), class.number());
        }
        let count = self.slabs.len().max(id.number() + 1);
        self.slabs.resize_with(count, Slab::unused);
        self.slabs[id.number()] = Slab {
            class,
            chunk_bytes: owned.chunk_bytes as u32,
            capacity: (self.bytes_of(id) / owned.chunk_bytes) as u32,
            ..Slab::unused()
        };
    }

    /// Whether the state directory had no space for the last memory that was asked of it.
    pub fn is_out_of_space(&self) -> bool {
        self.space.is_out_of_space()
    }

    /// Makes one more slab resident, as a spare. False if there is no space for it.
    pub fn add_spare(&mut self, ceiling: Ceiling) -> bool {
        self.space.add_spare(&mut self.arena, ceiling)
    }

    pub fn spare_slabs(&self) -> usize {
        self.space.spare_slabs()
    }

    /// Whether the spare slabs have more memory than is likely to be needed soon.
    pub fn has_surplus(&self) -> bool {
        self.space.has_surplus()
    }

    /// Returns the memory of a spare slab to the kernel.
    pub fn return_spare(&mut self, purpose: ReturnFor) -> SpareReturn {
        self.space.return_spare(&mut self.arena, purpose)
    }

    // Choosing a slab to release.

    /// Whether the release of `id` might free memory, and its class `is_wanted`.
    fn is_worth_releasing(&self, id: SlabId, is_wanted: impl Fn(ClassId) -> bool) -> bool {
        (self.slabs.get(id.number()))
            .is_some_and(|slab| slab.is_worth_releasing() && is_wanted(slab.class))
    }

    /// A slab of the pool at `slot` that keeps the page of the last returned slab from the kernel.
    pub fn slab_in_half_returned_page(&self, slot: usize) -> Option<SlabId> {
        let is_unheld = |id: SlabId| self.slabs[id.number()].detached == 0;
        let mut beside = self
            .space
            .beside_last_returned()
            .filter(|_| self.layout.page_bytes > self.slab_bytes());
        beside
            .find(|&id| self.is_worth_releasing(id, |class| class.slot() == slot) && is_unheld(id))
    }

    /// Compares `other` with some of the open slabs of `owned`, and returns the slab with the
    /// fewest known handles, and then the fewest items.
    pub fn easiest_to_empty(&self, owned: &ClassSlabs, other: Option<SlabId>) -> Option<SlabId> {
        let slab = |id: SlabId| &self.slabs[id.number()];
        let ids = owned.open.iter().copied().take(SLABS_COMPARED).chain(other);
        let ids = ids.filter(|&id| slab(id).is_worth_releasing());
        ids.min_by_key(|&id| (slab(id).detached, slab(id).allocated))
    }

    /// Any slab whose release might free memory, of a class that `is_wanted`.
    pub fn any_slab_to_release(&mut self, is_wanted: impl Fn(ClassId) -> bool) -> Option<SlabId> {
        let count = self.slabs.len();
        let mut ids = (1..=count).map(|step| SlabId::new((self.search_from + step) % count));
        let id = ids.find(|&id| self.is_worth_releasing(id, &is_wanted))?;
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

    /// Whether a slab of an earlier run keeps its whole slot, so that it stays on huge pages.
    fn stays_dense(&self, slab: SavedSlab) -> bool {
        self.space.is_for_huge_pages(slab.id)
            && self.layout.full_length(slab.chunk_bytes) == self.slab_bytes()
    }

    /// Must come before any of the `saved` slabs is loaded, since several may share a huge page.
    pub fn prepare_to_load(&self, saved: impl Iterator<Item = SavedSlab>) {
        for slab in saved.filter(|&slab| self.stays_dense(slab)) {
            self.arena.prefer_huge_pages(self.space.range(slab.id));
        }
    }

    /// Reads in a slab of an earlier run, and returns every chunk that it may have had. Its length
    /// is not stored, so it is read at the greatest length for which the file system has space.
    pub fn load_slab(
        &mut self,
        slab: SavedSlab,
    ) -> io::Result<impl Iterator<Item = ChunkRef> + use<>> {
        let start = self.space.range(slab.id).start;
        let lengths: Vec<usize> = self.layout.lengths(slab.chunk_bytes).collect();
        let mut loaded = Err(io::ErrorKind::StorageFull.into());
        for &bytes in lengths.iter().rev() {
            loaded = loaded.or_else(|_| self.arena.load_slab(start..start + bytes).map(|()| bytes));
        }
        let first = self.arena.chunk_at(start).bits();
        let stride = self.arena.chunk_at(start + slab.chunk_bytes - 1).bits() + 1 - first;
        let count = (loaded? / slab.chunk_bytes) as u32;
        Ok((0..count).filter_map(move |nth| ChunkRef::from_bits(first + nth * stride)))
    }

    /// Adds a loaded slab to `owned`, and returns the memory that it keeps. Of its first `cut` chunks,
    /// those that are marked live become allocated, and the rest free. With none, the slab is dropped.
    pub fn adopt_slab(
        &mut self,
        owned: &mut ClassSlabs,
        class: ClassId,
        saved: SavedSlab,
        cut: u32,
    ) -> usize {
        let (id, used_bytes) = (saved.id, cut as usize * saved.chunk_bytes);
        if cut == 0 {
            self.space.adopt(&mut self.arena, id, 0);
            return 0;
        }
        let shortest = self
            .layout
            .lengths(saved.chunk_bytes)
            .find(|&bytes| bytes >= used_bytes);
        let is_whole =
            self.stays_dense(saved) && self.arena.load_slab(self.space.range(id)).is_ok();
        let bytes = shortest.filter(|_| !is_whole).unwrap_or(self.slab_bytes());
        self.space.adopt(&mut self.arena, id, bytes);
        self.assign_slab(owned, class, id);
        (
            self.slabs[id.number()].cut,
            self.slabs[id.number()].allocated,
        ) = (cut, cut);
        for nth in 0..cut {
            let chunk = self.chunk_at(id, nth);
            let (header, slab) = (self.arena.header(chunk), &mut self.slabs[id.number()]);
            if !header.is(Flag::Live) {
                header.older.set(slab.free.replace(chunk));
                slab.allocated -= 1;
            }
        }
        self.put_in_service(owned, id);
        bytes
    }

    /// Erases the slabs that recovery did not adopt, and returns their space to the file system.
    pub fn discard_unadopted_slabs(&mut self) {
        let all = (1..=self.layout.slots).map(SlabId::new);
        let unused: Vec<SlabId> = all.filter(|&id| self.bytes_of(id) == 0).collect();
        if let Some(persistent) = &mut self.persistent {
            unused.iter().for_each(|&id| persistent.erase_slab(id));
        }
        for run in unused.chunk_by(|a, b| a.number() + 1 == b.number()) {
            let range = self.space.range(run[0]).start..self.space.range(run[run.len() - 1]).end;
            // A file system that cannot punch holes keeps the space, which is ours anyway.
            let _ = self.arena.release(range.clone(), [range]);
        }
    }

    /// Checks the allocator against the slabs of all `classes`. Returns the allocated chunks in
    /// order of address, and how many of them are detached.
    pub fn validate<'a>(
        &self,
        classes: impl Iterator<Item = (ClassId, &'a ClassSlabs)>,
    ) -> (Vec<ChunkRef>, usize) {
        let all = || (0..).map(SlabId::new).zip(&self.slabs);
        for (class, owned) in classes {
            let (mut count, mut bytes, mut open, mut free_chunks) = (0, 0, 0, 0);
            for (id, slab) in all().filter(|(_, slab)| slab.is_in_service() && slab.class == class)
            {
                count += 1;
                bytes += self.bytes_of(id);
                free_chunks += slab.free_chunks();
                if let SlabState::Open(at) = slab.state {
                    open += 1;
                    assert_eq!(owned.open[at as usize], id);
                }
            }
            assert_eq!(
                (count, bytes, open, free_chunks),
                (
                    owned.count,
                    owned.bytes,
                    owned.open.len(),
                    owned.free_chunks
                )
            );
        }
        let (in_use, mut allocated) = (self.space.validate(), Vec::new());
        for (id, slab) in all() {
            assert_eq!(
                slab.state != SlabState::Unused,
                in_use.binary_search(&id).is_ok()
            );
            assert_eq!(slab.state == SlabState::Unused, slab.allocated == 0);
            match slab.state {
                SlabState::Open(_) => assert!(slab.allocated < slab.capacity),
                SlabState::Full => assert_eq!(slab.allocated, slab.capacity),
                SlabState::Unused | SlabState::Releasing => {}
            }
            assert!((slab.capacity * slab.chunk_bytes) as usize <= self.bytes_of(id));
            let next_free = |&chunk: &ChunkRef| self.arena.header(chunk).older.get();
            let free = std::iter::successors(slab.free, next_free);
            let mut free: Vec<ChunkRef> = free.take(slab.cut as usize + 1).collect();
            free.sort_unstable();
            let next = |&(nth, _): &(u32, ChunkRef)| self.chunk_from(id, nth + 1);
            let cut: Vec<_> = std::iter::successors(self.chunk_from(id, 0), next).collect();
            assert_eq!(free.len() + slab.allocated as usize, cut.len());
            assert!(cut.len() <= slab.capacity as usize);
            let chunks = cut.into_iter().map(|(_, chunk)| chunk);
            let before = allocated.len();
            allocated.extend(chunks.filter(|chunk| free.binary_search(chunk).is_err()));
            assert_eq!(allocated.len() - before, slab.allocated as usize);
        }
        let detached = self.slabs.iter().map(|slab| slab.detached as usize).sum();
        assert_eq!(self.detached, detached);
        (allocated, detached)
    }
}
