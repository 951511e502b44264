//! The log's segments: which are free, and for each one its index and the item count of its pages.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::index::{LogLine, LogMark, LogProbe, max_used_slots};
use crate::KeyHash;
use crate::flash::config::LogConfig;
use crate::raw::{IndexStore, StoredTable};

/// A get probes the index of each of a partition's segments, so more would slow it for little gain.
pub(in crate::flash) const MAX_PARTITION_SEGMENTS: usize = 4;
/// Replaces the item count of a page that could not be written or read, or that was cleared. Such a
/// page hides the older records of every key that it may have had.
pub(super) const LOST_PAGE: u16 = u16::MAX;
/// The [fill](SegmentPool::fill) of a full segment.
pub(super) const FULL_SEGMENT: usize = 1 << 10;

/// How many of `segments` are kept free, for use while a merge is freeing others.
pub(in crate::flash) fn spare_segments(segments: usize) -> usize {
    (segments / 32).min(MAX_PARTITION_SEGMENTS)
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LogSegment {
    /// Incremented each time that the segment is freed. A page is written once in a generation.
    generation: u32,
    used_pages: u32,
    used_slots: u32,
}

pub(super) struct SegmentPool {
    config: LogConfig,
    segments: StoredTable<LogSegment>,
    /// The indexes of all the segments, one after another.
    lines: StoredTable<LogLine>,
    /// For each page, how many of its items have not been merged yet, or [`LOST_PAGE`].
    page_items: StoredTable<u16>,
    free: VecDeque<u32>,
}

impl SegmentPool {
    pub fn bytes(config: &LogConfig) -> usize {
        let segment_bytes = size_of::<LogSegment>()
            + size_of::<u32>()
            + config.segment_lines * size_of::<LogLine>()
            + config.segment_pages * size_of::<u16>();
        config.segments * segment_bytes
    }

    pub fn new(config: LogConfig, store: &IndexStore) -> Self {
        Self {
            segments: store.persistent_table(config.segments),
            lines: store.persistent_table(config.segments * config.segment_lines),
            page_items: store.persistent_table(config.pages()),
            free: (0..config.segments as u32).collect(),
            config,
        }
    }

    /// Takes the segments that an earlier run left `in_use` off the free list.
    pub fn recover(&mut self, in_use: impl Iterator<Item = u32>) {
        let mut is_used = vec![false; self.config.segments];
        in_use.for_each(|segment| is_used[segment as usize] = true);
        self.free.retain(|&segment| !is_used[segment as usize]);
    }

    #[inline]
    pub fn config(&self) -> &LogConfig {
        &self.config
    }

    #[inline]
    pub fn generation(&self, segment: u32) -> u32 {
        self.segments[segment as usize].generation
    }

    #[inline]
    fn line_range(&self, segment: u32) -> Range<usize> {
        let lines = self.config.segment_lines;
        segment as usize * lines..(segment as usize + 1) * lines
    }

    /// The index of `segment`.
    #[inline]
    pub fn lines(&self, segment: u32) -> &[LogLine] {
        &self.lines[self.line_range(segment)]
    }

    /// The number of a segment's `page` among all the pages of the log.
    #[inline]
    pub fn page_number(&self, segment: u32, page: u16) -> usize {
        segment as usize * self.config.segment_pages + usize::from(page)
    }

    fn used_page_numbers(&self, segment: u32) -> Range<usize> {
        let first = self.page_number(segment, 0);
        first..first + self.segments[segment as usize].used_pages as usize
    }

    /// For each used page of `segment`, its count of unmerged items, or [`LOST_PAGE`].
    pub fn page_items(&self, segment: u32) -> &[u16] {
        &self.page_items[self.used_page_numbers(segment)]
    }

    /// How many unmerged items `segment` has.
    pub fn items(&self, segment: u32) -> usize {
        let pages = self.page_items(segment).iter();
        let kept = pages.filter(|&&items| items != LOST_PAGE);
        kept.map(|&items| usize::from(items)).sum()
    }

    #[inline]
    pub fn is_lost(&self, segment: u32, page: u16) -> bool {
        self.page_items[self.page_number(segment, page)] == LOST_PAGE
    }

    /// Whether `segment` has room for a page, and its index has room for a mark.
    pub fn has_room(&self, segment: u32) -> bool {
        let state = &self.segments[segment as usize];
        (state.used_pages as usize) < self.config.segment_pages
            && (state.used_slots as usize) < max_used_slots(&self.config)
    }

    /// The used share of the segment's pages or of its slots, whichever is greater, out of
    /// [`FULL_SEGMENT`].
    pub fn fill(&self, segment: u32) -> usize {
        let state = &self.segments[segment as usize];
        let by_pages = state.used_pages as usize * FULL_SEGMENT / self.config.segment_pages;
        let by_slots = state.used_slots as usize * FULL_SEGMENT / max_used_slots(&self.config);
        by_pages.max(by_slots)
    }

    /// Whether fewer segments are free than should be kept spare.
    pub fn is_low(&self) -> bool {
        self.free.len() < spare_segments(self.config.segments)
    }

    /// Takes a free segment, and empties its index.
    pub fn allocate(&mut self) -> Option<u32> {
        let segment = self.free.pop_front()?;
        // A segment that was never used already has an empty index. Skipping it matters, because
        // all partitions take their first segment at about the same time.
        if self.generation(segment) != 0 {
            let lines = self.line_range(segment);
            (self.lines).update_range(lines, |lines| lines.fill(LogLine::default()));
        }
        Some(segment)
    }

    /// Frees `segment`, and starts its next generation.
    pub fn release(&mut self, segment: u32) {
        // A page gets its marks before its count, and must not look lost in between.
        self.set_all_page_items(segment, 0);
        let empty = LogSegment {
            generation: self.generation(segment).wrapping_add(1),
            ..LogSegment::default()
        };
        self.segments.replace(segment as usize, empty);
        self.free.push_back(segment);
    }

    /// Indexes a record for `hash` in the page that `segment` is filling, or else a tombstone.
    pub fn add_mark(&mut self, segment: u32, hash: KeyHash, has_record: bool) {
        let mark = match has_record {
            true => LogMark::Page(self.segments[segment as usize].used_pages as usize),
            false => LogMark::Tombstone,
        };
        let probe = LogProbe::new(&self.config, hash);
        let (line, slot) = probe.slot_to_use(self.lines(segment));
        let line = self.line_range(segment).start + line;
        let old = (self.lines).update(line, |line| {
            mem::replace(&mut line[slot], probe.encode(mark))
        });
        if old == 0 {
            (self.segments).update(segment as usize, |state| state.used_slots += 1);
        }
    }

    /// Ends the page that `segment` is filling, which has `items`. Returns the page's number within
    /// the segment.
    pub fn seal_page(&mut self, segment: u32, items: usize) -> u16 {
        let page = self.segments[segment as usize].used_pages as u16;
        (self.segments).update(segment as usize, |state| state.used_pages += 1);
        let number = self.page_number(segment, page);
        self.page_items.replace(number, items as u16);
        page
    }

    /// Marks the page with `number` as lost. Returns how many items it had, unless it already was.
    pub fn lose_page(&mut self, number: usize) -> Option<usize> {
        let items = self.page_items.replace(number, LOST_PAGE);
        (items != LOST_PAGE).then_some(items.into())
    }

    pub fn lose_all_pages(&mut self, segment: u32) {
        self.set_all_page_items(segment, LOST_PAGE);
    }

    fn set_all_page_items(&mut self, segment: u32, items: u16) {
        let pages = self.used_page_numbers(segment);
        (self.page_items).update_range(pages, |pages| pages.fill(items));
    }

    /// Sets the item counts of the pages of `segment` to those `remaining` after a merge job.
    /// Returns how many items the job merged, and if it could not read some pages, how many those
    /// had.
    pub fn apply_merge(&mut self, segment: u32, remaining: &[u16]) -> (usize, Option<usize>) {
        let (mut merged, mut lost) = (0, None);
        let pages = self.used_page_numbers(segment);
        self.page_items.update_range(pages, |pages| {
            for (items, &remaining) in pages.iter_mut().zip(remaining) {
                match (*items, remaining) {
                    (LOST_PAGE, _) => continue,
                    (before, LOST_PAGE) => *lost.get_or_insert(0) += usize::from(before),
                    (before, after) => merged += usize::from(before - after),
                }
                *items = remaining;
            }
        });
        (merged, lost)
    }

    /// Checks the indexes of the segments `in_use`, and that each other segment is free.
    pub fn validate(&self, in_use: impl Iterator<Item = u32>) {
        let mut all: Vec<u32> = self.free.iter().copied().collect();
        for segment in in_use {
            let slots = self.lines(segment).as_flattened().iter();
            let used_slots = self.segments[segment as usize].used_slots as usize;
            assert_eq!(slots.filter(|&&slot| slot != 0).count(), used_slots);
            all.push(segment);
        }
        all.sort_unstable();
        assert!(all.into_iter().eq(0..self.config.segments as u32));
    }
}
