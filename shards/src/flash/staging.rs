//! Changes that wait for their bucket to be rewritten: at most one for each hash, either a new
//! record or a tombstone. Until then they stand in front of whatever the bucket holds.

use crate::KeyHash;

/// The room for records, on average over all changes.
const RECORD_BYTES_PER_CHANGE: usize = 96;
/// What the allocator adds to a record.
const HEAP_OVERHEAD_BYTES: usize = 24;
pub(super) const BYTES_PER_CHANGE: usize =
    size_of::<Change>() + 2 * size_of::<u32>() + RECORD_BYTES_PER_CHANGE;

/// Index 0 is no change: it ends chains, and closes the ring of unsent changes.
type ChangeId = u32;

#[derive(Default)]
struct Change {
    hash: KeyHash,
    /// Empty for a tombstone.
    record: Box<[u8]>,
    /// When it was staged; zero once a merge has taken it along.
    sequence: u64,
    bucket: u32,
    /// The next in its chain, or in the stack of free ones.
    next: ChangeId,
    earlier: ChangeId,
    later: ChangeId,
}

pub(super) struct Staging {
    changes: Vec<Change>,
    /// The changes of one bucket are all in one chain.
    chains: Vec<ChangeId>,
    free: ChangeId,
    len: usize,
    capacity: usize,
    record_bytes: usize,
}

fn heap_bytes(record_bytes: usize) -> usize {
    match record_bytes {
        0 => 0,
        bytes => bytes + HEAP_OVERHEAD_BYTES,
    }
}

impl Staging {
    pub fn new(capacity: usize) -> Self {
        let mut changes = Vec::with_capacity(capacity + 1);
        changes.push(Change::default());
        Self {
            changes,
            chains: vec![0; capacity.next_power_of_two()],
            free: 0,
            len: 0,
            capacity,
            record_bytes: 0,
        }
    }

    fn change(&mut self, id: ChangeId) -> &mut Change {
        &mut self.changes[id as usize]
    }

    #[inline]
    fn chain_of(&self, bucket: u32) -> usize {
        bucket as usize & (self.chains.len() - 1)
    }

    #[inline]
    fn find(&self, bucket: u32, hash: KeyHash) -> Option<ChangeId> {
        let mut id = self.chains[self.chain_of(bucket)];
        while id != 0 && self.changes[id as usize].hash != hash {
            id = self.changes[id as usize].next;
        }
        (id != 0).then_some(id)
    }

    /// The record staged for `hash`, which is empty for a tombstone.
    #[inline]
    pub fn get(&self, bucket: u32, hash: KeyHash) -> Option<&[u8]> {
        let id = self.find(bucket, hash)?;
        Some(&self.changes[id as usize].record)
    }

    /// Whether a new change fits. Records leave a quarter of the room to tombstones, whose
    /// overflow costs a whole bucket.
    pub fn has_room(&self, record_bytes: usize) -> bool {
        if record_bytes == 0 {
            return self.len < self.capacity;
        }
        let room_bytes = self.capacity * RECORD_BYTES_PER_CHANGE;
        self.len < self.capacity * 3 / 4
            && (self.record_bytes == 0
                || self.record_bytes + heap_bytes(record_bytes) <= room_bytes)
    }

    /// Stages `record` in place of any change for `hash`. There is room, or it replaces one.
    pub fn set(&mut self, bucket: u32, hash: KeyHash, record: Box<[u8]>, sequence: u64) {
        let id = self
            .find(bucket, hash)
            .unwrap_or_else(|| self.add(bucket, hash));
        self.set_record(id, record);
        // One that is still unsent keeps its turn, which a flush may be waiting for.
        if self.change(id).sequence == 0 {
            let earlier = std::mem::replace(&mut self.change(0).earlier, id);
            self.change(earlier).later = id;
            let change = self.change(id);
            (change.sequence, change.earlier, change.later) = (sequence, earlier, 0);
        }
    }

    fn set_record(&mut self, id: ChangeId, record: Box<[u8]>) -> Box<[u8]> {
        self.record_bytes += heap_bytes(record.len());
        let old = std::mem::replace(&mut self.change(id).record, record);
        self.record_bytes -= heap_bytes(old.len());
        old
    }

    fn add(&mut self, bucket: u32, hash: KeyHash) -> ChangeId {
        assert!(self.len < self.capacity);
        if self.free == 0 {
            self.free = self.changes.len() as ChangeId;
            self.changes.push(Change::default());
        }
        let (id, chain) = (self.free, self.chain_of(bucket));
        self.free = self.change(id).next;
        *self.change(id) = Change {
            hash,
            bucket,
            next: std::mem::replace(&mut self.chains[chain], id),
            ..Change::default()
        };
        self.len += 1;
        id
    }

    /// The bucket, hash and sequence of the change that has waited longest to be sent.
    pub fn oldest_unsent(&self) -> Option<(u32, KeyHash, u64)> {
        let id = self.changes[0].later;
        let change = &self.changes[id as usize];
        (id != 0).then_some((change.bucket, change.hash, change.sequence))
    }

    /// Offers each unsent change of `bucket` to `take`, starting with that of `first`.
    pub fn send(
        &mut self,
        bucket: u32,
        first: KeyHash,
        mut take: impl FnMut(KeyHash, &[u8]) -> bool,
    ) {
        if let Some(id) = self.find(bucket, first) {
            self.offer(id, &mut take);
        }
        let mut id = self.chains[self.chain_of(bucket)];
        while id != 0 {
            if self.change(id).bucket == bucket {
                self.offer(id, &mut take);
            }
            id = self.change(id).next;
        }
    }

    fn offer(&mut self, id: ChangeId, take: &mut impl FnMut(KeyHash, &[u8]) -> bool) {
        let change = self.change(id);
        if change.sequence != 0 && take(change.hash, &change.record) {
            change.sequence = 0;
            let (earlier, later) = (change.earlier, change.later);
            self.change(earlier).later = later;
            self.change(later).earlier = earlier;
        }
    }

    /// Forgets the changes of `bucket` that were sent and have not been staged anew since,
    /// showing each to `visit`.
    pub fn retire(&mut self, bucket: u32, mut visit: impl FnMut(KeyHash, &[u8])) {
        let chain = self.chain_of(bucket);
        let (mut before, mut id) = (0, self.chains[chain]);
        while id != 0 {
            let change = self.change(id);
            let (hash, next) = (change.hash, change.next);
            if change.bucket != bucket || change.sequence != 0 {
                (before, id) = (id, next);
                continue;
            }
            match before {
                0 => self.chains[chain] = next,
                before => self.change(before).next = next,
            }
            visit(hash, &self.set_record(id, Box::default()));
            self.change(id).next = std::mem::replace(&mut self.free, id);
            self.len -= 1;
            id = next;
        }
    }

    /// The records that are staged for `bucket`.
    pub fn records_of(&self, bucket: u32) -> impl Iterator<Item = &[u8]> {
        let at = |id: ChangeId| (id != 0).then(|| &self.changes[id as usize]);
        let chain =
            std::iter::successors(at(self.chains[self.chain_of(bucket)]), move |c| at(c.next));
        chain
            .filter(move |change| change.bucket == bucket)
            .map(|change| &change.record[..])
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Turns the `nth` change, if there is one, into a tombstone.
    pub fn erase(&mut self, nth: usize) {
        if nth + 1 < self.changes.len() {
            self.set_record(nth as ChangeId + 1, Box::default());
        }
    }

    /// How many records are staged.
    pub fn count_records(&self) -> usize {
        let changes = self.changes.iter();
        changes.filter(|change| !change.record.is_empty()).count()
    }

    /// Checks the chains and the ring. `is_merging` says which buckets may have sent changes.
    pub fn validate(&self, is_merging: impl Fn(u32) -> bool) {
        let at = |id: ChangeId| &self.changes[id as usize];
        let walk = |first: ChangeId, step: fn(&Change) -> ChangeId| {
            let ids = std::iter::successors(Some(first), move |&id| Some(step(at(id))));
            ids.take_while(|&id| id != 0).take(self.changes.len())
        };
        let chains = self.chains.iter();
        let staged: Vec<ChangeId> = chains.flat_map(|&id| walk(id, |c| c.next)).collect();
        assert_eq!(staged.len(), self.len);
        assert_eq!(
            walk(self.free, |c| c.next).count() + self.len + 1,
            self.changes.len()
        );
        for &id in &staged {
            assert_eq!(self.find(at(id).bucket, at(id).hash), Some(id));
            assert!(at(id).sequence != 0 || is_merging(at(id).bucket));
        }
        let unsent = walk(at(0).later, |c| c.later).map(|id| at(id).sequence);
        assert!(unsent.clone().is_sorted());
        assert_eq!(
            unsent.count(),
            staged.iter().filter(|&&id| at(id).sequence != 0).count()
        );
        let records = staged.iter().map(|&id| heap_bytes(at(id).record.len()));
        assert_eq!(records.sum::<usize>(), self.record_bytes);
    }
}
