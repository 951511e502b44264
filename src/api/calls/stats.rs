//! The statistics that only the shards can supply. The plain counters are in `handles/accessors.rs`.

use crate::{PoolStats, Snapshot};

calls! {
    "Detailed statistics", port;

    /// Returns the memory use, hits, misses and evictions of the handle's pool and of its size
    /// classes, summed over all shards. The call asks each shard in turn.
    ///
    /// # Errors
    #[doc = shared_errors!(pool)]
    fn pool_stats() -> PoolStats {
        port.pool_stats().await
    }

    /// Returns all the cache's statistics, by shard, pool and size class.
    ///
    /// The call asks each shard in turn, so the shards' numbers are from slightly different moments.
    /// [`stats`](Self::stats) returns the totals without waiting for any shard.
    ///
    /// # Errors
    example {
        /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
        /// cache.insert("k", "v").await?;
        /// assert_eq!(cache.pool_stats().await?.dram_items, 1);
        ///
        /// let snapshot = cache.snapshot().await?;
        /// assert_eq!(snapshot.pools[0].name, "default");
        /// assert!(snapshot.to_prometheus().contains(r#"pool="default""#));
    }
    fn snapshot() -> Snapshot {
        port.snapshot().await
    }
}
