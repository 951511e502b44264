//! What every handle can do without waiting.

use std::time::Duration;

use bytemuck::Pod;
use slabtier_shards::Counters;

use crate::api::port::Port;
use crate::api::{Blocking, Cache, Compact, Local, PendingGet, finite};
use crate::{Recovery, Result, Stats};

macro_rules! facts {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// The number of the shard that owns `key`. It differs between caches and pools.
            #[inline]
            pub fn shard_of(&self, key: impl AsRef<[u8]>) -> usize {
                let router = self.router();
                let key = router.hasher.key_in(self.port().scope().pool.id, key.as_ref());
                key.hash.shard(router.shards.len())
            }

            /// How many shards there are. They are numbered from 0.
            pub fn shard_count(&self) -> usize {
                self.router().shards.len()
            }

            /// The most bytes that a key and its value may have together, which follows from
            /// the size of the handle's pool.
            pub fn max_item_bytes(&self) -> usize {
                self.router().pools.max_item_bytes(self.port().scope().pool.id)
            }

            /// A handle on the same cache whose writes give new items `ttl`, in place of the
            /// default. [`Duration::MAX`] is no TTL.
            #[must_use]
            pub fn with_ttl(&self, ttl: Duration) -> Self {
                let mut handle = self.clone();
                handle.scope_mut().ttl = finite(ttl);
                handle
            }

            /// A handle on the pool called `name`, with that pool's default TTL. Its calls concern
            /// that pool's keys alone, and fail once the pool has been removed.
            pub fn pool(&self, name: &str) -> Result<Self> {
                let mut handle = self.clone();
                *handle.scope_mut() = self.router().pools.find(name)?.into();
                self.port().sync_pools();
                Ok(handle)
            }

            /// The names of all pools, starting with the default one.
            pub fn pool_names(&self) -> Vec<String> {
                self.router().pools.names()
            }

            /// Starts a get that goes on by itself. Its result can be tested for, awaited, blocked
            /// on, given a callback, or sent to another thread.
            pub fn start_get(&self, key: impl AsRef<[u8]>) -> PendingGet {
                let scope = self.port().scope().clone();
                PendingGet::start(self.router(), self.shard_of(&key), scope, key.as_ref().to_vec())
            }

            /// The compact cache that the builder was given as `name`, with types of these sizes.
            pub fn compact<K: Pod, V: Pod>(&self, name: &str) -> Result<Compact<K, V>> {
                Compact::find(self.router(), name)
            }

            /// The counters of all shards and pools together. They include every call that has
            /// returned. Reading them waits for nothing, and works after `close` too.
            pub fn stats(&self) -> Stats {
                Counters::sum(self.router().shards.iter().map(|shard| &*shard.counters))
            }

            /// What the cache started with when it was opened, and why not with more.
            pub fn recovery(&self) -> Recovery {
                self.router().recovery.get().cloned().flatten().unwrap_or_default()
            }

            /// The counters of each shard, by its number.
            pub fn shard_stats(&self) -> Vec<Stats> {
                let shards = self.router().shards.iter();
                shards.map(|shard| Counters::sum([&*shard.counters])).collect()
            }
        }

        impl std::fmt::Debug for $handle {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($handle));
                fields.field("shards", &self.shard_count()).finish_non_exhaustive()
            }
        }
    )+};
}

facts!(Cache, Blocking, Local);
