//! An engine for large items and one for small items, which share a stretch of the device.

use std::io;
use std::rc::Rc;

use super::large::{self, Regions};
use super::metrics::EngineMetrics;
use super::small::{self, Small, StagingJournal};
use super::{FlashRequest, Location, PairConfig, Sequence};
use crate::KeyHash;
use crate::events::ShardEvents;
use crate::item::record::Record;
use crate::raw::IndexStore;

pub(super) struct Pair {
    pub large: Regions,
    pub small: Small,
    /// What closing may still write of small items, and of large ones.
    pub closing_room: [usize; 2],
    large_item_bytes: usize,
    pools: Vec<String>,
}

impl Pair {
    /// The pair that starts at `address`.
    pub fn new(
        config: &PairConfig,
        request: &FlashRequest,
        address: u64,
        events: &Rc<ShardEvents>,
        store: &IndexStore,
        mirror: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let PairConfig { large, small, .. } = config;
        let new_books = |[capacity, index, buffers, item]: [usize; 4]| {
            let metrics = EngineMetrics::new(events.clone());
            metrics.counters.capacity_bytes.add(capacity);
            metrics.counters.index_bytes.add(index);
            metrics.counters.buffer_bytes.add(buffers);
            metrics.counters.index_items.add(item);
            metrics
        };
        let large_books = new_books([
            large.bytes(),
            large::index_bytes(large),
            large::buffer_bytes(large, request.has_listener),
            large::index_items(large),
        ]);
        let small_books = new_books([
            small.bytes(),
            small::index_bytes(small),
            small::buffer_bytes(small, request.has_listener),
            small.bytes() / small.expected_item_bytes,
        ]);
        let small_address = address + large.bytes() as u64;
        Ok(Self {
            large: Regions::new(large, request, address, large_books, store)?,
            small: Small::new(
                small,
                request.cache_id,
                small_address,
                small_books,
                store,
                mirror,
            )?,
            closing_room: [0; 2],
            large_item_bytes: config.large_item_bytes,
            pools: config.pools.clone(),
        })
    }

    pub fn is_for(&self, pool: &str) -> bool {
        self.pools.iter().any(|name| name == pool)
    }

    #[inline]
    pub fn is_large(&self, record: &Record<'_>) -> bool {
        record.payload_bytes() >= self.large_item_bytes
    }

    pub fn metrics(&self, is_large: bool) -> &EngineMetrics {
        match is_large {
            true => &self.large.metrics,
            false => &self.small.metrics,
        }
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.large.may_hold(hash) | self.small.may_hold(hash)
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        self.large.invalidate(hash);
        self.small.invalidate(hash, sequence);
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        match self.large.locate(hash) {
            Location::Absent => self.small.locate(hash),
            location => location,
        }
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        let engines = [self.large.oldest_unwritten(), self.small.oldest_unwritten()];
        engines.into_iter().flatten().min()
    }
}
