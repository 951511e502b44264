//! Both tiers of a shard, and looking a key up in them: DRAM first, then flash. `write.rs` has the writes.

use std::time::Duration;

use super::loads::Loads;
use super::lower::{LowerTier, is_expired};
use super::pieces::PieceKey;
use super::restore::FlashRestorer;
use super::turns::Turns;
use crate::call::{Access, Answer, AnswerContent, CallId, Found, Lookup, Purpose, Waiter};
use crate::clock::{Clock, Expiry};
use crate::config::ShardConfig;
use crate::dram::Dram;
use crate::events::removal::Cause;
use crate::events::{EventScope, Loss, ShardEvents};
use crate::item::key::{Key, KeyHash, KeyHasher, PoolId};
use crate::item::record::{Kind, Meta, Record, Version};
use crate::raw::{ChunkRef, LocalValue};

pub(crate) struct Tiers {
    pub dram: Dram,
    pub lower: LowerTier,
    pub loads: Loads,
    pub turns: Turns,
    pub hasher: KeyHasher,
    pub config: ShardConfig,
    restorer: FlashRestorer,
    /// The last number that was given out, as a version or as a chain's id or revision.
    last_serial: u64,
}

/// A number that is above every version and chain id that was given out before `now_millis`.
pub fn first_serial_at(now_millis: u64) -> u64 {
    now_millis << 20
}

impl Tiers {
    /// `first_serial` is above every number that an earlier run gave out, so that a version which a
    /// client has kept is not used again.
    pub fn new(
        dram: Dram,
        lower: LowerTier,
        hasher: KeyHasher,
        config: ShardConfig,
        first_serial: u64,
    ) -> Self {
        Self {
            last_serial: first_serial.max(first_serial_at(lower.clock.now_millis())),
            dram,
            lower,
            loads: Loads::default(),
            turns: Turns::default(),
            restorer: FlashRestorer::default(),
            hasher,
            config,
        }
    }

    #[inline]
    pub fn clock(&self) -> &dyn Clock {
        self.lower.clock.as_ref()
    }

    #[inline]
    pub fn events(&self) -> &ShardEvents {
        &self.lower.events
    }

    #[inline]
    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// The metadata of a new value that is not a chain.
    #[inline]
    pub fn new_meta(&mut self, expiry: Option<Expiry>) -> Meta {
        Meta {
            kind: Kind::Whole,
            expiry,
            version: self
                .config
                .versions
                .then(|| Version::from(self.next_serial())),
        }
    }

    #[inline]
    pub fn expiry_after(&self, ttl: Option<Duration>) -> Option<Expiry> {
        ttl.map(|ttl| Expiry::after(ttl, self.clock()))
    }

    pub fn piece_key(&self, pool: PoolId, chain_id: u64, nth: u32) -> PieceKey {
        PieceKey::new(&self.hasher, pool, chain_id, nth)
    }

    /// The most bytes that a key and its value may have together in `pool`, at the pool's present size.
    pub fn max_item_bytes(&self, pool: PoolId) -> usize {
        (self.dram.max_chain_bytes(pool)).max(self.config.max_whole_bytes())
    }

    /// The fast path of a get, which serves most hits from the key's first index line. `None` says
    /// nothing about the key, and is not counted.
    #[inline(always)]
    pub fn try_hit(&mut self, key: Key<'_>) -> Option<LocalValue> {
        let chunk = self.dram.find_fast(key)?;
        let arena = self.dram.arena();
        let is_servable = arena.header(chunk).is_plain() || self.is_fresh_and_whole(chunk);
        (is_servable && self.dram.may_pin_at_once(chunk)).then_some(())?;
        self.dram.count_get(chunk, key.hash);
        // The handle is made last, and in one way only, so that it can stay in registers.
        self.dram.arena().try_pin(chunk)
    }

    fn is_fresh_and_whole(&self, chunk: ChunkRef) -> bool {
        let meta = self.dram.arena().meta(chunk);
        meta.kind == Kind::Whole && !is_expired(meta.expiry, self.clock())
    }

    /// Looks `key` up in both tiers, and counts the result. A chain is not counted here, but by the
    /// transaction that reads it.
    #[inline]
    pub fn get(&mut self, key: Key<'_>, call: CallId) -> Lookup {
        if let Some(chunk) = self.dram.find(key)
            && let Some(meta) = self.check_expiry(key, chunk)
        {
            if meta.kind == Kind::Whole {
                self.dram.count_get(chunk, key.hash);
            }
            let value = self.dram.value_for_caller(chunk);
            return Ok(Some(Found {
                value,
                is_from_flash: false,
                meta,
            }));
        }
        let waiter = Waiter {
            call,
            purpose: Purpose::Get(key.pool),
            access: Access::Use,
        };
        let found = self.find_on_flash(key, waiter)?;
        self.count_get_below_dram(key.pool, key.hash, found.as_ref());
        Ok(found)
    }

    /// Runs `call` while flash can neither start nor join a read.
    #[inline]
    pub fn without_reads<T>(&mut self, call: impl FnOnce(&mut Self) -> T) -> T {
        let was_suspended = self.suspend_reads(true);
        let result = call(self);
        self.suspend_reads(was_suspended);
        result
    }

    /// Forbids or allows reads from the device. Returns whether they were forbidden before.
    #[inline]
    pub fn suspend_reads(&mut self, is_suspended: bool) -> bool {
        (self.lower.flash.as_mut()).is_some_and(|flash| flash.suspend_reads(is_suspended))
    }

    /// The metadata of the item of `key` in `chunk`. If the item has expired, it is removed from both tiers.
    #[inline]
    pub fn check_expiry(&mut self, key: Key<'_>, chunk: ChunkRef) -> Option<Meta> {
        let meta = self.dram.arena().meta(chunk);
        if is_expired(meta.expiry, self.clock()) {
            self.events()
                .count(EventScope::Item(key.hash), Loss::Expired, 1);
            self.events().notify(key.pool, key.bytes, Cause::Expired);
            self.discard(key);
            return None;
        }
        Some(meta)
    }

    /// Looks on flash for `key`, which is not in DRAM. If that takes a read, the result is
    /// `Waiting`, and `waiter` is answered later.
    #[inline]
    pub fn find_on_flash(&mut self, key: Key<'_>, waiter: Waiter) -> Lookup {
        let Some(flash) = &mut self.lower.flash else {
            return Ok(None);
        };
        Ok(flash.lookup(key, waiter)?.and_then(|encoded| {
            let record = Record::decode(&encoded).expect("flash has just encoded it");
            (self.lower).promote(&mut self.dram, (key.hash, &record), true, waiter.access)
        }))
    }

    /// Promotes the items of up to `limit` finished reads, queues their answers, and starts the reads
    /// that are queued. True if any read has finished.
    pub fn finish_reads(&mut self, limit: usize) -> bool {
        let mut finished = 0;
        while finished < limit
            && let Some(flash) = &mut self.lower.flash
            && let Some(read) = flash.poll_read()
        {
            finished += 1;
            if let Some(hit) = flash.finish_read(read) {
                let item = (hit.hash, &hit.record());
                let found = self
                    .lower
                    .promote(&mut self.dram, item, hit.is_clean, hit.access);
                let flash = self.lower.flash.as_mut().expect("the hit came from flash");
                flash.answer_hit(hit, found);
            }
        }
        let Some(flash) = &mut self.lower.flash else {
            return false;
        };
        flash.supervise();
        finished > 0 || flash.has_collected_reads()
    }

    /// Takes one step toward switching flash on again, if its device has recovered. True if it took one.
    #[inline]
    pub fn restore_flash_step(&mut self) -> bool {
        let flash = self.lower.flash.as_deref_mut();
        let Some(flash) = flash.filter(|flash| flash.can_switch_on()) else {
            return false;
        };
        self.restorer.step(&self.dram, flash, &self.hasher);
        true
    }

    /// The next wait that has ended. The answer to a plain get is counted here.
    #[inline]
    pub fn next_answer(&mut self) -> Option<Answer> {
        let answer = self.lower.flash.as_mut()?.next_answer()?;
        if let (Purpose::Get(pool), AnswerContent::Item(hash, found)) =
            (answer.waiter.purpose, &answer.content)
        {
            self.count_get_below_dram(pool, *hash, found.as_ref());
        }
        Some(answer)
    }

    #[inline]
    fn count_get_below_dram(&mut self, pool: PoolId, hash: KeyHash, found: Option<&Found>) {
        if !found.is_some_and(Found::is_chain) {
            self.count_dram_miss(pool, hash, found.is_some());
        }
    }

    /// Counts a get that DRAM could not serve alone, as a flash hit or as a miss.
    #[inline]
    pub fn count_dram_miss(&mut self, pool: PoolId, hash: KeyHash, is_flash_hit: bool) {
        self.dram.count_miss(pool, is_flash_hit);
        if is_flash_hit {
            self.events().counters.flash_hits.add(1);
        } else {
            self.events().counters.misses.add(1);
            self.lower.admission.note_read(hash);
        }
    }

    pub fn may_be_on_flash(&self, hash: KeyHash) -> bool {
        (self.lower.flash.as_ref()).is_some_and(|flash| flash.may_hold(hash))
    }

    /// Whether the item of `key` in DRAM is still unexpired, or `None` if DRAM has no such item.
    pub fn freshness_in_dram(&self, key: Key<'_>) -> Option<bool> {
        let chunk = self.dram.find(key)?;
        Some(!is_expired(
            self.dram.arena().meta(chunk).expiry,
            self.clock(),
        ))
    }

    /// False if a get of `key` would certainly miss.
    pub fn could_exist(&self, key: Key<'_>) -> bool {
        (self.freshness_in_dram(key)).unwrap_or_else(|| self.may_be_on_flash(key.hash))
    }
}
