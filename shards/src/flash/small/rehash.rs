//! The part of a merge job that moves a partition to a new run of buckets: reading the old buckets, and
//! sorting their records by new bucket.

use std::cmp::Reverse;
use std::ops::Range;

use slabtier_io::IoBuf;

use super::bucket_map::bucket_in_run;
use super::buckets::{BucketState, BucketTable, HitMask, hit_bit};
use crate::flash::engine::JobRead;
use crate::flash::format::{self, BUCKET_HEADER_BYTES, ChecksumSeed, max_bucket_items};
use crate::{KeyHash, KeyHasher};

/// A move leaves a partition at least one in this many of its buckets.
pub(super) const MAX_SHRINK: usize = 4;

/// The most old buckets that one job reads. One new bucket may need [`MAX_SHRINK`] of them, and parts of two more.
pub(super) fn max_old_buckets(merge_buckets: usize) -> usize {
    merge_buckets.max(MAX_SHRINK + 2)
}

struct OldBucket {
    seed: ChecksumSeed,
    hits: HitMask,
    items: usize,
    is_unreadable: bool,
}

#[derive(Clone, Copy)]
struct OldRecord {
    hash: KeyHash,
    new_bucket: u32,
    /// Where the record is in the buffer.
    start: u32,
    len: u16,
    /// How many records of its old bucket are newer.
    age: u16,
    is_hit: bool,
}

#[derive(Default)]
pub(super) struct Rehash {
    /// The buckets that the job reads.
    pub old_range: Range<u32>,
    old_buckets: Vec<OldBucket>,
    new_run: Range<u32>,
    partitions: usize,
    bucket_bytes: usize,
    pub buf: IoBuf,
    /// By new bucket, and then oldest first.
    records: Vec<OldRecord>,
}

impl Rehash {
    /// The most memory that moving adds to a merge job. A part that is not at the start of the buffer is
    /// read into a copy.
    pub fn bytes(merge_buckets: usize, bucket_bytes: usize) -> usize {
        let record_bytes = max_bucket_items(bucket_bytes) * size_of::<OldRecord>();
        max_old_buckets(merge_buckets) * (2 * bucket_bytes + record_bytes + size_of::<OldBucket>())
    }

    /// Prepares to move the records of `old_range` to `new_run`, in one of `partitions`.
    pub fn reset(
        &mut self,
        old_range: Range<u32>,
        new_run: Range<u32>,
        partitions: usize,
        table: &BucketTable,
    ) {
        self.old_buckets.clear();
        self.old_buckets
            .extend(old_range.clone().map(|bucket| OldBucket {
                seed: table.seed(bucket),
                hits: table.hits(bucket),
                items: table.state(bucket).items(),
                is_unreadable: false,
            }));
        (self.old_range, self.new_run) = (old_range, new_run);
        (self.partitions, self.bucket_bytes) = (partitions, table.bucket_bytes());
        self.records.clear();
    }

    /// Prepares the buffer, and returns the reads of the old buckets from the first to the last that has items.
    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        let last = self.old_buckets.iter().rposition(|bucket| bucket.items > 0);
        let (count, mut reads) = (last.map_or(0, |last| last + 1), Vec::new());
        for (nth, bucket) in self.old_buckets[..count].iter().enumerate() {
            let bytes = nth * self.bucket_bytes..(nth + 1) * self.bucket_bytes;
            JobRead {
                address: bucket.seed.address,
                bytes,
            }
            .add_to(&mut reads);
        }
        if self.buf.len() < count * self.bucket_bytes {
            self.buf = IoBuf::default();
            self.buf = IoBuf::new(count * self.bucket_bytes);
        }
        reads
    }

    /// Finds the records for the new buckets from `first_bucket` on. An earlier job has moved the others.
    /// True if a bucket was read but is damaged.
    pub fn load(&mut self, was_read: bool, first_bucket: u32, hasher: &KeyHasher) -> bool {
        let max_items = max_bucket_items(self.bucket_bytes);
        self.records
            .reserve_exact(self.old_buckets.len() * max_items);
        for (nth, bucket) in self
            .old_buckets
            .iter_mut()
            .enumerate()
            .filter(|(_, bucket)| bucket.items > 0)
        {
            let page = &self.buf[nth * self.bucket_bytes..][..self.bucket_bytes];
            let stored = was_read
                .then(|| format::decode_bucket(page, bucket.seed))
                .flatten();
            bucket.is_unreadable = stored.is_none();
            let (first, mut start) = (
                self.records.len(),
                nth * self.bucket_bytes + BUCKET_HEADER_BYTES,
            );
            for (place, (record, encoded)) in format::records(stored.unwrap_or_default())
                .take(max_items)
                .enumerate()
            {
                let hash = record.key(hasher).hash;
                self.records.push(OldRecord {
                    hash,
                    new_bucket: bucket_in_run(&self.new_run, hash.position(), self.partitions),
                    start: start as u32,
                    len: encoded.len() as u16,
                    age: 0,
                    is_hit: bucket.hits & hit_bit(place, bucket.items) != 0,
                });
                start += encoded.len();
            }
            (self.records[first..].iter_mut().rev().zip(0..))
                .for_each(|(record, age)| record.age = age);
        }
        self.records
            .retain(|record| record.new_bucket >= first_bucket);
        (self.records)
            .sort_unstable_by_key(|record| (record.new_bucket, Reverse(record.age), record.start));
        was_read && self.old_buckets.iter().any(|bucket| bucket.is_unreadable)
    }

    fn records_from(&self, bucket: u32) -> &[OldRecord] {
        &self.records[self
            .records
            .partition_point(|record| record.new_bucket < bucket)..]
    }

    /// The old records of the new `bucket` that have or have not been read, oldest first.
    pub fn records_of(&self, bucket: u32, is_hit: bool) -> impl Iterator<Item = (KeyHash, &[u8])> {
        let own = (self.records_from(bucket).iter())
            .take_while(move |record| record.new_bucket == bucket);
        (own.filter(move |record| record.is_hit == is_hit)).map(|record| {
            (
                record.hash,
                &self.buf[record.start as usize..][..record.len.into()],
            )
        })
    }

    /// Whether the records of `old_bucket` were lost to a failed read or a bad checksum.
    pub fn is_unreadable(&self, old_bucket: u32) -> bool {
        self.old_buckets[(old_bucket - self.old_range.start) as usize].is_unreadable
    }

    /// Sets `state` to the items that `old_bucket` still has, once the new buckets before `next_bucket` have
    /// theirs.
    pub fn keep_unmoved(
        &self,
        old_bucket: u32,
        next_bucket: u32,
        state: &mut BucketState<&mut [u8]>,
    ) {
        let nth = (old_bucket - self.old_range.start) as usize;
        let unmoved = self.records_from(next_bucket).iter();
        let own = unmoved.filter(|record| record.start as usize / self.bucket_bytes == nth);
        state.set_items(
            own.map(|record| record.hash)
                .collect::<Vec<_>>()
                .into_iter(),
        );
    }
}
