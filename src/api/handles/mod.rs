//! The handles that users hold, and the calls on them that need no shard.

pub mod accessors;
pub mod blocking;
pub mod cache;
pub mod local;
pub mod pending;
pub mod task;
