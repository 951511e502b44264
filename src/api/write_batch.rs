//! `insert_many` and `remove_many`: plain writes, gathered into one message for each shard.
//!
//! A write that fails does not stop the others, whose keys would keep their old values.

use std::time::Duration;

use futures_lite::future::poll_once;
use slabtier_shards::{Failure, Key, KeyHash, PoolId, Shard, Stop};

use super::ops::{insert, is_plain_write, remove};
use super::port::Port;
use super::transact::on_shard;
use crate::Result;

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

struct Batch<P> {
    port: P,
    by_shard: Vec<Writes>,
    outcome: Result<()>,
}

impl<P: Port> Batch<P> {
    fn new(port: P) -> Self {
        Self {
            port,
            by_shard: port
                .router()
                .shards
                .iter()
                .map(|_| Writes::default())
                .collect(),
            outcome: Ok(()),
        }
    }

    fn note(&mut self, result: Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = result;
        }
    }

    async fn add(&mut self, key: &[u8], value: Option<&[u8]>) {
        let (shard, Key { hash, .. }) = match self.port.route(key) {
            Ok(routed) => routed,
            Err(error) => return self.note(Err(error)),
        };
        if !is_plain_write(self.port, key, value.unwrap_or_default()) {
            self.send(shard).await;
            let result = match value {
                Some(value) => insert(self.port, key, value).await,
                None => remove(self.port, key).await,
            };
            return self.note(result);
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
        if writes.len() == WRITES_PER_MESSAGE || bytes.len() >= BYTES_PER_MESSAGE {
            self.send(shard).await;
        }
    }

    /// Takes out what has been gathered for `shard`, if anything, as a call to be made.
    fn take(&mut self, port: P, shard: usize) -> Option<impl Future<Output = Result<()>> + use<P>> {
        let (mut writes, ttl) = (std::mem::take(&mut self.by_shard[shard]), port.ttl());
        let (pool, has_any) = (port.scope().pool.id, !writes.writes.is_empty());
        has_any.then(|| {
            on_shard(port, shard, None, move |shard, _, _| {
                writes.apply(shard, pool, ttl)
            })
        })
    }

    async fn send(&mut self, shard: usize) {
        if let Some(call) = self.take(self.port, shard) {
            let result = call.await;
            self.note(result);
        }
    }

    /// Makes the last call of every shard at once. Each is polled, which sends it, and awaited in turn.
    async fn finish(mut self) -> Result<()> {
        let (mut calls, mut shards) = (Vec::new(), 0..self.by_shard.len());
        let last = shards.rfind(|&shard| !self.by_shard[shard].writes.is_empty());
        for shard in shards {
            if let Some(mut call) = self.take(self.port.without_patience(), shard).map(Box::pin) {
                match poll_once(&mut call).await {
                    Some(result) => self.note(result),
                    None => calls.push(call),
                }
            }
        }
        if let Some(shard) = last {
            self.send(shard).await;
        }
        for call in calls {
            let result = call.await;
            self.note(result);
        }
        self.outcome
    }
}

pub(super) async fn insert_many<P: Port>(
    port: P,
    items: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) -> Result<()> {
    let mut batch = Batch::new(port);
    for (key, value) in items {
        batch.add(key.as_ref(), Some(value.as_ref())).await;
    }
    batch.finish().await
}

pub(super) async fn remove_many<P: Port>(
    port: P,
    keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<()> {
    let mut batch = Batch::new(port);
    for key in keys {
        batch.add(key.as_ref(), None).await;
    }
    batch.finish().await
}
