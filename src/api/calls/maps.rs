//! Maps: values that hold fields, in no promised order.

use slabtier_shards::structured::tree::MapKind;

calls! {
    "Maps", port;

    /// Atomically sets `field` to `value` in the map at `key`. Returns `true` if the field is new.
    /// [`Item::map`](crate::Item::map) reads the whole map.
    ///
    /// The map is one item, so its fields expire and are evicted together. An existing map keeps its
    /// TTL. If the key is absent, the call creates a map with the [handle's TTL](Self::with_ttl).
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   a map. An ordered map is another type. The item is unchanged.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `field` is longer than 255 bytes.
    #[doc = shared_errors!(edit_too_large, write_once, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// assert!(cache.map_insert("user:7", "name", "Ada").await?);
        /// assert!(cache.map_insert("user:7", "city", "London").await?);
        /// assert!(cache.map_remove("user:7", "city").await?);
        ///
        /// assert_eq!(cache.map_get("user:7", "name").await?, Some(b"Ada".to_vec()));
        /// assert_eq!(cache.get("user:7").await?.unwrap().map()?.len(), 1);
    }
    fn map_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.tree_insert(MapKind::Map, key.as_ref(), field.as_ref(), value.as_ref()).await
    }

    /// Returns a copy of the value of `field` in the map at `key`, or `None` if the key or the field
    /// is absent.
    ///
    /// Of a map that is stored in pieces, only the pieces on the path to the field are read. The call
    /// counts as a use of the item.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   a map. An ordered map is another type.
    #[doc = shared_errors!(key, pool)]
    fn map_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        port.tree_get(MapKind::Map, key.as_ref(), field.as_ref()).await
    }

    /// Atomically removes `field` from the map at `key`, and returns whether the field was there.
    ///
    /// The map keeps its TTL, and keeps the freed space for later fields. Removing the last field
    /// leaves an empty map.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   a map. An ordered map is another type. The item is unchanged.
    #[doc = shared_errors!(edit_too_large, write_once, pinned, key, pool)]
    fn map_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool {
        port.tree_remove(MapKind::Map, key.as_ref(), field.as_ref()).await
    }
}
