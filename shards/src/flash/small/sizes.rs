//! How much memory the small-item engine needs for a given configuration.

use slabtier_io::PAGE_BYTES;

use super::buckets::state_bytes;
use super::log::{LINE_SLOTS, Log};
use super::merge_job::MergeJob;
use super::staging::Staging;
use crate::flash::config::{LogConfig, SmallConfig};

/// The memory that records what the engine holds. All of it is kept across a restart.
pub(in crate::flash) fn index_bytes(config: &SmallConfig) -> usize {
    config.buckets * state_bytes(config) + config.log.as_ref().map_or(0, Log::index_bytes)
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
pub(in crate::flash) fn undo_bytes(config: &SmallConfig) -> usize {
    let bucket_bytes = state_bytes(config) + 3 * size_of::<u64>();
    let log_bytes = |log: LogConfig| {
        log.segment_lines * LINE_SLOTS * size_of::<u32>() + 2 * log.merge_buckets * bucket_bytes
    };
    config.log.map_or(0, log_bytes)
}

/// The most memory that staging, page buffers and merge jobs can use.
pub(in crate::flash) fn buffer_bytes(config: &SmallConfig, has_listener: bool) -> usize {
    let merge_bytes = MergeJob::bytes(config, has_listener);
    let job_bytes = match config.log {
        Some(_) => merge_bytes + config.writes * (config.bucket_bytes + PAGE_BYTES),
        None => config.writes * merge_bytes,
    };
    Staging::bytes(config) + job_bytes
}
