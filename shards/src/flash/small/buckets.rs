//! What DRAM knows of the buckets: for each a generation, a count and a Bloom filter.
//!
//! A bucket whose count is zero is never read, so forgetting all that it holds needs no I/O.

use std::ops::Range;

use super::filter;
use crate::KeyHash;
use crate::events::{EventScope, Loss};
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
use crate::flash::{Engine, Location, ReadPlan, SmallConfig};
use crate::item::key::scale;
use crate::raw::{IndexStore, Stored};

/// Before its filter, a bucket's state has its generation and its count, of two bytes each.
pub(super) const HEADER_BYTES: usize = 4;
const COUNT_AT: usize = 2;
const VOID: u16 = 1 << 15;

/// The state of one bucket, in the table or in a merge's copy of it.
pub(super) struct State<B>(pub B);

impl<B: AsRef<[u8]>> State<B> {
    #[inline]
    fn field(&self, at: usize) -> u16 {
        u16::from_le_bytes([self.0.as_ref()[at], self.0.as_ref()[at + 1]])
    }

    pub fn generation(&self) -> u16 {
        self.field(0)
    }

    pub fn items(&self) -> usize {
        (self.field(COUNT_AT) & !VOID).into()
    }

    /// Whether all that the log or a merge has for the bucket may be outdated. That lasts until
    /// the merge has passed it.
    #[inline]
    pub fn is_void(&self) -> bool {
        self.field(COUNT_AT) & VOID != 0
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        filter::may_hold(&self.0.as_ref()[HEADER_BYTES..], hash)
    }
}

impl State<&mut [u8]> {
    fn set_field(&mut self, at: usize, value: u16) {
        self.0[at..at + 2].copy_from_slice(&value.to_le_bytes());
    }

    pub fn set_generation(&mut self, generation: u16) {
        self.set_field(0, generation);
    }

    fn empty(&mut self, is_void: bool) {
        self.set_items(std::iter::empty());
        self.set_field(COUNT_AT, if is_void { VOID } else { 0 });
    }

    /// Makes it that of a bucket with the items that have `hashes`.
    pub fn set_items(&mut self, hashes: impl ExactSizeIterator<Item = KeyHash>) {
        self.set_field(COUNT_AT, hashes.len() as u16);
        self.0[HEADER_BYTES..].fill(0);
        hashes.for_each(|hash| filter::add(&mut self.0[HEADER_BYTES..], hash));
    }
}

pub(super) struct Buckets {
    states: Stored<u8>,
    state_bytes: usize,
    count: usize,
    bucket_bytes: usize,
    /// That of the first bucket, but for its generation.
    seal: ChecksumSeed,
    metrics: EngineMetrics,
}

impl Buckets {
    pub fn new(
        config: &SmallConfig,
        seal: ChecksumSeed,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Self {
        let state_bytes = HEADER_BYTES + config.filter_bytes;
        Self {
            states: store.lasting(config.buckets * state_bytes),
            state_bytes,
            count: config.buckets,
            bucket_bytes: config.bucket_bytes,
            seal,
            metrics,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The bucket of keys with `position`.
    #[inline]
    pub fn at(&self, position: u64) -> u32 {
        scale(position, self.count) as u32
    }

    #[inline]
    fn bytes_of(&self, buckets: Range<u32>) -> Range<usize> {
        buckets.start as usize * self.state_bytes..buckets.end as usize * self.state_bytes
    }

    #[inline]
    pub fn states(&self, buckets: Range<u32>) -> &[u8] {
        &self.states[self.bytes_of(buckets)]
    }

    #[inline]
    pub fn state(&self, bucket: u32) -> State<&[u8]> {
        State(self.states(bucket..bucket + 1))
    }

    fn change(&mut self, bucket: u32, change: impl FnOnce(State<&mut [u8]>)) {
        let bytes = self.bytes_of(bucket..bucket + 1);
        self.states
            .update_range(bytes, |bytes| change(State(bytes)));
    }

    pub fn address_of(&self, bucket: u32) -> u64 {
        self.seal.address + u64::from(bucket) * self.bucket_bytes as u64
    }

    pub fn seal(&self, bucket: u32) -> ChecksumSeed {
        ChecksumSeed {
            generation: self.state(bucket).generation().into(),
            ..self.seal.at(self.address_of(bucket))
        }
    }

    pub fn locate(&self, bucket: u32) -> Location<'static> {
        Location::Device(ReadPlan {
            engine: Engine::Buckets { bucket },
            offset: self.address_of(bucket),
            len: self.bucket_bytes,
            seal: self.seal(bucket),
        })
    }

    pub fn scope(&self, bucket: u32) -> EventScope {
        EventScope::Range(self.address_of(bucket), self.address_of(bucket + 1))
    }

    /// Gives up all that the device holds of `bucket`, and makes it void if `voids`.
    pub fn forget(&mut self, bucket: u32, loss: Loss, voids: bool) {
        let state = self.state(bucket);
        let (items, is_void) = (state.items(), state.is_void() || voids);
        self.metrics.lose(self.scope(bucket), loss, items);
        self.metrics.sub_items(items);
        self.change(bucket, |mut state| state.empty(is_void));
    }

    /// Gives up `bucket`, which a merge of an earlier run may have written: its next generation is
    /// spent too. It stays void only if another merge `is_coming`.
    pub fn abandon_merge(&mut self, bucket: u32, is_coming: bool) {
        self.change(bucket, |mut state| {
            state.set_generation(state.generation().wrapping_add(1));
            state.empty(state.is_void() && is_coming);
        });
    }

    pub fn count_items(&self) -> usize {
        (0..self.count as u32)
            .map(|bucket| self.state(bucket).items())
            .sum()
    }

    /// Takes in the state that a merge has left `bucket` with.
    pub fn replace(&mut self, bucket: u32, new: &State<&mut [u8]>) {
        self.metrics.add_items(new.items());
        self.metrics.sub_items(self.state(bucket).items());
        self.change(bucket, |state| state.0.copy_from_slice(new.0));
    }

    /// Checks the states, and returns how many items the buckets hold.
    pub fn validate(&self) -> usize {
        let items = (0..self.count as u32).map(|bucket| {
            let state = self.state(bucket);
            let is_blank = state.0[HEADER_BYTES..].iter().all(|&byte| byte == 0);
            assert_eq!(state.items() == 0, is_blank);
            assert!(is_blank || !state.is_void());
            state.items()
        });
        items.sum()
    }
}
