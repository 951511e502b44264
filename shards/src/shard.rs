//! One shard: the operations on a key, and the moves between DRAM and flash.
//!
//! Each call does a bounded amount of work and takes effect at once or not at all. What must
//! wait for the device is given a [`Ticket`], and is answered from a later [`Shard::poll`].

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slabtier_io::Device;

use crate::dram::{Dram, NoRoom, Spill, Victim};
use crate::flash::{Fetch, Flash, Loaded};
use crate::ledger::{Event, Ledger, Loss, Scope};
use crate::memory::{ChunkRef, Flag};
use crate::record::Record;
use crate::{Clock, Counters, Expiry, Job, Key, KeyHash, KeyHasher, LocalValue, ShardConfig};

/// How many finished reads one poll takes in.
const READS_PER_POLL: usize = 8;

/// The caller's name for an operation that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub usize);

/// How a wait ended.
pub enum Answer {
    /// The result of a get.
    Got(Option<LocalValue>),
    /// The flush is complete.
    Flushed,
    /// Things have changed: make the call again.
    Retry,
}

/// Why a call did nothing, and when it is worth making again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// At once, after letting others have a turn: it did a step toward making room.
    Briefly,
    /// When there is room for more to wait on reads or on a flush.
    OnWaiters,
    /// When flash has caught up with its writes.
    OnWrites,
}

/// The first outcome of a get.
pub enum Lookup {
    /// The value, or a miss.
    Done(Option<LocalValue>),
    /// Its ticket will be answered.
    Waiting,
    /// Nothing happened.
    Blocked(Blocked),
}

/// Why an insert did not store its item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InsertError {
    /// Nothing happened.
    Blocked(Blocked),
    /// It is larger than a slab. The key was removed.
    TooLarge,
    /// Handles keep all the memory that could hold it. The key was removed.
    Pinned,
}

/// Sends what DRAM evicts to flash, or books its loss.
struct Evictions<'a> {
    flash: Option<&'a mut Flash>,
    clock: &'a dyn Clock,
    ledger: &'a Ledger,
}

impl Spill for Evictions<'_> {
    #[inline]
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        // A flash copy has the same expiry, so an expired item needs no tombstone.
        let loss = match &mut self.flash {
            _ if is_expired(victim.record.expiry, self.clock) => Loss::Expired,
            Some(flash) => return flash.spill(victim),
            None => Loss::Evicted,
        };
        self.ledger.lose(Scope::Item(victim.hash), loss, 1);
        true
    }
}

#[inline]
fn is_expired(expiry: Option<Expiry>, clock: &dyn Clock) -> bool {
    expiry.is_some_and(|expiry| clock.has_passed(expiry))
}

/// One partition of the cache.
pub struct Shard {
    dram: Dram,
    flash: Option<Box<Flash>>,
    clock: Rc<dyn Clock>,
    ledger: Rc<Ledger>,
}

impl Shard {
    /// An empty shard. It has flash if it is given both a layout and a `device` to read from.
    pub fn new(
        config: &ShardConfig,
        hasher: KeyHasher,
        clock: Rc<dyn Clock>,
        counters: Arc<Counters>,
        device: Option<Box<dyn Device>>,
    ) -> io::Result<Self> {
        let ledger = Rc::new(Ledger::new(counters, config.journal));
        let flash = (config.flash.as_ref().zip(device))
            .map(|(config, device)| Flash::new(config, device, clock.clone(), ledger.clone()))
            .transpose()?;
        Ok(Self {
            dram: Dram::new(&config.dram, hasher, ledger.clone())?,
            flash: flash.map(Box::new),
            clock,
            ledger,
        })
    }

    /// Starts loading the index line of `hash`. A batch does this for all its keys first.
    #[inline]
    pub fn prefetch_line(&self, hash: KeyHash) {
        self.dram.prefetch_line(hash);
    }

    /// Starts loading the item of `hash`. A batch does this for all its keys second.
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        self.dram.prefetch_item(hash);
    }

    /// The result of a get, unless that takes a look at flash.
    #[inline(always)]
    pub fn get_resident(&mut self, key: Key<'_>) -> Option<Option<LocalValue>> {
        if let Some(chunk) = self.dram.find(key) {
            if !is_expired(self.dram.arena().expiry(chunk), self.clock.as_ref()) {
                self.ledger.counters.dram_hits.add(1);
                return Some(Some(self.dram.read(chunk)));
            }
            self.expire(chunk, key.hash);
        }
        self.miss_unless_on_flash(key.hash).then_some(None)
    }

    #[cold]
    fn expire(&mut self, chunk: ChunkRef, hash: KeyHash) {
        self.ledger.lose(Scope::Item(hash), Loss::Expired, 1);
        self.discard(Some(chunk), hash);
    }

    fn miss_unless_on_flash(&self, hash: KeyHash) -> bool {
        let is_miss = !self
            .flash
            .as_ref()
            .is_some_and(|flash| flash.may_hold(hash));
        self.ledger.counters.misses.add(is_miss.into());
        is_miss
    }

    /// Looks `key` up in both tiers.
    #[inline]
    pub fn get(&mut self, key: Key<'_>, ticket: Ticket) -> Lookup {
        match self.get_resident(key) {
            Some(value) => Lookup::Done(value),
            None => self.get_from_flash(key, ticket),
        }
    }

    fn get_from_flash(&mut self, key: Key<'_>, ticket: Ticket) -> Lookup {
        let flash = self.flash.as_mut().expect("only flash can be in doubt");
        let value = match flash.fetch(key, ticket) {
            Fetch::Waiting => return Lookup::Waiting,
            Fetch::Busy => return Lookup::Blocked(Blocked::OnWaiters),
            Fetch::Absent => None,
            Fetch::Copied(encoded) => {
                let loaded = Loaded {
                    hash: key.hash,
                    record: Record::decode(&encoded).expect("flash has just encoded it"),
                    is_clean: true,
                };
                promote(
                    &mut self.dram,
                    flash,
                    self.clock.as_ref(),
                    &self.ledger,
                    loaded,
                )
            }
        };
        let counters = &self.ledger.counters;
        match value {
            Some(_) => counters.flash_hits.add(1),
            None => counters.misses.add(1),
        }
        Lookup::Done(value)
    }

    /// Stores `value` under `key`, to be served for `ttl` if there is one.
    pub fn insert(
        &mut self,
        key: Key<'_>,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), InsertError> {
        self.check_write_room().map_err(InsertError::Blocked)?;
        let record = Record {
            key: key.bytes,
            value,
            expiry: ttl.map(|ttl| Expiry::after(ttl, self.clock.as_ref())),
        };
        let mut evictions = Evictions {
            flash: self.flash.as_deref_mut(),
            clock: self.clock.as_ref(),
            ledger: &self.ledger,
        };
        let error = match self.dram.insert(key.hash, &record, &mut evictions) {
            Ok((_, may_be_on_flash)) => {
                if let Some(flash) = self.flash.as_mut().filter(|_| may_be_on_flash) {
                    flash.invalidate(key.hash);
                }
                self.ledger.counters.inserts.add(1);
                return Ok(());
            }
            Err(NoRoom::Yet) => return Err(InsertError::Blocked(Blocked::Briefly)),
            Err(NoRoom::FlashBusy) => return Err(InsertError::Blocked(Blocked::OnWrites)),
            Err(NoRoom::Pinned) => InsertError::Pinned,
            Err(NoRoom::TooLarge) => InsertError::TooLarge,
        };
        self.fail_insert(key);
        Err(error)
    }

    /// Books a failed insert of `key`, and removes the value that it should have replaced.
    pub fn fail_insert(&mut self, key: Key<'_>) {
        self.ledger.counters.failed_inserts.add(1);
        self.discard(self.dram.find(key), key.hash);
    }

    /// Removes `key` from both tiers.
    pub fn remove(&mut self, key: Key<'_>) -> Result<(), Blocked> {
        self.check_write_room()?;
        self.ledger.counters.removes.add(1);
        self.discard(self.dram.find(key), key.hash);
        Ok(())
    }

    #[inline]
    fn check_write_room(&self) -> Result<(), Blocked> {
        match &self.flash {
            Some(flash) if flash.must_wait_to_invalidate() => Err(Blocked::OnWrites),
            _ => Ok(()),
        }
    }

    /// Takes the key with `hash`, which has `chunk` in DRAM if any, out of both tiers.
    fn discard(&mut self, chunk: Option<ChunkRef>, hash: KeyHash) {
        let may_be_on_flash = chunk.is_none_or(|c| self.dram.arena().header(c).is(Flag::OnFlash));
        if let Some(chunk) = chunk {
            self.dram.remove(chunk, hash);
        }
        if let Some(flash) = self.flash.as_mut().filter(|_| may_be_on_flash) {
            flash.invalidate(hash);
        }
    }

    /// Has `ticket` answered when what is queued for flash now has reached the device. Returns
    /// false if there is no flash, and so nothing to wait for.
    pub fn flush(&mut self, ticket: Ticket) -> Result<bool, Blocked> {
        match &mut self.flash {
            None => return Ok(false),
            Some(flash) if flash.can_flush() => flash.flush(ticket),
            Some(_) => return Err(Blocked::OnWaiters),
        }
        Ok(true)
    }

    /// Whether a call that was `blocked` is worth making again.
    pub fn is_unblocked(&self, blocked: Blocked) -> bool {
        self.flash.as_ref().is_none_or(|flash| match blocked {
            Blocked::Briefly => true,
            Blocked::OnWaiters => flash.has_read_room() && flash.can_flush(),
            Blocked::OnWrites => flash.has_write_room(),
        })
    }

    /// Takes in dropped handles and finished reads, and starts queued ones. True if another
    /// call may find more to do. While I/O is in flight, call it at least every 100 ms.
    pub fn poll(&mut self) -> bool {
        let mut is_busy = self.dram.collect_released();
        if let Some(flash) = &mut self.flash {
            let (dram, clock, ledger) = (&mut self.dram, self.clock.as_ref(), &self.ledger);
            for _ in 0..READS_PER_POLL {
                if !flash.finish_read(|flash, loaded| promote(dram, flash, clock, ledger, loaded)) {
                    break;
                }
                is_busy = true;
            }
            flash.supervise();
        }
        is_busy
    }

    /// The end of one wait, if any has ended.
    #[inline]
    pub fn next_answer(&mut self) -> Option<(Ticket, Answer)> {
        self.flash.as_mut()?.answers.pop_front()
    }

    /// A job for the flush executor, marked as coming from `shard`.
    #[inline]
    pub fn next_job(&mut self, shard: usize) -> Option<Job> {
        self.flash.as_mut()?.next_job(shard)
    }

    /// Takes back a job that the flush executor has done.
    pub fn finish_job(&mut self, job: Job) {
        let flash = self.flash.as_mut().expect("only flash makes jobs");
        flash.finish_job(job, |hash| self.dram.mark_dirty(hash));
    }

    /// The device that this shard reads from, to wait on.
    pub fn device(&self) -> Option<&dyn Device> {
        self.flash.as_ref().map(|flash| flash.device())
    }

    /// Whether no read is in flight and no job is out.
    pub fn is_idle(&self) -> bool {
        self.flash.as_ref().is_none_or(|flash| flash.is_idle())
    }

    /// Whether `key` is in DRAM, expired or not. It counts as no use.
    pub fn is_in_dram(&self, key: Key<'_>) -> bool {
        self.dram.find(key).is_some()
    }

    /// The events since the last call, if the journal is on.
    pub fn take_journal(&self) -> Vec<Event> {
        self.ledger.take_journal()
    }

    /// Panics if an invariant is broken. It visits every item, so it is for tests.
    pub fn validate(&self) {
        self.dram.validate();
        self.flash.iter().for_each(|flash| flash.validate());
    }
}

/// Brings an item from flash into DRAM and returns its value, unless it has expired. A get does
/// not wait for room: without any, the item stays on flash alone and the value is a copy.
fn promote(
    dram: &mut Dram,
    flash: &mut Flash,
    clock: &dyn Clock,
    ledger: &Ledger,
    loaded: Loaded<'_>,
) -> Option<LocalValue> {
    if is_expired(loaded.record.expiry, clock) {
        flash.give_up(loaded.hash, Loss::Expired);
        return None;
    }
    let mut evictions = Evictions {
        flash: Some(flash),
        clock,
        ledger,
    };
    let Ok((chunk, _)) = dram.insert(loaded.hash, &loaded.record, &mut evictions) else {
        return Some(LocalValue::copy_of(loaded.record.value));
    };
    let header = dram.arena().header(chunk);
    header.set(Flag::OnFlash, true);
    header.set(Flag::Clean, loaded.is_clean);
    Some(dram.arena().pin(chunk))
}
