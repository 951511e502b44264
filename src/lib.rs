//! An embeddable cache for byte keys and values, in DRAM and optionally on an SSD.
//!
//! ```
//! use slabtier::{Cache, MIB};
//!
//! let cache = Cache::new(16 * MIB)?.blocking();
//! cache.insert("user:1", "Ada")?;
//! assert_eq!(cache.get("user:1")?.as_deref(), Some(&b"Ada"[..]));
//! # Ok::<(), slabtier::Error>(())
//! ```
//!
//! In async code, on any runtime, leave out [`blocking`](Cache::blocking) and await the same calls.
//! [`Builder`] has the settings, such as a flash tier that stores the items which DRAM evicts:
//!
//! ```
//! use slabtier::{Cache, Flash, MIB};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("cache.bin");
//! # futures_lite::future::block_on(async {
//! let cache = Cache::builder().dram(8 * MIB).flash(Flash::file(path, 32 * MIB)).open()?;
//! cache.insert("user:1", "Ada").await?;
//! assert!(cache.get("user:1").await?.is_some());
//! cache.close().await?;
//! # Ok::<(), slabtier::Error>(()) })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Handles
//!
//! Three handles have the same calls. The examples for those calls are on [`Cache`].
//!
//! | handle | for | from |
//! |---|---|---|
//! | [`Cache`] | async code on any runtime | [`Cache::new`] or [`Cache::builder`] |
//! | [`Blocking`] | plain threads | [`Cache::blocking`] |
//! | [`Local`] | tasks on one of the cache's own cores | [`Cache::spawn_on`], or [`attach`] |
//!
//! # Calls
//!
//! | to | start at |
//! |---|---|
//! | get, insert or remove a key, or many | [`get`](Cache::get), [`get_many`](Cache::get_many) |
//! | load a missing value once for all callers | [`get_or_load`](Cache::get_or_load) |
//! | get without awaiting | [`try_get`](Cache::try_get), [`start_get`](Cache::start_get) |
//! | expire items | [`insert_with_ttl`](Cache::insert_with_ttl), [`with_ttl`](Cache::with_ttl) |
//! | write on a condition | [`insert_if_absent`](Cache::insert_if_absent), [`compare_and_swap`](Cache::compare_and_swap), [`update`](Cache::update) |
//! | write in place | [`allocate`](Cache::allocate), [`write_at`](Cache::write_at) |
//! | store plain types and arrays | [`insert_typed`](Cache::insert_typed), [`array_extend`](Cache::array_extend) |
//! | store records and maps | [`records_push`](Cache::records_push), [`map_insert`](Cache::map_insert), [`ordered_insert`](Cache::ordered_insert) |
//! | store tiny entries of a fixed size | [`compact_get`](Cache::compact_get) |
//! | list the keys | [`next_item`](Cache::next_item) |
//! | divide the memory | [`Pool`], [`add_pool`](Cache::add_pool) |
//! | monitor the cache | [`stats`](Cache::stats), [`snapshot`](Cache::snapshot) |
//! | handle errors | [`ErrorKind`] |
//!
//! # Guarantees
//!
//! - Operations on one key are linearizable, except that any item may vanish. Once an insert or a
//!   remove has succeeded, no older value of its key is seen again.
//! - The cache stays within its [memory budget](Builder::dram).
//! - A DRAM hit never waits for flash, and a failing flash device causes misses, not errors.
//!
//! # Design
//!
//! A hash of the key picks a *shard*, which owns a share of the DRAM and of the flash. Each shard
//! belongs to a *core*: one of the cache's threads. Your own threads read
//! DRAM directly, and write to a shard themselves while its core is idle. Their other calls go to
//! the core as messages.

#![deny(unsafe_code)]
#![warn(clippy::missing_errors_doc)]

#[cfg(not(all(
    any(target_os = "linux", target_os = "macos"),
    target_pointer_width = "64"
)))]
compile_error!("slabtier needs 64-bit Linux or macOS");

mod api;
#[cfg(target_os = "linux")]
pub mod attach;
mod config;
#[cfg(doctest)]
mod doctests;
mod error;
mod item;
mod persistence;
mod pools;
mod runtime;
mod spares;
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
