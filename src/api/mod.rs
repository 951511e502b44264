//! The three handles and their calls. Each call is written once, over a [`port::Port`].
//! `boxed.rs` compiles it for both ports, and `calls.rs` gives it to every handle.

mod batch;
mod blocking;
mod boxed;
mod cache;
mod calls;
mod compact;
mod conditional;
mod direct;
mod edits;
mod get;
mod handles;
mod iterate;
mod load;
mod local;
mod ops;
mod pending;
mod pools;
mod port;
mod send;
mod stats;
mod task;
mod transact;
mod write_batch;

pub use blocking::Blocking;
pub use cache::Cache;
pub use compact::Compact;
pub use conditional::Update;
pub use iterate::Cursor;
pub use local::Local;
pub(crate) use ops::finite;
pub use pending::PendingGet;
pub use task::Task;
