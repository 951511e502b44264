//! One shard: the plain operations on a key, and the polling that moves everything else along.
//!
//! Each call does a bounded amount of work and takes effect at once or not at all. What must
//! wait for the device is given a [`Ticket`], and is answered from a later [`Shard::poll`].
//! Operations that depend on what a key holds are transactions, in `txn.rs`.

mod calls;
mod chain;
mod clear;
mod draft;
mod edit;
mod loads;
mod restart;
mod session;
mod tiers;
mod txn;
mod walk;
mod workers;

use std::rc::Rc;
use std::time::Duration;

use slabtier_io::Device;

pub(crate) use calls::Part;
pub use calls::{Answer, Blocked, Failure, Found, Lookup, Stop, Ticket};
pub(crate) use chain::Manifest;
pub use chain::{Pieces, Value};
pub use draft::{Draft, Payload};
pub use edit::Editor;
pub use loads::Load;
pub use restart::{Closing, first_serial_at};
pub use session::Session;
pub use txn::{Access, Condition, Ttl, Txn};

use crate::admission::Gatekeeper;
use crate::dram::{Dram, Exodus, Old};
use crate::flash::{Fetch, Flash, Loaded};
use crate::ledger::{Event, Ledger, Loss, Scope};
use crate::memory::ChunkRef;
use crate::record::{Kind, Meta, Record};
use crate::{
    Cause, Clock, CompactSets, Expiry, Job, Key, KeyHash, KeyHasher, LocalValue, PoolId,
    ShardConfig, Version,
};
use chain::Doomed;
use clear::Clearing;
use loads::Loads;
use tiers::{Below, is_expired};

/// How many finished reads one poll takes in.
const READS_PER_POLL: usize = 8;

/// One partition of the cache.
pub struct Shard {
    dram: Dram,
    flash: Option<Box<Flash>>,
    clock: Rc<dyn Clock>,
    ledger: Rc<Ledger>,
    compact: Vec<CompactSets>,
    gatekeeper: Gatekeeper,
    loads: Loads,
    doomed: Doomed,
    clearing: Option<Clearing>,
    /// While DRAM's items are being written at close.
    exodus: Option<Exodus>,
    /// The last number given out, as a version or as a chain's id or revision.
    serial: u64,
    hasher: KeyHasher,
    config: ShardConfig,
}

/// What a look at flash gave.
enum Fetched {
    Done(Option<Found>),
    Waiting,
    Busy,
}

impl Shard {
    #[inline]
    fn tiers(&mut self) -> (&mut Dram, Below<'_>) {
        let below = Below {
            flash: self.flash.as_deref_mut(),
            doomed: &mut self.doomed,
            gatekeeper: &mut self.gatekeeper,
            clock: self.clock.as_ref(),
            ledger: &self.ledger,
        };
        (&mut self.dram, below)
    }

    #[inline]
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    #[inline]
    fn next_version(&mut self) -> Option<Version> {
        self.config.versions.then(|| self.next_serial().into())
    }

    #[inline]
    fn expiry_after(&self, ttl: Option<Duration>) -> Option<Expiry> {
        ttl.map(|ttl| Expiry::after(ttl, self.clock.as_ref()))
    }

    /// Starts loading the index line of `hash`. A batch does this for all its keys first.
    #[inline]
    pub fn prefetch_line(&self, pool: PoolId, hash: KeyHash) {
        self.dram.prefetch_line(pool, hash);
    }

    /// Starts loading the item of `hash`. A batch does this for all its keys second.
    #[inline]
    pub fn prefetch_item(&self, pool: PoolId, hash: KeyHash) {
        self.dram.prefetch_item(pool, hash);
    }

    /// The result of a get, unless that takes a look at flash or the item is a chain.
    #[inline(always)]
    pub fn get_resident(&mut self, key: Key<'_>) -> Option<Option<LocalValue>> {
        if let Some(chunk) = self.dram.find(key)
            && (self.dram.arena().header(chunk).is_plain() || self.is_servable(key, chunk)?)
        {
            self.ledger.counters.dram_hits.add(1);
            return Some(Some(self.dram.read(chunk, key.hash)));
        }
        self.miss_unless_on_flash(key).then_some(None)
    }

    /// False if the item has expired, and `None` if it is a chain.
    fn is_servable(&mut self, key: Key<'_>, chunk: ChunkRef) -> Option<bool> {
        let meta = self.dram.arena().meta(chunk);
        (meta.kind == Kind::Whole).then(|| !self.expire_if_due(key, chunk, meta))
    }

    #[inline]
    fn expire_if_due(&mut self, key: Key<'_>, chunk: ChunkRef, meta: Meta) -> bool {
        let is_due = is_expired(meta.expiry, self.clock.as_ref());
        if is_due {
            self.ledger.count(Scope::Item(key.hash), Loss::Expired, 1);
            self.ledger.tell(key.pool, key.bytes, Cause::Expired);
            self.discard_chunk(key, Some(chunk));
        }
        is_due
    }

    fn may_be_on_flash(&self, hash: KeyHash) -> bool {
        self.flash
            .as_ref()
            .is_some_and(|flash| flash.may_hold(hash))
    }

    /// Whether a key that is not in DRAM is a miss without a read.
    fn is_sure_miss(&mut self, hash: KeyHash) -> bool {
        let is_miss = !self.may_be_on_flash(hash);
        if let Some(flash) = self.flash.as_mut().filter(|_| is_miss) {
            flash.note_miss(hash);
        }
        is_miss
    }

    fn miss_unless_on_flash(&mut self, key: Key<'_>) -> bool {
        let is_miss = self.is_sure_miss(key.hash);
        if is_miss {
            self.count_miss_in_dram(key.pool, key.hash, false);
        }
        is_miss
    }

    /// Looks `key` up in both tiers.
    #[inline]
    pub fn get(&mut self, key: Key<'_>, ticket: Ticket) -> Lookup {
        match self.get_resident(key) {
            Some(value) => Lookup::Done(value),
            None => self.get_further(key, ticket),
        }
    }

    /// Goes on with a get for which [`get_resident`](Self::get_resident) has just had no result. Any
    /// value that this gives is from flash.
    pub fn get_further(&mut self, key: Key<'_>, ticket: Ticket) -> Lookup {
        if self.is_in_dram(key) {
            return Lookup::Chain;
        }
        let part = Part::Get(key.pool);
        match self.fetch(key, Ticket { part, ..ticket }) {
            Fetched::Waiting => Lookup::Waiting,
            Fetched::Busy => Lookup::Blocked(Blocked::OnWaiters),
            Fetched::Done(Some(found)) if found.meta.kind == Kind::Chain => Lookup::Chain,
            Fetched::Done(found) => {
                self.count_miss_in_dram(key.pool, key.hash, found.is_some());
                Lookup::Done(found.map(|found| found.value))
            }
        }
    }

    /// Books a get that DRAM could not serve by itself.
    #[inline]
    fn count_miss_in_dram(&mut self, pool: PoolId, hash: KeyHash, is_on_flash: bool) {
        self.dram.count_miss(pool, is_on_flash);
        if is_on_flash {
            self.ledger.counters.flash_hits.add(1);
        } else {
            self.ledger.counters.misses.add(1);
            self.gatekeeper.note_miss(hash);
        }
    }

    /// Looks on flash for `key`, which is not in DRAM.
    fn fetch(&mut self, key: Key<'_>, ticket: Ticket) -> Fetched {
        let (false, Some(flash)) = (self.is_sure_miss(key.hash), &mut self.flash) else {
            return Fetched::Done(None);
        };
        match flash.fetch(key, ticket) {
            Fetch::Waiting => Fetched::Waiting,
            Fetch::Busy => Fetched::Busy,
            Fetch::Absent => {
                flash.note_miss(key.hash);
                Fetched::Done(None)
            }
            Fetch::Copied(encoded) => {
                let loaded = Loaded {
                    hash: key.hash,
                    record: Record::decode(&encoded).expect("flash has just encoded it"),
                    is_clean: true,
                    is_peek: ticket.is_peek,
                };
                let (dram, mut below) = self.tiers();
                Fetched::Done(below.promote(dram, &loaded))
            }
        }
    }

    /// False if a get of `key` would certainly miss.
    pub fn could_exist(&self, key: Key<'_>) -> bool {
        match self.dram.find(key) {
            Some(chunk) => !is_expired(self.dram.arena().meta(chunk).expiry, self.clock.as_ref()),
            None => self.may_be_on_flash(key.hash),
        }
    }

    /// Stores `value`, which fits in a slab, to be served for `ttl` if there is one.
    ///
    /// This and the other plain writes never wait for a read, so they cannot tell a listener what
    /// they replace. A shard that has one is written through transactions.
    pub fn insert(
        &mut self,
        key: Key<'_>,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), Stop> {
        self.check_write_room()?;
        self.dram.note_changing(Some(key.hash));
        let meta = Meta {
            kind: Kind::Whole,
            expiry: self.expiry_after(ttl),
            version: self.next_version(),
        };
        let (dram, mut below) = self.tiers();
        let record = Record {
            pool: key.pool,
            key: key.bytes,
            value,
            meta,
        };
        let result = match dram
            .insert(key.hash, &record, &mut below)
            .map_err(Stop::from)
        {
            Ok((_, old)) => {
                self.outdate(key, old, None);
                self.ledger.counters.inserts.add(1);
                Ok(())
            }
            Err(stop) => {
                if let Stop::Failed(_) = stop {
                    self.fail_insert(key);
                }
                Err(stop)
            }
        };
        self.dram.note_changing(None);
        result
    }

    /// Books a failed insert of `key`, and removes the value that it should have replaced.
    fn fail_insert(&mut self, key: Key<'_>) {
        self.ledger.count_failed_insert();
        self.discard(key);
    }

    /// Removes `key` from both tiers.
    pub fn remove(&mut self, key: Key<'_>) -> Result<(), Blocked> {
        self.check_write_room()?;
        self.ledger.counters.removes.add(1);
        self.discard(key);
        Ok(())
    }

    #[inline]
    fn check_write_room(&self) -> Result<(), Blocked> {
        match &self.flash {
            Some(flash) if flash.must_wait_to_invalidate() => Err(Blocked::OnWrites),
            _ => Ok(()),
        }
    }

    fn discard(&mut self, key: Key<'_>) {
        self.discard_chunk(key, self.dram.find(key));
    }

    /// Takes `key`, which has `chunk` in DRAM if any, out of both tiers.
    fn discard_chunk(&mut self, key: Key<'_>, chunk: Option<ChunkRef>) {
        let old = chunk.map(|chunk| self.dram.take(chunk, key.hash));
        self.outdate(key, old, None);
    }

    /// Ends every write: whatever else stands for `key` is out of date. `old` is what DRAM had for
    /// it, and `kept` is the chain that it has now.
    #[inline]
    fn outdate(&mut self, key: Key<'_>, old: Option<Old>, kept: Option<Manifest>) {
        if let Some(flash) = &mut self.flash
            && old.is_none_or(|old| old.is_on_flash)
        {
            flash.invalidate(key.hash);
        }
        self.loads.supersede(key.hash);
        self.doomed
            .add_unless_kept(key.pool, old.and_then(|old| old.chain), kept);
    }

    /// This shard's part of the `nth` compact cache.
    #[inline(always)]
    pub fn compact(&mut self, nth: usize) -> &mut CompactSets {
        &mut self.compact[nth]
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
        self.dram.set_time(self.clock.rough_millis());
        let mut is_busy =
            self.dram.collect_released() | self.free_doomed_pieces() | self.clear_step();
        if let Some(flash) = &mut self.flash {
            for _ in 0..READS_PER_POLL {
                let promote = |flash: &mut Flash, loaded: Loaded<'_>| {
                    let mut below = Below {
                        flash: Some(flash),
                        doomed: &mut self.doomed,
                        gatekeeper: &mut self.gatekeeper,
                        clock: self.clock.as_ref(),
                        ledger: &self.ledger,
                    };
                    below.promote(&mut self.dram, &loaded)
                };
                if !flash.finish_read(promote) {
                    break;
                }
                is_busy = true;
            }
            flash.supervise();
        }
        is_busy
    }

    /// The end of one wait, if any has ended. Its call must be acted on before the next is taken.
    #[inline]
    pub fn next_answer(&mut self) -> Option<(Ticket, Answer)> {
        let (ticket, hash, answer) = self.flash.as_mut()?.answers.pop_front()?;
        if let (Answer::Got(value), Part::Get(pool)) = (&answer, ticket.part) {
            self.count_miss_in_dram(pool, hash, value.is_some());
        }
        Some((ticket, answer))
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
