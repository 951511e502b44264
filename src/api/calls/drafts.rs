//! Writing a new value directly into the cache's memory.

use crate::Draft;

calls! {
    "Drafts", port;

    /// Reserves `len` zeroed bytes of the cache's memory for a new value of `key`. Fill the [`Draft`]
    /// and pass it to [`publish`](Self::publish); until then, readers still see the key's old value.
    ///
    /// The item will have this [handle's TTL](Self::with_ttl), counted from when it is published.
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// let mut draft = cache.allocate("page", 4096).await?;
        /// draft[..5].copy_from_slice(b"hello");
        /// assert!(cache.get("page").await?.is_none());
        ///
        /// cache.publish(draft).await?;
        /// assert!(cache.get("page").await?.unwrap().starts_with(b"hello\0"));
    }
    fn allocate(key: impl AsRef<[u8]>, len: usize) -> Draft {
        port.allocate(key.as_ref(), len).await
    }

    /// Makes `draft`, from [`allocate`](Self::allocate), the value of its key, replacing any older
    /// value in both tiers.
    ///
    /// The bytes are not copied, unless the draft is in pieces and has been dereferenced.
    ///
    /// # Errors
    /// The draft is freed on any error.
    ///
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if the draft was allocated in another cache
    ///   or another pool.
    #[doc = shared_errors!(pinned, pool)]
    #[doc(alias = "insertOrReplace")]
    fn publish(draft: Draft) -> () {
        port.publish(draft).await
    }
}
