//! The calls that visit every key of a pool.

use crate::{Blocking, Cursor, Item, Result};

calls! {
    "Iterating and clearing", port;

    /// Returns the next key and value of an iteration over the handle's pool, or `None` at the end.
    /// Start with `Cursor::default()`, and pass the same cursor to each call.
    ///
    /// The iteration covers both tiers, in arbitrary order. A key that is present from start to end
    /// appears exactly once, with the value that it has at that call. Other keys may or may not appear.
    /// Iterating does not count as a use of the items, and the cursor pins nothing between calls.
    ///
    /// # Errors
    #[doc = shared_errors!(pool)]
    #[doc(alias = "iter")]
    example {
        /// use slabtier::{Cache, Cursor, MIB};
        ///
        /// let cache = Cache::new(4 * MIB)?;
        /// cache.insert_many([("a", "1"), ("b", "2")]).await?;
        ///
        /// let (mut cursor, mut keys) = (Cursor::default(), Vec::new());
        /// while let Some((key, _value)) = cache.next_item(&mut cursor).await? {
        ///     keys.push(key);
        /// }
        /// keys.sort();
        /// assert_eq!(keys, [b"a", b"b"]);
        ///
        /// cache.clear().await?;
        /// assert!(cache.next_item(&mut Cursor::default()).await?.is_none());
    }
    fn next_item(cursor: &mut Cursor) -> Option<(Vec<u8>, HandleItem)> {
        port.next_item(cursor).await
    }

    /// Returns the next key of an iteration over the handle's pool, or `None` at the end. Start with
    /// `Cursor::default()`, and pass the same cursor to each call.
    ///
    /// This is [`next_item`](Self::next_item) without the values, and it reads much less of flash: only the
    /// start of each large item, and each page of small items once. A key that is present from start to end
    /// appears exactly once. One that is written, removed or lost meanwhile may or may not appear.
    ///
    /// # Errors
    #[doc = shared_errors!(pool)]
    #[doc(alias = "keys")]
    fn next_key(cursor: &mut Cursor) -> Option<Vec<u8>> {
        port.next_key(cursor).await
    }

    /// Removes every item of the handle's pool from both tiers. Clearing the default pool also clears
    /// every compact cache. An item that is written during the call may or may not be removed.
    /// Most of the freed DRAM goes back to the kernel soon afterwards.
    ///
    /// The call reads all of flash, to learn the keys there, if the cache has a
    /// [removal listener](crate::Builder::on_removal) or has ever had more than one pool.
    ///
    /// # Errors
    #[doc = shared_errors!(pool)]
    #[doc(alias = "invalidate_all")]
    fn clear() -> () {
        port.clear().await
    }
}

impl Blocking {
    /// Iterates over the keys and items of the handle's pool, in both tiers and in no particular order.
    /// Each key that is present throughout appears once. Iterating does not count as a use of the items.
    ///
    /// # Errors
    /// The iterator ends after it has yielded an error:
    #[doc = shared_errors!(pool)]
    #[doc = calls!(@stopped)]
    #[doc = calls!(@would_deadlock)]
    pub fn iter(&self) -> impl Iterator<Item = Result<(Vec<u8>, Item)>> {
        until_error(|cursor| self.next_item(cursor))
    }

    /// Iterates over the keys of the handle's pool, as [`next_key`](Self::next_key) does.
    ///
    /// # Errors
    /// The iterator ends after it has yielded an error:
    #[doc = shared_errors!(pool)]
    #[doc = calls!(@stopped)]
    #[doc = calls!(@would_deadlock)]
    pub fn keys(&self) -> impl Iterator<Item = Result<Vec<u8>>> {
        until_error(|cursor| self.next_key(cursor))
    }
}

/// What `next` returns for one cursor, up to the end or the first error.
fn until_error<T>(
    next: impl Fn(&mut Cursor) -> Result<Option<T>>,
) -> impl Iterator<Item = Result<T>> {
    let mut cursor = Some(Cursor::default());
    std::iter::from_fn(move || {
        let next = next(cursor.as_mut()?);
        cursor.take_if(|_| next.is_err());
        next.transpose()
    })
}
