//! The chunk sizes of a pool's size classes. Small sizes grow in fine steps, because rounding costs
//! them most, and no step is much more than a quarter. A pool with few slabs gets fewer classes,
//! since each class in use needs a slab.

use std::collections::BTreeSet;

use crate::raw::HEADER_BYTES;

/// The class of an item up to this size is looked up in a table, and not searched for.
const MAX_TABLED_BYTES: usize = 4096;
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

/// The chunk sizes of one pool, ascending. The last is a slab.
pub struct ChunkSizes {
    chunk_bytes: Vec<usize>,
    /// The class for each small item size, in words of 8 bytes.
    class_by_words: Vec<u16>,
}

impl ChunkSizes {
    /// One class for each of `payloads`, which are bytes of key and value. The standard sizes
    /// continue above the largest, so that every item has a class.
    pub fn given(
        payloads: &[usize],
        marker_bytes: usize,
        slab_bytes: usize,
        granule_bytes: usize,
    ) -> Self {
        let to_chunk =
            |bytes: &usize| (HEADER_BYTES + marker_bytes + bytes).next_multiple_of(granule_bytes);
        let mut chunk_bytes: Vec<usize> = payloads.iter().map(to_chunk).collect();
        chunk_bytes.retain(|&bytes| bytes <= slab_bytes);
        let largest = chunk_bytes.last().copied().unwrap_or_default();
        let standard = Self::standard(slab_bytes, 0, granule_bytes);
        // The pieces of chains fill this power of two, and must not take larger chunks.
        let is_for_pieces = |bytes: usize| bytes == (slab_bytes / 4).min(64 << 10);
        chunk_bytes.extend(
            standard
                .all()
                .filter(|&bytes| bytes > largest || is_for_pieces(bytes)),
        );

        Self::new(chunk_bytes)
    }

    /// The sizes for a pool that has about this many `slabs`.
    pub fn standard(slab_bytes: usize, slabs: usize, granule_bytes: usize) -> Self {
        let mut chunk_bytes = Vec::new();
        let mut bytes = (HEADER_BYTES + 1).next_multiple_of(granule_bytes);
        while bytes <= slab_bytes {
            // The slab's tail would be wasted, so share it out among the chunks.
            bytes = slab_bytes / (slab_bytes / bytes) / granule_bytes * granule_bytes;
            chunk_bytes.push(bytes);
            let step = match (slabs, bytes) {
                (..100, _) => bytes / 4,
                (_, ..1024) => bytes / 16,
                (..300, _) => bytes / 4,
                _ => bytes / 8,
            };
            let next = bytes + (step / granule_bytes).max(1) * granule_bytes;
            // Every large power of two is a class, for slabs and for the pieces of chains.
            bytes = next.min((bytes + 1).next_power_of_two().max(2048));
        }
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
