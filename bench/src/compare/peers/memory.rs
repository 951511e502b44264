//! quick_cache, moka and foyer as caches in memory, each limited to a number of items.
//! The first two hand out a clone of the value, so theirs is reference-counted.

use std::sync::Arc;

use anyhow::Result;
use foldhash::fast::RandomState;

use crate::compare::subject::{Checker, Subject};
use crate::synthetic::Key;

pub type QuickCache = quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>>;
pub type Moka = moka::sync::Cache<Box<[u8]>, Arc<[u8]>, RandomState>;
pub type Foyer = foyer::Cache<Box<[u8]>, Box<[u8]>, RandomState>;

/// Its default hasher is foldhash already.
pub fn quick_cache(items: u64) -> QuickCache {
    QuickCache::new(items as usize)
}

pub fn moka(items: u64) -> Moka {
    moka::sync::Cache::builder()
        .max_capacity(items)
        .initial_capacity(items as usize)
        .build_with_hasher(RandomState::default())
}

/// With S3-FIFO, a hit takes a shared lock and moves nothing.
pub fn foyer(items: u64) -> Foyer {
    foyer::CacheBuilder::new(items as usize)
        .with_eviction_config(foyer::S3FifoConfig::default())
        .with_hash_builder(RandomState::default())
        .build()
}

impl Subject for QuickCache {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        checker.check(key, QuickCache::get(self, &key[..]).as_deref());
        Ok(())
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        QuickCache::insert(self, key[..].into(), value.into());
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.len() as u64
    }
}

impl Subject for Moka {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        checker.check(key, Moka::get(self, &key[..]).as_deref());
        Ok(())
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        Moka::insert(self, key[..].into(), value.into());
        Ok(())
    }

    async fn settle(&self) -> Result<()> {
        self.run_pending_tasks();
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.entry_count()
    }
}

impl Subject for Foyer {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        let entry = Foyer::get(self, &key[..]);
        checker.check(key, entry.as_ref().map(|entry| &entry.value()[..]));
        Ok(())
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        Foyer::insert(self, key[..].into(), value.into());
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.entries() as u64
    }
}
