//! Chunk sizes. They grow in fine steps at small sizes, where rounding costs most, and by at
//! most a quarter above. A pool with few slabs gets fewer classes, since each needs a slab.

use std::collections::BTreeSet;

use crate::raw::HEADER_BYTES;

/// Sizes up to this find their class in a table.
const TABLE_BYTES: usize = 4096;
/// The most classes that a user may give a pool.
pub const MAX_GIVEN_CLASSES: usize = 128;
/// The most that it takes over from earlier runs.
const MAX_KEPT_CLASSES: usize = 512;

/// A class, and the place of its pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ClassId {
    slot: u16,
    at: u16,
}

impl ClassId {
    #[inline]
    pub fn new(slot: usize, at: usize) -> Self {
        let [slot, at] = [slot, at].map(|number| number as u16);
        Self { slot, at }
    }

    #[inline]
    pub fn slot(self) -> usize {
        self.slot.into()
    }

    /// Its place among its pool's classes.
    #[inline]
    pub fn at(self) -> usize {
        self.at.into()
    }
}

/// The chunk sizes of one pool, ascending. The last is a slab.
pub(super) struct Sizes {
    chunk_bytes: Vec<usize>,
    by_words: Vec<u16>,
}

impl Sizes {
    /// For items with each of `payloads` bytes of key and value. The usual steps go on from the
    /// largest, so that every item has a class.
    pub fn given(
        payloads: &[usize],
        seal_bytes: usize,
        slab_bytes: usize,
        granule_bytes: usize,
    ) -> Self {
        let to_chunk =
            |bytes: &usize| (HEADER_BYTES + seal_bytes + bytes).next_multiple_of(granule_bytes);
        let mut chunk_bytes: Vec<usize> = payloads.iter().map(to_chunk).collect();
        chunk_bytes.retain(|&bytes| bytes <= slab_bytes);
        let largest = chunk_bytes.last().copied().unwrap_or_default();
        let usual = Self::usual(slab_bytes, 0, granule_bytes);
        // The pieces of chains fill this power of two, and must not take larger chunks.
        let is_for_pieces = |bytes: usize| bytes == (slab_bytes / 4).min(64 << 10);
        chunk_bytes.extend(
            usual
                .all()
                .filter(|&bytes| bytes > largest || is_for_pieces(bytes)),
        );

        Self::new(chunk_bytes)
    }

    /// For a pool of about `slabs`.
    pub fn usual(slab_bytes: usize, slabs: usize, granule_bytes: usize) -> Self {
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

    /// With those of `others` too that could be a chunk's size.
    pub fn with(mut self, others: impl Iterator<Item = usize>, granule_bytes: usize) -> Self {
        let possible = HEADER_BYTES + 1..=self.chunk_bytes[self.chunk_bytes.len() - 1];
        let others =
            others.filter(|bytes| possible.contains(bytes) && bytes.is_multiple_of(granule_bytes));
        let others: BTreeSet<usize> = others.collect();
        self.chunk_bytes
            .extend(others.into_iter().take(MAX_KEPT_CLASSES));
        Self::new(self.chunk_bytes)
    }

    fn new(mut chunk_bytes: Vec<usize>) -> Self {
        chunk_bytes.sort_unstable();
        chunk_bytes.dedup();
        let mut sizes = Self {
            chunk_bytes,
            by_words: Vec::new(),
        };
        sizes.by_words = (0..=TABLE_BYTES / 8)
            .map_while(|words| Some(sizes.search(words * 8)? as u16))
            .collect();
        sizes
    }

    fn search(&self, item_bytes: usize) -> Option<usize> {
        let at = self.chunk_bytes.partition_point(|&size| size < item_bytes);
        (at < self.chunk_bytes.len()).then_some(at)
    }

    /// The smallest class that holds `item_bytes`, if any does.
    #[inline]
    pub fn fitting(&self, item_bytes: usize) -> Option<usize> {
        let tabled = self.by_words.get(item_bytes.div_ceil(8));
        tabled
            .map(|&at| at.into())
            .or_else(|| self.search(item_bytes))
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.chunk_bytes.iter().copied()
    }
}
