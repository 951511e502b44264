//! How much memory the large-item engine needs for a given configuration.

use slabtier_io::PAGE_BYTES;

use super::index::{EntryRef, LINE_SLOTS, RegionIndex, SWEPT_SLOTS_PER_STEP};
use super::queue::ReclaimQueue;
use super::table::RegionTable;
use crate::flash::config::RegionsConfig;

const BYTES_PER_REGION: usize = RegionTable::BYTES_PER_REGION + ReclaimQueue::BYTES_PER_REGION;

/// The memory that records what the engine holds.
pub(in crate::flash) fn index_bytes(config: &RegionsConfig) -> usize {
    config.regions * BYTES_PER_REGION
        + config.clean_regions * size_of::<usize>()
        + RegionIndex::bytes(config.index_lines, config.counts_hits())
}

/// How many items the index is sized for.
pub(in crate::flash) fn index_items(config: &RegionsConfig) -> usize {
    config.index_lines * LINE_SLOTS * 10 / 11
}

/// The size of the persistent tables that are kept across a restart.
pub(in crate::flash) fn index_table_bytes(config: &RegionsConfig) -> usize {
    (config.regions + 1) * BYTES_PER_REGION + RegionIndex::bytes(config.index_lines, false)
}

/// The most that the sweeps of one operation add to the store's undo log.
pub(in crate::flash) fn undo_bytes(config: &RegionsConfig) -> usize {
    4 * size_of::<EntryRef>() * SWEPT_SLOTS_PER_STEP.min(config.index_lines * LINE_SLOTS)
}

/// The most memory that write buffers and a scan can use.
pub(in crate::flash) fn buffer_bytes(config: &RegionsConfig, has_listener: bool) -> usize {
    let scan_bytes = config.buffer_bytes + 3 * PAGE_BYTES;
    config.buffers * (config.buffer_bytes + PAGE_BYTES)
        + usize::from(config.scans_regions(has_listener)) * scan_bytes
}
