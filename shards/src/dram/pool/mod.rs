//! One shard's part of a pool. A pool has its own index, history, logical clock and size classes,
//! and all of them count toward its own limit, so nothing that another pool does costs it an item.
//!
//! This file has the pool's memory: how it gets slabs, releases them, and resizes its index.
//! `items.rs` has what happens to its items.

pub mod classes;
pub mod context;
pub mod items;
pub mod table;
pub mod view;

use std::io;

use self::classes::{ClassTable, SizeClass};
use self::context::PoolContext;
use self::items::EvictFor;
use self::view::PoolView;
use super::alloc::releaser::{ReleaseAction, ReleaseBudget, ReleasePhase, SlabReleaser};
use super::alloc::sizes::{ChunkSizes, ClassId};
use super::alloc::slab::{ChunkCursor, SlabId};
use super::config::{DramConfig, PoolConfig};
use super::history::{History, HistoryNeeds};
use super::index::{Index, SEGMENT_LINES};
use super::limits::{MIN_POOL_SLABS, PoolQuota};
use super::policy::logical_clock::LogicalClock;
use super::sink::{EvictionSink, NoRoom};
use super::workers::optimizer::{PoolSummary, PoolTraffic};
use super::workers::rebalancer::{ClassSample, ClassSummary, Rebalance, SlabMove};
use crate::item::record::Kind;
use crate::raw::{ChunkRef, Flag, HEADER_BYTES, QUEUES};
use crate::{ClassStats, KeyHash, PoolId, PoolStats};

/// How many slabs one insert may try to release. This is more than one edit can have handles in.
const SLABS_TRIED_PER_INSERT: usize = 32;

pub struct Pool {
    id: PoolId,
    index: Index,
    /// Present if other threads read the shard directly.
    view: Option<PoolView>,
    classes: ClassTable,
    clock: LogicalClock,
    history: History,
    quota: PoolQuota,
    releaser: SlabReleaser,
    traffic: PoolTraffic,
    /// The memory of the classes and the clock, if that is charged to the pool.
    fixed_bytes: usize,
    max_items: usize,
    /// The policy moves no item on a hit, so the order of the queues is only rough.
    has_fifo_queues: bool,
    /// The pieces of chains in the index. They do not count as items.
    pieces: usize,
    item_bytes: usize,
    flash_hits: u64,
    misses: u64,
    /// Once the pool has been removed, how far the removal of its items has come.
    removal: Option<ChunkCursor>,
}

/// Where a class can get a chunk without evicting.
#[derive(Clone, Copy)]
pub enum ChunkSource {
    OpenSlab,
    NewSlab,
}

impl Pool {
    /// A pool for `slot`, with `share` of `dram`. Its tables are charged, but it has no limit yet.
    fn new(
        cx: &mut PoolContext,
        slot: usize,
        dram: &DramConfig,
        config: &PoolConfig,
        share: f64,
        sizes: ChunkSizes,
    ) -> io::Result<Self> {
        let classes = ClassTable::new(slot, sizes, config);
        let own_bytes = classes.len() * size_of::<SizeClass>() + LogicalClock::BYTES;
        let (max_items, fixed_bytes) = match config.id {
            // The default pool's classes and clock are among the shard's fixed costs.
            PoolId::DEFAULT => (dram.max_items, 0),
            _ => (usize::MAX, own_bytes + dram.pool_rounding_bytes(share)),
        };
        let max_lines = Index::max_lines(max_items.min(dram.bytes / HEADER_BYTES));
        let pages = dram.table_pages(share);
        let index = Index::new(max_lines, pages)?;
        let useful_hits = config.policy.useful_hits();
        let view = (cx.arena().view())
            .map(|arena| PoolView::new(index.view(), arena, classes.len(), useful_hits))
            .transpose()?;
        let needs = config.policy.needs();
        let counts_returns = dram.rebalance == Rebalance::MarginalHits || config.bounds.is_some();
        let ghosts = needs.ghosts || counts_returns;
        let history = History::new(HistoryNeeds { ghosts, ..needs }, max_lines, pages)?;

        let table_bytes = table_bytes(fixed_bytes, &index, &history, SEGMENT_LINES);
        let min_bytes = table_bytes + MIN_POOL_SLABS * dram.slab_bytes;
        let mut quota = PoolQuota::new(share, config.bounds.clone(), min_bytes);
        cx.limits.charge_tables(&mut quota, table_bytes);
        Ok(Self {
            id: config.id,
            index,
            view,
            classes,
            clock: LogicalClock::default(),
            history,
            quota,
            releaser: SlabReleaser::default(),
            traffic: PoolTraffic::default(),
            fixed_bytes,
            max_items,
            has_fifo_queues: useful_hits != u32::MAX,
            pieces: 0,
            item_bytes: 0,
            flash_hits: 0,
            misses: 0,
            removal: None,
        })
    }

    pub fn id(&self) -> PoolId {
        self.id
    }

    #[inline(always)]
    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn view(&self) -> Option<&PoolView> {
        self.view.as_ref()
    }

    #[inline(always)]
    pub fn classes(&self) -> &ClassTable {
        &self.classes
    }

    #[inline]
    pub fn clock_mut(&mut self) -> &mut LogicalClock {
        &mut self.clock
    }

    pub fn quota(&self) -> &PoolQuota {
        &self.quota
    }

    pub fn quota_mut(&mut self) -> &mut PoolQuota {
        &mut self.quota
    }

    #[inline]
    pub fn releaser(&self) -> &SlabReleaser {
        &self.releaser
    }

    #[inline]
    pub fn items(&self) -> usize {
        self.index.len() - self.pieces
    }

    /// See [`Index::lock_and_hold`].
    pub fn exclude_readers(&mut self, hash: KeyHash) {
        self.index.lock_and_hold(hash);
    }

    #[inline]
    pub fn readmit_readers(&mut self) {
        self.index.unlock_held();
    }

    // Getting chunks and slabs.

    /// Where `class` can get a chunk. `None` means that the class is full, and must evict.
    #[inline]
    pub fn chunk_source(&self, cx: &PoolContext, class: ClassId) -> Option<ChunkSource> {
        match self.classes[class].slabs.has_free_chunk() {
            true => Some(ChunkSource::OpenSlab),
            false => (self.may_take_slab(cx, class)).then_some(ChunkSource::NewSlab),
        }
    }

    /// Whether the pool's limit lets `class` have one more slab. A slab that was released for one
    /// class is kept from the others.
    #[inline]
    pub fn may_take_slab(&self, cx: &PoolContext, class: ClassId) -> bool {
        let wanted_slabs = match self.releaser.ready_claim() {
            Some(claimant) if claimant == class => return true,
            Some(_) => 2,
            None => 1,
        };
        (self.quota).may_take(wanted_slabs, cx.allocator.slab_bytes())
    }

    /// Allocates a chunk of `class`, if that takes no eviction.
    #[inline]
    pub fn try_allocate(&mut self, cx: &mut PoolContext, class: ClassId) -> Option<ChunkRef> {
        match self.chunk_source(cx, class)? {
            ChunkSource::OpenSlab => cx.allocator.allocate(&mut self.classes[class].slabs),
            ChunkSource::NewSlab => self.allocate_from_new_slab(cx, class),
        }
    }

    #[cold]
    fn allocate_from_new_slab(&mut self, cx: &mut PoolContext, class: ClassId) -> Option<ChunkRef> {
        let (may_grow, owned) = (cx.may_grow(), &mut self.classes[class].slabs);
        let Some(chunk) = (cx.allocator).allocate_from_new_slab(owned, class, self.id, may_grow)
        else {
            if may_grow && cx.allocator.is_out_of_space() {
                self.quota.cap_slabs_at(self.quota.slabs());
                self.releaser.settle_claim_of(class);
            }
            return None;
        };
        self.classes[class].oversize_bytes = 0;
        self.classes.note_used(class);
        self.quota.add_slab();
        self.releaser.settle_claim_of(class);
        cx.needs_maintenance = true;
        cx.publish_resident_bytes();
        Some(chunk)
    }

    /// Gives `class` a slab of an earlier run, whose live items are among its first `cut` chunks.
    pub fn adopt_slab(&mut self, cx: &mut PoolContext, class: ClassId, slab: SlabId, cut: u32) {
        (cx.allocator).adopt_slab(&mut self.classes[class].slabs, class, slab, cut);
        self.classes.note_used(class);
        self.quota.add_slab();
    }

    /// The next larger class that has a slab, while `class` may still use its chunks.
    ///
    /// Releasing a slab for one item would be waste, and in a pool with more sizes than slabs it
    /// would never end. So a class gets its own slab only after using half a slab of larger chunks.
    pub fn substitute_class(&self, cx: &PoolContext, class: ClassId) -> Option<ClassId> {
        let mut larger = self.classes.ids().skip(class.number() + 1);
        let larger = larger.find(|&larger| self.classes[larger].slabs.count() > 0)?;
        let bytes = self.classes[class].oversize_bytes + self.classes[larger].slabs.chunk_bytes();
        (bytes <= cx.allocator.slab_bytes() / 2).then_some(larger)
    }

    /// Records that an item of `class` has taken a chunk of its `substitute`.
    pub fn count_substitute(&mut self, class: ClassId, substitute: ClassId) {
        self.classes[class].oversize_bytes += self.classes[substitute].slabs.chunk_bytes();
    }

    /// Lets `class` take a slab that was released for another class.
    pub fn override_slab_claim(&mut self, class: ClassId) {
        self.releaser.cancel_claim_unless_of(class);
    }

    // Releasing slabs. The releaser walks the slab, and the pool moves the items that it names.

    /// Whether the pool must release a slab. Slabs that only wait for handles do not count.
    pub fn is_over_limit(&self, cx: &PoolContext) -> bool {
        (self.quota).is_exceeded(self.releaser.waiting_slabs(), cx.allocator.slab_bytes())
    }

    /// Starts releasing the slab that the pool needs least. False if it has no slab. No release may
    /// be active.
    pub fn start_release(&mut self, cx: &mut PoolContext) -> bool {
        let preferred = self.slab_to_return(cx);
        let unheld = cx.allocator.unheld_slab(self.classes.slot(), preferred);
        let Some(slab) = unheld.or(preferred) else {
            return false;
        };
        self.start_release_of(cx, slab, ReleasePhase::MovingItems);
        true
    }

    /// Starts the move that the rebalancer has chosen. No release may be active.
    pub fn start_slab_move(&mut self, cx: &mut PoolContext, SlabMove { from, to }: SlabMove) {
        if let Some(slab) = self.easiest_slab(cx, from) {
            self.start_release_of(cx, slab, ReleasePhase::MovingItems);
            self.releaser.claim_for(to);
        }
    }

    /// The slab to release if its memory is likely to go back to the kernel.
    fn slab_to_return(&self, cx: &PoolContext) -> Option<SlabId> {
        let completes_page = cx.allocator.slab_in_half_returned_page(self.classes.slot());
        completes_page.or_else(|| self.least_needed_slab(cx))
    }

    /// A slab of a class that has a slab's worth of free chunks, or else of the oldest class.
    fn least_needed_slab(&self, cx: &PoolContext) -> Option<SlabId> {
        let slab_bytes = cx.allocator.slab_bytes();
        let mut used = self.classes.used().iter().copied();
        let roomy = used.find(|&class| self.classes[class].slabs.free_slabs(slab_bytes) >= 1.0);
        self.easiest_slab(cx, roomy.or_else(|| self.oldest_class(cx))?)
    }

    /// The slab of `class` that should be the least work to empty.
    fn easiest_slab(&self, cx: &PoolContext, class: ClassId) -> Option<SlabId> {
        let class = &self.classes[class];
        let oldest = class.oldest_item(cx.arena(), &self.clock);
        let coldest_slab = oldest.map(|chunk| cx.allocator.slab_of(chunk));
        cx.allocator.easiest_to_empty(&class.slabs, coldest_slab)
    }

    fn start_release_of(&mut self, cx: &mut PoolContext, slab: SlabId, phase: ReleasePhase) {
        let class = cx.allocator.class_of_slab(slab);
        (cx.allocator).take_out_of_service(&mut self.classes[class].slabs, slab);
        self.releaser.start(slab, phase);
        cx.needs_maintenance = true;
    }

    fn put_back_in_service(&mut self, cx: &mut PoolContext, slab: SlabId) {
        let class = cx.allocator.class_of_slab(slab);
        (cx.allocator).put_in_service(&mut self.classes[class].slabs, slab);
    }

    /// Takes one step toward releasing some slab, because an insert needs it: for the class
    /// `claimant`, or else for the index. On success the allocator has a spare slab.
    pub fn release_for_insert(
        &mut self,
        cx: &mut PoolContext,
        claimant: Option<ClassId>,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        if let Some(class) = claimant {
            self.releaser.claim_for(class);
        }
        // A slab with a handle in it is skipped within the step. The handle may be the caller's
        // own, which is gone between its attempts, so the next step would pick that slab again.
        let mut budget = ReleaseBudget::full();
        for _ in 0..SLABS_TRIED_PER_INSERT {
            if !self.releaser.is_active() {
                let preferred = match claimant {
                    Some(_) => self.least_needed_slab(cx),
                    None => self.slab_to_return(cx),
                };
                let slab = cx.allocator.unheld_slab(self.classes.slot(), preferred);
                let slab = slab.ok_or(NoRoom::Pinned)?;
                self.start_release_of(cx, slab, ReleasePhase::CheckingForHandles);
            }
            match self.release_step(cx, &mut budget, sink) {
                Err(NoRoom::Pinned) => budget.renew(),
                result => return result,
            }
        }
        Err(NoRoom::Retry)
    }

    /// Continues the active release within `budget`. Succeeds once the slab is empty, and fails
    /// with [`NoRoom::Pinned`] if handles keep it.
    pub fn release_step(
        &mut self,
        cx: &mut PoolContext,
        budget: &mut ReleaseBudget,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        loop {
            let chunk = match (self.releaser).next_action(&cx.allocator, budget, cx.now_millis) {
                ReleaseAction::Vacate(chunk) => chunk,
                ReleaseAction::Abandon { slab, held } => {
                    if !cx.arena().header(held).is(Flag::Detached) {
                        self.set_aside(cx, held);
                    }
                    self.put_back_in_service(cx, slab);
                    return Err(NoRoom::Pinned);
                }
                ReleaseAction::WaitForHandles => return Err(NoRoom::Pinned),
                ReleaseAction::Pause => return Err(NoRoom::Retry),
                ReleaseAction::Done => return Ok(()),
            };
            let (stamp_before, slabs_before) = (self.clock.now(), self.quota.slabs());
            self.vacate(cx, chunk, sink)?;
            // Where a slab has few chunks, an eviction can empty another slab, which does as well.
            if self.quota.slabs() < slabs_before
                && let Some(slab) = self.releaser.finish_early()
            {
                self.put_back_in_service(cx, slab);
                cx.events.counters.slabs_released.add(1);
            }
            budget.count_item(self.clock.age(stamp_before) as usize);
        }
    }

    /// Moves a live item out of its slab, or evicts it, or evicts another item to make room for it.
    fn vacate(
        &mut self,
        cx: &mut PoolContext,
        chunk: ChunkRef,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let class = cx.allocator.class_of(chunk);
        let owned = &mut self.classes[class].slabs;
        if cx.clearing_slot == Some(class.slot()) || owned.count() == 0 {
            return self.evict(cx, chunk, sink);
        }
        if let Some(to) = cx.allocator.allocate(owned) {
            self.relocate(cx, chunk, to);
            return Ok(());
        }
        match self.evict_from(cx, class, EvictFor::Memory, sink) {
            Err(NoRoom::Pinned) => self.evict(cx, chunk, sink),
            result => result,
        }
    }

    /// Puts the slabs whose wait for handles is over at `now_millis` back in service.
    pub fn stop_waiting_for_handles(&mut self, cx: &mut PoolContext, now_millis: u64) {
        while let Some(slab) = self.releaser.take_overdue(now_millis) {
            self.put_back_in_service(cx, slab);
            cx.needs_maintenance = true;
        }
    }

    // Resizing the index, which counts toward the same limit as the slabs.

    /// What the pool's tables would take with an index of `lines`.
    pub fn table_bytes_for(&self, lines: usize) -> usize {
        table_bytes(self.fixed_bytes, &self.index, &self.history, lines)
    }

    fn charge_index(&mut self, cx: &mut PoolContext, lines: usize) {
        let bytes = self.table_bytes_for(lines);
        cx.limits.charge_tables(&mut self.quota, bytes);
        cx.publish_resident_bytes();
    }

    /// Adds a segment to the index, or takes a step toward having the memory for one. No insert
    /// depends on this: while the index cannot grow, inserts evict.
    #[cold]
    pub fn grow_index(&mut self, cx: &mut PoolContext, sink: &mut impl EvictionSink) {
        let (slab_bytes, twin) = (cx.allocator.slab_bytes(), self.index.used_lines());
        if self.table_bytes_for(twin + SEGMENT_LINES) + slab_bytes > self.quota.limit_bytes() {
            return;
        }
        // Charged at once, so that no class takes back a slab that was released for the index.
        self.charge_index(cx, twin + SEGMENT_LINES);
        if !self.quota.has_room_for(0, slab_bytes) {
            let _ = self.release_for_insert(cx, None, sink);
        }
        if cx.resident_bytes() > cx.limits.budget_bytes() {
            cx.return_spare_slab();
        }
        if self.quota.has_room_for(0, slab_bytes) && cx.resident_bytes() <= cx.limits.budget_bytes()
        {
            let first = self.index.split(
                |chunk| cx.arena().prefetch(chunk, 2),
                |chunk| cx.hasher.key_in(self.id, cx.arena().key(chunk)).hash,
            );
            self.history.split(first, twin);
        }
    }

    /// Frees a segment of the index, if the index has far too many. True if it did.
    pub fn shrink_index(&mut self, cx: &mut PoolContext) -> bool {
        let has_merged = self.index.wants_merge()
            && self.index.merge(
                |chunk| cx.arena().prefetch(chunk, 2),
                |chunk| cx.hasher.key_in(self.id, cx.arena().key(chunk)).hash,
            );
        if has_merged {
            self.history.merge(self.index.used_lines());
        }
        if !self.index.wants_split() {
            self.charge_index(cx, self.index.used_lines());
        }
        has_merged
    }

    /// Grows the empty index to the size that it would have with `items`.
    pub fn presize_index(&mut self, cx: &mut PoolContext, items: usize) {
        self.index.presize(items);
        self.charge_index(cx, self.index.used_lines());
    }

    // Removing the pool.

    fn mark_removed(&mut self) {
        self.removal = Some(ChunkCursor::default());
        self.quota.revoke(self.table_bytes_for(SEGMENT_LINES));
    }

    pub fn is_removed(&self) -> bool {
        self.removal.is_some()
    }

    /// Whether the pool has been removed and still has items.
    pub fn is_being_removed(&self) -> bool {
        self.is_removed() && self.index.len() > 0
    }

    /// Whether the pool has been removed and has freed all that it can, so its slot can be reused.
    fn is_vacant(&self) -> bool {
        self.is_removed() && self.quota.slabs() == 0 && self.index.used_lines() == SEGMENT_LINES
    }

    /// Drops the next items of a pool that is being removed. False for any other pool.
    pub fn removal_step(&mut self, cx: &mut PoolContext) -> bool {
        let Some(mut cursor) = self.removal.filter(|_| self.is_being_removed()) else {
            return false;
        };
        if self.clear_step(cx, &mut cursor) {
            cursor = ChunkCursor::default();
        }
        self.removal = Some(cursor);
        true
    }

    // Reporting to the workers, to the user and to tests.

    /// Records that `class` must evict for want of a free chunk, and helps with any active release.
    /// Returns the bytes evicted since the workers last ran for this pool, if they are due again.
    #[inline]
    pub fn note_pressure(
        &mut self,
        cx: &mut PoolContext,
        class: ClassId,
        sink: &mut impl EvictionSink,
    ) -> Option<usize> {
        let chunk_bytes = self.classes[class].slabs.chunk_bytes();
        self.classes[class].traffic.note_pressure();
        self.traffic.count_eviction(chunk_bytes);
        if self.releaser.is_active() {
            // Helping in proportion lets slabs move as fast as the traffic shifts, even on a shard
            // that has no time for maintenance. What flash cannot take yet is left for later.
            let _ = self.release_step(cx, &mut ReleaseBudget::new(2 * chunk_bytes), sink);
            return None;
        }
        (self.traffic).take_evicted_bytes(cx.allocator.slab_bytes() / 2)
    }

    /// Ends the rebalancer's period, and describes each class that has a slab. The list is empty if
    /// no slab could move.
    pub fn summarize_classes(
        &mut self,
        cx: &PoolContext,
        strategy: Rebalance,
    ) -> Vec<ClassSummary> {
        self.releaser.cancel_ready_claim();
        let used_classes = self.classes.used().len();
        if strategy == Rebalance::Off || used_classes < 2 {
            return Vec::new();
        }
        let summarize = |nth: usize| {
            let id = self.classes.used()[nth];
            let direct_hits = self.direct_hits(id);
            let class = &mut self.classes[id];
            let tail = class.oldest_item(cx.arena(), &self.clock);
            let tail = tail.map(|chunk| cx.arena().header(chunk));
            class.traffic.end_period(ClassSample {
                class: id,
                chunk_bytes: class.slabs.chunk_bytes(),
                slabs: class.slabs.count(),
                free_slabs: class.slabs.free_slabs(cx.allocator.slab_bytes()),
                total_hits: class.gets + class.touches + direct_hits,
                tail_age: tail.map_or(0, |tail| self.clock.age(tail.stamp.get())),
                is_tail_used: tail.is_some_and(|tail| tail.hits() > 0),
                pool_entries: self.index.len(),
            })
        };
        (0..used_classes).filter_map(summarize).collect()
    }

    /// Ends the optimizer's period and describes the pool, if the optimizer may resize it.
    pub fn summarize(&mut self, slab_bytes: usize) -> Option<PoolSummary> {
        Some(PoolSummary {
            slot: self.classes.slot(),
            bounds: self.quota.bounds()?.clone(),
            share: self.quota.share(),
            used_bytes: self.quota.used_bytes(slab_bytes),
            limit_bytes: self.quota.limit_bytes(),
            returns: self.traffic.end_period(),
        })
    }

    /// The gets in `class` that other threads have served themselves.
    fn direct_hits(&self, class: ClassId) -> u64 {
        self.view().map_or(0, |view| view.hits_in(class.number()))
    }

    pub fn stats(&self, name: String, slab_bytes: usize) -> PoolStats {
        let stats_of = |&id: &ClassId| self.classes[id].stats(self.direct_hits(id), slab_bytes);
        let classes: Vec<ClassStats> = self.classes.used().iter().map(stats_of).collect();
        PoolStats {
            name,
            dram_hits: classes.iter().map(|class| class.dram_hits).sum(),
            flash_hits: self.flash_hits,
            misses: self.misses + self.view().map_or(0, PoolView::misses),
            dram_items_admitted: classes.iter().map(|class| class.dram_items_admitted).sum(),
            dram_evictions: classes.iter().map(|class| class.dram_evictions).sum(),
            dram_limit_bytes: self.quota.limit_bytes() as u64,
            dram_bytes: self.quota.used_bytes(slab_bytes) as u64,
            dram_items: self.items() as u64,
            dram_item_bytes: self.item_bytes as u64,
            classes,
        }
    }

    /// Checks the pool's counts, index and queues. Returns its indexed chunks and its queued
    /// chunks.
    pub fn validate(&self, cx: &PoolContext) -> (Vec<ChunkRef>, Vec<ChunkRef>) {
        let (allocator, arena) = (&cx.allocator, cx.arena());
        let indexed = self.index.validate(|chunk| self.hash_of(cx, chunk));
        let is_own = |&chunk: &ChunkRef| allocator.class_of(chunk).slot() == self.classes.slot();
        assert!(indexed.iter().all(is_own));
        let records = || indexed.iter().map(|&chunk| arena.record(self.id, chunk));
        let pieces = records().filter(|record| record.meta.kind == Kind::Piece);
        assert_eq!(self.pieces, pieces.count());
        let item_bytes: usize = records().map(|record| record.payload_bytes()).sum();
        assert_eq!(self.item_bytes, item_bytes);
        assert!(self.items() <= self.max_items);
        assert!(self.quota.table_bytes() >= self.table_bytes_for(self.index.used_lines()));

        let (mut queued, mut slabs) = (Vec::new(), self.releaser.slabs().count());
        for id in self.classes.ids() {
            let class = &self.classes[id];
            for chunk in (0..QUEUES).flat_map(|queue| class.queues.validate(arena, queue)) {
                assert_eq!(allocator.class_of(chunk), id);
                queued.push(chunk);
            }
            slabs += class.slabs.count();
        }
        assert!((self.releaser.slabs()).all(|slab| allocator.is_releasing(slab)));
        assert_eq!(self.quota.slabs(), slabs);
        (indexed, queued)
    }
}

fn table_bytes(fixed_bytes: usize, index: &Index, history: &History, lines: usize) -> usize {
    fixed_bytes + index.resident_bytes(lines) + history.resident_bytes(lines)
}
