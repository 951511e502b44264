//! The allocator: slabs, each cut into the chunks of one class. Every slab keeps its own free
//! chunks, so that it can leave its class without a search through anyone else's.

use std::ops::Range;

use super::classes::ClassId;
use crate::raw::{Arena, ChunkRef, Flag};

/// How many of a class's open slabs are compared when one is to be emptied.
const SLABS_COMPARED: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlabId(u32);

impl SlabId {
    pub fn new(at: usize) -> Self {
        Self(at as u32)
    }

    #[inline]
    pub fn at(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// In no class.
    Unused,
    /// It has a chunk to give, and is at this place in its shelf's `open`.
    Open(u32),
    Full,
    /// It is being emptied, and gives no chunk.
    Draining,
}

struct Slab {
    state: State,
    class: ClassId,
    chunk_bytes: u32,
    /// Chunks cut so far. Those beyond hold no header.
    cut: u32,
    capacity: u32,
    taken: u32,
    /// Taken chunks that handles are known to keep.
    detached: u32,
    free: Option<ChunkRef>,
    /// No item here expires before this.
    soonest_millis: u64,
}

/// How an attempt to give a spare slab back went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SpareRelease {
    Done,
    /// A reader is late in each of them, and will soon have left.
    AfterReaders,
    Impossible,
}

/// The slabs of one class, other than those that are being emptied.
pub(super) struct ClassSlabs {
    pub chunk_bytes: usize,
    pub slabs: usize,
    free_chunks: usize,
    /// Those that have a chunk to give.
    open: Vec<SlabId>,
}

impl ClassSlabs {
    #[inline]
    pub fn has_free_chunk(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn new(chunk_bytes: usize) -> Self {
        Self {
            chunk_bytes,
            slabs: 0,
            free_chunks: 0,
            open: Vec::new(),
        }
    }

    /// How many slabs its free chunks would make.
    pub fn free_slabs(&self, slab_bytes: usize) -> f32 {
        self.free_chunks as f32 / (slab_bytes / self.chunk_bytes) as f32
    }
}

pub(super) struct Slabs {
    has_commit_failed: bool,
    slab_shift: u32,
    /// Slab 0 is never used, so that no chunk's reference is zero.
    slabs: Vec<Slab>,
    max_slabs: usize,

    /// Unused slabs that are resident, and those that are not.
    spare: Vec<SlabId>,
    released: Vec<SlabId>,
    /// Where the search for a slab to drain goes on.
    cursor: usize,
}

impl Slabs {
    /// What each slab costs outside the arena.
    pub const BYTES_PER_SLAB: usize = 2 * (size_of::<Slab>() + 3 * size_of::<SlabId>());

    pub fn new(slab_bytes: usize, max_slabs: usize) -> Self {
        Self {
            has_commit_failed: false,
            slab_shift: slab_bytes.ilog2(),
            slabs: vec![Self::unused()],
            max_slabs,
            spare: Vec::new(),
            released: Vec::new(),
            cursor: 0,
        }
    }

    pub fn arena_bytes(slab_bytes: usize, max_slabs: usize) -> usize {
        (max_slabs + 1) * slab_bytes
    }

    fn unused() -> Slab {
        Slab {
            state: State::Unused,
            class: ClassId::default(),
            chunk_bytes: 0,
            cut: 0,
            capacity: 0,
            taken: 0,
            detached: 0,
            free: None,
            soonest_millis: u64::MAX,
        }
    }

    pub fn slab_bytes(&self) -> usize {
        1 << self.slab_shift
    }

    pub fn resident_bytes(&self) -> usize {
        (self.slabs.len() - 1 - self.released.len()) << self.slab_shift
    }

    fn range(&self, id: SlabId) -> Range<usize> {
        let start = (id.at()) << self.slab_shift;
        start..start + self.slab_bytes()
    }

    #[inline]
    fn slab(&mut self, id: SlabId) -> &mut Slab {
        &mut self.slabs[id.at()]
    }

    #[inline]
    pub fn slab_of(&self, arena: &Arena, chunk: ChunkRef) -> SlabId {
        SlabId((arena.offset_of(chunk) >> self.slab_shift) as u32)
    }

    #[inline]
    pub fn class_of(&self, arena: &Arena, chunk: ChunkRef) -> ClassId {
        self.class_in(self.slab_of(arena, chunk))
    }

    #[inline]
    pub fn class_in(&self, id: SlabId) -> ClassId {
        self.slabs[id.at()].class
    }

    #[inline]
    pub fn soonest_millis(&mut self, id: SlabId) -> &mut u64 {
        &mut self.slab(id).soonest_millis
    }

    /// The `nth` chunk of a slab, if it has been cut.
    pub fn nth_chunk(&self, arena: &Arena, id: SlabId, nth: u32) -> Option<ChunkRef> {
        let slab = &self.slabs[id.at()];
        let offset = self.range(id).start + nth as usize * slab.chunk_bytes as usize;
        (nth < slab.cut).then(|| arena.chunk_at(offset))
    }

    /// Whether `chunk`, which was one at some time, still is the start of a chunk that has been cut.
    pub fn is_cut(&self, arena: &Arena, chunk: ChunkRef) -> bool {
        let id = self.slab_of(arena, chunk);
        let (slab, offset) = (
            &self.slabs[id.at()],
            (arena.offset_of(chunk) - self.range(id).start) as u32,
        );
        offset < slab.cut * slab.chunk_bytes && offset.is_multiple_of(slab.chunk_bytes)
    }

    /// The slab with this number, if there are that many.
    pub fn nth_slab(&self, nth: u32) -> Option<SlabId> {
        ((nth as usize) < self.slabs.len()).then_some(SlabId(nth))
    }

    /// A chunk from a slab that is on `shelf`.
    #[inline]
    pub fn take(&mut self, arena: &Arena, shelf: &mut ClassSlabs) -> Option<ChunkRef> {
        let id = *shelf.open.last()?;
        shelf.free_chunks -= 1;
        let slab = self.slab(id);
        slab.taken += 1;
        let is_full = slab.taken == slab.capacity;
        let chunk = match slab.free {
            Some(chunk) => {
                slab.free = arena.header(chunk).older.get();
                chunk
            }
            None => {
                let nth = slab.cut;
                slab.cut += 1;
                self.nth_chunk(arena, id, nth)?
            }
        };
        if is_full {
            self.set_state(shelf, id, State::Full);
        }
        Some(chunk)
    }

    /// Frees `chunk`, which is of the class of `shelf`. Returns its slab if that is now unused.
    #[inline]
    pub fn free(
        &mut self,
        arena: &Arena,
        shelf: &mut ClassSlabs,
        chunk: ChunkRef,
    ) -> Option<SlabId> {
        let header = arena.header(chunk);
        assert!(!header.is_pinned(), "a held item is never freed");
        let id = self.slab_of(arena, chunk);
        let slab = self.slab(id);
        header.older.set(slab.free.replace(chunk));
        slab.taken -= 1;
        let (state, is_empty) = (slab.state, slab.taken == 0);
        shelf.free_chunks += usize::from(state != State::Draining);
        if is_empty {
            if state != State::Draining {
                self.start_draining(shelf, id);
            }
            *self.slab(id) = Self::unused();
            self.spare.push(id);
        } else if state == State::Full {
            self.reopen(shelf, id);
        }
        is_empty.then_some(id)
    }

    #[inline]
    fn set_state(&mut self, shelf: &mut ClassSlabs, id: SlabId, state: State) {
        if let State::Open(place) = std::mem::replace(&mut self.slab(id).state, state) {
            shelf.open.swap_remove(place as usize);
            if let Some(&moved) = shelf.open.get(place as usize) {
                self.slab(moved).state = State::Open(place);
            }
        }
    }

    /// Lets a slab that is not open give chunks, if it has any.
    #[inline]
    fn reopen(&mut self, shelf: &mut ClassSlabs, id: SlabId) {
        let slab = self.slab(id);
        slab.state = State::Full;
        if slab.taken < slab.capacity {
            slab.state = State::Open(shelf.open.len() as u32);
            shelf.open.push(id);
        }
    }

    /// Takes a slab off its shelf, so that it gives no more chunks.
    pub fn start_draining(&mut self, shelf: &mut ClassSlabs, id: SlabId) {
        self.set_state(shelf, id, State::Draining);
        let slab = self.slab(id);
        shelf.slabs -= 1;
        shelf.free_chunks -= (slab.capacity - slab.taken) as usize;
    }

    /// Puts a slab on its shelf.
    pub fn stop_draining(&mut self, shelf: &mut ClassSlabs, id: SlabId) {
        self.reopen(shelf, id);
        let slab = self.slab(id);
        shelf.slabs += 1;
        shelf.free_chunks += (slab.capacity - slab.taken) as usize;
    }

    /// Gives `class`, which has `shelf`, an unused slab and takes its first chunk. A slab that is
    /// not resident will do only if `may_grow`.
    pub fn take_from_new_slab(
        &mut self,
        arena: &mut Arena,
        shelf: &mut ClassSlabs,
        class: ClassId,
        may_grow: bool,
    ) -> Option<ChunkRef> {
        let id = match self.spare.pop() {
            Some(id) => id,
            None if may_grow => self.commit(arena)?,
            None => return None,
        };
        *self.slab(id) = self.blank(arena, shelf, class, id);
        self.stop_draining(shelf, id);
        self.take(arena, shelf)
    }

    /// The slab `id` with no chunk cut, for `class`. Readers are told its class.
    fn blank(&self, arena: &Arena, shelf: &ClassSlabs, class: ClassId, id: SlabId) -> Slab {
        if let Some(view) = arena.view() {
            view.set_class(id.at(), class.at());
        }
        Slab {
            class,
            chunk_bytes: shelf.chunk_bytes as u32,
            capacity: (self.slab_bytes() / shelf.chunk_bytes) as u32,
            ..Self::unused()
        }
    }

    /// The chunks of `chunk_bytes` that a slab of an earlier run has room for, if it can be read.
    pub fn reach(
        &self,
        arena: &mut Arena,
        id: SlabId,
        chunk_bytes: usize,
    ) -> Option<impl Iterator<Item = ChunkRef> + use<>> {
        let range = self.range(id);
        arena.load(range.clone()).ok()?;
        let (first, second) = (
            arena.chunk_at(range.start).bits(),
            arena.chunk_at(range.start + chunk_bytes - 1).bits() + 1,
        );
        let count = (range.len() / chunk_bytes) as u32;
        Some((0..count).filter_map(move |nth| ChunkRef::from_bits(first + nth * (second - first))))
    }

    /// Puts a slab of an earlier run on `shelf`. Those of its first `cut` chunks are taken that are live.
    pub fn adopt(
        &mut self,
        arena: &Arena,
        shelf: &mut ClassSlabs,
        class: ClassId,
        id: SlabId,
        cut: u32,
    ) {
        self.slabs
            .resize_with(self.slabs.len().max(id.at() + 1), Self::unused);
        *self.slab(id) = Slab {
            cut,
            taken: cut,
            ..self.blank(arena, shelf, class, id)
        };
        for nth in 0..cut {
            let chunk = self.nth_chunk(arena, id, nth).expect("it has been cut");
            if !arena.header(chunk).is(Flag::Live) {
                let slab = self.slab(id);
                arena.header(chunk).older.set(slab.free.replace(chunk));
                slab.taken -= 1;
            }
        }
        self.stop_draining(shelf, id);
    }

    /// Gives the space of the slabs that were not adopted back, once `forget` has been told of each.
    pub fn end_recovery(&mut self, arena: &mut Arena, mut forget: impl FnMut(SlabId)) {
        let is_unused = |id: &SlabId| {
            self.slabs
                .get(id.at())
                .is_none_or(|slab| slab.state == State::Unused)
        };
        let unused: Vec<SlabId> = (1..=self.max_slabs)
            .map(SlabId::new)
            .filter(is_unused)
            .collect();
        unused.iter().for_each(|&id| forget(id));
        for run in unused.chunk_by(|a, b| a.0 + 1 == b.0) {
            // A file system that cannot do this keeps the space, which is ours anyway.
            let _ = arena.release(self.range(run[0]).start..self.range(run[run.len() - 1]).end);
        }
        self.released.extend(
            unused
                .into_iter()
                .rev()
                .filter(|id| id.at() < self.slabs.len()),
        );
    }

    fn commit(&mut self, arena: &mut Arena) -> Option<SlabId> {
        if self.released.is_empty() && self.slabs.len() <= self.max_slabs {
            self.released.push(SlabId(self.slabs.len() as u32));
            self.slabs.push(Self::unused());
        }
        let committed = arena.commit(self.range(*self.released.last()?));
        let had_failed = std::mem::replace(&mut self.has_commit_failed, committed.is_err());
        if let Some(error) = committed.as_ref().err().filter(|_| !had_failed) {
            tracing::warn!(%error, "the state directory has no space for a slab, so DRAM stays smaller");
        }
        committed.ok().and_then(|()| self.released.pop())
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.is_empty()
    }

    /// Gives one unused slab's memory back to the kernel.
    pub fn release_spare(&mut self, arena: &mut Arena) -> SpareRelease {
        let is_unread = |&id: &SlabId| !arena.is_being_read(&self.range(id));
        match self.spare.iter().rposition(is_unread) {
            Some(at) if arena.release(self.range(self.spare[at])).is_ok() => {
                self.released.push(self.spare.remove(at));
                SpareRelease::Done
            }
            None if self.has_spare() => SpareRelease::AfterReaders,
            _ => SpareRelease::Impossible,
        }
    }

    /// Counts a chunk in or out of those that handles keep.
    pub fn count_detached(&mut self, arena: &Arena, chunk: ChunkRef, change: i32) {
        let slab = self.slab(self.slab_of(arena, chunk));
        slab.detached = slab.detached.strict_add_signed(change);
    }

    pub fn is_draining(&self, id: SlabId) -> bool {
        self.slabs[id.at()].state == State::Draining
    }

    fn is_on_shelf(&self, id: SlabId) -> bool {
        matches!(self.slabs[id.at()].state, State::Open(_) | State::Full)
    }

    /// Of `other` and some slabs on `shelf`, that with the fewest known handles, then items.
    pub fn easiest_of(&self, shelf: &ClassSlabs, other: Option<SlabId>) -> Option<SlabId> {
        let open = shelf.open.iter().copied().take(SLABS_COMPARED);
        let slabs = open.chain(other.filter(|&id| self.is_on_shelf(id)));
        slabs.min_by_key(|id| {
            let slab = &self.slabs[id.at()];
            (slab.detached, slab.taken)
        })
    }

    /// A slab of the pool at `slot` in which no handle is known: `preferred`, or else any.
    pub fn unheld_slab(&mut self, slot: usize, preferred: Option<SlabId>) -> Option<SlabId> {
        let count = self.slabs.len();
        let others = (1..=count).map(|step| SlabId(((self.cursor + step) % count) as u32));
        let id = preferred.into_iter().chain(others).find(|&id| {
            let slab = &self.slabs[id.at()];
            self.is_on_shelf(id) && slab.class.slot() == slot && slab.detached == 0
        })?;
        self.cursor = id.at();
        Some(id)
    }

    /// Checks the allocator against the shelves of all classes, and returns the chunks that are
    /// taken and how many are detached.
    pub fn validate<'a>(
        &self,
        arena: &Arena,
        shelves: impl Iterator<Item = (ClassId, &'a ClassSlabs)>,
    ) -> (Vec<ChunkRef>, usize) {
        for (class, shelf) in shelves {
            let ids = (0..self.slabs.len() as u32).map(SlabId);
            let own = ids.filter(|&id| self.is_on_shelf(id) && self.class_in(id) == class);
            let (mut slabs, mut open, mut free_chunks) = (0, 0, 0);
            for (id, slab) in own.map(|id| (id, &self.slabs[id.at()])) {
                slabs += 1;
                free_chunks += (slab.capacity - slab.taken) as usize;
                if let State::Open(place) = slab.state {
                    open += 1;
                    assert_eq!(shelf.open[place as usize], id);
                }
            }
            assert_eq!(
                (slabs, open, free_chunks),
                (shelf.slabs, shelf.open.len(), shelf.free_chunks)
            );
        }
        let mut taken = Vec::new();
        for (id, slab) in (0..).map(SlabId).zip(&self.slabs).skip(1) {
            let is_listed = self.spare.contains(&id) || self.released.contains(&id);
            assert_eq!(slab.state == State::Unused, is_listed);
            assert_eq!(slab.state == State::Unused, slab.taken == 0);
            match slab.state {
                State::Open(_) => assert!(slab.taken < slab.capacity),
                State::Full => assert_eq!(slab.taken, slab.capacity),
                State::Unused | State::Draining => {}
            }
            let free = std::iter::successors(slab.free, |&chunk| arena.header(chunk).older.get());
            let mut free: Vec<ChunkRef> = free.take(slab.cut as usize + 1).collect();
            assert_eq!(free.len() as u32 + slab.taken, slab.cut);
            assert!(slab.cut <= slab.capacity);
            free.sort_unstable();
            let cut = (0..).map_while(|nth| self.nth_chunk(arena, id, nth));
            let before = taken.len();
            taken.extend(cut.filter(|chunk| free.binary_search(chunk).is_err()));
            assert_eq!(taken.len() - before, slab.taken as usize);
        }
        let detached = self.slabs.iter().map(|slab| slab.detached as usize).sum();
        (taken, detached)
    }
}
