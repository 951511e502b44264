//! Memory accounting: what the shard may use, and how that is divided among its pools.

use std::ops::RangeInclusive;

use super::alloc::space::Ceiling;
use super::config::DramConfig;

/// The slabs that every pool is entitled to.
pub const MIN_POOL_SLABS: usize = 2;
/// How far the recovered items of a pool may exceed its limit without being evicted at once. The
/// earlier run may have been of a release with smaller tables.
const RECOVERY_GRACE_BYTES: usize = 64 << 10;

/// The limits on a shard's slabs and tables together. A pool's *tables* are its index, its history
/// and its other bookkeeping.
pub struct MemoryLimits {
    /// The hard limit, before any memory is lent.
    budget_bytes: usize,
    /// What must stay free for the flash index.
    lent_bytes: usize,
    /// What maintenance shrinks the shard to, before any memory is lent.
    target_bytes: usize,
    /// The share of its memory that the shard should keep. Below 1 while the host is short of
    /// memory.
    kept_share: f64,
    /// The tables of all pools.
    table_bytes: usize,
}

/// One pool's limit, and what counts toward it.
pub struct PoolQuota {
    /// The memory of its slabs, including one that is being released.
    slabs_bytes: usize,
    /// Includes any growth of the index that slabs must leave room for.
    table_bytes: usize,
    limit_bytes: usize,
    /// What the pool may exceed its limit by, until it next has to evict or its limit is set.
    grace_bytes: usize,
    /// The most that its slabs may have while the state directory is full, or `usize::MAX`.
    /// The pool then behaves as it does at its limit, and asks for no slab that it would not get.
    cap_bytes: usize,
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
            target_bytes: config.target_bytes(1.0),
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
    pub fn target_bytes(&self) -> usize {
        self.target_bytes.saturating_sub(self.lent_bytes)
    }

    /// What the tables leave for the slabs.
    pub fn slab_ceiling(&self) -> Ceiling {
        Ceiling {
            most_bytes: self.budget_bytes().saturating_sub(self.table_bytes),
            target_bytes: self.target_bytes().saturating_sub(self.table_bytes),
        }
    }

    pub fn table_bytes(&self) -> usize {
        self.table_bytes
    }

    pub fn kept_share(&self) -> f64 {
        self.kept_share
    }

    pub fn set_kept_share(&mut self, config: &DramConfig, share: f64) {
        (self.kept_share, self.target_bytes) = (share, config.target_bytes(share));
    }

    /// Sets what the tables of the pool with `quota` take.
    pub fn charge_tables(&mut self, quota: &mut PoolQuota, bytes: usize) {
        self.table_bytes = self.table_bytes - quota.table_bytes + bytes;
        quota.table_bytes = bytes;
    }

    /// Sets the limit of every pool: its minimum, and then its share of the rest of the target.
    pub fn divide<P>(&self, pools: &mut [P], quota_of: impl Fn(&mut P) -> &mut PoolQuota) {
        let min_bytes = pools.iter_mut().map(|pool| quota_of(pool).min_bytes);
        let shared_bytes = self.target_bytes().saturating_sub(min_bytes.sum());
        for quota in pools.iter_mut().map(&quota_of) {
            let bytes = quota.min_bytes + (shared_bytes as f64 * quota.share) as usize;
            let limit_bytes = bytes.min(self.budget_bytes());
            if std::mem::replace(&mut quota.limit_bytes, limit_bytes) != limit_bytes {
                quota.end_grace();
            }
        }
    }
}

impl PoolQuota {
    /// A quota with nothing charged to it, and no limit until [`MemoryLimits::divide`] runs.
    pub fn new(share: f64, bounds: Option<RangeInclusive<f64>>, min_bytes: usize) -> Self {
        Self {
            slabs_bytes: 0,
            table_bytes: 0,
            limit_bytes: 0,
            grace_bytes: 0,
            cap_bytes: usize::MAX,
            min_bytes,
            configured_share: share,
            share,
            bounds,
        }
    }

    #[inline]
    pub fn slabs_bytes(&self) -> usize {
        self.slabs_bytes
    }

    pub fn charge_slabs(&mut self, bytes: usize) {
        self.slabs_bytes += bytes;
    }

    pub fn refund_slabs(&mut self, bytes: usize) {
        self.slabs_bytes -= bytes;
    }

    pub fn table_bytes(&self) -> usize {
        self.table_bytes
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.slabs_bytes + self.table_bytes
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    /// Whether the pool would be within its limit with `bytes` more.
    #[inline]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used_bytes() + bytes <= self.limit_bytes
    }

    /// Whether both the limit and the cap let the pool's slabs take `bytes` more. The limit never
    /// denies a pool its first slab.
    #[inline]
    pub fn may_take(&self, bytes: usize) -> bool {
        (self.slabs_bytes == 0 || self.has_room_for(bytes))
            && self.slabs_bytes + bytes <= self.cap_bytes
    }

    /// Whether the pool has a cap, and its limit would let it take another slab.
    pub fn is_short_of_space(&self, slab_bytes: usize) -> bool {
        self.cap_bytes != usize::MAX && (self.slabs_bytes == 0 || self.has_room_for(slab_bytes))
    }

    pub fn cap_slabs_at(&mut self, bytes: usize) {
        self.cap_bytes = bytes;
    }

    pub fn lift_slab_cap(&mut self) {
        self.cap_bytes = usize::MAX;
    }

    pub fn start_grace(&mut self) {
        let excess_bytes = self.used_bytes().saturating_sub(self.limit_bytes);
        self.grace_bytes = if excess_bytes <= RECOVERY_GRACE_BYTES {
            excess_bytes
        } else {
            0
        };
    }

    pub fn end_grace(&mut self) {
        self.grace_bytes = 0;
    }

    pub fn grace_bytes(&self) -> usize {
        self.grace_bytes
    }

    /// Whether the pool must release a slab. It may always keep as much as one slab of `slab_bytes`.
    pub fn is_exceeded(&self, slab_bytes: usize) -> bool {
        self.slabs_bytes > slab_bytes && self.used_bytes() > self.limit_bytes + self.grace_bytes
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
