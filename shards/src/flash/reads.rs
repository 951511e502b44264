//! The table of keys that are being read. It orders reads against writes: all who want a key
//! wait on one read, and a write to the key takes the read out of the table, so that its late
//! result finds nobody to give it to.

use hashbrown::HashTable;
use slabtier_io::{IoBuf, PAGE_BYTES};

use super::ReadPlan;
use crate::item::key::Salt;
use crate::{Key, KeyHash, PoolId, Ticket};

/// The memory for buffers and keys, on average over all reads. One large read may pass it.
const BUSY_BYTES_PER_READ: usize = 13 << 10;
const WAITERS_PER_READ: usize = 8;
/// With the alignment of its buffer, its waiters, and its places in the tables.
pub(super) const BYTES_PER_READ: usize = BUSY_BYTES_PER_READ + PAGE_BYTES / 2 + 1024;

pub(super) type ReadId = usize;

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Free,
    /// Its bytes are in a write that has yet to finish.
    Parked,
    /// The device has its buffer.
    OnDevice(ReadPlan),
}

pub(super) struct Read {
    pub stage: Stage,
    pub hash: KeyHash,
    pool: PoolId,
    /// Empty for a walk, which wants every key in what is read.
    pub key: Vec<u8>,
    /// Empty once nobody wants the result.
    waiters: Vec<Ticket>,
    pub age_ticks: u32,
    /// The engine pair that it looks in.
    pub pair: usize,
    pub submitted_micros: u64,
    buf: IoBuf,
    /// The size of `buf`, also while it is lent.
    buf_bytes: usize,
}

impl Read {
    pub fn key(&self) -> Key<'_> {
        Key {
            hash: self.hash,
            pool: self.pool,
            bytes: &self.key,
        }
    }
}

pub(super) struct Reads {
    reads: Vec<Read>,
    /// The reads that have waiters.
    wanted: HashTable<ReadId>,
    free: Vec<ReadId>,
    waiters: usize,
    /// The buffers and keys of reads that are not free, and the buffers of those that are.
    busy_bytes: usize,
    idle_bytes: usize,
    /// No read can be started or joined.
    pub is_suspended: bool,
}

fn table_hash(hash: KeyHash) -> u64 {
    hash.mixed(Salt::Ghost)
}

impl Reads {
    pub fn new(depth: usize) -> Self {
        let new_read = |_| Read {
            stage: Stage::Free,
            hash: KeyHash::default(),
            pool: PoolId::DEFAULT,
            key: Vec::new(),
            waiters: Vec::new(),
            age_ticks: 0,
            pair: 0,
            submitted_micros: 0,
            buf: IoBuf::default(),
            buf_bytes: 0,
        };
        Self {
            reads: (0..depth).map(new_read).collect(),
            wanted: HashTable::with_capacity(2 * depth),
            free: (0..depth).collect(),
            waiters: 0,
            busy_bytes: 0,
            idle_bytes: 0,
            is_suspended: false,
        }
    }

    pub fn depth(&self) -> usize {
        self.reads.len()
    }

    pub fn is_idle(&self) -> bool {
        self.free.len() == self.reads.len()
    }

    pub fn get(&mut self, id: ReadId) -> &mut Read {
        &mut self.reads[id]
    }

    pub fn is_wanted(&self, id: ReadId) -> bool {
        !self.reads[id].waiters.is_empty()
    }

    /// Whether all who wait for the read are only peeking.
    pub fn is_peek(&self, id: ReadId) -> bool {
        self.reads[id].waiters.iter().all(|ticket| ticket.is_peek)
    }

    fn limit_bytes(&self) -> usize {
        self.reads.len() * BUSY_BYTES_PER_READ
    }

    pub fn can_join(&self) -> bool {
        !self.is_suspended && self.waiters < self.reads.len() * WAITERS_PER_READ
    }

    pub fn can_start(&self) -> bool {
        self.can_join() && !self.free.is_empty() && self.busy_bytes < self.limit_bytes()
    }

    /// A wanted read of any key with `hash`.
    #[inline]
    pub fn find_hash(&self, hash: KeyHash) -> Option<ReadId> {
        if self.wanted.is_empty() {
            return None;
        }
        let is_match = |&id: &ReadId| self.reads[id].hash == hash;
        self.wanted.find(table_hash(hash), is_match).copied()
    }

    pub fn find(&self, key: Key<'_>) -> Option<ReadId> {
        let is_match =
            |&id: &ReadId| self.reads[id].pool == key.pool && self.reads[id].key == key.bytes;
        self.wanted.find(table_hash(key.hash), is_match).copied()
    }

    pub fn wanted_keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.wanted
            .iter()
            .map(|&id| self.reads[id].key())
            .filter(|key| !key.bytes.is_empty())
    }

    pub fn join(&mut self, id: ReadId, ticket: Ticket) {
        self.reads[id].waiters.push(ticket);
        self.waiters += 1;
    }

    /// A parked read of `key` in `pair` for `ticket`, given that one [can start](Self::can_start).
    pub fn start(&mut self, key: Key<'_>, pair: usize, ticket: Ticket) -> ReadId {
        let id = self.free.pop().expect("a read can start");
        let read = &mut self.reads[id];
        (read.stage, read.hash, read.age_ticks) = (Stage::Parked, key.hash, 0);
        read.pool = key.pool;
        read.pair = pair;
        read.key.extend_from_slice(key.bytes);
        self.idle_bytes -= read.buf_bytes;
        self.busy_bytes += read.buf_bytes + key.bytes.len();
        let rehash = |&id: &ReadId| table_hash(self.reads[id].hash);
        self.wanted.insert_unique(table_hash(key.hash), id, rehash);
        self.join(id, ticket);
        id
    }

    /// Lends out a buffer of at least `bytes` for the read.
    pub fn lend_buffer(&mut self, id: ReadId, bytes: usize) -> IoBuf {
        let (bytes, had_bytes) = (bytes.next_multiple_of(PAGE_BYTES), self.reads[id].buf_bytes);
        if !(bytes..=bytes + 2 * PAGE_BYTES).contains(&had_bytes) {
            self.reads[id].buf = IoBuf::default();
            self.busy_bytes = self.busy_bytes - had_bytes + bytes;
            self.shed_idle_buffers();
            (self.reads[id].buf, self.reads[id].buf_bytes) = (IoBuf::new(bytes), bytes);
        }
        std::mem::take(&mut self.reads[id].buf)
    }

    fn shed_idle_buffers(&mut self) {
        let limit_bytes = self.limit_bytes();
        for &id in &self.free {
            if self.busy_bytes + self.idle_bytes <= limit_bytes {
                break;
            }
            self.reads[id].buf = IoBuf::default();
            self.idle_bytes -= std::mem::take(&mut self.reads[id].buf_bytes);
        }
    }

    pub fn return_buffer(&mut self, id: ReadId, buf: IoBuf) {
        self.reads[id].buf = buf;
    }

    /// Takes the read out of the table, and hands each of its waiters to `answer`.
    pub fn dismiss(&mut self, id: ReadId, answer: impl FnMut(Ticket)) {
        let read = &mut self.reads[id];
        if let Ok(entry) = self
            .wanted
            .find_entry(table_hash(read.hash), |&other| other == id)
        {
            entry.remove();
        }
        self.waiters -= read.waiters.len();
        read.waiters.drain(..).for_each(answer);
        read.waiters.shrink_to(WAITERS_PER_READ);
    }

    /// Frees a read that has been dismissed, and whose buffer is back.
    pub fn free(&mut self, id: ReadId) {
        let read = &mut self.reads[id];
        debug_assert!(read.waiters.is_empty() && read.buf.len() == read.buf_bytes);
        self.busy_bytes -= read.buf_bytes + read.key.len();
        self.idle_bytes += read.buf_bytes;
        read.stage = Stage::Free;
        read.key.clear();
        read.key.shrink_to(256);
        self.free.push(id);
    }

    pub fn validate(&self) {
        let is_free = |read: &&Read| matches!(read.stage, Stage::Free);
        let (free, busy): (Vec<&Read>, Vec<&Read>) = self.reads.iter().partition(is_free);
        let bytes = |reads: &[&Read]| {
            reads
                .iter()
                .map(|r| r.buf_bytes + r.key.len())
                .sum::<usize>()
        };
        assert_eq!(free.len(), self.free.len());
        assert_eq!(
            (bytes(&free), bytes(&busy)),
            (self.idle_bytes, self.busy_bytes)
        );
        let waiters = busy.iter().map(|read| read.waiters.len());
        assert_eq!(waiters.clone().sum::<usize>(), self.waiters);
        assert_eq!(
            waiters.filter(|&count| count > 0).count(),
            self.wanted.len()
        );
    }
}
