//! The size classes of one pool. Each class has its own slabs, eviction queues and policy.

use std::ops::{Index, IndexMut};

use crate::ClassStats;
use crate::dram::alloc::layout::SlabLayout;
use crate::dram::alloc::sizes::{ChunkSizes, ClassId};
use crate::dram::alloc::slab::ClassSlabs;
use crate::dram::config::PoolConfig;
use crate::dram::policy::EvictionPolicy;
use crate::dram::policy::logical_clock::LogicalClock;
use crate::dram::policy::queues::Queues;
use crate::dram::workers::rebalancer::ClassTraffic;
use crate::raw::{Arena, ChunkRef};

pub struct SizeClass {
    /// The gets that the shard itself has served from this class. Direct reads are counted in the
    /// pool's view.
    pub(super) gets: u64,
    /// The uses of its items other than gets.
    pub(super) touches: u64,
    pub(super) admitted: u64,
    pub(super) evictions: u64,
    pub(super) policy: Box<dyn EvictionPolicy>,
    pub(super) queues: Queues,
    pub(super) slabs: ClassSlabs,
    pub(super) traffic: ClassTraffic,
    /// The chunks that the class has taken from larger classes since it last got a slab.
    pub(super) oversize_bytes: usize,
    /// The manifests among its items.
    pub(super) chains: usize,
}

impl SizeClass {
    pub fn slabs(&self) -> &ClassSlabs {
        &self.slabs
    }

    pub fn queues(&self) -> &Queues {
        &self.queues
    }

    /// The item that has gone longest without moving to the head of a queue.
    pub fn oldest_item(&self, arena: &Arena, clock: &LogicalClock) -> Option<ChunkRef> {
        oldest_of(self.queues.tails(), arena, clock)
    }

    /// Whether the class has one slab, which has manifests. Releasing it would gain little and lose
    /// whole chains, and they go anyway when their pieces are evicted.
    pub(super) fn keeps_last_slab(&self) -> bool {
        self.chains > 0 && self.slabs.count() == 1
    }

    /// The item that the policy would most like to keep.
    pub fn hottest_item(&self) -> Option<ChunkRef> {
        let mut queues = self.policy.hottest_queues().into_iter();
        queues.find_map(|queue| self.queues.newest(queue))
    }

    pub(super) fn stats(&self, direct_hits: u64) -> ClassStats {
        ClassStats {
            chunk_bytes: self.slabs.chunk_bytes() as u64,
            dram_hits: self.gets + direct_hits,
            dram_items_admitted: self.admitted,
            dram_evictions: self.evictions,
            dram_bytes: self.slabs.bytes() as u64,
            dram_items: self.queues.total() as u64,
        }
    }
}

fn oldest_of(
    chunks: impl Iterator<Item = ChunkRef>,
    arena: &Arena,
    clock: &LogicalClock,
) -> Option<ChunkRef> {
    chunks.max_by_key(|&chunk| clock.age(arena.header(chunk).stamp.get()))
}

/// The classes of one pool, in order of chunk size.
pub struct ClassTable {
    /// The slot of the pool, which is part of each [`ClassId`].
    slot: usize,
    classes: Box<[SizeClass]>,
    sizes: ChunkSizes,
    /// The classes that have ever had a slab.
    used: Vec<ClassId>,
}

impl ClassTable {
    pub(super) fn new(
        slot: usize,
        sizes: ChunkSizes,
        layout: SlabLayout,
        config: &PoolConfig,
    ) -> Self {
        let new_class = |chunk_bytes: usize| SizeClass {
            gets: 0,
            touches: 0,
            admitted: 0,
            evictions: 0,
            policy: config.policy.build(&config.policy_settings()),
            queues: Queues::default(),
            slabs: ClassSlabs::new(chunk_bytes, layout),
            traffic: ClassTraffic::default(),
            oversize_bytes: 0,
            chains: 0,
        };
        Self {
            slot,
            classes: sizes.all().map(new_class).collect(),
            sizes,
            used: Vec::new(),
        }
    }

    pub(super) fn slot(&self) -> usize {
        self.slot
    }

    pub(super) fn len(&self) -> usize {
        self.classes.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = ClassId> + use<> {
        let slot = self.slot;
        (0..self.len()).map(move |number| ClassId::new(slot, number))
    }

    /// The classes that have ever had a slab, in the order in which they got their first.
    pub fn used(&self) -> &[ClassId] {
        &self.used
    }

    pub(super) fn note_used(&mut self, class: ClassId) {
        if !self.used.contains(&class) {
            self.used.push(class);
        }
    }

    /// The number of the smallest class that holds `item_bytes`, if any does.
    #[inline]
    pub fn fitting(&self, item_bytes: usize) -> Option<usize> {
        self.sizes.fitting(item_bytes)
    }

    /// The item, of any class, that has gone longest without moving to the head of a queue.
    pub(super) fn oldest_item(&self, arena: &Arena, clock: &LogicalClock) -> Option<ChunkRef> {
        let oldest_in = |&class: &ClassId| self[class].oldest_item(arena, clock);
        oldest_of(self.used.iter().filter_map(oldest_in), arena, clock)
    }

    /// The classes that may give up a slab, starting with the one whose oldest item is oldest.
    pub(super) fn givers_by_age(&self, arena: &Arena, clock: &LogicalClock) -> Vec<ClassId> {
        let age_of = |&class: &ClassId| {
            let oldest = self[class]
                .oldest_item(arena, clock)
                .filter(|_| !self[class].keeps_last_slab())?;
            Some((clock.age(arena.header(oldest).stamp.get()), class))
        };
        let mut ages: Vec<(u32, ClassId)> = self.used.iter().filter_map(age_of).collect();
        ages.sort_unstable_by_key(|&(age, _)| std::cmp::Reverse(age));
        ages.into_iter().map(|(_, class)| class).collect()
    }
}

impl Index<ClassId> for ClassTable {
    type Output = SizeClass;

    #[inline(always)]
    fn index(&self, class: ClassId) -> &SizeClass {
        &self.classes[class.number()]
    }
}

impl IndexMut<ClassId> for ClassTable {
    #[inline(always)]
    fn index_mut(&mut self, class: ClassId) -> &mut SizeClass {
        &mut self.classes[class.number()]
    }
}
