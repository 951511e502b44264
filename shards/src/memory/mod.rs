//! Raw memory behind safe interfaces. All of this crate's `unsafe` is in this folder.

mod arena;
mod cpu;
mod header;
mod lease;
mod mapping;
mod value;

pub(crate) use arena::Arena;
pub(crate) use cpu::match_bytes;
pub use cpu::prefetch;
pub(crate) use header::{ChunkRef, Flag, HEADER_BYTES, Header, MAX_HITS, QUEUES, Shape};
pub(crate) use mapping::{HUGE_PAGE_BYTES, Table};
pub(crate) use value::DraftChunk;
pub use value::{LocalValue, SharedValue};
