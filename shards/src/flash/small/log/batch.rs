//! One partition's log while it is merged: its pages, read once, and a copy of its index. With
//! those the flush executor finds of each record what a get would, so that a merge keeps exactly
//! the records that could be found before it.

use slabtier_io::IoBuf;

use super::index::{Line, Mark};
use super::{LINE_SLOTS, LOST};
use crate::flash::LogConfig;
use crate::flash::format::{self, ChecksumSeed};
use crate::item::key::scale;
use crate::{KeyHash, KeyHasher};

/// A record of the log.
#[derive(Clone, Copy)]
struct Entry {
    hash: KeyHash,
    /// Where it is in its page.
    start: u16,
    len: u16,
    page: u16,
    segment: u16,
}

#[derive(Default)]
struct SegmentCopy {
    buf: IoBuf,
    /// That of its first page.
    seal: ChecksumSeed,
    lines: Vec<Line>,
    /// How many items of each page are yet to be merged, or [`LOST`].
    pages: Vec<u16>,
    /// Where the entries of each page start, and where those of the last end.
    starts: Vec<u32>,
}

pub(in crate::flash) struct Batch {
    config: LogConfig,
    page_bytes: usize,
    buckets: usize,
    /// Those before this one were merged by an earlier run.
    first_bucket: u32,
    /// The first `len` are in use.
    segments: Vec<SegmentCopy>,
    len: usize,
    /// In the order of the log.
    entries: Vec<Entry>,
    /// The bucket and the number of each entry that is yet to be merged, the next one last.
    queue: Vec<(u32, u32)>,
}

/// Where a get ends.
#[derive(PartialEq, Eq)]
enum End {
    Bucket,
    Page { segment: usize, page: usize },
    Gone,
}

impl Batch {
    /// All the memory that one can come to hold.
    pub fn bytes(config: &LogConfig, page_bytes: usize) -> usize {
        let slot_bytes = size_of::<u32>() + size_of::<Entry>() + size_of::<(u32, u32)>();
        let pages_bytes = (config.segment_pages + 1) * (page_bytes + 8);
        config.partition_segments * (pages_bytes + config.segment_lines * LINE_SLOTS * slot_bytes)
    }

    /// It gets its memory when it is first used.
    pub fn new(config: LogConfig, page_bytes: usize, buckets: usize) -> Self {
        let segments = (0..config.partition_segments).map(|_| SegmentCopy::default());
        Self {
            segments: segments.collect(),
            len: 0,
            entries: Vec::new(),
            queue: Vec::new(),
            config,
            page_bytes,
            buckets,
            first_bucket: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
        self.entries.clear();
        self.queue.clear();
    }

    pub(super) fn add_segment(&mut self, seal: ChecksumSeed, lines: &[Line], first_bucket: u32) {
        self.first_bucket = first_bucket;
        let segment = &mut self.segments[self.len];
        segment.seal = seal;
        lines.clone_into(&mut segment.lines);
        self.len += 1;
    }

    pub(super) fn set_pages(&mut self, segment: usize, pages: &[u16]) {
        pages.clone_into(&mut self.segments[segment].pages);
    }

    pub(super) fn pages(&self, segment: usize) -> &[u16] {
        &self.segments[segment].pages
    }

    /// The buffer of the segment that was added last.
    pub fn buffer(&mut self) -> &mut IoBuf {
        &mut self.segments[self.len - 1].buf
    }

    /// Readies that buffer, and returns the address and the length of what it needs to be read.
    pub fn prepare_read(&mut self) -> Option<(u64, usize)> {
        let segment = &mut self.segments[self.len - 1];
        let last = segment.pages.iter().rposition(|&items| items != LOST)?;
        if segment.buf.is_empty() {
            segment.buf = IoBuf::new(self.config.segment_pages * self.page_bytes);
        }
        Some((segment.seal.address, (last + 1) * self.page_bytes))
    }

    /// Finds the records of the segment that was added last. True if a page was damaged.
    pub fn load(&mut self, was_read: bool, hasher: &KeyHasher) -> bool {
        let most = self.config.partition_segments * self.config.max_slots();
        self.entries.reserve_exact(most - self.entries.len());
        self.queue.reserve_exact(most - self.queue.len());
        let (first, mut is_damaged) = (self.entries.len(), false);
        let bucket_of = |entry: &Entry| scale(entry.hash.position(), self.buckets) as u32;
        let segment = &mut self.segments[self.len - 1];
        segment.starts.clear();
        for (page, items) in segment.pages.iter_mut().enumerate() {
            segment.starts.push(self.entries.len() as u32);
            let at = page * self.page_bytes;
            let seal = segment.seal.at(segment.seal.address + at as u64);
            let stored = (was_read && *items != LOST)
                .then(|| format::decode_bucket(&segment.buf[at..][..self.page_bytes], seal))
                .flatten();
            let before = self.entries.len();
            let mut start = format::BUCKET_HEADER_BYTES;
            for (record, encoded) in format::records(stored.unwrap_or_default()).take(most - before)
            {
                self.entries.push(Entry {
                    hash: record.key(hasher).hash,
                    start: start as u16,
                    len: encoded.len() as u16,
                    page: page as u16,
                    segment: self.len as u16 - 1,
                });
                start += encoded.len();
            }
            let unmerged = self.entries[before..]
                .iter()
                .filter(|entry| bucket_of(entry) >= self.first_bucket);
            if stored.is_none() || unmerged.count() != usize::from(*items) {
                self.entries.truncate(before);
                is_damaged |= was_read && *items != LOST;
                *items = LOST;
            }
        }
        segment.starts.push(self.entries.len() as u32);
        let added = (first as u32..).zip(&self.entries[first..]);

        let added = added.map(|(number, entry)| (bucket_of(entry), number));
        self.queue
            .extend(added.filter(|&(bucket, _)| bucket >= self.first_bucket));
        self.queue.sort_unstable_by(|a, b| b.cmp(a));
        is_damaged
    }

    fn follow(&self, hash: KeyHash) -> End {
        let probe = self.config.probe(hash);
        for (segment, copy) in self.segments[..self.len].iter().enumerate().rev() {
            let mut pages = usize::MAX;
            while let Some(mark) = probe.first(&copy.lines, pages) {
                let page = match mark {
                    Mark::Page(page) if copy.pages[page] != LOST => page,
                    _ => return End::Gone,
                };
                let entries = copy.starts[page] as usize..copy.starts[page + 1] as usize;
                let mut entries = self.entries[entries].iter();
                if entries.any(|entry| self.config.confuses(entry.hash, hash)) {
                    return End::Page { segment, page };
                }
                pages = page;
            }
        }
        End::Bucket
    }

    /// Whether the log has outdated what the bucket holds for `hash`.
    pub fn outdates(&self, hash: KeyHash) -> bool {
        self.follow(hash) != End::Bucket
    }

    /// Shows `take` each current record for `bucket`, oldest first. Buckets come in order.
    pub fn take_records(&mut self, bucket: u32, mut take: impl FnMut(KeyHash, &[u8])) {
        while let Some((_, number)) = self.queue.pop_if(|(other, _)| *other <= bucket) {
            let entry = self.entries[number as usize];
            let (segment, page) = (entry.segment.into(), entry.page.into());
            let is_current = self.follow(entry.hash) == End::Page { segment, page };
            let copy = &mut self.segments[segment];
            if copy.pages[page] != LOST {
                copy.pages[page] -= 1;
            }
            if is_current {
                let start = page * self.page_bytes + usize::from(entry.start);
                take(entry.hash, &copy.buf[start..][..entry.len.into()]);
            }
        }
    }
}
