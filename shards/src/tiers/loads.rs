//! The keys that some caller is loading. Other callers find the load here and wait for it, and a write
//! to the key supersedes it, so that the loaded value cannot overwrite a newer one.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::item::key::{Key, KeyHash, PoolId};

/// One load. It lasts until its loader drops it, or its key is written.
pub struct Load {
    pool: PoolId,
    key: Box<[u8]>,
    /// What the loader shares with the callers that wait for it.
    pub shared: Box<dyn Any + Send + Sync>,
}

#[derive(Default)]
pub(crate) struct Loads {
    by_hash: BTreeMap<KeyHash, Vec<Weak<Load>>>,
    /// Where the search for dropped loads continues.
    next_to_prune: KeyHash,
}

impl Loads {
    /// Starts a load of `key`, in place of any earlier one.
    pub fn start(&mut self, key: Key<'_>, shared: Box<dyn Any + Send + Sync>) -> Arc<Load> {
        self.prune();
        let load = Arc::new(Load {
            pool: key.pool,
            key: key.bytes.into(),
            shared,
        });
        self.by_hash
            .entry(key.hash)
            .or_default()
            .push(Arc::downgrade(&load));
        load
    }

    pub fn find(&self, key: Key<'_>) -> Option<Arc<Load>> {
        let mut loads = self
            .by_hash
            .get(&key.hash)?
            .iter()
            .rev()
            .filter_map(Weak::upgrade);
        loads.find(|load| load.pool == key.pool && *load.key == *key.bytes)
    }

    #[inline]
    pub fn supersede(&mut self, hash: KeyHash) {
        if !self.by_hash.is_empty() {
            self.by_hash.remove(&hash);
        }
    }

    /// Supersedes every load in `pool`.
    pub fn clear(&mut self, pool: PoolId) {
        self.by_hash.retain(|_, loads| {
            loads.retain(|load| load.upgrade().is_some_and(|load| load.pool != pool));
            !loads.is_empty()
        });
    }

    /// Forgets the dropped loads of two hashes. Doing so for each load that starts keeps them from piling up.
    fn prune(&mut self) {
        for _ in 0..2 {
            let Some((&hash, loads)) = self.by_hash.range_mut(self.next_to_prune..).next() else {
                self.next_to_prune = KeyHash::default();
                continue;
            };
            loads.retain(|load| load.strong_count() > 0);
            if loads.is_empty() {
                self.by_hash.remove(&hash);
            }
            self.next_to_prune = KeyHash(hash.0.wrapping_add(1));
        }
    }
}
