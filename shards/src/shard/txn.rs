//! Transactions: operations that depend on what a key holds, wherever it is.
//!
//! One runs from its start each time it is attempted. An attempt that needs a read or room stops
//! before it has changed anything, and the attempt that gets through takes effect in one step.

use std::time::Duration;

use super::chain::Value;
use super::tiers::is_expired;
use super::{Blocked, Failure, FlashLookup, Part, Payload, Session, Shard, Stop, Ticket};
use crate::dram::Replaced;
use crate::item::manifest::Manifest;

use crate::item::record::{Kind, Meta};
use crate::raw::ChunkRef;
use crate::{Cause, Expiry, Key, KeyHash, SharedValue, Version};

/// Whether looking at an item counts as using it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// It counts with the policy, and an item on flash returns to DRAM.
    Use,
    /// It leaves the item as and where it is.
    Peek,
}

/// What must be so for a write to happen.
#[derive(Clone)]
pub enum Condition {
    /// Nothing.
    Always,
    /// The key has no item.
    Absent,
    /// It has one.
    Present,
    /// It has this version.
    Version(Version),
    /// It has this whole value.
    Value(SharedValue),
    /// It has this revision of a chain, which is unique among all chains.
    Revision(u64),
}

impl Condition {
    /// That the key has what a read found. It holds no piece of a chain, whose memory the write
    /// may need.
    pub fn unchanged(found: Option<Value>) -> Self {
        match found {
            None => Self::Absent,
            Some(Value::Whole(value)) => Self::Value(value),
            Some(Value::Chain(pieces)) => Self::Revision(pieces.manifest.revision),
        }
    }
}

/// The TTL of a write.
#[derive(Clone, Copy)]
pub enum Ttl {
    /// This one, or none.
    Set(Option<Duration>),
    /// That of the key's item; and if it has no item, this one.
    KeepOr(Option<Duration>),
}

#[derive(Clone)]
pub(super) enum Source {
    /// Good until the attempt takes memory, which may evict it.
    Chunk(ChunkRef),
    Copy(SharedValue),
}

/// A key's item.
#[derive(Clone)]
pub(super) struct Head {
    pub source: Source,
    pub meta: Meta,
    pub chain: Option<Manifest>,
}

/// One attempt at a transaction on one key.
pub struct Txn<'a> {
    pub(super) shard: &'a mut Shard,
    pub(super) session: &'a mut Session,
    pub(super) key: Key<'a>,
    call: usize,
    access: Access,
    fresh: Option<Option<(SharedValue, Meta)>>,
    /// The item, once it has been looked up.
    head: Option<Option<Head>>,
}

impl Shard {
    /// Makes one attempt at the transaction `body`, for the call that is named `call`.
    pub fn transact<T>(
        &mut self,
        key: Key<'_>,
        access: Access,
        (call, session): (usize, &mut Session),
        body: impl FnOnce(&mut Txn<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        // A chunk whose readers have gone can be changed in place, or reused for a copy.
        self.dram.collect_released();
        self.dram.note_changing(Some(key.hash));
        // The listener is told of a removal before any call can see it.
        if self.events.has_listener() {
            self.dram.exclude_readers(key);
        }
        let mut txn = Txn {
            shard: self,
            fresh: session.fresh.take(),
            session,
            key,
            call,
            access,
            head: None,
        };
        let mut result = body(&mut txn);
        if let Err(Stop::Failed(Failure::TooLarge | Failure::Pinned)) = result {
            result = txn.fail().and(result);
        }
        txn.shard.dram.readmit_readers(key.pool);
        txn.shard.dram.note_changing(None);
        match txn.session.outstanding {
            0 => result,
            _ => Err(Stop::Waiting),
        }
    }
}

impl Txn<'_> {
    pub(super) fn ticket(&self, part: Part) -> Ticket {
        Ticket {
            call: self.call,
            part,
            is_peek: self.access == Access::Peek,
        }
    }

    pub(super) fn touch(&mut self, chunk: ChunkRef, hash: KeyHash) {
        if self.access == Access::Use {
            self.shard.dram.touch(chunk, hash);
        }
    }

    pub(super) fn head(&mut self) -> Result<Option<Head>, Stop> {
        if self.head.is_none() {
            let head = self.look_up()?;
            self.head = Some(head.clone());
            if let Some(manifest) = head.and_then(|head| head.chain) {
                self.session.focus(manifest);
                if std::mem::take(&mut self.session.has_lost_piece) {
                    self.discard(Cause::Evicted);
                }
            }
        }
        Ok(self.head.clone().flatten())
    }

    fn look_up(&mut self) -> Result<Option<Head>, Stop> {
        // What is made from an old item could land behind the sweep, and outlive the clear.
        if (self.shard.clearing.as_ref()).is_some_and(|clearing| clearing.pool == self.key.pool) {
            return Err(Blocked::Briefly.into());
        }
        let (source, meta) = if let Some(chunk) = self.shard.dram.find(self.key) {
            let meta = self.shard.dram.arena().meta(chunk);
            if self.shard.expire_if_due(self.key, chunk, meta) {
                return Ok(None);
            }
            self.touch(chunk, self.key.hash);
            (Source::Chunk(chunk), meta)
        } else {
            let Some((value, meta)) = self.look_on_flash()? else {
                return Ok(None);
            };
            self.session.has_used_flash = true;
            (Source::Copy(value), meta)
        };
        let chain = Manifest::of(meta.kind, self.bytes_of(&source));
        Ok(Some(Head {
            source,
            meta,
            chain,
        }))
    }

    fn look_on_flash(&mut self) -> Result<Option<(SharedValue, Meta)>, Stop> {
        if let Some(fresh) = self.fresh.take() {
            return Ok(fresh);
        }
        match self.shard.fetch(self.key, self.ticket(Part::Head)) {
            FlashLookup::Done(found) => {
                Ok(found.map(|found| (found.value.into_shared(), found.meta)))
            }
            FlashLookup::Busy => Err(Blocked::OnWaiters.into()),
            FlashLookup::Waiting => {
                self.session.outstanding += 1;
                Err(Stop::Waiting)
            }
        }
    }

    pub(super) fn bytes_of<'b>(&'b self, source: &'b Source) -> &'b [u8] {
        match source {
            Source::Chunk(chunk) => self.shard.dram.arena().value(*chunk),
            Source::Copy(value) => value,
        }
    }

    pub(super) fn hold(&self, source: &Source) -> crate::LocalValue {
        match source {
            Source::Chunk(chunk) => self.shard.dram.arena().pin(*chunk),
            Source::Copy(value) => value.clone().into(),
        }
    }

    /// The key's value, and its version if versions are on.
    pub fn read(&mut self) -> Result<Option<(Value, Option<Version>)>, Stop> {
        let Some(head) = self.head()? else {
            return Ok(None);
        };
        // Held meanwhile, so that a chain's pieces do not evict its manifest as they return.
        let held = self.hold(&head.source);
        let value = match head.chain {
            Some(manifest) => Value::Chain(self.gather(manifest)?.into()),
            None => Value::Whole(held.into_shared()),
        };
        // A full index evicts even a held manifest, and the listener may have been told so.
        if head.chain.is_some()
            && self.shard.events.has_listener()
            && !self.shard.could_exist(self.key)
        {
            return Err(Blocked::Briefly.into());
        }
        Ok(Some((value, head.meta.version)))
    }

    /// As [`read`](Self::read), counted as a get.
    pub fn get(&mut self) -> Result<Option<(Value, Option<Version>)>, Stop> {
        let found = self.read()?;
        let (shard, key) = (&mut *self.shard, self.key);
        if found.is_some() && !self.session.has_used_flash {
            shard.events.counters.dram_hits.add(1);
            shard.dram.count_hit(key);
        } else {
            shard.count_miss_in_dram(key.pool, key.hash, found.is_some());
        }
        Ok(found)
    }

    /// Whether any part of the item has had to be fetched from flash.
    pub fn has_used_flash(&self) -> bool {
        self.session.has_used_flash
    }

    /// How long the key's item has left: `Duration::MAX` if it has no TTL.
    pub fn ttl(&mut self) -> Result<Option<Duration>, Stop> {
        let expiry = self
            .head()?
            .map(|head| head.meta.expiry.filter(|&at| at != Expiry::NEVER));
        let left = |at: Expiry| {
            Duration::from_millis(at.millis().saturating_sub(self.shard.clock.now_millis()))
        };
        Ok(expiry.map(|expiry| expiry.map_or(Duration::MAX, left)))
    }

    /// Starts a write that may depend on what the key holds. Direct readers see all the rest of the
    /// attempt as one step, even if making room evicts the key's own item.
    pub(super) fn begin_write(&mut self) -> Result<(), Blocked> {
        self.shard.check_write_room()?;
        self.shard.dram.exclude_readers(self.key);
        Ok(())
    }

    /// Gives the key's item a new TTL, and keeps its version. False if there is no item.
    pub fn set_ttl(&mut self, ttl: Option<Duration>) -> Result<bool, Stop> {
        self.begin_write()?;
        let Some(head) = self.head()? else {
            return Ok(false);
        };
        let expiry = self
            .shard
            .expiry_after(ttl)
            .or(head.meta.expiry.map(|_| Expiry::NEVER));
        let meta = Meta {
            expiry,
            ..head.meta
        };
        let old = match head.source {
            Source::Chunk(chunk) if expiry.is_some() == head.meta.expiry.is_some() => {
                Some(self.shard.dram.modify(chunk, meta, None::<fn(&mut [u8])>))
            }
            _ => {
                let value = self.hold(&head.source);
                self.store(&value, meta)?
            }
        };
        self.end_write(old, head.chain, None);
        Ok(true)
    }

    /// Whether `condition` holds now.
    pub fn holds(&mut self, condition: &Condition) -> Result<bool, Stop> {
        if matches!(condition, Condition::Always) && !self.shard.events.has_listener() {
            return Ok(true);
        }
        let Some(head) = self.head()? else {
            return Ok(matches!(condition, Condition::Always | Condition::Absent));
        };
        Ok(match condition {
            Condition::Always | Condition::Present => true,
            Condition::Absent => false,
            Condition::Version(version) => head.meta.version == Some(*version),
            Condition::Revision(revision) => {
                head.chain.is_some_and(|chain| chain.revision == *revision)
            }
            Condition::Value(value) => {
                head.chain.is_none() && self.bytes_of(&head.source) == &value[..]
            }
        })
    }

    /// Stores `payload` if `condition` holds, and says whether it did.
    pub fn put(
        &mut self,
        condition: &Condition,
        payload: &mut Payload,
        ttl: Ttl,
    ) -> Result<bool, Stop> {
        self.begin_write()?;
        if !self.holds(condition)? {
            return Ok(false);
        }
        let expiry = match ttl {
            Ttl::Set(ttl) => self.shard.expiry_after(ttl),
            Ttl::KeepOr(ttl) => self
                .head()?
                .map_or(self.shard.expiry_after(ttl), |head| head.meta.expiry),
        };
        let meta = Meta {
            kind: Kind::Whole,
            expiry,
            version: self.shard.next_version(),
        };
        let (old, chain) = match payload {
            Payload::Bytes(value) => (self.store(value, meta)?, None),
            Payload::Draft(draft) => self.publish(draft, meta)?,
        };
        self.end_write(old, chain, Some(Cause::Replaced));
        self.shard.events.counters.inserts.add(1);
        Ok(true)
    }

    /// Removes the key's item if `condition` holds, and says whether it held.
    pub fn remove(&mut self, condition: &Condition) -> Result<bool, Stop> {
        self.shard.check_write_room()?;
        let holds = self.holds(condition)?;
        if holds {
            self.shard.events.counters.removes.add(1);
            self.discard(Cause::Removed);
        }
        Ok(holds)
    }

    /// Removes the value that a failed write should have replaced.
    fn fail(&mut self) -> Result<(), Stop> {
        self.shard.check_write_room()?;
        self.holds(&Condition::Always)?;
        self.shard.events.count_failed_insert();
        self.discard(Cause::Removed);
        Ok(())
    }

    fn discard(&mut self, cause: Cause) {
        let old = self
            .shard
            .dram
            .find(self.key)
            .map(|chunk| self.shard.dram.take(chunk, self.key.hash));
        self.end_write(old, None, Some(cause));
        self.head = Some(None);
    }

    pub(super) fn store(&mut self, value: &[u8], meta: Meta) -> Result<Option<Replaced>, Stop> {
        self.shard.store(self.key, value, meta)
    }

    /// Outdates what the key had, which in DRAM was `old`. It now has the chain `kept`, if any.
    /// With a `cause`, its earlier item has left the cache.
    pub(super) fn end_write(
        &mut self,
        old: Option<Replaced>,
        kept: Option<Manifest>,
        cause: Option<Cause>,
    ) {
        let shard = &mut *self.shard;
        // An item that this attempt found may have been evicted since: to flash, or for good.
        let on_flash = self
            .head
            .take()
            .flatten()
            .filter(|_| old.is_none() && shard.may_be_on_flash(self.key.hash));
        let expiry = old
            .map(|old| old.expiry)
            .or(on_flash.as_ref().map(|head| head.meta.expiry));
        if let (Some(cause), Some(expiry)) = (cause, expiry) {
            let is_expired =
                shard.events.has_listener() && is_expired(expiry, shard.clock.as_ref());
            shard.events.notify(
                self.key.pool,
                self.key.bytes,
                if is_expired { Cause::Expired } else { cause },
            );
        }
        shard
            .orphans
            .add_unless_kept(self.key.pool, on_flash.and_then(|head| head.chain), kept);
        shard.outdate(self.key, old, kept);
    }
}
