//! The DRAM tier: pools of items in slabs, each found through its index and ordered by its policy.
//!
//! A taken chunk is in one of three states. *Queued*: live, and in an eviction queue, pinned or
//! not. *Parked*: live, but taken out of its queue because eviction found it pinned. *Dead*: not
//! in the index, and waiting for its handles to go; a draft is such a chunk until it is published.
//! The last two are marked detached.

mod classes;
mod config;
mod evict;
#[cfg(test)]
mod fixture;
mod history;
mod index;
mod policy;
mod pool;
mod queues;
mod recover;
mod release;
mod room;
mod saved;
mod shares;
mod shutdown_flush;
mod slabs;
mod stats;
#[cfg(test)]
mod tests;
mod timeline;
mod validate;
mod view;
mod walk;
mod workers;
mod write;

use std::io;
use std::rc::Rc;

pub use classes::MAX_GIVEN_CLASSES;
pub use config::{DramConfig, PoolConfig, Shares};
pub(crate) use evict::{EvictionSink, Victim};
pub use policy::{ParsePolicyError, Policy};
pub(crate) use room::NoRoom;
pub(crate) use shutdown_flush::ShutdownFlush;

pub(crate) use view::{Contended, PoolView};
pub(crate) use walk::ClearCursor;
pub use workers::Rebalance;
pub(crate) use write::Replaced;

use crate::events::ShardEvents;
use crate::item::record::{Kind, Record};
use crate::persistence::{ColdReason, Resume};
use crate::raw::{Arena, ChunkRef, Flag, MAX_HITS};
use crate::{Key, KeyHash, KeyHasher, PoolId};
use classes::ClassId;
use policy::{Context, EvictionPolicy};
use pool::{Class, Pool};
use saved::{Saved, SavedSlab};
use slabs::Slabs;
use workers::Reaper;

/// How many dropped handles one step looks at.
const RELEASES_PER_STEP: usize = 256;

pub(crate) struct Dram {
    arena: Arena,
    slabs: Slabs,
    /// If the arena is a file.
    saved: Option<Saved>,
    /// The default pool is the first. A removed one keeps its place until it is empty.
    pools: Vec<Pool>,
    /// The id of each, unless it has been removed.
    ids: Vec<Option<PoolId>>,
    /// What slabs and tables may take together, and the share of that which they should now.
    budget_bytes: usize,
    kept: f64,
    /// The `table_bytes` of all pools.
    table_bytes: usize,
    /// Some pool may have too much, or a slab that is being emptied.
    has_chores: bool,
    /// The pool that is being cleared, whose items must not move behind the sweep.
    swept_slot: Option<usize>,
    reaper: Reaper,
    /// Bytes evicted since the optimizer last looked.
    evicted_bytes: usize,
    now_millis: u64,
    config: DramConfig,
    hasher: KeyHasher,
    events: Rc<ShardEvents>,
}

impl Dram {
    /// The tier, with what it has kept from an earlier run, and why not all if it should have.
    /// `has_flash` says whether flash has kept its items.
    pub fn open(
        config: &DramConfig,
        hasher: KeyHasher,
        events: Rc<ShardEvents>,
        resume: &Resume<'_>,
        has_flash: bool,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let max_slabs = config.bytes / config.slab_bytes;
        let home = resume.home.as_ref();
        let file = home.map(|home| home.open("slabs")).transpose()?;
        let arena_bytes = Slabs::arena_bytes(config.slab_bytes, max_slabs);
        let mut arena = Arena::new(arena_bytes, config.has_huge_arena(), file)?;
        if config.reader_slots > 0 {
            arena.share(config.reader_slots, config.slab_bytes)?;
        }
        let saved = home.map(|home| Saved::open(home, config, &hasher, resume, &mut arena));
        let (saved, cold) = saved.transpose()?.unzip();
        let slabs: Vec<SavedSlab> = saved.iter().flat_map(Saved::slabs).collect();
        let mut dram = Self {
            arena,
            saved,
            slabs: Slabs::new(config.slab_bytes, max_slabs),
            pools: Vec::new(),
            ids: Vec::new(),
            budget_bytes: config.target_bytes(1.0),
            kept: 1.0,
            table_bytes: 0,
            has_chores: false,
            swept_slot: None,
            reaper: Reaper::default(),
            evicted_bytes: 0,
            now_millis: 0,
            config: config.clone(),
            hasher,
            events,
        };
        dram.set_shares_keeping(&config.shares, &slabs)?;
        let cold = cold.and_then(|cold| dram.recover(&slabs, has_flash).or(cold));
        Ok((dram, cold))
    }

    #[inline]
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    /// Notes the time. Ages are as exact as this is frequent while items come and go.
    #[inline]
    pub fn set_time(&mut self, now_millis: u64) {
        // Borrowers on other cores take turns at this, and a store would take the line from them.
        if self.now_millis != now_millis {
            self.now_millis = now_millis;
        }
        (self.pools.iter_mut()).for_each(|pool| pool.time.mark(now_millis));
    }

    /// Where `pool` is among the pools, unless it has been removed.
    #[inline(always)]
    fn slot_of(&self, pool: PoolId) -> Option<usize> {
        match pool {
            PoolId::DEFAULT => Some(0),
            _ => self.ids.iter().position(|&id| id == Some(pool)),
        }
    }

    #[inline(always)]
    fn pool(&self, pool: PoolId) -> Option<&Pool> {
        self.pools.get(self.slot_of(pool)?)
    }

    #[inline(always)]
    fn class_of(&self, chunk: ChunkRef) -> ClassId {
        self.slabs.class_of(&self.arena, chunk)
    }

    #[inline(always)]
    fn class(&mut self, class: ClassId) -> &mut Class {
        &mut self.pools[class.slot()].classes[class.at()]
    }

    /// The first step of a batched look-up: starts loading the index line.
    #[inline]
    pub fn prefetch_line(&self, pool: PoolId, hash: KeyHash) {
        if let Some(pool) = self.pool(pool) {
            pool.index.prefetch(hash);
        }
    }

    /// The second step: starts loading the item.
    #[inline(always)]
    pub fn prefetch_item(&self, pool: PoolId, hash: KeyHash) {
        if let Some(chunk) = self
            .pool(pool)
            .and_then(|pool| pool.index.find(hash, |_| true))
        {
            self.arena.prefetch(chunk, 3);
        }
    }

    #[inline(always)]
    pub fn find(&self, key: Key<'_>) -> Option<ChunkRef> {
        self.pool(key.pool)?.index.find(
            key.hash,
            #[inline(always)]
            |chunk| {
                // The value is wanted next, and would otherwise be a second miss after the header.
                self.arena.prefetch(chunk, 3);
                key.is(self.arena.key(chunk))
            },
        )
    }

    /// A short cut for most calls of [`find`](Self::find) that succeed. `None` says nothing of the key.
    #[inline(always)]
    pub fn find_at_first_try(&self, key: Key<'_>) -> Option<ChunkRef> {
        let chunk = self.pool(key.pool)?.index.guess(key.hash)?;
        self.arena.prefetch(chunk, 3);
        key.is(self.arena.key(chunk)).then_some(chunk)
    }

    /// Counts a get of `chunk`, whose key has `hash`.
    #[inline(always)]
    pub fn count_get(&mut self, chunk: ChunkRef, hash: KeyHash) {
        let class = self.class_of(chunk);
        self.class(class).gets += 1;
        self.events.counters.dram_hits.add(1);
        self.tell_policy(class, chunk, hash);
    }

    /// Counts any other use of `chunk`, whose key has `hash`.
    pub fn touch(&mut self, chunk: ChunkRef, hash: KeyHash) {
        let class = self.class_of(chunk);
        self.class(class).touches += 1;
        self.tell_policy(class, chunk, hash);
    }

    #[inline(always)]
    fn tell_policy(&mut self, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        let header = self.arena.header(chunk);
        if header.hits() < MAX_HITS && !header.is(Flag::Detached) {
            self.report_hit(class, chunk, hash);
        }
    }

    #[inline(never)]
    fn report_hit(&mut self, class: ClassId, chunk: ChunkRef, hash: KeyHash) {
        let (order, mut cx) = self.order(class);
        order.hit(&mut cx, chunk, hash);
    }

    #[inline]
    fn order(&mut self, class: ClassId) -> (&mut dyn EvictionPolicy, Context<'_>) {
        self.pools[class.slot()].order(class.at(), &self.arena, &self.hasher)
    }

    #[inline]
    fn record(&self, chunk: ChunkRef) -> Record<'_> {
        let pool = self.pools[self.class_of(chunk).slot()].id;
        self.arena.record(pool, chunk)
    }

    #[inline]
    fn hash_of(&self, chunk: ChunkRef) -> KeyHash {
        let pool = self.pools[self.class_of(chunk).slot()].id;
        self.hasher.key_in(pool, self.arena.key(chunk)).hash
    }

    /// Takes a live item out of the index and its queue. Its chunk stays taken.
    #[inline(always)]
    fn unlink(&mut self, chunk: ChunkRef, hash: KeyHash) {
        self.unseal(chunk);
        let (header, class) = (self.arena.header(chunk), self.class_of(chunk));
        let pool = &mut self.pools[class.slot()];
        header.set(Flag::Live, false);
        pool.index.remove(hash, chunk);
        if !header.is(Flag::Detached) {
            pool.classes[class.at()].queues.remove(&self.arena, chunk);
        }
        let (shape, counters) = (header.shape(), &self.events.counters);
        match shape.kind {
            Kind::Piece => pool.pieces -= 1,
            Kind::Whole | Kind::Chain => counters.dram_items.sub(1),
        }
        pool.item_bytes -= shape.payload_bytes();
        counters.dram_item_bytes.sub(shape.payload_bytes());
        if pool.index.wants_merge() {
            self.has_chores = true;
        }
    }

    /// Removes a live item. Its chunk is freed now, or when its last handle has gone.
    #[inline(always)]
    fn remove(&mut self, chunk: ChunkRef, hash: KeyHash) {
        self.unlink(chunk, hash);
        self.retire(chunk);
    }

    /// Frees a chunk that is no longer live, or leaves that until its last handle has gone.
    #[inline(always)]
    fn retire(&mut self, chunk: ChunkRef) {
        let header = self.arena.header(chunk);
        match (header.is(Flag::Detached), self.arena.is_held(chunk)) {
            (true, _) => {}
            (false, true) => self.set_detached(chunk, true),
            (false, false) => self.free(chunk),
        }
    }

    #[inline(always)]
    fn free(&mut self, chunk: ChunkRef) {
        let class = self.class_of(chunk);
        let pool = &mut self.pools[class.slot()];
        let shelf = &mut pool.classes[class.at()].shelf;
        if let Some(slab) = self.slabs.free(&self.arena, shelf, chunk) {
            pool.slabs -= 1;
            self.saved.iter_mut().for_each(|saved| saved.erase(slab));
            let is_released = pool.release.note_empty(slab);
            self.events.counters.slabs_released.add(is_released.into());
            self.has_chores = true;
        }
    }

    fn set_detached(&mut self, chunk: ChunkRef, detached: bool) {
        self.arena.header(chunk).set(Flag::Detached, detached);
        let change = if detached { 1 } else { -1 };
        self.slabs.count_detached(&self.arena, chunk, change);
    }

    /// Takes a pinned item out of eviction's way until its last handle has gone.
    fn park(&mut self, chunk: ChunkRef) {
        let (_, cx) = self.order(self.class_of(chunk));
        cx.queues.remove(cx.arena, chunk);
        self.set_detached(chunk, true);
    }

    /// Frees or requeues some of the chunks whose handles have gone. True if more are left.
    pub fn collect_released(&mut self) -> bool {
        let more_leases = self.arena.collect_leases(RELEASES_PER_STEP);
        for _ in 0..RELEASES_PER_STEP {
            let Some(chunk) = self.arena.next_released() else {
                return more_leases;
            };
            if self.arena.header(chunk).is_pinned() {
                continue;
            }
            self.set_detached(chunk, false);
            let header = self.arena.header(chunk);
            if header.is(Flag::Live) {
                let queue = header.queue();
                self.order(self.class_of(chunk)).1.push(queue, chunk);
            } else {
                self.free(chunk);
            }
        }
        true
    }

    /// Clears the clean mark of the items with `hash`, whose flash copy has gone. True if there
    /// were any.
    pub fn mark_dirty(&self, hash: KeyHash) -> bool {
        let mut is_here = false;
        for pool in &self.pools {
            pool.index.find(hash, |chunk| {
                if self.hash_of(chunk) == hash {
                    self.arena.header(chunk).set(Flag::Clean, false);
                    is_here = true;
                }
                false
            });
        }
        is_here
    }
}
