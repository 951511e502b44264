//! Raw memory behind safe interfaces. All of this crate's `unsafe` is in this folder.
//!
//! A *pin* keeps a chunk from being changed or reused while a handle refers to it. There are three
//! kinds:
//!
//! | pin | taken by | dropped by | kept in |
//! |---|---|---|---|
//! | `local_pins` | the shard | the same thread | a plain count in the item's header |
//! | `remote_pins` | the shard, for a reply or a draft | any thread | that count, until the shard collects the pin |
//! | `reader_pins` | a direct reader | any thread | a table of atomics beside the arena |

mod arena;
mod cpu;
mod header;
mod index_line;
mod index_store;
mod local_pins;
mod mapping;
mod pages;
mod racy;
mod reader_pins;
mod readers;
mod remote_pins;
mod seqlock;
mod sync;
mod table;
mod value;
mod view;

pub(crate) use arena::Arena;
pub(crate) use cpu::{copy_value, order_writes};
pub use cpu::{prefetch, prefetch_to_write};
pub(crate) use header::{
    COMMIT_MARKER_BYTES, ChunkRef, Flag, HEADER_BYTES, Header, MAX_HITS, QUEUES, Shape,
};
pub(crate) use index_line::{IndexLine, LINE_SLOTS};
pub(crate) use index_store::{IndexStore, StoreSizes, StoredTable, TABLE_ALIGN_BYTES};
pub(crate) use mapping::Backing;
pub use pages::PageSizes;
pub(crate) use readers::{Readers, count_one};
pub(crate) use seqlock::{SegmentLock, SeqLocks, SeqSnapshot};
pub(crate) use table::{AtomicWords, Table};
pub(crate) use value::DraftChunk;
pub use value::{LocalValue, SharedValue};
pub use view::MAX_COPIED_BYTES;
pub(crate) use view::{ArenaView, ItemView, ReadGuard};

/// How many hits a reader slot can buffer. It is defined here so that the model checker, which
/// compiles `readers.rs` by itself, can use a smaller number.
pub(crate) const BUFFERED_HITS: usize = 128;
