//! Getting, inserting and removing one key, and flushing.

use crate::api::port::Port;

calls! {
    "Getting, inserting and removing", port;

    /// Returns the value of `key`, or `None` if the cache does not have it or it has expired.
    ///
    /// The call looks in DRAM and then on flash, and promotes an item that it finds on flash to DRAM.
    /// A hit counts as a use of the item for eviction. A flash read that fails is a miss, not an error.
    ///
    /// # Errors
    #[doc = shared_errors!(key, pool)]
    #[doc(alias = "find")]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.insert("user:1", "Ada").await?;
        /// assert_eq!(cache.get("user:1").await?.as_deref(), Some(&b"Ada"[..]));
        ///
        /// cache.remove("user:1").await?;
        /// assert!(cache.get("user:1").await?.is_none());
    }
    fn get(key: impl AsRef<[u8]>) -> Option<HandleItem> {
        let key = key.as_ref();
        if let Some(item) = port.quick_hit(key) {
            return Ok(Some(item));
        }
        port.get(key).await
    }

    /// Stores a copy of `value` under `key`, replacing any older value in both tiers. The item gets
    /// the [handle's TTL](Self::with_ttl), if the handle has one.
    ///
    /// If an async insert is cancelled, it either takes effect before every call that starts after
    /// the cancellation, or never takes effect.
    ///
    /// # Errors
    /// Only `TooLarge`, `Pinned` and `NoSpace` remove the key. After any other error, its older value may
    /// remain.
    ///
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    #[doc(alias = "insertOrReplace")]
    fn insert(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> () {
        port.write(key.as_ref(), Some(value.as_ref()), port.ttl()).await
    }

    /// Removes `key` from both tiers. Removing an absent key is not an error.
    ///
    /// The call waits for flash in two cases: a cache with a
    /// [removal listener](crate::Builder::on_removal) first reads a key that may be on flash, and one
    /// with [`wait_when_busy`](crate::Flash::wait_when_busy) waits while the device is behind.
    ///
    /// # Errors
    #[doc = shared_errors!(key, pool)]
    #[doc(alias = "invalidate")]
    fn remove(key: impl AsRef<[u8]>) -> () {
        port.write(key.as_ref(), None, None).await
    }

    /// Returns the value of `key` from either tier, without counting as a use of the item.
    ///
    /// The item keeps its place in the eviction order, an item on flash is not promoted to DRAM, and
    /// the stats count neither a hit nor a miss.
    ///
    /// # Errors
    #[doc = shared_errors!(key, pool)]
    fn peek(key: impl AsRef<[u8]>) -> Option<HandleItem> {
        port.peek(key.as_ref()).await
    }

    /// Returns `false` if `key` is certainly absent from both tiers, and `true` if it may be present.
    ///
    /// The call consults only the indexes and filters in DRAM and does no I/O, so in a cache with flash
    /// it can return `true` for an absent key. It does not count as a use of the item.
    ///
    /// # Errors
    #[doc = shared_errors!(key, pool)]
    #[doc(alias = "couldExistFast", alias = "contains")]
    fn could_exist(key: impl AsRef<[u8]>) -> bool {
        port.could_exist(key.as_ref()).await
    }

    /// Waits until every write that is now queued for flash has reached the device, or has been
    /// dropped because the device failed. It covers all pools.
    ///
    /// Items in DRAM are not written; [`flush_dram`](Self::flush_dram) does that. Without flash there is
    /// nothing to wait for.
    ///
    /// # Errors
    #[doc(alias = "flushNvmCache")]
    fn flush() -> () {
        port.flush().await
    }

    /// Writes every item in DRAM to flash, unless flash has it already, and then waits as
    /// [`flush`](Self::flush) does. The items also stay in DRAM. It covers all pools, and the cache keeps
    /// serving meanwhile. An item that is written during the call may or may not be included.
    ///
    /// Neither the admission policy nor the write budget holds these writes back, although the budget is
    /// charged for them. Items are left out while the device has failed or stalled. Without flash, this does
    /// nothing.
    ///
    /// # Errors
    fn flush_dram() -> () {
        port.flush_dram().await
    }
}
