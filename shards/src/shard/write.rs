//! The plain writes, and the steps that every write shares with them.

use std::time::Duration;

use super::{Blocked, Shard, Stop};
use crate::Key;
use crate::dram::Replaced;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta, Record};
use crate::raw::ChunkRef;

impl Shard {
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
        let result = match self.store(key, value, meta) {
            Ok(old) => {
                self.outdate(key, old, None);
                self.events.counters.inserts.add(1);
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

    /// Puts an item in DRAM, and returns any that it replaced there.
    #[inline]
    pub(super) fn store(
        &mut self,
        key: Key<'_>,
        value: &[u8],
        meta: Meta,
    ) -> Result<Option<Replaced>, Stop> {
        let (dram, mut lower) = self.tiers();
        let record = Record {
            pool: key.pool,
            key: key.bytes,
            value,
            meta,
        };
        Ok(dram.insert(key.hash, &record, &mut lower)?.1)
    }

    /// Books a failed insert of `key`, and removes the value that it should have replaced.
    pub(super) fn fail_insert(&mut self, key: Key<'_>) {
        self.events.count_failed_insert();
        self.discard(key);
    }

    /// Removes `key` from both tiers.
    pub fn remove(&mut self, key: Key<'_>) -> Result<(), Blocked> {
        self.check_write_room()?;
        self.events.counters.removes.add(1);
        self.discard(key);
        Ok(())
    }

    #[inline]
    pub(super) fn check_write_room(&self) -> Result<(), Blocked> {
        match &self.flash {
            Some(flash) if flash.must_wait_to_invalidate(1) => Err(Blocked::OnWrites),
            _ => Ok(()),
        }
    }

    pub(super) fn discard(&mut self, key: Key<'_>) {
        self.discard_chunk(key, self.dram.find(key));
    }

    /// Takes `key`, which has `chunk` in DRAM if any, out of both tiers.
    pub(super) fn discard_chunk(&mut self, key: Key<'_>, chunk: Option<ChunkRef>) {
        let old = chunk.map(|chunk| self.dram.take(chunk, key.hash));
        self.outdate(key, old, None);
    }

    /// Ends every write: whatever else stands for `key` is out of date. `old` is what DRAM had for
    /// it, and `kept` is the chain that it has now.
    #[inline]
    pub(super) fn outdate(&mut self, key: Key<'_>, old: Option<Replaced>, kept: Option<Manifest>) {
        if let Some(flash) = &mut self.flash
            && old.is_none_or(|old| old.is_on_flash)
        {
            flash.invalidate(key.hash);
        }
        self.loads.supersede(key.hash);
        self.orphans
            .add_unless_kept(key.pool, old.and_then(|old| old.chain), kept);
    }
}
