//! The way of a get through flash: where to look, the read, and what to make of its result.
//!
//! Whenever the result is in doubt, the waiters are told to retry. They then find the newer
//! value, or a clean miss, by the ordinary path.

use slabtier_io::{Completion, Direction, Io};

use super::format;
use super::health::Check;
use super::pair::Pair;
use super::reads::{ReadId, Stage};
use super::{Engine, Flash, Location, ReadPlan};
use crate::events::Loss;
use crate::item::record::{Kind, Record};
use crate::shard::{Found, Part};
use crate::{Answer, Key, KeyHash, Ticket};

/// How a look-up began.
pub(crate) enum Fetch {
    Absent,
    /// The item had not left memory. This is its encoded record.
    Copied(Vec<u8>),
    Waiting,
    Busy,
}

/// An item that was read, checked and found current.
pub(crate) struct Loaded<'a> {
    pub hash: KeyHash,
    pub record: Record<'a>,
    /// Flash is known to have it still.
    pub is_clean: bool,
    /// It is to stay out of DRAM.
    pub is_peek: bool,
}

/// What has become of the place that a read was of, since the read began.
struct Standing {
    /// It has been written or given up, so bytes that fail their checksum are no fault.
    has_moved_on: bool,
    is_being_written: bool,
}

impl Pair {
    fn standing_of(&self, plan: ReadPlan) -> Standing {
        let (has_moved_on, is_being_written) = match plan.engine {
            Engine::Regions { .. } => (self.large.has_moved_on(plan.seal), false),
            Engine::Log { page, .. } => (self.small.has_page_moved_on(page, plan.seal), false),
            Engine::Buckets { bucket } => (
                self.small.has_bucket_moved_on(bucket, plan.seal),
                self.small.is_merging(bucket),
            ),
        };
        Standing {
            has_moved_on,
            is_being_written,
        }
    }
}

impl Flash {
    /// Whether a get that was told [`Fetch::Busy`] would get further now.
    pub fn has_read_room(&self) -> bool {
        self.is_off || self.is_stalled || self.reads.can_start()
    }

    /// While reads are suspended, a get that needs the device is told [`Fetch::Busy`]. Returns
    /// whether they were.
    #[inline]
    pub fn suspend_reads(&mut self, is_suspended: bool) -> bool {
        std::mem::replace(&mut self.reads.is_suspended, is_suspended)
    }

    /// Looks for `key`, which is not in DRAM and which flash [may hold](Self::may_hold).
    pub fn fetch(&mut self, key: Key<'_>, ticket: Ticket) -> Fetch {
        if let Some(id) = self.reads.find(key) {
            if !self.reads.can_join() {
                return Fetch::Busy;
            }
            self.reads.join(id, ticket);
            return Fetch::Waiting;
        }
        let number = self.select(key.pool, key.bytes);
        let pair = &mut self.pairs[number];
        let plan = match pair.locate(key.hash) {
            Location::Memory(record) if record.is_of(key) => {
                let encoded = record.to_encoded();
                if pair.is_large(&record) && !ticket.is_peek {
                    pair.large.note_hit(key.hash);
                }
                return Fetch::Copied(encoded);
            }
            Location::Memory(impostor) if pair.is_large(&impostor) => {
                pair.large.displace_impostors(key.hash);
                return self.fetch(key, ticket);
            }
            Location::Memory(_) | Location::Absent => return Fetch::Absent,
            Location::BeingWritten => None,
            Location::Device(plan) => Some(plan),
        };
        if self.is_stalled {
            self.give_up(number, key.hash);
            return Fetch::Absent;
        }
        if !self.reads.can_start() {
            return Fetch::Busy;
        }
        let id = self.reads.start(key, number, ticket);
        match plan {
            Some(plan) => self.submit(id, plan),
            None => self.parked.push(id),
        }
        Fetch::Waiting
    }

    pub(super) fn submit(&mut self, id: ReadId, plan: ReadPlan) {
        let read = self.reads.get(id);
        (read.stage, read.submitted_micros) = (Stage::OnDevice(plan), self.clock.now_micros());
        let metrics = self.pairs[read.pair].metrics(plan.engine.is_for_large_items());
        metrics.counters.bytes_read.add(plan.len);
        self.events.counters.flash_reads.add(1);
        self.events.counters.flash_bytes_read.add(plan.len);
        self.device.submit(Io {
            direction: Direction::Read,
            offset: plan.offset,
            len: plan.len,
            buf: self.reads.lend_buffer(id, plan.len),
            tag: id,
        });
    }

    /// Tells the waiters of a read, if it has any, to look again.
    pub(super) fn retry(&mut self, id: ReadId) {
        let answers = &mut self.answers;
        self.reads.dismiss(id, |ticket| {
            answers.push_back((ticket, KeyHash::default(), Answer::Retry))
        });
        if let Some(at) = self.parked.iter().rposition(|&other| other == id) {
            self.parked.swap_remove(at);
            self.reads.free(id);
        }
    }

    /// Finishes one read, if the device has one. An item that it brought goes to `promote`,
    /// which returns a handle for the waiters, or `None` if it gave the item up.
    pub fn finish_read(
        &mut self,
        promote: impl FnOnce(&mut Self, Loaded<'_>) -> Option<Found>,
    ) -> bool {
        let Some(Completion { io, result }) = self.device.poll() else {
            return false;
        };
        let (id, read) = (io.tag, self.reads.get(io.tag));
        let (Stage::OnDevice(plan), pair) = (read.stage, read.pair) else {
            unreachable!("the read was on the device");
        };
        if !read.key.is_empty() {
            let counters = &self.pairs[pair]
                .metrics(plan.engine.is_for_large_items())
                .counters;
            counters.key_reads.add(1);
            (counters.read_micros).record(self.clock.now_micros() - read.submitted_micros);
        }
        let is_read = self.note_transfer(Check::Read, result.as_ref().err());
        let mut next = Location::Absent;
        // A read that a write overtook has no waiters, and nothing is made of its result.
        if self.reads.is_wanted(id) {
            let standing = self.pairs[pair].standing_of(plan);
            match is_read.then(|| self.verify(pair, plan, &io.buf[..io.len])) {
                Some(Some(records)) => next = self.answer(id, plan, records, &standing, promote),
                // A write may have changed the bytes under the read, which is no fault.
                Some(None) if standing.is_being_written => next = Location::BeingWritten,
                Some(None) if standing.has_moved_on => {}
                _ => self.drop_unreadable(pair, plan, is_read),
            }
        }
        self.reads.return_buffer(id, io.buf);
        if let Location::Device(plan) = next {
            self.submit(id, plan);
            return true;
        }
        self.reads.get(id).stage = Stage::Parked;
        self.parked.push(id);
        if !matches!(next, Location::BeingWritten) {
            self.retry(id);
        }
        true
    }

    /// The encoded records in `bytes`, if they are what was written.
    fn verify<'a>(&mut self, pair: usize, plan: ReadPlan, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let records = match plan.engine {
            Engine::Log { .. } | Engine::Buckets { .. } => format::decode_bucket(bytes, plan.seal)?,
            Engine::Regions { .. } => {
                let start = self.pairs[pair].large.offset_in_read(plan.seal);
                format::entry_record(&bytes[start..], plan.seal)?
            }
        };
        self.note_checksum(true);
        Some(records)
    }

    /// Answers the waiters of a read that brought `records`, or says where to look next. Any that
    /// are left with nowhere to look are to try again.
    fn answer(
        &mut self,
        id: ReadId,
        plan: ReadPlan,
        records: &[u8],
        standing: &Standing,
        promote: impl FnOnce(&mut Self, Loaded<'_>) -> Option<Found>,
    ) -> Location<'static> {
        let is_peek = self.reads.is_peek(id);
        let records = || format::records(records).map(|(record, _)| record);
        let read = self.reads.get(id);
        if read.key.is_empty() {
            self.answer_walk(id, records());
            return Location::Absent;
        }
        let (hash, pair) = (read.hash, &mut self.pairs[read.pair]);
        if let Some(record) = records().find(|record| record.is_of(read.key())) {
            let mut is_clean = !standing.has_moved_on;
            match plan.engine {
                Engine::Regions { .. } if !is_peek => pair.large.note_hit(hash),
                Engine::Log { .. } => is_clean &= !pair.small.has_left_log(hash),
                _ => {}
            }
            let loaded = Loaded {
                hash,
                record,
                is_clean,
                is_peek,
            };
            let found = promote(self, loaded);
            self.answer_waiters(id, hash, found.as_ref());
            return Location::Absent;
        }
        let metrics = pair.metrics(plan.engine.is_for_large_items());
        metrics.counters.false_positives.add(1);
        let has_displaced = |record: Record<'_>| {
            pair.small
                .is_displaced_by(hash, record.key(&self.hasher).hash)
        };
        match plan.engine {
            Engine::Regions { .. } => pair.large.displace_impostors(hash),
            Engine::Log { .. } if standing.has_moved_on => {}
            Engine::Log { trail, .. } if !records().any(has_displaced) => {
                return match pair.small.locate_from(hash, trail) {
                    Location::Absent => {
                        self.answer_waiters(id, hash, None);
                        Location::Absent
                    }
                    next => next,
                };
            }
            Engine::Log { .. } | Engine::Buckets { .. } => self.answer_waiters(id, hash, None),
        }
        Location::Absent
    }

    fn answer_waiters(&mut self, id: ReadId, hash: KeyHash, found: Option<&Found>) {
        let answers = &mut self.answers;
        self.reads.dismiss(id, |ticket| {
            let answer = match found {
                _ if !matches!(ticket.part, Part::Get(_)) => Answer::Part(found.cloned()),
                Some(found) if found.meta.kind == Kind::Chain => Answer::Chain,
                found => Answer::Got(found.map(|found| found.value.clone())),
            };
            answers.push_back((ticket, hash, answer));
        });
    }

    fn drop_unreadable(&mut self, pair: usize, plan: ReadPlan, is_damage: bool) {
        let (pair, mut is_news) = (&mut self.pairs[pair], true);
        match plan.engine {
            Engine::Regions { slot } => is_news = pair.large.drop_unreadable(slot, plan.seal),
            Engine::Log { page, .. } if pair.small.has_page_moved_on(page, plan.seal) => {}
            Engine::Log { page, .. } => pair.small.forget_page(page),
            Engine::Buckets { bucket } => pair.small.forget_bucket(bucket, Loss::FlashError),
        }
        match (is_damage, is_news) {
            (true, true) => self.note_checksum(false),
            (true, false) => self.events.counters.flash_errors.add(1),
            (false, _) => {}
        }
    }
}
