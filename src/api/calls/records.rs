//! Record buffers: values that hold a sequence of byte strings.

calls! {
    "Records", port;

    /// Atomically adds `record` to the end of the record buffer at `key`.
    /// [`Item::records`](crate::Item::records) reads the records back in order.
    ///
    /// The buffer is one item, so its records expire and are evicted together. An existing buffer keeps
    /// its TTL. If the key is absent, the call creates a buffer with the
    /// [handle's TTL](Self::with_ttl).
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   a record buffer. The item is unchanged.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `record` has 4 GiB or more.
    #[doc = shared_errors!(edit_too_large, write_once, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.records_push("log", "started").await?;
        /// cache.records_push("log", "stopped").await?;
        ///
        /// let log = cache.get("log").await?.unwrap();
        /// let records = log.records()?.collect::<Result<Vec<_>, _>>()?;
        /// assert_eq!(records, [&b"started"[..], b"stopped"]);
    }
    fn records_push(key: impl AsRef<[u8]>, record: impl AsRef<[u8]>) -> () {
        port.records_push(key.as_ref(), record.as_ref()).await
    }
}
