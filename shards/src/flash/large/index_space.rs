//! The slots of the regions' index, as a few hash tables that share one address space.
//!
//! A slot has too few bits of its key's hash to be moved to a table of another size. So the index grows by
//! adding a table, and shrinks by *draining* one: that table gets no new entries, and is freed once its
//! regions have been reclaimed and its slots swept.

use std::io;
use std::ops::Range;

use bitvec::field::BitField;
use bitvec::vec::BitVec;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::entry_ref::EntryRef;
use crate::flash::config::PairConfig;
use crate::raw::{IndexStore, StoreSizes, StoredTable};

pub(in crate::flash) const LINE_SLOTS: usize = 8;
pub(in crate::flash) const LINE_BYTES: usize = LINE_SLOTS * size_of::<EntryRef>();
/// A lookup reads two lines of each table.
const MAX_TABLES: usize = 6;
/// Tables start on leaves of the store, so that each has its memory to itself.
const LEAF_LINES: usize = StoreSizes::LEAF_BYTES / LINE_BYTES;
/// How much of a new table gets its memory in one step.
const PREPARED_LINES_PER_STEP: usize = 8 * LEAF_LINES;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredIndexTable {
    first_line: u32,
    /// Zero if there is no such table.
    lines: u32,
    is_draining: u32,
}

pub(super) struct IndexTable {
    pub first_line: usize,
    pub lines: usize,
    pub is_draining: bool,
    /// How far dropping the items of a draining table has come, in slots.
    pub dropped_slots: usize,
    /// How many slots are not empty, whether live or dead.
    pub occupied: usize,
    /// What reinsertion knows about the hits of each slot's item.
    hits: BitVec,
}

fn slots_of(lines: Range<usize>) -> Range<usize> {
    lines.start * LINE_SLOTS..lines.end * LINE_SLOTS
}

impl IndexTable {
    #[inline]
    pub fn slots(&self) -> Range<usize> {
        slots_of(self.first_line..self.first_line + self.lines)
    }
}

/// A table that is getting its memory, and is not in use yet.
struct NewTable {
    lines: Range<usize>,
    prepared_lines: usize,
}

pub(super) struct IndexSpace {
    slots: StoredTable<EntryRef>,
    /// In the order of their addresses. The first is never drained.
    tables: Vec<IndexTable>,
    /// `None` if the index cannot grow.
    stored_tables: Option<StoredTable<StoredIndexTable>>,
    new_table: Option<NewTable>,
    hit_bits: usize,
}

impl IndexSpace {
    pub const STORED_TABLES_BYTES: usize = MAX_TABLES * size_of::<StoredIndexTable>();

    /// The memory of tables that have `lines` in all.
    pub fn bytes(lines: usize, hit_bits: usize) -> usize {
        lines * (LINE_BYTES + LINE_SLOTS * hit_bits / 8)
    }

    pub fn new(config: &PairConfig, store: &IndexStore) -> io::Result<Self> {
        let first_lines = config.large.index_lines;
        let mut space = Self {
            slots: match config.extents {
                Some(extents) => store.sparse_table(extents.max_index_lines * LINE_SLOTS),
                None => store.persistent_table(first_lines * LINE_SLOTS),
            },
            tables: Vec::new(),
            stored_tables: config.extents.map(|_| store.persistent_table(MAX_TABLES)),
            new_table: None,
            hit_bits: config.large.hit_bits(),
        };
        let first = StoredIndexTable {
            lines: first_lines as u32,
            ..StoredIndexTable::default()
        };
        let stored = space.stored_tables.iter().flat_map(|tables| &tables[1..]);
        let others = stored.copied().filter(|table| table.lines > 0);
        for table in [first].into_iter().chain(others).collect::<Vec<_>>() {
            let lines = table.first_line as usize..(table.first_line + table.lines) as usize;
            if !space.slots.hold(slots_of(lines.clone())) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            space.add_table(lines, table.is_draining != 0);
        }
        Ok(space)
    }

    fn add_table(&mut self, lines: Range<usize>, is_draining: bool) {
        let hit_words = (lines.len() * LINE_SLOTS * self.hit_bits).div_ceil(usize::BITS as usize);
        self.tables.push(IndexTable {
            first_line: lines.start,
            lines: lines.len(),
            is_draining,
            dropped_slots: 0,
            occupied: 0,
            hits: BitVec::from_vec(vec![0; hit_words]),
        });
        self.tables.sort_by_key(|table| table.first_line);
    }

    fn store_tables(&mut self) {
        let Some(stored_tables) = &mut self.stored_tables else {
            return;
        };
        stored_tables.update_range(0..MAX_TABLES, |stored_tables| {
            stored_tables.fill(StoredIndexTable::default());
            for (stored, table) in stored_tables.iter_mut().zip(&self.tables) {
                *stored = StoredIndexTable {
                    first_line: table.first_line as u32,
                    lines: table.lines as u32,
                    is_draining: table.is_draining.into(),
                };
            }
        });
    }

    /// Counts the slots that an earlier run left occupied.
    pub fn recover(&mut self) {
        for table in &mut self.tables {
            let slots = self.slots[table.slots()].iter();
            table.occupied = slots.filter(|&&entry| entry != EntryRef::EMPTY).count();
        }
    }

    #[inline]
    pub fn tables(&self) -> &[IndexTable] {
        &self.tables
    }

    /// The whole address space. Only the slots of [`tables`](Self::tables) may be read.
    #[inline]
    pub fn slots(&self) -> &[EntryRef] {
        &self.slots
    }

    pub fn lines(&self) -> usize {
        self.tables.iter().map(|table| table.lines).sum()
    }

    /// The lines of the tables that take new entries.
    pub fn active_lines(&self) -> usize {
        let active = self.tables.iter().filter(|table| !table.is_draining);
        active.map(|table| table.lines).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        Self::bytes(self.lines(), self.hit_bits)
    }

    /// The position in [`tables`](Self::tables) of the table that has `slot`, unless it has been freed.
    #[inline]
    pub fn table_of(&self, slot: usize) -> Option<usize> {
        (self.tables.iter()).position(|table| table.slots().contains(&slot))
    }

    /// The position of the table that has `slot`, and the slot's bits in that table's hits.
    fn hit_bits_of(&self, slot: usize) -> (usize, Range<usize>) {
        let table = self.table_of(slot).expect("the slot is in use");
        let first = (slot - self.tables[table].slots().start) * self.hit_bits;
        (table, first..first + self.hit_bits)
    }

    /// Sets `slot`, forgets its hits, and returns what it had.
    pub fn replace(&mut self, slot: usize, entry: EntryRef) -> EntryRef {
        let ((table, bits), old) = (self.hit_bits_of(slot), self.slots.replace(slot, entry));
        let table = &mut self.tables[table];
        table.hits[bits].fill(false);
        table.occupied += usize::from(entry != EntryRef::EMPTY);
        table.occupied -= usize::from(old != EntryRef::EMPTY);
        old
    }

    pub fn hits(&self, slot: usize) -> u8 {
        match self.hit_bits_of(slot) {
            (_, bits) if bits.is_empty() => 0,
            (table, bits) => self.tables[table].hits[bits].load_le(),
        }
    }

    /// Sets the hits of `slot`, if the index keeps any.
    pub fn set_hits(&mut self, slot: usize, hits: u8) {
        let (table, bits) = self.hit_bits_of(slot);
        if !bits.is_empty() {
            self.tables[table].hits[bits].store_le(hits);
        }
    }

    // Growing and shrinking.

    pub fn is_growing(&self) -> bool {
        self.new_table.is_some()
    }

    /// Whether the index has as many tables as it can.
    pub fn has_all_tables(&self) -> bool {
        self.tables.len() == MAX_TABLES
    }

    /// The gaps between the tables, in lines.
    fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        let starts = (self.tables.iter())
            .map(|table| (table.first_line + table.lines).next_multiple_of(LEAF_LINES));
        let ends = self.tables[1..].iter().map(|table| table.first_line);
        let ends = ends.chain([self.slots.len() / LINE_SLOTS]);
        starts.zip(ends).map(|(start, end)| start..end)
    }

    /// Starts to add a table of `lines`, or of as many as fit in one gap if that is at least `min_lines`.
    /// False if the index has no room for another table.
    pub fn start_growing(&mut self, lines: usize, min_lines: usize) -> bool {
        let gap = self
            .gaps()
            .max_by_key(|gap| (gap.len().min(lines), std::cmp::Reverse(gap.start)));
        let gap = gap.filter(|gap| gap.len() >= min_lines && !self.has_all_tables());
        self.new_table = gap.map(|gap| NewTable {
            lines: gap.start..gap.end.min(gap.start + lines),
            prepared_lines: 0,
        });
        self.is_growing()
    }

    /// Gets memory for a bounded part of the new table, and puts the table to use once it has all, or all
    /// that `room_bytes` will ever allow.
    pub fn grow_step(&mut self, room_bytes: usize) {
        let Some(NewTable {
            lines,
            prepared_lines,
        }) = &mut self.new_table
        else {
            return;
        };
        let start = lines.start + *prepared_lines;
        let step = start..lines.end.min(start + PREPARED_LINES_PER_STEP);
        if (*prepared_lines + step.len()) * LINE_BYTES > room_bytes {
            lines.end = start;
        } else if self.slots.hold(slots_of(step.clone())) {
            *prepared_lines += step.len();
        }
        let is_ready = |table: &mut NewTable| table.prepared_lines == table.lines.len();
        if let Some(table) = self
            .new_table
            .take_if(is_ready)
            .filter(|table| table.prepared_lines > 0)
        {
            self.add_table(table.lines, false);
            self.store_tables();
        }
    }

    pub fn set_draining(&mut self, table: usize, is_draining: bool) {
        assert!(table > 0);
        (
            self.tables[table].is_draining,
            self.tables[table].dropped_slots,
        ) = (is_draining, 0);
        self.store_tables();
    }

    /// The next slots of the draining `table` to empty, of which there are at most `count`.
    pub fn next_slots_to_drop(&mut self, table: usize, count: usize) -> Range<usize> {
        let table = &mut self.tables[table];
        let start = table.slots().start + table.dropped_slots;
        let slots = start..table.slots().end.min(start + count);
        // A reinserted item can still land behind these, so start over after the last.
        table.dropped_slots = (table.dropped_slots + slots.len()) % table.slots().len();
        slots
    }

    /// Frees a draining table that has become empty, if there is one.
    pub fn free_drained(&mut self) {
        let is_drained = |table: &IndexTable| table.is_draining && table.occupied == 0;
        if let Some(table) = self.tables.iter().position(is_drained) {
            self.slots.release(self.tables.remove(table).slots());
            self.store_tables();
        }
    }
}
