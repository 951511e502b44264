//! The log in front of the buckets, which lets many items share the cost of rewriting one.
//!
//! The buckets are cut into partitions. Each partition appends pages of records to segments that
//! it takes from a pool, and a segment comes with the index of its pages. A removal is a mark in
//! that index, and costs no write. When a partition is full it closes, is merged into its
//! buckets, and gives its segments back. Partitions take turns, so each is merged with more than
//! an equal share of the log.
//!
//! A newer segment stands in front of an older one, and they all in front of the buckets.

mod batch;
mod index;
mod reclaim;
mod recover;

use std::collections::VecDeque;
use std::mem;
use std::ops::{Range, RangeInclusive};

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(in crate::flash) use batch::Batch;
pub(crate) use index::{LINE_SLOTS, MAX_SEGMENT_PAGES, TAG_BITS};

use crate::KeyHash;
use crate::flash::format::ChecksumSeed;
use crate::flash::metrics::EngineMetrics;
use crate::flash::{Engine, Location, LogConfig, ReadPlan, SmallConfig};
use crate::item::key::scale;
use crate::raw::{IndexStore, Stored};
use index::{Line, Mark, Probe};

/// A get probes the index of each, so more would slow it for little gain.
pub(crate) const MAX_PARTITION_SEGMENTS: usize = 4;
/// In place of a page's count of items. It hides whatever is older for the keys that it may have had.
const LOST: u16 = u16::MAX;

/// How many of `segments` are kept free, to be taken while a merge is freeing others.
pub(crate) fn spare_segments(segments: usize) -> usize {
    (segments / 32).min(MAX_PARTITION_SEGMENTS)
}

pub(super) fn index_bytes(config: &LogConfig) -> usize {
    let segment_bytes = size_of::<Segment>()
        + size_of::<u32>()
        + config.segment_lines * size_of::<Line>()
        + config.segment_pages * size_of::<u16>();
    let partition_bytes = size_of::<Partition>() + size_of::<(usize, u64)>();
    config.segments * segment_bytes + config.partitions * partition_bytes
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Partition {
    /// The first `count` are its segments, oldest first.
    segments: [u32; MAX_PARTITION_SEGMENTS],
    /// How many of its buckets the merge has passed. For those, the log no longer counts.
    merged_buckets: u32,
    count: u16,
    /// From when it is closed until it has been merged, it takes nothing.
    is_closed: u8,
    has_been_merged: u8,
}

impl Partition {
    #[inline]
    fn segments(&self) -> &[u32] {
        &self.segments[..self.count.into()]
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Segment {
    /// One more each time that it is freed, and never 0 again. A page is written once in a generation.
    generation: u32,
    used_pages: u32,
    used_slots: u32,
}

/// A page of the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::flash) struct PageId {
    partition: u32,
    segment: u32,
    page: u16,
}

/// How far a look for a key has come, from its newest mark towards its oldest.
#[derive(Clone, Copy)]
pub(in crate::flash) struct LogCursor {
    /// How many of the partition's segments are left, and how many pages of the last of those.
    segments: usize,
    pages: usize,
}

impl LogCursor {
    pub const START: Self = Self {
        segments: usize::MAX,
        pages: usize::MAX,
    };
}

/// What the log says of a key.
pub(super) enum Hint {
    Nothing,
    Gone,
    /// This page may have it. If not, the look goes on from the trail.
    Read(PageId, LogCursor),
}

impl LogConfig {
    #[inline]
    fn probe(&self, hash: KeyHash) -> Probe {
        let offset = hash.position().wrapping_mul(self.partitions as u64);
        Probe::new(hash, offset, self.segment_lines, self.tag_bits)
    }

    /// Whether the log takes keys with these hashes for one.
    fn confuses(&self, one: KeyHash, other: KeyHash) -> bool {
        self.probe(one).fingerprint == self.probe(other).fingerprint
    }

    fn max_slots(&self) -> usize {
        self.segment_lines * LINE_SLOTS * 7 / 8
    }
}

pub(super) struct Log {
    config: LogConfig,
    partitions: Stored<Partition>,
    segments: Stored<Segment>,
    lines: Stored<Line>,
    /// How many items of each page are yet to be merged, or [`LOST`].
    pages: Stored<u16>,
    free: VecDeque<u32>,
    /// The partitions that wait for their merge, each with the sequence that a flush knows it by.
    closed: VecDeque<(usize, u64)>,
    /// The pages that are with the flush executor, each with the sequence of its oldest change.
    writing: Vec<(PageId, u64)>,
    /// One more than the number of each of those, for a later run. Zero is none.
    stored_writing: Stored<u64>,
    newest_sequence: u64,
    /// Where the next search for a partition to merge starts.
    hand: usize,
    partition_buckets: usize,
    page_bytes: usize,
    first_address: u64,
    cache_id: u64,
    metrics: EngineMetrics,
}

impl Log {
    /// The log of `small`, whose first page has `seal`.
    pub fn new(
        config: LogConfig,
        small: &SmallConfig,
        seal: ChecksumSeed,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> Self {
        let (buckets, page_bytes) = (small.buckets, small.bucket_bytes);
        assert!(buckets.is_multiple_of(config.partitions));
        Self {
            partitions: store.lasting(config.partitions),
            segments: store.lasting(config.segments),
            lines: store.lasting(config.segments * config.segment_lines),
            pages: store.lasting(config.pages()),
            stored_writing: store.passing(small.writes),
            free: (0..config.segments as u32).collect(),
            closed: VecDeque::with_capacity(config.partitions),
            writing: Vec::new(),
            newest_sequence: 0,
            hand: 0,
            partition_buckets: buckets / config.partitions,
            page_bytes,
            first_address: seal.address,
            cache_id: seal.cache_id,
            config,
            metrics,
        }
    }

    #[inline]
    pub fn partition_of(&self, hash: KeyHash) -> usize {
        scale(hash.position(), self.config.partitions)
    }

    fn buckets_of(&self, partition: usize) -> Range<u32> {
        let first = partition * self.partition_buckets;
        first as u32..(first + self.partition_buckets) as u32
    }

    #[inline]
    fn lines_of(&self, segment: u32) -> Range<usize> {
        let lines = self.config.segment_lines;
        segment as usize * lines..(segment as usize + 1) * lines
    }

    /// The pages of `segment` that have been used.
    fn pages_of(&self, segment: u32) -> Range<usize> {
        let first = segment as usize * self.config.segment_pages;
        first..first + self.segments[segment as usize].used_pages as usize
    }

    #[inline]
    fn number_of(&self, id: PageId) -> usize {
        id.segment as usize * self.config.segment_pages + usize::from(id.page)
    }

    fn seal_of(&self, segment: u32, page: usize) -> ChecksumSeed {
        let number = segment as usize * self.config.segment_pages + page;
        ChecksumSeed {
            cache_id: self.cache_id,
            address: self.first_address + (number * self.page_bytes) as u64,
            generation: self.segments[segment as usize].generation,
        }
    }

    /// Whether a merge has passed `bucket` of `partition`, and has yet to end.
    #[inline]
    pub fn has_passed(&self, partition: usize, bucket: u32) -> bool {
        bucket < self.buckets_of(partition).start + self.partitions[partition].merged_buckets
    }

    /// The next thing on `trail` that the log says of `hash`, whose bucket is `bucket`.
    #[inline]
    pub fn find(&self, hash: KeyHash, bucket: u32, trail: LogCursor) -> Hint {
        let partition = self.partition_of(hash);
        if self.has_passed(partition, bucket) {
            return Hint::Nothing;
        }
        let (probe, segments) = (
            self.config.probe(hash),
            self.partitions[partition].segments(),
        );
        let lines = |segment: u32| &self.lines[self.lines_of(segment)];
        (segments.iter()).for_each(|&segment| probe.prefetch(lines(segment)));
        let mut pages = trail.pages;
        for (nth, &segment) in segments.iter().enumerate().take(trail.segments).rev() {
            let page = match probe.first(lines(segment), mem::replace(&mut pages, usize::MAX)) {
                Some(Mark::Page(page)) => page,
                Some(Mark::Tombstone) => return Hint::Gone,
                None => continue,
            };
            let id = PageId {
                partition: partition as u32,
                segment,
                page: page as u16,
            };
            let (segments, pages) = (nth + 1, page);
            return match self.pages[self.number_of(id)] {
                LOST => Hint::Gone,
                _ => Hint::Read(id, LogCursor { segments, pages }),
            };
        }
        Hint::Nothing
    }

    pub fn locate_page(&self, page: PageId, trail: LogCursor) -> Location<'static> {
        if self.writing.iter().any(|&(other, _)| other == page) {
            return Location::BeingWritten;
        }
        let seal = self.seal_of(page.segment, page.page.into());
        Location::Device(ReadPlan {
            engine: Engine::Log { page, trail },
            offset: seal.address,
            len: self.page_bytes,
            seal,
        })
    }

    /// The pages that may have the records of keys with `positions`.
    pub fn locate_near(&self, positions: &RangeInclusive<u64>) -> Vec<Location<'static>> {
        let count = self.config.partitions;
        let ends = [*positions.start(), *positions.end()];
        let [first, last] = ends.map(|at| scale(at, count));
        let [start, end] = ends.map(|at| at.wrapping_mul(count as u64));
        let mut near = Vec::new();
        for partition in first..=last {
            let start = if partition == first { start } else { 0 };
            let end = if partition == last { end } else { u64::MAX };
            for &segment in self.partitions[partition].segments() {
                let pages = index::pages_near(
                    &self.lines[self.lines_of(segment)],
                    &(start..=end),
                    self.config.tag_bits,
                );
                let ids = pages.into_iter().map(|page| PageId {
                    partition: partition as u32,
                    segment,
                    page: page as u16,
                });
                let kept = ids.filter(|&id| self.pages[self.number_of(id)] != LOST);
                near.extend(kept.map(|id| self.locate_page(id, LogCursor::START)));
            }
        }
        near
    }

    /// Whether `page` has been freed or given up since `seal` was its seal.
    pub fn has_moved_on(&self, page: PageId, seal: ChecksumSeed) -> bool {
        self.segments[page.segment as usize].generation != seal.generation
            || self.pages[self.number_of(page)] == LOST
    }

    /// Whether a record with the hash `other` hides all that is older for `hash`.
    pub fn is_displaced_by(&self, hash: KeyHash, other: KeyHash) -> bool {
        self.config.confuses(hash, other)
    }

    pub fn is_closed(&self, partition: usize) -> bool {
        self.partitions[partition].is_closed != 0
    }

    /// The newest segment of `partition`, if that has room for a page and for a mark.
    fn head(&self, partition: usize) -> Option<u32> {
        let head = *self.partitions[partition].segments().last()?;
        let segment = &self.segments[head as usize];
        let has_room = (segment.used_pages as usize) < self.config.segment_pages
            && (segment.used_slots as usize) < self.config.max_slots();
        has_room.then_some(head)
    }

    /// Whether `partition`, which was [opened](Self::open), has room for one more mark.
    pub fn has_room(&self, partition: usize) -> bool {
        self.head(partition).is_some()
    }

    /// Gives `partition` room for a page and a mark. False if that has to wait for a merge.
    pub fn open(&mut self, partition: usize) -> bool {
        if self.is_closed(partition) || self.has_room(partition) {
            return !self.is_closed(partition);
        }
        let Some(segment) = self.free.pop_front() else {
            self.close_the_fullest();
            return false;
        };
        // On their first use the lines are zeros, and all partitions open at about that time.
        if self.segments[segment as usize].generation != 0 {
            let lines = self.lines_of(segment);
            self.lines
                .update_range(lines, |lines| lines.fill(Line::default()));
        }
        self.partitions.update(partition, |state| {
            state.segments[usize::from(state.count)] = segment;
            state.count += 1;
        });
        true
    }

    /// Adds a tombstone for `hash`, or a record in the page that is being filled, to a partition
    /// that has room. The caller ends with [`settle`](Self::settle).
    pub fn mark(&mut self, hash: KeyHash, has_record: bool) {
        let head = self.head(self.partition_of(hash)).expect("it has room");
        let (lines, segment) = (self.lines_of(head), self.segments[head as usize]);
        let mark = match has_record {
            true => Mark::Page(segment.used_pages as usize),
            false => Mark::Tombstone,
        };
        let (probe, first) = (self.config.probe(hash), lines.start);
        let (line, nth) = probe.place(&self.lines[lines]);
        if self.lines.update(first + line, |line| {
            mem::replace(&mut line[nth], probe.slot(mark))
        }) == 0
        {
            self.segments
                .update(head as usize, |segment| segment.used_slots += 1);
        }
    }

    /// Ends the page that `partition` has been filling with `items`, the oldest of which has
    /// `sequence`. It is unreadable until its write has [finished](Self::finish_page).
    pub fn end_page(
        &mut self,
        partition: usize,
        items: usize,
        sequence: u64,
    ) -> (PageId, ChecksumSeed) {
        let segment = *(self.partitions[partition].segments().last()).expect("it was opened");
        let used_pages = self.segments[segment as usize].used_pages;
        let id = PageId {
            partition: partition as u32,
            segment,
            page: used_pages as u16,
        };
        self.segments
            .update(segment as usize, |segment| segment.used_pages += 1);
        let number = self.number_of(id);
        self.pages.replace(number, items as u16);
        self.swap_writing(0, number as u64 + 1);
        self.metrics.add_items(items);
        self.writing.push((id, sequence));
        (id, self.seal_of(segment, id.page.into()))
    }

    pub fn finish_page(&mut self, page: PageId) {
        self.writing.retain(|&(other, _)| other != page);
        self.swap_writing(self.number_of(page) as u64 + 1, 0);
    }

    /// The oldest change whose page, or a merge that it has caused, is yet to be written.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let pages = self.writing.iter().map(|&(_, sequence)| sequence);
        let merge = self.closed.front().map(|&(_, sequence)| sequence);
        pages.chain(merge).min()
    }

    /// Checks the partitions and their indexes, and returns how many items the pages hold.
    pub fn validate(&self) -> usize {
        let mut all: Vec<u32> = self.free.iter().copied().collect();
        let mut items = 0;
        for (number, partition) in self.partitions.iter().enumerate() {
            let turns = self.closed.iter().filter(|(other, _)| *other == number);
            assert_eq!(turns.count(), partition.is_closed.into());
            assert!(partition.merged_buckets == 0 || self.closed[0].0 == number);
            for &segment in partition.segments() {
                let slots = self.lines[self.lines_of(segment)].as_flattened().iter();
                let used_slots = self.segments[segment as usize].used_slots as usize;
                assert_eq!(slots.filter(|&&slot| slot != 0).count(), used_slots);
                items += self.items_in(segment);
                all.push(segment);
            }
        }
        all.sort_unstable();
        assert!(all.into_iter().eq(0..self.config.segments as u32));
        items
    }

    fn items_in(&self, segment: u32) -> usize {
        let pages = self.pages[self.pages_of(segment)].iter();
        let kept = pages.filter(|&&items| items != LOST);
        kept.map(|&items| usize::from(items)).sum()
    }
}
