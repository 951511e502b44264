//! An engine for large items and one for small items, which share a stretch of the device.

use std::io;
use std::rc::Rc;

use super::books::Books;
use super::regions::{self, Regions};
use super::small::{self, Mirror, Small};
use super::{FlashRequest, Location, PairConfig, Sequence};
use crate::KeyHash;
use crate::ledger::Ledger;
use crate::memory::Store;
use crate::record::Record;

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
        ledger: &Rc<Ledger>,
        store: &Store,
        mirror: Option<Mirror>,
    ) -> io::Result<Self> {
        let PairConfig { large, small, .. } = config;
        let new_books = |[capacity, index, buffers, item]: [usize; 4]| {
            let books = Books::new(ledger.clone());
            books.counters.capacity_bytes.add(capacity);
            books.counters.index_bytes.add(index);
            books.counters.buffer_bytes.add(buffers);
            books.counters.index_items.add(item);
            books
        };
        let large_books = new_books([
            large.bytes(),
            regions::index_bytes(large),
            regions::buffer_bytes(large, request.has_listener),
            regions::index_items(large),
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

    pub fn books(&self, is_large: bool) -> &Books {
        match is_large {
            true => &self.large.books,
            false => &self.small.books,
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
