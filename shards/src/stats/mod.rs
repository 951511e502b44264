//! Statistics: the live counters, the public structs that copy them, and the Prometheus text.
//!
//! # Adding a counter
//!
//! Add its name and doc comment to one list, under `counters` if it only grows, or under `gauges`:
//!
//! | for each | declare it in | and update it with |
//! |---|---|---|
//! | shard | `stats!` in `shard.rs` | `events.counters.NAME.add(n)` |
//! | flash engine | `engine_stats!` in `engines.rs` | `metrics.counters.NAME.add(n)` |
//! | pool or size class | `metrics!` in `pools.rs` | a value where DRAM builds the struct |
//!
//! That declaration makes the public field, its sum over the shards, and its Prometheus series. The
//! doc comment is also the series' HELP text, so write it without links. The field is public API,
//! so run `make api` afterwards.

mod advice;
mod counter;
mod engines;
mod histogram;
mod metric;
mod pools;
mod prometheus;
mod shard;
mod snapshot;

pub use advice::Advice;
pub(crate) use engines::EngineCounters;
pub use engines::{EngineStats, PairStats};
pub use histogram::Histogram;
pub use pools::{ClassStats, PoolStats};
pub use shard::{Counters, Stats};
pub use snapshot::{ShardSnapshot, Snapshot, snapshot_of};
