//! One shard's engine: DRAM, flash, and the moves between them.
//!
//! Nothing here blocks, spawns or reads a wall clock. A [`Shard`] and a [`Flusher`] are state
//! machines that are handed a device and a clock and are driven from outside, by pinned
//! executors in production and by a seeded simulator in tests.

#![deny(unsafe_code)]

mod admission;
mod clock;
mod compact;
mod config;
mod dram;
mod events;
mod flash;
mod item;
pub mod persistence;
#[allow(unsafe_code)]
mod raw;
mod shard;
mod stats;
pub mod structured;
#[cfg(test)]
mod testing;

pub use admission::{Admission, AdmissionConfig, AdmissionPolicy, Candidate, WriteLimitConfig};
pub use clock::{Clock, Expiry};
pub use compact::{CompactConfig, CompactSets};
pub use config::{PlanError, ShardConfig};
pub use dram::{
    DramConfig, MAX_GIVEN_CLASSES, ParsePolicyError, Policy, PoolConfig, Rebalance, Shares,
};
pub use events::removal::{Cause, Listener, Removal};
pub use events::{Event, EventScope, Loss};
pub use flash::{
    FORMAT_VERSION, FlashConfig, FlashRequest, Flusher, Job, LogConfig, MAX_PAIRS,
    MIN_REGION_BYTES, PairConfig, PairRequest, Reclaim, RegionsConfig, Reinsertion, Selector,
    SmallConfig, Superblock, SuperblockError,
};
pub use item::key::{Key, KeyHash, KeyHasher, MAX_KEY_BYTES, PoolId};
pub use item::record::Version;
pub use raw::{LocalValue, MAX_COPIED_BYTES, SharedValue, prefetch, prefetch_to_write};
pub use shard::{
    Access, Answer, Blocked, Closing, Condition, DirectRead, Draft, Editor, Failure, Found, Load,
    Lookup, Payload, Pieces, PoolReader, READS_PER_POLL, SUPERVISE_EVERY_MILLIS, Session, Shard,
    Stop, Ticket, Ttl, Txn, Value, WhenFull, first_serial_at,
};
pub use stats::{
    Advice, ClassStats, Counters, EngineStats, Histogram, PairStats, PoolStats, ShardSnapshot,
    Snapshot, Stats, snapshot_of,
};
