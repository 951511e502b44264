//! Shifting memory between the pools that have bounds, toward the one that gains most. A pool's
//! gain is how often keys that it evicted lately come back, for each byte that they took.

use super::Arrivals;
use crate::dram::Dram;

/// A pool must gain this many times more than the one that pays, so that noise moves nothing.
const MARGIN: f32 = 1.25;
const MIN_RETURNS: f32 = 16.0;

/// What the workers count of one pool.
#[derive(Default)]
pub struct Demand {
    /// Evicted for new items since its last decision.
    pub(super) evicted_bytes: usize,
    pub(in crate::dram) arrivals: Arrivals,
}

#[derive(Clone, Copy)]
struct Candidate {
    slot: usize,
    returns: f32,
    gain: f32,
    /// The shares that it could give and take within its bounds.
    can_give: f64,
    can_take: f64,
}

impl Dram {
    pub(super) fn optimize(&mut self) {
        let (mut taker, mut giver): (Option<Candidate>, Option<Candidate>) = (None, None);
        for slot in 0..self.pools.len() {
            let Some(pool) = self.appraise(slot) else {
                continue;
            };
            if pool.can_take > 0.0 && taker.is_none_or(|best| pool.gain > best.gain) {
                taker = Some(pool);
            }
            if pool.can_give > 0.0 && giver.is_none_or(|best| pool.gain < best.gain) {
                giver = Some(pool);
            }
        }
        if let (Some(taker), Some(giver)) = (taker, giver)
            && taker.returns >= MIN_RETURNS
            && taker.gain > giver.gain * MARGIN
        {
            let slab_share = self.slabs.slab_bytes() as f64 / self.budget_bytes as f64;
            let step = slab_share.min(giver.can_give).min(taker.can_take);
            self.pools[giver.slot].share -= step;
            self.pools[taker.slot].share += step;
            self.set_limits();
        }
    }

    fn appraise(&mut self, slot: usize) -> Option<Candidate> {
        let (used_bytes, slab_bytes) = (self.used_bytes(slot), self.slabs.slab_bytes());
        let pool = &mut self.pools[slot];
        let (bounds, demand) = (pool.bounds.as_ref()?, &mut pool.demand);
        let returns = demand.arrivals.fold();
        // One that has not used its last step yet, or not paid for it, takes no other.
        let has_room = used_bytes + 2 * slab_bytes <= pool.limit_bytes;
        let is_paying = used_bytes > pool.limit_bytes + slab_bytes;
        Some(Candidate {
            slot,
            returns,
            gain: if has_room {
                0.0
            } else {
                returns / used_bytes as f32
            },
            can_give: if is_paying {
                0.0
            } else {
                pool.share - bounds.start()
            },
            can_take: bounds.end() - pool.share,
        })
    }
}
