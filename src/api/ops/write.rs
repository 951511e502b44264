//! Plain inserts and removes, and the flushes. A write first tries its shard on the caller's thread. It is sent as a
//! message if the shard cannot be had, or if the write cannot finish at once.

use std::time::Duration;

use slabtier_shards::{Access, CallError, Condition, Ttl};

use crate::Result;
use crate::api::ops::conditional::put;
use crate::api::ops::overlap::overlap;
use crate::api::ops::transact::{on_shard, transact};
use crate::api::port::Port;
use crate::api::port::send::{call, receive, send};
use crate::transport::message::{Message, MessageKind};

/// Converts a TTL of the public API, where `Duration::MAX` stands for no TTL.
#[inline]
pub(crate) fn finite(ttl: Duration) -> Option<Duration> {
    (ttl != Duration::MAX).then_some(ttl)
}

/// Whether a write can do without a transaction.
#[inline]
pub(crate) fn is_plain_write<P: Port>(port: P, key: &[u8], value: Option<&[u8]>) -> bool {
    let settings = &port.router().settings;
    let writes_through = port.scope().writes_through && value.is_some() && settings.has_flash;
    !(settings.has_listener || writes_through)
        && key.len() + value.map_or(0, <[u8]>::len) <= settings.max_whole_bytes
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
        // Load the item's cache lines before borrowing, so that other borrowers do not wait for them.
        port.prefetch_item(shard, key.hash);
    }
    let result = port.in_place(shard, |shard| shard.write(key, value, ttl))?;
    match result {
        Ok(()) => Some(Ok(())),
        Err(CallError::Failed(failure)) => Some(Err(port.failed(failure))),
        Err(CallError::Blocked(_) | CallError::Waiting) => None,
    }
}

/// Inserts `value` or removes the key, however long that takes. If it `yields`, other tasks run first.
pub(crate) async fn write_later<P: Port>(
    port: P,
    key: &[u8],
    value: Option<&[u8]>,
    ttl: Option<Duration>,
    yields: bool,
) -> Result<()> {
    if yields {
        port.yield_now().await;
    }
    if !is_plain_write(port, key, value) {
        return Box::pin(write_in_transaction(port, key, value, ttl)).await;
    }
    let (shard, key) = port.route(key)?;
    let kind = value.map_or(MessageKind::Remove, |_| MessageKind::Insert(ttl));
    let message = Message::keyed(shard, kind, key, value.unwrap_or_default());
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
        flushes.push(send(port, Message::new(shard, MessageKind::Flush)).await);
    }
    for sent in flushes {
        receive(port, sent).await?;
    }
    Ok(())
}

pub(crate) async fn flush_dram<P: Port>(port: P) -> Result<()> {
    let router = port.router();
    let copy = |shard: usize| {
        on_shard(port.without_spinning(), shard, None, |shard, _, caller| {
            Ok(shard.copy_dram_to_flash(caller.state)?)
        })
    };
    let shards = (0..router.shards.len()).filter(|_| router.settings.has_flash);
    let mut outcome = Ok(());
    let finish = |result: Result<()>| outcome = outcome.clone().and(result);
    overlap(shards.map(copy), router.shards.len(), finish).await;
    outcome?;
    flush(port).await
}
