//! The seam between DRAM and whatever takes the items that DRAM evicts.

use super::policy::logical_clock::LogicalClock;
use crate::KeyHash;
use crate::item::record::Record;

/// Where evicted items go.
pub(crate) trait EvictionSink {
    /// Stores or drops `victim`, and returns true. Returns false if the sink is busy, and the item
    /// then stays in DRAM.
    fn spill(&mut self, victim: &Victim<'_>) -> bool;
}

/// An item that is about to leave DRAM.
pub(crate) struct Victim<'a> {
    pub hash: KeyHash,
    pub record: Record<'a>,
    /// Flash had a copy of this value, and DRAM has not heard that the copy is gone.
    pub is_clean: bool,
    /// How often the item was used in DRAM, as far as its policy has counted: from 0 to 3.
    pub hits: u32,
    pub(super) stamp: u32,
    pub(super) clock: &'a LogicalClock,
}

impl Victim<'_> {
    /// How long ago the item was stored, or last moved to the head of a queue.
    pub fn idle_millis(&self) -> u64 {
        self.clock.age_millis(self.stamp)
    }
}

/// Why DRAM could not make room for an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    /// This call has done its share of the work. Another call will continue it.
    Retry,
    /// The sink cannot take the next victim until flash has finished some writes.
    FlashBusy,
    /// Handles hold all the memory that could store the item.
    Pinned,
    /// The pool has no memory that could store the item, and the state directory has no space for
    /// another slab.
    NoSpace,
    /// The item is larger than a slab, or its pool has been removed.
    TooLarge,
}
