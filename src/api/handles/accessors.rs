//! The methods that all three handles have, and that never wait for a shard.

use std::time::Duration;

use bytemuck::Pod;
use slabtier_shards::Counters;

use crate::api::port::Port;
use crate::api::{Blocking, Cache, Compact, Local, PendingGet, finite};
use crate::{Recovery, Result, Stats};

macro_rules! accessors {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// Returns the number of the shard that owns `key` in the handle's pool. The same key
            /// can belong to another shard in another pool or another cache.
            #[inline]
            pub fn shard_of(&self, key: impl AsRef<[u8]>) -> usize {
                let router = self.router();
                let key = router.hasher.key_in(self.port().scope().pool.id, key.as_ref());
                key.hash.shard(router.shards.len())
            }

            /// Returns the number of shards. They are numbered from 0.
            pub fn shard_count(&self) -> usize {
                self.router().shards.len()
            }

            /// Returns the most bytes that a key and its value may have together in the handle's
            /// pool.
            ///
            /// The limit is about three quarters of the pool's share of one shard, so it changes
            /// when the pool or the cache is resized. This figure ignores what the
            /// [optimizer](crate::Pool::bounds) has moved between pools.
            pub fn max_item_bytes(&self) -> usize {
                self.router().pools.max_item_bytes(self.port().scope().pool.id)
            }

            /// Returns a handle on the same cache and pool, whose writes give new items `ttl`. With
            /// [`Duration::MAX`] they do not expire.
            ///
            /// A handle's TTL starts as its pool's [`default_ttl`](crate::Pool::default_ttl). This
            /// call changes neither the original handle nor any stored item.
            #[must_use]
            pub fn with_ttl(&self, ttl: Duration) -> Self {
                let mut handle = self.clone();
                handle.scope_mut().ttl = finite(ttl);
                handle
            }

            /// Returns a handle on the same cache and pool, whose writes go to flash at once if
            /// `writes_through`, and otherwise when DRAM evicts them.
            ///
            /// A handle starts with its pool's [`write_through`](crate::Pool::write_through), which
            /// describes the effects. This call does not change the original handle.
            #[must_use]
            pub fn with_write_through(&self, writes_through: bool) -> Self {
                let mut handle = self.clone();
                handle.scope_mut().writes_through = writes_through;
                handle
            }

            /// Returns a handle on the pool called `name`. The new handle's calls see only that
            /// pool's keys, and it has that pool's default TTL and write-through setting.
            ///
            /// # Errors
            /// - [`NoSuchPool`](crate::ErrorKind::NoSuchPool) if no pool is called `name`.
            pub fn pool(&self, name: &str) -> Result<Self> {
                let mut handle = self.clone();
                *handle.scope_mut() = self.router().pools.find(name)?.into();
                self.port().sync_pools();
                Ok(handle)
            }

            /// Returns the names of all pools, starting with the default pool.
            pub fn pool_names(&self) -> Vec<String> {
                self.router().pools.names()
            }

            /// Starts a get of `key` that makes progress without being polled. The [`PendingGet`]
            /// can be checked, awaited, blocked on, given a callback or sent to another thread, and
            /// it also delivers any error.
            pub fn start_get(&self, key: impl AsRef<[u8]>) -> PendingGet {
                self.start_get_of_bytes(key.as_ref())
            }

            fn start_get_of_bytes(&self, key: &[u8]) -> PendingGet {
                PendingGet::start(self.port(), self.router(), self.shard_of(key), key)
            }

            /// Finds the compact cache that [`Builder::compact`](crate::Builder::compact) set up as
            /// `name`, for use with [`compact_get`](Self::compact_get) and the other compact calls.
            ///
            /// # Errors
            /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if no compact cache is called
            ///   `name`.
            /// - [`WrongType`](crate::ErrorKind::WrongType) if `K` or `V` has another size than the
            ///   type given to the builder.
            pub fn compact<K: Pod, V: Pod>(&self, name: &str) -> Result<Compact<K, V>> {
                Compact::find(self.router(), name)
            }

            /// Returns the counters of the whole cache, summed over all shards and pools. They
            /// include every call that has returned. Reading them waits for nothing, and still
            /// works after the cache has closed.
            #[doc(alias = "getGlobalCacheStats", alias = "statistics", alias = "entry_count", alias = "weighted_size")]
            pub fn stats(&self) -> Stats {
                Counters::sum(self.router().shards.iter().map(|shard| &*shard.counters))
            }

            /// Reports how many items each tier recovered from the previous run when the cache was
            /// opened, and the reason if a tier started cold.
            pub fn recovery(&self) -> Recovery {
                self.router().recovery.get().cloned().flatten().unwrap_or_default()
            }

            /// Returns the counters of each shard, indexed by the shard's number. Reading them
            /// waits for nothing.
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

accessors!(Cache, Blocking, Local);
