//! The engine for small items, like CacheLib's BigHash with Kangaroo's log in front of it.
//!
//! Each key hashes to one bucket. An item reaches its bucket in up to three stages, and a lookup
//! tries them in the same order, because an earlier stage has the newer change:
//!
//! ```text
//! with a log:  insert ──▶ Staging ──PageWriter──▶ Log ──Merger──▶ BucketTable
//! without:     insert ──▶ Staging ──────────────────────Merger──▶ BucketTable
//! ```
//!
//! A change is either a record or a *tombstone*, which hides the key's records in the later stages.

mod buckets;
mod filter;
mod geometry;
mod in_flight;
mod job;
mod journal;
mod log;
mod merge_job;
mod merger;
mod page_writer;
mod sizes;
mod staging;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::RangeInclusive;

pub(super) use job::SmallJob;
pub(super) use journal::StagingJournal;
pub(crate) use journal::staging_journal_name;
pub(super) use log::{
    LINE_SLOTS, MAX_PARTITION_SEGMENTS, MAX_SEGMENT_PAGES, TAG_BITS, spare_segments,
};
pub(super) use merge_job::RecordList;
pub(super) use sizes::{buffer_bytes, index_bytes, pending_table_bytes, undo_bytes};
pub(super) use staging::HEAP_OVERHEAD_BYTES;

use super::config::SmallConfig;
use super::engine::{
    CopyLost, JobOutcome, Location, LogCursor, PageId, ReadPlan, ReadTarget, Sequence, TargetState,
};
use super::format;
use super::metrics::EngineMetrics;
use crate::KeyHash;
use crate::events::{Event, EventScope, Loss};
use crate::item::record::Record;
use crate::raw::IndexStore;
use buckets::BucketTable;
use geometry::SmallGeometry;
use log::{Log, LogSearch};
use merger::{MergeTargets, Merger};
use page_writer::{PageWrite, PageWriter};
use staging::Staging;

pub(super) struct SmallEngine {
    staging: Staging,
    log: Option<Log>,
    buckets: BucketTable,
    page_writer: PageWriter,
    merger: Merger,
    pub metrics: EngineMetrics,
}

/// The next place on the device that may have `hash`: a log page from `cursor` on, or the bucket.
#[inline]
fn locate_on_device(
    log: Option<&Log>,
    buckets: &BucketTable,
    hash: KeyHash,
    cursor: LogCursor,
) -> Location<'static> {
    let bucket = buckets.bucket_at(hash.position());
    let state = buckets.state(bucket);
    // Looking at the filter first lets its cache miss overlap those of the log.
    let is_in_filter = state.may_hold(hash);
    if let Some(log) = log {
        match log.search(hash, bucket, cursor) {
            LogSearch::Candidate(page, next) if !state.is_void() => {
                return log.locate_page(page, next);
            }
            LogSearch::Candidate(..) | LogSearch::Hidden => return Location::Absent,
            LogSearch::NotFound => {}
        }
    }
    match is_in_filter {
        true => buckets.locate(bucket),
        false => Location::Absent,
    }
}

#[inline]
fn may_be_on_device(log: Option<&Log>, buckets: &BucketTable, hash: KeyHash) -> bool {
    let location = locate_on_device(log, buckets, hash, LogCursor::START);
    !matches!(location, Location::Absent)
}

impl SmallEngine {
    /// Creates the engine whose space on the device starts at `address`.
    pub fn new(
        config: &SmallConfig,
        cache_id: u64,
        address: u64,
        metrics: EngineMetrics,
        store: &IndexStore,
        journal: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let geometry = SmallGeometry::new(config, cache_id, address);
        // Each part takes its tables from the store, so this order is part of the stored format.
        Ok(Self {
            staging: Staging::new(config, store, journal)?,
            merger: Merger::new(config, metrics.has_listener(), store),
            log: (config.log).map(|log| Log::new(log, config, geometry, metrics.clone(), store)),
            buckets: BucketTable::new(config, geometry, metrics.clone(), store),
            page_writer: PageWriter::new(config),
            metrics,
        })
    }

    /// Resumes from an earlier run's tables. The buckets and pages that were being written are
    /// dropped, and the changes that were staged are staged again.
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        (self.merger).recover(&mut self.buckets, self.log.is_some(), store);
        let log_items = self.log.as_mut().map_or(0, Log::recover);
        (self.metrics).add_items(self.buckets.count_items() + log_items);
        self.staging.recover(store, sequence);
    }

    // Finding a key.

    #[inline]
    fn bucket_of(&self, hash: KeyHash) -> u32 {
        self.buckets.bucket_at(hash.position())
    }

    /// False if the engine certainly has no item with `hash`.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        match self.staging.get(self.bucket_of(hash), hash) {
            Some(record) => !record.is_empty(),
            None => may_be_on_device(self.log.as_ref(), &self.buckets, hash),
        }
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        match self.staging.get(self.bucket_of(hash), hash) {
            Some(record) => Record::decode(record).map_or(Location::Absent, Location::Memory),
            None => self.locate_from(hash, LogCursor::START),
        }
    }

    /// Where to look next for `hash`, after the log page that came with `cursor` lacked the key.
    #[inline]
    pub fn locate_from(&self, hash: KeyHash, cursor: LogCursor) -> Location<'static> {
        locate_on_device(self.log.as_ref(), &self.buckets, hash, cursor)
    }

    // Finishing a read.

    pub fn state_of(&self, plan: &ReadPlan) -> TargetState {
        let is_changed = match plan.target {
            ReadTarget::Buckets { bucket } if self.merger.is_merging(bucket) => {
                return TargetState::BeingWritten;
            }
            ReadTarget::Buckets { bucket } => {
                self.buckets.seed(bucket).generation != plan.seed.generation
            }
            ReadTarget::Log { page, .. } => {
                (self.log.as_ref()).is_none_or(|log| log.is_stale(page, plan.seed))
            }
            ReadTarget::Regions { .. } => unreachable!("another engine planned the read"),
        };
        match is_changed {
            true => TargetState::Changed,
            false => TargetState::Unchanged,
        }
    }

    /// The encoded records in the `bytes` that were read for `plan`, if their checksum is right.
    pub fn decode_read<'a>(&self, plan: &ReadPlan, bytes: &'a [u8]) -> Option<&'a [u8]> {
        format::decode_bucket(bytes, plan.seed)
    }

    /// Whether a merge has already taken the log's records for `hash`. It may have dropped them.
    pub fn has_left_log(&self, hash: KeyHash) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.is_merged(self.bucket_of(hash), hash))
    }

    /// Whether the log treats `hash` and `other` as one key, so that a record of either hides the
    /// older records of both.
    pub fn collides_in_log(&self, hash: KeyHash, other: KeyHash) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.collides(hash, other))
    }

    /// Drops the page or the bucket that `plan` failed to read. Returns whether to count a new
    /// fault of the device, which for this engine is always.
    pub fn discard_unreadable(&mut self, plan: &ReadPlan) -> bool {
        match plan.target {
            ReadTarget::Buckets { bucket } => self.lose_bucket(bucket, Loss::FlashError),
            ReadTarget::Log { page, .. } if self.state_of(plan) == TargetState::Unchanged => {
                self.lose_page(page);
            }
            ReadTarget::Log { .. } => {}
            ReadTarget::Regions { .. } => unreachable!("another engine planned the read"),
        }
        true
    }

    // Writing.

    /// Whether [`insert`](Self::insert) would accept any record.
    pub fn has_room(&self) -> bool {
        self.staging.has_room(self.buckets.bucket_bytes())
    }

    /// Whether `count` keys can be invalidated without the risk of dropping a whole bucket.
    #[inline]
    pub fn has_room_for_tombstones(&self, count: usize) -> bool {
        self.staging.has_room_for_tombstones(count)
    }

    /// Stages `record`, in place of any staged change with its hash. False if there is no room.
    pub fn insert(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        if !self.staging.has_room(record.encoded_bytes()) {
            return false;
        }
        let bucket = self.bucket_of(hash);
        if (self.staging.get(bucket, hash)).is_some_and(|other| !other.is_empty()) {
            (self.metrics).lose(EventScope::Copy(hash), Loss::FlashIndex, 1);
        }
        (self.staging).set(bucket, hash, record.to_encoded().into(), sequence.next());
        (self.metrics).note(Event::Placed(hash, self.buckets.address_of(bucket)));
        true
    }

    /// Makes sure that no record with `hash` is found again.
    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        if self.may_hold(hash) {
            self.add_tombstone(hash, sequence);
        }
    }

    fn add_tombstone(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        (self.metrics).note(Event::Invalidated(EventScope::Copy(hash), hash));
        let bucket = self.bucket_of(hash);
        let is_staged = self.staging.get(bucket, hash).is_some();
        if !is_staged && (self.log.as_mut()).is_some_and(|log| log.add_tombstone(hash, sequence)) {
            return;
        }
        if is_staged || self.has_room_for_tombstones(1) {
            return (self.staging).set(bucket, hash, Box::default(), sequence.next());
        }
        // There is no room to record which key is out of date, so its whole bucket must go.
        (self.log.iter_mut()).for_each(|log| log.close(log.partition_of(hash)));
        match self.awaits_merge(bucket) {
            true => self.void_bucket(bucket, Loss::FlashBusy),
            false => self.lose_bucket(bucket, Loss::FlashBusy),
        }
    }

    /// Makes every change that is staged now due for a write, even if it does not fill a page.
    pub fn flush(&mut self, sequence: &mut Sequence) {
        self.page_writer.flush(sequence);
    }

    /// The sequence number of the oldest change that has not been written.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let stages = [
            self.staging.oldest_unsent().map(|(.., sequence)| sequence),
            self.log.as_ref().and_then(Log::oldest_unwritten),
            self.merger.oldest_unwritten(),
        ];
        stages.into_iter().flatten().min()
    }

    pub fn count_staged_records(&self) -> usize {
        self.staging.count_records()
    }

    // Running jobs.

    pub fn next_job(&mut self, now_millis: impl Fn() -> u64) -> Option<SmallJob> {
        let (staging, buckets) = (&mut self.staging, &self.buckets);
        let Some(log) = &mut self.log else {
            let merge = self.merger.next_from_staging(staging, buckets, now_millis);
            return merge.map(SmallJob::Merge);
        };
        // Looking for a page can close a partition, which then needs a merge, so pages come first.
        let is_on_device = |log: &Log, hash| may_be_on_device(Some(log), buckets, hash);
        match self.page_writer.next_page(staging, log, is_on_device) {
            Some(write) => Some(SmallJob::Page(write)),
            None => (self.merger.next_from_log(log, buckets, now_millis)).map(SmallJob::Merge),
        }
    }

    /// Applies the result of `job`, and calls `copy_lost` for each item that a merge dropped.
    pub fn finish_job(
        &mut self,
        job: SmallJob,
        outcome: &JobOutcome,
        copy_lost: &mut impl CopyLost,
    ) {
        match job {
            SmallJob::Page(write) => self.finish_write(write, outcome.write_error.is_none()),
            SmallJob::Merge(merge) => {
                let targets = MergeTargets {
                    staging: &mut self.staging,
                    log: self.log.as_mut(),
                    buckets: &mut self.buckets,
                    metrics: &self.metrics,
                };
                self.merger.finish(merge, outcome, targets, copy_lost);
            }
        }
    }

    fn finish_write(&mut self, write: PageWrite, is_written: bool) {
        if let (Some(page), Some(log)) = (self.page_writer.finish_page(write), &mut self.log) {
            log.finish_page(page);
            if !is_written {
                self.lose_page(page);
            }
        }
    }

    // Listing keys, and clearing.

    /// How many ranges a walk should divide the keys into, to find a bucket or two in each.
    pub fn walk_steps(&self) -> usize {
        self.buckets.count() / 2
    }

    /// The staged records, buckets and log pages that may have keys whose hashes have `positions`.
    pub fn locate_range(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let [first, last] = [positions.start(), positions.end()];
        let buckets = self.buckets.bucket_at(*first)..=self.buckets.bucket_at(*last);
        let in_buckets = buckets.flat_map(|bucket| {
            let staged = self.staging.records_of(bucket).filter_map(Record::decode);
            let has_items = self.buckets.state(bucket).items() > 0;
            (staged.map(Location::Memory)).chain(has_items.then(|| self.buckets.locate(bucket)))
        });
        in_buckets.chain(self.log.iter().flat_map(|log| log.locate_range(positions)))
    }

    /// How many parts [`clear_part`](Self::clear_part) must be called for, to drop every item.
    pub fn clear_part_count(&self) -> usize {
        self.staging.capacity()
            + self.log.as_ref().map_or(0, Log::partition_count)
            + self.buckets.count()
    }

    /// Clears one staged change, partition or bucket, and returns the cost, where a bucket costs 1.
    /// Earlier stages have lower numbers, so that no item can move into a part already cleared.
    pub fn clear_part(&mut self, part: usize) -> usize {
        let partitions = self.log.as_ref().map_or(0, Log::partition_count);
        let Some(part) = part.checked_sub(self.staging.capacity()) else {
            self.staging.erase(part);
            return 1;
        };
        if let Some(log) = self.log.as_mut().filter(|_| part < partitions) {
            return 1 + log.clear(part) / 8;
        }
        let bucket = (part - partitions) as u32;
        if self.buckets.state(bucket).items() > 0 || self.merger.is_merging(bucket) {
            self.lose_bucket(bucket, Loss::Cleared);
        }
        1
    }

    /// Checks all three stages, and returns how many items the device holds.
    pub fn validate(&self) -> usize {
        (self.staging).validate(|bucket| self.log.is_none() && self.merger.is_merging(bucket));
        let buckets = 0..self.buckets.count() as u32;
        for bucket in buckets.filter(|&bucket| self.buckets.state(bucket).is_void()) {
            assert!(self.awaits_merge(bucket) || self.merger.is_merging(bucket));
        }
        self.buckets.validate() + self.log.as_ref().map_or(0, Log::validate)
    }

    // Dropping buckets and pages.

    fn awaits_merge(&self, bucket: u32) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.awaits_merge(bucket))
    }

    /// Drops the items in `bucket`, and also those that the log or a merge job has for it.
    fn void_bucket(&mut self, bucket: u32, loss: Loss) {
        // An empty bucket reports no loss, and the log's items are not counted until their merge.
        if self.log.is_some() && self.buckets.state(bucket).items() == 0 && loss != Loss::Cleared {
            self.metrics.notify_before_count(loss);
        }
        self.buckets.void(bucket, loss);
        self.merger.set_void_loss(bucket, loss);
    }

    /// Drops the items in `bucket`. A merge job that has read the bucket would bring them back, so
    /// its result is dropped too.
    fn lose_bucket(&mut self, bucket: u32, loss: Loss) {
        match self.merger.is_merging(bucket) {
            true => self.void_bucket(bucket, loss),
            false => self.buckets.lose_items(bucket, loss),
        }
    }

    /// Drops a log page, and the buckets that a merge job may be moving its items to.
    fn lose_page(&mut self, page: PageId) {
        let Some(partition) = self.log.as_mut().map(|log| log.lose_page(page)) else {
            return;
        };
        let merging = self.merger.oldest_buckets();
        for bucket in merging.filter(|bucket| partition.contains(bucket)) {
            self.void_bucket(bucket, Loss::FlashError);
        }
    }
}
