//! The table from hash to chunk. A look-up reads one cache line, which a batch can prefetch.
//!
//! It grows by linear hashing over segments: one segment at a time is split in two, so no step
//! rehashes more than a segment. It shrinks the same way. Probing never leaves its segment.

use std::io;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::KeyHash;
use crate::memory::{ChunkRef, Table, match_bytes, prefetch};

const SLOTS: usize = 12;
const SLOT_MASK: u32 = (1 << SLOTS) - 1;
pub(super) const SEGMENT_LINES: usize = 128;
const SEGMENT_SLOTS: usize = SEGMENT_LINES * SLOTS;

/// The load of unsplit segments, in percent, at which a round of splits starts, by which it is
/// done, and at which the table takes no more items.
const SPLIT_FROM: usize = 70;
const SPLIT_BY: usize = 82;
const FULL_AT: usize = 88;
/// The load below which two segments that were one are merged again.
const MERGE_BELOW: usize = 55;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(64))]
struct Line {
    /// A tag for each slot, zero where it is empty; then, as a `u32`, how many entries passed
    /// this line because it was full.
    control: [u8; 16],
    chunks: [u32; SLOTS],
}

impl Line {
    #[inline]
    fn slots_tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        let mut mask = match_bytes(&self.control, tag) & SLOT_MASK;
        std::iter::from_fn(move || {
            let slot = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
            mask &= mask - 1;
            Some(slot)
        })
    }

    #[inline]
    fn passed(&self) -> u32 {
        let [.., a, b, c, d] = self.control;
        u32::from_le_bytes([a, b, c, d])
    }

    #[inline]
    fn add_passed(&mut self, change: i32) {
        let passed = self.passed().strict_add_signed(change);
        self.control[SLOTS..].copy_from_slice(&passed.to_le_bytes());
    }

    fn entries(&self) -> impl Iterator<Item = ChunkRef> {
        let slots = (0..SLOTS).filter(|&slot| self.control[slot] != 0);
        slots.filter_map(|slot| ChunkRef::from_bits(self.chunks[slot]))
    }
}

#[inline]
fn tag_of(hash: KeyHash) -> u8 {
    (hash.0 as u8).max(1)
}

/// The lines to probe from `home`, in order.
#[inline]
fn probe(home: usize) -> impl Iterator<Item = usize> {
    (0..SEGMENT_LINES)
        .map(move |step| (home & !(SEGMENT_LINES - 1)) | ((home + step) % SEGMENT_LINES))
}

pub struct Index {
    lines: Table<Line>,
    /// Lines in use. Those of the first segments, and their twins at the end, have been split.
    used_lines: usize,
    /// One less than twice the lines that this round of splits started with.
    mask: usize,
    len: usize,
}

impl Index {
    /// How many lines an index of `max_items` may need.
    pub fn max_lines(max_items: usize) -> usize {
        let segments = (max_items * 100 / SPLIT_FROM).div_ceil(SEGMENT_SLOTS);
        segments.next_power_of_two() * SEGMENT_LINES
    }

    pub fn new(max_lines: usize, huge: bool) -> io::Result<Self> {
        Ok(Self {
            lines: Table::new(max_lines, huge)?,
            used_lines: SEGMENT_LINES,
            mask: 2 * SEGMENT_LINES - 1,
            len: 0,
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn used_lines(&self) -> usize {
        self.used_lines
    }

    pub fn resident_bytes(&self, lines: usize) -> usize {
        self.lines.resident_bytes(lines)
    }

    /// The line at which the search for `hash` starts.
    #[inline]
    pub fn home(&self, hash: KeyHash) -> usize {
        let line = (hash.0 >> 8) as usize & self.mask;
        std::hint::select_unpredictable(line < self.used_lines, line, line & (self.mask >> 1))
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.lines.as_ptr().wrapping_add(self.home(hash)));
    }

    /// The chunk that `hash` most likely leads to.
    #[inline]
    pub fn guess(&self, hash: KeyHash) -> Option<ChunkRef> {
        let line = &self.lines[self.home(hash)];
        let slot = line.slots_tagged(tag_of(hash)).next()?;
        ChunkRef::from_bits(line.chunks[slot])
    }

    /// The line, slot and chunk of the first entry for `hash` that `is_wanted` accepts.
    #[inline(always)]
    fn locate(
        &self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(ChunkRef) -> bool,
    ) -> Option<(usize, usize, ChunkRef)> {
        for at in probe(self.home(hash)) {
            let line = &self.lines[at];
            for slot in line.slots_tagged(tag_of(hash)) {
                if let Some(chunk) = ChunkRef::from_bits(line.chunks[slot])
                    && is_wanted(chunk)
                {
                    return Some((at, slot, chunk));
                }
            }
            if line.passed() == 0 {
                break;
            }
        }
        None
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, is_wanted: impl FnMut(ChunkRef) -> bool) -> Option<ChunkRef> {
        self.locate(hash, is_wanted).map(|(_, _, chunk)| chunk)
    }

    /// If the segment of `hash` has no empty slot, an entry whose removal would make one. That
    /// takes a hash function that collides: segments are split long before they fill.
    #[inline]
    pub fn obstacle(&self, hash: KeyHash) -> Option<ChunkRef> {
        let home = self.home(hash);
        if probe(home).any(|at| self.lines[at].slots_tagged(0).next().is_some()) {
            return None;
        }
        self.lines[home].entries().next()
    }

    /// Adds an entry, for which there is no [`obstacle`](Self::obstacle).
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, chunk: ChunkRef) {
        for at in probe(self.home(hash)) {
            let line = &mut self.lines[at];
            if let Some(slot) = line.slots_tagged(0).next() {
                (line.control[slot], line.chunks[slot]) = (tag_of(hash), chunk.bits());
                self.len += 1;
                return;
            }
            line.add_passed(1);
        }
        unreachable!("the segment has an empty slot");
    }

    #[inline]
    pub fn remove(&mut self, hash: KeyHash, chunk: ChunkRef) {
        let found = self.locate(hash, |other| other == chunk);
        let (line, slot, _) = found.expect("a live item is in the index");
        self.lines[line].control[slot] = 0;
        self.len -= 1;
        for passed in probe(self.home(hash)).take_while(|&at| at != line) {
            self.lines[passed].add_passed(-1);
        }
    }

    /// Has the entry of `from` lead to `to`.
    pub fn replace(&mut self, hash: KeyHash, from: ChunkRef, to: ChunkRef) {
        let found = self.locate(hash, |other| other == from);
        let (line, slot, _) = found.expect("a live item is in the index");
        self.lines[line].chunks[slot] = to.bits();
    }

    /// The entries whose home is among the lines that positions with the first `bits` bits of
    /// `start` lead to, and some others.
    pub fn entries_near(&self, start: u64, bits: u32) -> impl Iterator<Item = ChunkRef> {
        let first = start.reverse_bits() as usize & self.mask;
        let lines = (first..=self.mask).step_by(1 << bits);
        lines.flat_map(|line| {
            let home = self.home(KeyHash((line as u64) << 8));
            let count = probe(home)
                .take_while(|&at| self.lines[at].passed() != 0)
                .count();
            probe(home)
                .take(count + 1)
                .flat_map(|at| self.lines[at].entries())
        })
    }

    /// The lines that this round of splits started with.
    #[inline]
    fn base_lines(&self) -> usize {
        self.mask / 2 + 1
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len * 100 >= self.base_lines() * SLOTS * FULL_AT
    }

    /// Whether the splits have fallen behind the load.
    #[inline]
    pub fn wants_split(&self) -> bool {
        let split_lines = self.used_lines - self.base_lines();
        let due_at = self.base_lines() * SPLIT_FROM + split_lines * (SPLIT_BY - SPLIT_FROM);
        self.len * 100 > due_at * SLOTS && self.used_lines < self.lines.len()
    }

    /// Splits the next segment, and returns its first line. Its twin is the last segment.
    pub fn split(
        &mut self,
        prefetch: impl Fn(ChunkRef),
        hash_of: impl Fn(ChunkRef) -> KeyHash,
    ) -> usize {
        let first = self.used_lines - self.base_lines();
        self.add_segment();
        self.rehash(first, prefetch, hash_of);
        first
    }

    fn add_segment(&mut self) {
        self.used_lines += SEGMENT_LINES;
        if self.used_lines > self.mask {
            self.mask = self.mask * 2 + 1;
        }
    }

    /// Grows an empty table to the size that it would have with `items`.
    pub fn make_room_for(&mut self, items: usize) {
        assert_eq!(std::mem::replace(&mut self.len, items), 0);
        while self.wants_split() {
            self.add_segment();
        }
        self.len = 0;
    }

    /// The lines that the round which made the last segment started with.
    #[inline]
    fn lines_before_last_round(&self) -> usize {
        self.base_lines() >> u32::from(self.used_lines == self.base_lines())
    }

    /// Whether the table would be far from splitting again without its last round.
    #[inline]
    pub fn wants_merge(&self) -> bool {
        self.len * 100 < self.lines_before_last_round() * SLOTS * MERGE_BELOW
            && self.used_lines > SEGMENT_LINES
    }

    /// Undoes the last split and frees its memory, unless colliding hashes crowd both halves.
    pub fn merge(
        &mut self,
        prefetch: impl Fn(ChunkRef),
        hash_of: impl Fn(ChunkRef) -> KeyHash,
    ) -> bool {
        let (base_lines, twin) = (
            self.lines_before_last_round(),
            self.used_lines - SEGMENT_LINES,
        );
        let count = |first: usize| self.entries_of(first).count();
        if count(twin) + count(twin - base_lines) > SEGMENT_SLOTS {
            return false;
        }
        (self.used_lines, self.mask) = (twin, 2 * base_lines - 1);
        self.rehash(twin, prefetch, hash_of);
        self.lines.release(twin..twin + SEGMENT_LINES);
        true
    }

    fn entries_of(&self, first: usize) -> impl Iterator<Item = ChunkRef> {
        self.lines[first..first + SEGMENT_LINES]
            .iter()
            .flat_map(Line::entries)
    }

    /// Puts the entries of the segment at line `first` where they belong now.
    fn rehash(
        &mut self,
        first: usize,
        prefetch: impl Fn(ChunkRef),
        hash_of: impl Fn(ChunkRef) -> KeyHash,
    ) {
        const AHEAD: usize = 12;
        let chunks: Vec<ChunkRef> = self.entries_of(first).collect();
        self.lines[first..first + SEGMENT_LINES].zero();
        self.len -= chunks.len();
        for (at, &chunk) in chunks.iter().enumerate() {
            if let Some(&ahead) = chunks.get(at + AHEAD) {
                prefetch(ahead);
            }
            self.insert(hash_of(chunk), chunk);
        }
    }

    /// Checks the table, and returns its entries.
    pub fn validate(&self, hash_of: impl Fn(ChunkRef) -> KeyHash) -> Vec<ChunkRef> {
        let lines = &self.lines[..self.used_lines];
        let entries: Vec<ChunkRef> = lines.iter().flat_map(Line::entries).collect();
        assert_eq!(entries.len(), self.len);
        let mut passed = vec![0; lines.len()];
        for &chunk in &entries {
            let hash = hash_of(chunk);
            let found = self.locate(hash, |other| other == chunk);
            let (line, ..) = found.expect("every entry can be found");
            let before = probe(self.home(hash)).take_while(|&at| at != line);
            before.for_each(|at| passed[at] += 1);
        }
        assert!(lines.iter().map(Line::passed).eq(passed));
        entries
    }
}
