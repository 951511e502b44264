//! The DRAM of a run: its sizes, pools and workers, and the changes that are made to them.

use fastrand::Rng;
use slabtier_shards::{DramConfig, Policy, PoolConfig, PoolId, PoolShares, Rebalance};

use crate::scenario::pick;
use crate::world::World;

/// Ten slabs, with exact LRU and no workers.
pub fn tiny_dram() -> DramConfig {
    let mut dram = DramConfig::new(160 << 10, 16 << 10);
    dram.shares.pools[0].policy = Policy::Lru;
    (dram.rebalance, dram.reap_millis) = (Rebalance::Off, None);
    dram
}

fn choose_pool(rng: &mut Rng, nth: usize, share: f64) -> PoolConfig {
    let policy = Policy::ALL[rng.usize(..Policy::ALL.len())];
    PoolConfig {
        policy,
        lru_insertion_point: pick(rng, [0.0, 0.0, 0.5, 1.0]),
        lru_refresh_millis: pick(rng, [0, 0, 50]),
        bounds: rng.bool().then_some(0.05..=0.6),
        classes: match rng.u8(..4) {
            0 => vec![100, 1000, 3000],
            _ => Vec::new(),
        },
        is_write_once: rng.u8(..3) == 0,
        ..PoolConfig::new(PoolId(nth as u32), &nth.to_string(), share)
    }
}

/// Chooses a run's DRAM settings. With tiny items, there is room for the index to grow and shrink.
pub fn choose(rng: &mut Rng, has_tiny_items: bool) -> DramConfig {
    let slab_bytes = pick(rng, [8 << 10, 16 << 10]);
    let pools = if has_tiny_items {
        1
    } else {
        pick(rng, [1, 1, 2, 4])
    };
    let bytes =
        (16 << 10) + rng.usize(3..8) * slab_bytes + (pools - 1) * ((32 << 10) + 2 * slab_bytes);
    let mut dram = DramConfig::new(if has_tiny_items { 200 << 10 } else { bytes }, slab_bytes);
    if !has_tiny_items {
        dram.max_items = pick(rng, [usize::MAX, usize::MAX, 40, 6]);
    }
    dram.shares.pools = (0..pools)
        .map(|nth| choose_pool(rng, nth, 1.0 / pools as f64))
        .collect();
    if rng.u8(..4) == 0 {
        // Several slabs share a page, and rounding to such pages takes a quarter of the memory.
        dram.pages.base_bytes = 64 << 10;
        dram.bytes = dram.bytes * 3 / 2;
    }
    dram.reader_slots = pick(rng, [0, 1, 4, 4]);
    dram.reap_millis = pick(rng, [None, Some(0), Some(100)]);
    dram.rebalance = pick(
        rng,
        [
            Rebalance::Off,
            Rebalance::TailAge,
            Rebalance::HitsPerSlab,
            Rebalance::FreeMemory,
            Rebalance::MarginalHits,
        ],
    );
    dram
}

/// Where a pool is in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PoolStage {
    NotAdded,
    Serving,
    /// No call on it starts, and it is removed when the last has ended.
    Leaving,
    Removed,
}

/// The stages of `pools` at the start. A fourth pool is added later.
pub fn first_pool_stages(pools: usize) -> Vec<PoolStage> {
    (0..pools)
        .map(|nth| {
            if nth == 3 {
                PoolStage::NotAdded
            } else {
                PoolStage::Serving
            }
        })
        .collect()
}

impl World {
    pub fn is_served(&self, key: usize) -> bool {
        self.pool_stages[self.keys.pool(key)] == PoolStage::Serving
    }

    pub fn is_write_once(&self, key: usize) -> bool {
        self.scenario.config.dram.shares.pools[self.keys.pool(key)].is_write_once
    }

    /// Does what the memory monitor or a user might: resizes the cache or a pool, or adds or
    /// removes one.
    pub fn change_pool_sizes(&mut self) {
        let (rng, shares) = (&mut self.rng, &mut self.scenario.config.dram.shares);
        let nth = rng.usize(..self.pool_stages.len());
        let mut calls = self.clients.iter().filter_map(|client| client.call());
        let is_in_use = calls.any(|call| self.keys.pool(call.key) == nth);
        match (self.pool_stages[nth], rng.u8(..16)) {
            (PoolStage::NotAdded, 0..4) => self.pool_stages[nth] = PoolStage::Serving,
            (PoolStage::Serving, 0) if nth > 0 => self.pool_stages[nth] = PoolStage::Leaving,
            (PoolStage::Leaving, _) if !is_in_use => {
                self.pool_stages[nth] = PoolStage::Removed;
                let keys = (nth..self.keys.bytes.len()).step_by(self.keys.pools);
                keys.for_each(|key| self.model.change(key, None));
            }
            (_, 1..4) => {
                shares.pools[nth].share = pick(rng, [0.5, 1.0, 1.3]) / self.pool_stages.len() as f64
            }
            (_, 4..10) => shares.kept = pick(rng, [1.0, 1.0, 0.7, 0.3]),
            _ => return,
        }
        let shares = self.shares();
        self.trace(format_args!("{shares:?}"));
        for shard in &mut self.machine.shards {
            shard.set_shares(&shares).unwrap();
        }
    }

    /// The sizes of the pools that exist now.
    pub fn shares(&self) -> PoolShares {
        let mut shares = self.scenario.config.dram.shares.clone();
        shares.pools.retain(|pool| {
            matches!(
                self.pool_stages[pool.id.0 as usize],
                PoolStage::Serving | PoolStage::Leaving
            )
        });
        shares
    }
}
