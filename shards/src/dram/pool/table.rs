//! The pools of one shard: finding a pool by its id, and adding, resizing and removing pools.

use std::io;
use std::ops::{Deref, DerefMut};

use super::Pool;
use super::context::PoolContext;
use crate::PoolId;
use crate::dram::alloc::persistent::SavedSlab;
use crate::dram::alloc::sizes::ChunkSizes;
use crate::dram::config::{DramConfig, PoolConfig, PoolShares};

/// The pools, indexed by slot. The default pool has slot 0. A removed pool keeps its slot until it
/// is empty and a new pool needs one.
#[derive(Default)]
pub struct PoolTable {
    pools: Vec<Pool>,
    /// The id of the pool in each slot, unless that pool has been removed.
    ids: Vec<Option<PoolId>>,
}

impl PoolTable {
    /// The slot of `pool`, unless it has been removed.
    #[inline(always)]
    pub fn slot_of(&self, pool: PoolId) -> Option<usize> {
        match pool {
            PoolId::DEFAULT => Some(0),
            _ => self.ids.iter().position(|&id| id == Some(pool)),
        }
    }

    #[inline(always)]
    pub fn by_id(&self, pool: PoolId) -> Option<&Pool> {
        self.pools.get(self.slot_of(pool)?)
    }

    #[inline(always)]
    pub fn by_id_mut(&mut self, pool: PoolId) -> Option<&mut Pool> {
        let slot = self.slot_of(pool)?;
        self.pools.get_mut(slot)
    }

    /// The pools that have not been removed, starting with the default pool.
    pub fn ids(&self) -> impl Iterator<Item = PoolId> {
        self.ids.iter().flatten().copied()
    }

    /// Adds, resizes and removes pools to match `shares`. If one pool cannot be added, the other
    /// changes are still made. A new pool also gets a class for each of its slabs among `saved`.
    pub fn configure(
        &mut self,
        cx: &mut PoolContext,
        dram: &DramConfig,
        shares: &PoolShares,
        saved: &[SavedSlab],
    ) -> io::Result<()> {
        let (mut result, mut has_changed) = (Ok(()), false);
        for (id, pool) in self.ids.iter_mut().zip(&mut self.pools) {
            let is_gone = |id: &mut PoolId| shares.pools.iter().all(|pool| pool.id != *id);
            if let Some(id) = id.take_if(is_gone) {
                cx.events.pools.remove(id);
                pool.mark_removed();
                has_changed = true;
            }
        }
        for (nth, config) in shares.pools.iter().enumerate() {
            let share = shares.share_of(nth);
            match self.ids.iter().position(|&id| id == Some(config.id)) {
                Some(slot) => {
                    let quota = self.pools[slot].quota_mut();
                    has_changed |= quota.configure(share, config.bounds.clone());
                }
                None => {
                    result = self.add(cx, dram, config, share, saved).and(result);
                    has_changed = true;
                }
            }
        }
        // The optimizer's adjustments to the old shares need not add up with the new shares.
        if has_changed {
            (self.pools.iter_mut()).for_each(|pool| pool.quota_mut().reset_share());
        }
        cx.limits.set_kept_share(dram, shares.kept);
        self.update_limits(cx);
        cx.publish_resident_bytes();
        result
    }

    fn add(
        &mut self,
        cx: &mut PoolContext,
        dram: &DramConfig,
        config: &PoolConfig,
        share: f64,
        saved: &[SavedSlab],
    ) -> io::Result<()> {
        let layout = cx.allocator.layout();
        let slots = (layout.slots as f64 * share) as usize;
        let marker_bytes = cx.allocator.commit_marker_bytes();
        let sizes = match &config.classes[..] {
            [] => ChunkSizes::standard(layout, slots),
            given => ChunkSizes::given(given, marker_bytes, layout),
        };
        let own_slabs = saved.iter().filter(|slab| slab.pool == config.id);
        let sizes = sizes.with(own_slabs.map(|slab| slab.chunk_bytes), layout.granule_bytes);

        let vacant = self.pools.iter().position(Pool::is_vacant);
        let slot = vacant.unwrap_or(self.pools.len());
        let pool = Pool::new(cx, slot, dram, config, share, sizes)?;
        if vacant.is_some() {
            cx.limits.charge_tables(self.pools[slot].quota_mut(), 0);
            (self.pools[slot], self.ids[slot]) = (pool, Some(config.id));
        } else {
            self.pools.push(pool);
            self.ids.push(Some(config.id));
        }
        cx.events.pools.add(config.id, &config.name);
        Ok(())
    }

    /// Recomputes every pool's limit from the shares. Maintenance then moves the memory.
    pub fn update_limits(&mut self, cx: &mut PoolContext) {
        cx.limits.divide(&mut self.pools, Pool::quota_mut);
        cx.needs_maintenance = true;
    }
}

impl Deref for PoolTable {
    type Target = [Pool];

    #[inline(always)]
    fn deref(&self) -> &[Pool] {
        &self.pools
    }
}

impl DerefMut for PoolTable {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Pool] {
        &mut self.pools
    }
}
