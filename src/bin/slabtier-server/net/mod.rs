//! Sockets: listening, waiting on them, and their buffers. Nothing here knows the protocol.

mod accept;
mod buffers;
mod poller;
mod wire;

pub use accept::{accept, allow_descriptors, bind, incoming};
pub use buffers::Buffers;
pub use poller::{Socket, start_pollers};
pub use wire::{Input, Output, Wire};
