//! Changing some bytes of a stored value.

calls! {
    "Edits", port;

    /// Overwrites the value of `key` with `bytes`, starting at `offset`, and extends the value if the
    /// bytes pass its end. Returns `false`, and writes nothing, if there is no item.
    ///
    /// The edit is atomic and keeps the item's TTL. It is made in place where possible. An
    /// [`Item`](crate::Item) that was returned earlier keeps the old bytes.
    ///
    /// # Errors
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `offset` is greater than the value's
    ///   length. The item is unchanged.
    #[doc = shared_errors!(too_large, write_once, pinned, key, pool)]
    #[doc(alias = "findToWrite")]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.insert("greeting", "hello").await?;
        /// let before = cache.get("greeting").await?.unwrap();
        ///
        /// assert!(cache.write_at("greeting", 0, "J").await?);
        /// assert!(cache.append("greeting", "!").await?);
        /// assert_eq!(&*cache.get("greeting").await?.unwrap(), b"Jello!");
        /// assert_eq!(&*before, b"hello");
    }
    fn write_at(key: impl AsRef<[u8]>, offset: usize, bytes: impl AsRef<[u8]>) -> bool {
        port.write_at(key.as_ref(), offset, bytes.as_ref()).await
    }

    /// Adds `bytes` to the end of the value of `key`. Returns `false`, and writes nothing, if there is
    /// no item.
    ///
    /// The edit is atomic and keeps the item's TTL. An [`Item`](crate::Item) that was returned earlier
    /// keeps the old bytes.
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, write_once, pinned, key, pool)]
    #[doc(alias = "addChainedItem")]
    fn append(key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> bool {
        port.append(key.as_ref(), bytes.as_ref()).await
    }
}
