//! A plain get: DRAM, then flash, and the answer that ends a wait for a read.

use super::tiers::is_expired;
use super::{Access, Answer, Blocked, Found, Lookup, Part, Session, Shard, Stop, Ticket, Value};
use crate::events::{EventScope, Loss};
use crate::flash::{Fetch, Loaded};
use crate::item::record::{Kind, Meta, Record};
use crate::raw::ChunkRef;
use crate::{Cause, Key, KeyHash, LocalValue, PoolId};

/// What a look at flash gave.
pub(super) enum FlashLookup {
    Done(Option<Found>),
    Waiting,
    Busy,
}

impl Shard {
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

    /// A short cut for [`get_resident`](Self::get_resident), which serves most hits. `None` says nothing
    /// about the key, and is not counted.
    #[inline(always)]
    pub fn try_hit(&mut self, key: Key<'_>) -> Option<LocalValue> {
        let chunk = self.dram.find_at_first_try(key)?;
        let arena = self.dram.arena();
        let is_servable = arena.header(chunk).is_plain() || self.is_fresh_and_whole(chunk);
        (is_servable && arena.can_pin(chunk)).then_some(())?;
        self.dram.count_get(chunk, key.hash);
        // The handle is made last, and in one way only, so that it can stay in registers.
        self.dram.arena().try_pin(chunk)
    }

    fn is_fresh_and_whole(&self, chunk: ChunkRef) -> bool {
        let meta = self.dram.arena().meta(chunk);
        meta.kind == Kind::Whole && !is_expired(meta.expiry, self.clock.as_ref())
    }

    /// The result of a get, unless that takes a look at flash or the item is a chain.
    #[inline]
    pub fn get_resident(&mut self, key: Key<'_>) -> Option<Option<LocalValue>> {
        if let Some(chunk) = self.dram.find(key)
            && (self.dram.arena().header(chunk).is_plain() || self.is_servable(key, chunk)?)
        {
            self.dram.count_get(chunk, key.hash);
            return Some(Some(self.dram.arena().pin(chunk)));
        }
        self.miss_unless_on_flash(key).then_some(None)
    }

    /// False if the item has expired, and `None` if it is a chain.
    pub(super) fn is_servable(&mut self, key: Key<'_>, chunk: ChunkRef) -> Option<bool> {
        let meta = self.dram.arena().meta(chunk);
        (meta.kind == Kind::Whole).then(|| !self.expire_if_due(key, chunk, meta))
    }

    #[inline]
    pub(super) fn expire_if_due(&mut self, key: Key<'_>, chunk: ChunkRef, meta: Meta) -> bool {
        let is_due = is_expired(meta.expiry, self.clock.as_ref());
        if is_due {
            self.events
                .count(EventScope::Item(key.hash), Loss::Expired, 1);
            self.events.notify(key.pool, key.bytes, Cause::Expired);
            self.discard_chunk(key, Some(chunk));
        }
        is_due
    }

    pub(super) fn may_be_on_flash(&self, hash: KeyHash) -> bool {
        self.flash
            .as_ref()
            .is_some_and(|flash| flash.may_hold(hash))
    }

    /// Whether a key that is not in DRAM is a miss without a read.
    pub(super) fn is_sure_miss(&mut self, hash: KeyHash) -> bool {
        let is_miss = !self.may_be_on_flash(hash);
        if let Some(flash) = self.flash.as_mut().filter(|_| is_miss) {
            flash.make_miss_final(hash);
        }
        is_miss
    }

    pub(super) fn miss_unless_on_flash(&mut self, key: Key<'_>) -> bool {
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

    /// Goes on with a get for which [`get_resident`](Self::get_resident) has just had no result.
    fn get_further(&mut self, key: Key<'_>, ticket: Ticket) -> Lookup {
        if self.is_in_dram(key) {
            return Lookup::Chain;
        }
        let part = Part::Get(key.pool);
        match self.fetch(key, Ticket { part, ..ticket }) {
            FlashLookup::Waiting => Lookup::Waiting,
            FlashLookup::Busy => Lookup::Blocked(Blocked::OnWaiters),
            FlashLookup::Done(Some(found)) if found.meta.kind == Kind::Chain => Lookup::Chain,
            FlashLookup::Done(found) => {
                self.count_miss_in_dram(key.pool, key.hash, found.is_some());
                found.map_or(Lookup::Done(None), |found| Lookup::FromFlash(found.value))
            }
        }
    }

    /// Books a get that DRAM could not serve by itself.
    #[inline]
    pub(super) fn count_miss_in_dram(&mut self, pool: PoolId, hash: KeyHash, is_on_flash: bool) {
        self.dram.count_miss(pool, is_on_flash);
        if is_on_flash {
            self.events.counters.flash_hits.add(1);
        } else {
            self.events.counters.misses.add(1);
            self.admission.note_read(hash);
        }
    }

    /// Looks on flash for `key`, which is not in DRAM.
    pub(super) fn fetch(&mut self, key: Key<'_>, ticket: Ticket) -> FlashLookup {
        let (false, Some(flash)) = (self.is_sure_miss(key.hash), &mut self.flash) else {
            return FlashLookup::Done(None);
        };
        match flash.fetch(key, ticket) {
            Fetch::Waiting => FlashLookup::Waiting,
            Fetch::Busy => FlashLookup::Busy,
            Fetch::Absent => {
                flash.make_miss_final(key.hash);
                FlashLookup::Done(None)
            }
            Fetch::Copied(encoded) => {
                let loaded = Loaded {
                    hash: key.hash,
                    record: Record::decode(&encoded).expect("flash has just encoded it"),
                    is_clean: true,
                    is_peek: ticket.is_peek,
                };
                let (dram, mut lower) = self.tiers();
                FlashLookup::Done(lower.promote(dram, &loaded))
            }
        }
    }

    /// A get that starts no read. An item that is on flash, in whole or in part, is `None` and is not
    /// counted.
    pub fn get_from_dram(
        &mut self,
        key: Key<'_>,
        caller: (usize, &mut Session),
    ) -> Result<Option<Value>, Stop> {
        if self.flash.is_some() && !self.is_fresh_in_dram(key) {
            return Ok(None);
        }
        let was_suspended = self.suspend_reads(true);
        let result = self.transact(key, Access::Use, caller, |txn| txn.get());
        self.suspend_reads(was_suspended);
        match result {
            Err(Stop::Blocked(Blocked::OnWaiters)) => Ok(None),
            result => Ok(result?.map(|(value, _)| value)),
        }
    }

    /// Keeps calls from starting reads, or lets them again. Returns whether they were kept from it.
    #[inline]
    pub(super) fn suspend_reads(&mut self, is_suspended: bool) -> bool {
        (self.flash.as_mut()).is_some_and(|flash| flash.suspend_reads(is_suspended))
    }

    /// False if a get of `key` would certainly miss.
    pub fn could_exist(&self, key: Key<'_>) -> bool {
        match self.dram.find(key) {
            Some(chunk) => !is_expired(self.dram.arena().meta(chunk).expiry, self.clock.as_ref()),
            None => self.may_be_on_flash(key.hash),
        }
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

    /// Whether `key` is in DRAM, expired or not. It counts as no use.
    pub fn is_in_dram(&self, key: Key<'_>) -> bool {
        self.dram.find(key).is_some()
    }

    /// Whether DRAM has an item for `key` that has not expired.
    pub fn is_fresh_in_dram(&self, key: Key<'_>) -> bool {
        self.is_in_dram(key) && self.could_exist(key)
    }
}
