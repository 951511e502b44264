//! Tracks which versions of each key a get may return, while any number of clients write to it.
//!
//! Writes are given version numbers in the order in which they start. A write that starts while no
//! other write of its key is in flight is ordered after all earlier writes, so when it ends, the
//! earlier versions become stale. A write that starts while another is in flight may be applied
//! before or after that one, so it makes nothing stale.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;

use super::pattern::PERIOD;
use crate::workload::synthetic;

/// The most writes of one key that may be in flight at once.
pub const MAX_WRITERS: usize = u16::MAX as usize;
/// Versions have 24 bits, and wrap around.
const VERSION_MASK: u32 = (1 << 24) - 1;
/// This many consecutive versions cover every offset in the value pattern, so a longer range of
/// versions would accept no further values.
pub const ALL_VERSIONS: u32 = 2 * PERIOD as u32;

/// The history of every key, indexed by the key's id.
pub struct WriteHistory(Vec<KeyHistory>);

impl WriteHistory {
    pub const BYTES_PER_KEY: u64 = size_of::<KeyHistory>() as u64;

    pub fn new(keys: u64) -> Result<Self> {
        // The start is not all zeros, because untouched zero pages would become resident during the
        // run and be counted as the cache's memory.
        let start = VersionState {
            newest: 1,
            oldest: 1,
            writers: 0,
        };
        synthetic::try_collect(keys, |_| KeyHistory(start.pack().into())).map(Self)
    }

    /// A history of no keys, for a run that does not check for stale values.
    pub fn none() -> Self {
        Self(Vec::new())
    }

    /// Prefetches the history of the key `id`, if it has one.
    #[inline]
    pub fn prefetch(&self, id: u64) {
        prefetch_index::prefetch_index(&self.0, id as usize);
    }

    #[inline]
    pub fn of(&self, id: u64) -> Option<&KeyHistory> {
        self.0.get(id as usize)
    }
}

/// One key's [`VersionState`], packed into a word.
pub struct KeyHistory(AtomicU64);

#[derive(Clone, Copy)]
struct VersionState {
    newest: u32,
    /// The oldest version that is not stale.
    oldest: u32,
    writers: u16,
}

impl VersionState {
    #[inline]
    fn pack(self) -> u64 {
        u64::from(self.newest) << 40 | u64::from(self.oldest) << 16 | u64::from(self.writers)
    }

    #[inline]
    fn unpack(word: u64) -> Self {
        Self {
            newest: (word >> 40) as u32,
            oldest: (word >> 16) as u32 & VERSION_MASK,
            writers: word as u16,
        }
    }
}

/// A write that has started and not yet ended.
#[derive(Clone, Copy, Default)]
pub struct PendingWrite {
    pub version: u32,
    /// Whether no other write of the key was in flight when this one started.
    is_alone: bool,
}

/// The version that is `steps` before `version`.
#[inline]
pub fn version_before(version: u32, steps: u32) -> u32 {
    version.wrapping_sub(steps) & VERSION_MASK
}

impl KeyHistory {
    /// The oldest version that is not stale. Read it before a get starts.
    #[inline]
    pub fn oldest(&self) -> u32 {
        VersionState::unpack(self.0.load(Ordering::Acquire)).oldest
    }

    /// The version of the last write that started. Read it after a get has ended.
    #[inline]
    pub fn newest(&self) -> u32 {
        VersionState::unpack(self.0.load(Ordering::Acquire)).newest
    }

    /// Gives a write its version. `is_shared` means that other threads may write this key too,
    /// which needs a slower, atomic update.
    #[inline]
    pub fn start_write(&self, is_shared: bool) -> PendingWrite {
        let state = self.change(is_shared, |state| {
            state.newest = (state.newest + 1) & VERSION_MASK;
            state.writers += 1;
            if version_before(state.newest, state.oldest) > ALL_VERSIONS {
                state.oldest = version_before(state.newest, ALL_VERSIONS);
            }
        });
        PendingWrite {
            version: state.newest,
            is_alone: state.writers == 1,
        }
    }

    /// Records that `write` has ended. `has_replaced` is false for a conditional write that left
    /// the key unchanged.
    #[inline]
    pub fn end_write(&self, write: PendingWrite, has_replaced: bool, is_shared: bool) {
        self.change(is_shared, |state| {
            state.writers -= 1;
            if write.is_alone && has_replaced {
                state.oldest = write.version;
            }
        });
    }

    /// Applies `change` to the state, and returns the new state.
    #[inline]
    fn change(&self, is_shared: bool, change: impl Fn(&mut VersionState)) -> VersionState {
        let changed = |word: u64| {
            let mut state = VersionState::unpack(word);
            change(&mut state);
            state
        };
        if !is_shared {
            let state = changed(self.0.load(Ordering::Relaxed));
            self.0.store(state.pack(), Ordering::Relaxed);
            return state;
        }
        let update = |word: u64| Some(changed(word).pack());
        let (Ok(word) | Err(word)) =
            self.0
                .fetch_update(Ordering::AcqRel, Ordering::Acquire, update);
        changed(word)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_stale_only_once_a_write_that_began_after_it_has_ended() {
        let history = WriteHistory::new(1).unwrap();
        let key = history.of(0).unwrap();
        let (first, overlapping) = (key.start_write(true), key.start_write(true));
        key.end_write(overlapping, true, true);
        key.end_write(first, true, true);
        assert_eq!(key.oldest(), first.version);

        key.end_write(key.start_write(true), false, true);
        let later = key.start_write(true);
        assert_eq!((key.oldest(), key.newest()), (first.version, later.version));
        key.end_write(later, true, true);
        assert_eq!(key.oldest(), later.version);
    }
}
