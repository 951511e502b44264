//! The calls on compact caches, whose keys and values have fixed sizes.

use bytemuck::{Pod, bytes_of, bytes_of_mut};

use crate::Compact;
use crate::api::ops::compact::CompactCall;

calls! {
    "Compact caches", port;

    /// Returns a copy of the value of `key` in the compact cache `cache`, or `None` if the key is
    /// absent. The handle's pool plays no part.
    ///
    /// # Errors
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `cache` came from another cache's handle.
    example {
        /// use slabtier::{Cache, MIB};
        ///
        /// let cache = Cache::builder().dram(4 * MIB).compact::<u64, u32>("scores", MIB).open()?;
        /// let scores = cache.compact::<u64, u32>("scores")?;
        ///
        /// cache.compact_insert(&scores, &7, &90).await?;
        /// assert_eq!(cache.compact_get(&scores, &7).await?, Some(90));
        /// cache.compact_remove(&scores, &7).await?;
        /// assert_eq!(cache.compact_get(&scores, &7).await?, None);
    }
    fn compact_get<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> Option<V> {
        let mut value = V::zeroed();
        let is_hit = port.compact(cache.id, CompactCall::Get, bytes_of(key), bytes_of_mut(&mut value)).await?;
        Ok(is_hit.then_some(value))
    }

    /// Stores `value` under `key` in the compact cache `cache`, replacing any older value. If the
    /// key's set is full, its least recently used entry is evicted. The handle's pool and TTL play no
    /// part.
    ///
    /// # Errors
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `cache` came from another cache's handle.
    fn compact_insert<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K, value: &V) -> () {
        let mut value = *value;
        port.compact(cache.id, CompactCall::Insert, bytes_of(key), bytes_of_mut(&mut value)).await.map(drop)
    }

    /// Removes `key` from the compact cache `cache`. Removing an absent key is not an error.
    ///
    /// # Errors
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `cache` came from another cache's handle.
    fn compact_remove<K: Pod, V: Pod>(cache: &Compact<K, V>, key: &K) -> () {
        port.compact(cache.id, CompactCall::Remove, bytes_of(key), &mut []).await.map(drop)
    }
}
