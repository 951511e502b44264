//! The pool optimizer: shifts memory among the pools that have bounds, toward the pool that gains
//! most. A pool's gain is how often its recently evicted keys return, for each byte that it uses.

use std::ops::RangeInclusive;

use super::counts::InsertCounts;

/// A pool must gain this many times more than the pool that pays, so that noise moves nothing.
const MARGIN: f32 = 1.25;
const MIN_RETURNS: f32 = 16.0;

/// What the workers count of one pool.
#[derive(Default)]
pub struct PoolTraffic {
    /// Evicted for new items since the workers last ran for the pool.
    evicted_bytes: usize,
    inserts: InsertCounts,
}

impl PoolTraffic {
    #[inline]
    pub fn count_insert(&mut self, is_return: bool) {
        self.inserts.count(is_return);
    }

    #[inline]
    pub fn count_eviction(&mut self, bytes: usize) {
        self.evicted_bytes += bytes;
    }

    /// Returns and resets the evicted bytes, once they have reached `min_bytes`.
    #[inline]
    pub fn take_evicted_bytes(&mut self, min_bytes: usize) -> Option<usize> {
        (self.evicted_bytes >= min_bytes).then(|| std::mem::take(&mut self.evicted_bytes))
    }

    /// Ends a period of the optimizer, and gives the recent returns.
    pub fn end_period(&mut self) -> f32 {
        self.inserts.end_period().1
    }
}

/// Paces the optimizer: one decision for each slab's worth that the pools evict together.
#[derive(Default)]
pub struct Optimizer {
    evicted_bytes: usize,
}

impl Optimizer {
    /// Counts `evicted_bytes` more. True if that ends a period.
    pub fn is_due_after(&mut self, evicted_bytes: usize, slab_bytes: usize) -> bool {
        self.evicted_bytes += evicted_bytes;
        let is_due = self.evicted_bytes >= slab_bytes;
        if is_due {
            self.evicted_bytes = 0;
        }
        is_due
    }
}

/// One pool at the end of a period.
pub struct PoolSummary {
    pub slot: usize,
    pub share: f64,
    pub bounds: RangeInclusive<f64>,
    pub used_bytes: usize,
    pub limit_bytes: usize,
    pub returns: f32,
}

/// A decision to move `share` of the shard's memory between the pools in two slots.
pub struct ShareMove {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

/// One pool as a party to a move.
#[derive(Clone, Copy)]
struct PoolRating {
    slot: usize,
    returns: f32,
    gain: f32,
    /// The shares that the pool could give and take within its bounds.
    can_give: f64,
    can_take: f64,
}

impl PoolRating {
    fn of(pool: &PoolSummary, slab_bytes: usize) -> Self {
        // A pool that has not yet filled its last gain takes no more, and one that has not yet
        // shrunk by its last loss gives no more.
        let has_room = pool.used_bytes + 2 * slab_bytes <= pool.limit_bytes;
        let is_shrinking = pool.used_bytes > pool.limit_bytes + slab_bytes;
        Self {
            slot: pool.slot,
            returns: pool.returns,
            gain: match has_room {
                true => 0.0,
                false => pool.returns / pool.used_bytes as f32,
            },
            can_give: match is_shrinking {
                true => 0.0,
                false => pool.share - pool.bounds.start(),
            },
            can_take: pool.bounds.end() - pool.share,
        }
    }
}

/// Decides whether to move up to one slab's share of `budget_bytes` between two of `pools`.
pub fn choose_move(
    pools: impl Iterator<Item = PoolSummary>,
    slab_bytes: usize,
    budget_bytes: usize,
) -> Option<ShareMove> {
    let (mut taker, mut giver): (Option<PoolRating>, Option<PoolRating>) = (None, None);
    for pool in pools.map(|pool| PoolRating::of(&pool, slab_bytes)) {
        if pool.can_take > 0.0 && taker.is_none_or(|best| pool.gain > best.gain) {
            taker = Some(pool);
        }
        if pool.can_give > 0.0 && giver.is_none_or(|best| pool.gain < best.gain) {
            giver = Some(pool);
        }
    }
    let (taker, giver) = (taker?, giver?);
    let slab_share = slab_bytes as f64 / budget_bytes as f64;
    (taker.returns >= MIN_RETURNS && taker.gain > giver.gain * MARGIN).then(|| ShareMove {
        from: giver.slot,
        to: taker.slot,
        share: slab_share.min(giver.can_give).min(taker.can_take),
    })
}
