//! The index from a key's hash to its entry in a region. A key may be in either of two cache lines in each
//! of the index's tables.
//!
//! A sweep empties dead slots before the low bits of their region's generation repeat.

use std::ops::{Range, RangeInclusive};

use super::entry_ref::{EntryRef, TAG_SHIFT, tag_of};
use super::index_space::{IndexSpace, IndexTable, LINE_SLOTS};
use super::table::RegionTable;
use crate::KeyHash;
use crate::item::key::scale;
use crate::raw::{IndexStore, prefetch};

pub(super) const SWEPT_SLOTS_PER_STEP: usize = 4096;
const RECOVERED_SLOTS_PER_COMMIT: usize = 512;
/// A key's two lines are close together, so that a walk finds a range of keys in one run of lines.
const MAX_LINE_DISTANCE: usize = 64;

/// How many lines a key's second line is after its first, in a table of `lines`.
#[inline]
fn line_distance(tag: u64, lines: usize) -> usize {
    1 + scale(tag << TAG_SHIFT, MAX_LINE_DISTANCE.min(lines - 1))
}

#[inline]
fn slots_of(table: &IndexTable, line: usize) -> Range<usize> {
    let first = (table.first_line + line) * LINE_SLOTS;
    first..first + LINE_SLOTS
}

/// It keeps the counts of live items in the [`RegionTable`] equal to its own live slots.
pub(super) struct RegionIndex {
    pub space: IndexSpace,
    /// The next slot to sweep is the first one in a table from here on.
    sweep_cursor: usize,
    /// How many slots the sweep is behind its pace.
    sweep_backlog: usize,
}

impl RegionIndex {
    pub fn new(space: IndexSpace) -> Self {
        Self {
            space,
            sweep_cursor: 0,
            sweep_backlog: 0,
        }
    }

    /// Removes the references to entries that may not have reached the device. It also sweeps the
    /// whole index, because the earlier run did not store its sweep cursor.
    pub fn recover(&mut self, regions: &mut RegionTable, store: &IndexStore) {
        self.space.recover();
        let tables: Vec<Range<usize>> = self.space.tables().iter().map(IndexTable::slots).collect();
        for slot in tables.into_iter().flatten() {
            if slot.is_multiple_of(RECOVERED_SLOTS_PER_COMMIT) {
                store.commit();
            }
            match self.get(slot) {
                EntryRef::EMPTY => {}
                entry if !entry.is_live(regions) => _ = self.space.replace(slot, EntryRef::EMPTY),
                entry => {
                    regions.recover_item(entry.start(regions).region, entry.sectors());
                    if !regions.is_confirmed(entry.start(regions)) {
                        self.remove(slot, regions);
                    }
                }
            }
        }
    }

    fn slot_count(&self) -> usize {
        self.space.lines() * LINE_SLOTS
    }

    /// The contents of `slot`, which must be in one of the tables.
    #[inline]
    pub fn get(&self, slot: usize) -> EntryRef {
        self.space.slots()[slot]
    }

    /// Whether `slot`, whose table may have been freed, refers to the live entry at `address`.
    pub fn is_live_at(&self, slot: usize, address: u64, regions: &RegionTable) -> bool {
        self.space.table_of(slot).is_some() && self.get(slot).is_live_at(address, regions)
    }

    /// The slots of the two lines of `table` in which `hash` may be.
    #[inline]
    fn candidate_lines(&self, table: &IndexTable, hash: KeyHash) -> [Range<usize>; 2] {
        let first = scale(hash.position(), table.lines);
        let second = first + line_distance(tag_of(hash), table.lines);
        [first, second.checked_sub(table.lines).unwrap_or(second)].map(|line| {
            let slots = slots_of(table, line);
            prefetch(self.space.slots().as_ptr().wrapping_add(slots.start));
            slots
        })
    }

    /// The lines in which a new entry for `hash` may be put.
    fn open_lines(&self, hash: KeyHash) -> impl Iterator<Item = Range<usize>> {
        let active = self
            .space
            .tables()
            .iter()
            .filter(|table| !table.is_draining);
        active.flat_map(move |table| self.candidate_lines(table, hash))
    }

    /// The first slot that has the tag of `hash` and that `accepts` is true of.
    #[inline]
    pub fn find_where(&self, hash: KeyHash, accepts: impl Fn(EntryRef) -> bool) -> Option<usize> {
        let (tag, tables) = (tag_of(hash), self.space.tables());
        let in_use = || tables.iter().filter(|table| table.occupied > 0);
        // The cache misses of all the tables overlap.
        (in_use().skip(1)).for_each(|table| _ = self.candidate_lines(table, hash));
        in_use().find_map(|table| {
            let mut slots = self.candidate_lines(table, hash).into_iter().flatten();
            slots.find(|&slot| self.get(slot).tag() == tag && accepts(self.get(slot)))
        })
    }

    /// The first live slot that has the tag of `hash`.
    #[inline]
    pub fn find(&self, hash: KeyHash, regions: &RegionTable) -> Option<usize> {
        self.find_where(hash, |entry| entry.is_live(regions))
    }

    /// The live slots of all keys whose hashes have `positions`, and of some other keys.
    pub fn find_range(&self, positions: &RangeInclusive<u64>, regions: &RegionTable) -> Vec<usize> {
        let mut found = Vec::new();
        for table in self
            .space
            .tables()
            .iter()
            .filter(|table| table.occupied > 0)
        {
            let lines = table.lines;
            let first_lines = scale(*positions.start(), lines)..=scale(*positions.end(), lines);
            let reach = (*first_lines.start()..=first_lines.end() + MAX_LINE_DISTANCE).take(lines);
            for line in reach.map(|line| line % lines) {
                found.extend(slots_of(table, line).filter(|&slot| {
                    let entry = self.get(slot);
                    let other_line = || (line + lines - line_distance(entry.tag(), lines)) % lines;
                    entry.is_live(regions)
                        && (first_lines.contains(&line) || first_lines.contains(&other_line()))
                }));
            }
        }
        found
    }

    /// An empty or dead slot for `hash`, in the emptiest of its lines.
    pub fn vacant_slot(&self, hash: KeyHash, regions: &RegionTable) -> Option<usize> {
        let vacant = (self.open_lines(hash))
            .map(|line| line.filter(|&slot| !self.get(slot).is_live(regions)));
        vacant.max_by_key(|line| line.clone().count())?.next()
    }

    /// The slot, among those that `hash` may use, whose region has the greatest `age`.
    pub fn oldest_slot<Age: Ord>(
        &self,
        hash: KeyHash,
        regions: &RegionTable,
        age: impl Fn(usize) -> Age,
    ) -> usize {
        let slots = self.open_lines(hash).flatten();
        let oldest = slots.max_by_key(|&slot| age(self.get(slot).start(regions).region));
        oldest.expect("a line has slots")
    }

    /// Puts `entry`, which takes `bytes` of its region, in `slot`, which must not be live.
    pub fn insert(
        &mut self,
        slot: usize,
        entry: EntryRef,
        bytes: usize,
        regions: &mut RegionTable,
    ) {
        self.space.replace(slot, entry);
        regions.add_item(entry.start(regions).region, entry.sectors(), bytes);
    }

    /// Empties `slot`, which must be live, and returns what it had.
    pub fn remove(&mut self, slot: usize, regions: &mut RegionTable) -> EntryRef {
        let is_hot = self.is_hot(slot, regions);
        let entry = self.space.replace(slot, EntryRef::EMPTY);
        regions.remove_item(entry.start(regions).region, entry.sectors(), is_hot);
        entry
    }

    /// Whether the item in `slot` has been [marked](Self::mark_hot) since its region last cooled.
    pub fn is_hot(&self, slot: usize, regions: &RegionTable) -> bool {
        self.space.hits(slot) == regions.hot_mark(self.get(slot).start(regions).region)
    }

    pub fn mark_hot(&mut self, slot: usize, regions: &mut RegionTable) {
        if !self.is_hot(slot, regions) {
            let region = self.get(slot).start(regions).region;
            self.space.set_hits(slot, regions.hot_mark(region));
            regions.add_hot_sectors(region, self.get(slot).sectors());
        }
    }

    pub fn count_hit(&mut self, slot: usize) {
        self.space
            .set_hits(slot, self.space.hits(slot).saturating_add(1));
    }

    /// Sweeps in proportion to the `advanced_bytes` that the write position has moved. The pace
    /// covers the index twice in the time that it takes to write every region once.
    pub fn sweep_in_pace(&mut self, advanced_bytes: usize, regions: &RegionTable) {
        let total_bytes = regions.count_owned() * regions.geometry().region_bytes();
        let slots =
            (2 * advanced_bytes as u128 * self.slot_count() as u128).div_ceil(total_bytes as u128);
        self.sweep_backlog += slots as usize;
        self.sweep_step(regions);
    }

    /// Adds a pass over the whole index to the backlog.
    pub fn start_full_sweep(&mut self) {
        self.sweep_backlog += self.slot_count();
    }

    #[inline]
    pub fn has_sweep_backlog(&self) -> bool {
        self.sweep_backlog > 0
    }

    /// Whether the sweep is so far behind that no more regions may be reclaimed for now.
    pub fn is_sweep_behind(&self) -> bool {
        self.sweep_backlog > self.slot_count()
    }

    /// Empties the dead slots in a bounded part of the backlog, if there is one.
    #[inline]
    pub fn sweep_step(&mut self, regions: &RegionTable) {
        let mut budget = SWEPT_SLOTS_PER_STEP;
        while self.sweep_backlog > 0 && budget > 0 {
            let tables = self.space.tables();
            let next = tables
                .iter()
                .find(|table| table.slots().end > self.sweep_cursor);
            let (table, start) = next.map_or((&tables[0], 0), |table| {
                (table, self.sweep_cursor.max(table.slots().start))
            });
            let mut slots = start..table.slots().end.min(start + self.sweep_backlog);
            if table.occupied > 0 {
                slots.end = slots.end.min(start + budget);
                self.sweep(slots.clone(), regions);
            }
            budget = budget.saturating_sub(slots.len());
            (self.sweep_cursor, self.sweep_backlog) = (slots.end, self.sweep_backlog - slots.len());
        }
    }

    fn sweep(&mut self, slots: Range<usize>, regions: &RegionTable) {
        for slot in slots {
            if self.get(slot) != EntryRef::EMPTY && !self.get(slot).is_live(regions) {
                self.space.replace(slot, EntryRef::EMPTY);
            }
        }
    }

    /// Checks the counts of each table and of each region against the slots.
    pub fn validate(&self, regions: &RegionTable) {
        let mut live = vec![0; regions.count()];
        for table in self.space.tables() {
            let entries = self.space.slots()[table.slots()].iter();
            let occupied = entries.filter(|&&entry| entry != EntryRef::EMPTY);
            assert_eq!(occupied.clone().count(), table.occupied);
            for entry in occupied.filter(|entry| entry.is_live(regions)) {
                live[entry.start(regions).region] += 1;
            }
        }
        assert_eq!(live.iter().sum::<usize>(), regions.total_live_items());
        let counted = (0..regions.count()).map(|region| regions.live_items(region));
        assert!(counted.eq(live));
    }
}
