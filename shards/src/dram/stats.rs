//! The numbers of each pool and class.

use super::Dram;
use super::pool::Pool;
use crate::{ClassStats, Key, PoolId, PoolStats};

impl Dram {
    /// Books a get of `key` that was served from DRAM, and has been counted as a [touch](Self::touch).
    pub fn count_hit(&mut self, key: Key<'_>) {
        if let Some(chunk) = self.find(key) {
            let class = self.class(self.class_of(chunk));
            (class.gets, class.touches) = (class.gets + 1, class.touches.saturating_sub(1));
        }
    }

    /// Books a get in `pool` that DRAM could not serve.
    #[inline]
    pub fn count_miss(&mut self, pool: PoolId, is_on_flash: bool) {
        if let Some(slot) = self.slot_of(pool) {
            self.pools[slot].flash_hits += u64::from(is_on_flash);
            self.pools[slot].misses += u64::from(!is_on_flash);
        }
    }

    /// The pools that have not been removed, starting with the default one.
    pub fn pool_ids(&self) -> impl Iterator<Item = PoolId> {
        self.ids.iter().flatten().copied()
    }

    /// Adds this shard's part of `pool` to `stats`.
    pub fn add_pool_stats(&self, pool: PoolId, stats: &mut PoolStats) {
        let (Some(slot), Some(name)) = (self.slot_of(pool), self.events.pools.name(pool)) else {
            return;
        };
        let pool = &self.pools[slot];
        let used = pool.used_classes.iter();
        let classes: Vec<ClassStats> = used.map(|&at| self.class_stats(pool, at)).collect();
        stats.add(&PoolStats {
            name: name.to_string(),
            dram_hits: classes.iter().map(|class| class.dram_hits).sum(),
            flash_hits: pool.flash_hits,
            misses: pool.misses + pool.view.as_ref().map_or(0, |view| view.misses()),
            dram_items_admitted: classes.iter().map(|class| class.dram_items_admitted).sum(),
            dram_evictions: classes.iter().map(|class| class.dram_evictions).sum(),
            dram_limit_bytes: pool.limit_bytes as u64,
            dram_bytes: self.used_bytes(slot) as u64,
            dram_items: pool.items() as u64,
            dram_item_bytes: pool.item_bytes as u64,
            classes,
        });
    }

    fn class_stats(&self, pool: &Pool, at: usize) -> ClassStats {
        let class = &pool.classes[at];
        ClassStats {
            chunk_bytes: class.shelf.chunk_bytes as u64,
            dram_hits: class.gets + pool.direct_hits(at),
            dram_items_admitted: class.admitted,
            dram_evictions: class.evictions,
            dram_bytes: (class.shelf.slabs * self.slabs.slab_bytes()) as u64,
            dram_items: class.queues.total() as u64,
        }
    }
}
