//! How much memory the small-item engine needs for a given configuration.

use slabtier_io::PAGE_BYTES;

use super::blocks::BlockPool;
use super::buckets::{HitMask, state_bytes};
use super::log::{LINE_SLOTS, Log, LogBlocks};
use super::merge_job::MergeJob;
use super::rehash::Rehash;
use super::runs::BucketRuns;
use super::staging::Staging;
use crate::flash::config::{LogConfig, PairConfig, SmallConfig};
use crate::raw::StoreSizes;

/// The size of the persistent tables that are kept across a restart.
pub(in crate::flash) fn index_table_bytes(config: &PairConfig) -> usize {
    let small = &config.small;
    match (config.extents, &small.log) {
        (Some(pool), Some(log)) => {
            Log::table_bytes(log)
                + LogBlocks::table_bytes(log, pool.block_pages)
                + BucketRuns::table_bytes(log.partitions)
        }
        (_, log) => {
            let log_bytes = |log: &LogConfig| {
                Log::table_bytes(log) + log.segments * Log::segment_index_bytes(log)
            };
            small.buckets * state_bytes(small) + log.as_ref().map_or(0, log_bytes)
        }
    }
}

/// The memory that records what the engine holds, apart from the sparse tables.
pub(in crate::flash) fn index_bytes(config: &PairConfig) -> usize {
    let list_bytes = (config.extents.zip(config.small.log)).map_or(0, |(pool, log)| {
        let extent_blocks = config.extent_pages() / pool.block_pages;
        2 * BlockPool::bytes(config.large.regions, pool.max_extents * extent_blocks)
            + BucketRuns::list_bytes(log.partitions, config.large.regions * extent_blocks)
    });
    index_table_bytes(config) + list_bytes
}

/// How much of the sparse tables a segment of the log takes, and how much an extent of buckets.
#[derive(Clone, Copy, Default)]
pub(in crate::flash) struct SparseSizes {
    pub segment_bytes: usize,
    pub extent_bytes: usize,
    /// What the tables take at least, and when the engine has the size that it was planned for.
    pub min_bytes: usize,
    pub full_bytes: usize,
    /// The address space of the tables.
    pub table_bytes: usize,
}

impl SparseSizes {
    /// They are all zero with a fixed split.
    pub fn of(config: &PairConfig) -> Self {
        let Some((pool, log)) = config.extents.zip(config.small.log) else {
            return Self::default();
        };
        let bucket_bytes = state_bytes(&config.small) + size_of::<HitMask>();
        let owner_bytes =
            config.extent_pages() / pool.block_pages * BucketRuns::SPARSE_BYTES_PER_BLOCK;
        let extent_bytes = config.extent_pages() * bucket_bytes + owner_bytes;
        let segment_bytes = Log::segment_index_bytes(&log);
        // Each of the four tables ends in a leaf that it does not fill.
        let min_bytes = log.partitions * bucket_bytes + segment_bytes + 4 * StoreSizes::LEAF_BYTES;
        let without_extents = min_bytes + log.segments * segment_bytes;
        Self {
            segment_bytes,
            extent_bytes,
            min_bytes,
            full_bytes: without_extents
                + config.small.buckets.div_ceil(config.extent_pages()) * extent_bytes,
            table_bytes: (without_extents + pool.max_extents * extent_bytes)
                .next_multiple_of(StoreSizes::LEAF_BYTES),
        }
    }
}

/// The sizes of the tables of what has not reached the device: staged changes, merges, and log
/// pages.
pub(in crate::flash) fn pending_table_bytes(config: &SmallConfig) -> [usize; 3] {
    [
        2 * (config.staged_changes + 1),
        config.writes,
        config.log.map_or(0, |_| config.writes),
    ]
    .map(|words| words * size_of::<u64>())
}

/// The most that starting a segment or finishing a merge job adds to the store's undo log.
pub(in crate::flash) fn undo_bytes(config: &PairConfig) -> usize {
    // A move changes two runs, and the hits of one.
    let (changes, config) = (config.extents.map_or(1, |_| 3), &config.small);
    let bucket_bytes = changes * (state_bytes(config) + 3 * size_of::<u64>());
    let log_bytes = |log: LogConfig| {
        log.segment_lines * LINE_SLOTS * size_of::<u32>() + 2 * log.merge_buckets * bucket_bytes
    };
    config.log.map_or(0, log_bytes)
}

/// The most memory that staging, page buffers and merge jobs can use.
pub(in crate::flash) fn buffer_bytes(pair: &PairConfig, has_listener: bool) -> usize {
    let config = &pair.small;
    // A segment whose blocks are apart is read through a copy.
    let pooled_bytes = (pair.extents.and(config.log)).map_or(0, |log| {
        Rehash::bytes(log.merge_buckets, config.bucket_bytes)
            + log.segment_pages * config.bucket_bytes
    });
    let merge_bytes = MergeJob::bytes(config, has_listener) + pooled_bytes;
    let job_bytes = match config.log {
        Some(_) => merge_bytes + config.writes * (config.bucket_bytes + PAGE_BYTES),
        None => config.writes * merge_bytes,
    };
    Staging::bytes(config) + job_bytes
}
