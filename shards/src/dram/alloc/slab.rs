//! The allocator's records of one slab and of the slabs of one size class, and a cursor over
//! chunks.

use super::sizes::ClassId;
use crate::raw::ChunkRef;

/// A slab's position in the arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
        }
    }

    pub fn free_chunks(&self) -> usize {
        (self.capacity - self.allocated) as usize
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
    pub(super) free_chunks: usize,
    /// The slabs that have a free chunk.
    pub(super) open: Vec<SlabId>,
}

impl ClassSlabs {
    pub fn new(chunk_bytes: usize) -> Self {
        Self {
            chunk_bytes,
            count: 0,
            free_chunks: 0,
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

    #[inline]
    pub fn has_free_chunk(&self) -> bool {
        !self.open.is_empty()
    }

    /// How many slabs the free chunks would fill if they were together.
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
