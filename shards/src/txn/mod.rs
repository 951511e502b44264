//! Transactions: the calls that depend on what a key holds, in whichever tier that is.
//!
//! A transaction is a function that runs from its start on each attempt. An attempt that needs a read or
//! memory stops before it has changed anything, and the attempt that gets through takes effect in one step.

mod chain;
mod draft;
mod editor;
mod state;
mod transaction;

pub use chain::{Pieces, Value};
pub use draft::{Draft, Payload};
pub use editor::Editor;
pub(crate) use state::WalkStep;
pub use state::{CallState, Caller};
pub use transaction::{Condition, Ttl, Txn};
