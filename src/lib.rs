//! An embeddable DRAM + SSD cache on a thread-per-core, shared-nothing design.
//!
//! Each shard owns its slabs, its eviction queues and a slice of the flash file, and runs on a
//! pinned executor. Your own threads read DRAM directly, and write to an idle shard themselves.
//! Other calls reach their shard as messages, or in place from code on its core.
//!
//! ```
//! use slabtier::{Cache, MIB};
//!
//! let cache = Cache::new(16 * MIB)?;
//! let plain = cache.blocking();
//! plain.insert("user:1", "Ada")?;
//! assert_eq!(plain.get("user:1")?.as_deref(), Some(&b"Ada"[..]));
//! # Ok::<(), slabtier::Error>(())
//! ```
//!
//! The same calls are on three handles:
//!
//! | handle | for | from |
//! |---|---|---|
//! | [`Cache`] | async code on any runtime | [`Cache::builder`] |
//! | [`Blocking`] | plain threads | [`Cache::blocking`] |
//! | [`Local`] | tasks on a shard's own core | [`Cache::spawn_on`], or [`attach`] |
//!
//! Operations on one key are linearizable, except that any item may vanish. Once an insert or a
//! remove has returned, no older value of its key is seen again.

#![deny(unsafe_code)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("slabtier needs 64-bit Linux");

mod api;
pub mod attach;
mod config;
#[cfg(doctest)]
mod doctests;
mod error;
mod item;
mod persistence;
mod pools;
mod runtime;
mod startup;
mod transport;

pub use api::{Blocking, Cache, Compact, Cursor, Local, PendingGet, Task, Update};
#[cfg(feature = "aes")]
pub use config::AesXts;
pub use config::{
    Admission, AdmissionPolicy, Advice, Builder, Candidate, Cipher, EngineStats, Engines, Flash,
    Histogram, PairStats, Reclaim, Reinsertion, WriteBudget,
};
pub use error::{Error, ErrorKind, Result};
pub use item::{Draft, Item, LocalItem, Map, OrderedMap, Records};
pub use persistence::{Inspection, Recovery, inspect};
pub use pools::{MemoryMonitor, Pool};
pub use slabtier_shards::persistence::{ColdReason, TierRecovery};
pub use slabtier_shards::{
    Cause, ClassStats, MAX_KEY_BYTES, ParsePolicyError, Policy, PoolStats, Rebalance, Removal,
    ShardSnapshot, Snapshot, Stats, Version,
};

/// 1,024 bytes.
pub const KIB: u64 = 1 << 10;
/// 1,024 KiB.
pub const MIB: u64 = 1 << 20;
/// 1,024 MiB.
pub const GIB: u64 = 1 << 30;
