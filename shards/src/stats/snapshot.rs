//! All of a cache's numbers together.

use super::{PoolStats, Stats};

/// A cache's numbers, in total and by shard, pool, size class and flash engine. Each shard's part is
/// from one moment.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The sum over all shards.
    pub stats: Stats,
    /// Each pool, summed over all shards, starting with the default one.
    pub pools: Vec<PoolStats>,
    /// Each shard, by its number.
    pub shards: Vec<ShardSnapshot>,
}

/// One shard's part of a [`Snapshot`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ShardSnapshot {
    /// The sum over all pools.
    pub stats: Stats,
    /// Its part of each pool, starting with the default one.
    pub pools: Vec<PoolStats>,
}

/// Adds `shards` up.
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
