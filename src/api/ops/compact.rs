//! Compact caches: their names, and the calls on them.

use std::fmt;
use std::marker::PhantomData;

use bytemuck::Pod;
use slabtier_shards::{CompactSets, Key, PoolId};

use crate::api::ops::transact::on_shard;
use crate::api::port::Port;
use crate::runtime::Core;
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

/// Identifies a compact cache: a cache of fixed-size keys and values that stores no header for an item.
///
/// [`Builder::compact`](crate::Builder::compact) sets one up, and [`Cache::compact`](crate::Cache::compact)
/// finds it by name. Pass it to [`compact_get`](crate::Cache::compact_get),
/// [`compact_insert`](crate::Cache::compact_insert) and [`compact_remove`](crate::Cache::compact_remove).
///
/// Its keys are spread over the shards, and within a shard over sets of a few cache lines, each of which
/// evicts by LRU. Its items have no TTL, never go to flash, and are not seen by the listener or the stats.
#[doc(alias = "CompactCache")]
pub struct Compact<K, V> {
    pub(crate) id: CompactId,
    types: PhantomData<fn(K) -> V>,
}

#[derive(Clone, Copy)]
pub(crate) struct CompactId {
    cache_id: u64,
    nth: usize,
}

impl<K, V> Clone for Compact<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Compact<K, V> {}

impl<K, V> fmt::Debug for Compact<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Compact").field(&self.id.nth).finish()
    }
}

impl<K: Pod, V: Pod> Compact<K, V> {
    pub(crate) fn find(router: &Router, name: &str) -> Result<Self> {
        Ok(Self {
            id: CompactId::find(router, name, (size_of::<K>(), size_of::<V>()))?,
            types: PhantomData,
        })
    }
}

impl CompactId {
    /// The compact cache called `name`, whose keys and values must have these `sizes`.
    fn find(router: &Router, name: &str, sizes: (usize, usize)) -> Result<Self> {
        let specs = &router.settings.compact;
        let Some(nth) = specs.iter().position(|spec| spec.name == name) else {
            let message =
                format!("there is no compact cache {name:?}; add it with `compact` on the builder");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        };
        let (key_bytes, value_bytes) = (specs[nth].key_bytes, specs[nth].value_bytes);
        if (key_bytes, value_bytes) != sizes {
            let message = format!(
                "compact cache {name:?} has keys of {key_bytes} bytes and values of {value_bytes}"
            );
            return Err(Error::new(ErrorKind::WrongType, message));
        }
        Ok(Self {
            cache_id: router.id,
            nth,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum CompactCall {
    Get,
    Insert,
    Remove,
}

impl CompactCall {
    /// False only for a get that misses. A get that hits fills `value`.
    #[inline(always)]
    fn run(self, sets: &mut CompactSets, key: Key<'_>, value: &mut [u8]) -> bool {
        match self {
            Self::Get => return sets.get(key, value),
            Self::Insert => sets.insert(key, value),
            Self::Remove => sets.remove(key),
        }
        true
    }
}

/// Makes the call on this thread, if it can be made now. Any error is left for [`call_later`].
#[inline(always)]
pub(crate) fn call_now<P: Port>(
    port: P,
    cache: CompactId,
    call: CompactCall,
    key: &[u8],
    value: &mut [u8],
) -> Option<bool> {
    (cache.cache_id == port.router().id && port.core().is_none_or(Core::try_count_call))
        .then_some(())?;
    let (shard, key) = port.router().route(PoolId::DEFAULT, key).ok()?;
    port.in_place(shard, |shard| {
        call.run(shard.compact(cache.nth), key, value)
    })
}

pub(crate) async fn call_later<P: Port>(
    port: P,
    cache: CompactId,
    call: CompactCall,
    key: &[u8],
    value: &mut [u8],
) -> Result<bool> {
    if cache.cache_id != port.router().id {
        return Err(Error::new(
            ErrorKind::InvalidInput,
            "this compact cache belongs to another cache",
        ));
    }
    let ((shard, key), mut copy) = (port.router().route(PoolId::DEFAULT, key)?, value.to_vec());
    let (result, copy) = on_shard(port, shard, Some(key), move |shard, key, _| {
        let result = call.run(shard.compact(cache.nth), key, &mut copy);
        Ok((result, std::mem::take(&mut copy)))
    })
    .await?;
    value.copy_from_slice(&copy);
    Ok(result)
}
