//! The chunk sizes of a pool's size classes. No step between them is much more than a quarter, and in
//! most pools none is over a twelfth. A pool with few slots gets fewer classes, since each class in use needs one.

use std::collections::BTreeSet;

use super::layout::SlabLayout;
use crate::item::manifest::MAX_PIECE_BYTES;
use crate::raw::HEADER_BYTES;

/// The class of an item up to this size is looked up in a table, and not searched for.
const MAX_TABLED_BYTES: usize = 4096;
/// From this size on, classes are a little larger than round numbers, so that a value of a round size
/// fits with its key and header.
const ROUND_FROM_BYTES: usize = 1024;
/// The most classes that a user may give a pool.
pub const MAX_GIVEN_CLASSES: usize = 128;
/// The most classes that a pool adds for the slabs of earlier runs.
const MAX_RECOVERED_CLASSES: usize = 512;

/// Names a size class within a shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassId {
    slot: u16,
    number: u16,
}

impl ClassId {
    #[inline]
    pub fn new(slot: usize, number: usize) -> Self {
        let [slot, number] = [slot, number].map(|number| number as u16);
        Self { slot, number }
    }

    /// The slot of the class's pool in the pool table.
    #[inline]
    pub fn slot(self) -> usize {
        self.slot.into()
    }

    /// The position of the class among its pool's classes, from the smallest.
    #[inline]
    pub fn number(self) -> usize {
        self.number.into()
    }
}

/// The chunks that the longest pieces of chains fill. Every pool has a class of this size.
pub fn piece_chunk_bytes(slab_bytes: usize) -> usize {
    (slab_bytes / 4).min(MAX_PIECE_BYTES)
}

/// The chunk sizes of one pool, ascending. The last is a slab.
pub struct ChunkSizes {
    chunk_bytes: Vec<usize>,
    /// The class for each small item size, in words of 8 bytes.
    class_by_words: Vec<u16>,
}

impl ChunkSizes {
    /// One class for each of `payloads`, which are bytes of key and value. The standard sizes
    /// continue above the largest, so that every item has a class.
    pub fn given(payloads: &[usize], marker_bytes: usize, layout: SlabLayout) -> Self {
        let to_chunk = |bytes: &usize| {
            (HEADER_BYTES + marker_bytes + bytes).next_multiple_of(layout.granule_bytes)
        };
        let mut chunk_bytes: Vec<usize> = payloads.iter().map(to_chunk).collect();
        chunk_bytes.retain(|&bytes| bytes <= layout.slab_bytes);
        let largest = chunk_bytes.last().copied().unwrap_or_default();
        chunk_bytes.extend(
            Self::standard(layout, 0)
                .all()
                .filter(|&bytes| bytes > largest),
        );
        chunk_bytes.push(piece_chunk_bytes(layout.slab_bytes));
        Self::new(chunk_bytes)
    }

    /// The sizes for a pool that has about this many `slots`.
    pub fn standard(layout: SlabLayout, slots: usize) -> Self {
        let SlabLayout {
            slab_bytes,
            granule_bytes,
            ..
        } = layout;
        // The end of a slab's last page would be wasted, so share it out among the chunks.
        let widen = |bytes: usize| {
            let bytes = bytes.next_multiple_of(granule_bytes).min(slab_bytes);
            layout.full_length(bytes) / (slab_bytes / bytes) / granule_bytes * granule_bytes
        };
        let small_step = if slots < 100 { 4 } else { 16 };
        let next_small = |&bytes: &usize| {
            Some(widen(
                bytes + (bytes / small_step / granule_bytes).max(1) * granule_bytes,
            ))
        };
        let small = std::iter::successors(Some(widen(HEADER_BYTES + 1)), next_small);
        let mut chunk_bytes: Vec<usize> = small
            .take_while(|&bytes| bytes <= ROUND_FROM_BYTES)
            .collect();

        let steps = if slots < 300 { 4 } else { 12 };
        for power in (ROUND_FROM_BYTES.ilog2()..slab_bytes.ilog2()).map(|shift| 1usize << shift) {
            let extra_bytes = (power / 32).clamp(64, 4096);
            chunk_bytes
                .extend((0..steps).map(|step| widen(power + power * step / steps + extra_bytes)));
        }
        chunk_bytes.extend([piece_chunk_bytes(slab_bytes), slab_bytes]);
        Self::new(chunk_bytes)
    }

    /// Adds those of `others` that are possible chunk sizes. They come from a file, and may be
    /// anything.
    pub fn with(mut self, others: impl Iterator<Item = usize>, granule_bytes: usize) -> Self {
        let possible = HEADER_BYTES + 1..=self.chunk_bytes[self.chunk_bytes.len() - 1];
        let others =
            others.filter(|bytes| possible.contains(bytes) && bytes.is_multiple_of(granule_bytes));
        let others: BTreeSet<usize> = others.collect();
        self.chunk_bytes
            .extend(others.into_iter().take(MAX_RECOVERED_CLASSES));
        Self::new(self.chunk_bytes)
    }

    fn new(mut chunk_bytes: Vec<usize>) -> Self {
        chunk_bytes.sort_unstable();
        chunk_bytes.dedup();
        let mut sizes = Self {
            chunk_bytes,
            class_by_words: Vec::new(),
        };
        sizes.class_by_words = (0..=MAX_TABLED_BYTES / 8)
            .map_while(|words| Some(sizes.search(words * 8)? as u16))
            .collect();
        sizes
    }

    fn search(&self, item_bytes: usize) -> Option<usize> {
        let number = self.chunk_bytes.partition_point(|&size| size < item_bytes);
        (number < self.chunk_bytes.len()).then_some(number)
    }

    /// The smallest class that holds `item_bytes`, if any does.
    #[inline]
    pub fn fitting(&self, item_bytes: usize) -> Option<usize> {
        let tabled = self.class_by_words.get(item_bytes.div_ceil(8));
        tabled
            .map(|&number| number.into())
            .or_else(|| self.search(item_bytes))
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.chunk_bytes.iter().copied()
    }
}
