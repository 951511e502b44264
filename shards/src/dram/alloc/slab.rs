//! The allocator's records of one slab and of the slabs of one size class, and a cursor over
//! chunks.

use super::layout::SlabLayout;
use super::sizes::ClassId;
use crate::raw::ChunkRef;

/// The number of a slab's slot in the arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlabId(u32);

impl SlabId {
    #[inline]
    pub fn new(number: usize) -> Self {
        Self(number as u32)
    }

    #[inline]
    pub fn number(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SlabState {
    /// The slab belongs to no class.
    Unused,
    /// The slab has a free chunk, and is at this position in [`ClassSlabs::open`].
    Open(u32),
    Full,
    /// The slab is being emptied, so no chunk is allocated from it.
    Releasing,
}

pub(super) struct Slab {
    pub state: SlabState,
    pub class: ClassId,
    pub chunk_bytes: u32,
    /// How many chunks have been cut from the slab so far. The memory beyond them holds no header.
    pub cut: u32,
    pub capacity: u32,
    pub allocated: u32,
    /// How many allocated chunks are known to be held by handles.
    pub detached: u32,
    /// The top of the stack of free chunks, which is linked through their headers.
    pub free: Option<ChunkRef>,
    /// No item in the slab expires before this.
    pub soonest_expiry_millis: u64,
    /// The slab has memory only under the chunks that were held when it was released. It has no free
    /// chunk, and counts as full.
    pub is_remnant: bool,
    /// Every page of the slab had a held chunk at its last release, and no handle has gone since.
    pub is_held_up: bool,
    /// The slab is listed as a remnant that may have more to give.
    pub is_loosened: bool,
}

impl Slab {
    pub fn unused() -> Self {
        Self {
            state: SlabState::Unused,
            class: ClassId::default(),
            chunk_bytes: 0,
            cut: 0,
            capacity: 0,
            allocated: 0,
            detached: 0,
            free: None,
            soonest_expiry_millis: u64::MAX,
            is_remnant: false,
            is_held_up: false,
            is_loosened: false,
        }
    }

    pub fn free_chunks(&self) -> usize {
        (self.capacity - self.allocated) as usize
    }

    /// Whether releasing the slab might free any memory.
    pub fn is_worth_releasing(&self) -> bool {
        let has_unused_memory = self.is_remnant || self.allocated < self.capacity;
        self.is_in_service()
            && !self.is_held_up
            && (self.allocated > self.detached || has_unused_memory)
    }

    /// Whether the slab counts among the [`ClassSlabs`] of its class.
    pub fn is_in_service(&self) -> bool {
        matches!(self.state, SlabState::Open(_) | SlabState::Full)
    }
}

/// The slabs of one size class, other than those that are being released. The class's pool stores
/// this, and only the allocator changes it.
pub struct ClassSlabs {
    pub(super) chunk_bytes: usize,
    pub(super) count: usize,
    pub(super) bytes: usize,
    pub(super) free_chunks: usize,
    /// The memory that the class needs for more chunks: to make a slab longer, or for a new slab.
    pub(super) growth_bytes: usize,
    /// The slabs that can grow.
    pub(super) short: Vec<SlabId>,
    /// The slabs that have a free chunk.
    pub(super) open: Vec<SlabId>,
}

impl ClassSlabs {
    pub fn new(chunk_bytes: usize, layout: SlabLayout) -> Self {
        Self {
            chunk_bytes,
            count: 0,
            bytes: 0,
            free_chunks: 0,
            growth_bytes: layout.first_length(chunk_bytes),
            short: Vec::new(),
            open: Vec::new(),
        }
    }

    #[inline]
    pub fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// The memory of the slabs.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn growth_bytes(&self) -> usize {
        self.growth_bytes
    }

    #[inline]
    pub fn has_free_chunk(&self) -> bool {
        !self.open.is_empty()
    }

    /// How many slots the free chunks would fill if they were together.
    pub fn free_slabs(&self, slab_bytes: usize) -> f32 {
        self.free_chunks as f32 / (slab_bytes / self.chunk_bytes) as f32
    }
}

/// The position of a pass over every chunk, in order of address. The pass reaches every item that
/// was stored before it began and has not moved since.
#[derive(Clone, Copy, Default)]
pub(crate) struct ChunkCursor {
    pub(in crate::dram) slab: u32,
    pub(in crate::dram) chunk: u32,
}

impl ChunkCursor {
    pub(in crate::dram) fn skip_slab(&mut self) {
        (self.slab, self.chunk) = (self.slab + 1, 0);
    }
}
