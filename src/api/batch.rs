//! `get_many`. Keys of other cores travel in batches, one message for many. Keys of this core
//! are looked up in passes that overlap their cache misses. Those that DRAM lacks are then read
//! from flash together.

use std::collections::VecDeque;

use futures_lite::future::poll_once;
use slabtier_shards::{Key, KeyHash};

use super::ops::get_by_message;
use super::port::{Port, Sent, receive, send};
use crate::Result;
use crate::message::{Envelope, Message, Verb};

/// Small enough for the caller to fill one batch while a core serves the one before.
const KEYS_PER_MESSAGE: usize = 16;
const MESSAGES_IN_FLIGHT: usize = 64;
const KEYS_PER_PASS: usize = 64;
const READS_IN_FLIGHT: usize = 64;

/// A key that is set aside, with its place among the caller's keys.
struct Aside<K> {
    bytes: K,
    hash: KeyHash,
    shard: usize,
    position: usize,
}

struct Batch<P: Port, K> {
    port: P,
    items: Vec<Option<P::Item>>,
    /// Keys of this core, whose index lines are being loaded.
    own: Vec<Aside<K>>,
    /// The message being filled for each shard of another core.
    filling: Vec<Option<Envelope>>,
    sent: VecDeque<Sent>,
    on_flash: Vec<Aside<Vec<u8>>>,
}

pub(super) async fn get_many<P: Port, K: AsRef<[u8]>>(
    port: P,
    keys: impl IntoIterator<Item = K>,
) -> Result<Vec<Option<P::Item>>> {
    let keys = keys.into_iter();
    let expected = keys.size_hint().0.min(1 << 16);
    let mut batch = Batch {
        port,
        items: Vec::with_capacity(expected),
        own: Vec::with_capacity(port.core().map_or(0, |_| expected.min(KEYS_PER_PASS))),
        filling: Vec::new(),
        sent: VecDeque::new(),
        on_flash: Vec::new(),
    };
    for key in keys {
        if let Some(full) = batch.add(key)? {
            batch.send(full).await?;
        }
        if batch.own.len() == KEYS_PER_PASS {
            batch.look_up_own().await;
        }
    }
    for envelope in std::mem::take(&mut batch.filling).into_iter().flatten() {
        batch.send(envelope).await?;
    }
    batch.look_up_own().await;
    while !batch.sent.is_empty() {
        batch.receive().await?;
    }
    if !batch.on_flash.is_empty() {
        batch.read_flash().await?;
    }
    Ok(batch.items)
}

impl<P: Port, K: AsRef<[u8]>> Batch<P, K> {
    /// Takes one more key, and returns a message if that filled one.
    #[inline]
    fn add(&mut self, bytes: K) -> Result<Option<Envelope>> {
        let (shard, key) = self.port.route(bytes.as_ref())?;
        let (hash, position) = (key.hash, self.items.len());
        self.items.push(None);
        if self
            .port
            .in_place(shard, |shard| shard.prefetch_line(key.pool, hash))
            .is_some()
        {
            self.own.push(Aside {
                bytes,
                hash,
                shard,
                position,
            });
            return Ok(None);
        }
        if self.filling.len() <= shard {
            self.filling
                .resize_with(self.port.router().shards.len(), || None);
        }
        let filling = &mut self.filling[shard];
        let envelope = filling.get_or_insert_with(|| Message::new(shard, Verb::GetMany));
        let is_full = envelope.contents().add_probe(key, position) == KEYS_PER_MESSAGE;
        Ok(filling.take_if(|_| is_full))
    }

    async fn look_up_own(&mut self) {
        let (port, pool) = (self.port, self.port.scope().pool.id);
        if port.must_yield(self.own.len()) {
            port.give_way().await;
        }
        for own in &self.own {
            port.in_place(own.shard, |shard| shard.prefetch_item(pool, own.hash));
        }
        for own in self.own.drain(..) {
            let (hash, bytes) = (own.hash, own.bytes.as_ref());
            let key = Key { hash, pool, bytes };
            match port
                .in_place(own.shard, |shard| shard.get_resident(key))
                .flatten()
            {
                Some(value) => self.items[own.position] = value.map(P::item_in_place),
                None => self.on_flash.push(set_aside(key, own.shard, own.position)),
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
        let shard = usize::from(envelope.contents().shard);
        let (keys, found) = envelope.contents().batch();
        for ((key, position), found) in keys.zip(found.drain(..)) {
            match found {
                Some(item) => self.items[position] = item.map(P::item_from_reply),
                None => self.on_flash.push(set_aside(key, shard, position)),
            }
        }
        Message::recycle(envelope);
        Ok(())
    }

    /// Gets the keys that DRAM lacks. Each is polled once, which sends it, and awaited in turn.
    async fn read_flash(&mut self) -> Result<()> {
        let (port, mut gets) = (self.port.without_patience(), VecDeque::new());
        let (pool, mut keys) = (port.scope().pool.id, self.on_flash.iter());
        loop {
            while gets.len() < READS_IN_FLIGHT
                && let Some(aside) = keys.next()
            {
                let (hash, bytes) = (aside.hash, &aside.bytes[..]);
                let mut get =
                    Box::pin(get_by_message(port, aside.shard, Key { hash, pool, bytes }));
                match poll_once(&mut get).await {
                    Some(item) => self.items[aside.position] = item?,
                    None => gets.push_back((aside.position, get)),
                }
            }
            let Some((position, get)) = gets.pop_front() else {
                return Ok(());
            };
            self.items[position] = get.await?;
        }
    }
}

fn set_aside(key: Key<'_>, shard: usize, position: usize) -> Aside<Vec<u8>> {
    Aside {
        bytes: key.bytes.to_vec(),
        hash: key.hash,
        shard,
        position,
    }
}
