//! Getting, inserting and removing many keys in one call.

use crate::api::ops::write_many::WriteBatch;
use crate::api::port::Port;

calls! {
    "Batches", port;

    /// Looks up several keys in both tiers, and returns each key's value or `None`, in the order of
    /// `keys`.
    ///
    /// This is faster than one [`get`](Self::get) after another, because the keys' memory accesses and
    /// flash reads overlap. The result is not a snapshot: each key is read at its own moment.
    ///
    /// # Errors
    /// An error for any key fails the whole call.
    ///
    #[doc = shared_errors!(key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.insert_many([("a", "1"), ("b", "2"), ("c", "3")]).await?;
        /// cache.remove_many(["b", "c"]).await?;
        ///
        /// let items = cache.get_many(["a", "b"]).await?;
        /// assert_eq!(items[0].as_deref(), Some(&b"1"[..]));
        /// assert!(items[1].is_none());
    }
    fn get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Option<HandleItem>> {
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

    /// Stores several pairs of key and value, each with the [handle's TTL](Self::with_ttl). The writes
    /// reach each shard in batches.
    ///
    /// The call is not atomic. Writes of the same key take effect in the order given, and writes of
    /// different keys in any order.
    ///
    /// # Errors
    /// A write that fails does not stop the others. The call returns one of the errors.
    ///
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    fn insert_many(items: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> () {
        let mut batch = WriteBatch::new(port.router().shards.len());
        for (key, value) in items {
            if let Some(call) = port.add_write(&mut batch, key.as_ref(), Some(value.as_ref())) {
                call.await?;
            }
        }
        port.finish_writes(batch).await
    }

    /// Removes several keys from both tiers. The removals reach each shard in batches, and the call is
    /// not atomic. Removing an absent key is not an error.
    ///
    /// # Errors
    /// A removal that fails does not stop the others. The call returns one of the errors.
    ///
    #[doc = shared_errors!(key, pool)]
    fn remove_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> () {
        let mut batch = WriteBatch::new(port.router().shards.len());
        for key in keys {
            if let Some(call) = port.add_write(&mut batch, key.as_ref(), None) {
                call.await?;
            }
        }
        port.finish_writes(batch).await
    }
}
