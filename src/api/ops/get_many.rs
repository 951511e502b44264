//! `get_many`. Keys that the caller's thread can read are looked up in passes that overlap their cache
//! misses. Other keys are sent to their shards, many in one message. Last, the keys that are not in
//! DRAM are read from flash together.

use std::collections::VecDeque;
use std::ops::Range;

use slabtier_shards::Key;

use super::get::get_from_flash;
use super::overlap::overlap;
use crate::Result;
use crate::api::port::Port;
use crate::api::port::send::{Sent, receive, send};
use crate::transport::message::{Envelope, Message, MessageKind};

/// Small enough for the caller to fill one batch while a core serves the one before.
const KEYS_PER_MESSAGE: usize = 16;
const MESSAGES_IN_FLIGHT: usize = 64;
const KEYS_PER_PASS: usize = 64;
const READS_IN_FLIGHT: usize = 64;

/// A key that the caller's thread can read, with its index among the caller's keys.
struct DirectKey<'a> {
    key: Key<'a>,
    shard: usize,
    position: usize,
}

struct GetBatch<'a, P: Port> {
    port: P,
    keys: &'a [&'a [u8]],
    items: Vec<Option<P::Item>>,
    /// The keys of this pass, whose index lines are being loaded.
    direct: Vec<DirectKey<'a>>,
    /// The message being filled for each other shard.
    filling: Vec<Option<Envelope>>,
    sent: VecDeque<Sent>,
    /// The indexes of the keys that need a read from flash, or a transaction.
    on_flash: Vec<usize>,
}

pub(crate) async fn get_many<'a, P: Port>(
    port: P,
    keys: &'a [&'a [u8]],
) -> Result<Vec<Option<P::Item>>> {
    let mut batch = GetBatch {
        port,
        keys,
        items: keys.iter().map(|_| None).collect(),
        direct: Vec::with_capacity(keys.len().min(KEYS_PER_PASS)),
        filling: Vec::new(),
        sent: VecDeque::new(),
        on_flash: Vec::new(),
    };
    for first in (0..keys.len()).step_by(KEYS_PER_PASS) {
        let mut positions = first..keys.len().min(first + KEYS_PER_PASS);
        while let Some(full) = batch.add(&mut positions)? {
            batch.send(full).await?;
        }
        if positions.end < keys.len() {
            batch.look_up_direct();
            if port.must_yield(KEYS_PER_PASS) {
                port.yield_now().await;
            }
        }
    }
    for envelope in std::mem::take(&mut batch.filling).into_iter().flatten() {
        batch.send(envelope).await?;
    }
    if port.core().is_some() && port.must_yield(batch.direct.len()) {
        port.yield_now().await;
    }
    batch.look_up_direct();
    while !batch.sent.is_empty() {
        batch.receive().await?;
    }
    if !batch.on_flash.is_empty() {
        batch.read_flash().await?;
    }
    Ok(batch.items)
}

impl<P: Port> GetBatch<'_, P> {
    /// Adds the keys at `positions`. If one fills a message, it stops there and returns the message.
    fn add(&mut self, positions: &mut Range<usize>) -> Result<Option<Envelope>> {
        let (port, pool) = (self.port, self.port.pool()?);
        for position in positions {
            let (shard, key) = port.router().route(pool, self.keys[position])?;
            if port.prefetch_line(shard, key.hash) {
                self.direct.push(DirectKey {
                    key,
                    shard,
                    position,
                });
            } else if let Some(full) = self.add_to_message(shard, key, position) {
                return Ok(Some(full));
            }
        }
        Ok(None)
    }

    fn add_to_message(&mut self, shard: usize, key: Key<'_>, position: usize) -> Option<Envelope> {
        if self.filling.len() <= shard {
            self.filling
                .resize_with(self.port.router().shards.len(), || None);
        }
        let filling = &mut self.filling[shard];
        let envelope = filling.get_or_insert_with(|| Message::new(shard, MessageKind::GetMany));
        let is_full = envelope.contents().add_batch_key(key, position) == KEYS_PER_MESSAGE;
        filling.take_if(|_| is_full)
    }

    fn look_up_direct(&mut self) {
        let port = self.port;
        for direct in &self.direct {
            port.prefetch_item(direct.shard, direct.key.hash);
        }
        for direct in self.direct.drain(..) {
            let item = &mut self.items[direct.position];
            match port.try_hit(direct.shard, direct.key) {
                // The replaced value is `None`. Skipping its drop lets the hit stay in registers.
                Some(hit) => std::mem::forget(item.replace(hit)),
                None => match port.get_now(direct.shard, direct.key) {
                    Some(found) => *item = found,
                    None => self.on_flash.push(direct.position),
                },
            }
        }
    }

    async fn send(&mut self, mut envelope: Envelope) -> Result<()> {
        if self.sent.len() == MESSAGES_IN_FLIGHT {
            self.receive().await?;
        }
        envelope.contents().reserve_results();
        let sent = send(self.port, envelope).await;
        self.sent.push_back(sent);
        Ok(())
    }

    /// Waits for the oldest message, and stores its results.
    async fn receive(&mut self) -> Result<()> {
        let sent = self.sent.pop_front().expect("a message is in flight");
        let (_, mut envelope) = receive(self.port, sent).await?;
        let (keys, found) = envelope.contents().batch();
        for ((_, position), found) in keys.zip(found.drain(..)) {
            match found {
                Some(item) => self.items[position] = item.map(P::item_from_reply),
                None => self.on_flash.push(position),
            }
        }
        Message::recycle(envelope);
        Ok(())
    }

    /// Gets the keys that are not in DRAM, with their reads in flight together.
    async fn read_flash(&mut self) -> Result<()> {
        let (port, keys, mut outcome) = (self.port.without_spinning(), self.keys, Ok(()));
        let gets = (std::mem::take(&mut self.on_flash).into_iter())
            .map(|position| async move { (position, get_from_flash(port, keys[position]).await) });
        overlap(gets, READS_IN_FLIGHT, |(position, result)| match result {
            Ok(item) => self.items[position] = item,
            Err(error) => outcome = Err(error),
        })
        .await;
        outcome
    }
}
