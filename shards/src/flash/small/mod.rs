//! The engine for small items. Each hashes to one bucket, and gets there in three stages: it is
//! staged in DRAM, appended to the log if there is one, and merged into its bucket by the flush
//! executor. What an earlier stage has for a key stands in front of what the later ones have.

mod buckets;
mod filter;
mod log;
mod merge;
mod mirror;
mod recover;
mod staging;
#[cfg(test)]
mod tests;
mod work;

use std::io;
use std::ops::{Range, RangeInclusive};

use slabtier_io::{IoBuf, PAGE_BYTES};

pub(super) use log::{
    LINE_SLOTS, LogCursor, MAX_PARTITION_SEGMENTS, MAX_SEGMENT_PAGES, PageId, TAG_BITS,
    spare_segments,
};
pub(super) use merge::{Merge, Records};
pub(super) use mirror::StagingJournal;
pub(crate) use mirror::staging_journal_name;
pub(super) use staging::HEAP_OVERHEAD_BYTES;
pub(super) use work::PageWrite;

use super::format::{self, ChecksumSeed};
use super::metrics::EngineMetrics;
use super::{Location, LogConfig, Sequence, SmallConfig};
use crate::KeyHash;
use crate::events::{Event, EventScope, Loss};
use crate::item::record::Record;
use crate::raw::{IndexStore, Stored};
use buckets::Buckets;
use log::{Hint, Log};
use staging::Staging;

/// An item takes at least this much of a bucket's or a page's room, which bounds their counts.
const MIN_ITEM_BYTES: usize = 16;

/// The most items in a bucket, or in a page of the log.
pub(super) fn max_items(bucket_bytes: usize) -> usize {
    format::bucket_room_bytes(bucket_bytes) / MIN_ITEM_BYTES
}

/// The memory that says what the engine holds.
pub(super) fn index_bytes(config: &SmallConfig) -> usize {
    config.buckets * (buckets::HEADER_BYTES + config.filter_bytes)
        + config.log.as_ref().map_or(0, log::index_bytes)
}

/// The sizes of the tables that say what is on its way: changes, merges and pages of the log.
pub(super) fn passing_bytes(config: &SmallConfig) -> [usize; 3] {
    [
        2 * (config.staged_changes + 1),
        config.writes,
        config.log.map_or(0, |_| config.writes),
    ]
    .map(|words| words * size_of::<u64>())
}

/// The most that starting a segment or ending a merge adds to an undo log.
pub(super) fn undo_bytes(config: &SmallConfig) -> usize {
    let state_bytes = buckets::HEADER_BYTES + config.filter_bytes + 3 * size_of::<u64>();
    let log_bytes = |log: LogConfig| {
        log.segment_lines * LINE_SLOTS * size_of::<u32>() + 2 * log.merge_buckets * state_bytes
    };
    config.log.map_or(0, log_bytes)
}

/// The rest of the memory that it can come to hold.
pub(super) fn buffer_bytes(config: &SmallConfig, has_listener: bool) -> usize {
    let merge_bytes = Merge::bytes(config, has_listener);
    let writes_bytes = match config.log {
        Some(_) => merge_bytes + config.writes * (config.bucket_bytes + PAGE_BYTES),
        None => config.writes * merge_bytes,
    };
    Staging::bytes(config) + writes_bytes
}

/// Buckets that are with the flush executor.
struct Merging {
    buckets: Range<u32>,
    /// That of its oldest change, if it has staged ones.
    sequence: Option<u64>,
    /// Why the last of them that became void did.
    loss: Loss,
}

pub(super) struct Small {
    staging: Staging,
    log: Option<Log>,
    buckets: Buckets,
    bucket_bytes: usize,
    merging: Vec<Merging>,
    /// The first and the end of the buckets of each of those, for a later run. Zeros are none.
    stored_merging: Stored<[u32; 2]>,
    #[expect(clippy::vec_box, reason = "merges travel in their boxes")]
    idle_merges: Vec<Box<Merge>>,
    /// Buffers for pages of the log. Each gets its memory when it is first used.
    idle_pages: Vec<IoBuf>,
    /// What was staged before this sequence is written without waiting for a page to fill.
    flush_before: u64,
    pub metrics: EngineMetrics,
}

impl Small {
    /// The engine that starts at `address`.
    pub fn new(
        config: &SmallConfig,
        cache_id: u64,
        address: u64,
        metrics: EngineMetrics,
        store: &IndexStore,
        mirror: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let seal = ChecksumSeed {
            cache_id,
            address,
            generation: 0,
        };
        let new_log = |log| Log::new(log, config, seal, metrics.clone(), store);
        let new_merge = |_| Box::new(Merge::new(config, metrics.has_listener()));
        let (merges, pages) = match config.log {
            Some(_) => (1, config.writes),
            None => (config.writes, 0),
        };
        let buckets_seal = seal.at(address + config.log_bytes() as u64);
        Ok(Self {
            staging: Staging::new(config, store, mirror)?,
            stored_merging: store.passing(config.writes),
            log: config.log.map(new_log),
            buckets: Buckets::new(config, buckets_seal, metrics.clone(), store),
            bucket_bytes: config.bucket_bytes,
            merging: Vec::new(),
            idle_merges: (0..merges).map(new_merge).collect(),
            idle_pages: (0..pages).map(|_| IoBuf::default()).collect(),
            flush_before: 0,
            metrics,
        })
    }

    #[inline]
    fn bucket_of(&self, hash: KeyHash) -> u32 {
        self.buckets.at(hash.position())
    }

    pub fn is_merging(&self, bucket: u32) -> bool {
        let mut merging = self.merging.iter();
        merging.any(|merging| merging.buckets.contains(&bucket))
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        match self.staging.get(self.bucket_of(hash), hash) {
            Some(record) => !record.is_empty(),
            None => self.may_be_on_device(hash),
        }
    }

    #[inline]
    fn may_be_on_device(&self, hash: KeyHash) -> bool {
        !matches!(self.locate_from(hash, LogCursor::START), Location::Absent)
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        match self.staging.get(self.bucket_of(hash), hash) {
            Some(record) => Record::decode(record).map_or(Location::Absent, Location::Memory),
            None => self.locate_from(hash, LogCursor::START),
        }
    }

    /// The next place on the device that may have `hash`, along `trail`.
    #[inline]
    pub fn locate_from(&self, hash: KeyHash, trail: LogCursor) -> Location<'static> {
        let bucket = self.bucket_of(hash);
        let state = self.buckets.state(bucket);
        // Looking at the filter first lets its cache miss overlap those of the log.
        let is_in_filter = state.may_hold(hash);
        if let Some(log) = &self.log {
            match log.find(hash, bucket, trail) {
                Hint::Read(page, trail) if !state.is_void() => return log.locate_page(page, trail),
                Hint::Read(..) | Hint::Gone => return Location::Absent,
                Hint::Nothing => {}
            }
        }
        match is_in_filter {
            true => self.buckets.locate(bucket),
            false => Location::Absent,
        }
    }

    /// Into how many ranges a walk should cut the keys, to find a bucket or two in each.
    pub fn walk_steps(&self) -> usize {
        self.buckets.count() / 2
    }

    /// The staged records, the pages and the buckets that may have keys with `positions`.
    pub fn locate_near(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let buckets = self.buckets.at(*positions.start())..=self.buckets.at(*positions.end());
        let in_buckets = buckets.flat_map(|bucket| {
            let staged = self.staging.records_of(bucket).filter_map(Record::decode);
            let has_items = self.buckets.state(bucket).items() > 0;
            (staged.map(Location::Memory)).chain(has_items.then(|| self.buckets.locate(bucket)))
        });
        in_buckets.chain(self.log.iter().flat_map(|log| log.locate_near(positions)))
    }

    /// How many [`clear_part`](Self::clear_part)s it takes to forget everything.
    pub fn parts(&self) -> usize {
        self.staging.capacity()
            + self.log.as_ref().map_or(0, Log::partitions)
            + self.buckets.count()
    }

    /// Forgets one part, and returns how much work that was, counted in buckets. Earlier stages go
    /// first, so that nothing can move from them into a part that was cleared.
    pub fn clear_part(&mut self, part: usize) -> usize {
        let partitions = self.log.as_ref().map_or(0, Log::partitions);
        let Some(part) = part.checked_sub(self.staging.capacity()) else {
            self.staging.erase(part);
            return 1;
        };
        if let Some(log) = self.log.as_mut().filter(|_| part < partitions) {
            return 1 + log.clear(part) / 8;
        }
        let bucket = (part - partitions) as u32;
        if self.buckets.state(bucket).items() > 0 || self.is_merging(bucket) {
            self.forget_bucket(bucket, Loss::Cleared);
        }
        1
    }

    /// Whether [`put`](Self::put) would take any record.
    pub fn has_room(&self) -> bool {
        self.staging.has_room(self.bucket_bytes)
    }

    #[inline]
    pub fn has_room_for_tombstones(&self, count: usize) -> bool {
        self.staging.has_room_for_tombstones(count)
    }

    /// Stages `record`, in place of anything with its hash. False if there is no room.
    pub fn put(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        if !self.staging.has_room(record.encoded_bytes()) {
            return false;
        }
        let bucket = self.bucket_of(hash);
        if (self.staging.get(bucket, hash)).is_some_and(|other| !other.is_empty()) {
            self.metrics
                .lose(EventScope::Copy(hash), Loss::FlashIndex, 1);
        }
        (self.staging).set(bucket, hash, record.to_encoded().into(), sequence.next());
        (self.metrics).note(Event::Placed(hash, self.buckets.address_of(bucket)));
        true
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        if self.may_hold(hash) {
            self.add_tombstone(hash, sequence);
        }
    }

    fn add_tombstone(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        self.metrics
            .note(Event::Outdated(EventScope::Copy(hash), hash));
        let bucket = self.bucket_of(hash);
        let is_staged = self.staging.get(bucket, hash).is_some();
        if let Some(log) = self.log.as_mut().filter(|_| !is_staged)
            && let partition = log.partition_of(hash)
            && log.open(partition)
        {
            log.mark(hash, false);
            log.settle(partition, sequence.next());
        } else if is_staged || self.has_room_for_tombstones(1) {
            (self.staging).set(bucket, hash, Box::default(), sequence.next());
        } else {
            // With no room to say which key is out of date, all that may be that key must go.
            (self.log.iter_mut()).for_each(|log| log.close(log.partition_of(hash)));
            match (self.log.as_ref()).is_some_and(|log| log.awaits_merge(bucket)) {
                true => self.void(bucket, Loss::FlashBusy),
                false => self.forget_bucket(bucket, Loss::FlashBusy),
            }
        }
    }

    /// Gives up all that `bucket` holds, and all that the log or a merge is bringing to it.
    fn void(&mut self, bucket: u32, loss: Loss) {
        if self.log.is_some() && self.buckets.state(bucket).items() == 0 && loss != Loss::Cleared {
            self.metrics.foretell(loss);
        }
        self.buckets.forget(bucket, loss, true);
        let mut merging = self.merging.iter_mut();
        if let Some(merging) = merging.find(|merging| merging.buckets.contains(&bucket)) {
            merging.loss = loss;
        }
    }

    /// Gives up all that the device holds of `bucket`. A merge that has read it cannot be trusted.
    pub fn forget_bucket(&mut self, bucket: u32, loss: Loss) {
        match self.is_merging(bucket) {
            true => self.void(bucket, loss),
            false => self.buckets.forget(bucket, loss, false),
        }
    }

    /// Gives up `page` of the log, and the buckets that a merge may be moving its items to.
    pub fn forget_page(&mut self, page: PageId) {
        let Some(partition) = self.log.as_mut().map(|log| log.lose_page(page)) else {
            return;
        };
        let merging = self.merging.first().map(|merging| merging.buckets.clone());
        let buckets = merging.unwrap_or_default();
        for bucket in buckets.filter(|bucket| partition.contains(bucket)) {
            self.void(bucket, Loss::FlashError);
        }
    }

    /// Whether `bucket` has been written since `seal` was its seal, or is being.
    pub fn has_bucket_moved_on(&self, bucket: u32, seal: ChecksumSeed) -> bool {
        self.is_merging(bucket) || self.buckets.seal(bucket).generation != seal.generation
    }

    /// Whether `page` has been freed or given up since `seal` was its seal.
    pub fn has_page_moved_on(&self, page: PageId, seal: ChecksumSeed) -> bool {
        (self.log.as_ref()).is_none_or(|log| log.has_moved_on(page, seal))
    }

    /// Whether a merge has taken what the log has for `hash`, and may have dropped it.
    pub fn has_left_log(&self, hash: KeyHash) -> bool {
        let bucket = self.bucket_of(hash);
        (self.log.as_ref()).is_some_and(|log| log.has_passed(log.partition_of(hash), bucket))
    }

    /// Whether a record in the log with the hash `other` hides all that is older for `hash`.
    pub fn is_displaced_by(&self, hash: KeyHash, other: KeyHash) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.is_displaced_by(hash, other))
    }

    pub fn count_staged_records(&self) -> usize {
        self.staging.count_records()
    }

    /// Checks all three stages, and returns how many items the device holds.
    pub fn validate(&self) -> usize {
        (self.staging).validate(|bucket| self.log.is_none() && self.is_merging(bucket));
        let void = (0..self.buckets.count() as u32).filter(|&at| self.buckets.state(at).is_void());
        for bucket in void {
            let is_awaited = self
                .log
                .as_ref()
                .is_some_and(|log| log.awaits_merge(bucket));
            assert!(is_awaited || self.is_merging(bucket));
        }
        self.buckets.validate() + self.log.as_ref().map_or(0, Log::validate)
    }
}
