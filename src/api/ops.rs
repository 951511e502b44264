//! The calls on one key, and `flush`. Each tries its shard in place, and otherwise sends a
//! message; so does one that its own shard cannot finish at once.

use std::time::Duration;

use futures_lite::future::yield_now;
use slabtier_shards::{InsertError, Key};

use super::port::{Port, call, receive, send};
use crate::message::{Message, Reply, Verb};
use crate::{Error, ErrorKind, Result};

#[inline(always)]
pub(super) async fn get<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<Option<P::Item>> {
    if port.must_yield(1) {
        yield_now().await;
    }
    let (shard, key) = port.router().route(key.as_ref())?;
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
        _ => unreachable!("a get is answered with what it got"),
    }
}

#[inline]
pub(super) async fn insert<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
) -> Result<()> {
    store(
        port,
        key.as_ref(),
        value.as_ref(),
        port.router().default_ttl,
    )
    .await
}

#[inline]
pub(super) async fn insert_with_ttl<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
    ttl: Duration,
) -> Result<()> {
    let ttl = (ttl != Duration::MAX).then_some(ttl);
    store(port, key.as_ref(), value.as_ref(), ttl).await
}

#[inline]
async fn store<P: Port>(port: P, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
    // A copy counts by its size, so that a task which stores large values yields as often in time.
    if port.must_yield(1 + value.len() / 1024) {
        yield_now().await;
    }
    let (shard, key) = port.router().route(key)?;
    let (bytes, max_bytes) = (key.bytes.len() + value.len(), port.router().max_item_bytes);
    let envelope = if bytes > max_bytes {
        Message::keyed(shard, Verb::FailInsert, key, &[])
    } else {
        match port.in_place(shard, |shard| shard.insert(key, value, ttl)) {
            Some(Ok(())) => return Ok(()),
            None | Some(Err(InsertError::Blocked(_))) => {}
            Some(Err(error)) => return Err(refusal(error, bytes, max_bytes)),
        }
        Message::keyed(shard, Verb::Insert(ttl), key, value)
    };
    match call(port, envelope).await? {
        Reply::Refused(error) => Err(refusal(error, bytes, max_bytes)),
        _ => Ok(()),
    }
}

#[cold]
fn refusal(error: InsertError, bytes: usize, max_bytes: usize) -> Error {
    match error {
        InsertError::Pinned => Error::new(
            ErrorKind::Pinned,
            "all the memory that could hold this item is pinned by items that are still held; \
             drop some of them",
        ),
        _ => Error::new(
            ErrorKind::TooLarge,
            format!(
                "the key and value have {bytes} bytes, and this cache takes at most {max_bytes}; \
                 the limit grows with the DRAM of each shard"
            ),
        ),
    }
}

#[inline]
pub(super) async fn remove<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<()> {
    if port.must_yield(1) {
        yield_now().await;
    }
    let (shard, key) = port.router().route(key.as_ref())?;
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
