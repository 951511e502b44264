//! One shard, as its executor and the simulator drive it.
//!
//! Each call does a bounded amount of work, and takes effect at once or not at all. `dispatch.rs` has the
//! calls, `state.rs` the polling and background work between them, and `persistence.rs` opening and closing.

mod clear;
mod dispatch;
mod hits;
mod persistence;
mod reader;
mod state;
mod walk;
mod walk_cursor;

pub use dispatch::{CallBody, Op};
pub use persistence::Closing;
pub use reader::{DirectRead, PoolReader, WhenFull};
pub use state::{READS_PER_POLL, SUPERVISE_EVERY_MILLIS, Shard};
pub use walk::ListedKey;
pub use walk_cursor::WalkCursor;
