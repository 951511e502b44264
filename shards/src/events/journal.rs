//! The journal that a shard keeps for the simulator, which uses it to explain every miss.

use super::loss::Loss;
use crate::KeyHash;

/// Which items an event is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventScope {
    /// The item with this hash.
    Item(KeyHash),
    /// The flash copy with this hash.
    Copy(KeyHash),
    /// The flash copy at this address in the regions.
    Entry(u64),
    /// The flash copies in this range of addresses: a region or a bucket.
    Range(u64, u64),
}

/// One entry of the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The item with this hash was placed at this flash address.
    Placed(KeyHash, u64),
    /// The clean item with this hash was not written again, because the index still has an entry
    /// for it at this address.
    Kept(KeyHash, u64),
    /// A write to a key with this hash invalidated this flash copy. After a collision, the copy is
    /// another key's, and no counter records its loss.
    Invalidated(EventScope, KeyHash),
    /// These items were lost.
    Lost(EventScope, Loss),
}
