//! Dividing extents into *blocks*, which log segments and runs of buckets take one at a time.
//!
//! An extent can go back to its pool only when all its blocks are free. To bring that about, one extent at
//! a time is *drained*: none of its blocks is handed out, and merges move its users elsewhere.

use std::ops::Range;

use bitvec::vec::BitVec;

use crate::flash::engine::{ExtentUse, SharedExtents};

/// Whether a request for space can be met.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Supply {
    Ready,
    /// The large-item engine has been asked for a region.
    Coming,
    Exhausted,
}

pub(super) struct BlockPool {
    extents: SharedExtents,
    usage: ExtentUse,
    extent_blocks: usize,
    /// Blocks are numbered through all the extents. Those of a draining extent are not marked as free.
    free: BitVec,
    free_count: usize,
    /// No block before this one is free.
    search_start: usize,
    /// The pool's extents in ascending order, each with how many of its blocks are in use.
    owned: Vec<(usize, usize)>,
    used_count: usize,
    draining: Option<usize>,
}

impl BlockPool {
    /// The most memory that a pool can use, on a device of `extents`.
    pub fn bytes(extents: usize, max_blocks: usize) -> usize {
        extents * size_of::<(usize, usize)>() + max_blocks.div_ceil(8)
    }

    /// A pool of the extents that have `usage`, with all their blocks free until they are
    /// [claimed](Self::claim).
    pub fn new(
        extents: SharedExtents,
        usage: ExtentUse,
        max_extents: usize,
        extent_blocks: usize,
    ) -> Self {
        let owned = extents.borrow().extents_of(usage);
        let mut pool = Self {
            extents,
            usage,
            extent_blocks,
            free: BitVec::repeat(false, max_extents * extent_blocks),
            free_count: 0,
            search_start: 0,
            owned: Vec::new(),
            used_count: 0,
            draining: None,
        };
        owned.into_iter().for_each(|extent| pool.adopt(extent));
        pool
    }

    pub fn extent_blocks(&self) -> usize {
        self.extent_blocks
    }

    pub fn blocks_of(&self, extent: usize) -> Range<usize> {
        extent * self.extent_blocks..(extent + 1) * self.extent_blocks
    }

    pub fn extent_of(&self, block: u32) -> usize {
        block as usize / self.extent_blocks
    }

    pub fn extents(&self) -> impl ExactSizeIterator<Item = usize> {
        self.owned.iter().map(|&(extent, _)| extent)
    }

    pub fn free_count(&self) -> usize {
        self.free_count
    }

    pub fn used_count(&self) -> usize {
        self.used_count
    }

    fn position_of(&self, extent: usize) -> usize {
        self.owned.partition_point(|&(other, _)| other < extent)
    }

    fn adopt(&mut self, extent: usize) {
        self.owned.insert(self.position_of(extent), (extent, 0));
        let blocks = self.blocks_of(extent);
        self.search_start = self.search_start.min(blocks.start);
        self.free_count += blocks.len();
        self.free[blocks].fill(true);
    }

    /// The free extent that the pool can [add](Self::add_extent). If there is none, this asks for one.
    pub fn next_extent(&self) -> Result<usize, Supply> {
        let mut extents = self.extents.borrow_mut();
        extents
            .first_free()
            .ok_or_else(|| match extents.ask_for_region() {
                true => Supply::Coming,
                false => Supply::Exhausted,
            })
    }

    pub fn add_extent(&mut self, extent: usize) {
        assert_eq!(self.extents.borrow_mut().take(self.usage), Some(extent));
        self.adopt(extent);
    }

    /// Takes the first free block on the device.
    pub fn take(&mut self) -> Option<u32> {
        (self.free_count > 0).then_some(())?;
        self.search_start += self.free[self.search_start..].first_one()?;
        self.claim(self.search_start as u32);
        Some(self.search_start as u32)
    }

    /// Takes `block`, which must be free.
    pub fn claim(&mut self, block: u32) {
        assert!(self.free.replace(block as usize, false));
        let position = self.position_of(self.extent_of(block));
        self.owned[position].1 += 1;
        self.free_count -= 1;
        self.used_count += 1;
    }

    /// Frees `block`. No write to it may be in flight.
    pub fn give_back(&mut self, block: u32) {
        let position = self.position_of(self.extent_of(block));
        self.owned[position].1 -= 1;
        self.used_count -= 1;
        if !self.is_draining(block) {
            self.free.set(block as usize, true);
            self.free_count += 1;
            self.search_start = self.search_start.min(block as usize);
        }
    }

    /// Whether `block` is in the extent that is being drained.
    pub fn is_draining(&self, block: u32) -> bool {
        self.draining == Some(self.extent_of(block))
    }

    /// The extent that has the fewest blocks in use, and their number.
    pub fn emptiest(&self) -> Option<(usize, usize)> {
        self.owned
            .iter()
            .rev()
            .min_by_key(|&&(_, used)| used)
            .copied()
    }

    pub fn has_draining_extent(&self) -> bool {
        self.draining.is_some()
    }

    /// Starts to drain `extent`. No other extent may be draining.
    pub fn start_draining(&mut self, extent: usize) {
        assert!(self.draining.replace(extent).is_none());
        let blocks = self.blocks_of(extent);
        self.free_count -= self.free[blocks.clone()].count_ones();
        self.free[blocks].fill(false);
    }

    /// Makes the free blocks of the draining extent available again. `in_use` lists all used blocks.
    pub fn stop_draining(&mut self, in_use: impl Iterator<Item = u32>) {
        let Some(extent) = self.draining.take() else {
            return;
        };
        self.used_count -= self.owned.remove(self.position_of(extent)).1;
        self.adopt(extent);
        let blocks = self.blocks_of(extent);
        (in_use.filter(|&block| blocks.contains(&(block as usize))))
            .for_each(|block| self.claim(block));
    }

    /// Gives the draining extent back to the pool of extents if it is empty, and returns it.
    pub fn finish_draining(&mut self) -> Option<usize> {
        let position = self.position_of(self.draining?);
        let extent = self.draining.take_if(|_| self.owned[position].1 == 0)?;
        self.owned.remove(position);
        self.extents.borrow_mut().give_back(extent);
        Some(extent)
    }

    /// Checks the counts against `in_use`, which lists all used blocks.
    pub fn validate(&self, in_use: impl Iterator<Item = u32>) {
        let mut in_use: Vec<u32> = in_use.collect();
        in_use.sort_unstable();
        assert!(in_use.is_sorted_by(|block, next| block < next));
        assert!(in_use.iter().all(|&block| !self.free[block as usize]));
        assert_eq!(
            (in_use.len(), self.free.count_ones()),
            (self.used_count, self.free_count)
        );
        assert!(
            self.extents()
                .eq(self.extents.borrow().extents_of(self.usage))
        );
        for &(extent, used) in &self.owned {
            assert_eq!(
                in_use
                    .iter()
                    .filter(|&&block| self.extent_of(block) == extent)
                    .count(),
                used
            );
            let free = self.free[self.blocks_of(extent)].count_ones();
            assert!(self.draining == Some(extent) || used + free == self.extent_blocks);
        }
        assert_eq!(
            self.owned.iter().map(|&(_, used)| used).sum::<usize>(),
            self.used_count
        );
    }
}
