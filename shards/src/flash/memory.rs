//! The memory of the flash tables that grow and shrink.
//!
//! The plan sets a little aside for those tables, and they borrow the rest from the DRAM tier. They ask for
//! more than they use, so that the DRAM tier can evict its items before the memory is needed.

use super::config::{FlashConfig, IndexMemoryConfig};
use crate::raw::IndexStore;

pub(super) struct IndexMemory {
    config: IndexMemoryConfig,
    /// The memory that 64 bytes of the tables can come to, with the hits that the regions' index keeps.
    bytes_per_line: usize,
    /// What is borrowed for other things than the tables.
    other_bytes: usize,
    store: IndexStore,
}

const LINE_BYTES: usize = 64;

impl IndexMemory {
    pub fn new(config: &FlashConfig, store: &IndexStore) -> Self {
        let hit_bytes = config.pairs.iter().map(|pair| pair.large.hit_bits());
        let memory = Self {
            config: config.index_memory,
            bytes_per_line: LINE_BYTES + hit_bytes.max().unwrap_or(0),
            other_bytes: 0,
            store: store.clone(),
        };
        memory.set_borrowed(0);
        memory
    }

    /// Borrows `bytes` besides the tables' memory from now on.
    pub fn set_other_bytes(&mut self, bytes: usize) {
        self.other_bytes = bytes;
    }

    fn set_borrowed(&self, borrowed_bytes: usize) {
        let bytes = self.config.reserved_bytes + borrowed_bytes;
        self.store
            .limit_sparse_bytes(bytes / self.bytes_per_line * LINE_BYTES);
    }

    /// Frees some memory that the tables no longer use, and tells `borrow` how much they want from the DRAM
    /// tier. That returns how much of it they can have now. True if there is more to free.
    #[inline]
    pub fn settle(&self, borrow: impl FnOnce(usize) -> usize) -> bool {
        let IndexMemoryConfig {
            reserved_bytes,
            headroom_bytes,
            max_bytes,
            ..
        } = self.config;
        if max_bytes == 0 && self.other_bytes == 0 {
            return false;
        }
        let has_more = self.store.trim_step();
        let used_bytes = self.store.sparse_bytes();
        let wanted_bytes = (used_bytes + headroom_bytes).min(max_bytes).max(used_bytes);
        let table_bytes =
            (wanted_bytes / LINE_BYTES * self.bytes_per_line).saturating_sub(reserved_bytes);
        self.set_borrowed(borrow(table_bytes + self.other_bytes).saturating_sub(self.other_bytes));
        has_more
    }
}
