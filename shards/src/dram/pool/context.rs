//! What the pools of one shard have in common.

use std::rc::Rc;

use crate::KeyHasher;
use crate::dram::alloc::allocator::SlabAllocator;
use crate::dram::alloc::space::{ReturnFor, SpareReturn};
use crate::dram::limits::MemoryLimits;
use crate::events::ShardEvents;
use crate::raw::Arena;

/// The parts of the tier that a pool works with but does not own. They are stored together, so that
/// passing them to a pool costs one pointer.
pub struct PoolContext {
    pub allocator: SlabAllocator,
    pub limits: MemoryLimits,
    pub hasher: KeyHasher,
    pub events: Rc<ShardEvents>,
    pub now_millis: u64,
    /// A pool may be over its limit, or have an index to shrink or a slab to release.
    pub needs_maintenance: bool,
    /// The slot of the pool that is being cleared. Its items must not move, or they could land
    /// behind the cursor and survive.
    pub clearing_slot: Option<usize>,
}

impl PoolContext {
    #[inline(always)]
    pub fn arena(&self) -> &Arena {
        self.allocator.arena()
    }

    /// The slabs and tables of all pools, and the spare slabs.
    #[inline]
    pub fn resident_bytes(&self) -> usize {
        self.allocator.resident_bytes() + self.limits.table_bytes()
    }

    /// Whether the budget lets one more slab become resident.
    pub fn may_grow(&self) -> bool {
        self.resident_bytes() + self.allocator.slab_bytes() <= self.limits.budget_bytes()
    }

    /// Updates the `dram_bytes` statistic.
    pub fn publish_resident_bytes(&self) {
        let bytes = self.resident_bytes() as u64;
        self.events.counters.dram_bytes.set(bytes);
    }

    /// Returns the memory of one spare slab to the kernel.
    pub fn return_spare_slab(&mut self, purpose: ReturnFor) -> SpareReturn {
        let outcome = self.allocator.return_spare(purpose);
        self.publish_resident_bytes();
        outcome
    }
}
