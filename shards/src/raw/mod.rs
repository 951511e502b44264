//! Raw memory behind safe interfaces. All of this crate's `unsafe` is in this folder.

mod arena;
mod cpu;
mod header;
mod lease;
mod line;
mod mapping;
mod racy;
mod reader_pins;
mod readers;
mod store;
mod sync;
mod value;
mod versions;
mod view;

pub(crate) use arena::Arena;
pub(crate) use cpu::copy_value;
pub(crate) use cpu::{keep_order, match_bytes};
pub use cpu::{prefetch, prefetch_to_write};
pub(crate) use header::{
    ChunkRef, Flag, HEADER_BYTES, Header, MAX_HITS, QUEUES, SEAL_BYTES, Shape,
};
pub(crate) use line::{LINE_SLOTS, Line};
pub(crate) use mapping::{Backing, HUGE_PAGE_BYTES, Table, Words};
pub(crate) use readers::{ReaderSlot, Readers, count_one};
pub(crate) use store::{IndexStore, StoreSizes, Stored, TABLE_ALIGN_BYTES};
pub(crate) use value::DraftChunk;
pub use value::{LocalValue, SharedValue};
pub(crate) use versions::{SegmentLock, Snapshot, Versions};
pub use view::MAX_COPIED_BYTES;
pub(crate) use view::{ArenaView, BUFFERED_HITS, ItemView, Visit};
