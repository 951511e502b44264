//! The flash tier of one shard. Each layer uses only the layers below it:
//!
//! | layer | files |
//! |---|---|
//! | the tier | `tier.rs` (writes, jobs, a failing device) and `lookup.rs` (gets and walks) |
//! | its parts | `index.rs`, `memory.rs`, `read_queue.rs`, `job_queue.rs`, `answers.rs`, `health.rs`, `outage.rs` |
//! | the choice of an engine, and its share of the space | `pair.rs`, `balance.rs`, `closing.rs` |
//! | the flush executor's side | `job.rs`, `probe.rs`, `flusher.rs`, `heartbeat.rs` |
//! | dividing the device and memory | `layout/` |
//! | the engines | `large/`, `small/` |
//! | what the engines share | `engine/`, `metrics.rs` |
//! | sizes and stored forms | `config/`, `format.rs`, `superblock.rs` |
//!
//! Two rules keep the tier from serving an old value. A write to a key invalidates the key's flash
//! copy before it returns, whatever becomes of the new value. And a copy that cannot be read is
//! invalidated before the miss is reported, so that the copy cannot reappear.

mod answers;
mod balance;
mod closing;
mod config;
mod engine;
mod flusher;
mod format;
mod health;
mod heartbeat;
mod index;
mod job;
mod job_queue;
mod large;
mod layout;
mod lookup;
mod memory;
mod metrics;
mod outage;
mod pair;
mod probe;
mod read_queue;
mod small;
mod superblock;
#[cfg(test)]
mod tests;
mod tier;

pub use config::*;
pub use flusher::Flusher;
pub(crate) use format::ChecksumSeed;
pub use format::FORMAT_VERSION;
pub(crate) use index::WalkTarget;
pub use job::Job;
pub use large::CHECKPOINT_MILLIS;
pub(crate) use small::staging_journal_name;
pub use superblock::{Superblock, SuperblockError};
pub(crate) use tier::{Flash, Refusal};
