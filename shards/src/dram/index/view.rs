//! The index as direct readers on other threads see it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::probe::{SEGMENT_LINES, home_in, locate, tag_of};
use crate::KeyHash;
use crate::raw::{ChunkRef, IndexLine, SeqLocks, SeqSnapshot, Table, prefetch};

/// Packs a table's used lines and its mask, both in segments, so that readers load them together.
pub(super) fn layout_of(used_lines: usize, mask: usize) -> u64 {
    ((mask / SEGMENT_LINES) as u64) << 32 | (used_lines / SEGMENT_LINES) as u64
}

#[inline(always)]
fn home_in_layout(hash: KeyHash, layout: u64) -> usize {
    let [used_lines, mask] =
        [layout as u32, (layout >> 32) as u32].map(|n| n as usize * SEGMENT_LINES);
    home_in(hash, used_lines, mask | (SEGMENT_LINES - 1))
}

/// The part of an index that any thread may read. Dropping the index frees the memory of the lines,
/// even while a view lives.
pub struct IndexView {
    pub(super) lines: Table<IndexLine>,
    pub(super) layout: AtomicU64,
    pub(super) locks: SeqLocks,
}

impl IndexView {
    #[inline(always)]
    fn home(&self, hash: KeyHash) -> usize {
        home_in_layout(hash, self.layout.load(Relaxed))
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.lines.as_ptr().wrapping_add(self.home(hash)));
    }

    /// The chunk of the first entry with the tag of `hash`, which is most likely the key's.
    #[inline]
    pub fn first_with_tag(&self, hash: KeyHash) -> Option<ChunkRef> {
        self.search(self.home(hash), hash, Some)
    }

    /// The chunk of the first entry with the tag of `hash` in the line `home`, without probing
    /// further.
    #[inline(always)]
    pub fn guess_at(&self, home: usize, hash: KeyHash) -> Option<ChunkRef> {
        let line = self.lines.get(home)?;
        line.chunk(line.slots_tagged(tag_of(hash)).next()?)
    }

    /// The home of `hash`, and a snapshot of its segment's lock. `None` if the segment is being
    /// changed.
    #[inline(always)]
    pub fn snapshot(&self, hash: KeyHash) -> Option<(usize, SeqSnapshot<'_>)> {
        let segment_in = |layout: u64| home_in_layout(hash, layout) / SEGMENT_LINES;
        let (layout, snapshot) = self.locks.snapshot(&self.layout, segment_in)?;
        Some((home_in_layout(hash, layout), snapshot))
    }

    /// Passes each entry with the tag of `hash`, from `home` on, to `accept`, and returns the first
    /// result that is `Some`.
    #[inline(always)]
    pub fn search<T>(
        &self,
        home: usize,
        hash: KeyHash,
        accept: impl FnMut(ChunkRef) -> Option<T>,
    ) -> Option<T> {
        locate(&self.lines, home, hash, accept).map(|(_, _, accepted)| accepted)
    }
}
