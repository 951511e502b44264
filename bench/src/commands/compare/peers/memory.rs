//! quick_cache, moka and foyer as in-memory caches, each limited to a number of items. The
//! thread-safe caches of quick_cache and moka return a clone of the value, so their values are
//! reference-counted.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::Arc;

use anyhow::Result;
use foldhash::fast::RandomState;

use crate::commands::compare::cache::{ComparedCache, ValueChecker};
use crate::commands::compare::concurrent::impl_shared_cache;
use crate::workload::synthetic::Key;

pub type QuickCache = quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>>;
pub type UnsyncQuickCache = RefCell<quick_cache::unsync::Cache<Box<[u8]>, Box<[u8]>>>;
pub type Moka = moka::sync::Cache<Box<[u8]>, Arc<[u8]>, RandomState>;
pub type Foyer<V> = foyer::Cache<Box<[u8]>, V, RandomState>;

/// What foyer can hold as a value: `Box<[u8]>` or `Arc<[u8]>`.
pub trait FoyerValue: foyer::Value + Deref<Target = [u8]> + for<'a> From<&'a [u8]> {}

impl FoyerValue for Box<[u8]> {}
impl FoyerValue for Arc<[u8]> {}

impl_shared_cache!(QuickCache);
impl_shared_cache!(Foyer<Arc<[u8]>>);

/// quick_cache's default hasher is already foldhash.
pub fn quick_cache(items: u64) -> QuickCache {
    QuickCache::new(items as usize)
}

pub fn unsync_quick_cache(items: u64) -> UnsyncQuickCache {
    RefCell::new(quick_cache::unsync::Cache::new(items as usize))
}

pub fn moka(items: u64) -> Moka {
    moka::sync::Cache::builder()
        .max_capacity(items)
        .initial_capacity(items as usize)
        .build_with_hasher(RandomState::default())
}

/// With S3-FIFO, a hit takes a shared lock and moves nothing.
pub fn foyer<V: FoyerValue>(items: u64) -> Foyer<V> {
    foyer::CacheBuilder::new(items as usize)
        .with_eviction_config(foyer::S3FifoConfig::default())
        .with_hash_builder(RandomState::default())
        .build()
}

impl ComparedCache for QuickCache {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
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

impl ComparedCache for UnsyncQuickCache {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
        checker.check(key, self.borrow().get(&key[..]).map(|value| &value[..]));
        Ok(())
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        self.borrow_mut().insert(key[..].into(), value.into());
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.borrow().len() as u64
    }
}

impl ComparedCache for Moka {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
        checker.check(key, Moka::get(self, &key[..]).as_deref());
        Ok(())
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        Moka::insert(self, key[..].into(), value.into());
        Ok(())
    }

    async fn finish_writes(&self) -> Result<()> {
        self.run_pending_tasks();
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.entry_count()
    }
}

impl<V: FoyerValue> ComparedCache for Foyer<V> {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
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
