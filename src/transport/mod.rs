//! How a call reaches its shard from another thread: the router that finds the shard, the messages
//! and the lanes that carry them, and borrowing, which needs no message.

pub mod borrow;
pub mod endpoint;
mod inline;
pub mod lanes;
pub mod message;
pub mod router;
