//! The calls that every handle has, each declared and documented once.

use std::future::Future;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use bytemuck::{Pod, bytes_of, bytes_of_mut};
use slabtier_shards::Value;
use slabtier_shards::structured::tree::Kind;

use crate::api::ops::compact::CompactCall;
use crate::api::ops::write_many::WriteBatch;
use crate::api::port::Port;
use crate::api::{Blocking, Cache, Compact, Cursor, Local, Update, finite};
use crate::{Draft, Item, LocalItem, Pool, PoolStats, Result, Snapshot, Version};

#[inline]
fn bytes_of_bound<B: AsRef<[u8]>>(bound: Bound<&B>) -> Bound<&[u8]> {
    bound.map(B::as_ref)
}

/// Gives each handle a method for each call. `Held` stands for the handle's kind of item, and `port`
/// for its port. A body is all of a call that the user's crate compiles, so it only converts.
macro_rules! calls {
    ($item:ident, $port:ident; $($(#[$doc:meta])+ fn $name:ident$(<$($generic:ident: $bound:path),+>)?($($arg:ident: $type:ty),*) -> $output:ty $body:block)+) => {
        const _: () = {
            type $item = Item;

            impl Cache {$(
                $(#[$doc])+
                #[inline]
                pub async fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*) -> Result<$output> {
                    let $port = self.port();
                    $body
                }
            )+}

            impl Blocking {$(
                $(#[$doc])+
                #[inline]
                pub fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*) -> Result<$output> {
                    let $port = self.port();
                    Self::block_on(async move $body)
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
                    let $port = self.port();
                    async move $body
                }
            )+}
        };
    };
}

calls! {
    Held, port;

    /// Looks `key` up in DRAM and then on flash. An item found on flash returns to DRAM.
    fn get(key: impl AsRef<[u8]>) -> Option<Held> {
        let key = key.as_ref();
        if let Some(item) = port.quick_hit(key) {
            return Ok(Some(item));
        }
        port.get(key).await
    }

    /// Looks up several keys, and returns a result for each, in order. It is several times
    /// faster than one `get` after another. Each key is read at its own moment.
    fn get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Option<Held>> {
        let keys = keys.into_iter();
        let (mut owned, mut borrowed) = (Vec::with_capacity(keys.size_hint().0.min(1 << 16)), Vec::new());
        for key in keys {
            owned.push(key);
        }
        borrowed.reserve_exact(owned.len());
        for key in &owned {
            borrowed.push(key.as_ref());
        }
        port.get_many(&borrowed).await
    }

    /// Stores `value` under `key`, with the handle's TTL if it has one.
    ///
    /// If this fails, the key is removed, so that its older value is not served. If the future
    /// is dropped, the insert either comes before all that follows the drop, or never happens.
    fn insert(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> () {
        port.write(key.as_ref(), Some(value.as_ref()), port.ttl()).await
    }

    /// As `insert`, for an item that is served for at most `ttl`, counted in whole milliseconds.
    /// [`Duration::MAX`] stores it without a TTL.
    fn insert_with_ttl(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> () {
        port.write(key.as_ref(), Some(value.as_ref()), finite(ttl)).await
    }

    /// Removes `key` from both tiers, if it is there. Without a listener, it does not wait for flash.
    fn remove(key: impl AsRef<[u8]>) -> () {
        port.write(key.as_ref(), None, None).await
    }

    /// Waits until all that is queued for flash now has reached the device, or been given up
    /// because the device failed. Items in DRAM stay there and are not written.
    fn flush() -> () {
        port.flush().await
    }

    /// Inserts several items, with one message for many. Writes of one key keep their order, and
    /// those of different keys have none. If any fail, the others are still inserted, and one of the
    /// errors is returned.
    fn insert_many(items: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> () {
        let mut batch = WriteBatch::new(port.router().shards.len());
        for (key, value) in items {
            if let Some(call) = port.add_write(&mut batch, key.as_ref(), Some(value.as_ref())) {
                call.await?;
            }
        }
        port.finish_writes(batch).await
    }

    /// Removes several keys, with one message for many.
    fn remove_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> () {
        let mut batch = WriteBatch::new(port.router().shards.len());
        for key in keys {
            if let Some(call) = port.add_write(&mut batch, key.as_ref(), None) {
                call.await?;
            }
        }
        port.finish_writes(batch).await
    }

    /// Removes every item of the handle's pool from both tiers. The compact caches go with the
    /// default pool. What is written meanwhile may stay or go. In a cache that has a listener, or
    /// has had other pools, it reads all of flash.
    fn clear() -> () {
        port.clear().await
    }

    /// The next key and item of a walk over the pool in both tiers, or `None` at its end.
    ///
    /// Each key that is present throughout appears once, with the value that it has at that call.
    /// The order is arbitrary. Walking counts as no use of the items, and holds nothing between calls.
    fn next_item(cursor: &mut Cursor) -> Option<(Vec<u8>, Held)> {
        port.next_item(cursor).await
    }

    /// As `get`, but it counts as no use: it leaves the item in its tier and its place in line,
    /// and does not show in the stats of gets.
    fn peek(key: impl AsRef<[u8]>) -> Option<Held> {
        port.peek(key.as_ref()).await
    }

    /// False if `key` is certainly absent. It does no I/O, and so may be true of an absent key.
    fn could_exist(key: impl AsRef<[u8]>) -> bool {
        port.could_exist(key.as_ref()).await
    }

    /// How long the item of `key` has left, which is [`Duration::MAX`] if it has no TTL.
    fn ttl(key: impl AsRef<[u8]>) -> Option<Duration> {
        port.ttl_of(key.as_ref()).await
    }

    /// Gives the item of `key` a new TTL, from now. False if there is no item.
    fn set_ttl(key: impl AsRef<[u8]>, ttl: Duration) -> bool {
        port.set_ttl(key.as_ref(), ttl).await
    }

    /// Inserts `value` if `key` has no item, and says whether it did.
    fn insert_if_absent(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.insert_if_absent(key.as_ref(), value.as_ref()).await
    }

    /// Inserts `value` if `key` has an item, and says whether it did. As with `insert`, the new item
    /// has the handle's TTL and not that of the old one.
    fn replace(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.replace(key.as_ref(), value.as_ref()).await
    }

    /// As `get`, with the item's version. It needs [`Builder::versions`](crate::Builder::versions).
    fn get_with_version(key: impl AsRef<[u8]>) -> Option<(Held, Version)> {
        port.get_with_version(key.as_ref()).await
    }

    /// Inserts `value` if the item of `key` still has `version`, and says whether it did. The new
    /// item has the handle's TTL; `update` keeps that of the old one.
    fn compare_and_swap(key: impl AsRef<[u8]>, version: Version, value: impl AsRef<[u8]>) -> bool {
        port.compare_and_swap(key.as_ref(), version, value.as_ref()).await
    }

    /// Reads the value of `key`, and atomically does what `change` makes of it. `change` runs on the
    /// calling thread, and again if the value changed in the meantime.
    fn update(key: impl AsRef<[u8]>, change: impl FnMut(Option<&[u8]>) -> Update) -> () {
        let (key, mut change) = (key.as_ref(), change);
        loop {
            let old = port.read_to_update(key).await?;
            let update = change(old.as_ref().map(Value::joined));
            if port.apply_update(key, old, update).await? {
                return Ok(());
            }
        }
    }

    /// Takes `len` zeroed bytes of the cache's memory, to be filled and then published as the
    /// value of `key`, with the handle's TTL. If this fails, the key is removed, as by `insert`.
    fn allocate(key: impl AsRef<[u8]>, len: usize) -> Draft {
        port.allocate(key.as_ref(), len).await
    }

    /// Makes `draft` the item of its key, without a copy.
    fn publish(draft: Draft) -> () {
        port.publish(draft).await
    }

    /// Writes `bytes` into the value of `key` at `offset`, which is at most its length. False if
    /// there is no item.
    ///
    /// This and the calls below change an item in place, atomically, and keep its TTL. A chunk
    /// that someone holds is copied first, so no reader sees a change.
    fn write_at(key: impl AsRef<[u8]>, offset: usize, bytes: impl AsRef<[u8]>) -> bool {
        port.write_at(key.as_ref(), offset, bytes.as_ref()).await
    }

    /// Adds `bytes` to the end of the value of `key`. False if there is no item.
    fn append(key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> bool {
        port.append(key.as_ref(), bytes.as_ref()).await
    }

    /// Inserts the bytes of `value`. [`Item::typed`] reads them back.
    fn insert_typed<T: Pod>(key: impl AsRef<[u8]>, value: &T) -> () {
        port.write(key.as_ref(), Some(bytes_of(value)), port.ttl()).await
    }

    /// Adds `elements` to the array at `key`, which is created if absent, and returns its new
    /// length. An array is its elements' bytes and nothing else; [`Item::array`] reads all of it.
    fn array_extend<T: Pod>(key: impl AsRef<[u8]>, elements: &[T]) -> usize {
        port.array_extend(key.as_ref(), size_of::<T>(), bytemuck::cast_slice(elements)).await
    }

    /// One element of the array at `key`, if it has that many.
    fn array_get<T: Pod>(key: impl AsRef<[u8]>, index: usize) -> Option<T> {
        let element = port.array_get(key.as_ref(), index, size_of::<T>()).await?;
        Ok(element.as_deref().map(bytemuck::pod_read_unaligned))
    }

    /// Changes one element of the array at `key`. False if it does not have that many.
    fn array_set<T: Pod>(key: impl AsRef<[u8]>, index: usize, element: &T) -> bool {
        port.array_set(key.as_ref(), index, bytes_of(element)).await
    }

    /// Adds a record to the buffer at `key`, which is created if absent. [`Item::records`] reads them.
    fn records_push(key: impl AsRef<[u8]>, record: impl AsRef<[u8]>) -> () {
        port.records_push(key.as_ref(), record.as_ref()).await
    }

    /// Sets `field`, of up to 255 bytes, in the map at `key`, which is created if absent. True if
    /// the field is new. [`Item::map`] reads the whole map.
    fn map_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.tree_insert(Kind::Map, key.as_ref(), field.as_ref(), value.as_ref()).await
    }

    /// The value of `field` in the map at `key`. Only the pieces on the way to it are read.
    fn map_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        port.tree_get(Kind::Map, key.as_ref(), field.as_ref()).await
    }

    /// Removes `field` from the map at `key`, and says whether it was there.
    fn map_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool {
        port.tree_remove(Kind::Map, key.as_ref(), field.as_ref()).await
    }

    /// As `map_insert`, for a map that keeps its fields in the order of their bytes.
    /// [`Item::ordered_map`] reads the whole of it.
    fn ordered_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.tree_insert(Kind::OrderedMap, key.as_ref(), field.as_ref(), value.as_ref()).await
    }

    /// As `map_get`, for an ordered map.
    fn ordered_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        port.tree_get(Kind::OrderedMap, key.as_ref(), field.as_ref()).await
    }

    /// As `map_remove`, for an ordered map.
    fn ordered_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool {
        port.tree_remove(Kind::OrderedMap, key.as_ref(), field.as_ref()).await
    }

    /// The first `limit` fields in `range` of the ordered map at `key`, with their values. For all
    /// of them, give `""..`.
    fn ordered_range<B: AsRef<[u8]>>(key: impl AsRef<[u8]>, range: impl RangeBounds<B>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let bounds = [bytes_of_bound(range.start_bound()), bytes_of_bound(range.end_bound())];
        port.ordered_range(key.as_ref(), bounds, limit).await
    }

    /// Adds a pool, with memory that the default pool gives up. `pool` then gives a handle on it.
    /// If a warm start has restored one of that name, this takes it over: with its items, unless
    /// more than its size and bounds differ.
    ///
    /// This and the next three return once the shards have given up what they must, other than
    /// what held items keep. Once checked, a change takes effect even if its future is dropped.
    fn add_pool(pool: Pool) -> () {
        port.add_pool(pool).await
    }

    /// Gives the pool called `name` a new size. The default pool takes or gives the difference.
    /// Bounds that do not include the size are widened to it.
    fn resize_pool(name: &str, bytes: u64) -> () {
        port.resize_pool(name, bytes).await
    }

    /// Removes the pool called `name` with all its items, and gives its memory to the default pool.
    /// A later pool of that name starts empty. With a listener, this takes effect only once the pool
    /// has been cleared, and the listener is not told of items that are inserted meanwhile.
    fn remove_pool(name: &str) -> () {
        port.remove_pool(name).await
    }

    /// Shrinks the cache to a budget of `bytes` and returns the rest to the kernel, or lets it grow
    /// again, up to the [`dram`](crate::Builder::dram) that it was opened with. Pools keep their
    /// proportions.
    fn resize_dram(bytes: u64) -> () {
        port.resize_dram(bytes).await
    }

    /// What the handle's pool holds and has done.
    fn pool_stats() -> PoolStats {
        port.pool_stats().await
    }

    /// All of the cache's numbers, by shard, pool and class. Unlike `stats`, it asks each shard.
    fn snapshot() -> Snapshot {
        port.snapshot().await
    }

    /// The value of `key` in a compact cache.
    fn compact_get<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> Option<V> {
        let mut value = V::zeroed();
        let is_there = port.compact(cache.id, CompactCall::Get, bytes_of(key), bytes_of_mut(&mut value)).await?;
        Ok(is_there.then_some(value))
    }

    /// Stores `value` under `key` in a compact cache.
    fn compact_insert<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K, value: &V) -> () {
        let mut value = *value;
        port.compact(cache.id, CompactCall::Insert, bytes_of(key), bytes_of_mut(&mut value)).await.map(drop)
    }

    /// Removes `key` from a compact cache, if it is there.
    fn compact_remove<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> () {
        port.compact(cache.id, CompactCall::Remove, bytes_of(key), &mut []).await.map(drop)
    }
}
