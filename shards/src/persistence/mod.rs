//! The rules and formats of warm restarts.
//!
//! A *run* is one life of a cache, from opening to closing or being killed. Each run has a random
//! *token*, and writes a record of itself (`run_record.rs`) to the state directory and to flash.
//! The next run compares the two records to decide what it can recover (`recovery_plan.rs`). Each
//! shard then checks that its own saved state belongs to the recorded run (`state_keys.rs`).
//! The record also says what time it was for the cache (`clock_record.rs`).

mod clock_record;
mod context;
mod outcome;
mod recovery_plan;
mod run_record;
mod shard_dir;
mod state_keys;
#[cfg(test)]
mod tests;

pub use clock_record::{ClockRecord, HostTime};
pub use context::{Checkpoints, ImageReader, RecoveryContext};
pub use outcome::{ColdReason, TierRecovery};
pub use recovery_plan::{FlashSource, FoundRecord, RecoveryPlan};
pub use run_record::{RunRecord, RunRecordError, SavedPool, WriteOncePool};
pub use shard_dir::ShardDir;
pub(crate) use state_keys::StateKeys;
pub use state_keys::digest;
