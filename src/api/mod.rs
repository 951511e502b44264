//! The three handles and their calls. Each call is written once, over a [`port::Port`].
//! `boxed.rs` compiles it for both ports, and `calls.rs` gives it to every handle.

mod boxed;
mod calls;
mod handles;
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
