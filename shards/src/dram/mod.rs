//! The DRAM tier: pools of items in slabs, each pool with its own index and eviction policy.
//!
//! [`Dram`] routes each call to a pool, and does what involves more than one pool. Its reads are in
//! this file, its writes in `write.rs`, and its background steps in `maintenance.rs`. Each part
//! below uses only the parts that are listed after it.
//!
//! | part | job |
//! |---|---|
//! | `recovery`, `shutdown_flush` | Rebuild the pools at open; pass their items to flash at close. |
//! | `pool` | Finds, links and evicts items, and stays within its limit. |
//! | `limits`, `config` | Divide the shard's memory among the pools. |
//! | `workers` | Decide which slab to move, which pool to grow, and which item has expired. |
//! | `sink` | Takes evicted items. The shard implements it. |
//! | `policy` | Orders the items of a size class, and names the next victim. |
//! | `history` | Remembers keys for the policies: ghosts and a frequency sketch. |
//! | `index` | Maps a key's hash to its chunk. |
//! | `alloc` | Gets memory for slabs, cuts them into chunks, releases them, and keeps them across a restart. |

mod alloc;
mod config;
#[cfg(test)]
mod fixture;
mod history;
mod index;
mod limits;
mod maintenance;
mod policy;
mod pool;
mod recovery;
mod shutdown_flush;
mod sink;
#[cfg(all(test, target_os = "linux"))]
mod space_tests;
#[cfg(test)]
mod tests;
mod validate;
mod workers;
mod write;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

pub use self::alloc::sizes::MAX_GIVEN_CLASSES;
pub(crate) use self::alloc::slab::ChunkCursor;
pub use self::config::{DramConfig, PoolConfig, PoolShares};
pub use self::policy::{ParsePolicyError, Policy};
pub(crate) use self::pool::items::Replaced;
pub(crate) use self::pool::view::{PoolView, SegmentBusy};
pub(crate) use self::shutdown_flush::ShutdownFlush;
pub(crate) use self::sink::{EvictionSink, NoRoom, Victim};
pub use self::workers::rebalancer::Rebalance;

use self::alloc::allocator::SlabAllocator;
use self::alloc::persistent::{PersistentArena, SavedSlab};
use self::limits::MemoryLimits;
use self::pool::Pool;
use self::pool::context::PoolContext;
use self::pool::table::PoolTable;
use self::pool::view::BufferedHit;
use self::workers::optimizer::Optimizer;
use self::workers::reaper::Reaper;
use crate::events::ShardEvents;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Record};
use crate::persistence::{ColdReason, RecoveryContext};
use crate::raw::{Arena, Backing, ChunkRef, Flag, LocalValue, Readers};
use crate::{Key, KeyHash, KeyHasher, PoolId, PoolStats};

/// A pin on a value of this many pages keeps little memory besides the value's own.
const MAX_COPIED_PAGES: usize = 4;

pub(crate) struct Dram {
    /// Dropped before `pools`: dropping the arena ends direct reads, which would otherwise take an
    /// index that has been freed for an empty one.
    cx: PoolContext,
    pools: PoolTable,
    /// With this many pins given out, a small value is pinned only beside another pin.
    max_scattered_pins: usize,
    /// When an idle shard next looks for dropped handles.
    handle_check_millis: Option<u64>,
    /// For validation: how far recovery was allowed to exceed the budget, until maintenance has made up for that.
    recovered_excess_bytes: Cell<usize>,
    reaper: Reaper,
    optimizer: Optimizer,
    config: DramConfig,
}

impl Dram {
    /// Opens the tier, with the items of an earlier run if `resume` has a state directory. If some
    /// or all of those items are lost, also returns why. `has_flash` says whether flash has kept
    /// its items.
    pub fn open(
        config: &DramConfig,
        hasher: KeyHasher,
        events: Rc<ShardEvents>,
        resume: &RecoveryContext<'_>,
        has_flash: bool,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let dir = resume.dir.as_ref();
        let file = dir.map(|dir| dir.open("slabs")).transpose()?;
        let file_page_bytes = file.as_ref().map(Backing::hugetlb_page_bytes).transpose()?;
        let page_bytes = file_page_bytes.flatten().unwrap_or(config.pages.base_bytes);
        let layout = config.layout(page_bytes, file.is_some());
        let max_scattered_pins = config.max_scattered_pins(layout);
        let mut arena = Arena::new(
            layout.arena_bytes(),
            layout.granule_bytes,
            config.arena_pages(),
            file,
        )?;
        if config.reader_slots > 0 {
            arena.allow_direct_reads(config.reader_slots, layout.slab_bytes, max_scattered_pins)?;
        }
        let open_table = |dir| PersistentArena::open(dir, &mut arena, layout, &hasher, resume);
        let (persistent, cold) = dir.map(open_table).transpose()?.unzip();
        let saved: Vec<SavedSlab> = persistent.iter().flat_map(PersistentArena::slabs).collect();

        let mut dram = Self {
            cx: PoolContext {
                allocator: SlabAllocator::new(arena, persistent, layout),
                limits: MemoryLimits::new(config),
                hasher,
                events,
                now_millis: 0,
                needs_maintenance: false,
                clearing_slot: None,
            },
            pools: PoolTable::default(),
            max_scattered_pins,
            handle_check_millis: None,
            recovered_excess_bytes: Cell::new(0),
            reaper: Reaper::default(),
            optimizer: Optimizer::default(),
            config: config.clone(),
        };
        let Self { cx, pools, .. } = &mut dram;
        pools.configure(cx, config, &config.shares, &saved)?;
        let cold = cold.and_then(|cold| recovery::recover(pools, cx, &saved, has_flash).or(cold));
        let graces = pools.iter().map(|pool| pool.quota().grace_bytes());
        dram.recovered_excess_bytes = Cell::new(graces.sum());
        Ok((dram, cold))
    }

    #[inline]
    pub fn arena(&self) -> &Arena {
        self.cx.arena()
    }

    /// Sets the time. The more often this is called while items come and go, the more exact their
    /// ages are.
    #[inline]
    pub fn set_time(&mut self, now_millis: u64) {
        // Borrowers on other cores take turns at this, and a store would take the line from them.
        if self.cx.now_millis != now_millis {
            self.cx.now_millis = now_millis;
        }
        (self.pools.iter_mut()).for_each(|pool| pool.clock_mut().mark(now_millis));
        self.plan_handle_check();
    }

    /// The pool that `chunk` belongs to, and the context to pass to it.
    #[inline(always)]
    fn pool_of(&mut self, chunk: ChunkRef) -> (&mut Pool, &mut PoolContext) {
        let slot = self.cx.allocator.class_of(chunk).slot();
        (&mut self.pools[slot], &mut self.cx)
    }

    // Gets.

    /// The first step of a batched look-up: starts loading the index line.
    #[inline]
    pub fn prefetch_line(&self, pool: PoolId, hash: KeyHash) {
        if let Some(pool) = self.pools.by_id(pool) {
            pool.index().prefetch(hash);
        }
    }

    /// The second step of a batched look-up: starts loading the item.
    #[inline(always)]
    pub fn prefetch_item(&self, pool: PoolId, hash: KeyHash) {
        if let Some(pool) = self.pools.by_id(pool)
            && let Some(chunk) = pool.index().find(hash, |_| true)
        {
            self.arena().prefetch(chunk, 3);
        }
    }

    /// The chunk of `key`, even if its item has expired. This counts as no use.
    #[inline(always)]
    pub fn find(&self, key: Key<'_>) -> Option<ChunkRef> {
        self.pools.by_id(key.pool)?.find(self.arena(), key)
    }

    /// The manifest of the chain with `id`, whose key in `pool` has `hash`.
    pub fn find_chain(&self, pool: PoolId, hash: KeyHash, id: u64) -> Option<ChunkRef> {
        let manifest_in =
            |chunk| Manifest::of(self.arena().meta(chunk).kind, self.arena().value(chunk));
        let is_of_chain = |chunk| manifest_in(chunk).is_some_and(|chain| chain.id == id);
        self.pools.by_id(pool)?.index().find(hash, is_of_chain)
    }

    /// The items of `pool` whose keys have `hash`.
    pub fn chunks_with_hash(&self, pool: PoolId, hash: KeyHash) -> Vec<ChunkRef> {
        let mut chunks = Vec::new();
        if let Some(pool) = self.pools.by_id(pool) {
            pool.index().find(hash, |chunk| {
                chunks.extend((pool.hash_of(&self.cx, chunk) == hash).then_some(chunk));
                false
            });
        }
        chunks
    }

    /// A fast path for [`find`](Self::find), which tries only the likeliest index entry. `None`
    /// does not mean that the key is absent.
    #[inline(always)]
    pub fn find_fast(&self, key: Key<'_>) -> Option<ChunkRef> {
        let chunk = self.pools.by_id(key.pool)?.index().guess(key.hash)?;
        self.arena().prefetch(chunk, 3);
        key.is(self.arena().key(chunk)).then_some(chunk)
    }

    /// Whether [`Arena::try_pin`] would succeed for `chunk`, with no need to ask for
    /// [`value_for_caller`](Self::value_for_caller).
    #[inline(always)]
    pub fn may_pin_at_once(&self, chunk: ChunkRef) -> bool {
        self.arena().can_pin(chunk) && self.arena().pins_given_out() < self.max_scattered_pins
    }

    /// A handle on the value in `chunk`, for a caller that may hold it for long. A pin keeps whole
    /// pages, so once many values are held, a small value that has no held neighbour is copied.
    #[inline]
    pub fn value_for_caller(&self, chunk: ChunkRef) -> LocalValue {
        let (arena, allocator) = (self.arena(), &self.cx.allocator);
        let is_large =
            || arena.value(chunk).len() >= MAX_COPIED_PAGES * self.config.pages.base_bytes;
        match self.may_pin_at_once(chunk) || is_large() || allocator.is_beside_held(chunk) {
            true => arena.pin(chunk),
            false => LocalValue::copy_of(arena.value(chunk)),
        }
    }

    /// Counts a get of the item in `chunk`, whose key has `hash`, and tells its policy.
    #[inline(always)]
    pub fn count_get(&mut self, chunk: ChunkRef, hash: KeyHash) {
        let class = self.cx.allocator.class_of(chunk);
        self.pools[class.slot()].count_get(&self.cx, class, chunk, hash);
    }

    /// Counts any other use of the item in `chunk`, whose key has `hash`, and tells its policy.
    pub fn touch(&mut self, chunk: ChunkRef, hash: KeyHash) {
        let class = self.cx.allocator.class_of(chunk);
        self.pools[class.slot()].touch(&self.cx, class, chunk, hash);
    }

    /// Counts a [touch](Self::touch) of `key` as a get instead, in the statistics of its class.
    pub fn recount_touch_as_get(&mut self, key: Key<'_>) {
        if let Some(chunk) = self.find(key) {
            let class = self.cx.allocator.class_of(chunk);
            self.pools[class.slot()].recount_touch_as_get(class);
        }
    }

    /// Counts a get in `pool` that DRAM could not serve.
    #[inline]
    pub fn count_miss(&mut self, pool: PoolId, is_on_flash: bool) {
        if let Some(pool) = self.pools.by_id_mut(pool) {
            pool.count_miss(is_on_flash);
        }
    }

    // Direct reads.

    /// The slots of the threads that read the shard directly, if any may.
    #[inline]
    pub fn readers(&self) -> Option<&Arc<Readers>> {
        self.arena().view().map(|view| view.readers())
    }

    pub fn view_of(&self, pool: PoolId) -> Option<PoolView> {
        self.pools.by_id(pool)?.view().cloned()
    }

    /// Passes a hit that a direct reader has buffered to the policy, unless the item has gone or
    /// moved. If the item is a chain, returns its manifest, so that the caller can touch the
    /// pieces.
    pub fn apply_hit(&mut self, hit: u64) -> Option<(PoolId, Manifest)> {
        let (cx, hit) = (&self.cx, BufferedHit(hit));
        let is_live = |&chunk: &ChunkRef| {
            cx.allocator.is_chunk(chunk) && cx.arena().header(chunk).is(Flag::Live)
        };
        let chunk = hit.chunk().filter(is_live)?;
        let class = cx.allocator.class_of(chunk);
        let pool = &mut self.pools[class.slot()];
        let hash = Some(pool.hash_of(cx, chunk)).filter(|&hash| hit.is_for(hash))?;
        pool.note_hit(cx, class, chunk, hash);
        (cx.arena().header(chunk).shape().kind == Kind::Chain).then_some(())?;
        Some((
            pool.id(),
            Manifest::of(Kind::Chain, cx.arena().value(chunk))?,
        ))
    }

    // Walks and statistics.

    /// Into how many ranges a walk should cut the keys of `pool`, to find a few dozen in each.
    pub fn walk_steps(&self, pool: PoolId) -> usize {
        (self.pools.by_id(pool)).map_or(16, |pool| pool.index().used_lines() / 8)
    }

    /// The items of `pool` whose positions start with the first `bits` bits of `start`, and some
    /// other items.
    pub fn records_near(
        &self,
        pool: PoolId,
        start: u64,
        bits: u32,
    ) -> impl Iterator<Item = Record<'_>> {
        let pools = self.pools.by_id(pool).into_iter();
        let chunks = pools.flat_map(move |pool| pool.index().entries_near(start, bits));
        chunks.map(move |chunk| self.arena().record(pool, chunk))
    }

    /// The pools that have not been removed, starting with the default pool.
    pub fn pool_ids(&self) -> impl Iterator<Item = PoolId> {
        self.pools.ids()
    }

    /// Whether the default pool is the only pool that this run has had.
    pub fn has_one_pool(&self) -> bool {
        self.pools.len() == 1
    }

    /// Adds this shard's part of `pool` to `stats`.
    pub fn add_pool_stats(&self, pool: PoolId, stats: &mut PoolStats) {
        if let (Some(pool), Some(name)) = (self.pools.by_id(pool), self.cx.events.pools.name(pool))
        {
            stats.add(&pool.stats(name.to_string()));
        }
    }

    /// The most bytes of key and value that a chain in `pool` may have now.
    pub fn max_chain_bytes(&self, pool: PoolId) -> usize {
        let share = (self.pools.by_id(pool)).map_or(0.0, |pool| pool.quota().share());
        let limits = &self.cx.limits;
        let kept = limits.kept_share() - limits.lent_bytes() as f64 / self.config.bytes as f64;
        (self.config).max_chain_bytes(share, kept, self.pool_ids().count())
    }

    /// Whether the items outlast the process.
    pub fn is_persistent(&self) -> bool {
        self.cx.allocator.is_persistent()
    }
}
