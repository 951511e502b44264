//! Reads users' files. `archive` decompresses them, `lines` decodes text, and `trace` parses
//! traces. Nothing here seeks, so pipes work, and only a bounded part of a file is in memory.

pub mod archive;
pub mod lines;
mod stream;
pub mod trace;
mod utf16;

pub use self::stream::quoted;
