//! The three handles and their calls. Each call is written once, over a [`port::Port`], and
//! `calls.rs` gives it to every handle.

mod batch;
mod blocking;
mod cache;
mod calls;
mod local;
mod ops;
mod port;
mod task;

pub use blocking::Blocking;
pub use cache::Cache;
pub use local::Local;
pub use task::Task;
