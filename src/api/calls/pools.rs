//! Adding, resizing and removing pools, and resizing the cache, while it serves.

use crate::Pool;

calls! {
    "Changing pools and the cache's size", port;

    /// Adds a pool, and takes its memory from the default pool. [`pool`](Self::pool) then returns a
    /// handle on the new pool.
    ///
    /// A warm restart restores the pools that the previous run added. The first `add_pool` with such a
    /// pool's name succeeds, so a program can add its pools at every start. The restored pool keeps its
    /// items if only its size or the values of its [bounds](Pool::bounds) differ, and otherwise starts
    /// empty.
    ///
    /// The call returns once the shards have freed the memory, apart from what held items pin. Once
    /// the settings have been accepted, cancelling the call does not undo the change.
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) if the name is taken, a setting is out of range, the cache
    ///   already has 64 pools, or the size is less than two slabs in each shard or more than the
    ///   default pool has.
    #[doc = shared_errors!(state_dir)]
    #[doc(alias = "addPool")]
    example {
        /// use slabtier::{Cache, MIB, Pool};
        ///
        /// let cache = Cache::new(16 * MIB)?;
        /// cache.add_pool(Pool::new("images", 8 * MIB)).await?;
        /// cache.pool("images")?.insert("logo", "...").await?;
        /// assert!(cache.get("logo").await?.is_none()); // Each pool has its own keys.
        ///
        /// cache.resize_pool("images", 4 * MIB).await?;
        /// cache.remove_pool("images").await?;
        /// assert_eq!(cache.pool_names(), ["default"]);
    }
    fn add_pool(pool: Pool) -> () {
        port.add_pool(pool).await
    }

    /// Sets the size of the pool called `name` to `bytes`. The default pool shrinks or grows by the
    /// difference. If the pool has [bounds](Pool::bounds), they are widened to include the new size.
    ///
    /// The call returns once the pool that shrinks has freed the memory, apart from what held items
    /// pin. Once the size has been accepted, cancelling the call does not undo the change.
    ///
    /// # Errors
    /// - [`NoSuchPool`](crate::ErrorKind::NoSuchPool) if no pool is called `name`.
    /// - [`Config`](crate::ErrorKind::Config) if `name` is the default pool, or `bytes` is less than two
    ///   slabs in each shard or more than the other named pools leave.
    #[doc = shared_errors!(state_dir)]
    #[doc(alias = "growPool", alias = "shrinkPool", alias = "resizePools")]
    fn resize_pool(name: &str, bytes: u64) -> () {
        port.resize_pool(name, bytes).await
    }

    /// Removes the pool called `name` with all its items, and gives its memory to the default pool.
    /// Calls on the removed pool's handles then fail, and a later pool of the same name starts empty.
    ///
    /// The call returns once the shards have freed the memory, apart from what held items pin. Once
    /// the pool has been removed, cancelling the call does not bring it back.
    ///
    /// With a [removal listener](crate::Builder::on_removal), the pool is cleared first and removed only
    /// afterwards. The listener is not notified of items that are inserted during the call.
    ///
    /// # Errors
    /// - [`NoSuchPool`](crate::ErrorKind::NoSuchPool) if no pool is called `name`.
    /// - [`Config`](crate::ErrorKind::Config) if `name` is the default pool.
    #[doc = shared_errors!(state_dir)]
    fn remove_pool(name: &str) -> () {
        port.remove_pool(name).await
    }

    /// Sets the cache's memory budget to `bytes`, which can be at most the
    /// [`dram`](crate::Builder::dram) that it was opened with. Pools keep their proportions.
    ///
    /// Shrinking evicts items and returns their memory to the kernel. The call returns once the shards
    /// have done so, apart from what held items pin. Once the size has been accepted, cancelling the
    /// call does not undo the change.
    ///
    /// In a hybrid cache, the evicted items are offered to flash. If flash is busy, the call waits
    /// rather than drop them, unless the device has stalled.
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) if `bytes` is more than the cache was opened with, or too
    ///   little for its pools and fixed costs. The message gives both limits.
    #[doc(alias = "resize")]
    fn resize_dram(bytes: u64) -> () {
        port.resize_dram(bytes).await
    }
}
