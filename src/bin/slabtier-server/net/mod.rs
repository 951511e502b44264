//! Sockets: listening, polling and buffering. Nothing here knows the protocol.

mod buffer_budget;
mod connection;
mod listener;
mod poller;
mod timers;
mod watcher;

pub use buffer_budget::BufferBudget;
pub use connection::{Connection, Input, Output};
pub use listener::{bind, incoming, raise_descriptor_limit};
pub use poller::{Socket, run_poller};
