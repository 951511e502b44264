//! Changes that wait in DRAM to be written to the log, or without a log to their bucket. There is
//! at most one change for each hash: a new record, or a tombstone, which is an empty record.
//!
//! The hashes are in the store, so every change survives a kill at least as a tombstone. Its record
//! survives too if the [`StagingJournal`] still has it.
//!
//! Each change is linked into as many as three lists: a bin of the hash table, the queue of its log
//! partition, and the list of all unsent changes. A change is *sent* once a job has taken it.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::{io, iter, mem};

use zerocopy::{FromBytes, IntoBytes};

use super::journal::{JournalRef, StagingJournal};
use crate::KeyHash;
use crate::flash::config::SmallConfig;
use crate::flash::engine::Sequence;
use crate::flash::format::{self, MIN_ITEM_BYTES};
use crate::item::key::scale;
use crate::raw::{IndexStore, StoredTable, Table};

/// The allocator's overhead for each record.
pub(in crate::flash) const HEAP_OVERHEAD_BYTES: usize = 24;

/// A position in the table of changes. Zero is no change: it ends a list, and its element is the
/// sentinel of the list of unsent changes.
type ChangeId = u32;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
struct StagedChange {
    hash: u64,
    /// The sequence number at which the change was staged, or zero once it has been sent.
    sequence: u64,
    /// The next change in the same bin, or in the free list.
    next: ChangeId,
    next_in_partition: ChangeId,
    /// The neighbours in the list of unsent changes.
    earlier: ChangeId,
    later: ChangeId,
}

/// The changes of one partition of the log, oldest first.
#[derive(Clone, Copy, Default)]
struct PartitionQueue {
    first: ChangeId,
    last: ChangeId,
    /// How much of a log page the changes would take.
    bytes: u32,
    /// Whether the partition is in `full_partitions`.
    is_listed: bool,
}

pub(super) struct Staging {
    changes: Table<StagedChange>,
    /// For recovery: the hash and the [`JournalRef`] of each change in use, and zeros for the
    /// others.
    stored: StoredTable<[u64; 2]>,
    journal: Option<StagingJournal>,
    /// The record of each change that has ever been used. It is empty for a tombstone.
    records: Vec<Box<[u8]>>,
    /// The first change in each bin of the hash table. All the changes of a bucket are in one bin.
    bins: Table<ChangeId>,
    /// A bucket's number shifted right by this much is its bin, so bins keep the order of positions.
    bin_shift: u32,
    free: ChangeId,
    len: usize,
    record_bytes: usize,
    max_record_bytes: usize,
    /// With a pool of extents, these are not the buckets on the device, and only serve to pick bins.
    buckets: usize,
    /// One for each partition. Empty without a log.
    queues: Vec<PartitionQueue>,
    /// The partitions that have had more than a page of changes, in the order in which they filled.
    full_partitions: VecDeque<u32>,
    page_room_bytes: usize,
}

fn heap_bytes(record_bytes: usize) -> usize {
    match record_bytes {
        0 => 0,
        bytes => bytes + HEAP_OVERHEAD_BYTES,
    }
}

/// How much of a log page a change with `record` counts as.
pub(super) fn page_bytes_for(record: &[u8]) -> usize {
    record.len().max(MIN_ITEM_BYTES)
}

impl Staging {
    /// The most memory that staging can use.
    pub fn bytes(config: &SmallConfig) -> usize {
        let partitions = config.log.map_or(0, |log| log.partitions);
        config.staged_changes * (size_of::<StagedChange>() + size_of::<Box<[u8]>>())
            + config.staged_changes.next_power_of_two() * size_of::<ChangeId>()
            + config.staged_bytes
            + partitions * (size_of::<PartitionQueue>() + size_of::<u32>())
    }

    pub fn new(
        config: &SmallConfig,
        store: &IndexStore,
        journal: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let partitions = config.log.map_or(0, |log| log.partitions);
        let mut records = Vec::with_capacity(config.staged_changes + 1);
        records.push(Box::default());
        Ok(Self {
            changes: Table::new(config.staged_changes + 1, false)?,
            stored: store.transient_table(config.staged_changes + 1),
            journal,
            records,
            bins: Table::new(config.staged_changes.next_power_of_two(), false)?,
            bin_shift: (config.buckets.next_power_of_two().ilog2())
                .saturating_sub(config.staged_changes.next_power_of_two().ilog2()),
            free: 0,
            len: 0,
            record_bytes: 0,
            max_record_bytes: config.staged_bytes,
            buckets: config.buckets,
            queues: vec![PartitionQueue::default(); partitions],
            full_partitions: VecDeque::with_capacity(partitions),
            page_room_bytes: format::bucket_room_bytes(config.bucket_bytes),
        })
    }

    /// Stages each change of an earlier run again, under the same [`ChangeId`].
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        let used = self
            .stored
            .iter()
            .rposition(|&[hash, _]| hash != 0)
            .unwrap_or(0);
        // Read every record first, because staging one writes to the journal.
        let read = |&[hash, journal_ref]: &[u64; 2]| -> (KeyHash, Box<[u8]>) {
            let journal = self.journal.as_ref();
            let record = journal.and_then(|journal| journal.find(KeyHash(hash), journal_ref));
            (KeyHash(hash), record.unwrap_or_default().into())
        };
        let changes: Vec<_> = self.stored[1..=used].iter().map(read).collect();
        self.records.resize(used + 1, Box::default());
        for (id, (hash, record)) in (1..).zip(changes) {
            self.change(id).next = mem::replace(&mut self.free, id);
            if hash.0 != 0 {
                self.set(hash, record, sequence.next());
                store.commit();
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.changes.len() - 1
    }

    fn change(&mut self, id: ChangeId) -> &mut StagedChange {
        &mut self.changes[id as usize]
    }

    #[inline]
    fn hash_of(&self, id: ChangeId) -> KeyHash {
        KeyHash(self.changes[id as usize].hash)
    }

    #[inline]
    fn bucket_at(&self, position: u64) -> u32 {
        scale(position, self.buckets) as u32
    }

    fn bucket_of(&self, id: ChangeId) -> u32 {
        self.bucket_at(self.hash_of(id).position())
    }

    fn partition_of(&self, id: ChangeId) -> Option<usize> {
        let partitions = self.queues.len();
        (partitions > 0).then(|| scale(self.hash_of(id).position(), partitions))
    }

    #[inline]
    fn bin_of(&self, bucket: u32) -> usize {
        (bucket >> self.bin_shift) as usize
    }

    #[inline]
    fn follow_links(
        &self,
        first: ChangeId,
        step: fn(&StagedChange) -> ChangeId,
    ) -> impl Iterator<Item = ChangeId> {
        let ids = iter::successors(Some(first), move |&id| {
            Some(step(&self.changes[id as usize]))
        });
        ids.take_while(|&id| id != 0)
    }

    #[inline]
    fn changes_in_bin(&self, bucket: u32) -> impl Iterator<Item = ChangeId> {
        self.follow_links(self.bins[self.bin_of(bucket)], |change| change.next)
    }

    #[inline]
    fn find(&self, hash: KeyHash) -> Option<ChangeId> {
        self.changes_in_bin(self.bucket_at(hash.position()))
            .find(|&id| self.hash_of(id) == hash)
    }

    /// The record staged for `hash`, which is empty for a tombstone.
    #[inline]
    pub fn get(&self, hash: KeyHash) -> Option<&[u8]> {
        Some(&self.records[self.find(hash)? as usize])
    }

    /// The staged records of the keys whose hashes have `positions`.
    pub fn records_in(&self, positions: RangeInclusive<u64>) -> impl Iterator<Item = &[u8]> {
        let [first, last] =
            [positions.start(), positions.end()].map(|&at| self.bin_of(self.bucket_at(at)));
        let bins = self.bins[first..=last].iter();
        let ids = bins.flat_map(|&first| self.follow_links(first, |change| change.next));
        let ids = ids.filter(move |&id| positions.contains(&self.hash_of(id).position()));
        ids.map(|id| &self.records[id as usize][..])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether a new record of `record_bytes` fits. Records leave a quarter of the table to
    /// tombstones, because a tombstone that does not fit costs a whole bucket.
    #[inline]
    pub fn has_room(&self, record_bytes: usize) -> bool {
        self.len < self.capacity() * 3 / 4
            && (self.record_bytes == 0
                || self.record_bytes + heap_bytes(record_bytes) <= self.max_record_bytes)
    }

    #[inline]
    pub fn has_room_for_tombstones(&self, count: usize) -> bool {
        self.len + count <= self.capacity()
    }

    /// Whether changes must be written without waiting for them to fill a page.
    pub fn is_nearly_full(&self) -> bool {
        self.len >= self.capacity() * 9 / 16
            || !self.has_room((self.max_record_bytes / 4).max(2 * self.page_room_bytes))
    }

    /// Stages `record` in place of any change for `hash`. If there is no such change, the caller
    /// must have checked that there is room.
    pub fn set(&mut self, hash: KeyHash, record: Box<[u8]>, sequence: u64) {
        let id = (self.find(hash)).unwrap_or_else(|| self.add(hash));
        self.set_record(id, record);
        // A change that is still unsent keeps its place in the order, because a flush may be
        // waiting for its sequence number.
        if self.change(id).sequence == 0 {
            let earlier = mem::replace(&mut self.change(0).earlier, id);
            self.change(earlier).later = id;
            let change = self.change(id);
            (change.sequence, change.earlier, change.later) = (sequence, earlier, 0);
        }
    }

    fn set_record(&mut self, id: ChangeId, record: Box<[u8]>) -> Box<[u8]> {
        let (heap, room) = (heap_bytes(record.len()), page_bytes_for(&record));
        let hash = self.hash_of(id);
        let journal_ref: JournalRef =
            (self.journal.as_mut()).map_or(0, |journal| journal.add(hash, &record));
        self.stored.replace(id as usize, [hash.0, journal_ref]);
        let old = mem::replace(&mut self.records[id as usize], record);
        self.record_bytes = self.record_bytes + heap - heap_bytes(old.len());
        if let Some(partition) = self.partition_of(id) {
            let bytes = &mut self.queues[partition].bytes;
            *bytes = *bytes + room as u32 - page_bytes_for(&old) as u32;
            self.list_if_full(partition);
        }
        old
    }

    /// Adds a tombstone to its bin and to its partition's queue.
    fn add(&mut self, hash: KeyHash) -> ChangeId {
        assert!(self.len < self.capacity());
        if self.free == 0 {
            self.free = self.records.len() as ChangeId;
            self.records.push(Box::default());
        }
        let (id, bin) = (self.free, self.bin_of(self.bucket_at(hash.position())));
        self.free = self.change(id).next;
        *self.change(id) = StagedChange {
            hash: hash.0,
            next: self.bins[bin],
            ..StagedChange::default()
        };
        self.bins[bin] = id;

        self.len += 1;
        if let Some(partition) = self.partition_of(id) {
            let queue = &mut self.queues[partition];
            queue.bytes += page_bytes_for(&[]) as u32;
            match (queue.first, mem::replace(&mut queue.last, id)) {
                (0, _) => queue.first = id,
                (_, last) => self.change(last).next_in_partition = id,
            }
        }
        id
    }

    /// Frees a change that has been sent, and returns its record.
    fn remove(&mut self, id: ChangeId) -> Box<[u8]> {
        let (bucket, next) = (self.bucket_of(id), self.change(id).next);
        let (bin, before) = (
            self.bin_of(bucket),
            self.changes_in_bin(bucket)
                .take_while(|&other| other != id)
                .last(),
        );
        match before {
            Some(before) => self.change(before).next = next,
            None => self.bins[bin] = next,
        }
        self.change(id).next = mem::replace(&mut self.free, id);
        self.stored.replace(id as usize, [0; 2]);
        self.len -= 1;
        let record = mem::take(&mut self.records[id as usize]);
        self.record_bytes -= heap_bytes(record.len());
        record
    }

    /// Takes a change out of the list of unsent changes, and returns its sequence number.
    fn mark_sent(&mut self, id: ChangeId) -> u64 {
        let StagedChange { earlier, later, .. } = *self.change(id);
        self.change(earlier).later = later;
        self.change(later).earlier = earlier;
        mem::take(&mut self.change(id).sequence)
    }

    /// The bucket, hash and sequence of the change that has waited longest to be sent.
    pub fn oldest_unsent(&self) -> Option<(u32, KeyHash, u64)> {
        let id = self.changes[0].later;
        (id != 0).then(|| {
            (
                self.bucket_of(id),
                self.hash_of(id),
                self.changes[id as usize].sequence,
            )
        })
    }

    /// Offers each unsent change of `bucket` to `take`, starting with the change for `first`. Those
    /// that `take` accepts can still be found until [`remove_sent`](Self::remove_sent).
    pub fn send(
        &mut self,
        bucket: u32,
        first: KeyHash,
        mut take: impl FnMut(KeyHash, &[u8]) -> bool,
    ) {
        let mut offer = |this: &mut Self, id: ChangeId| {
            let is_unsent = this.bucket_of(id) == bucket && this.change(id).sequence != 0;
            if is_unsent && take(this.hash_of(id), &this.records[id as usize]) {
                this.mark_sent(id);
            }
        };
        if let Some(id) = self.find(first) {
            offer(self, id);
        }
        self.for_each_in_bin(bucket, offer);
    }

    /// Removes the changes of `bucket` that were sent and have not been replaced since, and calls
    /// `visit` for each.
    pub fn remove_sent(&mut self, bucket: u32, mut visit: impl FnMut(KeyHash, &[u8])) {
        self.for_each_in_bin(bucket, |this, id| {
            if this.bucket_of(id) == bucket && this.change(id).sequence == 0 {
                visit(this.hash_of(id), &this.remove(id));
            }
        });
    }

    fn for_each_in_bin(&mut self, bucket: u32, mut act: impl FnMut(&mut Self, ChangeId)) {
        let mut id = self.bins[self.bin_of(bucket)];
        while id != 0 {
            let next = self.change(id).next;
            act(self, id);
            id = next;
        }
    }

    fn is_full(&self, partition: usize) -> bool {
        self.queues[partition].bytes as usize > self.page_room_bytes
    }

    /// Makes `partition` a candidate for [`first_full`](Self::first_full), if it has more than a
    /// page of changes.
    pub fn list_if_full(&mut self, partition: usize) {
        if self.is_full(partition) && !mem::replace(&mut self.queues[partition].is_listed, true) {
            self.full_partitions.push_back(partition as u32);
        }
    }

    /// The open partition that has waited longest with more than a page of changes. A partition
    /// that `is_open` rejects is forgotten, and must be [listed](Self::list_if_full) again when it
    /// reopens.
    pub fn first_full(&mut self, is_open: impl Fn(usize) -> bool) -> Option<usize> {
        loop {
            let partition = *self.full_partitions.front()? as usize;
            if self.is_full(partition) && is_open(partition) {
                return Some(partition);
            }
            self.full_partitions.pop_front();
            self.queues[partition].is_listed = false;
        }
    }

    /// Removes the oldest change of `partition` if it fits in `room_bytes` of a page, and returns
    /// its hash, record and sequence number.
    pub fn take(
        &mut self,
        partition: usize,
        room_bytes: usize,
    ) -> Option<(KeyHash, Box<[u8]>, u64)> {
        let queue = &mut self.queues[partition];
        let (id, bytes) = (
            queue.first,
            page_bytes_for(&self.records[queue.first as usize]),
        );
        if id == 0 || bytes > room_bytes {
            return None;
        }
        queue.first = self.changes[id as usize].next_in_partition;
        queue.bytes -= bytes as u32;
        let sequence = self.mark_sent(id);
        Some((self.hash_of(id), self.remove(id), sequence))
    }

    /// Turns the `nth` change, if there is one, into a tombstone. False if there is no later change either.
    pub fn erase(&mut self, nth: usize) -> bool {
        if (self.records.get(nth + 1)).is_some_and(|record| !record.is_empty()) {
            self.set_record(nth as ChangeId + 1, Box::default());
        }
        nth + 2 < self.records.len()
    }

    /// How many records are staged.
    pub fn count_records(&self) -> usize {
        self.records
            .iter()
            .filter(|record| !record.is_empty())
            .count()
    }

    /// Checks all the lists. `may_be_sent` says which buckets may have changes that have been sent.
    pub fn validate(&self, may_be_sent: impl Fn(u32) -> bool) {
        let follow_links = |first: ChangeId, step: fn(&StagedChange) -> ChangeId| {
            self.follow_links(first, step).take(self.records.len())
        };
        let sequence_of = |id: ChangeId| self.changes[id as usize].sequence;
        let record_of = |id: ChangeId| &self.records[id as usize][..];
        let bins = self.bins.iter();
        let staged: Vec<ChangeId> = bins.flat_map(|&id| follow_links(id, |c| c.next)).collect();
        assert_eq!(staged.len(), self.len);
        assert_eq!(
            follow_links(self.free, |c| c.next).count() + self.len + 1,
            self.records.len()
        );
        for &id in &staged {
            assert_eq!(self.find(self.hash_of(id)), Some(id));
            assert!(sequence_of(id) != 0 || may_be_sent(self.bucket_of(id)));
        }
        let unsent: Vec<u64> = follow_links(self.changes[0].later, |c| c.later)
            .map(sequence_of)
            .collect();
        assert!(unsent.is_sorted());
        assert_eq!(
            unsent.len(),
            staged.iter().filter(|&&id| sequence_of(id) != 0).count()
        );
        let records = staged.iter().map(|&id| heap_bytes(record_of(id).len()));
        assert_eq!(records.sum::<usize>(), self.record_bytes);
        for queue in &self.queues {
            let room = follow_links(queue.first, |c| c.next_in_partition)
                .map(|id| page_bytes_for(record_of(id)));
            assert_eq!(room.sum::<usize>(), queue.bytes as usize);
        }
    }
}
