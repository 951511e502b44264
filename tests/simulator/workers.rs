//! The DRAM of a run: its sizes, pools and workers, and the changes that are made to them.

use fastrand::Rng;
use slabtier_shards::{DramConfig, Policy, PoolConfig, PoolId, Rebalance, Shares};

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
        ..PoolConfig::new(PoolId(nth as u32), &nth.to_string(), share)
    }
}

/// A crowd has enough tiny items to make the index grow and shrink.
pub fn choose(rng: &mut Rng, is_crowd: bool) -> DramConfig {
    let slab_bytes = pick(rng, [8 << 10, 16 << 10]);
    let pools = if is_crowd { 1 } else { pick(rng, [1, 1, 2, 4]) };
    let bytes =
        (16 << 10) + rng.usize(3..8) * slab_bytes + (pools - 1) * ((32 << 10) + 2 * slab_bytes);
    let mut dram = DramConfig::new(if is_crowd { 200 << 10 } else { bytes }, slab_bytes);
    if !is_crowd {
        dram.max_items = pick(rng, [usize::MAX, usize::MAX, 40, 6]);
    }
    dram.shares.pools = (0..pools)
        .map(|nth| choose_pool(rng, nth, 1.0 / pools as f64))
        .collect();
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
pub enum Life {
    Unborn,
    Serving,
    /// No call on it starts, and it is removed when the last has ended.
    Leaving,
    Removed,
}

/// The lives of `pools` at the start. Of four, the last is added later.
pub fn first_lives(pools: usize) -> Vec<Life> {
    (0..pools)
        .map(|nth| {
            if nth == 3 {
                Life::Unborn
            } else {
                Life::Serving
            }
        })
        .collect()
}

impl World {
    pub fn is_served(&self, key: usize) -> bool {
        self.lives[self.keys.pool(key)] == Life::Serving
    }

    /// Does what the memory monitor or a user might: resizes the cache or a pool, or adds or
    /// removes one.
    pub fn change_the_shares(&mut self) {
        let (rng, shares) = (&mut self.rng, &mut self.scenario.config.dram.shares);
        let nth = rng.usize(..self.lives.len());
        let mut calls = self.clients.iter().filter_map(|client| client.call());
        let is_in_use = calls.any(|call| self.keys.pool(call.key) == nth);
        match (self.lives[nth], rng.u8(..16)) {
            (Life::Unborn, 0..4) => self.lives[nth] = Life::Serving,
            (Life::Serving, 0) if nth > 0 => self.lives[nth] = Life::Leaving,
            (Life::Leaving, _) if !is_in_use => {
                self.lives[nth] = Life::Removed;
                let keys = (nth..self.keys.bytes.len()).step_by(self.keys.pools);
                keys.for_each(|key| self.model.change(key, None));
            }
            (_, 1..4) => {
                shares.pools[nth].share = pick(rng, [0.5, 1.0, 1.3]) / self.lives.len() as f64
            }
            (_, 4..10) => shares.kept = pick(rng, [1.0, 1.0, 0.7, 0.3]),
            _ => return,
        }
        let shares = self.shares();
        self.trace(format_args!("{shares:?}"));
        for shard in &mut self.rig.shards {
            shard.set_shares(&shares).unwrap();
        }
    }

    /// Those of the pools that there are now.
    pub fn shares(&self) -> Shares {
        let mut shares = self.scenario.config.dram.shares.clone();
        shares.pools.retain(|pool| {
            matches!(
                self.lives[pool.id.0 as usize],
                Life::Serving | Life::Leaving
            )
        });
        shares
    }
}
