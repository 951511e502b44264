//! A merge's copy of one log partition: its pages, which are read once, and its index.
//!
//! With this copy the flush executor decides about each record exactly as a get would. A merge
//! therefore keeps just the records that could be found before it.

use std::ops::Range;

use slabtier_io::IoBuf;

use super::index::{self, LINE_SLOTS, LogLine, LogMark, LogProbe};
use super::segments::LOST_PAGE;
use crate::flash::config::LogConfig;
use crate::flash::engine::JobRead;
use crate::flash::format::{self, ChecksumSeed};
use crate::flash::small::bucket_map::bucket_in_run;
use crate::{KeyHash, KeyHasher};

/// Where a record is in the snapshot.
#[derive(Clone, Copy)]
struct LoggedRecord {
    hash: KeyHash,
    /// The record's offset in its page.
    start: u16,
    len: u16,
    page: u16,
    segment: u16,
}

#[derive(Default)]
struct SegmentCopy {
    buf: IoBuf,
    /// The checksum seed of the first page of each of the segment's blocks.
    seeds: Vec<ChecksumSeed>,
    lines: Vec<LogLine>,
    /// For each page, how many of its items have not been merged yet, or [`LOST_PAGE`].
    page_items: Vec<u16>,
    /// The position in `records` of each page's first record, and then the end of the last page's.
    page_starts: Vec<u32>,
}

pub(in crate::flash::small) struct PartitionSnapshot {
    config: LogConfig,
    page_bytes: usize,
    /// How many pages of a segment at a time lie side by side on the device.
    block_pages: usize,
    /// The run of buckets that the merge writes.
    run: Range<u32>,
    /// The buckets before this one were merged by an earlier run.
    first_bucket: u32,
    /// The first `segment_count` are in use, oldest first.
    segments: Vec<SegmentCopy>,
    segment_count: usize,
    /// In the order in which they were logged.
    records: Vec<LoggedRecord>,
    /// The bucket and the position in `records` of each unmerged record, in descending order.
    queue: Vec<(u32, u32)>,
}

/// Where a get's search for a key would end.
#[derive(PartialEq, Eq)]
enum SearchEnd {
    Bucket,
    Page { segment: usize, page: usize },
    Hidden,
}

impl PartitionSnapshot {
    /// The most memory that a snapshot can use.
    pub fn bytes(config: &LogConfig, page_bytes: usize) -> usize {
        let slot_bytes = size_of::<u32>() + size_of::<LoggedRecord>() + size_of::<(u32, u32)>();
        let pages_bytes = (config.segment_pages + 1) * (page_bytes + 8);
        config.partition_segments * (pages_bytes + config.segment_lines * LINE_SLOTS * slot_bytes)
    }

    /// An empty snapshot. Its buffers are allocated when they are first used.
    pub fn new(config: LogConfig, page_bytes: usize) -> Self {
        let segments = (0..config.partition_segments).map(|_| SegmentCopy::default());
        Self {
            segments: segments.collect(),
            segment_count: 0,
            records: Vec::new(),
            queue: Vec::new(),
            config,
            page_bytes,
            block_pages: config.segment_pages,
            run: 0..0,
            first_bucket: 0,
        }
    }

    pub fn segment_count(&self) -> usize {
        self.segment_count
    }

    pub fn clear(&mut self) {
        self.segment_count = 0;
        self.records.clear();
        self.queue.clear();
    }

    /// Sets the `run` of buckets that the merge writes, and the first of them that it has not written.
    pub(super) fn set_target(&mut self, run: Range<u32>, first_bucket: u32) {
        (self.run, self.first_bucket) = (run, first_bucket);
    }

    /// Adds a segment whose blocks of `block_pages` have `seeds`, and whose index has `lines`.
    pub(super) fn add_segment(
        &mut self,
        seeds: Vec<ChecksumSeed>,
        block_pages: usize,
        lines: &[LogLine],
    ) {
        self.block_pages = block_pages;
        let segment = &mut self.segments[self.segment_count];
        segment.seeds = seeds;
        lines.clone_into(&mut segment.lines);
        self.segment_count += 1;
    }

    pub(super) fn set_page_items(&mut self, segment: usize, pages: &[u16]) {
        pages.clone_into(&mut self.segments[segment].page_items);
    }

    pub(super) fn page_items(&self, segment: usize) -> &[u16] {
        &self.segments[segment].page_items
    }

    /// The buffer of the segment that was added last.
    pub fn buffer(&mut self) -> &mut IoBuf {
        &mut self.segments[self.segment_count - 1].buf
    }

    /// Prepares the buffer of the segment that was added last, and returns the reads of its pages. There
    /// are none if all its pages are lost.
    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        let (segment, mut reads) = (&mut self.segments[self.segment_count - 1], Vec::new());
        let blocks = segment
            .page_items
            .chunks(self.block_pages)
            .zip(&segment.seeds);
        for (nth, (pages, seed)) in blocks.enumerate() {
            if let Some(last) = pages.iter().rposition(|&items| items != LOST_PAGE) {
                let start = nth * self.block_pages * self.page_bytes;
                let bytes = start..start + (last + 1) * self.page_bytes;
                JobRead {
                    address: seed.address,
                    bytes,
                }
                .add_to(&mut reads);
            }
        }
        if segment.buf.is_empty() && !reads.is_empty() {
            segment.buf = IoBuf::new(self.config.segment_pages * self.page_bytes);
        }
        reads
    }

    /// Finds the records of the segment that was added last. A page that is unreadable, or that has
    /// other than the expected number of items, becomes lost. True if a page was read but is
    /// damaged.
    pub fn load(&mut self, was_read: bool, hasher: &KeyHasher) -> bool {
        let max_records = self.config.partition_segments * index::max_used_slots(&self.config);
        self.records.reserve_exact(max_records - self.records.len());
        self.queue.reserve_exact(max_records - self.queue.len());
        let (first, mut is_damaged) = (self.records.len(), false);
        let bucket_of = |logged: &LoggedRecord| {
            bucket_in_run(&self.run, logged.hash.position(), self.config.partitions)
        };
        let segment = &mut self.segments[self.segment_count - 1];
        segment.page_starts.clear();
        for (page, items) in segment.page_items.iter_mut().enumerate() {
            segment.page_starts.push(self.records.len() as u32);
            let at = page * self.page_bytes;
            let seed = segment.seeds[page / self.block_pages]
                .offset_by(page % self.block_pages * self.page_bytes);
            let stored = (was_read && *items != LOST_PAGE)
                .then(|| format::decode_bucket(&segment.buf[at..][..self.page_bytes], seed))
                .flatten();
            let before = self.records.len();
            let mut start = format::BUCKET_HEADER_BYTES;
            for (record, encoded) in
                format::records(stored.unwrap_or_default()).take(max_records - before)
            {
                self.records.push(LoggedRecord {
                    hash: record.key(hasher).hash,
                    start: start as u16,
                    len: encoded.len() as u16,
                    page: page as u16,
                    segment: self.segment_count as u16 - 1,
                });
                start += encoded.len();
            }
            let unmerged = self.records[before..]
                .iter()
                .filter(|logged| bucket_of(logged) >= self.first_bucket);
            if stored.is_none() || unmerged.count() != usize::from(*items) {
                self.records.truncate(before);
                is_damaged |= was_read && *items != LOST_PAGE;
                *items = LOST_PAGE;
            }
        }
        segment.page_starts.push(self.records.len() as u32);
        let added = (first as u32..).zip(&self.records[first..]);
        let added = added.map(|(number, logged)| (bucket_of(logged), number));
        self.queue
            .extend(added.filter(|&(bucket, _)| bucket >= self.first_bucket));
        self.queue.sort_unstable_by(|a, b| b.cmp(a));
        is_damaged
    }

    fn search(&self, hash: KeyHash) -> SearchEnd {
        let probe = LogProbe::new(&self.config, hash);
        for (segment, copy) in self.segments[..self.segment_count].iter().enumerate().rev() {
            let mut pages = usize::MAX;
            while let Some(mark) = probe.newest_mark(&copy.lines, pages) {
                let page = match mark {
                    LogMark::Page(page) if copy.page_items[page] != LOST_PAGE => page,
                    _ => return SearchEnd::Hidden,
                };
                let records = copy.page_starts[page] as usize..copy.page_starts[page + 1] as usize;
                let mut records = self.records[records].iter();
                if records.any(|logged| index::collides(&self.config, logged.hash, hash)) {
                    return SearchEnd::Page { segment, page };
                }
                pages = page;
            }
        }
        SearchEnd::Bucket
    }

    /// Whether the log makes the bucket's own record for `hash` out of date.
    pub fn overrides(&self, hash: KeyHash) -> bool {
        self.search(hash) != SearchEnd::Bucket
    }

    /// Calls `take` for each current record of `bucket`, oldest first. Buckets must be asked for in
    /// ascending order.
    pub fn take_records(&mut self, bucket: u32, mut take: impl FnMut(KeyHash, &[u8])) {
        while let Some((_, number)) = self.queue.pop_if(|(other, _)| *other <= bucket) {
            let logged = self.records[number as usize];
            let (segment, page) = (logged.segment.into(), logged.page.into());
            let is_current = self.search(logged.hash) == SearchEnd::Page { segment, page };
            let copy = &mut self.segments[segment];
            if copy.page_items[page] != LOST_PAGE {
                copy.page_items[page] -= 1;
            }
            if is_current {
                let start = page * self.page_bytes + usize::from(logged.start);
                take(logged.hash, &copy.buf[start..][..logged.len.into()]);
            }
        }
    }
}
