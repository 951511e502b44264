//! The calls that every handle has, each declared and documented once.

use std::future::Future;
use std::time::Duration;

use slabtier_shards::Counters;

use super::{Blocking, Cache, Local, batch, ops};
use crate::{Item, LocalItem, Result, Stats};

/// Gives each handle a method for each call. In a return type, `Held` stands for the handle's
/// kind of item.
macro_rules! calls {
    ($item:ident; $($(#[$doc:meta])+ fn $name:ident$(<$($generic:ident: $bound:path),+>)?($($arg:ident: $type:ty),*) -> $output:ty = $op:path;)+) => {
        const _: () = {
            type $item = Item;

            impl Cache {$(
                $(#[$doc])+
                #[inline]
                pub async fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*) -> Result<$output> {
                    $op(self.port(), $($arg),*).await
                }
            )+}

            impl Blocking {$(
                $(#[$doc])+
                #[inline]
                pub fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*) -> Result<$output> {
                    Self::block_on($op(self.port(), $($arg),*))
                }
            )+}
        };

        const _: () = {
            type $item = LocalItem;

            impl Local {$(
                $(#[$doc])+
                #[inline(always)]
                #[must_use = "a future does nothing unless it is awaited"]
                pub fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*) -> impl Future<Output = Result<$output>> {
                    $op(self.port(), $($arg),*)
                }
            )+}
        };
    };
}

calls! {
    Held;

    /// Looks `key` up in DRAM and then on flash. An item found on flash returns to DRAM.
    fn get(key: impl AsRef<[u8]>) -> Option<Held> = ops::get;

    /// Looks up several keys, and returns a result for each, in order. It is several times
    /// faster than one `get` after another. Each key is read at its own moment.
    fn get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Option<Held>> = batch::get_many;

    /// Stores `value` under `key`, with the cache's default TTL if it has one.
    ///
    /// If this fails, the key is removed, so that its older value is not served. If the future
    /// is dropped, the insert either comes before all that follows the drop, or never happens.
    fn insert(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> () = ops::insert;

    /// As `insert`, for an item that is served for at most `ttl`, counted in whole milliseconds.
    /// [`Duration::MAX`] stores it without a TTL.
    fn insert_with_ttl(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> () = ops::insert_with_ttl;

    /// Removes `key` from both tiers, if it is there. It does not wait for flash.
    fn remove(key: impl AsRef<[u8]>) -> () = ops::remove;

    /// Waits until all that is queued for flash now has reached the device, or been given up
    /// because the device failed. Items in DRAM stay there and are not written.
    fn flush() -> () = ops::flush;
}

macro_rules! facts {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// The number of the shard that owns `key`. It differs from one cache to the next.
            #[inline]
            pub fn shard_of(&self, key: impl AsRef<[u8]>) -> usize {
                let router = self.router();
                router.hasher.key(key.as_ref()).hash.shard(router.shards.len())
            }

            /// How many shards there are. They are numbered from 0.
            pub fn shard_count(&self) -> usize {
                self.router().shards.len()
            }

            /// The most bytes that a key and its value may have together.
            pub fn max_item_bytes(&self) -> usize {
                self.router().max_item_bytes
            }

            /// The counters of all shards together. They include every call that has returned.
            /// Reading them waits for nothing, and works after `close` too.
            pub fn stats(&self) -> Stats {
                Counters::sum(self.router().shards.iter().map(|shard| &*shard.counters))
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
