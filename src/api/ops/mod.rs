//! What each call does, written once for any [`Port`](super::port::Port).

pub mod compact;
pub mod conditional;
pub mod edits;
pub mod get;
pub mod get_many;
pub mod iterate;
pub mod load;
mod load_graph;
mod overlap;
pub mod pools;
pub mod stats;
pub mod transact;
pub mod write;
pub mod write_many;
