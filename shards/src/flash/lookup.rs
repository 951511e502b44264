//! The way of a get through flash: where to look, the read, and what to make of its result.
//!
//! Whenever the result is in doubt, the waiters are told to retry. They then find the newer
//! value, or a clean miss, by the ordinary path.

use slabtier_io::{Completion, Direction, Io};

use super::buckets::Buckets;
use super::format::{self, Seal};
use super::health::Check;
use super::reads::{ReadId, Stage};
use super::{Engine, Flash, Location, READ_TIMEOUT_TICKS};
use crate::ledger::{Loss, Scope};
use crate::record::Record;
use crate::{Answer, Key, KeyHash, LocalValue, Ticket};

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
}

impl Flash {
    /// Whether a get that was told [`Fetch::Busy`] would get further now.
    pub fn has_read_room(&self) -> bool {
        self.is_off || self.is_stalled || self.reads.can_start()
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
        if matches!(self.regions.locate(key.hash), Location::Memory(other) if other.key != key.bytes)
        {
            self.regions.displace_impostors(key.hash);
        }
        let (engine, location) = match self.regions.locate(key.hash) {
            Location::Absent => (Engine::Buckets, self.buckets.locate(key.hash)),
            location => (Engine::Regions, location),
        };
        let plan = match location {
            Location::Memory(record) if record.key == key.bytes => {
                let mut encoded = vec![0; record.encoded_bytes()];
                record.encode(&mut encoded);
                return Fetch::Copied(encoded);
            }
            Location::Memory(_) | Location::Absent => return Fetch::Absent,
            Location::BeingWritten => None,
            Location::Device(plan) => Some(plan),
        };
        if self.is_stalled {
            self.give_up(key.hash, Loss::FlashError);
            return Fetch::Absent;
        }
        if !self.reads.can_start() {
            return Fetch::Busy;
        }
        let id = self.reads.start(key, ticket);
        let Some(plan) = plan else {
            self.parked.push(id);
            return Fetch::Waiting;
        };
        self.reads.get(id).stage = Stage::OnDevice(engine, plan.seal);
        self.ledger.counters.flash_reads.add(1);
        self.ledger.counters.flash_bytes_read.add(plan.len);
        self.device.submit(Io {
            direction: Direction::Read,
            offset: plan.offset,
            len: plan.len,
            buf: self.reads.lend_buffer(id, plan.len),
            tag: id,
        });
        Fetch::Waiting
    }

    /// Books the loss of the copy with `hash`, and makes the loss final.
    pub fn give_up(&mut self, hash: KeyHash, loss: Loss) {
        self.ledger.lose(Scope::Item(hash), loss, 1);
        self.invalidate(hash);
    }

    /// Tells the waiters of a read, if it has any, to look again.
    pub(super) fn retry(&mut self, id: ReadId) {
        let answers = &mut self.answers;
        self.reads
            .dismiss(id, |ticket| answers.push_back((ticket, Answer::Retry)));
        if let Some(at) = self.parked.iter().rposition(|&other| other == id) {
            self.parked.swap_remove(at);
            self.reads.free(id);
        }
    }

    /// Finishes one read, if the device has one. An item that it brought goes to `promote`,
    /// which returns a handle for the waiters, or `None` if it gave the item up.
    pub fn finish_read(
        &mut self,
        promote: impl FnOnce(&mut Self, Loaded<'_>) -> Option<LocalValue>,
    ) -> bool {
        let Some(Completion { io, result }) = self.device.poll() else {
            return false;
        };
        let id = io.tag;
        let Stage::OnDevice(engine, seal) = self.reads.get(id).stage else {
            unreachable!("the read was on the device");
        };
        let hash = self.reads.get(id).hash;
        let is_read = self.note_transfer(Check::Read, result.as_ref().err());
        let mut parks = false;
        // A read that a write overtook has no waiters, and nothing is made of its result.
        if self.reads.is_wanted(id) {
            let bytes = is_read.then(|| &io.buf[..io.len]);
            let has_moved_on = match engine {
                Engine::Regions => self.regions.has_moved_on(seal),
                Engine::Buckets => self.buckets.has_moved_on(hash, seal),
            };
            match bytes.map(|bytes| self.search(id, engine, bytes, seal)) {
                Some(Ok(Some(record))) => {
                    let is_clean = !has_moved_on;
                    let value = promote(
                        self,
                        Loaded {
                            hash,
                            record,
                            is_clean,
                        },
                    );
                    self.answer(id, value);
                }
                Some(Ok(None)) if engine == Engine::Buckets => self.answer(id, None),
                Some(Ok(None)) => self.regions.displace_impostors(hash),
                // A write may have changed the bytes under the read, which is no fault.
                Some(Err(())) if has_moved_on => parks = self.buckets.is_being_written(hash),
                _ => self.drop_unreadable(hash, engine, seal, is_read),
            }
        }
        self.reads.return_buffer(id, io.buf);
        self.reads.get(id).stage = Stage::Parked;
        self.parked.push(id);
        if !parks {
            self.retry(id);
        }
        true
    }

    /// The wanted record in `bytes`, or `Err` if they are not what was written.
    fn search<'a>(
        &mut self,
        id: ReadId,
        engine: Engine,
        bytes: &'a [u8],
        seal: Seal,
    ) -> Result<Option<Record<'a>>, ()> {
        let key = &self.reads.get(id).key[..];
        let found = match engine {
            Engine::Buckets => Buckets::search(bytes, key, seal)?,
            Engine::Regions => {
                let entry = &bytes[self.regions.offset_in_read(seal)..];
                Some(format::decode_entry(entry, seal).ok_or(())?).filter(|found| found.key == key)
            }
        };
        self.note_checksum(true);
        Ok(found)
    }

    fn answer(&mut self, id: ReadId, value: Option<LocalValue>) {
        let (answers, counters) = (&mut self.answers, &self.ledger.counters);
        self.reads.dismiss(id, |ticket| {
            let counter = match value {
                Some(_) => &counters.flash_hits,
                None => &counters.misses,
            };
            counter.add(1);
            answers.push_back((ticket, Answer::Got(value.clone())));
        });
    }

    fn drop_unreadable(&mut self, hash: KeyHash, engine: Engine, seal: Seal, is_damage: bool) {
        let is_news = match engine {
            Engine::Regions => self.regions.drop_unreadable(hash, seal),
            Engine::Buckets => {
                self.buckets.drop_unreadable(hash);
                true
            }
        };
        match (is_damage, is_news) {
            (true, true) => self.note_checksum(false),
            (true, false) => self.ledger.counters.flash_errors.add(1),
            (false, _) => {}
        }
    }

    /// Adds a tick to the age of each read, gives up on the overdue, and returns the greatest age.
    pub(super) fn age_reads(&mut self) -> u32 {
        let mut oldest = 0;
        for id in 0..self.reads.depth() {
            let read = self.reads.get(id);
            if matches!(read.stage, Stage::Free) {
                continue;
            }
            read.age_ticks += 1;
            let (hash, age) = (read.hash, read.age_ticks);
            if matches!(read.stage, Stage::OnDevice(..)) {
                oldest = oldest.max(age);
            }
            if age >= READ_TIMEOUT_TICKS && self.reads.is_wanted(id) {
                self.ledger.counters.flash_errors.add(1);
                self.give_up(hash, Loss::FlashError);
            }
        }
        let was_stalled = std::mem::replace(&mut self.is_stalled, oldest >= READ_TIMEOUT_TICKS);
        if self.is_stalled && !was_stalled {
            tracing::warn!("flash has not answered a read for 2 seconds; gets miss until it does");
        }
        oldest
    }
}
