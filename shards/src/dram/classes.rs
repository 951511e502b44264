//! Chunk sizes. They grow in fine steps at small sizes, where rounding costs most, and by at
//! most a quarter above. A shard with few slabs gets fewer classes, since each needs a slab.

use crate::memory::HEADER_BYTES;

/// Sizes up to this find their class in a table.
const TABLE_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ClassId(pub u16);

impl ClassId {
    #[inline]
    pub fn at(self) -> usize {
        usize::from(self.0)
    }
}

pub(super) struct Classes {
    chunk_bytes: Vec<usize>,
    by_words: Vec<ClassId>,
}

impl Classes {
    pub fn new(slab_bytes: usize, slabs: usize, granule_bytes: usize) -> Self {
        let mut chunk_bytes = Vec::new();
        let mut bytes = (HEADER_BYTES + 1).next_multiple_of(granule_bytes);
        while bytes <= slab_bytes {
            // The slab's tail would be wasted, so share it out among the chunks.
            bytes = slab_bytes / (slab_bytes / bytes) / granule_bytes * granule_bytes;
            chunk_bytes.push(bytes);
            let step = match (slabs, bytes) {
                (..100, _) => bytes / 4,
                (_, ..1024) => bytes / 16,
                _ => bytes / 8,
            };
            let next = bytes + (step / granule_bytes).max(1) * granule_bytes;
            // Every large power of two is a class, for slabs and for the pieces of chains.
            bytes = next.min((bytes + 1).next_power_of_two().max(2048));
        }
        let mut classes = Self {
            chunk_bytes,
            by_words: Vec::new(),
        };
        classes.by_words = (0..=TABLE_BYTES.min(slab_bytes) / 8)
            .map_while(|words| classes.search(words * 8))
            .collect();
        classes
    }

    fn search(&self, item_bytes: usize) -> Option<ClassId> {
        let at = self.chunk_bytes.partition_point(|&size| size < item_bytes);
        (at < self.len()).then_some(ClassId(at as u16))
    }

    /// The smallest class that holds `item_bytes`, if any does.
    #[inline]
    pub fn fitting(&self, item_bytes: usize) -> Option<ClassId> {
        let tabled = self.by_words.get(item_bytes.div_ceil(8)).copied();
        tabled.or_else(|| self.search(item_bytes))
    }

    #[inline]
    pub fn chunk_bytes(&self, class: ClassId) -> usize {
        self.chunk_bytes[class.at()]
    }

    pub fn len(&self) -> usize {
        self.chunk_bytes.len()
    }
}
