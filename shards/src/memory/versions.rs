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

    /// Starts a read of the segment that `find_segment` names, unless that is being changed. The
    /// segment is looked for twice, since a split may move the key before its version is loaded.
    #[inline(always)]
    pub fn snapshot(&self, find_segment: impl Fn() -> usize) -> Option<(usize, Snapshot<'_>)> {
        let segment = find_segment();
        let version = &self.0[self.place_of(segment)];
        let seen = version.load(Acquire);
        let is_usable = seen.is_multiple_of(2) && find_segment() == segment;
        is_usable.then_some((segment, Snapshot { version, seen }))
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
