//! The three handles and their calls. `calls/` declares each call once for all handles, `ops/` implements it
//! once for any [`Port`](port::Port), and `boxed.rs` compiles that implementation for the two ports.

mod handles;

mod boxed;
mod calls;
mod ops;
mod port;

pub use handles::blocking::Blocking;
pub use handles::cache::Cache;
pub use handles::local::Local;
pub use handles::pending::PendingGet;
pub use handles::task::Task;
pub use ops::compact::Compact;
pub use ops::conditional::Update;
pub use ops::iterate::Cursor;
pub(crate) use ops::write::finite;
