//! The allocator: slabs, each cut into the chunks of one class. Every slab keeps its own free
//! chunks, so that it can leave its class without a search through anyone else's.

use std::ops::Range;

use super::classes::{ClassId, Classes};
use crate::memory::{Arena, ChunkRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlabId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// In no class.
    Unused,
    /// It has a chunk to give, and is at this place in its class's `open`.
    Open(u32),
    Full,
    /// It is being emptied, and gives no chunk.
    Draining,
}

struct Slab {
    state: State,
    class: ClassId,
    /// Chunks cut so far. Those beyond hold no header.
    cut: u32,
    capacity: u32,
    taken: u32,
    /// Taken chunks that handles are known to keep.
    detached: u32,
    free: Option<ChunkRef>,
}

pub(super) struct Slabs {
    pub classes: Classes,
    slab_shift: u32,
    /// Slab 0 is never used, so that no chunk's reference is zero.
    slabs: Vec<Slab>,
    max_slabs: usize,
    /// By class, the slabs that have a chunk to give.
    open: Vec<Vec<SlabId>>,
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
        let granule_bytes = Arena::granule_bytes(Self::arena_bytes(slab_bytes, max_slabs));
        let classes = Classes::new(slab_bytes, max_slabs, granule_bytes);
        Self {
            open: vec![Vec::new(); classes.len()],
            classes,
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
            class: ClassId(0),
            cut: 0,
            capacity: 0,
            taken: 0,
            detached: 0,
            free: None,
        }
    }

    pub fn slab_bytes(&self) -> usize {
        1 << self.slab_shift
    }

    pub fn resident_bytes(&self) -> usize {
        (self.slabs.len() - 1 - self.released.len()) << self.slab_shift
    }

    fn range(&self, id: SlabId) -> Range<usize> {
        let start = (id.0 as usize) << self.slab_shift;
        start..start + self.slab_bytes()
    }

    #[inline]
    fn slab(&mut self, id: SlabId) -> &mut Slab {
        &mut self.slabs[id.0 as usize]
    }

    #[inline]
    pub fn slab_of(&self, arena: &Arena, chunk: ChunkRef) -> SlabId {
        SlabId((arena.offset_of(chunk) >> self.slab_shift) as u32)
    }

    #[inline]
    pub fn class_of(&self, arena: &Arena, chunk: ChunkRef) -> ClassId {
        self.slabs[self.slab_of(arena, chunk).0 as usize].class
    }

    /// The `nth` chunk of a slab, if it has been cut.
    pub fn nth_chunk(&self, arena: &Arena, id: SlabId, nth: u32) -> Option<ChunkRef> {
        let slab = &self.slabs[id.0 as usize];
        let offset = self.range(id).start + nth as usize * self.classes.chunk_bytes(slab.class);
        (nth < slab.cut).then(|| arena.chunk_at(offset))
    }

    /// The slab with this number, if there are that many.
    pub fn nth_slab(&self, nth: u32) -> Option<SlabId> {
        ((nth as usize) < self.slabs.len()).then_some(SlabId(nth))
    }

    /// A chunk from a slab that `class` already has.
    #[inline]
    pub fn take(&mut self, arena: &Arena, class: ClassId) -> Option<ChunkRef> {
        let id = *self.open[class.at()].last()?;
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
            self.set_state(id, State::Full);
        }
        Some(chunk)
    }

    #[inline]
    pub fn free(&mut self, arena: &Arena, chunk: ChunkRef) {
        let header = arena.header(chunk);
        assert!(!header.is_pinned(), "a held item is never freed");
        let id = self.slab_of(arena, chunk);
        let slab = self.slab(id);
        header.older.set(slab.free.replace(chunk));
        slab.taken -= 1;
        if slab.taken == 0 {
            self.set_state(id, State::Unused);
            *self.slab(id) = Self::unused();
            self.spare.push(id);
        } else if slab.state == State::Full {
            self.reopen(id);
        }
    }

    #[inline]
    fn set_state(&mut self, id: SlabId, state: State) {
        let slab = self.slab(id);
        let class = slab.class;
        if let State::Open(place) = std::mem::replace(&mut slab.state, state) {
            let open = &mut self.open[class.at()];
            open.swap_remove(place as usize);
            if let Some(&moved) = open.get(place as usize) {
                self.slab(moved).state = State::Open(place);
            }
        }
    }

    /// Lets a full or draining slab give chunks again, if it has any.
    #[inline]
    pub fn reopen(&mut self, id: SlabId) {
        let slab = &mut self.slabs[id.0 as usize];
        slab.state = State::Full;
        if slab.taken < slab.capacity {
            let open = &mut self.open[slab.class.at()];
            slab.state = State::Open(open.len() as u32);
            open.push(id);
        }
    }

    /// Gives `class` an unused slab and takes its first chunk. A slab that is not resident will
    /// do only if `may_grow`.
    pub fn take_from_new_slab(
        &mut self,
        arena: &mut Arena,
        class: ClassId,
        may_grow: bool,
    ) -> Option<ChunkRef> {
        let id = match self.spare.pop() {
            Some(id) => id,
            None if may_grow => self.commit(arena)?,
            None => return None,
        };
        let capacity = (self.slab_bytes() / self.classes.chunk_bytes(class)) as u32;
        let slab = self.slab(id);
        (slab.class, slab.capacity) = (class, capacity);
        self.reopen(id);
        self.take(arena, class)
    }

    fn commit(&mut self, arena: &mut Arena) -> Option<SlabId> {
        if self.released.is_empty() && self.slabs.len() <= self.max_slabs {
            self.released.push(SlabId(self.slabs.len() as u32));
            self.slabs.push(Self::unused());
        }
        arena.commit(self.range(*self.released.last()?)).ok()?;
        self.released.pop()
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.is_empty()
    }

    /// Gives one unused slab's memory back to the kernel, if it can.
    pub fn release_spare(&mut self, arena: &mut Arena) {
        if let Some(&id) = self.spare.last()
            && arena.release(self.range(id)).is_ok()
        {
            self.released.extend(self.spare.pop());
        }
    }

    /// Counts a chunk in or out of those that handles keep.
    pub fn count_detached(&mut self, arena: &Arena, chunk: ChunkRef, change: i32) {
        let slab = self.slab(self.slab_of(arena, chunk));
        slab.detached = slab.detached.strict_add_signed(change);
    }

    pub fn is_draining(&self, id: SlabId) -> bool {
        self.slabs[id.0 as usize].state == State::Draining
    }

    /// Stops a slab from giving chunks: `preferred`, or else any in which no handle is known.
    pub fn start_draining(&mut self, preferred: Option<SlabId>) -> Option<SlabId> {
        let count = self.slabs.len();
        let others = (1..=count).map(|step| SlabId(((self.cursor + step) % count) as u32));
        let id = preferred.into_iter().chain(others).find(|id| {
            let slab = &self.slabs[id.0 as usize];
            slab.state != State::Unused && slab.detached == 0
        })?;
        self.cursor = id.0 as usize;
        self.set_state(id, State::Draining);
        Some(id)
    }

    /// Checks the allocator, and returns the chunks that are taken and how many are detached.
    pub fn validate(&self, arena: &Arena) -> (Vec<ChunkRef>, usize) {
        let mut taken = Vec::new();
        for (id, slab) in (0..).map(SlabId).zip(&self.slabs).skip(1) {
            let is_listed = self.spare.contains(&id) || self.released.contains(&id);
            assert_eq!(slab.state == State::Unused, is_listed);
            assert_eq!(slab.state == State::Unused, slab.taken == 0);
            match slab.state {
                State::Open(place) => {
                    assert_eq!(self.open[slab.class.at()][place as usize], id);
                    assert!(slab.taken < slab.capacity);
                }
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
