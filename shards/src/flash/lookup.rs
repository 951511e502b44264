//! A get's way through flash, in order: [`lookup`](Flash::lookup) starts a read,
//! [`finish_read`](Flash::finish_read) checks what it returned, and after the shard has promoted the
//! item, [`answer_hit`](Flash::answer_hit) hands it to the waiters. A walk reads keys in the same way.
//!
//! Whenever a result is in doubt, the waiters are told to retry. They then find the newer value, or a
//! miss, by the ordinary path.

use std::io;
use std::ops::{Range, RangeInclusive};

use super::engine::{Location, ReadPlan};
use super::format;
use super::health::Check;
use super::index::WalkTarget;
use super::read_queue::{DetachedRead, ReadId};
use super::tier::Flash;
use crate::call::{Access, AnswerContent, Blocked, CallError, Found, Lookup, Waiter};
use crate::item::key::{Key, KeyHash};
use crate::item::record::{Record, StoredKey};

/// An item that has been read, verified and found current. Flash has finished with the read, so
/// promoting the item may evict other items to flash.
pub(crate) struct FlashHit {
    pub hash: KeyHash,
    /// Flash is known to still have the item, so evicting it again needs no write.
    pub is_clean: bool,
    pub access: Access,
    read: DetachedRead,
    /// Where the encoded record is in the read's buffer.
    range: Range<usize>,
}

impl FlashHit {
    pub fn record(&self) -> Record<'_> {
        Record::decode(&self.read.buf[self.range.clone()]).expect("it has been decoded once")
    }
}

impl Flash {
    /// False if a lookup of a key with `hash` would certainly miss.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.index.is_serving()
            && (self.index.may_hold(hash) || self.reads.find_hash(hash).is_some())
    }

    /// Must precede the report of a miss. A queued answer may have the item from a place that has been
    /// lost since, and would otherwise return it after the miss.
    #[inline]
    pub fn make_miss_final(&mut self, hash: KeyHash) {
        self.store().commit();
        self.answers.invalidate(|other| other == hash);
    }

    /// While reads are suspended, a lookup that needs the device is [`Blocked::OnWaiters`]. Returns
    /// whether they were suspended before.
    #[inline]
    pub fn suspend_reads(&mut self, is_suspended: bool) -> bool {
        self.reads.suspend(is_suspended)
    }

    /// Looks for `key`, which is not in DRAM. An item that is still in a write buffer is returned at
    /// once, as an encoded record. For an item on the device, `waiter` is answered later.
    #[inline]
    pub fn lookup(&mut self, key: Key<'_>, waiter: Waiter) -> Lookup<Vec<u8>> {
        // With several pairs, the filters come first, so that a plain miss does not run the selector.
        let may_hold = match self.index.pairs() {
            [_] => self.index.is_serving(),
            _ => self.may_hold(key.hash),
        };
        let result = match may_hold {
            true => self.start_lookup(key, waiter),
            false => Ok(None),
        };
        if let Ok(None) = result {
            self.make_miss_final(key.hash);
        }
        result
    }

    fn start_lookup(&mut self, key: Key<'_>, waiter: Waiter) -> Lookup<Vec<u8>> {
        if let Some(id) = self.reads.find(key) {
            if !self.reads.can_join() {
                return Err(Blocked::OnWaiters.into());
            }
            self.reads.join(id, waiter);
            return Err(CallError::Waiting);
        }
        let number = self.index.select(key.pool, key.bytes);
        let pair = self.index.pair_mut(number);
        let plan = match pair.locate(key.hash) {
            Location::Memory(record) if record.is_of(key) => {
                let encoded = record.to_encoded();
                if waiter.access == Access::Use {
                    pair.record_hit(key.hash, pair.is_large(&record), encoded.len());
                }
                return Ok(Some(encoded));
            }
            Location::Memory(_) if pair.is_in_regions(key.hash) => {
                pair.drop_collision(key.hash);
                return self.start_lookup(key, waiter);
            }
            Location::Memory(_) | Location::Absent => return Ok(None),
            Location::BeingWritten => None,
            Location::Device(plan) => Some(plan),
        };
        if self.health.is_stalled() {
            self.give_up(number, key.hash);
            return Ok(None);
        }
        if !self.reads.can_start() {
            return Err(Blocked::OnWaiters.into());
        }
        let id = self.reads.start(Some(key), number, waiter);
        match plan {
            Some(plan) => self.submit(id, plan),
            None => self.reads.defer(id),
        }
        Err(CallError::Waiting)
    }

    fn submit(&mut self, id: ReadId, plan: ReadPlan) {
        let pair = &self.index.pairs()[self.reads.get(id).pair];
        pair.counters_of_read(plan).bytes_read.add(plan.len);
        self.events.counters.flash_reads.add(1);
        self.events.counters.flash_bytes_read.add(plan.len);
        self.reads.submit(id, plan, self.clock.now_micros());
    }

    /// The next read that the device has finished, for [`finish_read`](Self::finish_read).
    #[inline]
    pub fn poll_read(&mut self) -> Option<(ReadId, io::Result<()>)> {
        self.reads.poll()
    }

    /// Whether [`poll_read`](Self::poll_read) has a read that the device will not signal again.
    #[inline]
    pub fn has_collected_reads(&self) -> bool {
        self.reads.has_collected()
    }

    /// Checks a finished read. A hit is returned, and must be passed to [`answer_hit`](Self::answer_hit)
    /// before any other call runs. In every other case the waiters are answered here, or another read starts.
    pub fn finish_read(&mut self, (id, result): (ReadId, io::Result<()>)) -> Option<FlashHit> {
        let read = self.reads.get(id);
        let (pair, (plan, submitted_micros)) = (self.index.pair_mut(read.pair), read.submitted());
        if read.key().is_some() {
            let counters = pair.counters_of_read(plan);
            counters.key_reads.add(1);
            (counters.read_micros).record(self.clock.now_micros() - submitted_micros);
        }
        self.health
            .record(Check::Read, plan.addresses(), result.as_ref().err());
        // A write has overtaken the read, and taken its waiters.
        if !read.is_wanted() {
            self.continue_read(id, None);
            return None;
        }
        if let Some(whole) = plan.of_whole_entry() {
            // Only a read of the whole entry can tell a long key from damage.
            match result
                .ok()
                .and_then(|()| pair.decode_key(plan, read.bytes(), &self.hasher))
            {
                Some(key) => (self.reads).answer(id, &mut self.answers, || {
                    AnswerContent::Keys(plan.seed, vec![key.clone()])
                }),
                None => self.submit(id, whole),
            }
            return None;
        }
        let Some(records) = result
            .as_ref()
            .ok()
            .and_then(|()| pair.verify(plan, read.bytes()))
        else {
            self.finish_failed_read(id, result.is_ok());
            return None;
        };
        self.health.record_checksum(plan.addresses(), true);
        let Some(key) = read.key() else {
            let keys = format::records(records).map(|(record, _)| record.into());
            let mut keys = keys.collect();
            (self.reads).answer(id, &mut self.answers, || {
                AnswerContent::Keys(plan.seed, std::mem::take(&mut keys))
            });
            return None;
        };
        let found =
            (format::records(records).enumerate()).find(|(_, (record, _))| record.is_of(key));
        let Some((nth, (_, encoded))) = found else {
            let next = pair.locate_after_false_positive(plan, key.hash, records, &self.hasher);
            self.continue_read(id, next);
            return None;
        };
        let start = encoded.as_ptr().addr() - read.bytes().as_ptr().addr();
        let (hash, access) = (key.hash, read.access());
        let is_clean = pair.still_holds_read(plan, hash);
        if access == Access::Use {
            pair.record_read_hit(plan, hash, (nth, encoded.len()));
        }
        Some(FlashHit {
            hash,
            is_clean,
            access,
            range: start..start + encoded.len(),
            read: self.reads.detach(id),
        })
    }

    /// Gives `found` to the waiters of `hit`. It is `None` if the item had expired.
    pub fn answer_hit(&mut self, hit: FlashHit, found: Option<Found>) {
        let content = || AnswerContent::Item(hit.hash, found.clone());
        (self.reads).answer_detached(hit.read, &mut self.answers, content);
    }

    /// Handles a read that the device failed, or, if it `was_transferred`, whose checksum is wrong.
    fn finish_failed_read(&mut self, id: ReadId, was_transferred: bool) {
        let read = self.reads.get(id);
        let (pair, (plan, _)) = (self.index.pair_mut(read.pair), read.submitted());
        // A write may have changed the bytes under the read, which is not the device's fault.
        if was_transferred && pair.is_being_written(plan) {
            return self.reads.defer(id);
        }
        if !(was_transferred && pair.is_outdated(plan)) {
            match (was_transferred, pair.drop_unreadable(plan)) {
                (true, true) => self.health.record_checksum(plan.addresses(), false),
                (true, false) => self.health.count_error(),
                (false, _) => {}
            }
        }
        self.continue_read(id, None);
    }

    /// Moves a read that has not found its item on to the `next` location. Without one, its waiters retry.
    fn continue_read(&mut self, id: ReadId, next: Option<Location<'_>>) {
        match (next, self.reads.get(id).key().map(|key| key.hash)) {
            (Some(Location::Device(plan)), _) => self.submit(id, plan),
            (Some(Location::BeingWritten), _) => self.reads.defer(id),
            (Some(Location::Absent), Some(hash)) => {
                (self.reads).answer(id, &mut self.answers, || AnswerContent::Item(hash, None));
            }
            _ => self.reads.retry(id, &mut self.answers),
        }
    }
}

/// Flash's part in a walk. A read returns the keys that its place held when the step began, or a retry
/// if the place has been rewritten since.
impl Flash {
    /// How many ranges a walk must divide the keys into, to keep each step bounded.
    pub fn walk_steps(&self) -> usize {
        self.index.walk_steps()
    }

    /// A number that rises with each job of a small-item engine.
    pub fn small_jobs(&self) -> u64 {
        self.small_jobs
    }

    /// Whether flash has an item for `key`, of which a step of a walk has found a record. The step began at
    /// `small_jobs`. `None` if only a read can tell.
    pub fn has_listed_key(&self, key: Key<'_>, small_jobs: u64) -> Option<bool> {
        let pair = &self.index.pairs()[self.index.select(key.pool, key.bytes)];
        match self.index.is_serving() && pair.may_hold(key.hash) {
            true => (!pair.may_have_lost_tombstone(key.hash, small_jobs != self.small_jobs))
                .then_some(true),
            false => self.reads.find_hash(key.hash).is_none().then_some(false),
        }
    }

    /// The keys that are being read. A read in flight can bring an item back from a place that has been
    /// reclaimed.
    pub fn keys_being_read(&self) -> impl Iterator<Item = Key<'_>> {
        self.reads.wanted_keys()
    }

    /// The places on the device that may hold keys with `positions`, or `None` if one is being written.
    /// Keys that are still in a buffer go to `add_key`.
    pub fn walk_targets(
        &self,
        positions: &RangeInclusive<u64>,
        add_key: impl FnMut(StoredKey),
    ) -> Option<Vec<WalkTarget>> {
        self.index.walk_targets(positions, add_key)
    }

    /// Has `waiter` answered with the keys at `target`. False if no read can start now.
    pub fn read_keys(&mut self, target: WalkTarget, waiter: Waiter) -> bool {
        if self.reads.is_suspended() {
            return false;
        } else if !self.index.is_serving() {
            self.answers.push(waiter, AnswerContent::Retry);
        } else if self.reads.can_start() && !self.health.is_stalled() {
            let id = self.reads.start(None, target.pair, waiter);
            self.submit(id, target.plan);
        } else {
            return false;
        }
        true
    }
}
