//! Deciding how large the regions' index should be, from the sizes of the entries that are being written.

use super::index_space::{IndexSpace, IndexTable, LINE_BYTES, LINE_SLOTS};
use super::table::RegionTable;
use crate::flash::engine::MIN_REGIONS;

/// The mean size follows about this many of the latest entries.
const MEAN_ENTRIES: usize = 1024;
/// The share of its slots that the index should use when the engine is full. Lines start to overflow
/// above that, and drop entries whose keys are not known.
pub(in crate::flash) const LOAD_PERCENT: usize = 75;
/// The same with a removal listener, which needs the keys.
const LISTENER_LOAD_PERCENT: usize = 45;
/// A burst of short entries may make the index at most this many times as large, in one step.
const MAX_GROWTH: usize = 16;
/// A table needs two lines, since each key has a choice of two.
const MIN_TABLE_LINES: usize = 2;

/// What the index can count on.
#[derive(Clone, Copy)]
pub(in crate::flash) struct IndexLimits {
    /// The space that the engine can fill.
    pub capacity_bytes: usize,
    /// The memory that the tables may have.
    pub max_bytes: usize,
    /// False while the cache closes, when there is no time for a table to drain.
    pub may_shrink: bool,
}

pub(super) struct IndexSizer {
    mean_entry_bytes: f32,
    /// How many entries the mean is of, up to [`MEAN_ENTRIES`].
    entries: usize,
    load_percent: usize,
    /// Something has changed since the last decision.
    is_due: bool,
    /// The index has to grow, and can add no table until a draining one is gone.
    is_making_way: bool,
}

impl IndexSizer {
    pub fn new(has_listener: bool) -> Self {
        Self {
            mean_entry_bytes: f32::INFINITY,
            entries: 0,
            is_due: false,
            is_making_way: false,
            load_percent: if has_listener {
                LISTENER_LOAD_PERCENT
            } else {
                LOAD_PERCENT
            },
        }
    }

    /// Starts from the entries that an earlier run left. The first new entry replaces their mean, because
    /// closing may have put items of any size in the regions.
    pub fn recover(&mut self, regions: &RegionTable) {
        if regions.total_live_items() > 0 {
            self.mean_entry_bytes =
                regions.total_live_bytes() as f32 / regions.total_live_items() as f32;
        }
    }

    #[inline]
    pub fn record_entry(&mut self, bytes: usize) {
        self.make_due();
        self.entries = (self.entries + 1).min(MEAN_ENTRIES);
        self.mean_entry_bytes = match self.entries {
            1 => bytes as f32,
            entries => {
                self.mean_entry_bytes + (bytes as f32 - self.mean_entry_bytes) / entries as f32
            }
        };
    }

    #[inline]
    pub fn make_due(&mut self) {
        self.is_due = true;
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    pub fn is_making_way(&self) -> bool {
        self.is_making_way
    }

    fn lines_for(&self, items: usize) -> usize {
        items * 100 / self.load_percent / LINE_SLOTS
    }

    /// How many items an index of `lines` is meant for.
    pub fn items_in(&self, lines: usize) -> usize {
        lines * LINE_SLOTS * self.load_percent / 100
    }

    /// Starts to grow or to shrink `space`, if it does not suit the items and the `limits`.
    pub fn resize(&mut self, space: &mut IndexSpace, regions: &RegionTable, limits: IndexLimits) {
        self.is_due = false;
        self.is_making_way &= space.has_all_tables();
        if space.is_growing() || self.is_making_way {
            return;
        }
        let draining = space.tables().iter().filter(|table| table.is_draining);
        let draining_items: usize = draining.map(|table| table.occupied).sum();
        let lines = space.active_lines();
        let needed = self.lines_for(regions.total_live_items().saturating_sub(draining_items));
        let needed_when_full =
            self.lines_for((limits.capacity_bytes as f32 / self.mean_entry_bytes) as usize);
        // Growing starts early, because the memory has to come from the DRAM tier first.
        let is_overfull = needed > lines * 9 / 8 && needed_when_full > lines / 2;
        if self.entries > 0
            && (is_overfull || (needed > lines / 2 && needed_when_full > lines * 9 / 8))
        {
            let least = (lines / 4).max(MIN_TABLE_LINES);
            let more_lines =
                (needed_when_full.saturating_sub(lines)).clamp(least, lines * MAX_GROWTH);
            let max_lines = (limits.max_bytes / LINE_BYTES).saturating_sub(space.lines());
            let has_grown = grow(space, more_lines, max_lines);
            if !has_grown && is_overfull && limits.may_shrink {
                self.is_making_way = make_way(space, max_lines);
            }
        } else if limits.may_shrink
            && needed_when_full < lines / 3
            && let Some(largest) = find_table(space, false, |table| table.lines as isize)
        {
            space.set_draining(largest, true);
        }
    }
}

/// Among the tables after the first that are draining, or that are not, the one of greatest `rank`.
fn find_table(
    space: &IndexSpace,
    is_draining: bool,
    rank: impl Fn(&IndexTable) -> isize,
) -> Option<usize> {
    let tables = space.tables().iter().enumerate().skip(1);
    let candidates = tables.filter(|(_, table)| table.is_draining == is_draining);
    Some(candidates.max_by_key(|(_, table)| rank(table))?.0)
}

/// Gives the index about `lines` more, from a draining table if one suits or no table can be added. A new
/// table may have at most `max_lines`. False if neither is possible.
fn grow(space: &mut IndexSpace, lines: usize, max_lines: usize) -> bool {
    let nearest = find_table(space, true, |table| -(table.lines.abs_diff(lines) as isize));
    let suits =
        nearest.is_some_and(|table| (lines / 2..=lines * 2).contains(&space.tables()[table].lines));
    // A table that adds little is not worth the lookups that it costs.
    let min_lines = (space.active_lines() / 8).max(MIN_TABLE_LINES);
    let has_started =
        !suits && max_lines >= min_lines && space.start_growing(lines.min(max_lines), min_lines);
    if let Some(table) = nearest.filter(|_| !has_started) {
        space.set_draining(table, false);
    }
    has_started || nearest.is_some()
}

/// Starts to drain the smallest table, if the index can have no more tables, and has the memory to replace that
/// one by a table of at least twice its size. True if it did.
fn make_way(space: &mut IndexSpace, max_lines: usize) -> bool {
    let smallest = find_table(space, false, |table| -(table.lines as isize));
    let replaced = smallest
        .filter(|&table| space.has_all_tables() && space.tables()[table].lines <= max_lines);
    replaced
        .inspect(|&table| space.set_draining(table, true))
        .is_some()
}

/// A draining table whose items must be dropped rather than waited for: its memory is needed, the index
/// `is_making_way` for a larger table, or the engine has lost nearly all its space and might never reclaim its last
/// regions.
pub(super) fn table_to_drop(
    space: &IndexSpace,
    regions: &RegionTable,
    limits: IndexLimits,
    is_making_way: bool,
) -> Option<usize> {
    let table = find_table(space, true, |table| table.lines as isize)?;
    let is_squeezed = regions.count_owned() <= MIN_REGIONS + 1
        && limits.capacity_bytes <= (MIN_REGIONS + 2) * regions.geometry().region_bytes();
    (limits.may_shrink
        && (is_making_way || is_squeezed || space.lines() * LINE_BYTES > limits.max_bytes))
        .then_some(table)
}
