//! Writes to DRAM, and how an insert makes room. In order, an insert:
//!
//! 1. in a large pool, evicts one item ahead of need, while its index line loads;
//! 2. for a new key, makes room in the index, and for a known key tries to reuse its chunk;
//! 3. allocates a chunk, evicting from the item's size class if the class is full;
//! 4. links the item.
//!
//! Every step is bounded. An insert that needs more work fails with [`NoRoom::Retry`], and is
//! retried.

use super::Dram;
use super::alloc::persistent::PersistentArena;
use super::alloc::sizes::ClassId;
use super::limits::MIN_POOL_SLABS;
use super::pool::items::{EvictFor, Replaced};
use super::sink::{EvictionSink, NoRoom};
use crate::item::record::{Kind, Meta, Record};
use crate::raw::{ChunkRef, DraftChunk, Flag, Shape};
use crate::{Key, KeyHash, PoolId};

/// How many held items one insert may set aside on its way to an item that it can evict.
const MAX_VICTIMS_TRIED: usize = 256;

impl Dram {
    /// Stores `record`, and returns its chunk and any item that it replaced. On an error the old
    /// item stays, unless it was evicted.
    #[inline]
    pub fn insert(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        sink: &mut impl EvictionSink,
    ) -> Result<(ChunkRef, Option<Replaced>), NoRoom> {
        let (pool, bytes, kind) = (record.pool, record.key, record.meta.kind);
        let key = Key { hash, pool, bytes };
        let class = self.class_for(key, record.value.len(), record.meta)?;
        self.pools[class.slot()].prefetch_tables(hash);
        self.evict_ahead(key, class, kind, sink);

        let pool = &mut self.pools[class.slot()];
        let old = pool.find(self.cx.arena(), key);
        match old {
            None => self.make_index_room(class.slot(), hash, kind, sink)?,
            Some(old) => {
                if let Some(replaced) = pool.try_overwrite(&mut self.cx, old, class, hash, record) {
                    return Ok((old, Some(replaced)));
                }
            }
        }
        let chunk = self.allocate(class, sink)?;

        let (pool, cx) = (&mut self.pools[class.slot()], &mut self.cx);
        // Making room may have moved or evicted the old item.
        let old = old.and_then(|_| pool.find(cx.arena(), key));
        cx.allocator.arena_mut().write(chunk, record);
        Ok((chunk, pool.link_in_place_of(cx, old, chunk, hash)))
    }

    /// The smallest class that holds such an item. A removed pool has no classes.
    #[inline]
    fn class_for(&self, key: Key<'_>, value_bytes: usize, meta: Meta) -> Result<ClassId, NoRoom> {
        let slot = self.pools.slot_of(key.pool).ok_or(NoRoom::TooLarge)?;
        let item_bytes = Shape::new(key.bytes, value_bytes, meta).item_bytes();
        let chunk_bytes = item_bytes + self.cx.allocator.commit_marker_bytes();
        let number = self.pools[slot].classes().fitting(chunk_bytes);
        Ok(ClassId::new(slot, number.ok_or(NoRoom::TooLarge)?))
    }

    /// Evicts as if `key` were new, while the index line that will tell is being loaded. If the key
    /// is not new, the room is left for the next insert. The insert itself meets any failure again.
    #[inline]
    fn evict_ahead(
        &mut self,
        key: Key<'_>,
        class: ClassId,
        kind: Kind,
        sink: &mut impl EvictionSink,
    ) {
        let pool = &mut self.pools[class.slot()];
        if pool.index().len() < self.config.evict_ahead_from_items {
            return;
        }
        if pool.is_at_item_limit(kind) {
            if let Some(from) = pool.oldest_class(&self.cx) {
                pool.try_evict_sparing(&mut self.cx, from, key, sink);
            }
        } else if pool.chunk_source(class).is_none() && !pool.releaser().is_active() {
            // The workers must see the class while it is still full.
            self.note_pressure(class, sink);
            // During a slab release, making room moves items too, which is left to `allocate`.
            let pool = &mut self.pools[class.slot()];
            if !pool.releaser().is_active() {
                pool.try_evict_sparing(&mut self.cx, class, key, sink);
            }
        }
    }

    /// Makes sure that the index of the pool at `slot` can take one more item, with `hash`.
    #[inline]
    fn make_index_room(
        &mut self,
        slot: usize,
        hash: KeyHash,
        kind: Kind,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        if self.pools[slot].index().wants_split() {
            self.pools[slot].grow_index(&mut self.cx, sink);
        }
        if self.pools[slot].lacks_index_room(kind) {
            self.evict_oldest(slot, sink)?;
            if self.pools[slot].is_at_item_limit(kind) {
                return Err(NoRoom::Retry);
            }
        }
        match self.pools[slot].index().obstacle(hash) {
            Some(chunk) => self.pools[slot].evict(&mut self.cx, chunk, sink),
            None => Ok(()),
        }
    }

    /// Evicts one item of the pool at `slot`, from the class whose oldest item is oldest.
    fn evict_oldest(&mut self, slot: usize, sink: &mut impl EvictionSink) -> Result<(), NoRoom> {
        let (pool, cx) = (&mut self.pools[slot], &mut self.cx);
        if let Some(class) = pool.oldest_class(cx) {
            return pool.evict_from(cx, class, EvictFor::IndexEntry, sink);
        }
        match self.collect_dropped_handles() || self.pools[slot].oldest_item(self.arena()).is_some()
        {
            true => Err(NoRoom::Retry),
            false => Err(NoRoom::Pinned),
        }
    }

    /// Allocates a chunk of `class`, or of a larger class.
    #[inline]
    fn allocate(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        match self.allocate_in(class, sink) {
            Err(NoRoom::Pinned) => self.allocate_elsewhere(class, sink),
            result => result,
        }
    }

    /// Allocates a chunk of `class`, and evicts from that class if it is full.
    #[inline]
    fn allocate_in(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        if let Some(chunk) = self.pools[class.slot()].try_allocate(&mut self.cx, class) {
            return Ok(chunk);
        }
        self.note_pressure(class, sink);
        let (pool, cx) = (&mut self.pools[class.slot()], &mut self.cx);
        for _ in 0..MAX_VICTIMS_TRIED {
            if let Some(chunk) = pool.try_allocate(cx, class) {
                return Ok(chunk);
            }
            if pool.awaits_release(class) {
                pool.release_for_insert(cx, Some(class), sink)?;
                return pool.try_allocate(cx, class).ok_or(NoRoom::Retry);
            }
            pool.evict_from(cx, class, EvictFor::Memory, sink)?;
        }
        Err(NoRoom::Retry)
    }

    /// Records that `class` is full. Evictions pace the workers, so this may run them.
    #[inline]
    fn note_pressure(&mut self, class: ClassId, sink: &mut impl EvictionSink) {
        let pool = &mut self.pools[class.slot()];
        if let Some(evicted_bytes) = pool.note_pressure(&mut self.cx, class, sink) {
            self.run_workers(class.slot(), evicted_bytes);
        }
    }

    // When a class has nothing to evict.

    /// Tries the other sources of a chunk, the cheapest first.
    #[cold]
    fn allocate_elsewhere(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        if self.collect_dropped_handles() {
            return Err(NoRoom::Retry);
        }
        self.look_for_space(class.slot());
        let sources = [
            Self::allocate_in,
            Self::allocate_in_next_larger_class,
            Self::allocate_in_slab_of_other_pool,
            Self::allocate_in_slab_of_largest_pool,
            Self::allocate_in_slab_of_other_class,
            Self::allocate_in_any_larger_class,
        ];
        match first_unless_pinned(sources.into_iter().map(|source| source(self, class, sink))) {
            Err(NoRoom::Pinned) if self.is_short_of_space(class.slot()) => Err(NoRoom::NoSpace),
            result => result,
        }
    }

    fn allocate_in_next_larger_class(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let larger = self.pools[class.slot()].substitute_class(&self.cx, class);
        let larger = larger.ok_or(NoRoom::Pinned)?;
        let chunk = self.allocate_in(larger, sink)?;
        self.pools[class.slot()].count_substitute(class, larger);
        Ok(chunk)
    }

    /// For a pool that is below its limit, while other pools have yet to shrink to theirs.
    fn allocate_in_slab_of_other_pool(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let (pool, cx) = (&mut self.pools[class.slot()], &mut self.cx);
        pool.override_slab_claim(class);
        if let Some(chunk) = pool.try_allocate(cx, class) {
            return Ok(chunk);
        }
        if !(pool.may_grow(class) && self.shrink_step(sink)?) {
            return Err(NoRoom::Pinned);
        }
        (self.pools[class.slot()].try_allocate(&mut self.cx, class)).ok_or(NoRoom::Retry)
    }

    /// For a pool that a full state directory has left with less than its minimum.
    fn allocate_in_slab_of_largest_pool(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let (own_bytes, slab_bytes) = (
            self.pools[class.slot()].quota().slabs_bytes(),
            self.config.slab_bytes,
        );
        if own_bytes >= MIN_POOL_SLABS * slab_bytes || !self.is_short_of_space(class.slot()) {
            return Err(NoRoom::Pinned);
        }
        let cx = &mut self.cx;
        if self.pools.iter_mut().any(|pool| pool.removal_step(cx)) {
            return Err(NoRoom::Retry);
        }
        let largest = (self.pools.iter_mut())
            .filter(|pool| {
                !pool.is_removed() && pool.quota().slabs_bytes() > own_bytes + slab_bytes
            })
            .max_by_key(|pool| pool.quota().slabs_bytes())
            .ok_or(NoRoom::Pinned)?;
        // The cap keeps that pool from taking the slab back.
        let kept_bytes = largest.quota().slabs_bytes() - slab_bytes;
        largest.quota_mut().cap_slabs_at(kept_bytes);
        largest.release_for_insert(cx, None, sink)?;
        let pool = &mut self.pools[class.slot()];
        pool.quota_mut().lift_slab_cap();
        pool.try_allocate(cx, class).ok_or(NoRoom::Retry)
    }

    fn allocate_in_slab_of_other_class(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let (pool, cx) = (&mut self.pools[class.slot()], &mut self.cx);
        pool.release_for_insert(cx, Some(class), sink)?;
        pool.try_allocate(cx, class).ok_or(NoRoom::Retry)
    }

    /// The last resort, when handles keep all the memory that could be released.
    fn allocate_in_any_larger_class(
        &mut self,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Result<ChunkRef, NoRoom> {
        let large_enough = self.pools[class.slot()]
            .classes()
            .ids()
            .skip(class.number());
        first_unless_pinned(large_enough.map(|class| self.allocate_in(class, sink)))
    }

    // Drafts: items that are written in place, and then published.

    /// Allocates a chunk for an item that nobody can find until it is published. Dropping the draft
    /// frees the chunk.
    pub fn draft(
        &mut self,
        key: Key<'_>,
        value_bytes: usize,
        meta: Meta,
        sink: &mut impl EvictionSink,
    ) -> Result<DraftChunk, NoRoom> {
        let chunk = self.allocate(self.class_for(key, value_bytes, meta)?, sink)?;
        let allocator = &mut self.cx.allocator;
        (allocator.arena_mut()).start_item(chunk, key.bytes, value_bytes, meta);
        allocator.set_detached(chunk, true);
        Ok(allocator.arena_mut().draft(chunk))
    }

    /// Whether `draft` is laid out for such an item.
    pub fn draft_fits(
        &self,
        draft: &DraftChunk,
        key: &[u8],
        value_bytes: usize,
        meta: Meta,
    ) -> bool {
        let chunk = self.arena().chunk_of(draft);
        self.arena().header(chunk).shape() == Shape::new(key, value_bytes, meta)
            && self.arena().key(chunk) == key
    }

    /// Makes room in the index, so that [`publish`](Self::publish) cannot fail for `key`.
    pub fn prepare_publish(
        &mut self,
        key: Key<'_>,
        kind: Kind,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let slot = self.pools.slot_of(key.pool).ok_or(NoRoom::TooLarge)?;
        match self.find(key) {
            Some(_) => Ok(()),
            None => self.make_index_room(slot, key.hash, kind, sink),
        }
    }

    /// Makes `draft` the item of `key`, and returns any item that it replaced. Call
    /// [`prepare_publish`](Self::prepare_publish) first. `meta` must have the same optional fields
    /// as when the draft was made.
    pub fn publish(&mut self, key: Key<'_>, draft: DraftChunk, meta: Meta) -> Option<Replaced> {
        let allocator = &mut self.cx.allocator;
        let chunk = allocator.arena_mut().end_draft(draft);
        allocator.set_detached(chunk, false);
        allocator.arena_mut().set_meta(chunk, meta);
        self.cx.needs_maintenance |= self.cx.allocator.has_loosened();
        let old = self.find(key);
        let (pool, cx) = self.pool_of(chunk);
        pool.link_in_place_of(cx, old, chunk, key.hash)
    }

    // Changing and removing live items.

    /// The chunk of `key`, if it is in DRAM and no handle holds it. The answer stays true only
    /// while direct readers are [excluded](Self::exclude_readers) from `key`.
    pub fn find_unheld(&self, key: Key<'_>) -> Option<ChunkRef> {
        self.find(key).filter(|&chunk| !self.arena().is_held(chunk))
    }

    /// Sets the optional fields of a live item in place, and calls any `change` on its value.
    /// Returns what the item was. With a `change`, no handle may hold the item.
    pub fn modify(
        &mut self,
        chunk: ChunkRef,
        meta: Meta,
        change: Option<impl FnOnce(&mut [u8])>,
    ) -> Replaced {
        let (pool, cx) = self.pool_of(chunk);
        pool.modify(cx, chunk, meta, change)
    }

    /// Removes a live item, and returns what it was.
    #[inline]
    pub fn take(&mut self, chunk: ChunkRef, hash: KeyHash) -> Replaced {
        let (pool, cx) = self.pool_of(chunk);
        pool.take(cx, chunk, hash)
    }

    /// Clears the clean flag of the items with `hash`, because their flash copy has gone. True if
    /// there are any such items.
    pub fn mark_dirty(&self, hash: KeyHash) -> bool {
        let mut is_found = false;
        for pool in self.pools.iter() {
            pool.index().find(hash, |chunk| {
                if pool.hash_of(&self.cx, chunk) == hash {
                    self.arena().header(chunk).set(Flag::Clean, false);
                    is_found = true;
                }
                false
            });
        }
        is_found
    }

    // Making a write of several steps atomic, for direct readers and across a kill.

    /// Keeps direct readers from `key` until [`readmit_readers`](Self::readmit_readers), so that
    /// they see several steps as one.
    pub fn exclude_readers(&mut self, key: Key<'_>) {
        if let Some(pool) = self.pools.by_id_mut(key.pool) {
            pool.exclude_readers(key.hash);
        }
    }

    #[inline]
    pub fn readmit_readers(&mut self, pool: PoolId) {
        if let Some(pool) = self.pools.by_id_mut(pool) {
            pool.readmit_readers();
        }
    }

    /// Records that the key with `hash` is about to be written, or with `None` that no key is. If
    /// the process is killed meanwhile, the next run [drops](Self::drop_interrupted_write) that key.
    #[inline]
    pub fn set_write_in_progress(&mut self, hash: Option<KeyHash>) {
        self.cx.allocator.set_write_in_progress(hash);
    }

    /// Removes the key that the last run was writing when it died, if any. Returns the stored
    /// copies of its hash, which differ only if one is damaged.
    pub fn drop_interrupted_write(&mut self) -> Vec<KeyHash> {
        let cx = &mut self.cx;
        let persistent = cx.allocator.persistent();
        let hashes = persistent.map_or_else(Vec::new, PersistentArena::write_in_progress);
        for &hash in &hashes {
            for pool in self.pools.iter_mut() {
                while let Some(chunk) =
                    (pool.index()).find(hash, |chunk| pool.hash_of(cx, chunk) == hash)
                {
                    pool.remove(cx, chunk, hash);
                }
            }
        }
        hashes
    }
}

/// The first of `attempts` that does not fail with [`NoRoom::Pinned`].
fn first_unless_pinned(
    mut attempts: impl Iterator<Item = Result<ChunkRef, NoRoom>>,
) -> Result<ChunkRef, NoRoom> {
    let pinned = Err(NoRoom::Pinned);
    attempts.find(|result| *result != pinned).unwrap_or(pinned)
}
