//! Sequence locks for the segments of an index. They tell a reader on another thread whether the
//! shard changed what it has just read. The shard, which is the only writer, uses plain stores.
//!
//! A segment's lock covers its entries, and the bytes of the items that they point to. The lock's
//! sequence number is odd during a change, and has 64 bits so that it cannot wrap while a reader is
//! descheduled.

#![forbid(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU64, AtomicWords, fence};

/// Beyond this many, segments share locks, which keeps the locks in the processor's cache.
const MAX_LOCKS: usize = 1024;

pub(crate) struct SeqLocks(AtomicWords);

/// A held lock. It is empty if an enclosing change holds the lock already. If a panic drops it, the
/// segment stays locked, and no reader trusts the segment again.
#[must_use = "readers wait until it is unlocked"]
pub(crate) struct SegmentLock(Option<usize>);

/// A segment's sequence number, as a reader found it before it read anything.
#[derive(Clone, Copy)]
pub(crate) struct SeqSnapshot<'a> {
    sequence: &'a AtomicU64,
    seen: u64,
}

impl SeqLocks {
    pub fn new(segments: usize) -> io::Result<Self> {
        AtomicWords::new(segments.next_power_of_two().min(MAX_LOCKS)).map(Self)
    }

    #[inline]
    fn lock_of(&self, segment: usize) -> usize {
        segment & (self.0.len() - 1)
    }

    /// Starts a change of `segment`.
    #[inline]
    pub fn lock(&self, segment: usize) -> SegmentLock {
        let number = self.lock_of(segment);
        let sequence = self.0[number].load(Relaxed);
        if sequence % 2 == 1 {
            return SegmentLock(None);
        }
        self.0[number].store(sequence + 1, Relaxed);
        // A reader that sees any later write sees this sequence number too.
        fence(Release);
        SegmentLock(Some(number))
    }

    #[inline]
    pub fn unlock(&self, lock: SegmentLock) {
        if let Some(number) = lock.0 {
            self.0[number].store(self.0[number].load(Relaxed) + 1, Release);
        }
    }

    /// Starts a read, unless its segment is being changed. Also returns the value of `layout` that
    /// holds for the read.
    ///
    /// `layout` is the word that says which keys each segment has. It changes only under the locks
    /// of the segments concerned. It is loaded twice, because it may change before the sequence
    /// number is loaded.
    #[inline(always)]
    pub fn snapshot(
        &self,
        layout: &AtomicU64,
        segment_in: impl FnOnce(u64) -> usize,
    ) -> Option<(u64, SeqSnapshot<'_>)> {
        let first = layout.load(Acquire);
        let sequence = &self.0[self.lock_of(segment_in(first))];
        let seen = sequence.load(Acquire);
        let is_usable = seen.is_multiple_of(2) && layout.load(Relaxed) == first;
        is_usable.then_some((first, SeqSnapshot { sequence, seen }))
    }
}

impl SeqSnapshot<'_> {
    /// Whether the segment is unchanged, so that all that has been read of it is valid.
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        fence(Acquire);
        self.sequence.load(Relaxed) == self.seen
    }
}
