//! Keeping direct reads behind a write whose future was dropped, and away from a shard that has stopped.
//!
//! A dropped write comes before all that follows the drop, or never happens. A core skips a write
//! that has been abandoned, but it may have begun one just before. Later messages queue behind that
//! write. A direct read would not, so until the write has ended, readers are turned away.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::padded::Padded;
use super::sync::{AtomicU64, fence};

const STOPPED: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct ReadBarrier {
    /// Odd while the shard's core is applying a write that came as a message.
    progress: Padded<AtomicU64>,
    /// The progress that direct reads have to wait for, or zero. Every read loads it.
    awaited: Padded<AtomicU64>,
}

impl ReadBarrier {
    /// For the core: runs `write`, which starts by asking whether it has been abandoned.
    #[inline]
    pub fn during_write<T>(&self, write: impl FnOnce() -> T) -> T {
        let progress = self.progress.0.load(Relaxed);
        self.progress.0.store(progress + 1, Relaxed);
        // Pairs with the fence below: the core sees that the write is abandoned, or its caller sees this.
        fence(SeqCst);
        let result = write();
        self.progress.0.store(progress + 2, Release);
        result
    }

    /// For a caller that has just abandoned a write.
    #[cold]
    pub fn note_abandoned(&self) {
        fence(SeqCst);
        let progress = self.progress.0.load(Acquire);
        if progress % 2 == 1 {
            self.awaited.0.fetch_max(progress + 1, AcqRel);
        }
    }

    /// Turns readers away for good.
    pub fn stop(&self) {
        self.awaited.0.swap(STOPPED, AcqRel);
    }

    /// Whether a direct read may go ahead.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        let awaited = self.awaited.0.load(Acquire);
        awaited == 0 || self.reopen(awaited)
    }

    #[cold]
    fn reopen(&self, awaited: u64) -> bool {
        let has_ended = self.progress.0.load(Acquire) >= awaited;
        if has_ended {
            let _ = (self.awaited.0).compare_exchange(awaited, 0, Release, Relaxed);
        }
        has_ended
    }
}
