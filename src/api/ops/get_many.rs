//! `get_many`. Keys that the caller's thread can read are looked up in passes that overlap their cache
//! misses. Others travel in batches, one message for many. Those that DRAM lacks are then read from
//! flash together.

use std::collections::VecDeque;
use std::ops::Range;

use futures_lite::future::poll_once;
use slabtier_shards::Key;

use crate::Result;
use crate::api::ops::write::get_by_message;
use crate::api::port::Port;
use crate::api::port::send::{Sent, receive, send};
use crate::transport::message::{Envelope, Message, Op};

/// Small enough for the caller to fill one batch while a core serves the one before.
const KEYS_PER_MESSAGE: usize = 16;
const MESSAGES_IN_FLIGHT: usize = 64;
const KEYS_PER_PASS: usize = 64;
const READS_IN_FLIGHT: usize = 64;

/// A key that the caller's thread can read, with its place among the caller's keys.
struct Near<'a> {
    key: Key<'a>,
    shard: usize,
    position: usize,
}

struct Batch<'a, P: Port> {
    port: P,
    keys: &'a [&'a [u8]],
    items: Vec<Option<P::Item>>,
    /// Their index lines are being loaded.
    near: Vec<Near<'a>>,
    /// The message being filled for each other shard.
    filling: Vec<Option<Envelope>>,
    sent: VecDeque<Sent>,
    /// The places of the keys that take more than a look at DRAM.
    on_flash: Vec<usize>,
}

pub(crate) async fn get_many<'a, P: Port>(
    port: P,
    keys: &'a [&'a [u8]],
) -> Result<Vec<Option<P::Item>>> {
    let mut batch = Batch {
        port,
        keys,
        items: keys.iter().map(|_| None).collect(),
        near: Vec::with_capacity(keys.len().min(KEYS_PER_PASS)),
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
            batch.look_up_near();
            if port.must_yield(KEYS_PER_PASS) {
                port.give_way().await;
            }
        }
    }
    for envelope in std::mem::take(&mut batch.filling).into_iter().flatten() {
        batch.send(envelope).await?;
    }
    if port.core().is_some() && port.must_yield(batch.near.len()) {
        port.give_way().await;
    }
    batch.look_up_near();
    while !batch.sent.is_empty() {
        batch.receive().await?;
    }
    if !batch.on_flash.is_empty() {
        batch.read_flash().await?;
    }
    Ok(batch.items)
}

impl<P: Port> Batch<'_, P> {
    /// Takes the keys at `positions`, up to one that fills a message, which it returns.
    fn add(&mut self, positions: &mut Range<usize>) -> Result<Option<Envelope>> {
        let (port, pool) = (self.port, self.port.pool()?);
        for position in positions {
            let (shard, key) = port.router().route(pool, self.keys[position])?;
            if port.prefetch_line(shard, key.hash) {
                self.near.push(Near {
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
        let envelope = filling.get_or_insert_with(|| Message::new(shard, Op::GetMany));
        let is_full = envelope.contents().add_probe(key, position) == KEYS_PER_MESSAGE;
        filling.take_if(|_| is_full)
    }

    fn look_up_near(&mut self) {
        let port = self.port;
        for near in &self.near {
            port.prefetch_item(near.shard, near.key.hash);
        }
        for near in self.near.drain(..) {
            let item = &mut self.items[near.position];
            match port.try_hit(near.shard, near.key) {
                // What it replaces is `None`. Not dropping that keeps the hit out of memory until now.
                Some(hit) => std::mem::forget(item.replace(hit)),
                None => match port.get_now(near.shard, near.key) {
                    Some(found) => *item = found,
                    None => self.on_flash.push(near.position),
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

    /// Takes in the results of the oldest message.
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

    /// Gets the keys that DRAM lacks. Each is polled once, which sends it, and awaited in turn.
    async fn read_flash(&mut self) -> Result<()> {
        let (port, mut gets) = (self.port.without_spinning(), VecDeque::new());
        let mut positions = self.on_flash.iter();
        loop {
            while gets.len() < READS_IN_FLIGHT
                && let Some(&position) = positions.next()
            {
                let mut get = Box::pin(get_by_message(port, self.keys[position]));
                match poll_once(&mut get).await {
                    Some(item) => self.items[position] = item?,
                    None => gets.push_back((position, get)),
                }
            }
            let Some((position, get)) = gets.pop_front() else {
                return Ok(());
            };
            self.items[position] = get.await?;
        }
    }
}
