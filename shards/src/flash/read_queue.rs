//! The reads in flight, with their buffers and the shard's queue to the device.
//!
//! This table orders reads against writes. All calls that want one key wait for one read. A write to
//! the key takes the waiters off that read, so that its late result reaches nobody.

use std::collections::VecDeque;
use std::io;

use hashbrown::HashTable;
use slabtier_io::{Completion, Device, Direction, Io, IoBuf, PAGE_BYTES};

use super::answers::AnswerQueue;
use super::config::READ_BUFFER_BYTES;
use super::engine::ReadPlan;
use super::health::OVERDUE_TICKS;
use crate::call::{Access, AnswerContent, Waiter};
use crate::item::key::{Key, KeyHash, PoolId, Salt};

/// The limit on waiters, on average over all reads.
const WAITERS_PER_READ: usize = 8;
/// The capacity that a free read keeps for its next key.
const KEPT_KEY_BYTES: usize = 256;

pub(super) type ReadId = usize;

#[derive(Clone, Copy)]
enum ReadStage {
    Free,
    /// The read waits for a write to its place to finish.
    Deferred,
    /// The device has the read's buffer.
    OnDevice,
    /// The device has finished the read, which waits for its turn in `collected`.
    Collected,
    /// The shard is deciding what to do with the read.
    InHand,
}

pub(super) struct Read {
    stage: ReadStage,
    hash: KeyHash,
    pool: PoolId,
    /// Empty for a walk, which wants every key in what is read.
    key: Vec<u8>,
    /// Empty once nobody wants the result.
    waiters: Vec<Waiter>,
    /// How long the read has been deferred, or on the device since it was last submitted.
    age_ticks: u32,
    /// The number of the engine pair that the read looks in.
    pub pair: usize,
    /// What was last submitted to the device, and when.
    submitted: Option<(ReadPlan, u64)>,
    buf: IoBuf,
    /// The size of `buf`, also while the device has it.
    buf_bytes: usize,
}

impl Read {
    /// The key that is wanted, or `None` for a walk.
    pub fn key(&self) -> Option<Key<'_>> {
        (!self.key.is_empty()).then_some(Key {
            hash: self.hash,
            pool: self.pool,
            bytes: &self.key,
        })
    }

    pub fn is_wanted(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// [`Access::Peek`] only if every waiter is peeking.
    pub fn access(&self) -> Access {
        match self
            .waiters
            .iter()
            .all(|waiter| waiter.access == Access::Peek)
        {
            true => Access::Peek,
            false => Access::Use,
        }
    }

    /// What the device was asked for, and the time of that in microseconds.
    pub fn submitted(&self) -> (ReadPlan, u64) {
        self.submitted.expect("the read has been submitted")
    }

    /// The bytes that the device has returned.
    pub fn bytes(&self) -> &[u8] {
        &self.buf[..self.submitted().0.len]
    }
}

/// A read that is out of the table, with what its result is in and who gets it.
pub(super) struct DetachedRead {
    id: ReadId,
    pub buf: IoBuf,
    waiters: Vec<Waiter>,
}

pub(super) struct ReadQueue {
    device: Box<dyn Device>,
    reads: Vec<Read>,
    /// The reads that have waiters.
    wanted: HashTable<ReadId>,
    deferred: Vec<ReadId>,
    /// Finished reads that were taken from the device early, so that they would not be aged.
    collected: VecDeque<(ReadId, io::Result<()>)>,
    free: Vec<ReadId>,
    waiters: usize,
    /// The memory in the buffers and keys of reads that are in use.
    busy_bytes: usize,
    /// The memory in the buffers of free reads.
    idle_bytes: usize,
    /// No read can be started or joined.
    is_suspended: bool,
}

fn table_hash(hash: KeyHash) -> u64 {
    hash.mixed(Salt::Ghost)
}

impl ReadQueue {
    /// A queue for up to `depth` reads at once.
    pub fn new(device: Box<dyn Device>, depth: usize) -> Self {
        let new_read = |_| Read {
            stage: ReadStage::Free,
            hash: KeyHash::default(),
            pool: PoolId::DEFAULT,
            key: Vec::new(),
            waiters: Vec::new(),
            age_ticks: 0,
            pair: 0,
            submitted: None,
            buf: IoBuf::default(),
            buf_bytes: 0,
        };
        Self {
            device,
            reads: (0..depth).map(new_read).collect(),
            wanted: HashTable::with_capacity(2 * depth),
            deferred: Vec::new(),
            collected: VecDeque::new(),
            free: (0..depth).collect(),
            waiters: 0,
            busy_bytes: 0,
            idle_bytes: 0,
            is_suspended: false,
        }
    }

    pub fn device(&self) -> &dyn Device {
        self.device.as_ref()
    }

    /// Whether no read is in flight. A deferred read is not: it only waits for a job.
    pub fn is_idle(&self) -> bool {
        self.free.len() + self.deferred.len() == self.reads.len()
    }

    #[inline]
    pub fn has_collected(&self) -> bool {
        !self.collected.is_empty()
    }

    pub fn get(&self, id: ReadId) -> &Read {
        &self.reads[id]
    }

    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    /// Forbids or allows starting and joining reads. Returns whether that was forbidden before.
    #[inline]
    pub fn suspend(&mut self, is_suspended: bool) -> bool {
        std::mem::replace(&mut self.is_suspended, is_suspended)
    }

    fn limit_bytes(&self) -> usize {
        self.reads.len() * READ_BUFFER_BYTES
    }

    pub fn can_join(&self) -> bool {
        !self.is_suspended && self.waiters < self.reads.len() * WAITERS_PER_READ
    }

    pub fn can_start(&self) -> bool {
        self.can_join() && !self.free.is_empty() && self.busy_bytes < self.limit_bytes()
    }

    #[inline]
    fn find_where(&self, hash: KeyHash, is_match: impl Fn(&Read) -> bool) -> Option<ReadId> {
        if self.wanted.is_empty() {
            return None;
        }
        (self
            .wanted
            .find(table_hash(hash), |&id| is_match(&self.reads[id])))
        .copied()
    }

    /// A wanted read of any key with `hash`.
    #[inline]
    pub fn find_hash(&self, hash: KeyHash) -> Option<ReadId> {
        self.find_where(hash, |read| read.hash == hash)
    }

    /// The wanted read of `key`.
    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<ReadId> {
        self.find_where(key.hash, |read| {
            read.pool == key.pool && read.key == key.bytes
        })
    }

    pub fn wanted_keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.wanted.iter().filter_map(|&id| self.reads[id].key())
    }

    pub fn join(&mut self, id: ReadId, waiter: Waiter) {
        self.reads[id].waiters.push(waiter);
        self.waiters += 1;
    }

    /// Enters a read of `key`, or without a key a walk's read, which the caller then submits or defers.
    /// The caller has checked [`can_start`](Self::can_start).
    pub fn start(&mut self, key: Option<Key<'_>>, pair: usize, waiter: Waiter) -> ReadId {
        let id = self.free.pop().expect("a read can start");
        let read = &mut self.reads[id];
        (read.stage, read.pair) = (ReadStage::InHand, pair);
        read.hash = key.map_or(KeyHash::default(), |key| key.hash);
        if let Some(key) = key {
            read.pool = key.pool;
            read.key.extend_from_slice(key.bytes);
        }
        self.idle_bytes -= read.buf_bytes;
        self.busy_bytes += read.buf_bytes + read.key.len();
        let rehash = |&id: &ReadId| table_hash(self.reads[id].hash);
        self.wanted.insert_unique(rehash(&id), id, rehash);
        self.join(id, waiter);
        id
    }

    /// Queues the read for the device. [`start_transfers`](Self::start_transfers) makes the system call.
    pub fn submit(&mut self, id: ReadId, plan: ReadPlan, now_micros: u64) {
        self.fit_buffer(id, plan.len.next_multiple_of(PAGE_BYTES));
        let read = &mut self.reads[id];
        (read.stage, read.submitted) = (ReadStage::OnDevice, Some((plan, now_micros)));
        read.age_ticks = 0;
        self.device.submit(Io {
            direction: Direction::Read,
            offset: plan.offset,
            len: plan.len,
            buf: std::mem::take(&mut read.buf),
            tag: id,
        });
    }

    /// Gives the read a buffer of at least `bytes`, and not much more.
    fn fit_buffer(&mut self, id: ReadId, bytes: usize) {
        let had_bytes = self.reads[id].buf_bytes;
        if (bytes..=bytes + 2 * PAGE_BYTES).contains(&had_bytes) {
            return;
        }
        self.reads[id].buf = IoBuf::default();
        self.busy_bytes = self.busy_bytes - had_bytes + bytes;
        let limit_bytes = self.limit_bytes();
        for &idle in &self.free {
            if self.busy_bytes + self.idle_bytes <= limit_bytes {
                break;
            }
            self.reads[idle].buf = IoBuf::default();
            self.idle_bytes -= std::mem::take(&mut self.reads[idle].buf_bytes);
        }
        (self.reads[id].buf, self.reads[id].buf_bytes) = (IoBuf::new(bytes), bytes);
    }

    #[inline]
    pub fn start_transfers(&mut self) {
        self.device.start();
    }

    /// The next read that the device has finished, with its result.
    #[inline]
    pub fn poll(&mut self) -> Option<(ReadId, io::Result<()>)> {
        let (id, result) = self.collected.pop_front().or_else(|| self.poll_device())?;
        self.reads[id].stage = ReadStage::InHand;
        Some((id, result))
    }

    #[inline]
    fn poll_device(&mut self) -> Option<(ReadId, io::Result<()>)> {
        let Completion { io, result } = self.device.poll()?;
        self.reads[io.tag].buf = io.buf;
        Some((io.tag, result))
    }

    /// Keeps the read until [`retry_deferred`](Self::retry_deferred).
    pub fn defer(&mut self, id: ReadId) {
        let read = &mut self.reads[id];
        (read.stage, read.age_ticks) = (ReadStage::Deferred, 0);
        self.deferred.push(id);
    }

    /// Takes the read out of the table, so that no call joins it and no write finds it.
    fn take_waiters(&mut self, id: ReadId) -> Vec<Waiter> {
        let read = &mut self.reads[id];
        if let Ok(entry) = self
            .wanted
            .find_entry(table_hash(read.hash), |&other| other == id)
        {
            entry.remove();
        }
        self.waiters -= read.waiters.len();
        std::mem::take(&mut read.waiters)
    }

    /// Takes a finished read out of the table, for [`answer_detached`](Self::answer_detached).
    pub fn detach(&mut self, id: ReadId) -> DetachedRead {
        DetachedRead {
            id,
            waiters: self.take_waiters(id),
            buf: std::mem::take(&mut self.reads[id].buf),
        }
    }

    /// Answers each waiter of `read` with `content`, and frees the read.
    pub fn answer_detached(
        &mut self,
        read: DetachedRead,
        answers: &mut AnswerQueue,
        mut content: impl FnMut() -> AnswerContent,
    ) {
        let DetachedRead {
            id,
            buf,
            mut waiters,
        } = read;
        (waiters.drain(..)).for_each(|waiter| answers.push(waiter, content()));
        waiters.shrink_to(WAITERS_PER_READ);
        let read = &mut self.reads[id];
        self.busy_bytes -= read.buf_bytes + read.key.len();
        self.idle_bytes += read.buf_bytes;
        (read.stage, read.buf, read.waiters) = (ReadStage::Free, buf, waiters);
        read.key.clear();
        read.key.shrink_to(KEPT_KEY_BYTES);
        self.free.push(id);
    }

    /// Answers each waiter of a read that the device does not have with `content`, and frees the read.
    pub fn answer(
        &mut self,
        id: ReadId,
        answers: &mut AnswerQueue,
        content: impl FnMut() -> AnswerContent,
    ) {
        let read = self.detach(id);
        self.answer_detached(read, answers, content);
    }

    /// Tells the waiters of a read to start over. A read in flight is freed when it is polled.
    pub fn retry(&mut self, id: ReadId, answers: &mut AnswerQueue) {
        match self.reads[id].stage {
            ReadStage::Free => {}
            ReadStage::OnDevice | ReadStage::Collected => (self.take_waiters(id).into_iter())
                .for_each(|waiter| answers.push(waiter, AnswerContent::Retry)),
            ReadStage::Deferred | ReadStage::InHand => {
                if let Some(at) = self.deferred.iter().rposition(|&other| other == id) {
                    self.deferred.swap_remove(at);
                }
                self.answer(id, answers, || AnswerContent::Retry);
            }
        }
    }

    pub fn retry_deferred(&mut self, answers: &mut AnswerQueue) {
        while let Some(&id) = self.deferred.last() {
            self.retry(id, answers);
        }
    }

    pub fn retry_all(&mut self, answers: &mut AnswerQueue) {
        (0..self.reads.len()).for_each(|id| self.retry(id, answers));
    }

    /// Adds a tick to the age of each read that is deferred or that the device has not finished. Returns
    /// the greatest age among those on the device. The queued reads must have been started.
    pub fn age(&mut self) -> u32 {
        while let Some((id, result)) = self.poll_device() {
            self.reads[id].stage = ReadStage::Collected;
            self.collected.push_back((id, result));
        }
        // Collecting can make room in the device's queue for the rest of a transfer.
        self.device.start();
        let mut oldest_ticks = 0;
        for read in &mut self.reads {
            match read.stage {
                ReadStage::Deferred => read.age_ticks += 1,
                ReadStage::OnDevice => {
                    read.age_ticks += 1;
                    oldest_ticks = oldest_ticks.max(read.age_ticks);
                }
                ReadStage::Free | ReadStage::Collected | ReadStage::InHand => {}
            }
        }
        oldest_ticks
    }

    /// The pair and the hash of a read whose waiters have waited too long for the device. A deferred read
    /// may be waiting for the flush executor instead, unless a job is overdue.
    pub fn find_overdue(&self, has_overdue_job: bool) -> Option<(usize, KeyHash)> {
        let waits_for_device = |read: &Read| match read.stage {
            ReadStage::OnDevice => true,
            ReadStage::Deferred => has_overdue_job,
            ReadStage::Free | ReadStage::Collected | ReadStage::InHand => false,
        };
        let read = (self.reads.iter()).find(|read| {
            read.is_wanted() && read.age_ticks >= OVERDUE_TICKS && waits_for_device(read)
        })?;
        Some((read.pair, read.hash))
    }

    /// Panics if a count disagrees with the reads.
    pub fn validate(&self) {
        let is_free = |read: &&Read| matches!(read.stage, ReadStage::Free);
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
