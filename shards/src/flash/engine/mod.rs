//! The types that every flash engine uses, and the outline that every engine follows.
//!
//! An engine owns extents or a fixed range of the device, and their index. It does no I/O: it describes
//! reads, which the shard submits, and hands out jobs, which the flush executor runs.
//!
//! | purpose | methods |
//! |---|---|
//! | open | `new`, `recover` |
//! | find a key | `may_hold`, `locate` |
//! | finish a read | `state_of`, `decode_read`, `discard_unreadable` |
//! | write | `has_room`, `insert`, `invalidate`, `flush`, `oldest_unwritten` |
//! | run jobs | `next_job`, `finish_job` |
//! | list keys | `walk_steps`, `locate_range` |
//! | clear | `start_clearing`, `clear_step` |
//! | check invariants | `validate` |
//!
//! An engine's job type has `prepare_read`, `execute` and `buffer`, which the flush executor calls.
//! Its `sizes.rs` says how much memory it needs, and its `geometry.rs` computes device addresses.

mod extents;
mod outcome;
mod read;
mod write;

pub(super) use extents::{ExtentMap, ExtentPool, ExtentUse, MIN_REGIONS, SharedExtents};
pub(super) use outcome::{CopyLost, JobOutcome, JobRead, JobWrites};
pub(super) use read::{Location, LogCursor, PageId, ReadPlan, ReadTarget, TargetState};
pub(super) use write::{BufferPool, Sequence};
