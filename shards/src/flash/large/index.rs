//! The index from a key's hash to its entry in a region: a fixed number of 8-byte slots.
//!
//! A slot has a tag in place of the key, so two keys can collide. They then displace each other.
//! That loses an item but never returns a wrong one, because a read compares the key on flash.
//!
//! A slot also has the low bits of its region's generation, and is *live* only while those match.
//! Reclaiming a region therefore kills its slots without visiting them. A sweep empties dead slots
//! before the generation's low bits repeat.

use std::io;
use std::ops::{Range, RangeInclusive};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::RegionOffset;
use super::table::RegionTable;
use crate::KeyHash;
use crate::item::key::{Salt, scale};
use crate::raw::{IndexStore, StoredTable, Table, prefetch};

pub(super) const LINE_SLOTS: usize = 8;
pub(super) const SWEPT_SLOTS_PER_STEP: usize = 4096;
const RECOVERED_SLOTS_PER_COMMIT: usize = 512;
/// A key's two lines are close together, so that a walk finds a range of keys in one run of lines.
const MAX_LINE_DISTANCE: usize = 64;
const TAG_SHIFT: u32 = 43;
const GENERATION_SHIFT: u32 = 40;
const GENERATION_MASK: u32 = 7;
const SIZE_SHIFT: u32 = 32;

/// The contents of a slot: a reference to an entry in a region.
///
/// From the top bit: the tag (21 bits), the low bits of the region's generation (3), the size (8),
/// and the position in units (32). Zero is an empty slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub(super) struct EntryRef(u64);

fn tag_of(hash: KeyHash) -> u64 {
    (hash.mixed(Salt::RegionTag) >> TAG_SHIFT).max(1)
}

impl EntryRef {
    const EMPTY: Self = Self(0);

    /// `sectors` is the number of 512-byte sectors that the entry touches. It is stored exactly up
    /// to 128, and above that it is rounded up by at most a sixteenth.
    pub fn new(hash: KeyHash, unit: u32, sectors: usize, generation: u32) -> Self {
        let size = if sectors <= 128 {
            sectors
        } else {
            let exponent = sectors.ilog2() as usize - 7;
            128 + exponent * 16 + (sectors.div_ceil(8 << exponent) - 16)
        };
        let size = u8::try_from(size).expect("an entry is at most a slab");
        Self(
            tag_of(hash) << TAG_SHIFT
                | u64::from(generation & GENERATION_MASK) << GENERATION_SHIFT
                | u64::from(size) << SIZE_SHIFT
                | u64::from(unit),
        )
    }

    #[inline]
    fn tag(self) -> u64 {
        self.0 >> TAG_SHIFT
    }

    #[inline]
    pub fn unit(self) -> usize {
        self.0 as u32 as usize
    }

    pub fn sectors(self) -> usize {
        match usize::from((self.0 >> SIZE_SHIFT) as u8) {
            exact @ ..128 => exact,
            size => (16 + size % 16) * (8 << (size / 16 - 8)),
        }
    }

    /// Whether this refers to an entry that was written in `generation` of its region.
    #[inline]
    pub fn is_from(self, generation: u32) -> bool {
        let own = (self.0 >> GENERATION_SHIFT) as u32;
        self != Self::EMPTY && (own ^ generation) & GENERATION_MASK == 0
    }

    #[inline]
    pub fn start(self, regions: &RegionTable) -> RegionOffset {
        regions.geometry().at_unit(self.unit())
    }

    pub fn address(self, regions: &RegionTable) -> u64 {
        regions.geometry().address_of(self.start(regions))
    }

    #[inline]
    fn is_live(self, regions: &RegionTable) -> bool {
        self.is_from(regions.generation(self.start(regions).region))
    }

    /// Whether this is a live reference to the entry at `address`.
    pub fn is_live_at(self, address: u64, regions: &RegionTable) -> bool {
        self.is_live(regions) && self.address(regions) == address
    }
}

/// A hash table in which each key may be in either of two cache lines. It keeps the counts of live
/// items in the [`RegionTable`] equal to its own live slots.
pub(super) struct RegionIndex {
    slots: StoredTable<EntryRef>,
    /// How often the item in each slot has been served, if reinsertion needs to know.
    hits: Option<Table<u8>>,
    /// The next slot to sweep.
    sweep_cursor: usize,
    /// How many slots the sweep is behind its pace.
    sweep_backlog: usize,
}

impl RegionIndex {
    pub fn bytes(lines: usize, counts_hits: bool) -> usize {
        lines * LINE_SLOTS * (size_of::<EntryRef>() + usize::from(counts_hits))
    }

    pub fn new(lines: usize, counts_hits: bool, store: &IndexStore) -> io::Result<Self> {
        let slots = lines * LINE_SLOTS;
        Ok(Self {
            slots: store.persistent_table(slots),
            hits: counts_hits.then(|| Table::new(slots, false)).transpose()?,
            sweep_cursor: 0,
            sweep_backlog: 0,
        })
    }

    /// Removes the references to entries that may not have reached the device. It also sweeps the
    /// whole index, because the earlier run did not store its sweep cursor.
    pub fn recover(&mut self, regions: &mut RegionTable, store: &IndexStore) {
        for slot in 0..self.slots.len() {
            if slot.is_multiple_of(RECOVERED_SLOTS_PER_COMMIT) {
                store.commit();
            }
            match self.slots[slot] {
                EntryRef::EMPTY => {}
                entry if !entry.is_live(regions) => _ = self.replace(slot, EntryRef::EMPTY),
                entry if !regions.is_confirmed(entry.start(regions)) => {
                    self.remove(slot, regions);
                }
                _ => {}
            }
        }
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn lines(&self) -> usize {
        self.slots.len() / LINE_SLOTS
    }

    #[inline]
    pub fn get(&self, slot: usize) -> EntryRef {
        self.slots[slot]
    }

    /// How many lines a key's second line is after its first.
    #[inline]
    fn line_distance(&self, tag: u64) -> usize {
        1 + scale(tag << TAG_SHIFT, MAX_LINE_DISTANCE.min(self.lines() - 1))
    }

    /// The slots of the two lines in which `hash` may be.
    #[inline]
    fn candidate_lines(&self, hash: KeyHash) -> [Range<usize>; 2] {
        let lines = self.lines();
        let first = scale(hash.position(), lines);
        let second = first + self.line_distance(tag_of(hash));
        [first, second.checked_sub(lines).unwrap_or(second)].map(|line| {
            prefetch(self.slots.as_ptr().wrapping_add(line * LINE_SLOTS));
            line * LINE_SLOTS..(line + 1) * LINE_SLOTS
        })
    }

    /// The first slot that has the tag of `hash` and that `accepts` is true of.
    #[inline]
    pub fn find_where(&self, hash: KeyHash, accepts: impl Fn(EntryRef) -> bool) -> Option<usize> {
        let tag = tag_of(hash);
        let mut slots = self.candidate_lines(hash).into_iter().flatten();
        slots.find(|&slot| self.slots[slot].tag() == tag && accepts(self.slots[slot]))
    }

    /// The first live slot that has the tag of `hash`.
    #[inline]
    pub fn find(&self, hash: KeyHash, regions: &RegionTable) -> Option<usize> {
        self.find_where(hash, |entry| entry.is_live(regions))
    }

    /// The live slots of all keys whose hashes have `positions`, and of some other keys.
    pub fn find_range(
        &self,
        positions: &RangeInclusive<u64>,
        regions: &RegionTable,
    ) -> impl Iterator<Item = usize> {
        let lines = self.lines();
        let first_lines = scale(*positions.start(), lines)..=scale(*positions.end(), lines);
        let reach = (*first_lines.start()..=first_lines.end() + MAX_LINE_DISTANCE).take(lines);
        let slots =
            reach.flat_map(move |line| line % lines * LINE_SLOTS..(line % lines + 1) * LINE_SLOTS);
        slots.filter(move |&slot| {
            let (line, entry) = (slot / LINE_SLOTS, self.slots[slot]);
            let other_line = (line + lines - self.line_distance(entry.tag())) % lines;
            (first_lines.contains(&line) || first_lines.contains(&other_line))
                && entry.is_live(regions)
        })
    }

    /// An empty or dead slot for `hash`, in the emptier of its two lines.
    pub fn vacant_slot(&self, hash: KeyHash, regions: &RegionTable) -> Option<usize> {
        let lines = self.candidate_lines(hash).into_iter();
        let vacant = lines.map(|line| line.filter(|&slot| !self.slots[slot].is_live(regions)));
        vacant.max_by_key(|line| line.clone().count())?.next()
    }

    /// The slot, among those that `hash` may use, whose region has the greatest `age`.
    pub fn oldest_slot<Age: Ord>(
        &self,
        hash: KeyHash,
        regions: &RegionTable,
        age: impl Fn(usize) -> Age,
    ) -> usize {
        let slots = self.candidate_lines(hash).into_iter().flatten();
        let oldest = slots.max_by_key(|&slot| age(self.slots[slot].start(regions).region));
        oldest.expect("a line has slots")
    }

    fn replace(&mut self, slot: usize, entry: EntryRef) -> EntryRef {
        self.hits.iter_mut().for_each(|hits| hits[slot] = 0);
        self.slots.replace(slot, entry)
    }

    /// Puts `entry` in `slot`, which must not be live.
    pub fn insert(&mut self, slot: usize, entry: EntryRef, regions: &mut RegionTable) {
        self.replace(slot, entry);
        regions.add_item(entry.start(regions).region);
    }

    /// Empties `slot`, which must be live, and returns what it had.
    pub fn remove(&mut self, slot: usize, regions: &mut RegionTable) -> EntryRef {
        let entry = self.replace(slot, EntryRef::EMPTY);
        regions.remove_item(entry.start(regions).region);
        entry
    }

    pub fn hits(&self, slot: usize) -> u8 {
        self.hits.as_ref().map_or(0, |hits| hits[slot])
    }

    pub fn count_hit(&mut self, slot: usize) {
        if let Some(hits) = &mut self.hits {
            hits[slot] = hits[slot].saturating_add(1);
        }
    }

    /// Sweeps in proportion to the `advanced_bytes` that the write position has moved. The pace
    /// covers the index twice in the time that it takes to write every region once.
    pub fn sweep_in_pace(&mut self, advanced_bytes: usize, regions: &RegionTable) {
        let total_bytes = regions.count() * regions.geometry().region_bytes();
        let slots =
            (2 * advanced_bytes as u128 * self.slots.len() as u128).div_ceil(total_bytes as u128);
        self.sweep_backlog += slots as usize;
        self.sweep_step(regions);
    }

    /// Sweeps a bounded part of the backlog, if there is one.
    #[inline]
    pub fn sweep_step(&mut self, regions: &RegionTable) {
        if self.sweep_backlog > 0 {
            let count = self.sweep_backlog.min(SWEPT_SLOTS_PER_STEP);
            self.sweep_backlog -= count;
            self.sweep(count, regions);
        }
    }

    /// Empties the dead slots among the next `count`.
    pub fn sweep(&mut self, count: usize, regions: &RegionTable) {
        for _ in 0..count {
            let entry = self.slots[self.sweep_cursor];
            if entry != EntryRef::EMPTY && !entry.is_live(regions) {
                self.slots.replace(self.sweep_cursor, EntryRef::EMPTY);
            }
            self.sweep_cursor += 1;
            if self.sweep_cursor == self.slots.len() {
                self.sweep_cursor = 0;
            }
        }
    }

    /// Checks each region's count of live items against the slots.
    pub fn validate(&self, regions: &RegionTable) {
        let mut live = vec![0; regions.count()];
        for entry in self.slots.iter().filter(|entry| entry.is_live(regions)) {
            live[entry.start(regions).region] += 1;
        }
        let counted = (0..regions.count()).map(|region| regions.live_items(region));
        assert!(counted.eq(live));
    }
}
