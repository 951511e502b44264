//! Sequence locks for the segments of an index. They tell a reader on another thread whether the
//! shard changed what it has just read. The shard, which is the only writer, uses plain stores.
//!
//! A segment's version covers its entries, and the bytes of the items that they lead to. It is odd
//! during a change, and has 64 bits so that it cannot come round under a descheduled reader.

#![forbid(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU64, Words, fence};

/// Segments share versions beyond this many, which keeps the versions in the processor's cache.
const MAX_VERSIONS: usize = 1024;

pub(crate) struct Versions(Words);

/// A change under way. It is empty if the change is part of an enclosing one. If a panic loses it,
/// the segment stays locked, and no reader trusts what is in it.
#[must_use = "readers wait until it is unlocked"]
pub(crate) struct SegmentLock(Option<usize>);

/// A segment's version, as a reader found it before it read anything.
#[derive(Clone, Copy)]
pub(crate) struct Snapshot<'a> {
    version: &'a AtomicU64,
    seen: u64,
}

impl Versions {
    pub fn new(segments: usize) -> io::Result<Self> {
        Words::new(segments.next_power_of_two().min(MAX_VERSIONS)).map(Self)
    }

    #[inline]
    fn place_of(&self, segment: usize) -> usize {
        segment & (self.0.len() - 1)
    }

    /// Starts a change of `segment`.
    #[inline]
    pub fn lock(&self, segment: usize) -> SegmentLock {
        let place = self.place_of(segment);
        let version = self.0[place].load(Relaxed);
        if version % 2 == 1 {
            return SegmentLock(None);
        }
        self.0[place].store(version + 1, Relaxed);
        // A reader that sees any later write sees this version too.
        fence(Release);
        SegmentLock(Some(place))
    }

    #[inline]
    pub fn unlock(&self, lock: SegmentLock) {
        if let Some(place) = lock.0 {
            self.0[place].store(self.0[place].load(Relaxed) + 1, Release);
        }
    }

    /// Starts a read, unless its segment is being changed, and returns the layout that holds for it.
    /// `layout` is the word that says which keys each segment has. It changes only under the locks of
    /// the segments concerned, and is loaded twice, since that may happen before the version is loaded.
    #[inline(always)]
    pub fn snapshot(
        &self,
        layout: &AtomicU64,
        segment_in: impl FnOnce(u64) -> usize,
    ) -> Option<(u64, Snapshot<'_>)> {
        let first = layout.load(Acquire);
        let version = &self.0[self.place_of(segment_in(first))];
        let seen = version.load(Acquire);
        let is_usable = seen.is_multiple_of(2) && layout.load(Relaxed) == first;
        is_usable.then_some((first, Snapshot { version, seen }))
    }
}

impl Snapshot<'_> {
    /// Whether the segment is unchanged, so that all that has been read of it is true.
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        fence(Acquire);
        self.version.load(Relaxed) == self.seen
    }
}
