//! The interface that `compare` needs from a cache, and the check of the values that it returns.

use std::ops::Deref;

use anyhow::{Result, ensure};

use super::trial::FlashCounts;
use super::value::ExpectedValue;
use crate::driver::OpCounts;
use crate::workload::synthetic::Key;

/// A cache under measurement.
pub trait ComparedCache {
    /// Whether the cache drops items that it cannot write to flash at once. If so, loading pauses
    /// often to let it finish writing.
    const DROPS_WRITES: bool = false;
    /// Whether a get from DRAM may have to wait for another core, so that it helps to have several
    /// gets in flight.
    const GETS_MAY_WAIT: bool = false;

    /// Gets `key`, and passes the result to `checker`.
    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()>;

    async fn get_many(&self, keys: &[Key], checker: &mut ValueChecker) -> Result<()> {
        for key in keys {
            self.get(key, checker).await?;
        }
        Ok(())
    }

    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()>;

    /// Waits for the background work of earlier inserts.
    async fn finish_writes(&self) -> Result<()> {
        Ok(())
    }

    fn dram_items(&self) -> u64;

    fn flash_counts(&self) -> FlashCounts {
        FlashCounts::default()
    }
}

/// Counts gets and hits, and checks every byte of each value.
pub struct ValueChecker {
    value_bytes: usize,
    pub counts: OpCounts,
}

impl ValueChecker {
    pub fn new(value_bytes: usize) -> Self {
        Self {
            value_bytes,
            counts: OpCounts::default(),
        }
    }

    #[inline]
    pub fn check(&mut self, key: &Key, found: Option<&[u8]>) {
        self.counts.gets += 1;
        if let Some(found) = found {
            self.counts.hits += 1;
            self.counts.wrong_values += u64::from(!value_of(key, self.value_bytes).matches(found));
        }
    }

    #[inline]
    pub fn check_many(
        &mut self,
        keys: &[Key],
        found: Vec<Option<impl Deref<Target = [u8]>>>,
    ) -> Result<()> {
        ensure!(
            found.len() == keys.len(),
            "{} keys got {} answers",
            keys.len(),
            found.len()
        );
        for (key, item) in keys.iter().zip(found) {
            self.check(key, item.as_deref());
        }
        Ok(())
    }
}

#[inline]
pub fn value_of(key: &Key, value_bytes: usize) -> ExpectedValue {
    ExpectedValue::from_seed(u64::from_le_bytes(key.as_chunks().0[0]), value_bytes)
}
