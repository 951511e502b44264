//! What DRAM keeps for each bucket: a generation, a count of items, and a Bloom filter. With a pool of
//! extents it also keeps which of the bucket's records have been read.
//!
//! A bucket whose count is zero is never read, so dropping its items needs no I/O.

use std::io;
use std::ops::Range;

use super::blocks::{BlockPool, Supply};
use super::bucket_map::BucketMap;
use super::filter;
use super::geometry::SmallGeometry;
use super::runs::BucketRuns;
use crate::KeyHash;
use crate::events::Loss;
use crate::flash::config::{PairConfig, SmallConfig};
use crate::flash::engine::{ExtentUse, Location, ReadPlan, ReadTarget, SharedExtents};
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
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

/// Which of a bucket's records have been read. In a bucket with more records than bits, neighbours share one.
pub(super) type HitMask = u16;

/// The bit for the `nth` record of a bucket that has `items`.
pub(super) fn hit_bit(nth: usize, items: usize) -> HitMask {
    let bits = HitMask::BITS as usize;
    1 << (nth * bits / items.max(bits)).min(bits - 1)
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
    pub map: BucketMap,
    states: StoredTable<u8>,
    /// Empty with a fixed split.
    hits: StoredTable<HitMask>,
    state_bytes: usize,
    metrics: EngineMetrics,
}

impl BucketTable {
    pub fn new(
        config: &PairConfig,
        geometry: SmallGeometry,
        extents: Option<SharedExtents>,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> io::Result<Self> {
        let (small, state_bytes) = (&config.small, state_bytes(&config.small));
        let (Some(extents), Some(pool), Some(log)) = (extents, config.extents, small.log) else {
            return Ok(Self {
                map: BucketMap::new(small, geometry, None),
                states: store.persistent_table(small.buckets * state_bytes),
                hits: store.persistent_table(0),
                state_bytes,
                metrics,
            });
        };
        let extent_blocks = config.extent_pages() / pool.block_pages;
        let blocks = BlockPool::new(extents, ExtentUse::Buckets, pool.max_extents, extent_blocks);
        let owned: Vec<usize> = blocks.extents().collect();
        let max_blocks = pool.max_extents * extent_blocks;
        let runs = BucketRuns::new(log.partitions, max_blocks, pool.block_pages, blocks, store);
        let slots = log.partitions + max_blocks * pool.block_pages;
        let mut table = Self {
            map: BucketMap::new(small, geometry, Some(runs)),
            states: store.sparse_table(slots * state_bytes),
            hits: store.sparse_table(slots),
            state_bytes,
            metrics,
        };
        let is_held = table.hold_slots(0..log.partitions)
            && owned.into_iter().all(|extent| table.hold_extent(extent));
        if !is_held {
            return Err(io::ErrorKind::StorageFull.into());
        }
        table.runs_mut().recover();
        Ok(table)
    }

    #[inline]
    fn bytes_of(&self, slots: Range<usize>) -> Range<usize> {
        slots.start * self.state_bytes..slots.end * self.state_bytes
    }

    #[inline]
    pub fn state(&self, bucket: u32) -> BucketState<&[u8]> {
        let slot = self.map.slot_of(bucket);
        BucketState(&self.states[self.bytes_of(slot..slot + 1)])
    }

    fn update(&mut self, bucket: u32, change: impl FnOnce(BucketState<&mut [u8]>)) {
        let slot = self.map.slot_of(bucket);
        let bytes = self.bytes_of(slot..slot + 1);
        self.states
            .update_range(bytes, |bytes| change(BucketState(bytes)));
    }

    pub fn bucket_bytes(&self) -> usize {
        self.map.geometry.page_bytes()
    }

    pub fn hits(&self, bucket: u32) -> HitMask {
        self.hits
            .get(self.map.slot_of(bucket))
            .copied()
            .unwrap_or(0)
    }

    fn set_hits(&mut self, bucket: u32, hits: HitMask) {
        if !self.hits.is_empty() && self.hits(bucket) != hits {
            self.hits.replace(self.map.slot_of(bucket), hits);
        }
    }

    /// Records that the `nth` record of `bucket` has been read.
    pub fn record_hit(&mut self, bucket: u32, nth: usize) {
        let bit = hit_bit(nth, self.state(bucket).items());
        self.set_hits(bucket, self.hits(bucket) | bit);
    }

    /// The checksum seed of `bucket` in its current generation.
    pub fn seed(&self, bucket: u32) -> ChecksumSeed {
        self.map.seed(bucket, self.state(bucket).generation())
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
        self.metrics.lose(self.map.scope(bucket), loss, items);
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
        self.map
            .all_buckets()
            .map(|bucket| self.state(bucket).items())
            .sum()
    }

    /// Sets the state of `bucket` to the result of a merge job.
    pub fn replace(&mut self, bucket: u32, new: &BucketState<&mut [u8]>) {
        self.metrics.add_items(new.items());
        self.metrics.sub_items(self.state(bucket).items());
        self.set_state(bucket, new);
    }

    /// Sets the first state of `bucket`, which is in a new run.
    pub fn add(&mut self, bucket: u32, new: &BucketState<&mut [u8]>) {
        self.metrics.add_items(new.items());
        self.set_state(bucket, new);
        self.set_hits(bucket, 0);
    }

    fn set_state(&mut self, bucket: u32, new: &BucketState<&mut [u8]>) {
        // The hits refer to the records by their places, which only a new generation changes.
        if new.generation() != self.state(bucket).generation() {
            self.set_hits(bucket, 0);
        }
        self.update(bucket, |state| state.0.copy_from_slice(new.0));
    }

    /// Counts `bytes` of records that a merge has left in the buckets from `first` on. The count of a run
    /// starts anew with its first bucket.
    pub fn add_record_bytes(&mut self, first: u32, bytes: usize) {
        let (run, nth) = self.map.split(first);
        if let Some(runs) = &mut self.map.runs {
            let before = if nth == 0 { 0 } else { runs.record_bytes(run) };
            runs.set_record_bytes(run, before + bytes);
        }
    }

    /// Checks the states, and returns how many items the buckets hold.
    pub fn validate(&self) -> usize {
        (self.map.runs.iter()).for_each(|runs| runs.pool.validate(runs.all_blocks()));
        let items = self.map.all_buckets().map(|bucket| {
            let state = self.state(bucket);
            let is_blank = state.0[HEADER_BYTES..].iter().all(|&byte| byte == 0);
            assert_eq!(state.items() == 0, is_blank);
            assert!(is_blank || !state.is_void());
            state.items()
        });
        items.sum()
    }
}

/// Taking and returning extents, with the memory for their buckets. The pair must have a pool of extents.
impl BucketTable {
    pub fn runs(&self) -> &BucketRuns {
        self.map.runs.as_ref().expect("the pair has a pool")
    }

    pub fn runs_mut(&mut self) -> &mut BucketRuns {
        self.map.runs.as_mut().expect("the pair has a pool")
    }

    fn hold_slots(&mut self, slots: Range<usize>) -> bool {
        if !self.states.hold(self.bytes_of(slots.clone())) {
            return false;
        }
        let is_held = self.hits.hold(slots.clone());
        if !is_held {
            self.states.release(self.bytes_of(slots));
        }
        is_held
    }

    fn hold_extent(&mut self, extent: usize) -> bool {
        let blocks = self.runs().pool.blocks_of(extent);
        if !self.runs_mut().owners_mut().hold(blocks.clone()) {
            return false;
        }
        let is_held = self.hold_slots(self.map.slots_of_pages(self.runs().pages_of(extent)));
        if !is_held {
            self.runs_mut().owners_mut().release(blocks);
        }
        is_held
    }

    /// Adds an extent to the pool of blocks, if there is one and memory for it.
    pub fn add_extent(&mut self) -> Supply {
        match self.runs().pool.next_extent() {
            Ok(extent) if self.hold_extent(extent) => {
                self.runs_mut().pool.add_extent(extent);
                Supply::Ready
            }
            Ok(_) => Supply::Exhausted,
            Err(supply) => supply,
        }
    }

    /// Gives the draining extent back if it is empty. True if it was.
    pub fn finish_draining(&mut self) -> bool {
        let Some(extent) = self.runs_mut().pool.finish_draining() else {
            return false;
        };
        let blocks = self.runs().pool.blocks_of(extent);
        self.runs_mut().owners_mut().release(blocks);
        let slots = self.map.slots_of_pages(self.runs().pages_of(extent));
        self.states.release(self.bytes_of(slots.clone()));
        self.hits.release(slots);
        true
    }

    /// Resets the state that the buckets of `partition` without a page share, which may be void.
    fn reset_shared_state(&mut self, partition: usize) {
        let bytes = self.bytes_of(partition..partition + 1);
        self.states.update_range(bytes, |bytes| bytes.fill(0));
    }

    /// Leaves `partition` without blocks, and ends its move if it is moving. Returns how many items that
    /// drops. No job may have any of its buckets.
    pub fn free_partition(&mut self, partition: usize) -> usize {
        let moved = self
            .map
            .moving()
            .filter(|(moving, _)| *moving == partition)
            .map(|(_, moved)| moved);
        let buckets = self
            .map
            .run(partition)
            .chain(moved.clone().into_iter().flatten());
        let items = buckets.map(|bucket| self.state(bucket).items()).sum();
        self.metrics.sub_items(items);
        let runs = self.runs_mut();
        runs.free_run(partition);
        moved
            .into_iter()
            .for_each(|_| runs.free_run(runs.new_run()));
        self.reset_shared_state(partition);
        items
    }

    /// Whether a record in the buckets of `partition` has been read since its bucket was written.
    pub fn has_hits(&self, partition: usize) -> bool {
        self.map.run(partition).any(|bucket| self.hits(bucket) != 0)
    }

    /// Drops the buckets of `partition`, which is not closed, to make room for large items.
    pub fn evict_partition(&mut self, partition: usize) {
        let (scope, items) = (
            self.map.partition_scope(partition),
            self.free_partition(partition),
        );
        self.metrics.lose(scope, Loss::FlashReclaimed, items);
    }

    /// Drops the buckets of `partition` that are in the extents from `first_extent` on.
    pub fn cut_off(&mut self, partition: usize, first_extent: usize) {
        let first_page = self.runs().pages_of(first_extent).start;
        let cut = (self.map.run(partition))
            .filter(|&bucket| self.map.page_of(bucket) >= Some(first_page));
        self.metrics
            .sub_items(cut.map(|bucket| self.state(bucket).items()).sum());
        self.runs_mut().cut_off(partition, first_extent);
    }

    /// Records that `buckets` more of the new run have been written.
    pub fn advance_move(&mut self, buckets: usize) {
        let (partition, moved) = self.map.moving().expect("a partition is moving");
        if moved.len() + buckets == self.map.merge_target(partition).len() {
            self.reset_shared_state(partition);
        }
        self.runs_mut().advance_move(buckets);
    }
}
