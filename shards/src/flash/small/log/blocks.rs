//! With a pool of extents: the blocks of each log segment, which it takes as it fills.

use std::ops::Range;

use crate::flash::config::{LogConfig, PairConfig};
use crate::flash::engine::{ExtentUse, SharedExtents};
use crate::flash::small::blocks::{BlockPool, Supply};
use crate::raw::{IndexStore, StoredTable};

pub(in crate::flash::small) struct LogBlocks {
    /// For each block's worth of the log's pages, the number of its block plus one, or zero for none.
    stored: StoredTable<u32>,
    block_pages: usize,
    /// How many blocks should be at hand, for use while a merge is freeing others.
    max_spare_blocks: usize,
    /// The log takes no more extents than this.
    pub max_extents: usize,
    pub pool: BlockPool,
}

impl LogBlocks {
    pub fn table_bytes(log: &LogConfig, block_pages: usize) -> usize {
        log.pages() / block_pages * size_of::<u32>()
    }

    /// `None` if the pair has a fixed split.
    pub fn new(
        config: &PairConfig,
        extents: Option<SharedExtents>,
        store: &IndexStore,
    ) -> Option<Self> {
        let (pool, log) = config.extents.zip(config.small.log)?;
        let extent_blocks = config.extent_pages() / pool.block_pages;
        let mut blocks = Self {
            stored: store.persistent_table(log.pages() / pool.block_pages),
            block_pages: pool.block_pages,
            max_spare_blocks: log.partition_segments * log.segment_pages / pool.block_pages,
            max_extents: 1,
            pool: BlockPool::new(extents?, ExtentUse::Log, pool.max_extents, extent_blocks),
        };
        let in_use = blocks
            .stored
            .iter()
            .filter_map(|block| block.checked_sub(1));
        in_use.for_each(|block| blocks.pool.claim(block));
        Some(blocks)
    }

    pub(super) fn block_pages(&self) -> usize {
        self.block_pages
    }

    /// The block of the log's page numbered `number`, if it has one.
    #[inline]
    pub(super) fn block_of(&self, number: usize) -> Option<u32> {
        self.stored[number >> self.block_pages.trailing_zeros()].checked_sub(1)
    }

    /// The page on the device of the log's page numbered `number`. A page without a block is lost, and is
    /// never read.
    #[inline]
    pub(super) fn device_page(&self, number: usize) -> usize {
        self.block_of(number).unwrap_or(0) as usize * self.block_pages
            + (number & (self.block_pages - 1))
    }

    /// Makes sure that the log's page numbered `number` has a block.
    pub(super) fn provide(&mut self, number: usize) -> Supply {
        if self.block_of(number).is_some() {
            return Supply::Ready;
        }
        if self.pool.free_count() == 0 && self.pool.extents().len() < self.max_extents {
            match self.pool.next_extent() {
                Ok(extent) => self.pool.add_extent(extent),
                Err(supply) => return supply,
            }
        }
        let Some(block) = self.pool.take() else {
            return Supply::Exhausted;
        };
        self.stored.replace(number / self.block_pages, block + 1);
        Supply::Ready
    }

    /// Frees the blocks of the log's pages with `numbers`, which start and end with blocks.
    pub(super) fn free(&mut self, numbers: Range<usize>) {
        for number in numbers.step_by(self.block_pages) {
            if let Some(block) = self.block_of(number) {
                self.stored.replace(number / self.block_pages, 0);
                self.pool.give_back(block);
            }
        }
    }

    /// Whether the log is about to have all the blocks that it may.
    pub(super) fn is_low(&self) -> bool {
        let max_blocks =
            self.max_extents.max(self.pool.extents().len()) * self.pool.extent_blocks();
        self.pool.used_count() + self.max_spare_blocks.min(max_blocks / 16) > max_blocks
    }

    pub(super) fn validate(&self) {
        (self.pool).validate(self.stored.iter().filter_map(|block| block.checked_sub(1)));
    }
}
