//! The life of an item in a pool, in order: finding it, linking it, changing it, evicting it and
//! freeing its chunk.
//!
//! An allocated chunk is in one of three states:
//!
//! | state | in the index | in a queue | |
//! |---|---|---|---|
//! | queued | yes | yes | A normal item, whether or not a handle holds it. |
//! | set aside | yes | no | Eviction found a handle on it. It is queued again when the handle goes. |
//! | dead | no | no | It is freed when its last handle goes. A draft is such a chunk. |
//!
//! [`Flag::Live`] marks the first two states, and [`Flag::Detached`] the last two.

use super::Pool;
use super::context::PoolContext;
use crate::dram::alloc::sizes::ClassId;
use crate::dram::alloc::slab::ChunkCursor;
use crate::dram::policy::EvictionPolicy;
use crate::dram::policy::context::PolicyContext;
use crate::dram::sink::{EvictionSink, NoRoom, Victim};
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta, Record};
use crate::raw::{Arena, ChunkRef, Flag, MAX_HITS, Shape, copy_value};
use crate::{Expiry, Key, KeyHash};

/// A key that returns within this many epochs of its eviction would have stayed in a pool about a
/// third larger.
const QUICK_RETURN_EPOCHS: u16 = 2;
const CHUNKS_PER_CLEAR_STEP: usize = 256;

/// What the shard needs to know of an item that has been replaced or removed.
#[derive(Clone, Copy)]
pub(crate) struct Replaced {
    pub is_on_flash: bool,
    pub expiry: Option<Expiry>,
    pub chain: Option<Manifest>,
    /// The new item inherits the queue and the hits.
    queue: usize,
    hits: u32,
}

impl Replaced {
    #[inline]
    pub(in crate::dram) fn of(arena: &Arena, chunk: ChunkRef) -> Self {
        let (header, meta) = (arena.header(chunk), arena.meta(chunk));
        Self {
            is_on_flash: header.is(Flag::OnFlash),
            expiry: meta.expiry,
            chain: Manifest::of(meta.kind, arena.value(chunk)),
            queue: header.queue(),
            hits: header.hits(),
        }
    }
}

/// What an eviction is to free. Evicting a held item frees its index entry, but no memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EvictFor {
    Memory,
    IndexEntry,
}

impl Pool {
    // Finding items, and counting their uses.

    #[inline(always)]
    pub fn find(&self, arena: &Arena, key: Key<'_>) -> Option<ChunkRef> {
        self.index.find(
            key.hash,
            #[inline(always)]
            |chunk| {
                // The value is read next, and would otherwise be a second cache miss.
                arena.prefetch(chunk, 3);
                key.is(arena.key(chunk))
            },
        )
    }

    /// Starts loading the index line and the history of `hash`.
    #[inline(always)]
    pub fn prefetch_tables(&self, hash: KeyHash) {
        self.index.prefetch(hash);
        self.history.prefetch(self.index.home(hash));
    }

    #[inline]
    pub fn hash_of(&self, cx: &PoolContext, chunk: ChunkRef) -> KeyHash {
        cx.hasher.key_in(self.id, cx.arena().key(chunk)).hash
    }

    #[inline(always)]
    pub fn count_get(&mut self, cx: &PoolContext, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        self.classes[class].gets += 1;
        cx.events.counters.dram_hits.add(1);
        self.note_hit(cx, class, chunk, hash);
    }

    /// Counts a use other than a get.
    pub fn touch(&mut self, cx: &PoolContext, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        self.classes[class].touches += 1;
        self.note_hit(cx, class, chunk, hash);
    }

    pub fn recount_touch_as_get(&mut self, class: ClassId) {
        let class = &mut self.classes[class];
        (class.gets, class.touches) = (class.gets + 1, class.touches.saturating_sub(1));
    }

    /// Counts a get that DRAM could not serve.
    #[inline]
    pub fn count_miss(&mut self, is_on_flash: bool) {
        self.flash_hits += u64::from(is_on_flash);
        self.misses += u64::from(!is_on_flash);
    }

    /// Passes a hit to the policy, unless the item's hits are saturated or it is in no queue.
    #[inline(always)]
    pub fn note_hit(&mut self, cx: &PoolContext, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        let header = cx.arena().header(chunk);
        if header.hits() < MAX_HITS && !header.is(Flag::Detached) {
            self.report_hit(cx, class, chunk, hash);
        }
    }

    #[inline(never)]
    fn report_hit(&mut self, cx: &PoolContext, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        let (policy, mut queues) = self.policy(cx, class);
        policy.hit(&mut queues, chunk, hash);
    }

    /// The policy of `class`, and what that policy works on.
    #[inline]
    fn policy<'a>(
        &'a mut self,
        cx: &'a PoolContext,
        class: ClassId,
    ) -> (&'a mut dyn EvictionPolicy, PolicyContext<'a>) {
        let class = &mut self.classes[class];
        let queues = PolicyContext {
            arena: cx.arena(),
            queues: &mut class.queues,
            clock: &mut self.clock,
            index: &self.index,
            sketch: self.history.sketch.as_mut(),
            hasher: &cx.hasher,
            pool: self.id,
        };
        (class.policy.as_mut(), queues)
    }

    // Linking: putting an item in the index and in a queue.

    /// Whether the limit on items leaves no room for one more of `kind`.
    #[inline]
    pub fn is_at_item_limit(&self, kind: Kind) -> bool {
        kind != Kind::Piece && self.items() >= self.max_items
    }

    /// Whether a new key of `kind` has to wait for an eviction, whatever its size.
    #[inline]
    pub fn lacks_index_room(&self, kind: Kind) -> bool {
        self.is_at_item_limit(kind) || self.index.is_full()
    }

    /// Links the item in `chunk` and removes any `old` item of its key. Direct readers see both
    /// changes as one step.
    #[inline(always)]
    pub fn link_in_place_of(
        &mut self,
        cx: &mut PoolContext,
        old: Option<ChunkRef>,
        chunk: ChunkRef,
        hash: KeyHash,
    ) -> Option<Replaced> {
        let lock = self.index.lock(hash);
        let replaced = old.map(|old| self.take(cx, old, hash));
        self.link(cx, chunk, hash, replaced);
        self.index.unlock(lock);
        replaced
    }

    #[inline(always)]
    fn link(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        hash: KeyHash,
        replaced: Option<Replaced>,
    ) {
        self.add_to_index(cx, chunk, hash);
        cx.allocator.set_commit_marker(chunk);
        let class = cx.allocator.class_of(chunk);
        self.classes[class].admitted += 1;
        cx.events.counters.dram_items_admitted.add(1);
        if let Some(old) = replaced {
            cx.arena().header(chunk).set_hits(old.hits);
            return self.policy(cx, class).1.push(old.queue, chunk);
        }
        // A chain has new pieces each time it is stored, so they go by the ghost of the chain's key.
        let ghost = match (&mut self.history.ghosts, owner_of(cx.arena(), chunk)) {
            (None, _) => None,
            (Some(ghosts), None) => ghosts.take(self.index.home(hash), hash),
            (Some(ghosts), Some(owner)) => ghosts.peek(self.index.home(owner), owner),
        };
        let is_return = ghost.is_some_and(|ghost| ghost.age_epochs < QUICK_RETURN_EPOCHS);
        self.traffic.count_insert(is_return);
        self.classes[class].traffic.count_insert(is_return);
        let (policy, mut queues) = self.policy(cx, class);
        policy.admit(&mut queues, chunk, hash, ghost);
    }

    #[inline(always)]
    fn add_to_index(&mut self, cx: &mut PoolContext, chunk: ChunkRef, hash: KeyHash) {
        cx.allocator.note_expiry(chunk);
        let (header, counters) = (cx.arena().header(chunk), &cx.events.counters);
        self.index.insert(hash, chunk);
        let shape = header.shape();
        match shape.kind {
            Kind::Piece => self.pieces += 1,
            Kind::Whole => counters.dram_items.add(1),
            Kind::Chain => {
                self.classes[cx.allocator.class_of(chunk)].chains += 1;
                counters.dram_items.add(1);
            }
        }
        self.item_bytes += shape.payload_bytes();
        counters.dram_item_bytes.add(shape.payload_bytes());
        header.set(Flag::Live, true);
    }

    /// Queues a recovered item of `class`, with the stamp that it had. Items must come oldest
    /// first.
    pub fn restore_to_queue(&mut self, arena: &Arena, class: ClassId, chunk: ChunkRef) {
        let (class, header) = (&mut self.classes[class], arena.header(chunk));
        class.policy.adopt(header);
        (class.queues).push(arena, header.queue(), chunk, header.stamp.get());
    }

    /// Adds a recovered item, which is queued, to the index. If the index has no room, drops the
    /// item and returns false.
    pub fn restore_to_index(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        hash: KeyHash,
    ) -> bool {
        let header = cx.arena().header(chunk);
        if !self.lacks_index_room(header.shape().kind) && self.index.obstacle(hash).is_none() {
            self.add_to_index(cx, chunk, hash);
            return true;
        }
        let class = cx.allocator.class_of(chunk);
        self.classes[class].queues.remove(cx.arena(), chunk);
        header.set(Flag::Live, false);
        cx.allocator.clear_commit_marker(chunk);
        self.free(cx, chunk);
        false
    }

    // Changing and moving live items.

    /// Stores `record`, which needs a chunk of `class`, in the chunk of the `old` item of its key.
    /// Returns `None`, and changes nothing, if that chunk is held or is of another class.
    #[inline(always)]
    pub fn try_overwrite(
        &mut self,
        cx: &mut PoolContext,
        old: ChunkRef,
        class: ClassId,
        hash: KeyHash,
        record: &Record<'_>,
    ) -> Option<Replaced> {
        if cx.arena().header(old).is(Flag::Detached) || cx.allocator.class_of(old) != class {
            return None;
        }
        let lock = self.index.lock(hash);
        let replaced = (!cx.arena().is_held(old)).then(|| Replaced::of(cx.arena(), old));
        let shape = Shape::new(record.key, record.value.len(), record.meta);
        if replaced.is_some() && cx.arena().header(old).shape() == shape {
            let write_value = |value: &mut [u8]| copy_value(value, record.value);
            rewrite(cx, old, record.meta, Some(write_value));
            self.classes[class].admitted += 1;
            cx.events.counters.dram_items_admitted.add(1);
            let may_stay = self.has_fifo_queues;
            self.policy(cx, class).1.renew(old, may_stay);
        } else if replaced.is_some() {
            self.unlink(cx, old, hash);
            cx.allocator.arena_mut().write(old, record);
            self.link(cx, old, hash, replaced);
        }
        self.index.unlock(lock);
        replaced
    }

    /// See [`Dram::modify`](crate::dram::Dram::modify).
    pub fn modify(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        meta: Meta,
        change: Option<impl FnOnce(&mut [u8])>,
    ) -> Replaced {
        let old = Replaced::of(cx.arena(), chunk);
        let lock = self.index.lock(self.hash_of(cx, chunk));
        rewrite(cx, chunk, meta, change);
        self.index.unlock(lock);
        old
    }

    /// Moves the queued item in `from` to the free chunk `to`. The item keeps its place in its queue.
    pub(super) fn relocate(&mut self, cx: &mut PoolContext, from: ChunkRef, to: ChunkRef) {
        let (class, hash) = (cx.allocator.class_of(from), self.hash_of(cx, from));
        cx.allocator.arena_mut().copy(from, to);
        // The copies are never both committed, or removing one would leave the other to be
        // recovered.
        cx.allocator.clear_commit_marker(from);
        cx.allocator.set_commit_marker(to);
        self.index.replace(hash, from, to);
        cx.arena().header(from).set(Flag::Live, false);
        self.classes[class].queues.replace(cx.arena(), from, to);
        cx.allocator.note_expiry(to);
        self.free_unless_held(cx, from);
        cx.events.counters.items_moved.add(1);
    }

    // Evicting: the policy names a victim, the sink takes it, and a ghost remembers its key.

    /// The class whose oldest item is the oldest of the pool.
    pub fn oldest_class(&self, cx: &PoolContext) -> Option<ClassId> {
        Some(cx.allocator.class_of(self.oldest_item(cx.arena())?))
    }

    pub fn oldest_item(&self, arena: &Arena) -> Option<ChunkRef> {
        self.classes.oldest_item(arena, &self.clock)
    }

    /// Evicts the victim that the policy of `class` names. If memory is wanted and a handle holds
    /// the victim, sets the victim aside instead, so that the next call finds another.
    #[inline]
    pub fn evict_from(
        &mut self,
        cx: &mut PoolContext,
        class: ClassId,
        purpose: EvictFor,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let (policy, mut queues) = self.policy(cx, class);
        let victim = policy.victim(&mut queues).ok_or(NoRoom::Pinned)?;
        if purpose == EvictFor::Memory && cx.arena().is_held(victim) {
            self.set_aside(cx, victim);
            return Ok(());
        }
        self.evict_and_prefetch(cx, victim, sink)
    }

    /// Evicts the victim that the policy of `class` names, unless it is held or is the item of
    /// `spared`. True if an item was evicted.
    #[inline]
    pub fn try_evict_sparing(
        &mut self,
        cx: &mut PoolContext,
        class: ClassId,
        spared: Key<'_>,
        sink: &mut impl EvictionSink,
    ) -> bool {
        let (policy, mut queues) = self.policy(cx, class);
        policy.victim(&mut queues).is_some_and(|victim| {
            !cx.arena().is_held(victim)
                && cx.arena().key(victim) != spared.bytes
                && self.evict_and_prefetch(cx, victim, sink).is_ok()
        })
    }

    /// Evicts `victim`, and starts loading what evicting the next items of its queue will touch.
    #[inline]
    fn evict_and_prefetch(
        &mut self,
        cx: &mut PoolContext,
        victim: ChunkRef,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let next = cx.arena().header(victim).newer.get();
        self.evict(cx, victim, sink)?;
        if let Some(next) = next {
            if let Some(after_next) = cx.arena().header(next).newer.get() {
                cx.arena().prefetch(after_next, 3);
            }
            // The previous eviction prefetched this key.
            self.prefetch_tables(cx.hasher.key_in(self.id, cx.arena().key(next)).hash);
        }
        Ok(())
    }

    /// Evicts the live item in `chunk`, whatever its place in its queue.
    #[inline]
    pub fn evict(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let (class, owner) = (cx.allocator.class_of(chunk), owner_of(cx.arena(), chunk));
        let (hash, was_used) = self.move_to_sink(cx, chunk, sink)?;
        cx.events.counters.dram_evictions.add(1);
        self.classes[class].evictions += 1;
        self.classes[class].traffic.count_eviction();
        if let Some(ghosts) = &mut self.history.ghosts {
            // The pieces of a chain leave one ghost between them.
            let hash = owner
                .inspect(|&owner| _ = ghosts.take(self.index.home(owner), owner))
                .unwrap_or(hash);
            ghosts.add(self.index.home(hash), hash, was_used, self.index.len());
        }
        Ok(())
    }

    /// Passes a live item to `sink` and removes it, without counting an eviction. Returns the
    /// item's hash, and whether the item had been used.
    #[inline(always)]
    pub fn move_to_sink(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        sink: &mut impl EvictionSink,
    ) -> Result<(KeyHash, bool), NoRoom> {
        let (class, header) = (cx.allocator.class_of(chunk), cx.arena().header(chunk));
        let record = cx.arena().record(self.id, chunk);
        let victim = Victim {
            hash: record.key(&cx.hasher).hash,
            record,
            is_clean: header.is(Flag::Clean),
            hits: self.classes[class].policy.uses(header),
            stamp: header.stamp.get(),
            clock: &self.clock,
        };
        if !sink.spill(&victim) {
            return Err(NoRoom::FlashBusy);
        }
        let Victim { hash, hits, .. } = victim;
        self.remove(cx, chunk, hash);
        Ok((hash, hits > 0))
    }

    // Removing items and freeing their chunks.

    /// Removes a live item. Its chunk is freed now, or when its last handle has gone.
    #[inline(always)]
    pub fn remove(&mut self, cx: &mut PoolContext, chunk: ChunkRef, hash: KeyHash) {
        self.unlink(cx, chunk, hash);
        self.free_unless_held(cx, chunk);
    }

    /// [Removes](Self::remove) a live item, and describes it.
    pub fn take(&mut self, cx: &mut PoolContext, chunk: ChunkRef, hash: KeyHash) -> Replaced {
        let old = Replaced::of(cx.arena(), chunk);
        self.remove(cx, chunk, hash);
        old
    }

    /// Takes a live item out of the index and its queue. Its chunk stays allocated.
    #[inline(always)]
    fn unlink(&mut self, cx: &mut PoolContext, chunk: ChunkRef, hash: KeyHash) {
        cx.allocator.clear_commit_marker(chunk);
        let (header, class) = (cx.arena().header(chunk), cx.allocator.class_of(chunk));
        header.set(Flag::Live, false);
        self.index.remove(hash, chunk);
        if !header.is(Flag::Detached) {
            self.classes[class].queues.remove(cx.arena(), chunk);
        }
        let (shape, counters) = (header.shape(), &cx.events.counters);
        match shape.kind {
            Kind::Piece => self.pieces -= 1,
            Kind::Whole => counters.dram_items.sub(1),
            Kind::Chain => {
                self.classes[class].chains -= 1;
                counters.dram_items.sub(1);
            }
        }
        self.item_bytes -= shape.payload_bytes();
        counters.dram_item_bytes.sub(shape.payload_bytes());
        if self.index.wants_merge() {
            cx.needs_maintenance = true;
        }
    }

    /// Frees a chunk that is no longer live, or leaves it dead until its last handle has gone.
    #[inline(always)]
    fn free_unless_held(&mut self, cx: &mut PoolContext, chunk: ChunkRef) {
        let is_detached = cx.arena().header(chunk).is(Flag::Detached);
        match (is_detached, cx.arena().is_held(chunk)) {
            (true, _) => {}
            (false, true) => cx.allocator.set_detached(chunk, true),
            (false, false) => self.free(cx, chunk),
        }
    }

    #[inline(always)]
    fn free(&mut self, cx: &mut PoolContext, chunk: ChunkRef) {
        let class = cx.allocator.class_of(chunk);
        if let Some((slab, bytes)) = cx.allocator.free(&mut self.classes[class].slabs, chunk) {
            self.refund_slabs(cx, bytes);
            let was_released = self.releaser.note_empty(slab);
            cx.events.counters.slabs_released.add(was_released.into());
        }
    }

    /// Takes a held item out of its queue until its last handle has gone.
    pub(super) fn set_aside(&mut self, cx: &mut PoolContext, chunk: ChunkRef) {
        let class = cx.allocator.class_of(chunk);
        self.classes[class].queues.remove(cx.arena(), chunk);
        cx.allocator.set_detached(chunk, true);
    }

    /// Takes back a detached chunk whose last handle has gone: queues it if it is live, or frees
    /// it.
    pub fn reattach(&mut self, cx: &mut PoolContext, chunk: ChunkRef) {
        cx.allocator.set_detached(chunk, false);
        cx.needs_maintenance |= cx.allocator.has_loosened() || self.is_over_limit(cx);
        let (header, class) = (cx.arena().header(chunk), cx.allocator.class_of(chunk));
        match header.is(Flag::Live) {
            true => self.policy(cx, class).1.push(header.queue(), chunk),
            false => self.free(cx, chunk),
        }
    }

    /// Removes the pool's items among the next chunks from `cursor`. True at the end of the arena.
    pub fn clear_step(&mut self, cx: &mut PoolContext, cursor: &mut ChunkCursor) -> bool {
        for _ in 0..CHUNKS_PER_CLEAR_STEP {
            let Some(slab) = cx.allocator.nth_slab(cursor.slab) else {
                return true;
            };
            let is_own = cx.allocator.class_of_slab(slab).slot() == self.classes.slot();
            let Some((nth, chunk)) =
                (cx.allocator.chunk_from(slab, cursor.chunk)).filter(|_| is_own)
            else {
                cursor.skip_slab();
                continue;
            };
            cursor.chunk = nth + 1;
            if cx.arena().header(chunk).is(Flag::Live) {
                let hash = self.hash_of(cx, chunk);
                self.remove(cx, chunk, hash);
            }
        }
        false
    }
}

/// If `chunk` has a piece, the hash of its chain's key.
#[inline(always)]
fn owner_of(arena: &Arena, chunk: ChunkRef) -> Option<KeyHash> {
    (arena.header(chunk).shape().kind == Kind::Piece).then(|| arena.meta(chunk).owner())?
}

/// Changes a live item in its chunk. The item's index segment must be locked.
#[inline(always)]
fn rewrite(
    cx: &mut PoolContext,
    chunk: ChunkRef,
    meta: Meta,
    change: Option<impl FnOnce(&mut [u8])>,
) {
    let allocator = &mut cx.allocator;
    allocator.clear_commit_marker(chunk);
    let header = allocator.arena().header(chunk);
    header.set(Flag::OnFlash, false);
    header.set(Flag::Clean, false);
    allocator.arena_mut().set_meta(chunk, meta);
    allocator.note_expiry(chunk);
    if let Some(change) = change {
        change(allocator.arena_mut().value_mut(chunk));
    }
    allocator.set_commit_marker(chunk);
}
