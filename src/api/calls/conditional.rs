//! Writes that depend on what the key holds, and the versions that some of them compare.

use crate::{Update, Version};

calls! {
    "Conditional writes and versions", port;

    /// Stores `value` under `key` only if neither tier has an item for the key, and returns whether it
    /// did. The check and the write are atomic. The item gets the [handle's TTL](Self::with_ttl).
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    #[doc(alias = "or_insert")]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// assert!(!cache.replace("leader", "a").await?);
        /// assert!(cache.insert_if_absent("leader", "b").await?);
        /// assert!(!cache.insert_if_absent("leader", "c").await?);
        /// assert!(cache.replace("leader", "d").await?);
    }
    fn insert_if_absent(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.insert_if_absent(key.as_ref(), value.as_ref()).await
    }

    /// Stores `value` under `key` only if the key has an item in either tier, and returns whether it
    /// did. The check and the write are atomic. The new item gets the
    /// [handle's TTL](Self::with_ttl), not the TTL of the old item.
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    fn replace(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.replace(key.as_ref(), value.as_ref()).await
    }

    /// Returns the value of `key` from either tier with its version, to be passed to
    /// [`compare_and_swap`](Self::compare_and_swap). The call counts as a get.
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) unless the cache was opened with
    ///   [`versions(true)`](crate::Builder::versions).
    #[doc = shared_errors!(key, pool)]
    fn get_with_version(key: impl AsRef<[u8]>) -> Option<(HandleItem, Version)> {
        port.get_with_version(key.as_ref()).await
    }

    /// Stores `value` under `key` only if the key's item still has `version`, and returns whether it
    /// did. [`get_with_version`](Self::get_with_version) returns the version, and every write of the
    /// value changes it.
    ///
    /// The new item gets the [handle's TTL](Self::with_ttl). To keep the old item's TTL, use
    /// [`update`](Self::update).
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) unless the cache was opened with
    ///   [`versions(true)`](crate::Builder::versions).
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::builder().dram(4 * slabtier::MIB).versions(true).open()?;
        /// cache.insert("stock", "10").await?;
        ///
        /// let (_, version) = cache.get_with_version("stock").await?.unwrap();
        /// assert!(cache.compare_and_swap("stock", version, "9").await?);
        /// assert!(!cache.compare_and_swap("stock", version, "8").await?);
    }
    fn compare_and_swap(key: impl AsRef<[u8]>, version: Version, value: impl AsRef<[u8]>) -> bool {
        port.compare_and_swap(key.as_ref(), version, value.as_ref()).await
    }

    /// Reads, modifies and writes the value of `key` atomically. `change` receives the current value,
    /// or `None` if the key is absent, and returns the [`Update`] to apply.
    ///
    /// `change` runs on the calling thread, and delays no read and no plain write. If the value changes
    /// before the update is applied, `change` runs again on the new value. The cache needs no versions
    /// for this. If `change` panics, the panic reaches the caller and nothing is written.
    ///
    /// Updates of a value of 16 KiB or more take turns, so that only one at a time has a copy of it.
    /// If an update stalls for 5 seconds, the next goes ahead without it.
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    #[doc(alias = "and_compute_with", alias = "and_upsert_with")]
    example {
        /// use slabtier::{Cache, MIB, Update};
        ///
        /// let cache = Cache::new(4 * MIB)?;
        /// for _ in 0..3 {
        ///     cache.update("visits", |old| Update::Set(vec![old.map_or(0, |old| old[0]) + 1])).await?;
        /// }
        /// assert_eq!(*cache.get("visits").await?.unwrap(), [3]);
    }
    fn update(key: impl AsRef<[u8]>, change: impl FnMut(Option<&[u8]>) -> Update) -> () {
        let (key, mut change) = (key.as_ref(), change);
        loop {
            let old = port.read_to_update(key).await?;
            let update = change(old.bytes());
            if port.apply_update(key, old, update).await? {
                return Ok(());
            }
        }
    }
}
