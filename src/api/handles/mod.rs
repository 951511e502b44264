//! The three handles, the calls on them that need no shard, and the results of tasks and pending
//! gets.

pub mod accessors;
pub mod blocking;
pub mod cache;
pub mod local;
pub mod pending;
pub mod task;
