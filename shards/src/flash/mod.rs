//! The flash tier of one shard. Each layer uses only the layers below it:
//!
//! | layer | files |
//! |---|---|
//! | the tier | `tier.rs` (writes, jobs, a failing device) and `lookup.rs` (gets and walks) |
//! | its parts | `index.rs`, `read_queue.rs`, `job_queue.rs`, `answers.rs`, `health.rs` |
//! | the choice of an engine | `pair.rs`, `select.rs` |
//! | the flush executor's side | `job.rs`, `flusher.rs` |
//! | the engines | `large/`, `small/` |
//! | sizes and stored forms | `config.rs`, `format.rs`, `superblock.rs` |
//!
//! Two rules keep the tier from serving an old value. A write to a key invalidates the key's flash
//! copy before it returns, whatever becomes of the new value. And a copy that cannot be read is
//! invalidated before the miss is reported, so that the copy cannot reappear.

mod answers;
mod config;
mod flusher;
mod format;
mod health;
mod index;
mod job;
mod job_queue;
mod large;
mod location;
mod lookup;
mod metrics;
mod pair;
mod read_queue;
mod select;
mod small;
mod store_layout;
mod superblock;
#[cfg(test)]
mod tests;
mod tier;

pub use config::*;
pub use flusher::Flusher;
pub use format::FORMAT_VERSION;
pub(crate) use index::WalkTarget;
pub use job::Job;
pub use large::{Reclaim, Reinsertion};
pub use select::Selector;
pub(crate) use small::staging_journal_name;
pub use superblock::{Superblock, SuperblockError};
pub(crate) use tier::{Flash, Refusal};

use location::{Engine, Location, ReadPlan, Sequence};
use read_queue as reads;
