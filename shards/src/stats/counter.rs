//! A live counter, which any thread can read while its shard updates it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A counter or gauge with one writer at a time, so an update is a plain load and store.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: usize) {
        self.set(self.get() + amount as u64);
    }

    #[inline]
    pub fn sub(&self, amount: usize) {
        self.set(self.get() - amount as u64);
    }
}
