//! Blocks direct reads of a shard while an abandoned write is in progress, and after the shard has
//! stopped.
//!
//! If a caller drops a write's future, the write must either take effect before everything that
//! follows the drop, or never happen. A core skips an abandoned write, but may have started the
//! write just before it was abandoned. Later messages queue behind that write. A direct read would
//! overtake it, so direct reads are refused until the write has ended.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::padded::Padded;
use super::sync::{AtomicU64, fence};

const STOPPED: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct ReadBarrier {
    /// Odd while the shard's core is applying a write that came as a message.
    progress: Padded<AtomicU64>,
    /// The value that `progress` must reach before direct reads may continue, or zero if they need
    /// not wait. Every direct read loads this field.
    awaited: Padded<AtomicU64>,
}

impl ReadBarrier {
    /// Runs `write` on the core. `write` must start by checking whether it has been abandoned.
    #[inline]
    pub fn during_write<T>(&self, write: impl FnOnce() -> T) -> T {
        let progress = self.progress.0.load(Relaxed);
        self.progress.0.store(progress + 1, Relaxed);
        // Pairs with the fence in `note_abandoned`: either the core sees that the write is
        // abandoned, or the caller sees the odd `progress`.
        fence(SeqCst);
        let result = write();
        self.progress.0.store(progress + 2, Release);
        result
    }

    /// Blocks direct reads until the write in progress, if any, has ended. A caller must call this
    /// right after it abandons a write.
    #[cold]
    pub fn note_abandoned(&self) {
        fence(SeqCst);
        let progress = self.progress.0.load(Acquire);
        if progress % 2 == 1 {
            self.awaited.0.fetch_max(progress + 1, AcqRel);
        }
    }

    /// Blocks direct reads permanently.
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
