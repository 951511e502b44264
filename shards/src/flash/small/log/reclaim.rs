//! How the log gets its segments back: which partition is merged when, and the shard's side of
//! that merge. One partition is merged at a time, in the order in which they closed.

use std::ops::Range;

use super::{Batch, LOST, Log, PageId, Partition, Segment, spare_segments};
use crate::events::{EventScope, Loss};

/// Among how many partitions the fullest is looked for.
const CANDIDATES: usize = 256;
/// The fill of one whole segment.
const WHOLE: usize = 1 << 10;

impl Log {
    /// How much of its segments `partition` has used, in pages or in slots.
    fn fill(&self, partition: usize) -> usize {
        let [older @ .., head] = self.partitions[partition].segments() else {
            return 0;
        };
        let head = &self.segments[*head as usize];
        let by_pages = head.used_pages as usize * WHOLE / self.config.segment_pages;
        let by_slots = head.used_slots as usize * WHOLE / self.config.max_slots();
        older.len() * WHOLE + by_pages.max(by_slots)
    }

    /// Closes `partition` if it has been filled by the changes that it has just taken, the newest
    /// of which has `sequence`, and closes another if need be.
    pub fn settle(&mut self, partition: usize, sequence: u64) {
        self.newest_sequence = self.newest_sequence.max(sequence);
        let mut limit = self.config.partition_segments * WHOLE;
        // Partitions fill at one pace, so unless their first turns differ they all close at once.
        if self.partitions[partition].has_been_merged == 0 {
            limit = (limit * (partition + 1)).div_ceil(self.config.partitions);
        }
        if self.fill(partition) >= limit {
            self.close(partition);
        }
        if self.free.len() < spare_segments(self.config.segments) {
            self.close_the_fullest();
        }
    }

    /// Has `partition` take nothing more until it has been merged.
    pub fn close(&mut self, partition: usize) {
        if !self.is_closed(partition) {
            self.partitions
                .update(partition, |state| state.is_closed = 1);
            self.closed.push_back((partition, self.newest_sequence));
        }
    }

    /// Makes sure that a merge is going to free some segments.
    pub(super) fn close_the_fullest(&mut self) {
        if self.is_merging() {
            return;
        }
        let count = self.config.partitions;
        let candidates = (self.hand..self.hand + CANDIDATES.min(count)).map(|at| at % count);
        let fullest = candidates.max_by_key(|&at| (self.partitions[at].count, self.fill(at)));
        self.hand = (self.hand + CANDIDATES) % count;
        self.close(fullest.expect("there is a partition"));
    }

    /// Whether any partition is being merged, or waits for that.
    pub fn is_merging(&self) -> bool {
        !self.closed.is_empty()
    }

    fn is_writing_to(&self, partition: usize) -> bool {
        let mut pages = self.writing.iter();
        pages.any(|(page, _)| page.partition as usize == partition)
    }

    /// Whether a merge is sure to come to `bucket`.
    pub fn awaits_merge(&self, bucket: u32) -> bool {
        let partition = bucket as usize / self.partition_buckets;
        self.is_closed(partition) && !self.has_passed(partition, bucket)
    }

    /// Readies `batch` for the next job of a merge, if there is one to do. That job rewrites the
    /// buckets that are returned; if they are none, it loads a segment.
    pub fn next_step(&self, batch: &mut Batch) -> Option<Range<u32>> {
        let &(number, _) = self.closed.front()?;
        if self.is_writing_to(number) {
            return None;
        }
        let (partition, buckets) = (&self.partitions[number], self.buckets_of(number));
        let next = partition.segments().get(batch.len());
        if let Some(&segment) = next {
            let lines = &self.lines[self.lines_of(segment)];
            batch.add_segment(
                self.seal_of(segment, 0),
                lines,
                buckets.start + partition.merged_buckets,
            );
        }
        for (nth, &segment) in partition.segments()[..batch.len()].iter().enumerate() {
            batch.set_pages(nth, &self.pages[self.pages_of(segment)]);
        }
        let first = buckets.start + partition.merged_buckets;
        let count = next.map_or(self.config.merge_buckets as u32, |_| 0);
        Some(first..buckets.end.min(first + count))
    }

    /// Takes in a job of a merge, which has passed `buckets` more. If those were the last, returns
    /// the partition, which is open again.
    pub fn finish_step(&mut self, batch: &mut Batch, buckets: usize) -> Option<usize> {
        let (number, _) = self.closed[0];
        let partition = self.partitions[number];
        for (nth, &segment) in partition.segments()[..batch.len()].iter().enumerate() {
            let (mut merged, mut lost) = (0, None);
            let pages = self.pages_of(segment);
            self.pages.update_range(pages, |pages| {
                for (ours, &theirs) in pages.iter_mut().zip(batch.pages(nth)) {
                    match (*ours, theirs) {
                        (LOST, _) => continue,
                        (items, LOST) => *lost.get_or_insert(0) += usize::from(items),
                        (items, left) => merged += usize::from(items - left),
                    }
                    *ours = theirs;
                }
            });
            self.metrics.sub_items(merged);
            if let Some(items) = lost {
                self.lose(number, Loss::FlashError, items);
            }
        }
        self.partitions
            .update(number, |state| state.merged_buckets += buckets as u32);
        if (self.partitions[number].merged_buckets as usize) < self.partition_buckets {
            return None;
        }
        batch.clear();
        self.closed.pop_front();
        self.free_segments(number);
        self.partitions
            .update(number, |state| state.has_been_merged = 1);
        Some(number)
    }

    fn free_segments(&mut self, partition: usize) {
        let partition = self.partitions.replace(partition, Partition::default());
        for &segment in partition.segments() {
            self.metrics.sub_items(self.items_in(segment));
            // A page has marks before it has a count, and must not pass for lost meanwhile.
            let pages = self.pages_of(segment);
            self.pages.update_range(pages, |pages| pages.fill(0));
            let generation = self.segments[segment as usize].generation.wrapping_add(1);
            self.segments.replace(
                segment as usize,
                Segment {
                    generation,
                    ..Segment::default()
                },
            );
            self.free.push_back(segment);
        }
    }

    /// Books the loss of `items` of `partition`, for a journal under the addresses of its buckets.
    fn lose(&self, partition: usize, loss: Loss, items: usize) {
        let Range { start, end } = self.buckets_of(partition);
        let [start, end] = [start, end].map(|bucket| {
            let number = self.config.pages() + bucket as usize;
            self.first_address + (number * self.page_bytes) as u64
        });
        self.metrics
            .lose(EventScope::Range(start, end), loss, items);
        self.metrics.sub_items(items);
    }

    /// Gives up `page`, and returns the buckets of its partition.
    pub fn lose_page(&mut self, page: PageId) -> Range<u32> {
        let (number, partition) = (self.number_of(page), page.partition as usize);
        let items = self.pages.replace(number, LOST);
        if items != LOST {
            self.lose(partition, Loss::FlashError, items.into());
        }
        self.buckets_of(partition)
    }

    pub fn partitions(&self) -> usize {
        self.config.partitions
    }

    /// Forgets all that `partition` holds, and returns how many pages that was.
    pub fn clear(&mut self, number: usize) -> usize {
        let partition = self.partitions[number];
        let segments = partition.segments().iter();
        let pages = segments
            .clone()
            .map(|&segment| self.pages_of(segment).len());
        let pages = pages.sum();
        if !self.is_closed(number) && !self.is_writing_to(number) {
            self.free_segments(number);
            return pages;
        }
        // The flush executor is using its segments, so they are left for a merge to free.
        for &segment in segments {
            self.metrics.sub_items(self.items_in(segment));
            let pages = self.pages_of(segment);
            self.pages.update_range(pages, |pages| pages.fill(LOST));
        }
        self.close(number);
        pages
    }
}
