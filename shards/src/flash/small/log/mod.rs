//! The log in front of the buckets, which lets many items share the cost of rewriting a bucket.
//!
//! The buckets are divided into partitions. Each partition appends pages of records to segments
//! that it takes from a shared pool, and each segment has an index of its pages. A tombstone is
//! only a mark in that index, so it costs no write. A full partition is closed, is merged into its
//! buckets, and then releases its segments. Partitions are merged in turn, so each has more than an
//! equal share of the log by the time of its merge.
//!
//! A newer segment overrides an older one, and every segment overrides the buckets.

mod index;
mod partitions;
mod segments;
mod snapshot;

use std::mem;
use std::ops::{Range, RangeInclusive};

pub(in crate::flash) use index::{LINE_SLOTS, MAX_SEGMENT_PAGES, TAG_BITS};
pub(in crate::flash) use segments::{MAX_PARTITION_SEGMENTS, spare_segments};
pub(super) use snapshot::PartitionSnapshot;

use super::geometry::SmallGeometry;
use super::in_flight::InFlightTable;
use crate::KeyHash;
use crate::events::Loss;
use crate::flash::config::{LogConfig, SmallConfig};
use crate::flash::engine::{Location, LogCursor, PageId, ReadPlan, ReadTarget, Sequence};
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
use crate::item::key::scale;
use crate::raw::IndexStore;
use index::{LogMark, LogProbe};
use partitions::PartitionTable;
use segments::SegmentPool;

/// The result of searching the log's index for a key.
pub(super) enum LogSearch {
    /// The log has nothing more for the key, so the bucket decides.
    NotFound,
    /// A tombstone or a lost page hides all older records of the key.
    Hidden,
    /// This page may have the key. If it does not, the search continues from the cursor.
    Candidate(PageId, LogCursor),
}

pub(super) struct Log {
    partitions: PartitionTable,
    segments: SegmentPool,
    /// The pages that are being written, each with the sequence number of its oldest change.
    writing: Vec<(PageId, u64)>,
    /// The number of each of those pages, plus one.
    stored_writing: InFlightTable<u64>,
    geometry: SmallGeometry,
    metrics: EngineMetrics,
}

impl Log {
    pub fn index_bytes(config: &LogConfig) -> usize {
        SegmentPool::bytes(config) + config.partitions * PartitionTable::BYTES_PER_PARTITION
    }

    pub fn new(
        config: LogConfig,
        small: &SmallConfig,
        geometry: SmallGeometry,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Self {
        // Each part takes its tables from the store, so this order is part of the stored format.
        Self {
            partitions: PartitionTable::new(config.partitions, small.buckets, store),
            segments: SegmentPool::new(config, store),
            writing: Vec::new(),
            stored_writing: InFlightTable::new(small.writes, store),
            geometry,
            metrics,
        }
    }

    /// Resumes from an earlier run's tables, without the pages that were being written. Returns how
    /// many items the log holds.
    pub fn recover(&mut self) -> usize {
        let stored = self.stored_writing.drain();
        for number in stored.filter_map(|stored| stored.checked_sub(1)) {
            self.segments.lose_page(number as usize);
        }
        self.partitions.recover();
        self.segments.recover(self.partitions.all_segments());
        self.count_items()
    }

    fn count_items(&self) -> usize {
        let segments = self.partitions.all_segments();
        segments.map(|segment| self.segments.items(segment)).sum()
    }

    pub fn partition_count(&self) -> usize {
        self.partitions.count()
    }

    #[inline]
    pub fn partition_of(&self, hash: KeyHash) -> usize {
        self.partitions.partition_of(hash)
    }

    // Finding a key.

    /// Whether a merge in progress has already rewritten `bucket`, which is the bucket of `hash`.
    #[inline]
    pub fn is_merged(&self, bucket: u32, hash: KeyHash) -> bool {
        let unmerged = self.partitions.unmerged_buckets(self.partition_of(hash));
        bucket < unmerged.start
    }

    /// Searches from `cursor` for the newest mark of `hash`, whose bucket is `bucket`.
    #[inline]
    pub fn search(&self, hash: KeyHash, bucket: u32, cursor: LogCursor) -> LogSearch {
        if self.is_merged(bucket, hash) {
            return LogSearch::NotFound;
        }
        let partition = self.partition_of(hash);
        let probe = LogProbe::new(self.segments.config(), hash);
        let segments = self.partitions.segments(partition);
        (segments.iter()).for_each(|&segment| probe.prefetch(self.segments.lines(segment)));
        let mut pages = cursor.pages;
        for (nth, &segment) in segments.iter().enumerate().take(cursor.segments).rev() {
            let lines = self.segments.lines(segment);
            let page = match probe.newest_mark(lines, mem::replace(&mut pages, usize::MAX)) {
                None => continue,
                Some(LogMark::Page(page)) if !self.segments.is_lost(segment, page as u16) => page,
                Some(_) => return LogSearch::Hidden,
            };
            let next = LogCursor {
                segments: nth + 1,
                pages: page,
            };
            return LogSearch::Candidate(PageId::new(partition, segment, page as u16), next);
        }
        LogSearch::NotFound
    }

    fn seed(&self, segment: u32, page: u16) -> ChecksumSeed {
        let number = self.segments.page_number(segment, page);
        (self.geometry).page_seed(number, self.segments.generation(segment))
    }

    /// How to read `page`. `cursor` is where a search continues if the page lacks its key.
    pub fn locate_page(&self, page: PageId, cursor: LogCursor) -> Location<'static> {
        if self.writing.iter().any(|&(other, _)| other == page) {
            return Location::BeingWritten;
        }
        let seed = self.seed(page.segment, page.page);
        Location::Device(ReadPlan {
            target: ReadTarget::Log { page, cursor },
            offset: seed.address,
            len: self.geometry.page_bytes(),
            seed,
        })
    }

    /// The pages that may have records of keys whose hashes have `positions`.
    pub fn locate_range(&self, positions: &RangeInclusive<u64>) -> Vec<Location<'static>> {
        let (count, tag_bits) = (self.partitions.count(), self.segments.config().tag_bits);
        let ends = [*positions.start(), *positions.end()];
        let [first, last] = ends.map(|position| scale(position, count));
        let [start, end] = ends.map(|position| index::partition_position(position, count));
        let mut locations = Vec::new();
        for partition in first..=last {
            let start = if partition == first { start } else { 0 };
            let end = if partition == last { end } else { u64::MAX };
            for &segment in self.partitions.segments(partition) {
                let lines = self.segments.lines(segment);
                let pages = index::pages_in_range(lines, &(start..=end), tag_bits).into_iter();
                let ids = pages.map(|page| PageId::new(partition, segment, page as u16));
                let kept = ids.filter(|id| !self.segments.is_lost(segment, id.page));
                locations.extend(kept.map(|id| self.locate_page(id, LogCursor::START)));
            }
        }
        locations
    }

    /// Whether `page` has been freed or lost since `seed` was its checksum seed.
    pub fn is_stale(&self, page: PageId, seed: ChecksumSeed) -> bool {
        self.segments.generation(page.segment) != seed.generation
            || self.segments.is_lost(page.segment, page.page)
    }

    /// Whether the log treats the two hashes as one key.
    pub fn collides(&self, hash: KeyHash, other: KeyHash) -> bool {
        index::collides(self.segments.config(), hash, other)
    }

    // Appending.

    pub fn is_closed(&self, partition: usize) -> bool {
        self.partitions.is_closed(partition)
    }

    fn newest_segment(&self, partition: usize) -> Option<u32> {
        self.partitions.segments(partition).last().copied()
    }

    /// Whether the newest segment of `partition` has room for a page and for a mark.
    pub fn has_room(&self, partition: usize) -> bool {
        (self.newest_segment(partition)).is_some_and(|segment| self.segments.has_room(segment))
    }

    /// Gives `partition` room for a page and a mark. False if that must wait for a merge.
    pub fn make_room(&mut self, partition: usize) -> bool {
        if self.is_closed(partition) {
            return false;
        }
        if !self.has_room(partition) {
            let Some(segment) = self.segments.allocate() else {
                self.partitions.close_fullest(&self.segments);
                return false;
            };
            self.partitions.add_segment(partition, segment);
        }
        true
    }

    /// Indexes a record for `hash` in the page that is being filled, or else a tombstone. The key's
    /// partition must have room. After the last mark, call [`close_if_full`](Self::close_if_full).
    pub fn add_mark(&mut self, hash: KeyHash, has_record: bool) {
        let segment = self.newest_segment(self.partition_of(hash));
        let segment = segment.filter(|&segment| self.segments.has_room(segment));
        (self.segments).add_mark(segment.expect("the partition has room"), hash, has_record);
    }

    /// Adds a tombstone for `hash`. False if its partition must wait for a merge.
    pub fn add_tombstone(&mut self, hash: KeyHash, sequence: &mut Sequence) -> bool {
        let partition = self.partition_of(hash);
        let has_room = self.make_room(partition);
        if has_room {
            self.add_mark(hash, false);
            self.close_if_full(partition, sequence.next());
        }
        has_room
    }

    /// Ends the page that `partition` is filling. The page has `items`, and its oldest change has
    /// `sequence`. It cannot be read until its write has [finished](Self::finish_page).
    pub fn seal_page(
        &mut self,
        partition: usize,
        items: usize,
        sequence: u64,
    ) -> (PageId, ChecksumSeed) {
        let segment = self.newest_segment(partition).expect("it has a segment");
        let page = PageId::new(partition, segment, self.segments.seal_page(segment, items));
        self.writing.push((page, sequence));
        self.stored_writing.add(self.number_of(page) as u64 + 1);
        self.metrics.add_items(items);
        (page, self.seed(segment, page.page))
    }

    /// Records that the write of `page` is over, whether or not it succeeded.
    pub fn finish_page(&mut self, page: PageId) {
        self.writing.retain(|&(other, _)| other != page);
        self.stored_writing.remove(self.number_of(page) as u64 + 1);
    }

    fn number_of(&self, page: PageId) -> usize {
        self.segments.page_number(page.segment, page.page)
    }

    fn is_writing_to(&self, partition: usize) -> bool {
        (self.writing.iter()).any(|(page, _)| page.partition as usize == partition)
    }

    /// The sequence number of the oldest change whose page is not written yet, or that caused a
    /// merge that has not ended yet.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let pages = self.writing.iter().map(|&(_, sequence)| sequence);
        let merge = self.partitions.first_closed().map(|(_, sequence)| sequence);
        pages.chain(merge).min()
    }

    // Merging.

    /// Queues `partition` for a merge. Until that ends, it accepts no changes.
    pub fn close(&mut self, partition: usize) {
        self.partitions.close(partition);
    }

    /// Closes `partition` if the changes up to `sequence` have filled it, and another partition if
    /// free segments are running out.
    pub fn close_if_full(&mut self, partition: usize, sequence: u64) {
        (self.partitions).close_if_full(partition, sequence, &self.segments);
    }

    /// Whether any partition is being merged, or waits for its merge.
    pub fn needs_merge(&self) -> bool {
        self.partitions.first_closed().is_some()
    }

    /// Whether `bucket` is in a closed partition whose merge has not reached it yet.
    pub fn awaits_merge(&self, bucket: u32) -> bool {
        self.partitions.awaits_merge(bucket)
    }

    /// Prepares `snapshot` for the next job of a merge, if a job can start, and returns the buckets
    /// that the job rewrites. The first jobs each load one segment, and rewrite no buckets.
    pub fn next_merge_step(&self, snapshot: &mut PartitionSnapshot) -> Option<Range<u32>> {
        let (partition, _) = self.partitions.first_closed()?;
        if self.is_writing_to(partition) {
            return None;
        }
        let segments = self.partitions.segments(partition);
        let Range { start, end } = self.partitions.unmerged_buckets(partition);
        let bucket_count = match segments.get(snapshot.segment_count()) {
            Some(&segment) => {
                snapshot.add_segment(self.seed(segment, 0), self.segments.lines(segment), start);
                0
            }
            None => self.segments.config().merge_buckets as u32,
        };
        for (nth, &segment) in segments[..snapshot.segment_count()].iter().enumerate() {
            snapshot.set_page_items(nth, self.segments.page_items(segment));
        }
        Some(start..end.min(start + bucket_count))
    }

    /// Applies the result of a merge job that has rewritten `buckets` more buckets. If that
    /// completes the merge, returns the partition, which is open again.
    pub fn finish_merge_step(
        &mut self,
        snapshot: &mut PartitionSnapshot,
        buckets: usize,
    ) -> Option<usize> {
        let (partition, _) = self.partitions.first_closed().expect("it is being merged");
        let segments = &self.partitions.segments(partition)[..snapshot.segment_count()];
        for (nth, &segment) in segments.iter().enumerate() {
            let (merged, lost) = self.segments.apply_merge(segment, snapshot.page_items(nth));
            self.metrics.sub_items(merged);
            if let Some(items) = lost {
                self.report_lost(partition, items);
            }
        }
        if !self.partitions.advance_merge(partition, buckets) {
            return None;
        }
        snapshot.clear();
        self.drop_segments(partition, SegmentPool::release);
        self.partitions.finish_merge();
        Some(partition)
    }

    // Dropping pages and partitions.

    /// Subtracts the items of each segment of `partition` from the metrics, and calls `empty` on
    /// it.
    fn drop_segments(&mut self, partition: usize, empty: fn(&mut SegmentPool, u32)) {
        for &segment in self.partitions.segments(partition) {
            self.metrics.sub_items(self.segments.items(segment));
            empty(&mut self.segments, segment);
        }
    }

    /// Reports that a device error has cost `items` of `partition`.
    fn report_lost(&self, partition: usize, items: usize) {
        let buckets = self.partitions.buckets_of(partition);
        (self.metrics).lose(self.geometry.scope_of(buckets), Loss::FlashError, items);
        self.metrics.sub_items(items);
    }

    /// Drops `page` after a device error, and returns the buckets of its partition.
    pub fn lose_page(&mut self, page: PageId) -> Range<u32> {
        let partition = page.partition as usize;
        if let Some(items) = self.segments.lose_page(self.number_of(page)) {
            self.report_lost(partition, items);
        }
        self.partitions.buckets_of(partition)
    }

    /// Drops every item of `partition`, and returns how many pages it had.
    pub fn clear(&mut self, partition: usize) -> usize {
        let segments = self.partitions.segments(partition).iter();
        let pages = (segments.map(|&segment| self.segments.page_items(segment).len())).sum();
        if self.is_closed(partition) || self.is_writing_to(partition) {
            // The flush executor may be using the segments, so they are left for a merge to free.
            self.drop_segments(partition, SegmentPool::lose_all_pages);
            self.close(partition);
        } else {
            self.drop_segments(partition, SegmentPool::release);
            self.partitions.reset(partition);
        }
        pages
    }

    /// Checks the partitions and the segments, and returns how many items the log holds.
    pub fn validate(&self) -> usize {
        self.partitions.validate();
        self.segments.validate(self.partitions.all_segments());
        self.count_items()
    }
}
