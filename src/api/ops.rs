//! The plain calls on one key, and `flush`. Each tries its shard in place, and otherwise sends a
//! message; so does one that its own shard cannot finish at once.

use std::time::Duration;

use slabtier_shards::{Access, Condition, Key, Stop, Ttl};

use super::conditional::put;
use super::port::{Port, call, receive, send};
use super::transact::{get_item, transact};
use crate::Result;
use crate::message::{Message, Reply, Verb};

#[inline(always)]
pub(super) async fn get<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<Option<P::Item>> {
    if port.must_yield(1) {
        port.give_way().await;
    }
    let (shard, key) = port.route(key.as_ref())?;
    let resident =
        |shard: &mut slabtier_shards::Shard| Some(shard.get_resident(key)?.map(P::item_in_place));
    if let Some(item) = port.in_place(shard, resident).flatten() {
        return Ok(item);
    }
    get_by_message(port, shard, key).await
}

pub(super) async fn get_by_message<P: Port>(
    port: P,
    shard: usize,
    key: Key<'_>,
) -> Result<Option<P::Item>> {
    match call(port, Message::keyed(shard, Verb::Get, key, &[])).await? {
        Reply::Got(item) => Ok(item.map(P::item_from_reply)),
        // The rarer paths are boxed, to keep the futures of the common ones small.
        _ => {
            let chain = Box::pin(transact(port, key.bytes, Access::Use, get_item)).await?;
            Ok(chain.map(|(item, _)| P::item_from_reply(item)))
        }
    }
}

#[inline]
pub(super) async fn insert<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
) -> Result<()> {
    store(port, key.as_ref(), value.as_ref(), port.ttl()).await
}

#[inline]
pub(super) async fn insert_with_ttl<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
    ttl: Duration,
) -> Result<()> {
    store(port, key.as_ref(), value.as_ref(), finite(ttl)).await
}

/// `Duration::MAX` stands for no TTL.
pub(crate) fn finite(ttl: Duration) -> Option<Duration> {
    (ttl != Duration::MAX).then_some(ttl)
}

#[inline]
async fn store<P: Port>(port: P, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
    if !is_plain_write(port, key, value) {
        return Box::pin(put(port, key, value, Condition::Always, Ttl::Set(ttl)))
            .await
            .map(drop);
    }
    if port.must_yield_to_copy(value.len()) {
        port.give_way().await;
    }
    let (shard, key) = port.route(key)?;
    match port.in_place(shard, |shard| shard.insert(key, value, ttl)) {
        Some(Ok(())) => Ok(()),
        Some(Err(Stop::Failed(failure))) => Err(port.failed(failure)),
        _ => call(port, Message::keyed(shard, Verb::Insert(ttl), key, value))
            .await
            .map(drop),
    }
}

/// Whether a write can do without a transaction.
#[inline]
pub(super) fn is_plain_write<P: Port>(port: P, key: &[u8], value: &[u8]) -> bool {
    let settings = &port.router().settings;
    !settings.has_listener && key.len() + value.len() <= settings.max_whole_bytes
}

#[inline]
pub(super) async fn remove<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<()> {
    let key = key.as_ref();
    if !is_plain_write(port, key, &[]) {
        return Box::pin(transact(port, key, Access::Peek, |txn| {
            txn.remove(&Condition::Always)
        }))
        .await
        .map(drop);
    }
    if port.must_yield(1) {
        port.give_way().await;
    }
    let (shard, key) = port.route(key)?;
    if port.in_place(shard, |shard| shard.remove(key)) != Some(Ok(())) {
        call(port, Message::keyed(shard, Verb::Remove, key, &[])).await?;
    }
    Ok(())
}

pub(super) async fn flush<P: Port>(port: P) -> Result<()> {
    let mut flushes = Vec::new();
    for shard in 0..port.router().shards.len() {
        flushes.push(send(port, Message::new(shard, Verb::Flush)).await);
    }
    for sent in flushes {
        receive(port, sent).await?;
    }
    Ok(())
}
