//! The calls that concern every key: iteration, and clearing a pool.

use slabtier_shards::{Access, Condition, ListedKey, PoolId, WalkCursor};

use crate::Result;
use crate::api::ops::conditional::{peek, ttl};
use crate::api::ops::transact::{on_shard, transact_in};
use crate::api::port::Port;

/// The position of an iteration over a pool's items. `Cursor::default()` is at the start, and
/// [`next_item`](crate::Cache::next_item) or [`next_key`](crate::Cache::next_key) advances it. Use a cursor with
/// one pool of one cache only.
#[derive(Clone, Debug)]
pub struct Cursor {
    shard: usize,
    position: WalkCursor,
    /// Keys that have been listed and not yet visited.
    keys: Vec<ListedKey>,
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
            position: WalkCursor::default(),
            keys: Vec::new(),
        }
    }

    /// Lists more keys if `keys` is empty. False at the end of the shard.
    async fn fill<P: Port>(&mut self, port: P, pool: PoolId) -> Result<bool> {
        while self.keys.is_empty() && !self.position.is_at_end() {
            let mut position = self.position.take();
            (self.keys, self.position) =
                on_shard(port, self.shard, None, move |shard, _, caller| {
                    Ok((
                        shard.list_keys(pool, &mut position, caller)?,
                        position.take(),
                    ))
                })
                .await?;
        }
        Ok(!self.keys.is_empty())
    }

    /// The next key of the handle's pool that may have an item. The caller [takes](Self::take_key) it only
    /// after its last wait, so that dropping its future skips nothing.
    async fn peek_key<P: Port>(&mut self, port: P) -> Result<Option<&ListedKey>> {
        while self.shard < port.router().shards.len() {
            if !self.fill(port, port.pool()?).await? {
                *self = Self::at_shard(self.shard + 1);
            } else if (self.keys.pop_if(|key| key.has_item == Some(false))).is_none() {
                return Ok(self.keys.last());
            }
        }
        Ok(None)
    }

    fn take_key(&mut self) -> Option<Vec<u8>> {
        Some(self.keys.pop()?.bytes)
    }
}

pub(crate) async fn next_item<P: Port>(
    port: P,
    cursor: &mut Cursor,
) -> Result<Option<(Vec<u8>, P::Item)>> {
    while let Some(key) = cursor.peek_key(port).await? {
        let item = peek(port, &key.bytes).await?;
        if let Some(entry) = cursor.take_key().zip(item) {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

pub(crate) async fn next_key<P: Port>(port: P, cursor: &mut Cursor) -> Result<Option<Vec<u8>>> {
    while let Some(key) = cursor.peek_key(port).await? {
        let has_item = key.has_item == Some(true) || ttl(port, &key.bytes).await?.is_some();
        if let Some(key) = cursor.take_key().filter(|_| has_item) {
            return Ok(Some(key));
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
                transact_in(port, pool, &key.bytes, Access::Peek, |txn| {
                    txn.remove(&Condition::Always)
                })
                .await?;
            }
        }
    }
    Ok(())
}
