//! What the load generator needs from the operating system.

pub mod allocator;
pub mod host;
pub mod interrupt;
pub mod scratch;
pub mod terminal;
