//! Decides how many of a connection's pipelined gets are looked up together.

use std::cell::Cell;

pub const KEYS_PER_BATCH: usize = 64;

thread_local! {
    /// The keys that all of this core's permits cover.
    static KEYS_IN_BATCHES: Cell<usize> = const { Cell::new(0) };
}

/// Permission to look up `keys` keys together. A flash read takes memory before the value's size is
/// known, so with flash all of a core's connections share `KEYS_PER_BATCH`.
pub struct BatchPermit {
    pub keys: usize,
}

impl Drop for BatchPermit {
    fn drop(&mut self) {
        KEYS_IN_BATCHES.set(KEYS_IN_BATCHES.get() - self.keys);
    }
}

/// One connection's batch size, which adapts to the size of its values.
pub struct BatchLimit {
    keys: usize,
}

impl BatchLimit {
    pub fn new() -> Self {
        Self { keys: 2 }
    }

    /// Grants a batch of at most `wanted` keys.
    #[inline]
    pub fn permit(&self, wanted: usize, has_flash: bool) -> BatchPermit {
        let taken = if has_flash { KEYS_IN_BATCHES.get() } else { 0 };
        let keys = wanted
            .min(self.keys)
            .min(KEYS_PER_BATCH.saturating_sub(taken).max(1));
        KEYS_IN_BATCHES.set(KEYS_IN_BATCHES.get() + keys);
        BatchPermit { keys }
    }

    /// Records that a batch of `asked` keys had room for `answered` replies. The other keys must be
    /// looked up again, so the limit shrinks to what fitted. It grows after a batch that fitted whole.
    #[inline]
    pub fn adapt(&mut self, answered: usize, asked: usize) {
        self.keys = match answered == asked {
            true => KEYS_PER_BATCH.min(self.keys.max(2 * answered)),
            false => answered.max(1),
        };
    }
}
