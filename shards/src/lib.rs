//! One shard's engine: DRAM, flash, and the moves between them. Each layer uses only those below it:
//! `shard` (the calls), `txn` (transactions), `tiers` (one lookup and one write path), and `dram` and `flash`.
//!
//! Nothing here spawns a thread, waits for I/O or reads a wall clock. A [`Shard`] and a [`Flusher`] are state
//! machines that are given a device and a clock, and are driven from outside: by executors in production, and
//! by a seeded simulator in tests.

#![deny(unsafe_code)]

mod admission;
mod call;
mod clock;
mod compact;
mod config;
mod dram;
mod events;
mod flash;
mod item;
pub mod persistence;
mod plan_error;
#[allow(unsafe_code)]
mod raw;
mod shard;
mod stats;
pub mod structured;
#[cfg(test)]
mod testing;
mod tiers;
mod txn;

pub use admission::{Admission, AdmissionConfig, AdmissionPolicy, Candidate, WriteLimitConfig};
pub use call::{Access, Answer, Blocked, CallError, CallId, Failure, Found, Lookup};
pub use clock::{Clock, Expiry};
pub use compact::{CompactConfig, CompactSets};
pub use config::ShardConfig;
pub use dram::{
    DramConfig, MAX_GIVEN_CLASSES, ParsePolicyError, Policy, PoolConfig, PoolShares, Rebalance,
};
pub use events::removal::{Cause, Listener, Removal};
pub use events::{Event, EventScope, Loss};
pub use flash::{
    CHECKPOINT_MILLIS, ExtentsConfig, FORMAT_VERSION, FlashConfig, FlashRequest, Flusher,
    IndexMemoryConfig, Job, LogConfig, MAX_PAIRS, MIN_REGION_BYTES, PairConfig, PairRequest,
    Reclaim, RegionsConfig, Reinsertion, Selector, SmallConfig, Superblock, SuperblockError,
};
pub use item::key::{Key, KeyHash, KeyHasher, MAX_KEY_BYTES, PoolId};
pub use item::record::Version;
pub use plan_error::PlanError;
pub use raw::{LocalValue, MAX_COPIED_BYTES, PageSizes, SharedValue, prefetch, prefetch_to_write};
pub use shard::{
    CallBody, Closing, DirectRead, ListedKey, Op, PoolReader, READS_PER_POLL,
    SUPERVISE_EVERY_MILLIS, Shard, WalkCursor, WhenFull,
};
pub use stats::{
    Advice, ClassStats, Counters, EngineStats, Histogram, PairStats, PoolStats, ShardSnapshot,
    Snapshot, Stats, snapshot_of,
};
pub use tiers::{Load, Turn, first_serial_at};
pub use txn::{CallState, Caller, Condition, Draft, Editor, Payload, Pieces, Ttl, Txn, Value};
