//! How much of the shard's DRAM budget, and of a state directory, a flash layout needs.

use slabtier_io::PAGE_BYTES;

use crate::flash::config::{BYTES_PER_READ, FlashConfig};
use crate::flash::{large, small};
use crate::raw::StoreSizes;
use crate::stats::EngineCounters;

/// Covers the last page of each of a pair's tables, which is resident however little of it is used.
const TABLE_SLACK_BYTES: usize = 10 * PAGE_BYTES;

impl FlashConfig {
    /// The memory of the engines' indexes, which grows in proportion to the size of flash. It does not
    /// include the sparse tables.
    pub fn index_bytes(&self) -> usize {
        let pairs = self.pairs.iter();
        pairs
            .map(|pair| large::index_bytes(pair) + small::index_bytes(pair))
            .sum()
    }

    /// The size of the staging journals, which exist only in a state directory.
    fn journal_bytes(&self) -> usize {
        let pairs = self.pairs.iter().filter(|_| self.request.has_state_dir);
        pairs
            .map(|pair| pair.small.staged_bytes.next_multiple_of(PAGE_BYTES))
            .sum()
    }

    /// The space of the flash tier's files in a state directory, besides what they borrow from the DRAM tier.
    pub(crate) fn state_bytes(&self) -> usize {
        let store = self.store_sizes();
        store.persistent_bytes
            + store.transient_bytes
            + store.undo_bytes
            + self.journal_bytes()
            + self.index_memory.reserved_bytes
    }

    /// The most memory that the flash tier can use, besides what it borrows from the DRAM tier.
    pub(crate) fn memory_bytes(&self) -> usize {
        let has_listener = self.request.has_listener;
        let buffers = self.pairs.iter().map(|pair| {
            large::buffer_bytes(&pair.large, has_listener)
                + small::buffer_bytes(pair, has_listener)
                + 2 * size_of::<EngineCounters>()
                + TABLE_SLACK_BYTES
        });
        let largest = self.pairs.iter().map(|pair| pair.large.buffer_bytes);
        // One more buffer for the largest read, and one for a copy out of an open write buffer.
        let read_bytes = self.reads * BYTES_PER_READ + 2 * largest.max().unwrap_or(0);
        let store = self.store_sizes();
        let recovery_bytes = store.transient_bytes + store.undo_bytes + self.journal_bytes();
        // Each leaf of the sparse tables has a bit, and each present one a count of holders.
        let leaf_bytes =
            StoreSizes::bitmap_bytes(store.sparse_bytes) + self.index_memory.max_bytes / 1024;
        self.index_bytes()
            + self.index_memory.reserved_bytes
            + leaf_bytes
            + recovery_bytes
            + buffers.sum::<usize>()
            + read_bytes
    }
}
