//! Memory accounting: what the shard may use, and how that is divided among its pools.

use std::ops::RangeInclusive;

use super::config::DramConfig;

/// The slabs that every pool is entitled to.
pub const MIN_POOL_SLABS: usize = 2;

/// The limits on a shard's slabs and tables together. A pool's *tables* are its index, its history
/// and its other bookkeeping.
pub struct MemoryLimits {
    /// The hard limit, before any memory is lent.
    budget_bytes: usize,
    /// What must stay free for the flash index.
    lent_bytes: usize,
    /// The share of its memory that the shard should keep. Below 1 while the host is short of
    /// memory.
    kept_share: f64,
    /// The tables of all pools.
    table_bytes: usize,
}

/// One pool's limit, and what counts toward it.
pub struct PoolQuota {
    /// Includes the slabs that are being released.
    slabs: usize,
    /// Includes any growth of the index that slabs must leave room for.
    table_bytes: usize,
    limit_bytes: usize,
    /// The most slabs that the pool may have while the state directory is full, or `usize::MAX`.
    /// The pool then behaves as it does at its limit, and asks for no slab that it would not get.
    slab_cap: usize,
    /// What the pool gets before the rest is divided by shares.
    min_bytes: usize,
    configured_share: f64,
    /// The configured share, as the optimizer has adjusted it within `bounds`.
    share: f64,
    bounds: Option<RangeInclusive<f64>>,
}

impl MemoryLimits {
    pub fn new(config: &DramConfig) -> Self {
        Self {
            budget_bytes: config.target_bytes(1.0),
            lent_bytes: 0,
            kept_share: 1.0,
            table_bytes: 0,
        }
    }

    pub fn budget_bytes(&self) -> usize {
        self.budget_bytes - self.lent_bytes
    }

    pub fn lent_bytes(&self) -> usize {
        self.lent_bytes
    }

    /// Keeps `bytes` of the budget free, or as many as leave the pools `kept_bytes`.
    pub fn lend(&mut self, bytes: usize, kept_bytes: usize) {
        self.lent_bytes = bytes.min(self.budget_bytes.saturating_sub(kept_bytes));
    }

    /// What maintenance shrinks the shard to.
    pub fn target_bytes(&self, config: &DramConfig) -> usize {
        (config.target_bytes(self.kept_share)).saturating_sub(self.lent_bytes)
    }

    pub fn table_bytes(&self) -> usize {
        self.table_bytes
    }

    pub fn kept_share(&self) -> f64 {
        self.kept_share
    }

    pub fn set_kept_share(&mut self, share: f64) {
        self.kept_share = share;
    }

    /// Sets what the tables of the pool with `quota` take.
    pub fn charge_tables(&mut self, quota: &mut PoolQuota, bytes: usize) {
        self.table_bytes = self.table_bytes - quota.table_bytes + bytes;
        quota.table_bytes = bytes;
    }

    /// Sets the limit of every pool: its minimum, and then its share of the rest of the target.
    pub fn divide<P>(
        &self,
        config: &DramConfig,
        pools: &mut [P],
        quota_of: impl Fn(&mut P) -> &mut PoolQuota,
    ) {
        let min_bytes = pools.iter_mut().map(|pool| quota_of(pool).min_bytes);
        let shared_bytes = self.target_bytes(config).saturating_sub(min_bytes.sum());
        for quota in pools.iter_mut().map(&quota_of) {
            let bytes = quota.min_bytes + (shared_bytes as f64 * quota.share) as usize;
            quota.limit_bytes = bytes.min(self.budget_bytes());
        }
    }
}

impl PoolQuota {
    /// A quota with nothing charged to it, and no limit until [`MemoryLimits::divide`] runs.
    pub fn new(share: f64, bounds: Option<RangeInclusive<f64>>, min_bytes: usize) -> Self {
        Self {
            slabs: 0,
            table_bytes: 0,
            limit_bytes: 0,
            slab_cap: usize::MAX,
            min_bytes,
            configured_share: share,
            share,
            bounds,
        }
    }

    #[inline]
    pub fn slabs(&self) -> usize {
        self.slabs
    }

    pub fn add_slab(&mut self) {
        self.slabs += 1;
    }

    #[inline]
    pub fn remove_slab(&mut self) {
        self.slabs -= 1;
    }

    pub fn table_bytes(&self) -> usize {
        self.table_bytes
    }

    #[inline]
    pub fn used_bytes(&self, slab_bytes: usize) -> usize {
        self.slabs * slab_bytes + self.table_bytes
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    /// Whether the pool would be within its limit with this many more slabs.
    #[inline]
    pub fn has_room_for(&self, slabs: usize, slab_bytes: usize) -> bool {
        self.used_bytes(slab_bytes) + slabs * slab_bytes <= self.limit_bytes
    }

    /// Whether both the limit and the cap let the pool take this many more slabs. The limit never
    /// denies a pool its first slab.
    #[inline]
    pub fn may_take(&self, slabs: usize, slab_bytes: usize) -> bool {
        (self.slabs == 0 || self.has_room_for(slabs, slab_bytes))
            && self.slabs + slabs <= self.slab_cap
    }

    /// Whether the pool has a cap, and its limit would let it take another slab.
    pub fn is_short_of_space(&self, slab_bytes: usize) -> bool {
        self.slab_cap != usize::MAX && (self.slabs == 0 || self.has_room_for(1, slab_bytes))
    }

    pub fn cap_slabs_at(&mut self, slabs: usize) {
        self.slab_cap = slabs;
    }

    pub fn lift_slab_cap(&mut self) {
        self.slab_cap = usize::MAX;
    }

    /// Whether the pool must release a slab, if `leaving` of its slabs are as good as gone. A pool
    /// is never made to release its last slab.
    pub fn is_exceeded(&self, leaving: usize, slab_bytes: usize) -> bool {
        let slabs = self.slabs - leaving;
        slabs > 1 && slabs * slab_bytes + self.table_bytes > self.limit_bytes
    }

    pub fn share(&self) -> f64 {
        self.share
    }

    pub fn bounds(&self) -> Option<&RangeInclusive<f64>> {
        self.bounds.as_ref()
    }

    /// Takes new settings. True if the configured share has changed.
    pub fn configure(&mut self, share: f64, bounds: Option<RangeInclusive<f64>>) -> bool {
        self.bounds = bounds;
        std::mem::replace(&mut self.configured_share, share) != share
    }

    /// Leaves a removed pool no share, and only the `min_bytes` that it needs until it is replaced.
    pub fn revoke(&mut self, min_bytes: usize) {
        self.configure(0.0, None);
        self.min_bytes = min_bytes;
    }

    pub fn adjust_share(&mut self, change: f64) {
        self.share += change;
    }

    /// Undoes every [adjustment](Self::adjust_share).
    pub fn reset_share(&mut self) {
        self.share = self.configured_share;
    }
}
