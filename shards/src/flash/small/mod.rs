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
//!
//! With a pool of extents, the log and the buckets take their space in blocks, and [`SmallSizer`] decides
//! how much.

mod blocks;
mod bucket_map;
mod buckets;
mod cut;
mod filter;
mod geometry;
mod in_flight;
mod job;
mod journal;
mod log;
mod merge_job;
mod merger;
mod page_writer;
mod rehash;
mod runs;
mod sizer;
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
pub(super) use sizer::Allowance;
pub(super) use sizes::{
    SparseSizes, buffer_bytes, index_bytes, index_table_bytes, pending_table_bytes, undo_bytes,
};
pub(super) use staging::HEAP_OVERHEAD_BYTES;

use super::config::PairConfig;
use super::engine::{
    CopyLost, ExtentMap, JobOutcome, Location, LogCursor, PageId, ReadPlan, ReadTarget, Sequence,
    SharedExtents, TargetState,
};
use super::format;
use super::metrics::EngineMetrics;
use crate::KeyHash;
use crate::events::{Event, EventScope, Loss};
use crate::item::record::Record;
use crate::raw::IndexStore;
use buckets::BucketTable;
use geometry::SmallGeometry;
use log::{Log, LogBlocks, LogSearch};
use merger::{MergeProgress, MergeTargets, Merger};
use page_writer::{PageWrite, PageWriter};
use sizer::{MergePlan, SmallSizer};
use staging::Staging;

/// How many buckets one step of a clear resets, or the like of other work.
const CLEARED_BUCKETS_PER_STEP: usize = 1024;
/// How many items, and how many empty buckets or lines of the log's index, a step of a walk should cover.
const WALKED_ITEMS_PER_STEP: usize = 16;
const WALKED_PLACES_PER_STEP: usize = 2048;

/// What a clear resets next. It takes the earlier stages first, so that no item can move into a part that
/// is already cleared.
#[derive(Clone, Copy)]
enum ClearCursor {
    Staged(usize),
    Partition(usize),
    Bucket(u32),
}

pub(super) struct SmallEngine {
    staging: Staging,
    log: Option<Log>,
    buckets: BucketTable,
    page_writer: PageWriter,
    merger: Merger,
    /// `None` with a fixed split.
    sizer: Option<SmallSizer>,
    clear_cursor: Option<ClearCursor>,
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
    let bucket = buckets.map.bucket_at(hash.position());
    let state = buckets.state(bucket);
    // Looking at the filter first lets its cache miss overlap those of the log.
    let is_in_filter = state.may_hold(hash);
    if let Some(log) = log {
        match log.search(hash, bucket, &buckets.map, cursor) {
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
    /// Creates the engine of the pair numbered `pair`, whose extents or regions are where `map` says.
    pub fn new(
        config: &PairConfig,
        (pair, cache_id): (usize, u64),
        (map, extents): (ExtentMap, Option<SharedExtents>),
        metrics: EngineMetrics,
        store: &IndexStore,
        journal: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let (small, geometry) = (
            &config.small,
            SmallGeometry::new(config, pair, map, cache_id),
        );
        // Each part takes its tables from the store, so this order is part of the stored format.
        let blocks = LogBlocks::new(config, extents.clone(), store);
        let mut engine = Self {
            staging: Staging::new(small, store, journal)?,
            merger: Merger::new(small, metrics.has_listener(), store),
            log: (small.log)
                .map(|log| Log::new(log, small, geometry, blocks, metrics.clone(), store)),
            buckets: BucketTable::new(config, geometry, extents.clone(), metrics.clone(), store)?,
            page_writer: PageWriter::new(small),
            sizer: SmallSizer::new(config, extents, metrics.clone(), store),
            clear_cursor: None,
            metrics,
        };
        let moving = engine.buckets.map.moving().map(|(partition, _)| partition);
        engine
            .log
            .iter_mut()
            .try_for_each(|log| log.recover(moving))?;
        Ok(engine)
    }

    /// Resumes from an earlier run's tables. The buckets and pages that were being written are
    /// dropped, and the changes that were staged are staged again.
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        (self.merger).recover(&mut self.buckets, self.log.is_some(), store);
        let log_items = self.log.as_ref().map_or(0, Log::count_items);
        (self.metrics).add_items(self.buckets.count_items() + log_items);
        if let (Some(sizer), Some(log)) = (&self.sizer, &mut self.log) {
            let first_extent = sizer.first_extent_to_cut(log, &self.buckets);
            cut::cut_off(first_extent, log, &mut self.buckets, store);
        }
        self.staging.recover(store, sequence);
    }

    // Finding a key.

    #[inline]
    fn bucket_of(&self, hash: KeyHash) -> u32 {
        self.buckets.map.bucket_at(hash.position())
    }

    /// False if the engine certainly has no item with `hash`.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        match self.staging.get(hash) {
            Some(record) => !record.is_empty(),
            None => may_be_on_device(self.log.as_ref(), &self.buckets, hash),
        }
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        match self.staging.get(hash) {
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
            ReadTarget::Buckets { bucket } if !self.buckets.map.is_in_place(bucket, plan.seed) => {
                true
            }
            ReadTarget::Buckets { bucket } if self.is_being_rewritten(bucket) => {
                return TargetState::BeingWritten;
            }
            ReadTarget::Buckets { bucket } => {
                self.buckets.seed(bucket).generation != plan.seed.generation
            }
            ReadTarget::Log { page, .. } => {
                (self.log.as_ref()).is_none_or(|log| log.is_stale(page, plan.seed))
            }
            ReadTarget::Regions { .. } | ReadTarget::EntryKey { .. } => {
                unreachable!("another engine planned the read")
            }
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

    /// Whether a job is writing `bucket`. A move only reads the old buckets.
    fn is_being_rewritten(&self, bucket: u32) -> bool {
        self.merger.is_merging(bucket) && self.buckets.map.moving().is_none()
    }

    /// Whether a merge has already taken the records for `hash` from the place that `plan` reads. It may
    /// have dropped them.
    pub fn has_left(&self, plan: &ReadPlan, hash: KeyHash) -> bool {
        let (bucket, map) = (self.bucket_of(hash), &self.buckets.map);
        match plan.target {
            ReadTarget::Buckets { bucket: read } => read != bucket,
            _ => (self.log.as_ref())
                .is_some_and(|log| log.is_merged(log.partition_of(hash), bucket, map)),
        }
    }

    /// Records that the `nth` record of what `plan` has read was served. The place must be unchanged.
    pub fn record_hit(&mut self, plan: &ReadPlan, nth: usize) {
        if let ReadTarget::Buckets { bucket } = plan.target {
            self.buckets.record_hit(bucket, nth);
        }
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
            ReadTarget::Buckets { bucket } if self.buckets.map.is_in_place(bucket, plan.seed) => {
                self.lose_bucket(bucket, Loss::FlashError)
            }
            ReadTarget::Log { page, .. } if self.state_of(plan) == TargetState::Unchanged => {
                self.lose_page(page);
            }
            ReadTarget::Buckets { .. } | ReadTarget::Log { .. } => {}
            ReadTarget::Regions { .. } | ReadTarget::EntryKey { .. } => {
                unreachable!("another engine planned the read")
            }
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
        if (self.staging.get(hash)).is_some_and(|other| !other.is_empty()) {
            (self.metrics).lose(EventScope::Copy(hash), Loss::FlashIndex, 1);
        }
        (self.staging).set(hash, record.to_encoded().into(), sequence.next());
        (self.metrics).note(Event::Placed(
            hash,
            self.buckets.map.geometry.event_address(hash),
        ));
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
        let is_staged = self.staging.get(hash).is_some();
        if !is_staged && (self.log.as_mut()).is_some_and(|log| log.add_tombstone(hash, sequence)) {
            return;
        }
        if is_staged || self.has_room_for_tombstones(1) {
            return (self.staging).set(hash, Box::default(), sequence.next());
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

    // Space and memory.

    /// Sets how much of its pool of extents the engine may have.
    pub fn set_allowance(&mut self, allowance: Allowance) {
        if let (Some(sizer), Some(log)) = (&mut self.sizer, &mut self.log) {
            sizer.set_allowance(allowance, log);
        }
    }

    pub fn start_closing(&mut self) {
        self.sizer.iter_mut().for_each(SmallSizer::start_closing);
    }

    pub fn used_segments(&self) -> usize {
        self.log.as_ref().map_or(0, Log::used_segments)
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
        if let Some(write) = self.page_writer.next_page(staging, log, is_on_device) {
            return Some(SmallJob::Page(write));
        }
        if let Some(sizer) = &mut self.sizer {
            if !log.needs_merge() {
                sizer.shrink_step(log, &mut self.buckets);
            }
            let partition = log.next_to_merge()?;
            let has_begun = log.is_half_merged(partition) || self.buckets.map.moving().is_some();
            if !has_begun && self.merger.is_between_merges() {
                match sizer.plan_merge(partition, log, &mut self.buckets) {
                    MergePlan::Merge => {}
                    MergePlan::Wait => return None,
                    MergePlan::Abandon => {
                        log.abandon(partition, self.buckets.free_partition(partition));
                        self.staging.list_if_full(partition);
                        return self.page_writer.empty_job().map(SmallJob::Page);
                    }
                }
            }
        }
        (self.merger.next_from_log(log, &self.buckets, now_millis)).map(SmallJob::Merge)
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
                let progress = self.merger.finish(merge, outcome, targets, copy_lost);
                self.finish_merge_step(progress);
            }
        }
    }

    fn finish_merge_step(
        &mut self,
        MergeProgress {
            added_items,
            merged,
        }: MergeProgress,
    ) {
        let (Some(sizer), Some(log)) = (&mut self.sizer, &mut self.log) else {
            return;
        };
        sizer.record_merge(added_items, merged.is_some());
        if let Some(partition) = merged {
            sizer.free_empty_extents(log, &mut self.buckets);
            // If the partition has moved, its buckets now have numbers that a clear may have passed.
            if let Some(ClearCursor::Bucket(next)) = &mut self.clear_cursor {
                *next = self.buckets.map.run(partition).start.min(*next);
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

    /// How many ranges a walk should divide the keys into, to find a few items or a bucket or two in each.
    pub fn walk_steps(&self) -> usize {
        let (buckets, items) = (
            self.buckets.map.count(),
            self.metrics.counters.items.get() as usize,
        );
        let log_lines =
            (self.log.as_ref()).map_or(0, |log| log.used_segments() * log.config().segment_lines);
        let pages = buckets
            + (self.log.as_ref()).map_or(0, |log| log.used_segments() * log.config().segment_pages);
        let places = buckets + log_lines + self.staging.capacity();
        ((items / WALKED_ITEMS_PER_STEP).min(pages / 2))
            .max(self.staging.len() / WALKED_ITEMS_PER_STEP)
            .max(places / WALKED_PLACES_PER_STEP)
    }

    /// Whether the partition of `hash` is in the middle of a merge.
    pub fn is_half_merged(&self, hash: KeyHash) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.is_half_merged(log.partition_of(hash)))
    }

    /// The staged records, buckets and log pages that may have keys whose hashes have `positions`.
    pub fn locate_range(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let staged = self
            .staging
            .records_in(positions.clone())
            .filter_map(Record::decode);
        let buckets = self.buckets.map.buckets_in(positions).into_iter().flatten();
        let with_items = buckets.filter(|&bucket| self.buckets.state(bucket).items() > 0);
        (staged.map(Location::Memory))
            .chain(with_items.map(|bucket| self.buckets.locate(bucket)))
            .chain(self.log.iter().flat_map(|log| log.locate_range(positions)))
    }

    /// Starts to drop every item, or starts over. No record may be added until the clear is complete.
    pub fn start_clearing(&mut self) {
        self.clear_cursor = Some(ClearCursor::Staged(0));
    }

    /// Takes one bounded step of a clear. True once the clear is complete.
    pub fn clear_step(&mut self) -> bool {
        let mut work = 0;
        while let Some(cursor) = self
            .clear_cursor
            .filter(|_| work < CLEARED_BUCKETS_PER_STEP)
        {
            work += 1;
            self.clear_cursor = match (cursor, &mut self.log) {
                (ClearCursor::Staged(nth), _) => Some(match self.staging.erase(nth) {
                    true => ClearCursor::Staged(nth + 1),
                    false => ClearCursor::Partition(0),
                }),
                (ClearCursor::Partition(partition), Some(log))
                    if partition < log.partition_count() =>
                {
                    work += log.clear(partition) / 8;
                    self.buckets
                        .add_record_bytes(self.buckets.map.run(partition).start, 0);
                    Some(ClearCursor::Partition(partition + 1))
                }
                (ClearCursor::Partition(_), _) => Some(ClearCursor::Bucket(0)),
                (ClearCursor::Bucket(from), _) => {
                    self.buckets.map.next_bucket(from).map(|bucket| {
                        if self.buckets.state(bucket).items() > 0 || self.merger.is_merging(bucket)
                        {
                            self.lose_bucket(bucket, Loss::Cleared);
                        }
                        ClearCursor::Bucket(bucket + 1)
                    })
                }
            };
        }
        self.clear_cursor.is_none()
    }

    /// Checks all three stages, and returns how many items the device holds.
    pub fn validate(&self) -> usize {
        (self.staging).validate(|bucket| self.log.is_none() && self.merger.is_merging(bucket));
        let buckets = self.buckets.map.all_buckets();
        for bucket in buckets.filter(|&bucket| self.buckets.state(bucket).is_void()) {
            assert!(self.awaits_merge(bucket) || self.merger.is_merging(bucket));
        }
        self.buckets.validate() + self.log.as_ref().map_or(0, Log::validate)
    }

    // Dropping buckets and pages.

    fn awaits_merge(&self, bucket: u32) -> bool {
        (self.log.as_ref()).is_some_and(|log| log.awaits_merge(bucket, &self.buckets.map))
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
        self.log.iter_mut().for_each(|log| log.lose_page(page));
        for bucket in self.merger.oldest_buckets() {
            if self.buckets.map.partition_of(bucket) == page.partition as usize {
                self.void_bucket(bucket, Loss::FlashError);
            }
        }
    }
}
