//! Ordered maps: values that hold fields, sorted by their bytes.

use std::ops::{Bound, RangeBounds};

use slabtier_shards::structured::tree::MapKind;

#[inline]
fn bytes_of_bound<B: AsRef<[u8]>>(bound: Bound<&B>) -> Bound<&[u8]> {
    bound.map(B::as_ref)
}

calls! {
    "Ordered maps", port;

    /// Atomically sets `field` to `value` in the ordered map at `key`, which sorts its fields by their
    /// bytes. Returns `true` if the field is new. [`Item::ordered_map`](crate::Item::ordered_map) reads
    /// the whole map.
    ///
    /// The map is one item, so its fields expire and are evicted together. An existing map keeps its
    /// TTL. If the key is absent, the call creates a map with the [handle's TTL](Self::with_ttl).
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   an ordered map. The item is unchanged.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `field` is longer than 255 bytes.
    #[doc = shared_errors!(edit_too_large, write_once, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// // Big-endian bytes sort in the same order as the numbers.
        /// for (time, event) in [(30u64, "stop"), (10, "start"), (20, "pause")] {
        ///     cache.ordered_insert("events", time.to_be_bytes(), event).await?;
        /// }
        ///
        /// let later = cache.ordered_range("events", 15u64.to_be_bytes().., 10).await?;
        /// let events: Vec<&[u8]> = later.iter().map(|(_, event)| &event[..]).collect();
        /// assert_eq!(events, [&b"pause"[..], b"stop"]);
    }
    fn ordered_insert(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        port.tree_insert(MapKind::OrderedMap, key.as_ref(), field.as_ref(), value.as_ref()).await
    }

    /// Returns a copy of the value of `field` in the ordered map at `key`, or `None` if the key or the
    /// field is absent.
    ///
    /// Of a map that is stored in pieces, only the pieces on the path to the field are read. The call
    /// counts as a use of the item.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   an ordered map.
    #[doc = shared_errors!(key, pool)]
    fn ordered_get(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        port.tree_get(MapKind::OrderedMap, key.as_ref(), field.as_ref()).await
    }

    /// Atomically removes `field` from the ordered map at `key`, and returns whether the field was
    /// there.
    ///
    /// The map keeps its TTL, and keeps the freed space for later fields. Removing the last field
    /// leaves an empty map.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   an ordered map. The item is unchanged.
    #[doc = shared_errors!(edit_too_large, write_once, pinned, key, pool)]
    fn ordered_remove(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> bool {
        port.tree_remove(MapKind::OrderedMap, key.as_ref(), field.as_ref()).await
    }

    /// Returns copies of the first `limit` fields in `range` of the ordered map at `key`, in order and
    /// with their values. The range `""..` includes every field. An absent key has no fields.
    ///
    /// All the fields come from one state of the map. To return more than 256 fields, the call reads
    /// the whole item.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the key holds a value that is neither empty nor
    ///   an ordered map.
    #[doc = shared_errors!(key, pool)]
    fn ordered_range<B: AsRef<[u8]>>(key: impl AsRef<[u8]>, range: impl RangeBounds<B>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let bounds = [bytes_of_bound(range.start_bound()), bytes_of_bound(range.end_bound())];
        port.ordered_range(key.as_ref(), bounds, limit).await
    }
}
