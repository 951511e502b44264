//! Changes that wait in DRAM for their page of the log, or without one for their bucket: at most
//! one for each hash, either a new record or a tombstone.
//!
//! The hashes are in a store, so each change outlasts its process as a tombstone at least. Its
//! record does too if a [`StagingJournal`] still has that.

use std::collections::VecDeque;
use std::{io, iter, mem};

use zerocopy::{FromBytes, IntoBytes};

use super::MIN_ITEM_BYTES;
use super::mirror::{Receipt, StagingJournal};
use crate::KeyHash;
use crate::flash::{Sequence, SmallConfig, format};
use crate::item::key::scale;
use crate::raw::{IndexStore, Stored, Table};

/// What the allocator adds to a record.
pub(crate) const HEAP_OVERHEAD_BYTES: usize = 24;

/// Index 0 is no change: it ends chains, and closes the ring of unsent changes.
type ChangeId = u32;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Change {
    hash: u64,
    /// When it was staged; zero once a merge has taken it along.
    sequence: u64,
    /// The next in its chain, or in the stack of free ones.
    next: ChangeId,
    next_in_partition: ChangeId,
    earlier: ChangeId,
    later: ChangeId,
}

/// The changes of one partition of the log, oldest first.
#[derive(Clone, Copy, Default)]
struct Queue {
    first: ChangeId,
    last: ChangeId,
    /// How much of a page they would take.
    bytes: u32,
    is_listed: bool,
}

pub(super) struct Staging {
    changes: Table<Change>,
    /// For a later run: the hash and the [`Receipt`] of each change that is in use, and otherwise zeros.
    kept: Stored<[u64; 2]>,
    mirror: Option<StagingJournal>,
    /// Of each change that has ever been used. Empty for a tombstone.
    records: Vec<Box<[u8]>>,
    /// The changes of one bucket are all in one chain.
    chains: Table<ChangeId>,
    free: ChangeId,
    len: usize,
    record_bytes: usize,
    max_record_bytes: usize,
    buckets: usize,
    /// None without a log.
    queues: Vec<Queue>,
    /// The partitions that have had more than a page of changes.
    full: VecDeque<u32>,
    page_room_bytes: usize,
}

fn heap_bytes(record_bytes: usize) -> usize {
    match record_bytes {
        0 => 0,
        bytes => bytes + HEAP_OVERHEAD_BYTES,
    }
}

/// How much of a page's room a change counts as.
pub(super) fn room_taken_by(record: &[u8]) -> usize {
    record.len().max(MIN_ITEM_BYTES)
}

impl Staging {
    /// All the memory that it can come to hold.
    pub fn bytes(config: &SmallConfig) -> usize {
        let partitions = config.log.map_or(0, |log| log.partitions);
        config.staged_changes * (size_of::<Change>() + size_of::<Box<[u8]>>())
            + config.staged_changes.next_power_of_two() * size_of::<ChangeId>()
            + config.staged_bytes
            + partitions * (size_of::<Queue>() + size_of::<u32>())
    }

    pub fn new(
        config: &SmallConfig,
        store: &IndexStore,
        mirror: Option<StagingJournal>,
    ) -> io::Result<Self> {
        let partitions = config.log.map_or(0, |log| log.partitions);
        let mut records = Vec::with_capacity(config.staged_changes + 1);
        records.push(Box::default());
        Ok(Self {
            changes: Table::new(config.staged_changes + 1, false)?,
            kept: store.passing(config.staged_changes + 1),
            mirror,
            records,
            chains: Table::new(config.staged_changes.next_power_of_two(), false)?,
            free: 0,
            len: 0,
            record_bytes: 0,
            max_record_bytes: config.staged_bytes,
            buckets: config.buckets,
            queues: vec![Queue::default(); partitions],
            full: VecDeque::with_capacity(partitions),
            page_room_bytes: format::bucket_room_bytes(config.bucket_bytes),
        })
    }

    /// Stages each change of an earlier run again, in the same place.
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        let used = self
            .kept
            .iter()
            .rposition(|&[hash, _]| hash != 0)
            .unwrap_or(0);
        // All are read first, since staging one writes to the mirror.
        let read = |&[hash, receipt]: &[u64; 2]| -> (KeyHash, Box<[u8]>) {
            let mirror = self.mirror.as_ref();
            let record = mirror.and_then(|mirror| mirror.find(KeyHash(hash), receipt));
            (KeyHash(hash), record.unwrap_or_default().into())
        };
        let changes: Vec<_> = self.kept[1..=used].iter().map(read).collect();
        self.records.resize(used + 1, Box::default());
        for (id, (hash, record)) in (1..).zip(changes) {
            self.change(id).next = mem::replace(&mut self.free, id);
            if hash.0 != 0 {
                let bucket = scale(hash.position(), self.buckets) as u32;
                self.set(bucket, hash, record, sequence.next());
                store.commit();
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.changes.len() - 1
    }

    fn change(&mut self, id: ChangeId) -> &mut Change {
        &mut self.changes[id as usize]
    }

    #[inline]
    fn hash_of(&self, id: ChangeId) -> KeyHash {
        KeyHash(self.changes[id as usize].hash)
    }

    fn bucket_of(&self, id: ChangeId) -> u32 {
        scale(self.hash_of(id).position(), self.buckets) as u32
    }

    fn partition_of(&self, id: ChangeId) -> Option<usize> {
        let partitions = self.queues.len();
        (partitions > 0).then(|| scale(self.hash_of(id).position(), partitions))
    }

    #[inline]
    fn chain_of(&self, bucket: u32) -> usize {
        bucket as usize & (self.chains.len() - 1)
    }

    #[inline]
    fn list(
        &self,
        first: ChangeId,
        step: fn(&Change) -> ChangeId,
    ) -> impl Iterator<Item = ChangeId> {
        let ids = iter::successors(Some(first), move |&id| {
            Some(step(&self.changes[id as usize]))
        });
        ids.take_while(|&id| id != 0)
    }

    #[inline]
    fn chain(&self, bucket: u32) -> impl Iterator<Item = ChangeId> {
        self.list(self.chains[self.chain_of(bucket)], |change| change.next)
    }

    #[inline]
    fn find(&self, bucket: u32, hash: KeyHash) -> Option<ChangeId> {
        self.chain(bucket).find(|&id| self.hash_of(id) == hash)
    }

    /// The record staged for `hash`, which is empty for a tombstone.
    #[inline]
    pub fn get(&self, bucket: u32, hash: KeyHash) -> Option<&[u8]> {
        Some(&self.records[self.find(bucket, hash)? as usize])
    }

    /// The records that are staged for `bucket`.
    pub fn records_of(&self, bucket: u32) -> impl Iterator<Item = &[u8]> {
        let ids = self
            .chain(bucket)
            .filter(move |&id| self.bucket_of(id) == bucket);
        ids.map(|id| &self.records[id as usize][..])
    }

    /// Whether a new record fits. Records leave a quarter of the room to tombstones, whose
    /// overflow costs a whole bucket.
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

    /// Whether changes can no longer be left to wait until they fill a page.
    pub fn is_crowded(&self) -> bool {
        self.len >= self.capacity() * 9 / 16
            || !self.has_room((self.max_record_bytes / 4).max(2 * self.page_room_bytes))
    }

    /// Stages `record` in place of any change for `hash`. There is room, or it replaces one.
    pub fn set(&mut self, bucket: u32, hash: KeyHash, record: Box<[u8]>, sequence: u64) {
        let id = (self.find(bucket, hash)).unwrap_or_else(|| self.add(bucket, hash));
        self.set_record(id, record);
        // One that is still unsent keeps its turn, which a flush may be waiting for.
        if self.change(id).sequence == 0 {
            let earlier = mem::replace(&mut self.change(0).earlier, id);
            self.change(earlier).later = id;
            let change = self.change(id);
            (change.sequence, change.earlier, change.later) = (sequence, earlier, 0);
        }
    }

    fn set_record(&mut self, id: ChangeId, record: Box<[u8]>) -> Box<[u8]> {
        let (heap, room) = (heap_bytes(record.len()), room_taken_by(&record));
        let hash = self.hash_of(id);
        let receipt: Receipt = (self.mirror.as_mut()).map_or(0, |mirror| mirror.add(hash, &record));
        self.kept.replace(id as usize, [hash.0, receipt]);
        let old = mem::replace(&mut self.records[id as usize], record);
        self.record_bytes = self.record_bytes + heap - heap_bytes(old.len());
        if let Some(partition) = self.partition_of(id) {
            let bytes = &mut self.queues[partition].bytes;
            *bytes = *bytes + room as u32 - room_taken_by(&old) as u32;
            self.list_if_full(partition);
        }
        old
    }

    /// A new tombstone, which is in its chain and its partition's queue.
    fn add(&mut self, bucket: u32, hash: KeyHash) -> ChangeId {
        assert!(self.len < self.capacity());
        if self.free == 0 {
            self.free = self.records.len() as ChangeId;
            self.records.push(Box::default());
        }
        let (id, chain) = (self.free, self.chain_of(bucket));
        self.free = self.change(id).next;
        *self.change(id) = Change {
            hash: hash.0,
            next: self.chains[chain],
            ..Change::default()
        };
        self.chains[chain] = id;

        self.len += 1;
        if let Some(partition) = self.partition_of(id) {
            let queue = &mut self.queues[partition];
            queue.bytes += room_taken_by(&[]) as u32;
            match (queue.first, mem::replace(&mut queue.last, id)) {
                (0, _) => queue.first = id,
                (_, last) => self.change(last).next_in_partition = id,
            }
        }
        id
    }

    /// Takes a change that has been sent out of its chain, and returns its record.
    fn remove(&mut self, id: ChangeId) -> Box<[u8]> {
        let (bucket, next) = (self.bucket_of(id), self.change(id).next);
        let (chain, before) = (
            self.chain_of(bucket),
            self.chain(bucket).take_while(|&other| other != id).last(),
        );
        match before {
            Some(before) => self.change(before).next = next,
            None => self.chains[chain] = next,
        }
        self.change(id).next = mem::replace(&mut self.free, id);
        self.kept.replace(id as usize, [0; 2]);
        self.len -= 1;
        let record = mem::take(&mut self.records[id as usize]);
        self.record_bytes -= heap_bytes(record.len());
        record
    }

    /// Takes a change out of the ring of unsent ones, and returns its sequence.
    fn mark_sent(&mut self, id: ChangeId) -> u64 {
        let Change { earlier, later, .. } = *self.change(id);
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

    /// Offers each unsent change of `bucket` to `take`, starting with that of `first`. Those that
    /// it takes stay until they are [retired](Self::retire).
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
        if let Some(id) = self.find(bucket, first) {
            offer(self, id);
        }
        self.for_chain(bucket, offer);
    }

    /// Forgets the changes of `bucket` that were sent and have not been staged anew since,
    /// showing each to `visit`.
    pub fn retire(&mut self, bucket: u32, mut visit: impl FnMut(KeyHash, &[u8])) {
        self.for_chain(bucket, |this, id| {
            if this.bucket_of(id) == bucket && this.change(id).sequence == 0 {
                visit(this.hash_of(id), &this.remove(id));
            }
        });
    }

    fn for_chain(&mut self, bucket: u32, mut act: impl FnMut(&mut Self, ChangeId)) {
        let mut id = self.chains[self.chain_of(bucket)];
        while id != 0 {
            let next = self.change(id).next;
            act(self, id);
            id = next;
        }
    }

    fn is_full(&self, partition: usize) -> bool {
        self.queues[partition].bytes as usize > self.page_room_bytes
    }

    /// Has [`first_full`](Self::first_full) come to `partition`, if it has more than a page.
    pub fn list_if_full(&mut self, partition: usize) {
        if self.is_full(partition) && !mem::replace(&mut self.queues[partition].is_listed, true) {
            self.full.push_back(partition as u32);
        }
    }

    /// The partition that has waited longest with more than a page of changes, among those that
    /// `is_open` accepts. The others must be [listed](Self::list_if_full) again.
    pub fn first_full(&mut self, is_open: impl Fn(usize) -> bool) -> Option<usize> {
        loop {
            let partition = *self.full.front()? as usize;
            if self.is_full(partition) && is_open(partition) {
                return Some(partition);
            }
            self.full.pop_front();
            self.queues[partition].is_listed = false;
        }
    }

    /// Takes out the oldest change of `partition`, if it fits in `room_bytes` of a page, and
    /// returns its hash, its record and its sequence.
    pub fn take(
        &mut self,
        partition: usize,
        room_bytes: usize,
    ) -> Option<(KeyHash, Box<[u8]>, u64)> {
        let queue = &mut self.queues[partition];
        let (id, bytes) = (
            queue.first,
            room_taken_by(&self.records[queue.first as usize]),
        );
        if id == 0 || bytes > room_bytes {
            return None;
        }
        queue.first = self.changes[id as usize].next_in_partition;
        queue.bytes -= bytes as u32;
        let sequence = self.mark_sent(id);
        Some((self.hash_of(id), self.remove(id), sequence))
    }

    /// Turns the `nth` change, if there is one, into a tombstone.
    pub fn erase(&mut self, nth: usize) {
        if (self.records.get(nth + 1)).is_some_and(|record| !record.is_empty()) {
            self.set_record(nth as ChangeId + 1, Box::default());
        }
    }

    /// How many records are staged.
    pub fn count_records(&self) -> usize {
        self.records
            .iter()
            .filter(|record| !record.is_empty())
            .count()
    }

    /// Checks the chains, the queues and the ring. `may_be_sent` says which buckets may have sent
    /// changes.
    pub fn validate(&self, may_be_sent: impl Fn(u32) -> bool) {
        let list = |first: ChangeId, step: fn(&Change) -> ChangeId| {
            self.list(first, step).take(self.records.len())
        };
        let sequence_of = |id: ChangeId| self.changes[id as usize].sequence;
        let record_of = |id: ChangeId| &self.records[id as usize][..];
        let chains = self.chains.iter();
        let staged: Vec<ChangeId> = chains.flat_map(|&id| list(id, |c| c.next)).collect();
        assert_eq!(staged.len(), self.len);
        assert_eq!(
            list(self.free, |c| c.next).count() + self.len + 1,
            self.records.len()
        );
        for &id in &staged {
            assert_eq!(self.find(self.bucket_of(id), self.hash_of(id)), Some(id));
            assert!(sequence_of(id) != 0 || may_be_sent(self.bucket_of(id)));
        }
        let unsent: Vec<u64> = list(self.changes[0].later, |c| c.later)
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
            let room =
                list(queue.first, |c| c.next_in_partition).map(|id| room_taken_by(record_of(id)));
            assert_eq!(room.sum::<usize>(), queue.bytes as usize);
        }
    }
}
