//! The index of one segment of the log: 4 bytes a slot, probed a line at a time.
//!
//! A record's slot has a short tag, and is only a hint of a page to read: of the pages that are
//! hinted at, the newest that has the key counts. A tombstone's slot has a fingerprint that is long
//! enough to be believed without a read, and hides them all until a record takes the slot over.
//! Slots are never emptied one by one, so what a key's probe has seen once it sees for good.

use std::ops::RangeInclusive;

use crate::KeyHash;
use crate::item::key::{Salt, scale};
use crate::raw::prefetch;

/// The slots in a cache line.
pub(crate) const LINE_SLOTS: usize = 16;
/// The length of a record's tag, which is the start of its key's fingerprint.
pub(crate) const TAG_BITS: u32 = 21;
/// The bits below the tag hold a page's number plus one, so that zero is an empty slot.
pub(crate) const MAX_SEGMENT_PAGES: usize = (1 << (31 - TAG_BITS)) - 1;
const TOMBSTONE: u32 = 1 << 31;

pub(in crate::flash) type Line = [u32; LINE_SLOTS];

/// A tag starts with the cell that its key's position is in, so that a walk can tell which slots
/// are in its range. There are 256 cells to a line, and their numbers wrap after 4 lines.
const CELL_BITS: u32 = 10;
const CELLS_PER_LINE: usize = 256;

fn cell_at(offset: u64, lines: usize) -> usize {
    scale(offset, lines * CELLS_PER_LINE)
}

/// What a slot says of a key. A greater mark stands in front of a lesser one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mark {
    /// This page may have its record.
    Page(usize),
    /// It is out of date in every page, and in all that is older than the segment.
    Tombstone,
}

fn mark_in(slot: u32) -> Option<Mark> {
    match slot {
        0 => None,
        TOMBSTONE.. => Some(Mark::Tombstone),
        _ => Some(Mark::Page((slot as usize & MAX_SEGMENT_PAGES) - 1)),
    }
}

/// One key's way through the index of any segment of its partition.
#[derive(Clone, Copy)]
pub(super) struct Probe {
    home: usize,
    /// What the log tells keys apart by, once it has their records. Keys that are near each other
    /// and share one displace each other, which is a loss and never a wrong value.
    pub fingerprint: u32,
    tag_mask: u32,
}

impl Probe {
    /// `offset` is the key's position within its partition.
    #[inline]
    pub fn new(hash: KeyHash, offset: u64, lines: usize, tag_bits: u32) -> Self {
        let (cell, rest) = (cell_at(offset, lines), hash.mixed(Salt::RegionTag) as u32);
        Self {
            home: cell / CELLS_PER_LINE,
            // Turned round, so that a tag too short for the cell still has its finest bits.
            fingerprint: ((cell as u32).reverse_bits() & !(u32::MAX >> CELL_BITS)
                | rest >> CELL_BITS)
                >> 1,
            tag_mask: (u32::MAX << (32 - tag_bits)) >> 1,
        }
    }

    #[inline]
    pub fn prefetch(self, lines: &[Line]) {
        prefetch(lines.as_ptr().wrapping_add(self.home));
        prefetch(lines.as_ptr().wrapping_add(self.home + 1));
    }

    /// The numbers of the lines that may have the key's slots: up to the first that is not full.
    #[inline]
    fn run(self, lines: &[Line]) -> impl Iterator<Item = usize> {
        let mut is_over = false;
        (self.home..self.home + lines.len()).map_while(move |at| {
            let at = at.checked_sub(lines.len()).unwrap_or(at);
            (!std::mem::replace(&mut is_over, lines[at][LINE_SLOTS - 1] == 0)).then_some(at)
        })
    }

    /// The key's foremost mark, leaving out the pages from `pages` on.
    #[inline]
    pub fn first(self, lines: &[Line], pages: usize) -> Option<Mark> {
        let has_tag = |slot: u32| (slot ^ self.fingerprint) & self.tag_mask == 0;
        let mut first = None;
        for at in self.run(lines) {
            // Without a branch for each slot, this is a few vector instructions.
            if lines[at]
                .iter()
                .fold(false, |any, &slot| any | has_tag(slot))
            {
                let marks = lines[at].iter().filter_map(|&slot| match mark_in(slot)? {
                    Mark::Page(page) => (has_tag(slot) && page < pages).then_some(Mark::Page(page)),
                    Mark::Tombstone => (slot == self.tombstone()).then_some(Mark::Tombstone),
                });
                first = first.max(marks.max());
            }
        }
        first
    }

    #[inline]
    fn tombstone(self) -> u32 {
        TOMBSTONE | self.fingerprint
    }

    /// The line and the slot for a new mark of the key: its tombstone's, or else an empty one, of
    /// which there is one.
    pub fn place(self, lines: &[Line]) -> (usize, usize) {
        let is_free = |&slot: &u32| slot == 0 || slot == self.tombstone();
        let place = self
            .run(lines)
            .find_map(|at| Some((at, lines[at].iter().position(is_free)?)));
        place.expect("the index is never full")
    }

    /// What a slot with `mark` for the key holds.
    pub fn slot(self, mark: Mark) -> u32 {
        match mark {
            Mark::Tombstone => self.tombstone(),
            Mark::Page(page) => self.fingerprint & self.tag_mask | (page as u32 + 1),
        }
    }
}

/// The pages that may have the records of keys with `offsets`.
pub(super) fn pages_near(
    lines: &[Line],
    offsets: &RangeInclusive<u64>,
    tag_bits: u32,
) -> Vec<usize> {
    let [first, last] = [offsets.start(), offsets.end()].map(|&at| cell_at(at, lines.len()));
    let is_near = |slot: &&u32| {
        let cell = (**slot << 1).reverse_bits() as usize;
        cell.wrapping_sub(first) % (1 << CELL_BITS.min(tag_bits)) <= last - first
    };
    let mut pages = Vec::new();
    for at in (first / CELLS_PER_LINE..).take(lines.len()) {
        let line = &lines[at % lines.len()];
        pages.extend(
            line.iter()
                .filter(is_near)
                .filter_map(|&slot| match mark_in(slot)? {
                    Mark::Page(page) => Some(page),
                    Mark::Tombstone => None,
                }),
        );
        if at >= last / CELLS_PER_LINE && line[LINE_SLOTS - 1] == 0 {
            break;
        }
    }
    pages.sort_unstable();
    pages.dedup();
    pages
}
