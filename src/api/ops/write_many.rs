//! `insert_many` and `remove_many`: plain writes, gathered into one message for each shard.
//!
//! A write that fails does not stop the others, whose keys would keep their old values.

use std::time::Duration;

use futures_lite::future::poll_once;
use slabtier_shards::{Failure, Key, KeyHash, PoolId, Shard, Stop};

use crate::Result;
use crate::api::ops::transact::on_shard;
use crate::api::ops::write::{is_plain_write, write_later};
use crate::api::port::Port;

const WRITES_PER_MESSAGE: usize = 64;
const BYTES_PER_MESSAGE: usize = 64 << 10;

struct Write {
    hash: KeyHash,
    /// Where its key and value are in the batch's bytes.
    start: usize,
    key_bytes: usize,
    /// `None` for a remove.
    value_bytes: Option<usize>,
}

/// Writes for one shard.
#[derive(Default)]
struct Writes {
    bytes: Vec<u8>,
    writes: Vec<Write>,
    done: usize,
    failure: Option<Failure>,
}

impl Writes {
    /// Goes on from where it was blocked.
    fn apply(
        &mut self,
        shard: &mut Shard,
        pool: PoolId,
        ttl: Option<Duration>,
    ) -> Result<(), Stop> {
        self.writes[self.done..]
            .iter()
            .for_each(|write| shard.prefetch_line(pool, write.hash));
        while let Some(write) = self.writes.get(self.done) {
            let (bytes, rest) = self.bytes[write.start..].split_at(write.key_bytes);
            let key = Key {
                hash: write.hash,
                pool,
                bytes,
            };
            match write
                .value_bytes
                .map(|len| shard.insert(key, &rest[..len], ttl))
            {
                None => shard.remove(key)?,
                Some(Err(Stop::Failed(failure))) => _ = self.failure.get_or_insert(failure),
                Some(result) => result?,
            }
            self.done += 1;
        }
        self.failure
            .map_or(Ok(()), |failure| Err(Stop::Failed(failure)))
    }
}

/// The writes of one call that have not been sent yet.
pub(crate) struct WriteBatch {
    by_shard: Vec<Writes>,
    outcome: Result<()>,
}

/// What a write leaves to be awaited: its shard's message, and then itself if it cannot be in one.
pub(crate) struct Rest<'a> {
    shard: usize,
    write: Option<(&'a [u8], Option<&'a [u8]>)>,
}

impl WriteBatch {
    pub fn new(shards: usize) -> Self {
        Self {
            by_shard: (0..shards).map(|_| Writes::default()).collect(),
            outcome: Ok(()),
        }
    }

    fn note(&mut self, result: Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = result;
        }
    }

    /// Takes an insert of `value`, or without one a remove.
    pub fn add<'a, P: Port>(
        &mut self,
        port: P,
        key: &'a [u8],
        value: Option<&'a [u8]>,
    ) -> Option<Rest<'a>> {
        let routed = port.route(key).map_err(|error| self.note(Err(error)));
        let (shard, Key { hash, .. }) = routed.ok()?;
        if !is_plain_write(port, key, value) {
            let write = Some((key, value));
            return Some(Rest { shard, write });
        }
        let Writes { bytes, writes, .. } = &mut self.by_shard[shard];
        writes.push(Write {
            hash,
            start: bytes.len(),
            key_bytes: key.len(),
            value_bytes: value.map(<[u8]>::len),
        });
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value.unwrap_or_default());
        let is_full = writes.len() == WRITES_PER_MESSAGE || bytes.len() >= BYTES_PER_MESSAGE;
        is_full.then_some(Rest { shard, write: None })
    }

    /// Takes out what has been gathered for `shard`, if anything, as a call to be made.
    fn take<P: Port>(
        &mut self,
        port: P,
        shard: usize,
    ) -> Option<impl Future<Output = Result<()>> + use<P>> {
        let (mut writes, ttl) = (std::mem::take(&mut self.by_shard[shard]), port.ttl());
        let (pool, has_any) = (port.scope().pool.id, !writes.writes.is_empty());
        has_any.then(|| {
            on_shard(port, shard, None, move |shard, _, _| {
                writes.apply(shard, pool, ttl)
            })
        })
    }

    async fn send<P: Port>(&mut self, port: P, shard: usize) {
        if let Some(call) = self.take(port, shard) {
            let result = call.await;
            self.note(result);
        }
    }
}

/// It does not fail: errors are kept for [`finish`].
pub(crate) async fn send_rest<P: Port>(
    port: P,
    batch: &mut WriteBatch,
    rest: Rest<'_>,
) -> Result<()> {
    batch.send(port, rest.shard).await;
    if let Some((key, value)) = rest.write {
        batch.note(write_later(port, key, value, port.ttl(), false).await);
    }
    Ok(())
}

/// Makes the last call of every shard at once. Each is polled, which sends it, and awaited in turn.
pub(crate) async fn finish<P: Port>(port: P, mut batch: WriteBatch) -> Result<()> {
    let (mut calls, mut shards) = (Vec::new(), 0..batch.by_shard.len());
    let last = shards.rfind(|&shard| !batch.by_shard[shard].writes.is_empty());
    for shard in shards {
        if let Some(mut call) = batch.take(port.without_spinning(), shard).map(Box::pin) {
            match poll_once(&mut call).await {
                Some(result) => batch.note(result),
                None => calls.push(call),
            }
        }
    }
    if let Some(shard) = last {
        batch.send(port, shard).await;
    }
    for call in calls {
        batch.note(call.await);
    }
    batch.outcome
}
