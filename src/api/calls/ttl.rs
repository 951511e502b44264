//! Setting and reading the TTL of one item.

use std::time::Duration;

use crate::api::finite;

calls! {
    "TTLs", port;

    /// Stores a copy of `value` under `key`, to be served for at most `ttl`. It replaces any older
    /// value in both tiers.
    ///
    /// `ttl` overrides the handle's TTL, and is rounded down to whole milliseconds. With
    /// [`Duration::MAX`] the item does not expire.
    ///
    /// # Errors
    /// Only `TooLarge`, `Pinned` and `NoSpace` remove the key. After any other error, its older value may
    /// remain.
    ///
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    #[doc(alias = "expire_after")]
    example {
        /// use std::time::Duration;
        ///
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// let hour = Duration::from_secs(3600);
        /// cache.insert_with_ttl("session", "token", hour).await?;
        /// assert!(cache.ttl("session").await?.is_some_and(|left| left <= hour));
        ///
        /// assert!(cache.set_ttl("session", Duration::MAX).await?);
        /// assert_eq!(cache.ttl("session").await?, Some(Duration::MAX));
    }
    fn insert_with_ttl(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> () {
        port.write(key.as_ref(), Some(value.as_ref()), finite(ttl)).await
    }

    /// Returns the time until the item of `key` expires: [`Duration::MAX`] if the item has no TTL, and
    /// `None` if there is no item.
    ///
    /// The call may read flash. It does not count as a use of the item.
    ///
    /// # Errors
    #[doc = shared_errors!(key, pool)]
    #[doc(alias = "getExpiryTime")]
    fn ttl(key: impl AsRef<[u8]>) -> Option<Duration> {
        port.ttl_of(key.as_ref()).await
    }

    /// Makes the item of `key` expire `ttl` from now, or never if `ttl` is [`Duration::MAX`]. Returns
    /// `false` if there is no item.
    ///
    /// The item keeps its value and its version. The call counts as a use of the item.
    ///
    /// # Errors
    /// - [`Pinned`](crate::ErrorKind::Pinned), [`NoSpace`](crate::ErrorKind::NoSpace) or
    ///   [`TooLarge`](crate::ErrorKind::TooLarge) if the item must be stored again, as it must to get its
    ///   first TTL, and there is no room. The key is removed.
    #[doc = shared_errors!(key, pool)]
    #[doc(alias = "extendTTL")]
    fn set_ttl(key: impl AsRef<[u8]>, ttl: Duration) -> bool {
        port.set_ttl(key.as_ref(), ttl).await
    }
}
