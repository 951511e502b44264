//! What `compare` asks of a cache, and the check of what that gives back.

use std::ops::Deref;

use anyhow::{Result, ensure};

use super::trial::FlashCounts;
use super::value::Value;
use crate::synthetic::Key;
use crate::tally::Tally;

/// A cache under measurement.
pub trait Subject {
    /// Whether it drops what it cannot write at once, so that loading must wait for it often.
    const DROPS_WRITES: bool = false;
    /// Whether a get from DRAM may have to wait, so that there is a use in having several in flight.
    const ROUTES: bool = false;

    /// Gets `key` and shows the answer to `checker`.
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()>;

    async fn get_many(&self, keys: &[Key], checker: &mut Checker) -> Result<()> {
        for key in keys {
            self.get(key, checker).await?;
        }
        Ok(())
    }

    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()>;

    /// Finishes the work that inserts have left behind.
    async fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn dram_items(&self) -> u64;

    fn flash_counts(&self) -> FlashCounts {
        FlashCounts::default()
    }
}

/// Reads every byte of each value that a get returns.
pub struct Checker {
    value_bytes: usize,
    pub tally: Tally,
}

impl Checker {
    pub fn new(value_bytes: usize) -> Self {
        Self {
            value_bytes,
            tally: Tally::default(),
        }
    }

    #[inline]
    pub fn check(&mut self, key: &Key, found: Option<&[u8]>) {
        self.tally.gets += 1;
        if let Some(found) = found {
            self.tally.hits += 1;
            self.tally.wrong_values += u64::from(!value_of(key, self.value_bytes).matches(found));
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
pub fn value_of(key: &Key, value_bytes: usize) -> Value {
    Value::from_seed(u64::from_le_bytes(key.as_chunks().0[0]), value_bytes)
}
