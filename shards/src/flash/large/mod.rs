//! The engine for large items, like CacheLib's BlockCache. Its space is divided into regions, each
//! of which is written in order and later reclaimed as a whole. An item in a region is an *entry*.
//!
//! | part | owns |
//! |---|---|
//! | [`RegionTable`](table::RegionTable) | each region's generation, item count and progress |
//! | [`RegionIndex`](index::RegionIndex) | the map from a key's hash to its entry |
//! | [`IndexSizer`](index_sizer::IndexSizer) | when that map grows and shrinks |
//! | [`RegionWriter`](writer::RegionWriter) | the write position and the write buffers |
//! | [`SummaryWriter`](summary_writer::SummaryWriter) | the pages that list the entries of write-once pools |
//! | [`RegionReclaimer`](reclaimer::RegionReclaimer) | the order in which regions are reused, and the scans before that |
//!
//! [`LargeEngine`] coordinates the parts, in `engine.rs` and, for write-once pools, in `checkpoints.rs`.

mod checkpoints;
mod engine;
mod entry_ref;
mod geometry;
mod index;
mod index_sizer;
mod index_space;
mod job;
mod queue;
mod reclaimer;
mod scan;
mod sizes;
mod summary;
mod summary_reader;
mod summary_writer;
mod table;
#[cfg(test)]
mod tests;
mod victims;
mod writer;

pub(super) use engine::LargeEngine;
pub(super) use index_sizer::{IndexLimits, LOAD_PERCENT};
pub(super) use index_space::{LINE_BYTES, LINE_SLOTS};
pub(super) use job::LargeJob;
#[cfg(test)]
pub(super) use scan::RegionScan;
pub(super) use sizes::{
    buffer_bytes, index_bytes, index_table_bytes, sparse_table_bytes, undo_bytes,
};
pub(super) use summary_reader::SummaryReader;
pub use summary_writer::CHECKPOINT_MILLIS;
pub(super) use summary_writer::{SUMMARY_BYTES, SummaryKeys};
pub(super) use table::RegionSeeds;
