//! The hash table from a key's hash to its chunk. Most look-ups read one cache line, which a batch
//! can prefetch. A key's *home* is the line at which its search starts.
//!
//! The table grows by linear hashing over segments of 8 KiB. One segment at a time is split into
//! itself and a *twin* at the end of the table, so no step rehashes more than a segment. A *round*
//! of splits doubles the table. It shrinks by the same steps in reverse. Probing never leaves a
//! segment.
//!
//! Other threads search the table through an [`IndexView`], so every change locks its segment.

mod probe;
pub mod view;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

pub use self::probe::SEGMENT_LINES;
use self::probe::{home_in, locate, probe, tag_of};
use self::view::{IndexView, layout_of};
use crate::KeyHash;
use crate::raw::{
    ChunkRef, IndexLine, LINE_SLOTS as SLOTS, PageSizes, SegmentLock, SeqLocks, Table, prefetch,
};

const SEGMENT_SLOTS: usize = SEGMENT_LINES * SLOTS;

/// The load of unsplit segments at which a round of splits starts, by which the round is done, and
/// at which the table takes no more items.
const SPLIT_FROM_PERCENT: usize = 70;
const SPLIT_BY_PERCENT: usize = 82;
const FULL_PERCENT: usize = 88;
/// The load below which two segments that were one are merged again.
const MERGE_BELOW_PERCENT: usize = 55;

pub struct Index {
    view: Arc<IndexView>,
    /// The segments that stay locked until [`unlock_held`](Self::unlock_held).
    held: Vec<SegmentLock>,
    /// Lines in use. Those of the first segments, and their twins at the end, have been split.
    used_lines: usize,
    /// One less than twice the lines that this round of splits started with.
    mask: usize,
    len: usize,
}

impl Index {
    /// How many lines an index of `max_items` may need.
    pub fn max_lines(max_items: usize) -> usize {
        let segments = (max_items * 100 / SPLIT_FROM_PERCENT).div_ceil(SEGMENT_SLOTS);
        segments.next_power_of_two() * SEGMENT_LINES
    }

    pub fn new(max_lines: usize, pages: PageSizes) -> io::Result<Self> {
        Ok(Self {
            view: Arc::new(IndexView {
                lines: Table::growing(max_lines, pages)?,
                layout: layout_of(SEGMENT_LINES, 2 * SEGMENT_LINES - 1).into(),
                locks: SeqLocks::new(max_lines / SEGMENT_LINES)?,
            }),
            held: Vec::new(),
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
        self.view.lines.resident_bytes(lines)
    }

    pub fn view(&self) -> &Arc<IndexView> {
        &self.view
    }

    /// The line at which the search for `hash` starts.
    #[inline]
    pub fn home(&self, hash: KeyHash) -> usize {
        home_in(hash, self.used_lines, self.mask)
    }

    /// Keeps direct readers from the items with `hash` until the lock is passed to
    /// [`unlock`](Self::unlock). The table must not grow or shrink meanwhile.
    #[inline]
    pub fn lock(&self, hash: KeyHash) -> SegmentLock {
        self.view.locks.lock(self.home(hash) / SEGMENT_LINES)
    }

    #[inline]
    pub fn unlock(&self, lock: SegmentLock) {
        self.view.locks.unlock(lock);
    }

    /// Keeps direct readers from the items with `hash` until [`unlock_held`](Self::unlock_held).
    /// The table may grow or shrink meanwhile.
    pub fn lock_and_hold(&mut self, hash: KeyHash) {
        let lock = self.lock(hash);
        self.held.push(lock);
    }

    #[inline]
    pub fn unlock_held(&mut self) {
        while let Some(lock) = self.held.pop() {
            self.unlock(lock);
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.view.lines.as_ptr().wrapping_add(self.home(hash)));
    }

    /// The chunk that `hash` most likely leads to, if that is in its home line.
    #[inline(always)]
    pub fn guess(&self, hash: KeyHash) -> Option<ChunkRef> {
        self.view.guess_at(self.home(hash), hash)
    }

    #[inline(always)]
    fn locate(
        &self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(ChunkRef) -> bool,
    ) -> Option<(usize, usize, ChunkRef)> {
        locate(
            &self.view.lines,
            self.home(hash),
            hash,
            #[inline(always)]
            |chunk| is_wanted(chunk).then_some(chunk),
        )
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, is_wanted: impl FnMut(ChunkRef) -> bool) -> Option<ChunkRef> {
        self.locate(hash, is_wanted).map(|(_, _, chunk)| chunk)
    }

    /// If the segment of `hash` has no empty slot, returns an entry to evict. This happens only
    /// when many hashes collide: segments are split long before they fill.
    #[inline]
    pub fn obstacle(&self, hash: KeyHash) -> Option<ChunkRef> {
        let home = self.home(hash);
        if probe(home).any(|at| self.view.lines[at].slots_tagged(0).next().is_some()) {
            return None;
        }
        self.view.lines[home].entries().next()
    }

    /// Adds an entry, for which there is no [`obstacle`](Self::obstacle).
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, chunk: ChunkRef) {
        let lock = self.lock(hash);
        self.place(hash, chunk);
        self.unlock(lock);
        self.len += 1;
    }

    #[inline]
    fn place(&self, hash: KeyHash, chunk: ChunkRef) {
        for at in probe(self.home(hash)) {
            let line = &self.view.lines[at];
            if let Some(slot) = line.slots_tagged(0).next() {
                line.set_tag(slot, tag_of(hash));
                return line.set_chunk(slot, chunk);
            }
            line.add_overflows(1);
        }
        unreachable!("the segment has an empty slot");
    }

    #[inline]
    pub fn remove(&mut self, hash: KeyHash, chunk: ChunkRef) {
        let found = self.locate(hash, |other| other == chunk);
        let (line, slot, _) = found.expect("a live item is in the index");
        let lock = self.lock(hash);
        self.view.lines[line].set_tag(slot, 0);
        for full in probe(self.home(hash)).take_while(|&at| at != line) {
            self.view.lines[full].add_overflows(-1);
        }
        self.unlock(lock);
        self.len -= 1;
    }

    /// Makes the entry that points to `from` point to `to`.
    pub fn replace(&mut self, hash: KeyHash, from: ChunkRef, to: ChunkRef) {
        let found = self.locate(hash, |other| other == from);
        let (line, slot, _) = found.expect("a live item is in the index");
        let lock = self.lock(hash);
        self.view.lines[line].set_chunk(slot, to);
        self.unlock(lock);
    }

    /// The entries whose [positions](KeyHash::position) start with the first `bits` bits of
    /// `start`, and some other entries.
    pub fn entries_near(&self, start: u64, bits: u32) -> impl Iterator<Item = ChunkRef> {
        let first = start.reverse_bits() as usize & self.mask;
        let lines = (first..=self.mask).step_by(1 << bits);
        lines.flat_map(|line| {
            let home = self.home(KeyHash((line as u64) << 8));
            let count = probe(home)
                .take_while(|&at| self.view.lines[at].overflows() != 0)
                .count();
            probe(home)
                .take(count + 1)
                .flat_map(|at| self.view.lines[at].entries())
        })
    }

    /// The lines that this round of splits started with.
    #[inline]
    fn base_lines(&self) -> usize {
        self.mask / 2 + 1
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len * 100 >= self.base_lines() * SLOTS * FULL_PERCENT
    }

    /// Whether the splits have fallen behind the load.
    #[inline]
    pub fn wants_split(&self) -> bool {
        let split_lines = self.used_lines - self.base_lines();
        let due_at = self.base_lines() * SPLIT_FROM_PERCENT
            + split_lines * (SPLIT_BY_PERCENT - SPLIT_FROM_PERCENT);
        self.len * 100 > due_at * SLOTS && self.used_lines < self.view.lines.len()
    }

    /// Splits the next segment, and returns its first line. Its twin is the last segment.
    pub fn split(
        &mut self,
        prefetch: impl Fn(ChunkRef),
        hash_of: impl Fn(ChunkRef) -> KeyHash,
    ) -> usize {
        let (first, twin) = (self.used_lines - self.base_lines(), self.used_lines);
        self.add_segment();
        self.rehash(first, twin, prefetch, hash_of);
        first
    }

    fn publish_layout(&self) {
        (self.view.layout).store(layout_of(self.used_lines, self.mask), Release);
    }

    fn add_segment(&mut self) {
        (self.view.lines).note_growth(self.used_lines..self.used_lines + SEGMENT_LINES);
        self.used_lines += SEGMENT_LINES;
        if self.used_lines > self.mask {
            self.mask = self.mask * 2 + 1;
        }
    }

    /// Grows an empty table to the size that it would have with `items`.
    pub fn presize(&mut self, items: usize) {
        assert_eq!(std::mem::replace(&mut self.len, items), 0);
        while self.wants_split() {
            self.add_segment();
        }
        self.len = 0;
        self.publish_layout();
    }

    /// The lines that the round which made the last segment started with.
    #[inline]
    fn lines_before_last_round(&self) -> usize {
        self.base_lines() >> u32::from(self.used_lines == self.base_lines())
    }

    /// Whether the load is so low that, with its last round of splits undone, the table would still
    /// be far from splitting again.
    #[inline]
    pub fn wants_merge(&self) -> bool {
        self.len * 100 < self.lines_before_last_round() * SLOTS * MERGE_BELOW_PERCENT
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
        self.rehash(twin, twin - base_lines, prefetch, hash_of);
        self.view.lines.release_shared(twin..twin + SEGMENT_LINES);
        true
    }

    fn entries_of(&self, first: usize) -> impl Iterator<Item = ChunkRef> {
        self.view.lines[first..first + SEGMENT_LINES]
            .iter()
            .flat_map(IndexLine::entries)
    }

    /// Moves each entry of the segment at line `first` to where it now belongs, which is that
    /// segment or the segment at line `other`. Publishes the table's new size to readers.
    fn rehash(
        &mut self,
        first: usize,
        other: usize,
        prefetch: impl Fn(ChunkRef),
        hash_of: impl Fn(ChunkRef) -> KeyHash,
    ) {
        const AHEAD: usize = 12;
        let chunks: Vec<ChunkRef> = self.entries_of(first).collect();
        // This is the slow part, so it comes before readers are locked out.
        let hash_nth = |(at, &chunk): (usize, &ChunkRef)| {
            if let Some(&ahead) = chunks.get(at + AHEAD) {
                prefetch(ahead);
            }
            hash_of(chunk)
        };
        let hashes: Vec<KeyHash> = chunks.iter().enumerate().map(hash_nth).collect();
        let locks = [first, other].map(|line| self.view.locks.lock(line / SEGMENT_LINES));
        self.publish_layout();
        self.view.lines[first..first + SEGMENT_LINES]
            .iter()
            .for_each(IndexLine::clear);
        for (hash, chunk) in hashes.into_iter().zip(chunks) {
            self.place(hash, chunk);
        }
        match self.held.is_empty() {
            true => locks.into_iter().for_each(|lock| self.unlock(lock)),
            false => self.held.extend(locks),
        }
    }

    /// Checks the table, and returns its entries.
    pub fn validate(&self, hash_of: impl Fn(ChunkRef) -> KeyHash) -> Vec<ChunkRef> {
        let lines = &self.view.lines[..self.used_lines];
        let entries: Vec<ChunkRef> = lines.iter().flat_map(IndexLine::entries).collect();
        assert_eq!(entries.len(), self.len);
        let mut overflows = vec![0; lines.len()];
        for &chunk in &entries {
            let hash = hash_of(chunk);
            let found = self.locate(hash, |other| other == chunk);
            let (line, ..) = found.expect("every entry can be found");
            let before = probe(self.home(hash)).take_while(|&at| at != line);
            before.for_each(|at| overflows[at] += 1);
        }
        assert!(lines.iter().map(IndexLine::overflows).eq(overflows));
        entries
    }
}

impl Drop for Index {
    /// Frees the lines now, since a user's handle on the pool may keep the view for long.
    fn drop(&mut self) {
        self.view.lines.release_shared(0..self.used_lines);
    }
}
