//! The sizes and settings of a shard's DRAM tier.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::alloc::allocator::SlabAllocator;
use super::alloc::layout::SlabLayout;
use super::limits::MIN_POOL_SLABS;
use super::policy::{Policy, PolicySettings};
use super::workers::rebalancer::Rebalance;
use crate::PoolId;
use crate::raw::PageSizes;

/// How many huge pages a shard's memory must fill, for its slabs to be on huge pages.
const HUGE_ARENA_FROM_PAGES: usize = 16;
/// How many huge pages a pool's memory must fill, for its index and history to be on huge pages.
const HUGE_TABLES_FROM_PAGES: usize = 64;
/// The mappings of one pool's tables, and of a shard's direct reads. Each ends in a partial page.
const MAPPINGS_PER_POOL: usize = 5;
const MAPPINGS_PER_SHARD: usize = 4;

/// How many slots the arena has for each slab that fits in the budget. A slab may take little more
/// than half of its slot, and every slab may have become a remnant.
const SLOTS_PER_SLAB: usize = 3;
/// Pins on small values may keep this share of the memory from being released, a page for each.
const SCATTERED_PINS_DIVISOR: usize = 16;
const MIN_SCATTERED_PINS: usize = 64;

/// The sizes and workers of a shard's DRAM tier.
#[derive(Clone, Debug)]
pub struct DramConfig {
    /// What slabs and indexes may take together.
    pub bytes: usize,
    /// A power of two, at most 4 MiB.
    pub slab_bytes: usize,
    /// Whether the arena may take several times as many addresses as it has memory.
    pub has_spare_addresses: bool,
    /// The most items at once in the default pool.
    pub max_items: usize,
    /// The pools that the shard starts with.
    pub shares: PoolShares,
    /// How slabs move between the classes of a pool.
    pub rebalance: Rebalance,
    /// The least time from one pass of the reaper to the next. `None` turns the reaper off.
    pub reap_millis: Option<u64>,
    /// A full pool with this many items evicts before it knows whether an insert is of a new key.
    /// By then its index is too large for the processor's caches, and one item makes no difference.
    pub evict_ahead_from_items: usize,
    /// How many other threads can read the shard directly at once: a power of two, or zero.
    pub reader_slots: usize,
    /// The sizes of the pages that the tier's memory is on.
    pub pages: PageSizes,
}

/// How a shard's DRAM is divided among pools. This can change while the shard serves.
#[derive(Clone, Debug)]
pub struct PoolShares {
    /// Every pool. The first is the default pool, whose share is what the others leave.
    pub pools: Vec<PoolConfig>,
    /// The share of the memory that the shard keeps; the rest is returned to the kernel. Every pool
    /// shrinks in proportion.
    pub kept: f64,
}

/// The settings of one pool.
#[derive(Clone, Debug)]
pub struct PoolConfig {
    /// Only the share and the bounds can change while a pool keeps its id.
    pub id: PoolId,
    /// The name that users know the pool by.
    pub name: Arc<str>,
    /// The pool's share of the memory, for its slabs and its index.
    pub share: f64,
    /// The least and the greatest share that the optimizer may give the pool. With `None`, the
    /// optimizer leaves the pool alone.
    pub bounds: Option<RangeInclusive<f64>>,
    /// The bytes of key and value that each size class holds, ascending. Empty for the standard
    /// sizes.
    pub classes: Vec<usize>,
    /// The eviction policy.
    pub policy: Policy,
    /// For LRU, the share of the items that stay ahead of a new item.
    pub lru_insertion_point: f64,
    /// For LRU, how long after a move an item is not moved again.
    pub lru_refresh_millis: u64,
    /// No key ever has two different values, so flash keeps checkpoints of the pool's items.
    pub is_write_once: bool,
}

impl PoolConfig {
    /// A pool with default settings.
    pub fn new(id: PoolId, name: &str, share: f64) -> Self {
        Self {
            id,
            name: name.into(),
            share,
            bounds: None,
            classes: Vec::new(),
            policy: Policy::default(),
            lru_insertion_point: 0.0,
            lru_refresh_millis: 0,
            is_write_once: false,
        }
    }

    pub(super) fn policy_settings(&self) -> PolicySettings {
        PolicySettings {
            lru_insertion_point: self.lru_insertion_point,
            lru_refresh_millis: self.lru_refresh_millis,
        }
    }
}

impl PoolShares {
    /// The share of the `nth` pool.
    pub fn share_of(&self, nth: usize) -> f64 {
        let others = || self.pools[1..].iter().map(|pool| pool.share).sum::<f64>();
        match nth {
            0 => (1.0 - others()).max(0.0),
            _ => self.pools[nth].share,
        }
    }
}

impl DramConfig {
    /// A tier with only the default pool, no limit on items, and default settings.
    pub fn new(bytes: usize, slab_bytes: usize) -> Self {
        Self {
            bytes,
            slab_bytes,
            has_spare_addresses: true,
            max_items: usize::MAX,
            shares: PoolShares {
                pools: vec![PoolConfig::new(PoolId::DEFAULT, PoolId::DEFAULT_NAME, 1.0)],
                kept: 1.0,
            },
            rebalance: Rebalance::default(),
            reap_millis: Some(1000),
            evict_ahead_from_items: 1 << 16,
            reader_slots: 0,
            pages: PageSizes::of_host(),
        }
    }

    /// The size of slabs in a shard with `budget_bytes`. Each class in use needs a slab, so there
    /// should be hundreds of slabs; but a value larger than a slab is stored in pieces, which is
    /// slower.
    pub(crate) fn slab_bytes_for(budget_bytes: usize) -> usize {
        let bytes = (budget_bytes / 128).min(256 << 10).max(budget_bytes / 384);
        1 << bytes.clamp(16 << 10, 4 << 20).ilog2()
    }

    /// The least that a pool should have: two slabs, and its smallest index.
    pub fn min_pool_bytes(&self) -> usize {
        MIN_POOL_SLABS * self.slab_bytes + (64 << 10)
    }

    /// The slots of the arena, which has pages of `page_bytes` and may be a file.
    pub(super) fn layout(&self, page_bytes: usize, is_file: bool) -> SlabLayout {
        // hugetlbfs sets huge pages aside for the whole length of a file.
        let slots_per_slab = if self.has_spare_addresses && page_bytes == self.pages.base_bytes {
            SLOTS_PER_SLAB
        } else {
            1
        };
        SlabLayout::new(
            self.bytes,
            [self.slab_bytes, page_bytes],
            slots_per_slab,
            is_file,
        )
    }

    /// How many small values callers may pin wherever they lie, in an arena with `layout`.
    pub(super) fn max_scattered_pins(&self, layout: SlabLayout) -> usize {
        // Memory is released around a pin only if there is a spare slot to use it in.
        let kept_bytes = if layout.slots > layout.dense_slots {
            layout.page_bytes
        } else {
            layout.slab_bytes
        };
        (self.bytes / SCATTERED_PINS_DIVISOR / kept_bytes).max(MIN_SCATTERED_PINS)
    }

    /// The pages of the slabs.
    pub(super) fn arena_pages(&self) -> PageSizes {
        self.pages.huge_if_filled(self.bytes, HUGE_ARENA_FROM_PAGES)
    }

    /// The pages of the index and the history of a pool with `share`.
    pub(super) fn table_pages(&self, share: f64) -> PageSizes {
        let bytes = (self.bytes as f64 * share) as usize;
        self.pages.huge_if_filled(bytes, HUGE_TABLES_FROM_PAGES)
    }

    /// What large base pages add to the tables of a pool with `share`, other than the default pool.
    /// The smallest pools are charged less, so that they still have their slabs.
    pub(super) fn pool_rounding_bytes(&self, share: f64) -> usize {
        let most_bytes = (self.bytes as f64 * share) as usize / 8;
        self.pages.rounding_bytes(MAPPINGS_PER_POOL).min(most_bytes)
    }

    /// What slabs and tables may take while the shard keeps the share `kept` of its memory.
    pub(super) fn target_bytes(&self, kept: f64) -> usize {
        // The first and the last slab may each share a page with memory that is in no slab.
        let (pages, page_bytes) = (self.pages, self.pages.base_bytes);
        let shared_bytes = usize::from(self.slab_bytes < page_bytes) * page_bytes;
        let rounding_bytes = pages.rounding_bytes(MAPPINGS_PER_SHARD + MAPPINGS_PER_POOL);
        let other_bytes = (shared_bytes + rounding_bytes).min(self.bytes / 4)
            + self.bytes / self.slab_bytes * SlabAllocator::BYTES_PER_SLAB;
        ((self.bytes as f64 * kept) as usize).saturating_sub(other_bytes)
    }

    /// The most bytes of key and value in one chain, in a pool with `share`, while the shard has
    /// this many `pools` and keeps the share `kept` of its memory. A quarter of the pool is left
    /// for the manifest, the index and the pieces' headers.
    pub fn max_chain_bytes(&self, share: f64, kept: f64, pools: usize) -> usize {
        let huge_bytes = self.pages.huge_bytes.map_or(0, |page_bytes| {
            pools.min(self.bytes / page_bytes / HUGE_TABLES_FROM_PAGES) * 3 * page_bytes
        });
        let others_bytes = huge_bytes + (pools - 1) * self.min_pool_bytes();
        let shared_bytes = self.target_bytes(kept).saturating_sub(others_bytes);
        (shared_bytes as f64 * share) as usize / self.slab_bytes * 3 / 4 * self.slab_bytes
    }
}
