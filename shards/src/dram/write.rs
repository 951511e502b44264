//! How items enter DRAM: copied in, or drafted in place and published.

use super::classes::ClassId;
use super::{Dram, EvictionSink, NoRoom};
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta, Record};
use crate::raw::{ChunkRef, DraftChunk, Flag, Shape, copy_value};
use crate::{Expiry, Key, KeyHash};

/// A key that returns within this many of its ghost's epochs would have stayed in a pool about a
/// third larger.
const SOON_EPOCHS: u16 = 2;

/// What is left to know of an item that has been replaced or removed.
#[derive(Clone, Copy)]
pub(crate) struct Replaced {
    pub is_on_flash: bool,
    pub expiry: Option<Expiry>,
    pub chain: Option<Manifest>,
    /// Its standing with the policy, which the new item inherits.
    queue: usize,
    hits: u32,
}

impl Dram {
    #[inline]
    pub fn describe(&self, chunk: ChunkRef) -> Replaced {
        let (header, meta) = (self.arena.header(chunk), self.arena.meta(chunk));
        Replaced {
            is_on_flash: header.is(Flag::OnFlash),
            expiry: meta.expiry,
            chain: Manifest::of(meta.kind, self.arena.value(chunk)),
            queue: header.queue(),
            hits: header.hits(),
        }
    }

    /// Removes a live item, and returns what it was.
    pub fn take(&mut self, chunk: ChunkRef, hash: KeyHash) -> Replaced {
        let old = self.describe(chunk);
        self.remove(chunk, hash);
        old
    }

    /// The class for such an item. A pool that has been removed has none for any.
    #[inline]
    fn class_for(&self, key: Key<'_>, value_bytes: usize, meta: Meta) -> Result<ClassId, NoRoom> {
        let slot = self.slot_of(key.pool).ok_or(NoRoom::TooLarge)?;
        let item_bytes = Shape::new(key.bytes, value_bytes, meta).item_bytes() + self.seal_bytes();
        let at = self.pools[slot].sizes.fitting(item_bytes);
        Ok(ClassId::new(slot, at.ok_or(NoRoom::TooLarge)?))
    }

    /// Stores `record`, and returns its chunk and any item that it replaced. On an error that
    /// item stays, unless it was evicted.
    #[inline]
    pub fn insert(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        spill: &mut impl EvictionSink,
    ) -> Result<(ChunkRef, Option<Replaced>), NoRoom> {
        let (pool, bytes) = (record.pool, record.key);
        let key = Key { hash, pool, bytes };
        let class = self.class_for(key, record.value.len(), record.meta)?;
        let pool = &self.pools[class.slot()];
        pool.index.prefetch(hash);
        pool.history.prefetch(pool.index.home(hash));
        self.evict_ahead(key, class, record.meta.kind, spill);
        let mut old = self.find(key);
        if old.is_none() {
            self.make_index_room(class.slot(), hash, record.meta.kind, spill)?;
        }
        // An old item that nobody holds gives its chunk to the new one, and nothing is evicted.
        let is_reusable = |&old: &ChunkRef| {
            !self.arena.header(old).is(Flag::Detached) && self.class_of(old) == class
        };
        if let Some(chunk) = old.filter(is_reusable)
            && let Some(replaced) = self.overwrite_unless_held(chunk, hash, record)
        {
            return Ok((chunk, Some(replaced)));
        }
        let chunk = self.allocate(class, spill)?;
        old = old.and_then(|_| self.find(key));
        self.arena.write(chunk, record);
        Ok((chunk, self.link_in_place_of(old, chunk, hash)))
    }

    /// Puts `record` in the chunk of the queued item that it replaces, and returns what that was.
    #[inline(always)]
    fn overwrite_unless_held(
        &mut self,
        chunk: ChunkRef,
        hash: KeyHash,
        record: &Record<'_>,
    ) -> Option<Replaced> {
        let slot = self.class_of(chunk).slot();
        let lock = self.pools[slot].index.lock(hash);
        let replaced = (!self.arena.is_held(chunk)).then(|| self.describe(chunk));
        let shape = Shape::new(record.key, record.value.len(), record.meta);
        if replaced.is_some() && self.arena.header(chunk).shape() == shape {
            self.rewrite(
                chunk,
                record.meta,
                Some(|value: &mut [u8]| copy_value(value, record.value)),
            );
            self.requeue_rewritten(chunk);
        } else if replaced.is_some() {
            self.unlink(chunk, hash);
            self.arena.write(chunk, record);
            self.link(chunk, hash, replaced);
        }
        self.pools[slot].index.unlock(lock);
        replaced
    }

    /// Counts an item whose value has been replaced in place as admitted, and renews its place in line.
    #[inline(always)]
    fn requeue_rewritten(&mut self, chunk: ChunkRef) {
        let class = self.class_of(chunk);
        self.class(class).admitted += 1;
        self.events.counters.dram_items_admitted.add(1);
        let may_stay = self.pools[class.slot()].has_fifo_queues;
        self.order(class).1.renew(chunk, may_stay);
    }

    /// Makes the item in `chunk` live and removes any `old` one, in one step as readers see it.
    #[inline(always)]
    fn link_in_place_of(
        &mut self,
        old: Option<ChunkRef>,
        chunk: ChunkRef,
        hash: KeyHash,
    ) -> Option<Replaced> {
        let slot = self.class_of(chunk).slot();
        let lock = self.pools[slot].index.lock(hash);
        let replaced = old.map(|old| self.take(old, hash));
        self.link(chunk, hash, replaced);
        self.pools[slot].index.unlock(lock);
        replaced
    }

    /// Puts the item in `chunk` into the index and the counts.
    #[inline(always)]
    pub(super) fn enter(&mut self, chunk: ChunkRef, hash: KeyHash) {
        self.note_expiry(chunk);
        let (class, header) = (self.class_of(chunk), self.arena.header(chunk));
        let (pool, counters) = (&mut self.pools[class.slot()], &self.events.counters);
        pool.index.insert(hash, chunk);
        let shape = header.shape();
        match shape.kind {
            Kind::Piece => pool.pieces += 1,
            Kind::Whole | Kind::Chain => counters.dram_items.add(1),
        }
        pool.item_bytes += shape.payload_bytes();
        counters.dram_item_bytes.add(shape.payload_bytes());
        header.set(Flag::Live, true);
    }

    /// Makes the item in `chunk` live, and queues it.
    #[inline(always)]
    fn link(&mut self, chunk: ChunkRef, hash: KeyHash, replaced: Option<Replaced>) {
        self.enter(chunk, hash);
        self.seal(chunk);
        let (class, header) = (self.class_of(chunk), self.arena.header(chunk));
        let pool = &mut self.pools[class.slot()];
        pool.classes[class.at()].admitted += 1;
        self.events.counters.dram_items_admitted.add(1);
        if let Some(old) = replaced {
            header.set_hits(old.hits);
            return self.order(class).1.push(old.queue, chunk);
        }
        let ghosts = pool.history.ghosts.as_mut();
        let ghost = ghosts.and_then(|ghosts| ghosts.take(pool.index.home(hash), hash));
        let is_back = ghost.is_some_and(|ghost| ghost.age_epochs < SOON_EPOCHS);
        pool.demand.arrivals.count(is_back);
        pool.classes[class.at()].tally.arrivals.count(is_back);
        let (order, mut cx) = self.order(class);
        order.admit(&mut cx, chunk, hash, ghost);
    }

    /// A chunk for an item that nobody can find until it is published. Dropping it frees it.
    pub fn draft(
        &mut self,
        key: Key<'_>,
        value_bytes: usize,
        meta: Meta,
        spill: &mut impl EvictionSink,
    ) -> Result<DraftChunk, NoRoom> {
        let chunk = self.allocate(self.class_for(key, value_bytes, meta)?, spill)?;
        self.arena.start(chunk, key.bytes, value_bytes, meta);
        self.set_detached(chunk, true);
        Ok(self.arena.draft(chunk))
    }

    /// Whether `draft` is laid out for such an item.
    pub fn draft_fits(
        &self,
        draft: &DraftChunk,
        key: &[u8],
        value_bytes: usize,
        meta: Meta,
    ) -> bool {
        let chunk = self.arena.chunk_of(draft);
        self.arena.header(chunk).shape() == Shape::new(key, value_bytes, meta)
            && self.arena.key(chunk) == key
    }

    /// Makes sure that an item can be published under `key`.
    pub fn prepare_publish(
        &mut self,
        key: Key<'_>,
        kind: Kind,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let slot = self.slot_of(key.pool).ok_or(NoRoom::TooLarge)?;
        match self.find(key) {
            Some(_) => Ok(()),
            None => self.make_index_room(slot, key.hash, kind, spill),
        }
    }

    /// Makes `draft` the item of its key, which has been [prepared](Self::prepare_publish) for,
    /// and returns any item that it replaced. `meta` has the fields that it was drafted with.
    pub fn publish(&mut self, key: Key<'_>, draft: DraftChunk, meta: Meta) -> Option<Replaced> {
        let chunk = self.arena.end_draft(draft);
        self.set_detached(chunk, false);
        self.arena.set_meta(chunk, meta);
        self.link_in_place_of(self.find(key), chunk, key.hash)
    }

    /// The chunk of `key`, if it is in DRAM and nobody holds it. Readers have been
    /// [excluded](Self::exclude_readers) from `key`.
    pub fn find_unheld(&self, key: Key<'_>) -> Option<ChunkRef> {
        self.find(key).filter(|&chunk| !self.arena.is_held(chunk))
    }

    /// Changes the fields of a live item in place, and unless it is held, lets `change` at its
    /// value. Returns what it was.
    pub fn modify(
        &mut self,
        chunk: ChunkRef,
        meta: Meta,
        change: Option<impl FnOnce(&mut [u8])>,
    ) -> Replaced {
        let (old, slot) = (self.describe(chunk), self.class_of(chunk).slot());
        let lock = self.pools[slot].index.lock(self.hash_of(chunk));
        self.rewrite(chunk, meta, change);
        self.pools[slot].index.unlock(lock);
        old
    }

    /// The same, for an item whose segment is locked.
    #[inline(always)]
    fn rewrite(&mut self, chunk: ChunkRef, meta: Meta, change: Option<impl FnOnce(&mut [u8])>) {
        self.unseal(chunk);
        let header = self.arena.header(chunk);
        header.set(Flag::OnFlash, false);
        header.set(Flag::Clean, false);
        self.arena.set_meta(chunk, meta);
        self.note_expiry(chunk);
        if let Some(change) = change {
            change(self.arena.value_mut(chunk));
        }
        self.seal(chunk);
    }
}
