//! The geometry of a shard's arena: its slots, and how much of its slot a slab takes.
//!
//! A slab lies at the start of a *slot* of `slab_bytes` addresses, and has memory only as far as it
//! needs. A class's first slab starts short and doubles, and no slab has memory behind its last
//! chunk. So the arena has more slots than the budget could fill.

use crate::raw::Arena;

/// The length with which a class's first slab starts, unless one chunk is longer.
const FIRST_SLAB_BYTES: usize = 16 << 10;
/// A slab keeps an unused tail of up to this share of its slot, so that it can be on huge pages.
const KEPT_TAIL_DIVISOR: usize = 32;

#[derive(Clone, Copy)]
pub struct SlabLayout {
    /// The size of a slot, and of the longest slab.
    pub slab_bytes: usize,
    /// The least memory that can be returned to the kernel, which may be more than a slot.
    pub page_bytes: usize,
    /// How many slabs of the greatest length fit in the budget. The slots up to this number are
    /// preferred for those, so that they can share huge pages.
    pub dense_slots: usize,
    /// The number of the last slot. Slot 0 is never used, so that no chunk's reference is zero.
    pub slots: usize,
    /// What every chunk size must be a multiple of.
    pub granule_bytes: usize,
}

impl SlabLayout {
    /// The layout for a budget of `bytes`, with up to `slots_per_slab` slots for each slab that
    /// fits in it.
    pub fn new(
        bytes: usize,
        [slab_bytes, page_bytes]: [usize; 2],
        slots_per_slab: usize,
        is_file: bool,
    ) -> Self {
        let dense_slots = bytes / slab_bytes;
        let factor = if page_bytes < slab_bytes {
            slots_per_slab
        } else {
            1
        };
        // A file's granule is a part of its format, so a file gets only the slots that it reaches.
        let reached_slots = dense_slots * if is_file { 1 } else { factor.min(2) };
        let granule_bytes = Arena::granule_bytes((reached_slots + 1) * slab_bytes);
        Self {
            slab_bytes,
            page_bytes,
            dense_slots,
            slots: (dense_slots * factor).min((granule_bytes << 32) / slab_bytes - 1),
            granule_bytes,
        }
    }

    /// The addresses that the arena takes.
    pub fn arena_bytes(self) -> usize {
        (self.slots + 1) * self.slab_bytes
    }

    /// The length of a slab that has as many chunks as fit in `bytes`, and at least one.
    fn length_within(self, chunk_bytes: usize, bytes: usize) -> usize {
        let chunks = (bytes.min(self.slab_bytes) / chunk_bytes).max(1);
        let bytes = (chunks * chunk_bytes).next_multiple_of(self.page_bytes);
        match bytes + self.slab_bytes / KEPT_TAIL_DIVISOR < self.slab_bytes {
            true => bytes,
            false => self.slab_bytes,
        }
    }

    pub fn first_length(self, chunk_bytes: usize) -> usize {
        self.length_within(chunk_bytes, FIRST_SLAB_BYTES.min(self.slab_bytes / 4))
    }

    pub fn full_length(self, chunk_bytes: usize) -> usize {
        self.length_within(chunk_bytes, self.slab_bytes)
    }

    /// What a slab of `bytes` grows to, unless its slot has no room for another chunk.
    pub fn next_length(self, chunk_bytes: usize, bytes: usize) -> Option<usize> {
        (bytes / chunk_bytes < self.slab_bytes / chunk_bytes)
            .then(|| self.length_within(chunk_bytes, 2 * bytes))
    }

    /// The lengths through which a class's first slab grows.
    pub fn lengths(self, chunk_bytes: usize) -> impl Iterator<Item = usize> {
        let next = move |&bytes: &usize| self.next_length(chunk_bytes, bytes);
        std::iter::successors(Some(self.first_length(chunk_bytes)), next)
    }
}
