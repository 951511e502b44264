//! The calls that change pools and the cache's size. Each change is made at once in the pool registry,
//! and the shards apply it even if the future is dropped. The call then waits for the shards.

use std::sync::Arc;
use std::time::Duration;

use crate::api::ops::iterate::clear_pool;
use crate::api::ops::transact::on_shard;
use crate::api::port::Port;
use crate::error::Size;
use crate::pools::PoolRecord;
use crate::{Pool, Result};

/// The settings of one handle: the pool that it works on, and how it writes items.
#[derive(Clone)]
pub(crate) struct Scope {
    pub pool: Arc<PoolRecord>,
    pub ttl: Option<Duration>,
    pub writes_through: bool,
}

impl From<Arc<PoolRecord>> for Scope {
    fn from(pool: Arc<PoolRecord>) -> Self {
        Self {
            ttl: pool.default_ttl,
            writes_through: pool.writes_through,
            pool,
        }
    }
}

/// Makes `change`, logs `what` it was, and waits until each shard has freed what it can of any excess memory.
async fn change_and_settle<P: Port>(
    port: P,
    what: String,
    change: impl FnOnce() -> Result<()>,
) -> Result<()> {
    port.router().check_open()?;
    change()?;
    tracing::info!("{what}");
    port.router().ring_cores();
    port.sync_pools();
    for shard in 0..port.router().shards.len() {
        on_shard(port, shard, None, |shard, _, _| shard.enforce_limits()).await?;
    }
    if let Some(recorded) = port.router().pools.recorded() {
        recorded.await;
    }
    Ok(())
}

pub(crate) async fn add_pool<P: Port>(port: P, pool: Pool) -> Result<()> {
    let what = format!("pool {:?} is added, with {}", pool.name, Size(pool.bytes));
    change_and_settle(port, what, || port.router().pools.add_pool(pool)).await
}

pub(crate) async fn resize_pool<P: Port>(port: P, name: &str, bytes: u64) -> Result<()> {
    let what = format!("pool {name:?} is resized to {}", Size(bytes));
    change_and_settle(port, what, || port.router().pools.resize_pool(name, bytes)).await
}

pub(crate) async fn remove_pool<P: Port>(port: P, name: &str) -> Result<()> {
    let router = port.router();
    let pool = router.pools.find_removable(name)?;
    if router.settings.has_listener {
        port.sync_pools();
        clear_pool(port, pool.id).await?;
    }
    let what = format!("pool {name:?} is removed");
    change_and_settle(port, what, || router.pools.remove_pool(&pool)).await
}

pub(crate) async fn resize_dram<P: Port>(port: P, bytes: u64) -> Result<()> {
    let what = format!("dram is resized to {}", Size(bytes));
    change_and_settle(port, what, || port.router().pools.resize(bytes)).await
}
