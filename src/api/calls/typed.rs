//! Values that are the bytes of a plain type, or of an array of that type.

use bytemuck::{Pod, bytes_of};

use crate::api::port::Port;

calls! {
    "Typed values and arrays", port;

    /// Stores the bytes of `value` under `key`, replacing any older value in both tiers.
    /// [`Item::typed`](crate::Item::typed) reads them back. The type itself is not stored.
    ///
    /// The item gets the [handle's TTL](Self::with_ttl), not the TTL of an item that it replaces.
    ///
    /// # Errors
    #[doc = shared_errors!(too_large, pinned, key, pool)]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.insert_typed("position", &[1.5f32, -2.0]).await?;
        ///
        /// let item = cache.get("position").await?.unwrap();
        /// assert_eq!(*item.typed::<[f32; 2]>()?, [1.5, -2.0]);
        /// assert!(item.typed::<u16>().is_err());
    }
    fn insert_typed<T: Pod>(key: impl AsRef<[u8]>, value: &T) -> () {
        port.write(key.as_ref(), Some(bytes_of(value)), port.ttl()).await
    }

    /// Atomically adds `elements` to the end of the array at `key`, and returns the new number of
    /// elements.
    ///
    /// An array is a value that holds only its elements' bytes; [`Item::array`](crate::Item::array)
    /// reads all of it. An existing array keeps its TTL. If the key is absent, the call creates an
    /// array with the [handle's TTL](Self::with_ttl).
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the value's length is not a multiple of the
    ///   size of `T`. The item is unchanged.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `T` has a size of zero.
    #[doc = shared_errors!(too_large, write_once, pinned, key, pool)]
    #[doc(alias = "FixedSizeArray")]
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// assert_eq!(cache.array_extend("ids", &[1u32, 2, 3]).await?, 3);
        /// assert!(cache.array_set("ids", 0, &9u32).await?);
        ///
        /// assert_eq!(cache.array_get::<u32>("ids", 2).await?, Some(3));
        /// assert_eq!(*cache.get("ids").await?.unwrap().array::<u32>()?, [9, 2, 3]);
    }
    fn array_extend<T: Pod>(key: impl AsRef<[u8]>, elements: &[T]) -> usize {
        port.array_extend(key.as_ref(), size_of::<T>(), bytemuck::cast_slice(elements)).await
    }

    /// Returns a copy of element `index` of the array of `T` at `key`, or `None` if there is no item
    /// or `index` is out of range. The call counts as a use of the item.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the value's length is not a multiple of the
    ///   size of `T`.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `T` has a size of zero.
    #[doc = shared_errors!(key, pool)]
    fn array_get<T: Pod>(key: impl AsRef<[u8]>, index: usize) -> Option<T> {
        let element = port.array_get(key.as_ref(), index, size_of::<T>()).await?;
        Ok(element.as_deref().map(bytemuck::pod_read_unaligned))
    }

    /// Atomically overwrites element `index` of the array of `T` at `key`, and keeps the item's TTL.
    /// Returns `false`, and writes nothing, if there is no item or `index` is out of range.
    ///
    /// # Errors
    /// - [`WrongType`](crate::ErrorKind::WrongType) if the value's length is not a multiple of the
    ///   size of `T`. The item is unchanged.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if `T` has a size of zero.
    #[doc = shared_errors!(too_large, write_once, pinned, key, pool)]
    fn array_set<T: Pod>(key: impl AsRef<[u8]>, index: usize, element: &T) -> bool {
        port.array_set(key.as_ref(), index, bytes_of(element)).await
    }
}
