//! Compact caches: their names, and the calls on them.

use std::fmt;
use std::marker::PhantomData;

use bytemuck::{Pod, bytes_of, bytes_of_mut};
use slabtier_shards::{CompactSets, Key, PoolId};

use super::port::Port;
use super::transact::on_shard;
use crate::router::Router;
use crate::{Error, ErrorKind, Result};

/// Names a cache of fixed-size keys and values that stores nothing else for each item.
///
/// It is set up by [`Builder::compact`](crate::Builder::compact), found by `compact` on any
/// handle, and used through `compact_get`, `compact_insert` and `compact_remove`. Its keys are
/// sharded like the rest, into sets of a few cache lines that each evict by LRU. Items have no
/// TTL, never go to flash, and are not seen by the listener or the stats.
pub struct Compact<K, V> {
    cache_id: u64,
    nth: usize,
    types: PhantomData<fn(K) -> V>,
}

impl<K, V> Clone for Compact<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Compact<K, V> {}

impl<K, V> fmt::Debug for Compact<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Compact").field(&self.nth).finish()
    }
}

impl<K: Pod, V: Pod> Compact<K, V> {
    pub(super) fn find(router: &Router, name: &str) -> Result<Self> {
        let specs = &router.settings.compact;
        let Some(nth) = specs.iter().position(|spec| spec.name == name) else {
            let message =
                format!("there is no compact cache {name:?}; add it with `compact` on the builder");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        };
        let (key_bytes, value_bytes) = (specs[nth].key_bytes, specs[nth].value_bytes);
        if (key_bytes, value_bytes) != (size_of::<K>(), size_of::<V>()) {
            let message = format!(
                "compact cache {name:?} has keys of {key_bytes} bytes and values of {value_bytes}"
            );
            return Err(Error::new(ErrorKind::WrongType, message));
        }
        Ok(Self {
            cache_id: router.id,
            nth,
            types: PhantomData,
        })
    }
}

/// Runs `call` on the sets of `key`. It is given the bytes of `value`, which it may change.
#[inline(always)]
async fn on_sets<P: Port, K: Pod, V: Pod>(
    port: P,
    cache: &Compact<K, V>,
    key: &K,
    value: &mut [u8],
    call: impl Fn(&mut CompactSets, Key<'_>, &mut [u8]) -> bool + Send + 'static,
) -> Result<bool> {
    if cache.cache_id != port.router().id {
        return Err(Error::new(
            ErrorKind::InvalidInput,
            "this compact cache belongs to another cache",
        ));
    }
    if port.must_yield(1) {
        port.give_way().await;
    }
    let ((shard, key), nth) = (
        port.router().route(PoolId::DEFAULT, bytes_of(key))?,
        cache.nth,
    );
    if let Some(result) = port.in_place(shard, |shard| call(shard.compact(nth), key, value)) {
        return Ok(result);
    }
    let mut copy = value.to_vec();
    let routed = on_shard(port, shard, Some(key), move |shard, key, _| {
        Ok((
            call(shard.compact(nth), key, &mut copy),
            std::mem::take(&mut copy),
        ))
    });
    let (result, copy) = Box::pin(routed).await?;
    value.copy_from_slice(&copy);
    Ok(result)
}

#[inline(always)]
pub(super) async fn get<P: Port, K: Pod, V: Pod>(
    port: P,
    cache: &Compact<K, V>,
    key: &K,
) -> Result<Option<V>> {
    let mut value = V::zeroed();
    let is_found = on_sets(
        port,
        cache,
        key,
        bytes_of_mut(&mut value),
        |sets, key, value| {
            // Saying the sizes again lets the compiler see them.
            let bytes = &key.bytes[..size_of::<K>()];
            sets.get(Key { bytes, ..key }, &mut value[..size_of::<V>()])
        },
    );
    Ok(is_found.await?.then_some(value))
}

#[inline(always)]
pub(super) async fn insert<P: Port, K: Pod, V: Pod>(
    port: P,
    cache: &Compact<K, V>,
    key: &K,
    value: &V,
) -> Result<()> {
    let mut value = *value;
    let insert = on_sets(
        port,
        cache,
        key,
        bytes_of_mut(&mut value),
        |sets, key, value| {
            sets.insert(key, value);
            true
        },
    );
    insert.await.map(drop)
}

pub(super) async fn remove<P: Port, K: Pod, V: Pod>(
    port: P,
    cache: &Compact<K, V>,
    key: &K,
) -> Result<()> {
    let remove = on_sets(port, cache, key, &mut [], |sets, key, _| {
        sets.remove(key);
        true
    });
    remove.await.map(drop)
}
