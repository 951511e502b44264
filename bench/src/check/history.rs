//! Which versions of each key a get may return, while any number of clients write to it.
//!
//! Writes take versions in the order in which they start. One that starts while no other is under
//! way comes after all earlier ones, so once it has ended they are stale. Writes that overlap may
//! land in any order, and none of them makes another stale.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;

use super::pattern::PERIOD;
use crate::synthetic;

/// The most writes that may be under way at once.
pub const MAX_WRITERS: usize = u16::MAX as usize;
/// Versions have 24 bits, and wrap around.
const VERSION_MASK: u32 = (1 << 24) - 1;
/// This many versions in a row begin at every place in the pattern, so more would allow no more.
pub const ALL_VERSIONS: u32 = 2 * PERIOD as u32;

pub struct History(Vec<KeyHistory>);

impl History {
    pub const BYTES_PER_KEY: u64 = size_of::<KeyHistory>() as u64;

    pub fn new(keys: u64) -> Result<Self> {
        // Not zero: untouched zero pages would become resident later, on the cache's account.
        let start = State {
            newest: 1,
            oldest: 1,
            writers: 0,
        };
        synthetic::table(keys, |_| KeyHistory(start.pack().into())).map(Self)
    }

    pub fn none() -> Self {
        Self(Vec::new())
    }

    /// Starts loading the history of `id`, if it has one.
    #[inline]
    pub fn prefetch(&self, id: u64) {
        prefetch_index::prefetch_index(&self.0, id as usize);
    }

    #[inline]
    pub fn of(&self, id: u64) -> Option<&KeyHistory> {
        self.0.get(id as usize)
    }
}

pub struct KeyHistory(AtomicU64);

#[derive(Clone, Copy)]
struct State {
    newest: u32,
    /// The oldest version that is not stale.
    oldest: u32,
    writers: u16,
}

impl State {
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

/// A write that is under way.
#[derive(Clone, Copy, Default)]
pub struct Write {
    pub version: u32,
    is_alone: bool,
}

/// `version`, less `steps`.
#[inline]
pub fn before(version: u32, steps: u32) -> u32 {
    version.wrapping_sub(steps) & VERSION_MASK
}

impl KeyHistory {
    /// Read this before a get starts.
    #[inline]
    pub fn oldest(&self) -> u32 {
        State::unpack(self.0.load(Ordering::Acquire)).oldest
    }

    /// Read this after a get has ended.
    #[inline]
    pub fn newest(&self) -> u32 {
        State::unpack(self.0.load(Ordering::Acquire)).newest
    }

    /// `is_shared` says that other threads write this key too, which makes this slower.
    #[inline]
    pub fn start_write(&self, is_shared: bool) -> Write {
        let state = self.change(is_shared, |state| {
            state.newest = (state.newest + 1) & VERSION_MASK;
            state.writers += 1;
            if before(state.newest, state.oldest) > ALL_VERSIONS {
                state.oldest = before(state.newest, ALL_VERSIONS);
            }
        });
        Write {
            version: state.newest,
            is_alone: state.writers == 1,
        }
    }

    /// `has_replaced` is false for a conditional write that left the key as it was.
    #[inline]
    pub fn end_write(&self, write: Write, has_replaced: bool, is_shared: bool) {
        self.change(is_shared, |state| {
            state.writers -= 1;
            if write.is_alone && has_replaced {
                state.oldest = write.version;
            }
        });
    }

    /// Returns the new state.
    #[inline]
    fn change(&self, is_shared: bool, change: impl Fn(&mut State)) -> State {
        let changed = |word: u64| {
            let mut state = State::unpack(word);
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
        let history = History::new(1).unwrap();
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
