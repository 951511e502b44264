//! All of a cache's statistics in one value.

use super::pools::PoolStats;
use super::shard::Stats;

/// All of a cache's statistics, in total and by shard, pool, size class and flash engine.
/// `Cache::snapshot` returns it.
///
/// Each shard's part is taken at one moment, but different shards are read at different moments.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The statistics of the whole cache.
    pub stats: Stats,
    /// The statistics of each pool, summed over all shards. The default pool is first.
    pub pools: Vec<PoolStats>,
    /// The statistics of each shard, by shard number.
    pub shards: Vec<ShardSnapshot>,
}

/// One shard's part of a [`Snapshot`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ShardSnapshot {
    /// The statistics of the whole shard.
    pub stats: Stats,
    /// The statistics of the shard's part of each pool. The default pool is first.
    pub pools: Vec<PoolStats>,
}

/// Combines the snapshots of all shards, given in shard order.
pub fn snapshot_of(shards: Vec<ShardSnapshot>) -> Snapshot {
    let (mut stats, mut pools) = (Stats::default(), Vec::<PoolStats>::new());
    for shard in &shards {
        stats.add(&shard.stats);
        for pool in &shard.pools {
            match pools.iter_mut().find(|sum| sum.name == pool.name) {
                Some(sum) => sum.add(pool),
                None => pools.push(pool.clone()),
            }
        }
    }
    Snapshot {
        stats,
        pools,
        shards,
    }
}
