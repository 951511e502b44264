//! The calls that every handle has, each declared and documented once.

use std::future::Future;
use std::ops::RangeBounds;
use std::time::Duration;

use bytemuck::Pod;

use super::{
    Blocking, Cache, Compact, Cursor, Local, Update, batch, compact, conditional, edits, iterate,
    ops, pools, stats, write_batch,
};
use crate::{Draft, Item, LocalItem, Pool, PoolStats, Result, Snapshot, Version};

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

    /// Stores `value` under `key`, with the handle's TTL if it has one.
    ///
    /// If this fails, the key is removed, so that its older value is not served. If the future
    /// is dropped, the insert either comes before all that follows the drop, or never happens.
    fn insert(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> () = ops::insert;

    /// As `insert`, for an item that is served for at most `ttl`, counted in whole milliseconds.
    /// [`Duration::MAX`] stores it without a TTL.
    fn insert_with_ttl(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> () = ops::insert_with_ttl;

    /// Removes `key` from both tiers, if it is there. Without a listener, it does not wait for flash.
    fn remove(key: impl AsRef<[u8]>) -> () = ops::remove;

    /// Waits until all that is queued for flash now has reached the device, or been given up
    /// because the device failed. Items in DRAM stay there and are not written.
    fn flush() -> () = ops::flush;

    /// Inserts several items, with one message for many. Writes of one key keep their order, and
    /// those of different keys have none. If any fail, the others are still inserted, and one of the
    /// errors is returned.
    fn insert_many(items: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> () = write_batch::insert_many;

    /// Removes several keys, with one message for many.
    fn remove_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> () = write_batch::remove_many;

    /// Removes every item of the handle's pool from both tiers. The compact caches go with the
    /// default pool. What is written meanwhile may stay or go. In a cache that has a listener, or
    /// has had other pools, it reads all of flash.
    fn clear() -> () = iterate::clear;

    /// The next key and item of a walk over the pool in both tiers, or `None` at its end.
    ///
    /// Each key that is present throughout appears once, with the value that it has at that call.
    /// The order is arbitrary. Walking counts as no use of the items, and holds nothing between calls.
    fn next_item(cursor: &mut Cursor) -> Option<(Vec<u8>, Held)> = iterate::next_item;

    /// As `get`, but it counts as no use: it leaves the item in its tier and its place in line,
    /// and does not show in the stats of gets.
    fn peek(key: impl AsRef<[u8]>) -> Option<Held> = conditional::peek;

    /// False if `key` is certainly absent. It does no I/O, and so may be true of an absent key.
    fn could_exist(key: impl AsRef<[u8]>) -> bool = conditional::could_exist;

    /// How long the item of `key` has left, which is [`Duration::MAX`] if it has no TTL.
    fn ttl(key: impl AsRef<[u8]>) -> Option<Duration> = conditional::ttl;

    /// Gives the item of `key` a new TTL, from now. False if there is no item.
    fn set_ttl(key: impl AsRef<[u8]>, ttl: Duration) -> bool = conditional::set_ttl;

    /// Inserts `value` if `key` has no item, and says whether it did.
    fn insert_if_absent(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool = conditional::insert_if_absent;

    /// Inserts `value` if `key` has an item, and says whether it did. As with `insert`, the new item
    /// has the handle's TTL and not that of the old one.
    fn replace(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool = conditional::replace;

    /// As `get`, with the item's version. It needs [`Builder::versions`](crate::Builder::versions).
    fn get_with_version(key: impl AsRef<[u8]>) -> Option<(Held, Version)> = conditional::get_with_version;

    /// Inserts `value` if the item of `key` still has `version`, and says whether it did. The new
    /// item has the handle's TTL; `update` keeps that of the old one.
    fn compare_and_swap(key: impl AsRef<[u8]>, version: Version, value: impl AsRef<[u8]>) -> bool = conditional::compare_and_swap;

    /// Reads the value of `key`, and atomically does what `change` makes of it. `change` runs on the
    /// calling thread, and again if the value changed in the meantime.
    fn update(key: impl AsRef<[u8]>, change: impl FnMut(Option<&[u8]>) -> Update) -> () = conditional::update;

    /// Takes `len` zeroed bytes of the cache's memory, to be filled and then published as the
    /// value of `key`, with the handle's TTL. If this fails, the key is removed, as by `insert`.
    fn allocate(key: impl AsRef<[u8]>, len: usize) -> Draft = conditional::allocate;

    /// Makes `draft` the item of its key, without a copy.
    fn publish(draft: Draft) -> () = conditional::publish;

    /// Writes `bytes` into the value of `key` at `offset`, which is at most its length. False if
    /// there is no item.
    ///
    /// This and the calls below change an item in place, atomically, and keep its TTL. A chunk
    /// that someone holds is copied first, so no reader sees a change.
    fn write_at(key: impl AsRef<[u8]>, offset: usize, bytes: impl AsRef<[u8]>) -> bool = edits::write_at;

    /// Adds `bytes` to the end of the value of `key`. False if there is no item.
    fn append(key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> bool = edits::append;

    /// Inserts the bytes of `value`. [`Item::typed`] reads them back.
    fn insert_typed<T: Pod>(key: impl AsRef<[u8]>, value: &T) -> () = edits::insert_typed;

    /// Adds `elements` to the array at `key`, which is created if absent, and returns its new
    /// length. An array is its elements' bytes and nothing else; [`Item::array`] reads all of it.
    fn array_extend<T: Pod>(key: impl AsRef<[u8]>, elements: &[T]) -> usize = edits::array_extend;

    /// One element of the array at `key`, if it has that many.
    fn array_get<T: Pod>(key: impl AsRef<[u8]>, index: usize) -> Option<T> = edits::array_get;

    /// Changes one element of the array at `key`. False if it does not have that many.
    fn array_set<T: Pod>(key: impl AsRef<[u8]>, index: usize, element: &T) -> bool = edits::array_set;

    /// Adds a record to the buffer at `key`, which is created if absent. [`Item::records`] reads them.
    fn records_push(key: impl AsRef<[u8]>, record: impl AsRef<[u8]>) -> () = edits::records_push;

    /// Sets `field`, of up to 255 bytes, in the map at `key`, which is created if absent. True if
    /// the field is new. [`Item::map`] reads the whole map.
    fn map_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool = edits::map_insert;

    /// The value of `field` in the map at `key`. Only the pieces on the way to it are read.
    fn map_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> = edits::map_get;

    /// Removes `field` from the map at `key`, and says whether it was there.
    fn map_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool = edits::map_remove;

    /// As `map_insert`, for a map that keeps its fields in the order of their bytes.
    /// [`Item::ordered_map`] reads the whole of it.
    fn ordered_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool = edits::ordered_insert;

    /// As `map_get`, for an ordered map.
    fn ordered_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> = edits::ordered_get;

    /// As `map_remove`, for an ordered map.
    fn ordered_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool = edits::ordered_remove;

    /// The first `limit` fields in `range` of the ordered map at `key`, with their values. For all
    /// of them, give `""..`.
    fn ordered_range<B: AsRef<[u8]>>(key: impl AsRef<[u8]>, range: impl RangeBounds<B>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> = edits::ordered_range;

    /// Adds a pool, with memory that the default pool gives up. `pool` then gives a handle on it.
    /// If a warm start has restored one of that name, this takes it over: with its items, unless
    /// more than its size and bounds differ.
    ///
    /// This and the next three return once the shards have given up what they must, other than
    /// what held items keep. Once checked, a change takes effect even if its future is dropped.
    fn add_pool(pool: Pool) -> () = pools::add_pool;

    /// Gives the pool called `name` a new size. The default pool takes or gives the difference.
    /// Bounds that do not include the size are widened to it.
    fn resize_pool(name: &str, bytes: u64) -> () = pools::resize_pool;

    /// Removes the pool called `name` with all its items, and gives its memory to the default pool.
    /// A later pool of that name starts empty. With a listener, this takes effect only once the pool
    /// has been cleared, and the listener is not told of items that are inserted meanwhile.
    fn remove_pool(name: &str) -> () = pools::remove_pool;

    /// Shrinks the cache to a budget of `bytes` and returns the rest to the kernel, or lets it grow
    /// again, up to the [`dram`](crate::Builder::dram) that it was opened with. Pools keep their
    /// proportions.
    fn resize_dram(bytes: u64) -> () = pools::resize_dram;

    /// What the handle's pool holds and has done.
    fn pool_stats() -> PoolStats = stats::pool_stats;

    /// All of the cache's numbers, by shard, pool and class. Unlike `stats`, it asks each shard.
    fn snapshot() -> Snapshot = stats::snapshot;

    /// The value of `key` in a compact cache.
    fn compact_get<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> Option<V> = compact::get;

    /// Stores `value` under `key` in a compact cache.
    fn compact_insert<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K, value: &V) -> () = compact::insert;

    /// Removes `key` from a compact cache, if it is there.
    fn compact_remove<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> () = compact::remove;
}
