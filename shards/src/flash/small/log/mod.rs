//! The log in front of the buckets, which lets many items share the cost of rewriting a bucket.
//!
//! The buckets are divided into partitions. Each partition appends pages of records to segments
//! that it takes from a shared pool, and each segment has an index of its pages. A tombstone is
//! only a mark in that index, so it costs no write. A full partition is closed, is merged into its
//! buckets, and then releases its segments. Partitions are merged in turn, so each has more than an
//! equal share of the log by the time of its merge.
//!
//! A newer segment overrides an older one, and every segment overrides the buckets.

mod blocks;
mod index;
mod partitions;
mod segments;
mod snapshot;

use std::ops::{Range, RangeInclusive};
use std::{io, mem};

pub(super) use blocks::LogBlocks;
pub(in crate::flash) use index::{LINE_SLOTS, MAX_SEGMENT_PAGES, TAG_BITS};
pub(in crate::flash) use segments::{MAX_PARTITION_SEGMENTS, spare_segments};
pub(super) use snapshot::PartitionSnapshot;

use super::blocks::Supply;
use super::bucket_map::{BucketMap, partition_position};
use super::geometry::SmallGeometry;
use super::in_flight::InFlightTable;
use crate::KeyHash;
use crate::events::{EventScope, Loss};
use crate::flash::config::{LogConfig, SmallConfig};
use crate::flash::engine::{Location, LogCursor, PageId, ReadPlan, ReadTarget, Sequence};
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
use crate::item::key::scale;
use crate::raw::IndexStore;
use index::{LogLine, LogMark, LogProbe};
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
    /// The memory of one segment's index.
    pub fn segment_index_bytes(config: &LogConfig) -> usize {
        config.segment_lines * size_of::<LogLine>()
    }

    /// The memory of the log's tables, apart from the segments' indexes.
    pub fn table_bytes(config: &LogConfig) -> usize {
        SegmentPool::bytes(config) + config.partitions * PartitionTable::BYTES_PER_PARTITION
    }

    pub fn new(
        config: LogConfig,
        small: &SmallConfig,
        geometry: SmallGeometry,
        blocks: Option<LogBlocks>,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Self {
        // Each part takes its tables from the store, so this order is part of the stored format.
        Self {
            partitions: PartitionTable::new(config.partitions, store),
            segments: SegmentPool::new(config, blocks, store),
            writing: Vec::new(),
            stored_writing: InFlightTable::new(small.writes, store),
            geometry,
            metrics,
        }
    }

    /// Resumes from an earlier run's tables, if they have anything, without the pages that were being
    /// written. The merge of a partition that is `moving` comes first.
    pub fn recover(&mut self, moving: Option<usize>) -> io::Result<()> {
        let stored = self.stored_writing.drain();
        for number in stored.filter_map(|stored| stored.checked_sub(1)) {
            self.segments.lose_page(number as usize);
        }
        self.partitions.recover(moving);
        self.segments.recover(self.partitions.all_segments())
    }

    pub fn count_items(&self) -> usize {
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

    /// Whether a merge in progress has already written `bucket`, which belongs to `partition`.
    #[inline]
    pub fn is_merged(&self, partition: usize, bucket: u32, map: &BucketMap) -> bool {
        let merged = self.partitions.merged_buckets(partition);
        merged > 0 && bucket.wrapping_sub(map.merge_target(partition).start) < merged
    }

    /// Searches from `cursor` for the newest mark of `hash`, whose bucket is `bucket`.
    #[inline]
    pub fn search(
        &self,
        hash: KeyHash,
        bucket: u32,
        map: &BucketMap,
        cursor: LogCursor,
    ) -> LogSearch {
        let partition = self.partition_of(hash);
        if self.is_merged(partition, bucket, map) {
            return LogSearch::NotFound;
        }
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
        self.segments.seed(segment, page, &self.geometry)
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
        let [start, end] = ends.map(|position| partition_position(position, count));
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

    /// Like [`make_room`](Self::make_room), but also gives the page a place on the device.
    pub fn make_room_for_page(&mut self, partition: usize) -> bool {
        if !self.make_room(partition) {
            return false;
        }
        let segment = self.newest_segment(partition).expect("it has room");
        let supply = self.segments.provide_next_page(segment);
        if supply == Supply::Exhausted {
            self.partitions.close_fullest(&self.segments);
        }
        supply == Supply::Ready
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
    pub fn awaits_merge(&self, bucket: u32, map: &BucketMap) -> bool {
        let partition = map.partition_of(bucket);
        self.is_closed(partition) && !self.is_merged(partition, bucket, map)
    }

    /// The partition that is being merged or is merged next, unless one of its pages is being written.
    pub fn next_to_merge(&self) -> Option<usize> {
        let (partition, _) = self.partitions.first_closed()?;
        (!self.is_writing_to(partition)).then_some(partition)
    }

    /// Whether a merge has written any of the buckets of `partition`, and not yet all.
    pub fn is_half_merged(&self, partition: usize) -> bool {
        self.partitions.merged_buckets(partition) > 0
    }

    /// Prepares `snapshot` for the next job in the merge of `partition` into `run`, and returns the buckets
    /// that the job may write. The first jobs each load one segment, and write no buckets.
    pub fn next_merge_step(
        &self,
        partition: usize,
        run: Range<u32>,
        snapshot: &mut PartitionSnapshot,
    ) -> Range<u32> {
        let segments = self.partitions.segments(partition);
        let (start, end) = (
            run.start + self.partitions.merged_buckets(partition),
            run.end,
        );
        snapshot.set_target(run, start);
        let bucket_count = match segments.get(snapshot.segment_count()) {
            Some(&segment) => {
                let block_pages = self.segments.adjacent_pages();
                let pages = (0..self.segments.page_items(segment).len()).step_by(block_pages);
                let seeds = pages.map(|page| self.seed(segment, page as u16)).collect();
                snapshot.add_segment(seeds, block_pages, self.segments.lines(segment));
                0
            }
            None => self.segments.config().merge_buckets as u32,
        };
        for (nth, &segment) in segments[..snapshot.segment_count()].iter().enumerate() {
            snapshot.set_page_items(nth, self.segments.page_items(segment));
        }
        start..end.min(start + bucket_count)
    }

    /// Applies the result of a job in the merge of `partition`, which has written `buckets` more buckets.
    pub fn finish_merge_step(
        &mut self,
        partition: usize,
        snapshot: &PartitionSnapshot,
        buckets: usize,
    ) {
        let segments = &self.partitions.segments(partition)[..snapshot.segment_count()];
        for (nth, &segment) in segments.iter().enumerate() {
            let (merged, lost) = self.segments.apply_merge(segment, snapshot.page_items(nth));
            self.metrics.sub_items(merged);
            if let Some(items) = lost {
                self.report_lost(partition, items);
            }
        }
        self.partitions.advance_merge(partition, buckets);
    }

    /// Frees the segments of `partition`, which is closed and in no job, and opens the partition again.
    pub fn reopen(&mut self, partition: usize) {
        self.drop_segments(partition, SegmentPool::release);
        self.partitions.reopen(partition);
    }

    /// Like [`reopen`](Self::reopen), for a partition whose items have no buckets to go to. Its buckets have lost
    /// `bucket_items`.
    pub fn abandon(&mut self, partition: usize, bucket_items: usize) {
        self.metrics.lose(
            self.scope_of(partition),
            Loss::FlashIndex,
            self.items_of(partition) + bucket_items,
        );
        self.reopen(partition);
    }

    // Space.

    pub fn blocks(&self) -> Option<&LogBlocks> {
        self.segments.blocks.as_ref()
    }

    pub fn blocks_mut(&mut self) -> Option<&mut LogBlocks> {
        self.segments.blocks.as_mut()
    }

    pub fn used_segments(&self) -> usize {
        self.segments.used_count()
    }

    pub fn config(&self) -> &LogConfig {
        self.segments.config()
    }

    /// How many unmerged items `partition` has.
    pub fn items_of(&self, partition: usize) -> usize {
        let segments = self.partitions.segments(partition).iter();
        segments.map(|&segment| self.segments.items(segment)).sum()
    }

    /// How many pages `partition` has written.
    pub fn pages_of(&self, partition: usize) -> usize {
        let segments = self.partitions.segments(partition).iter();
        (segments.map(|&segment| self.segments.page_items(segment).len())).sum()
    }

    /// Whether `partition` has a block in the extent that is being drained.
    pub fn is_draining(&self, partition: usize) -> bool {
        let mut segments = self.partitions.segments(partition).iter();
        segments.any(|&segment| self.segments.is_draining(segment))
    }

    /// Loses the pages of `partition` that are in the extents from `first_extent` on.
    pub fn cut_off(&mut self, partition: usize, first_extent: usize) {
        for &segment in self.partitions.segments(partition) {
            let items = self.segments.items(segment);
            self.segments.cut_off(segment, first_extent);
            self.metrics.sub_items(items - self.segments.items(segment));
        }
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

    fn scope_of(&self, partition: usize) -> EventScope {
        self.geometry
            .scope_of(partition..partition + 1, self.partition_count())
    }

    /// Reports that a device error has cost `items` of `partition`.
    fn report_lost(&self, partition: usize, items: usize) {
        (self.metrics).lose(self.scope_of(partition), Loss::FlashError, items);
        self.metrics.sub_items(items);
    }

    /// Drops `page` after a device error.
    pub fn lose_page(&mut self, page: PageId) {
        let partition = page.partition as usize;
        if let Some(items) = self.segments.lose_page(self.number_of(page)) {
            self.report_lost(partition, items);
        }
    }

    /// Drops every item of `partition`, and returns how many pages it had.
    pub fn clear(&mut self, partition: usize) -> usize {
        let pages = self.pages_of(partition);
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
