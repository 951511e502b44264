//! The stats that are not shared counters, and so take a call on each shard.

use slabtier_shards::snapshot_of;

use crate::api::ops::transact::on_shard;
use crate::api::port::Port;
use crate::{PoolStats, Result, Snapshot};

pub(crate) async fn pool_stats<P: Port>(port: P) -> Result<PoolStats> {
    let (pool, mut stats) = (port.pool()?, PoolStats::default());
    for shard in 0..port.router().shards.len() {
        stats = on_shard(port, shard, None, move |shard, _, _| {
            shard.add_pool_stats(pool, &mut stats);
            Ok(std::mem::take(&mut stats))
        })
        .await?;
    }
    Ok(stats)
}

pub(crate) async fn snapshot<P: Port>(port: P) -> Result<Snapshot> {
    let mut shards = Vec::new();
    for shard in 0..port.router().shards.len() {
        shards.push(on_shard(port, shard, None, |shard, _, _| Ok(shard.snapshot())).await?);
    }
    Ok(snapshot_of(shards))
}
