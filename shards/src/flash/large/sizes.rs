//! How much memory the large-item engine needs for a given configuration.

use slabtier_io::PAGE_BYTES;

use super::entry_ref::EntryRef;
use super::index::SWEPT_SLOTS_PER_STEP;
use super::index_space::{IndexSpace, LINE_BYTES, LINE_SLOTS};
use super::queue::ReclaimQueue;
use super::table::RegionTable;
use crate::flash::config::{PairConfig, RegionsConfig};
use crate::raw::StoreSizes;

const STORED_BYTES_PER_REGION: usize =
    RegionTable::STORED_BYTES_PER_REGION + ReclaimQueue::BYTES_PER_REGION;

/// The memory that records the state of the regions.
pub(super) fn region_table_bytes(config: &PairConfig) -> usize {
    config.max_regions() * (STORED_BYTES_PER_REGION + RegionTable::OTHER_BYTES_PER_REGION)
}

/// The memory that records what the engine holds, apart from the sparse tables.
pub(in crate::flash) fn index_bytes(config: &PairConfig) -> usize {
    let lines = config.extents.map_or(config.large.index_lines, |_| 0);
    region_table_bytes(config) + IndexSpace::bytes(lines, config.large.hit_bits())
}

/// The size of the persistent tables that are kept across a restart.
pub(in crate::flash) fn index_table_bytes(config: &PairConfig) -> usize {
    (config.max_regions() + 1) * STORED_BYTES_PER_REGION
        + (config.extents).map_or(config.large.index_lines * LINE_BYTES, |_| {
            IndexSpace::STORED_TABLES_BYTES
        })
}

/// The address space of the sparse tables.
pub(in crate::flash) fn sparse_table_bytes(config: &PairConfig) -> usize {
    let lines = config.extents.map_or(0, |extents| extents.max_index_lines);
    (lines * LINE_BYTES).next_multiple_of(StoreSizes::LEAF_BYTES)
}

/// The most that the sweeps of one operation add to the store's undo log.
pub(in crate::flash) fn undo_bytes(config: &PairConfig) -> usize {
    let lines =
        (config.extents).map_or(config.large.index_lines, |extents| extents.max_index_lines);
    4 * size_of::<EntryRef>() * SWEPT_SLOTS_PER_STEP.min(lines * LINE_SLOTS)
}

/// The most memory that write buffers and a scan can use.
pub(in crate::flash) fn buffer_bytes(config: &RegionsConfig, has_listener: bool) -> usize {
    let scan_bytes = config.buffer_bytes + 3 * PAGE_BYTES;
    config.buffers * (config.buffer_bytes + PAGE_BYTES)
        + usize::from(config.scans_regions(has_listener)) * scan_bytes
}
