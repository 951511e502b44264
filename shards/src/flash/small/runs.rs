//! With a pool of extents: the blocks that hold each partition's *run* of buckets.
//!
//! A merge can *move* a partition to a new run, which has other blocks and any number of them. The old run
//! stays valid for the keys that the merge has not reached, and is freed when the merge ends. One partition
//! moves at a time.
//!
//! A run that has lost blocks to a resize has *holes*, whose buckets are always empty. Its next merge moves it.

use std::collections::HashMap;
use std::mem;
use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::blocks::BlockPool;
use crate::raw::{IndexStore, StoredTable};

/// The first run's tenant. The tenants of log segments are lower.
const FIRST_TENANT: u32 = 1 << 31;
/// Stands for a hole in a list of blocks.
const HOLE: u32 = u32::MAX;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredRun {
    /// New for each run, and zero if there is no run.
    tenant: u32,
    blocks: u32,
    /// The size of the records in the run, as of its last merge.
    record_bytes: u64,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredMove {
    partition: u32,
    /// How many buckets of the new run have been written.
    moved_buckets: u32,
    /// The generation that those buckets start from. It rises when a run ends in the middle of a move,
    /// because the next bucket may have been written already.
    generation: u32,
    /// How many runs there have ever been.
    runs: u32,
}

/// Which block of which run a block is. Once that run is gone, this means nothing.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct BlockOwner {
    tenant: u32,
    nth: u32,
}

/// Run `n` is that of partition `n`. The run after the last of those is the one that a partition is moving to.
pub(super) struct BucketRuns {
    stored: StoredTable<StoredRun>,
    stored_move: StoredTable<StoredMove>,
    owners: StoredTable<BlockOwner>,
    /// The blocks of each run, in order.
    blocks: Vec<Vec<u32>>,
    block_shift: u32,
    pub pool: BlockPool,
}

impl BucketRuns {
    pub const SPARSE_BYTES_PER_BLOCK: usize = size_of::<BlockOwner>();

    pub fn table_bytes(partitions: usize) -> usize {
        (partitions + 1) * size_of::<StoredRun>() + size_of::<StoredMove>()
    }

    /// The memory of the lists of blocks, for a device that has room for `blocks`.
    pub fn list_bytes(partitions: usize, blocks: usize) -> usize {
        (partitions + 1) * 2 * size_of::<Vec<u32>>() + blocks * size_of::<u32>()
    }

    /// The runs have no blocks until they are [recovered](Self::recover).
    pub fn new(
        partitions: usize,
        max_blocks: usize,
        block_pages: usize,
        pool: BlockPool,
        store: &IndexStore,
    ) -> Self {
        Self {
            stored: store.persistent_table(partitions + 1),
            stored_move: store.persistent_table(1),
            owners: store.sparse_table(max_blocks),
            blocks: vec![Vec::new(); partitions + 1],
            block_shift: block_pages.ilog2(),
            pool,
        }
    }

    /// The owners of an extent's blocks must be held for as long as the pool has the extent.
    pub fn owners_mut(&mut self) -> &mut StoredTable<impl Sized + use<>> {
        &mut self.owners
    }

    /// Finds the blocks of an earlier process's runs.
    pub fn recover(&mut self) {
        let mut run_of_tenant = HashMap::new();
        for (run, stored) in self
            .stored
            .iter()
            .enumerate()
            .filter(|(_, run)| run.blocks > 0)
        {
            self.blocks[run] = vec![HOLE; stored.blocks as usize];
            run_of_tenant.insert(stored.tenant, run);
        }
        let extents: Vec<usize> = self.pool.extents().collect();
        for extent in extents {
            for block in self.pool.blocks_of(extent) {
                let BlockOwner { tenant, nth } = self.owners[block];
                if let Some(&run) = run_of_tenant.get(&tenant) {
                    self.blocks[run][nth as usize] = block as u32;
                    self.pool.claim(block as u32);
                }
            }
        }
        self.stored_move.update(0, |stored| {
            stored.generation = stored.generation.wrapping_add(1)
        });
    }

    #[inline]
    pub fn new_run(&self) -> usize {
        self.blocks.len() - 1
    }

    #[inline]
    pub fn block_pages(&self) -> usize {
        1 << self.block_shift
    }

    /// The length of `run` in blocks, with its holes.
    pub fn len(&self, run: usize) -> usize {
        self.blocks[run].len()
    }

    /// The blocks that `run` has.
    pub fn blocks(&self, run: usize) -> impl Iterator<Item = u32> {
        without_holes(&self.blocks[run])
    }

    pub fn all_blocks(&self) -> impl Iterator<Item = u32> {
        self.blocks.iter().flat_map(|blocks| without_holes(blocks))
    }

    /// Makes a hole of each block of `run` in the extents from `first_extent` on.
    pub fn cut_off(&mut self, run: usize, first_extent: usize) {
        for block in self.blocks[run].iter_mut().filter(|block| **block != HOLE) {
            if self.pool.extent_of(*block) >= first_extent {
                self.owners
                    .replace(*block as usize, BlockOwner { tenant: 0, nth: 0 });
                self.pool.give_back(mem::replace(block, HOLE));
            }
        }
    }

    /// The pages of `extent`.
    pub fn pages_of(&self, extent: usize) -> Range<usize> {
        let blocks = self.pool.blocks_of(extent);
        blocks.start << self.block_shift..blocks.end << self.block_shift
    }

    /// How many buckets `run` has. A run without blocks has one, which is always empty.
    #[inline]
    pub fn buckets(&self, run: usize) -> usize {
        (self.blocks[run].len() << self.block_shift).max(1)
    }

    /// The page of the `nth` bucket of `run`, unless the run has no block for it.
    #[inline]
    pub fn page_of(&self, run: usize, nth: usize) -> Option<usize> {
        let block = *self.blocks[run]
            .get(nth >> self.block_shift)
            .filter(|&&block| block != HOLE)? as usize;
        Some(block << self.block_shift | nth & (self.block_pages() - 1))
    }

    #[inline]
    pub fn tenant(&self, run: usize) -> u32 {
        self.stored[run].tenant
    }

    pub fn record_bytes(&self, run: usize) -> usize {
        self.stored[run].record_bytes as usize
    }

    pub fn set_record_bytes(&mut self, run: usize, bytes: usize) {
        self.stored
            .update(run, |stored| stored.record_bytes = bytes as u64);
    }

    /// The partition that is moving, and how many buckets of its new run have been written.
    #[inline]
    pub fn moving(&self) -> Option<(usize, usize)> {
        let StoredMove {
            partition,
            moved_buckets,
            ..
        } = self.stored_move[0];
        (!self.blocks[self.new_run()].is_empty())
            .then_some((partition as usize, moved_buckets as usize))
    }

    /// The generation that the buckets of the new run have before they are written.
    pub fn first_generation(&self) -> u16 {
        self.stored_move[0].generation as u16
    }

    /// Starts to move `partition` to a run of `blocks`. The pool must have that many free.
    pub fn start_move(&mut self, partition: usize, blocks: usize, store: &IndexStore) {
        let runs = self.stored_move.update(0, |stored| {
            (stored.partition, stored.moved_buckets) = (partition as u32, 0);
            stored.runs = stored.runs.wrapping_add(1);
            stored.runs
        });
        let (tenant, new_run) = (FIRST_TENANT | runs, self.new_run());
        self.blocks[new_run].reserve_exact(blocks);
        for nth in 0..blocks as u32 {
            let block = self.pool.take().expect("enough blocks are free");
            self.owners
                .replace(block as usize, BlockOwner { tenant, nth });
            self.blocks[new_run].push(block);
            // The owners mean nothing until the run is stored, so they need not share its commit.
            store.commit();
        }
        let run = StoredRun {
            tenant,
            blocks: blocks as u32,
            record_bytes: 0,
        };
        self.stored.replace(new_run, run);
    }

    /// Records that `buckets` more of the new run have been written. After the last one, the new run
    /// replaces the old.
    pub fn advance_move(&mut self, buckets: usize) {
        self.stored_move
            .update(0, |stored| stored.moved_buckets += buckets as u32);
        let ((partition, moved), new_run) = (
            self.moving().expect("a partition is moving"),
            self.new_run(),
        );
        if moved == self.buckets(new_run) {
            self.free_run(partition);
            self.blocks.swap(partition, new_run);
            let run = self.stored.replace(new_run, StoredRun::default());
            self.stored.replace(partition, run);
        }
    }

    /// Leaves `run` without blocks.
    pub fn free_run(&mut self, run: usize) {
        without_holes(&mem::take(&mut self.blocks[run]))
            .for_each(|block| self.pool.give_back(block));
        self.stored.replace(run, StoredRun::default());
    }

    pub fn stop_draining(&mut self) {
        self.pool
            .stop_draining(self.blocks.iter().flat_map(|blocks| without_holes(blocks)));
    }
}

fn without_holes(blocks: &[u32]) -> impl Iterator<Item = u32> {
    blocks.iter().copied().filter(|&block| block != HOLE)
}
