//! `insert_many` and `remove_many`: plain writes, gathered into one message for each shard.
//!
//! A write that fails does not stop the others, because their keys would otherwise keep their old values.

use std::time::Duration;

use slabtier_shards::{CallError, Failure, Key, KeyHash, PoolId, Shard};

use super::overlap::overlap;
use crate::Result;
use crate::api::ops::transact::on_shard;
use crate::api::ops::write::{is_plain_write, write_later};
use crate::api::port::Port;

const WRITES_PER_MESSAGE: usize = 64;
const BYTES_PER_MESSAGE: usize = 64 << 10;

struct BatchedWrite {
    hash: KeyHash,
    /// Where the key starts in the batch's bytes. The value follows it.
    start: usize,
    key_bytes: usize,
    /// `None` for a remove.
    value_bytes: Option<usize>,
}

/// Writes for one shard.
#[derive(Default)]
struct ShardWrites {
    bytes: Vec<u8>,
    writes: Vec<BatchedWrite>,
    done: usize,
    failure: Option<Failure>,
}

impl ShardWrites {
    /// Applies the writes, starting with the one that was blocked in the last attempt.
    fn apply(
        &mut self,
        shard: &mut Shard,
        pool: PoolId,
        ttl: Option<Duration>,
    ) -> Result<(), CallError> {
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
            match shard.write(key, write.value_bytes.map(|len| &rest[..len]), ttl) {
                Err(CallError::Failed(failure)) => _ = self.failure.get_or_insert(failure),
                result => result?,
            }
            self.done += 1;
        }
        self.failure
            .map_or(Ok(()), |failure| Err(CallError::Failed(failure)))
    }
}

/// The writes of one call that have not been sent yet.
pub(crate) struct WriteBatch {
    by_shard: Vec<ShardWrites>,
    outcome: Result<()>,
}

/// What must be sent before another write is added: the writes gathered for `shard`, and then `write` if it
/// needs a transaction.
pub(crate) struct DueWrites<'a> {
    shard: usize,
    write: Option<(&'a [u8], Option<&'a [u8]>)>,
}

impl WriteBatch {
    pub fn new(shards: usize) -> Self {
        Self {
            by_shard: (0..shards).map(|_| ShardWrites::default()).collect(),
            outcome: Ok(()),
        }
    }

    fn record(&mut self, result: Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = result;
        }
    }

    /// Adds an insert of `value`, or without a value a remove.
    pub fn add<'a, P: Port>(
        &mut self,
        port: P,
        key: &'a [u8],
        value: Option<&'a [u8]>,
    ) -> Option<DueWrites<'a>> {
        let routed = port.route(key).map_err(|error| self.record(Err(error)));
        let (shard, Key { hash, .. }) = routed.ok()?;
        if !is_plain_write(port, key, value) {
            let write = Some((key, value));
            return Some(DueWrites { shard, write });
        }
        let ShardWrites { bytes, writes, .. } = &mut self.by_shard[shard];
        writes.push(BatchedWrite {
            hash,
            start: bytes.len(),
            key_bytes: key.len(),
            value_bytes: value.map(<[u8]>::len),
        });
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value.unwrap_or_default());
        let is_full = writes.len() == WRITES_PER_MESSAGE || bytes.len() >= BYTES_PER_MESSAGE;
        is_full.then_some(DueWrites { shard, write: None })
    }
}

/// Sends `writes` to `shard` as one call.
fn send<P: Port>(
    port: P,
    shard: usize,
    mut writes: ShardWrites,
) -> impl Future<Output = Result<()>> {
    let (pool, ttl) = (port.scope().pool.id, port.ttl());
    on_shard(port, shard, None, move |shard, _, _| {
        writes.apply(shard, pool, ttl)
    })
}

/// Makes the calls that adding a write has left `due`. It does not fail: errors are kept for [`finish`].
pub(crate) async fn send_due<P: Port>(
    port: P,
    batch: &mut WriteBatch,
    due: DueWrites<'_>,
) -> Result<()> {
    let writes = std::mem::take(&mut batch.by_shard[due.shard]);
    if !writes.writes.is_empty() {
        batch.record(send(port, due.shard, writes).await);
    }
    if let Some((key, value)) = due.write {
        batch.record(write_later(port, key, value, port.ttl(), false).await);
    }
    Ok(())
}

/// Sends the remaining writes of all shards at once, and returns the batch's first error.
pub(crate) async fn finish<P: Port>(port: P, mut batch: WriteBatch) -> Result<()> {
    let by_shard = std::mem::take(&mut batch.by_shard);
    let last = by_shard
        .iter()
        .rposition(|writes| !writes.writes.is_empty());
    let calls = by_shard
        .into_iter()
        .enumerate()
        .filter_map(|(shard, writes)| {
            // Spinning for a reply is worthwhile only when no other message is left to send.
            let port = if Some(shard) == last {
                port
            } else {
                port.without_spinning()
            };
            (!writes.writes.is_empty()).then(|| send(port, shard, writes))
        });
    overlap(calls, usize::MAX, |result| batch.record(result)).await;
    batch.outcome
}
