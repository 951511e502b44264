//! The log's segments: which are free, and for each one its index and the item count of its pages.

use std::collections::VecDeque;
use std::ops::Range;
use std::{io, mem};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::blocks::LogBlocks;
use super::index::{LogLine, LogMark, LogProbe, max_used_slots};
use crate::KeyHash;
use crate::flash::config::LogConfig;
use crate::flash::format::ChecksumSeed;
use crate::flash::small::blocks::Supply;
use crate::flash::small::geometry::SmallGeometry;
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
    /// The indexes of all the segments, one after another. With a pool of extents, only those of the
    /// segments in use take memory, and that of segment 0, so that the log can always go on.
    lines: StoredTable<LogLine>,
    /// For each page, how many of its items have not been merged yet, or [`LOST_PAGE`].
    page_items: StoredTable<u16>,
    free: VecDeque<u32>,
    /// The last segment that was wanted could not get memory for its index.
    lacks_memory: bool,
    /// `None` with a fixed split, where the segments lie side by side.
    pub blocks: Option<LogBlocks>,
}

impl SegmentPool {
    /// The memory of the segments, apart from their indexes.
    pub fn bytes(config: &LogConfig) -> usize {
        let segment_bytes =
            size_of::<LogSegment>() + size_of::<u32>() + config.segment_pages * size_of::<u16>();
        config.segments * segment_bytes
    }

    /// No segment is free until the pool is [recovered](Self::recover).
    pub fn new(config: LogConfig, blocks: Option<LogBlocks>, store: &IndexStore) -> Self {
        let lines = config.segments * config.segment_lines;
        Self {
            segments: store.persistent_table(config.segments),
            lines: match blocks {
                Some(_) => store.sparse_table(lines),
                None => store.persistent_table(lines),
            },
            page_items: store.persistent_table(config.pages()),
            free: VecDeque::new(),
            lacks_memory: false,
            blocks,
            config,
        }
    }

    /// Frees all segments but those that an earlier run left `in_use`.
    pub fn recover(&mut self, in_use: impl Iterator<Item = u32>) -> io::Result<()> {
        let mut is_used = vec![false; self.config.segments];
        let mut is_held = self.lines.hold(self.line_range(0));
        for segment in in_use {
            is_used[segment as usize] = true;
            is_held &= self.lines.hold(self.line_range(segment));
        }
        let all = 0..self.config.segments as u32;
        self.free = all.filter(|&segment| !is_used[segment as usize]).collect();
        is_held
            .then_some(())
            .ok_or(io::ErrorKind::StorageFull.into())
    }

    pub fn used_count(&self) -> usize {
        self.config.segments - self.free.len()
    }

    /// The checksum seed of a segment's `page`.
    #[inline]
    pub fn seed(&self, segment: u32, page: u16, geometry: &SmallGeometry) -> ChecksumSeed {
        let (number, generation) = (self.page_number(segment, page), self.generation(segment));
        match &self.blocks {
            Some(blocks) => geometry.seed(blocks.device_page(number), segment + 1, generation),
            None => geometry.seed(number, 0, generation),
        }
    }

    /// How many of a segment's pages at a time lie side by side on the device.
    pub fn adjacent_pages(&self) -> usize {
        (self.blocks.as_ref()).map_or(self.config.segment_pages, LogBlocks::block_pages)
    }

    fn page_numbers(&self, segment: u32) -> Range<usize> {
        self.page_number(segment, 0)..self.page_number(segment + 1, 0)
    }

    /// Makes sure that the next page of `segment` has a place on the device.
    pub fn provide_next_page(&mut self, segment: u32) -> Supply {
        let number = self.used_page_numbers(segment).end;
        (self.blocks.as_mut()).map_or(Supply::Ready, |blocks| blocks.provide(number))
    }

    /// Whether `segment` has a block in the extent that is being drained.
    pub fn is_draining(&self, segment: u32) -> bool {
        self.blocks.as_ref().is_some_and(|blocks| {
            let numbers = self.page_numbers(segment).step_by(blocks.block_pages());
            numbers
                .filter_map(|number| blocks.block_of(number))
                .any(|block| blocks.pool.is_draining(block))
        })
    }

    /// Loses the pages of `segment` that are in the extents from `first_extent` on, and frees their blocks.
    pub fn cut_off(&mut self, segment: u32, first_extent: usize) {
        let (numbers, used_end) = (
            self.page_numbers(segment),
            self.used_page_numbers(segment).end,
        );
        let Some(blocks) = &mut self.blocks else {
            return;
        };
        for start in numbers.step_by(blocks.block_pages()) {
            if (blocks.block_of(start))
                .is_some_and(|block| blocks.pool.extent_of(block) >= first_extent)
            {
                let end = start + blocks.block_pages();
                blocks.free(start..end);
                (self.page_items)
                    .update_range(start..end.min(used_end), |pages| pages.fill(LOST_PAGE));
            }
        }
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

    /// Whether fewer segments or blocks are free than should be kept spare.
    pub fn is_low(&self) -> bool {
        self.free.len() < spare_segments(self.config.segments)
            || self.lacks_memory
            || self.blocks.as_ref().is_some_and(LogBlocks::is_low)
    }

    /// Takes a free segment, and empties its index.
    pub fn allocate(&mut self) -> Option<u32> {
        let mut position = 0;
        self.lacks_memory = !self.lines.hold(self.line_range(*self.free.front()?));
        if self.lacks_memory {
            position = self.free.iter().position(|&segment| segment == 0)?;
            assert!(self.lines.hold(self.line_range(0)));
        }
        let segment = self.free.remove(position)?;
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
        self.lines.release(self.line_range(segment));
        self.lacks_memory = false;
        let numbers = self.page_numbers(segment);
        match &mut self.blocks {
            // Reusing the latest segment keeps the indexes that take memory together.
            Some(blocks) => {
                blocks.free(numbers);
                self.free.push_front(segment);
            }
            None => self.free.push_back(segment),
        }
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
        self.blocks.iter().for_each(LogBlocks::validate);
        all.sort_unstable();
        assert!(all.into_iter().eq(0..self.config.segments as u32));
    }
}
