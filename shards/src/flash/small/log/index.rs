//! The index of one log segment: 4-byte slots, probed one cache line at a time.
//!
//! A record's slot has a short tag, so it only suggests a page to read. Of the suggested pages, the
//! newest that has the key is current. A tombstone's slot has a fingerprint that is long enough to
//! trust without a read, and it hides all of the key's pages until a record reuses the slot. Slots
//! are never emptied individually, so a probe that has reached a slot once will always reach it.

use std::ops::RangeInclusive;

use crate::KeyHash;
use crate::flash::config::LogConfig;
use crate::flash::small::bucket_map::partition_position;
use crate::item::key::{Salt, scale};
use crate::raw::prefetch;

/// The slots in a cache line.
pub(in crate::flash) const LINE_SLOTS: usize = 16;
/// The length of a record's tag, which is the first bits of its key's fingerprint.
pub(in crate::flash) const TAG_BITS: u32 = 21;
/// The bits below the tag hold a page's number plus one, so that zero is an empty slot.
pub(in crate::flash) const MAX_SEGMENT_PAGES: usize = (1 << (31 - TAG_BITS)) - 1;
const TOMBSTONE: u32 = 1 << 31;

pub(super) type LogLine = [u32; LINE_SLOTS];

/// A partition's range of positions is divided into cells, 256 to a line. A tag starts with the low
/// bits of its key's cell, so that a walk can tell which slots are in its range. Those bits repeat
/// every 4 lines.
const CELL_BITS: u32 = 10;
const CELLS_PER_LINE: usize = 256;

/// How many slots of a segment's index may be used. The rest stay empty, to keep probes short.
pub(super) fn max_used_slots(config: &LogConfig) -> usize {
    config.segment_lines * LINE_SLOTS * 7 / 8
}

/// Whether the log treats the two hashes as one key, because they have the same fingerprint.
pub(super) fn collides(config: &LogConfig, hash: KeyHash, other: KeyHash) -> bool {
    LogProbe::new(config, hash).fingerprint == LogProbe::new(config, other).fingerprint
}

fn cell_at(position: u64, lines: usize) -> usize {
    scale(position, lines * CELLS_PER_LINE)
}

/// What a slot says about a key. A greater mark overrides a lesser one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LogMark {
    /// This page may have the key's record.
    Page(usize),
    /// The key's records are out of date in every page of this segment, in older segments, and in
    /// its bucket.
    Tombstone,
}

fn decode_mark(slot: u32) -> Option<LogMark> {
    match slot {
        0 => None,
        TOMBSTONE.. => Some(LogMark::Tombstone),
        _ => Some(LogMark::Page((slot as usize & MAX_SEGMENT_PAGES) - 1)),
    }
}

/// What is needed to look for one key in the index of any segment of its partition.
#[derive(Clone, Copy)]
pub(super) struct LogProbe {
    first_line: usize,
    /// The log's identity for the key. Nearby keys with the same fingerprint displace each other,
    /// which loses an item but never returns a wrong one.
    fingerprint: u32,
    tag_mask: u32,
}

impl LogProbe {
    #[inline]
    pub fn new(config: &LogConfig, hash: KeyHash) -> Self {
        let position = partition_position(hash.position(), config.partitions);
        let (lines, tag_bits) = (config.segment_lines, config.tag_bits);
        let (cell, rest) = (cell_at(position, lines), hash.mixed(Salt::RegionTag) as u32);
        Self {
            first_line: cell / CELLS_PER_LINE,
            // The cell's bits are reversed, so that a tag too short for them all keeps the lowest.
            fingerprint: ((cell as u32).reverse_bits() & !(u32::MAX >> CELL_BITS)
                | rest >> CELL_BITS)
                >> 1,
            tag_mask: (u32::MAX << (32 - tag_bits)) >> 1,
        }
    }

    #[inline]
    pub fn prefetch(self, lines: &[LogLine]) {
        prefetch(lines.as_ptr().wrapping_add(self.first_line));
        prefetch(lines.as_ptr().wrapping_add(self.first_line + 1));
    }

    /// The lines that may have the key's slots: from its first line up to one that is not full.
    #[inline]
    fn probed_lines(self, lines: &[LogLine]) -> impl Iterator<Item = usize> {
        let mut is_over = false;
        (self.first_line..self.first_line + lines.len()).map_while(move |at| {
            let at = at.checked_sub(lines.len()).unwrap_or(at);
            (!std::mem::replace(&mut is_over, lines[at][LINE_SLOTS - 1] == 0)).then_some(at)
        })
    }

    /// The key's greatest mark, ignoring the pages numbered `pages` and above.
    #[inline]
    pub fn newest_mark(self, lines: &[LogLine], pages: usize) -> Option<LogMark> {
        let has_tag = |slot: u32| (slot ^ self.fingerprint) & self.tag_mask == 0;
        let mut newest = None;
        for at in self.probed_lines(lines) {
            // Without a branch for each slot, this is a few vector instructions.
            if lines[at]
                .iter()
                .fold(false, |any, &slot| any | has_tag(slot))
            {
                let marks = lines[at]
                    .iter()
                    .filter_map(|&slot| match decode_mark(slot)? {
                        LogMark::Page(page) => {
                            (has_tag(slot) && page < pages).then_some(LogMark::Page(page))
                        }
                        LogMark::Tombstone => {
                            (slot == self.tombstone()).then_some(LogMark::Tombstone)
                        }
                    });
                newest = newest.max(marks.max());
            }
        }
        newest
    }

    #[inline]
    fn tombstone(self) -> u32 {
        TOMBSTONE | self.fingerprint
    }

    /// The line and the slot for a new mark of the key: the slot of its tombstone if it has one, or
    /// else an empty slot.
    pub fn slot_to_use(self, lines: &[LogLine]) -> (usize, usize) {
        let is_free = |&slot: &u32| slot == 0 || slot == self.tombstone();
        let place = self
            .probed_lines(lines)
            .find_map(|at| Some((at, lines[at].iter().position(is_free)?)));
        place.expect("the index is never full")
    }

    /// The contents of a slot that has `mark` for the key.
    pub fn encode(self, mark: LogMark) -> u32 {
        match mark {
            LogMark::Tombstone => self.tombstone(),
            LogMark::Page(page) => self.fingerprint & self.tag_mask | (page as u32 + 1),
        }
    }
}

/// The pages that may have records of keys with `positions` within their partition.
pub(super) fn pages_in_range(
    lines: &[LogLine],
    positions: &RangeInclusive<u64>,
    tag_bits: u32,
) -> Vec<usize> {
    let [first, last] = [positions.start(), positions.end()].map(|&at| cell_at(at, lines.len()));
    let is_in_range = |slot: &&u32| {
        let cell = (**slot << 1).reverse_bits() as usize;
        cell.wrapping_sub(first) % (1 << CELL_BITS.min(tag_bits)) <= last - first
    };
    let mut pages = Vec::new();
    for at in (first / CELLS_PER_LINE..).take(lines.len()) {
        let line = &lines[at % lines.len()];
        pages.extend(line.iter().filter(is_in_range).filter_map(|&slot| {
            match decode_mark(slot)? {
                LogMark::Page(page) => Some(page),
                LogMark::Tombstone => None,
            }
        }));
        if at >= last / CELLS_PER_LINE && line[LINE_SLOTS - 1] == 0 {
            break;
        }
    }
    pages.sort_unstable();
    pages.dedup();
    pages
}
