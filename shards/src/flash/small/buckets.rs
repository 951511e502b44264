//! What DRAM keeps for each bucket: a generation, a count of items, and a Bloom filter.
//!
//! A bucket whose count is zero is never read, so dropping its items needs no I/O.

use std::ops::Range;

use super::filter;
use super::geometry::SmallGeometry;
use crate::KeyHash;
use crate::events::{EventScope, Loss};
use crate::flash::config::SmallConfig;
use crate::flash::engine::{Location, ReadPlan, ReadTarget};
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
use crate::item::key::scale;
use crate::raw::{IndexStore, StoredTable};

/// A bucket's state is its generation and its count, of two bytes each, and then its filter.
const HEADER_BYTES: usize = 4;
const COUNT_OFFSET: usize = 2;
/// A flag in the count.
const VOID: u16 = 1 << 15;

/// The size of one [`BucketState`].
pub(super) fn state_bytes(config: &SmallConfig) -> usize {
    HEADER_BYTES + config.filter_bytes
}

/// The state of one bucket, either in the table or in a merge job's copy of it.
pub(super) struct BucketState<B>(pub B);

impl<B: AsRef<[u8]>> BucketState<B> {
    #[inline]
    fn field(&self, at: usize) -> u16 {
        u16::from_le_bytes([self.0.as_ref()[at], self.0.as_ref()[at + 1]])
    }

    pub fn generation(&self) -> u16 {
        self.field(0)
    }

    pub fn items(&self) -> usize {
        (self.field(COUNT_OFFSET) & !VOID).into()
    }

    /// Whether the records that the log or a merge job has for the bucket must be ignored, because
    /// some may be out of date. The bucket stays void until a merge has discarded those records.
    #[inline]
    pub fn is_void(&self) -> bool {
        self.field(COUNT_OFFSET) & VOID != 0
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        filter::may_hold(&self.0.as_ref()[HEADER_BYTES..], hash)
    }
}

impl BucketState<&mut [u8]> {
    fn set_field(&mut self, at: usize, value: u16) {
        self.0[at..at + 2].copy_from_slice(&value.to_le_bytes());
    }

    pub fn set_generation(&mut self, generation: u16) {
        self.set_field(0, generation);
    }

    fn empty(&mut self, is_void: bool) {
        self.set_items(std::iter::empty());
        self.set_field(COUNT_OFFSET, if is_void { VOID } else { 0 });
    }

    /// Sets the count and the filter for a bucket whose items have `hashes`.
    pub fn set_items(&mut self, hashes: impl ExactSizeIterator<Item = KeyHash>) {
        self.set_field(COUNT_OFFSET, hashes.len() as u16);
        self.0[HEADER_BYTES..].fill(0);
        hashes.for_each(|hash| filter::add(&mut self.0[HEADER_BYTES..], hash));
    }
}

pub(super) struct BucketTable {
    states: StoredTable<u8>,
    state_bytes: usize,
    count: usize,
    geometry: SmallGeometry,
    metrics: EngineMetrics,
}

impl BucketTable {
    pub fn new(
        config: &SmallConfig,
        geometry: SmallGeometry,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Self {
        let state_bytes = state_bytes(config);
        Self {
            states: store.persistent_table(config.buckets * state_bytes),
            state_bytes,
            count: config.buckets,
            geometry,
            metrics,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The bucket of the keys whose hashes have `position`.
    #[inline]
    pub fn bucket_at(&self, position: u64) -> u32 {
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
    pub fn state(&self, bucket: u32) -> BucketState<&[u8]> {
        BucketState(self.states(bucket..bucket + 1))
    }

    fn update(&mut self, bucket: u32, change: impl FnOnce(BucketState<&mut [u8]>)) {
        let bytes = self.bytes_of(bucket..bucket + 1);
        self.states
            .update_range(bytes, |bytes| change(BucketState(bytes)));
    }

    pub fn bucket_bytes(&self) -> usize {
        self.geometry.page_bytes()
    }

    pub fn address_of(&self, bucket: u32) -> u64 {
        self.geometry.bucket_address(bucket)
    }

    /// The checksum seed of `bucket` in its current generation.
    pub fn seed(&self, bucket: u32) -> ChecksumSeed {
        (self.geometry).bucket_seed(bucket, self.state(bucket).generation())
    }

    pub fn locate(&self, bucket: u32) -> Location<'static> {
        let seed = self.seed(bucket);
        Location::Device(ReadPlan {
            target: ReadTarget::Buckets { bucket },
            offset: seed.address,
            len: self.bucket_bytes(),
            seed,
        })
    }

    pub fn scope(&self, bucket: u32) -> EventScope {
        self.geometry.scope_of(bucket..bucket + 1)
    }

    /// Drops the items that the device holds in `bucket`. A void bucket stays void.
    pub fn lose_items(&mut self, bucket: u32, loss: Loss) {
        self.empty(bucket, loss, self.state(bucket).is_void());
    }

    /// Drops the items that the device holds in `bucket`, and makes it
    /// [void](BucketState::is_void).
    pub fn void(&mut self, bucket: u32, loss: Loss) {
        self.empty(bucket, loss, true);
    }

    fn empty(&mut self, bucket: u32, loss: Loss, is_void: bool) {
        let items = self.state(bucket).items();
        self.metrics.lose(self.scope(bucket), loss, items);
        self.metrics.sub_items(items);
        self.update(bucket, |mut state| state.empty(is_void));
    }

    /// Empties `bucket`, which an earlier run was rewriting, and skips the generation that the
    /// rewrite may have used. A void bucket stays void only if it `will_be_merged` again.
    pub fn abandon_merge(&mut self, bucket: u32, will_be_merged: bool) {
        self.update(bucket, |mut state| {
            state.set_generation(state.generation().wrapping_add(1));
            state.empty(state.is_void() && will_be_merged);
        });
    }

    pub fn count_items(&self) -> usize {
        (0..self.count as u32)
            .map(|bucket| self.state(bucket).items())
            .sum()
    }

    /// Sets the state of `bucket` to the result of a merge job.
    pub fn replace(&mut self, bucket: u32, new: &BucketState<&mut [u8]>) {
        self.metrics.add_items(new.items());
        self.metrics.sub_items(self.state(bucket).items());
        self.update(bucket, |state| state.0.copy_from_slice(new.0));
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
