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
use super::alloc::persistent::SavedSlab;
use super::alloc::releaser::{ReleaseAction, ReleaseBudget, ReleaseFor, SlabReleaser};
use super::alloc::sizes::{ChunkSizes, ClassId, piece_chunk_bytes};
use super::alloc::slab::{ChunkCursor, SlabId};
use super::alloc::space::{ReturnFor, SpareReturn};
use super::config::{DramConfig, PoolConfig};
use super::history::{History, HistoryNeeds};
use super::index::{Index, SEGMENT_LINES};
use super::limits::{MIN_POOL_SLABS, PoolQuota};
use super::policy::logical_clock::LogicalClock;
use super::sink::{EvictionSink, NoRoom};
use super::workers::optimizer::{PoolSummary, PoolTraffic};
use super::workers::rebalancer::{ClassSample, ClassSummary, Rebalance, SlabMove};
use crate::item::record::Kind;
use crate::raw::{ChunkRef, HEADER_BYTES, QUEUES};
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
    Growth,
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
        let classes = ClassTable::new(slot, sizes, cx.allocator.layout(), config);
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
    pub fn chunk_source(&self, class: ClassId) -> Option<ChunkSource> {
        match self.classes[class].slabs.has_free_chunk() {
            true => Some(ChunkSource::OpenSlab),
            false => self.may_grow(class).then_some(ChunkSource::Growth),
        }
    }

    /// Whether the pool's limit lets `class` have more chunks. Memory that was freed for one class is
    /// kept from the others.
    #[inline]
    pub fn may_grow(&self, class: ClassId) -> bool {
        let growth_bytes = |class: ClassId| self.classes[class].slabs.growth_bytes();
        let kept_bytes = match self.releaser.claim() {
            Some(claim) if claim.class != class => claim.freed_bytes.min(growth_bytes(claim.class)),
            Some(claim) if claim.freed_bytes >= growth_bytes(class) => return true,
            _ => 0,
        };
        self.quota.may_take(growth_bytes(class) + kept_bytes)
    }

    /// Allocates a chunk of `class`, if that takes no eviction.
    #[inline]
    pub fn try_allocate(&mut self, cx: &mut PoolContext, class: ClassId) -> Option<ChunkRef> {
        if let ChunkSource::Growth = self.chunk_source(class)? {
            self.grow(cx, class);
        }
        cx.allocator.allocate(&mut self.classes[class].slabs)
    }

    #[cold]
    fn grow(&mut self, cx: &mut PoolContext, class: ClassId) {
        let (ceiling, owned) = (cx.limits.slab_ceiling(), &mut self.classes[class].slabs);
        let before_bytes = owned.bytes();
        if cx.allocator.grow(owned, class, self.id, ceiling) {
            self.quota.charge_slabs(owned.bytes() - before_bytes);
            self.classes[class].oversize_bytes = 0;
            self.classes[class].traffic.note_growth();
            self.classes.note_used(class);
            self.releaser.end_claim_if(|claimant| claimant == class);
            cx.needs_maintenance = true;
        } else if cx.allocator.is_out_of_space() && cx.may_grow() {
            self.quota.cap_slabs_at(self.quota.slabs_bytes());
            self.releaser.end_claim_if(|claimant| claimant == class);
        }
        cx.publish_resident_bytes();
    }

    /// Gives `class` a slab of an earlier run, whose live items are among its first `cut` chunks.
    pub fn adopt_slab(&mut self, cx: &mut PoolContext, class: ClassId, slab: SavedSlab, cut: u32) {
        let bytes = (cx.allocator).adopt_slab(&mut self.classes[class].slabs, class, slab, cut);
        self.classes.note_used(class);
        self.quota.charge_slabs(bytes);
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

    /// Lets `class` take memory that was freed for another class.
    pub fn override_slab_claim(&mut self, class: ClassId) {
        self.releaser.end_claim_if(|claimant| claimant != class);
    }

    /// Whether an insert of `class` should wait for the slab that is being released, and not evict.
    #[inline]
    pub fn awaits_release(&self, class: ClassId) -> bool {
        self.releaser.is_active() && self.has_urgent_claim(class)
    }

    #[inline]
    fn has_urgent_claim(&self, class: ClassId) -> bool {
        (self.releaser.claim()).is_some_and(|claim| claim.is_urgent && claim.class == class)
    }

    // Releasing slabs. The releaser walks the slab, and the pool moves the items that it names.

    /// Whether the pool must release a slab.
    pub fn is_over_limit(&self, cx: &PoolContext) -> bool {
        self.quota.is_exceeded(cx.allocator.slab_bytes())
    }

    /// Starts releasing the slab that the pool needs least. False if held items keep every slab. No
    /// release may be active.
    pub fn start_release(&mut self, cx: &mut PoolContext) -> bool {
        let slab = (self.slab_to_return(cx)).or_else(|| self.any_slab_to_release(cx));
        slab.map(|slab| self.start_release_of(cx, slab, ReleaseFor::Memory))
            .is_some()
    }

    /// Starts the move that the rebalancer has chosen. False if held items keep every slab of the class
    /// that was to give one. No release may be active.
    pub fn start_slab_move(
        &mut self,
        cx: &mut PoolContext,
        SlabMove {
            from,
            to,
            is_urgent,
        }: SlabMove,
    ) -> bool {
        let Some(slab) = self.easiest_slab(cx, from) else {
            return false;
        };
        // Evicting a piece loses its whole chain.
        let has_pieces = 2 * self.classes[to].slabs.chunk_bytes()
            >= piece_chunk_bytes(cx.allocator.slab_bytes());
        self.releaser.claim_for(to, is_urgent || has_pieces);
        // The class may have taken over a claim that is already met.
        if !(self.may_grow(to) && cx.allocator.spare_slabs() > 0) {
            self.start_release_of(cx, slab, ReleaseFor::Memory);
        }
        true
    }

    /// Lets any class take the memory that has been freed for a move.
    pub fn end_slab_move(&mut self) {
        self.releaser.end_claim_if(|_| true);
    }

    /// The slab to release if its memory is likely to go back to the kernel.
    fn slab_to_return(&self, cx: &mut PoolContext) -> Option<SlabId> {
        let completes_page = cx.allocator.slab_in_half_returned_page(self.classes.slot());
        completes_page.or_else(|| self.least_needed_slab(cx))
    }

    /// A slab of a class that has a slab's worth of free chunks, or else of the oldest class that can
    /// give one.
    fn least_needed_slab(&self, cx: &mut PoolContext) -> Option<SlabId> {
        let slab_bytes = cx.allocator.slab_bytes();
        let is_roomy = |class: &ClassId| self.classes[*class].slabs.free_slabs(slab_bytes) >= 1.0;
        let roomy = self.classes.used().iter().copied().filter(is_roomy);
        let by_age = self.classes.givers_by_age(cx.arena(), &self.clock);
        roomy
            .chain(by_age)
            .find_map(|class| self.easiest_slab(cx, class))
    }

    /// The slab of `class` that should be the least work to empty.
    fn easiest_slab(&self, cx: &mut PoolContext, id: ClassId) -> Option<SlabId> {
        let class = &self.classes[id];
        let oldest = class.oldest_item(cx.arena(), &self.clock);
        let coldest_slab = oldest.map(|chunk| cx.allocator.slab_of(chunk));
        let easiest = cx.allocator.easiest_to_empty(&class.slabs, coldest_slab);
        easiest.or_else(|| cx.allocator.any_slab_to_release(|other| other == id))
    }

    fn any_slab_to_release(&self, cx: &mut PoolContext) -> Option<SlabId> {
        (cx.allocator).any_slab_to_release(|class| class.slot() == self.classes.slot())
    }

    /// Starts releasing `slab`. No release may be active.
    pub fn start_release_of(&mut self, cx: &mut PoolContext, slab: SlabId, purpose: ReleaseFor) {
        let class = cx.allocator.class_of_slab(slab);
        (cx.allocator).take_out_of_service(&mut self.classes[class].slabs, slab);
        self.releaser.start(slab, purpose);
        cx.needs_maintenance = true;
    }

    /// Puts the slab that is being released back in service. False if there is none.
    fn cancel_release(&mut self, cx: &mut PoolContext) -> bool {
        let Some(slab) = self.releaser.cancel() else {
            return false;
        };
        let class = cx.allocator.class_of_slab(slab);
        (cx.allocator).cancel_release(&mut self.classes[class].slabs, slab);
        true
    }

    /// Takes one step toward releasing some slab, because an insert needs its memory: for the class
    /// `claimant`, or else for the index. On success some memory has been freed.
    pub fn release_for_insert(
        &mut self,
        cx: &mut PoolContext,
        claimant: Option<ClassId>,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        if let Some(class) = claimant {
            self.releaser.claim_for(class, true);
        }
        // A slab that handles keep is skipped within the step. The handles may be the caller's own,
        // which are gone between its attempts, so the next step would pick that slab again.
        let mut budget = ReleaseBudget::full();
        for _ in 0..SLABS_TRIED_PER_INSERT {
            if !self.releaser.is_active() {
                let preferred = match claimant {
                    Some(_) => self.least_needed_slab(cx),
                    None => self.slab_to_return(cx),
                };
                let slab = preferred.or_else(|| self.any_slab_to_release(cx));
                self.start_release_of(cx, slab.ok_or(NoRoom::Pinned)?, ReleaseFor::Memory);
            }
            match self.release_step(cx, &mut budget, sink) {
                Err(NoRoom::Pinned) => budget.renew(),
                result => return result,
            }
        }
        Err(NoRoom::Retry)
    }

    /// Continues the active release within `budget`. Succeeds once the release has freed memory, and
    /// fails with [`NoRoom::Pinned`] if handles keep all of the slab.
    pub fn release_step(
        &mut self,
        cx: &mut PoolContext,
        budget: &mut ReleaseBudget,
        sink: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        loop {
            let chunk = match self.releaser.next_action(&cx.allocator, budget) {
                ReleaseAction::Vacate(chunk, ReleaseFor::Memory) => chunk,
                ReleaseAction::Vacate(chunk, ReleaseFor::Tidiness) => {
                    self.move_or_keep(cx, chunk);
                    budget.count_item(0);
                    continue;
                }
                ReleaseAction::SetAside(chunk) => {
                    self.set_aside(cx, chunk);
                    continue;
                }
                ReleaseAction::GiveUp { slab, held } => {
                    let class = cx.allocator.class_of_slab(slab);
                    (cx.allocator).give_up_release(&mut self.classes[class].slabs, slab, &held);
                    return Err(NoRoom::Pinned);
                }
                ReleaseAction::KeepOnly { slab, held } => {
                    return self.release_around(cx, slab, held);
                }
                ReleaseAction::Pause => return Err(NoRoom::Retry),
                ReleaseAction::Done => return Ok(()),
            };
            let (stamp_before, bytes_before) = (self.clock.now(), self.quota.slabs_bytes());
            self.vacate(cx, chunk, sink)?;
            // Where a slab has few chunks, an eviction can empty another slab, which does as well.
            if self.quota.slabs_bytes() < bytes_before && self.cancel_release(cx) {
                cx.events.counters.slabs_released.add(1);
            }
            budget.count_item(self.clock.age(stamp_before) as usize);
        }
    }

    fn release_around(
        &mut self,
        cx: &mut PoolContext,
        slab: SlabId,
        held: Vec<u32>,
    ) -> Result<(), NoRoom> {
        let class = cx.allocator.class_of_slab(slab);
        let bytes = (cx.allocator).release_around(&mut self.classes[class].slabs, slab, held);
        self.refund_slabs(cx, bytes);
        cx.publish_resident_bytes();
        (bytes > 0).then_some(()).ok_or(NoRoom::Pinned)
    }

    /// Records that the pool's slabs have `bytes` less memory.
    #[cold]
    fn refund_slabs(&mut self, cx: &mut PoolContext, bytes: usize) {
        self.quota.refund_slabs(bytes);
        self.releaser.note_freed(bytes);
        cx.needs_maintenance = true;
    }

    /// Moves a live item out of its slab, if its class has room or can get some.
    fn move_or_keep(&mut self, cx: &mut PoolContext, chunk: ChunkRef) {
        let class = cx.allocator.class_of(chunk);
        let may_move = cx.clearing_slot != Some(class.slot());
        match may_move.then(|| self.try_allocate(cx, class)).flatten() {
            Some(to) => self.relocate(cx, chunk, to),
            None => self.releaser.keep_item(),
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
        if !self.quota.has_room_for(0) {
            let _ = self.release_for_insert(cx, None, sink);
        }
        let is_over_budget = |cx: &PoolContext| cx.resident_bytes() > cx.limits.budget_bytes();
        while is_over_budget(cx) && cx.return_spare_slab(ReturnFor::Limit) == SpareReturn::Done {}
        if self.quota.has_room_for(0) && !is_over_budget(cx) {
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
        self.history.presize(self.index.used_lines());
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
        self.is_removed()
            && self.quota.slabs_bytes() == 0
            && self.index.used_lines() == SEGMENT_LINES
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
        let is_growing =
            self.classes[class].traffic.note_pressure() || self.has_urgent_claim(class);
        self.traffic.count_eviction(chunk_bytes);
        if self.releaser.is_active() {
            // Helping in proportion lets slabs move as fast as the traffic shifts, even on a shard
            // that has no time for maintenance. What flash cannot take yet is left for later.
            let _ = self.release_step(cx, &mut ReleaseBudget::new(2 * chunk_bytes), sink);
            return None;
        }
        // A class that is still growing should not have to evict before it is considered again.
        let period_bytes = if is_growing {
            0
        } else {
            cx.allocator.slab_bytes() / 2
        };
        self.traffic.take_evicted_bytes(period_bytes)
    }

    /// Ends the rebalancer's period, and describes each class that has a slab. The list is empty if
    /// no slab could move.
    pub fn summarize_classes(
        &mut self,
        cx: &PoolContext,
        strategy: Rebalance,
    ) -> Vec<ClassSummary> {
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
                keeps_last_slab: class.keeps_last_slab(),
                bytes: class.slabs.bytes(),
                growth_bytes: class.slabs.growth_bytes(),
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
    pub fn summarize(&mut self) -> Option<PoolSummary> {
        Some(PoolSummary {
            slot: self.classes.slot(),
            bounds: self.quota.bounds()?.clone(),
            share: self.quota.share(),
            used_bytes: self.quota.used_bytes(),
            limit_bytes: self.quota.limit_bytes(),
            returns: self.traffic.end_period(),
        })
    }

    /// The gets in `class` that other threads have served themselves.
    fn direct_hits(&self, class: ClassId) -> u64 {
        self.view().map_or(0, |view| view.hits_in(class.number()))
    }

    pub fn stats(&self, name: String) -> PoolStats {
        let stats_of = |&id: &ClassId| self.classes[id].stats(self.direct_hits(id));
        let classes: Vec<ClassStats> = self.classes.used().iter().map(stats_of).collect();
        PoolStats {
            name,
            dram_hits: classes.iter().map(|class| class.dram_hits).sum(),
            flash_hits: self.flash_hits,
            misses: self.misses + self.view().map_or(0, PoolView::misses),
            dram_items_admitted: classes.iter().map(|class| class.dram_items_admitted).sum(),
            dram_evictions: classes.iter().map(|class| class.dram_evictions).sum(),
            dram_limit_bytes: self.quota.limit_bytes() as u64,
            dram_bytes: self.quota.used_bytes() as u64,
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
        let chains: usize = self.classes.ids().map(|id| self.classes[id].chains).sum();
        assert_eq!(
            chains,
            records()
                .filter(|record| record.meta.kind == Kind::Chain)
                .count()
        );
        let item_bytes: usize = records().map(|record| record.payload_bytes()).sum();
        assert_eq!(self.item_bytes, item_bytes);
        assert!(self.items() <= self.max_items);
        assert!(self.quota.table_bytes() >= self.table_bytes_for(self.index.used_lines()));

        let releasing = self.releaser.slab();
        let (mut queued, mut slabs_bytes) = (
            Vec::new(),
            releasing.map_or(0, |slab| allocator.bytes_of(slab)),
        );
        for id in self.classes.ids() {
            let class = &self.classes[id];
            for chunk in (0..QUEUES).flat_map(|queue| class.queues.validate(arena, queue)) {
                assert_eq!(allocator.class_of(chunk), id);
                queued.push(chunk);
            }
            slabs_bytes += class.slabs.bytes();
        }
        assert!(releasing.is_none_or(|slab| allocator.is_releasing(slab)));
        assert_eq!(self.quota.slabs_bytes(), slabs_bytes);
        (indexed, queued)
    }
}

fn table_bytes(fixed_bytes: usize, index: &Index, history: &History, lines: usize) -> usize {
    fixed_bytes + index.resident_bytes(lines) + history.resident_bytes(lines)
}
