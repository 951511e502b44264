//! The plain calls on one key, and `flush`. Each tries its shard on the caller's thread, and otherwise
//! sends a message; so does one that cannot be finished at once.

use std::time::Duration;

use slabtier_shards::{Access, Condition, Stop, Ttl};

use crate::Result;
use crate::api::ops::conditional::put;
use crate::api::ops::transact::{get_item, transact};
use crate::api::port::Port;
use crate::api::port::send::{call, receive, send};
use crate::transport::message::{Message, Op, Reply};

/// A get that has been tried on the caller's thread.
pub(crate) async fn get_by_message<P: Port>(port: P, key: &[u8]) -> Result<Option<P::Item>> {
    let (shard, routed) = port.route(key)?;
    match call(port, Message::keyed(shard, Op::Get, routed, &[])).await? {
        Reply::Got(item) => Ok(item.map(P::item_from_reply)),
        // The rarer paths are boxed, to keep the futures of the common ones small.
        _ => Box::pin(get_chain(port, key)).await,
    }
}

pub(crate) async fn get_chain<P: Port>(port: P, key: &[u8]) -> Result<Option<P::Item>> {
    let found = transact(port, key, Access::Use, get_item).await?;
    Ok(found.map(|(item, _)| P::item_from_reply(item)))
}

/// `Duration::MAX` stands for no TTL.
#[inline]
pub(crate) fn finite(ttl: Duration) -> Option<Duration> {
    (ttl != Duration::MAX).then_some(ttl)
}

/// Whether a write can do without a transaction.
#[inline]
pub(crate) fn is_plain_write<P: Port>(port: P, key: &[u8], value: Option<&[u8]>) -> bool {
    let settings = &port.router().settings;
    !settings.has_listener && key.len() + value.map_or(0, <[u8]>::len) <= settings.max_whole_bytes
}

/// Inserts `value`, or without one removes the key, if that can be done on this thread and at once.
#[inline(always)]
pub(crate) fn write_now<P: Port>(
    port: P,
    key: &[u8],
    value: Option<&[u8]>,
    ttl: Option<Duration>,
) -> Option<Result<()>> {
    is_plain_write(port, key, value).then_some(())?;
    let (shard, key) = match port.route(key) {
        Ok(routed) => routed,
        Err(error) => return Some(Err(error)),
    };
    if port.core().is_none() {
        // Other borrowers should not wait for this one's cache misses.
        port.prefetch_item(shard, key.hash);
    }
    let result = port.in_place(shard, |shard| match value {
        Some(value) => shard.insert(key, value, ttl),
        None => Ok(shard.remove(key)?),
    })?;
    match result {
        Ok(()) => Some(Ok(())),
        Err(Stop::Failed(failure)) => Some(Err(port.failed(failure))),
        Err(Stop::Blocked(_) | Stop::Waiting) => None,
    }
}

/// The same write, however long it takes. If it `yields`, it first lets its core serve others.
pub(crate) async fn write_later<P: Port>(
    port: P,
    key: &[u8],
    value: Option<&[u8]>,
    ttl: Option<Duration>,
    yields: bool,
) -> Result<()> {
    if yields {
        port.give_way().await;
    }
    if !is_plain_write(port, key, value) {
        return Box::pin(write_in_transaction(port, key, value, ttl)).await;
    }
    let (shard, key) = port.route(key)?;
    let op = value.map_or(Op::Remove, |_| Op::Insert(ttl));
    let message = Message::keyed(shard, op, key, value.unwrap_or_default());
    call(port, message).await.map(drop)
}

async fn write_in_transaction<P: Port>(
    port: P,
    key: &[u8],
    value: Option<&[u8]>,
    ttl: Option<Duration>,
) -> Result<()> {
    match value {
        Some(value) => put(port, key, value, Condition::Always, Ttl::Set(ttl)).await,
        None => {
            transact(port, key, Access::Peek, |txn| {
                txn.remove(&Condition::Always)
            })
            .await
        }
    }
    .map(drop)
}

pub(crate) async fn flush<P: Port>(port: P) -> Result<()> {
    let mut flushes = Vec::new();
    for shard in 0..port.router().shards.len() {
        flushes.push(send(port, Message::new(shard, Op::Flush)).await);
    }
    for sent in flushes {
        receive(port, sent).await?;
    }
    Ok(())
}
