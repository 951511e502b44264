//! The calls that concern every key: iteration, and clearing a pool.

use slabtier_shards::{Access, Condition, PoolId};

use crate::api::ops::conditional::peek;

use crate::Result;
use crate::api::ops::transact::{on_shard, transact_in};
use crate::api::port::Port;

/// The position of an iteration over a pool's items. `Cursor::default()` is at the start, and
/// [`next_item`](crate::Cache::next_item) advances it. Use a cursor with one pool of one cache only.
#[derive(Clone, Debug)]
pub struct Cursor {
    shard: usize,
    /// Where the shard's next range starts, if it has another.
    position: Option<u64>,
    /// Keys that have been listed and not yet visited.
    keys: Vec<Vec<u8>>,
}

impl Default for Cursor {
    fn default() -> Self {
        Self::at_shard(0)
    }
}

impl Cursor {
    fn at_shard(shard: usize) -> Self {
        Self {
            shard,
            position: Some(0),
            keys: Vec::new(),
        }
    }

    /// Lists more keys if `keys` is empty. False at the end of the shard.
    async fn fill<P: Port>(&mut self, port: P, pool: PoolId) -> Result<bool> {
        while self.keys.is_empty() && self.position.is_some() {
            let mut position = self.position;
            (self.keys, self.position) =
                on_shard(port, self.shard, None, move |shard, _, caller| {
                    Ok((shard.list_keys(pool, &mut position, caller)?, position))
                })
                .await?;
        }
        Ok(!self.keys.is_empty())
    }
}

pub(crate) async fn next_item<P: Port>(
    port: P,
    cursor: &mut Cursor,
) -> Result<Option<(Vec<u8>, P::Item)>> {
    while cursor.shard < port.router().shards.len() {
        if !cursor.fill(port, port.pool()?).await? {
            *cursor = Cursor::at_shard(cursor.shard + 1);
            continue;
        }
        // The key is taken only afterwards, so that dropping this future skips nothing.
        let item = peek(port, &cursor.keys[cursor.keys.len() - 1]).await?;
        if let Some(entry) = cursor.keys.pop().zip(item) {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

pub(crate) async fn clear<P: Port>(port: P) -> Result<()> {
    clear_pool(port, port.pool()?).await
}

pub(crate) async fn clear_pool<P: Port>(port: P, pool: PoolId) -> Result<()> {
    for shard in 0..port.router().shards.len() {
        let is_cleared = on_shard(port, shard, None, move |shard, _, caller| {
            Ok(shard.clear(pool, caller)?)
        })
        .await?;
        let mut cursor = Cursor::at_shard(shard);
        while !is_cleared && cursor.fill(port, pool).await? {
            for key in std::mem::take(&mut cursor.keys) {
                transact_in(port, pool, &key, Access::Peek, |txn| {
                    txn.remove(&Condition::Always)
                })
                .await?;
            }
        }
    }
    Ok(())
}
