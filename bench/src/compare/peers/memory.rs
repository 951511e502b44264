//! quick_cache, moka and foyer as caches in memory, each limited to a number of items.
//! The thread-safe caches of the first two hand out a clone of the value, so theirs is reference-counted.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::Arc;

use anyhow::Result;
use foldhash::fast::RandomState;

use crate::compare::concurrent::shared_subject;
use crate::compare::subject::{Checker, Subject};
use crate::synthetic::Key;

pub type QuickCache = quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>>;
pub type UnsyncQuickCache = RefCell<quick_cache::unsync::Cache<Box<[u8]>, Box<[u8]>>>;
pub type Moka = moka::sync::Cache<Box<[u8]>, Arc<[u8]>, RandomState>;
pub type Foyer<V> = foyer::Cache<Box<[u8]>, V, RandomState>;

/// What foyer can hold as a value: `Box<[u8]>` or `Arc<[u8]>`.
pub trait Bytes: foyer::Value + Deref<Target = [u8]> + for<'a> From<&'a [u8]> {}

impl Bytes for Box<[u8]> {}
impl Bytes for Arc<[u8]> {}

shared_subject!(QuickCache);
shared_subject!(Foyer<Arc<[u8]>>);

/// Its default hasher is foldhash already.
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
pub fn foyer<V: Bytes>(items: u64) -> Foyer<V> {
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

impl Subject for UnsyncQuickCache {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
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

impl<V: Bytes> Subject for Foyer<V> {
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
