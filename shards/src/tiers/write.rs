//! The one write path. Every insert, removal and edit, plain or in a transaction, takes three steps:
//!
//! 1. [`check_write_room`](Tiers::check_write_room) makes sure that flash can record an invalidation.
//! 2. DRAM is changed, which yields the item that was [`Replaced`] there, if any.
//! 3. [`commit`](Tiers::commit) invalidates everything else that stood for the old value.

use std::time::Duration;

use super::hybrid::Tiers;
use super::lower::is_expired;
use crate::call::{Blocked, CallError, Failure};
use crate::clock::Expiry;
use crate::dram::Replaced;
use crate::events::removal::Cause;
use crate::item::key::{Key, KeyHash, PoolId};
use crate::item::manifest::Manifest;
use crate::item::record::{Meta, Record};

const ORPHANED_PIECES_PER_STEP: usize = 64;

/// What a transaction has learned of its key's old item, which may be only on flash.
#[derive(Clone, Copy)]
pub(crate) struct OldItem {
    pub expiry: Option<Expiry>,
    pub chain: Option<Manifest>,
}

/// A change that has been made to DRAM.
#[derive(Clone, Copy, Default)]
pub(crate) struct Change {
    /// The item that DRAM had for the key.
    pub replaced: Option<Replaced>,
    /// The chain that the key has now.
    pub chain: Option<Manifest>,
    /// Why the old item has left the cache. `None` if it was edited, or its loss has been reported.
    pub cause: Option<Cause>,
}

impl Tiers {
    /// Stores `value`, which fits in a slab, or removes the key if there is no value.
    ///
    /// This never reads flash, so it cannot tell a listener of an old item that is only there. A shard
    /// with a listener is written through transactions.
    #[inline]
    pub fn write(
        &mut self,
        key: Key<'_>,
        value: Option<&[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), CallError> {
        self.check_write_room()?;
        let Some(value) = value else {
            self.remove(key, None);
            return Ok(());
        };
        self.dram.set_write_in_progress(Some(key.hash));
        let meta = self.new_meta(self.expiry_after(ttl));
        let result = (self.store(key, value, meta))
            .map(|replaced| self.commit_insert(key, replaced, None, None))
            .map_err(|error| self.unless_memory_is_coming(error, key.pool, None));
        if let Err(CallError::Failed(_)) = result {
            self.fail_insert(key, None);
        }
        self.dram.set_write_in_progress(None);
        result
    }

    #[inline]
    pub fn check_write_room(&self) -> Result<(), Blocked> {
        match self.lower.must_wait_to_invalidate(1) {
            true => Err(Blocked::OnWrites),
            false => Ok(()),
        }
    }

    /// Turns the failure of a write that has found all memory pinned into a wait, if some of that memory
    /// is pinned only by a write to another key than `spared`.
    #[cold]
    pub fn unless_memory_is_coming(
        &self,
        error: CallError,
        pool: PoolId,
        spared: Option<KeyHash>,
    ) -> CallError {
        match error == CallError::Failed(Failure::Pinned)
            && self.turns.has_other_write(pool, spared)
        {
            true => Blocked::Yield.into(),
            false => error,
        }
    }

    /// Puts an item in DRAM, evicting others as needed. Returns the item that it replaced there.
    #[inline]
    pub fn store(
        &mut self,
        key: Key<'_>,
        value: &[u8],
        meta: Meta,
    ) -> Result<Option<Replaced>, CallError> {
        let record = Record {
            pool: key.pool,
            key: key.bytes,
            value,
            meta,
        };
        Ok(self.dram.insert(key.hash, &record, &mut self.lower)?.1)
    }

    /// Commits and counts an insert, whose value is `chain` if it is one.
    #[inline]
    pub fn commit_insert(
        &mut self,
        key: Key<'_>,
        replaced: Option<Replaced>,
        chain: Option<Manifest>,
        old: Option<OldItem>,
    ) {
        let cause = Some(Cause::Replaced);
        self.commit(
            key,
            Change {
                replaced,
                chain,
                cause,
            },
            old,
        );
        self.events().counters.inserts.add(1);
    }

    /// Removes `key` from both tiers because a call asks for that.
    pub fn remove(&mut self, key: Key<'_>, old: Option<OldItem>) {
        self.events().counters.removes.add(1);
        self.delete(key, Some(Cause::Removed), old);
    }

    /// Counts a failed insert, and removes the value that it should have replaced.
    pub fn fail_insert(&mut self, key: Key<'_>, old: Option<OldItem>) {
        self.events().count_failed_insert();
        self.delete(key, Some(Cause::Removed), old);
    }

    /// Removes `key` from both tiers without notifying the listener.
    pub fn discard(&mut self, key: Key<'_>) {
        self.delete(key, None, None);
    }

    /// Removes `key` from both tiers, and notifies the listener if there is a `cause`.
    pub fn delete(&mut self, key: Key<'_>, cause: Option<Cause>, old: Option<OldItem>) {
        let replaced = self
            .dram
            .find(key)
            .map(|chunk| self.dram.take(chunk, key.hash));
        self.commit(
            key,
            Change {
                replaced,
                chain: None,
                cause,
            },
            old,
        );
    }

    /// Ends every write. It notifies the listener, invalidates the flash copy and the reads of the key,
    /// supersedes any load, and queues the pieces of the old chain to be freed.
    #[inline]
    pub fn commit(&mut self, key: Key<'_>, change: Change, old: Option<OldItem>) {
        let Change {
            replaced,
            chain,
            cause,
        } = change;
        // The item that a transaction found may have been evicted since: to flash, or for good.
        let old = match replaced {
            Some(Replaced { expiry, chain, .. }) => Some(OldItem { expiry, chain }),
            None => old.filter(|_| self.may_be_on_flash(key.hash)),
        };
        if let (true, Some(cause), Some(old)) = (self.events().has_listener(), cause, old) {
            let cause = if is_expired(old.expiry, self.clock()) {
                Cause::Expired
            } else {
                cause
            };
            self.events().notify(key.pool, key.bytes, cause);
        }
        if let Some(flash) = &mut self.lower.flash
            && replaced.is_none_or(|replaced| replaced.is_on_flash)
        {
            flash.invalidate_written(key);
        }
        self.loads.supersede(key.hash);
        let is_orphaned = |old: &Manifest| chain.is_none_or(|chain| chain.id != old.id);
        (self.lower.orphans).add(key.pool, old.and_then(|old| old.chain).filter(is_orphaned));
    }

    /// Removes the manifests that DRAM has of chains that have lost a piece. A chain that is being replaced
    /// is left for now: its write may have evicted the piece, and still has to check its condition.
    #[inline]
    pub fn remove_broken_chains(&mut self) {
        for _ in 0..self.lower.orphans.broken.len() {
            let chain = self.lower.orphans.broken.pop().expect("it was counted");
            if self.turns.is_being_written(chain.hash) || self.check_write_room().is_err() {
                self.lower.orphans.broken.push(chain);
                continue;
            }
            let Some(chunk) = self.dram.find_chain(chain.pool, chain.hash, chain.id) else {
                continue;
            };
            let bytes = self.dram.arena().key(chunk).to_vec();
            let key = self.hasher.key_in(chain.pool, &bytes);
            if self.check_expiry(key, chunk).is_some() {
                // The listener must hear of a removal before any direct read can see it.
                self.events().notify(key.pool, key.bytes, Cause::Evicted);
                self.discard(key);
            }
        }
    }

    /// Frees a bounded number of pieces whose chain has gone or is broken. True if it freed any.
    #[inline]
    pub fn free_orphaned_pieces(&mut self) -> bool {
        self.remove_broken_chains();
        let mut freed = 0;
        while freed < ORPHANED_PIECES_PER_STEP
            && !self.lower.orphans.is_empty()
            && self.check_write_room().is_ok()
            && let Some(piece) = self.lower.orphans.next_piece(&self.hasher)
        {
            self.discard(piece.key());
            freed += 1;
        }
        freed > 0
    }
}
