//! What DRAM does by itself. The rebalancer and the optimizer only decide, and do so as often as
//! items are evicted, so they keep pace with any load and cost an idle cache nothing. The work
//! that follows, and the reaper's, is done in steps when the shard has time.

mod optimizer;
mod reaper;
mod rebalancer;
#[cfg(test)]
mod tests;

pub(super) use optimizer::Demand;
pub(super) use reaper::Reaper;
pub use rebalancer::Rebalance;
pub(super) use rebalancer::Tally;

use super::classes::ClassId;
use super::{Dram, EvictionSink, NoRoom};

/// A count of which each decision keeps this much, so that it follows the traffic.
const DECAY: f32 = 15.0 / 16.0;

/// A count of recent events.
#[derive(Clone, Copy, Default)]
struct Trend {
    /// Since the last decision.
    fresh: u32,
    level: f32,
}

impl Trend {
    #[inline]
    fn count(&mut self) {
        self.fresh = self.fresh.saturating_add(1);
    }

    /// Ends a period, and returns how many events it had.
    fn fold(&mut self) -> u32 {
        self.level = self.level * DECAY + self.fresh as f32;
        // Left alone it would end up subnormal, which is slow.
        if self.level < 0.001 {
            self.level = 0.0;
        }
        std::mem::take(&mut self.fresh)
    }
}

/// Recent new items, and those among them whose keys were evicted a short time before.
#[derive(Default)]
pub(super) struct Arrivals {
    all: Trend,
    returns: Trend,
}

impl Arrivals {
    /// Counts a new item, whose key `is_back` soon after its eviction.
    #[inline]
    pub fn count(&mut self, is_back: bool) {
        self.all.count();
        if is_back {
            self.returns.count();
        }
    }

    /// Ends a period, and gives the returns that are beyond what ghosts mistake.
    fn fold(&mut self) -> f32 {
        self.all.fold();
        self.returns.fold();
        (self.returns.level - self.all.level / 256.0).max(0.0)
    }
}

impl Dram {
    /// Notes that `class` is about to evict for want of a free chunk.
    #[inline]
    pub(super) fn note_pressure(&mut self, class: ClassId, spill: &mut impl EvictionSink) {
        let pool = &mut self.pools[class.slot()];
        let chunk_bytes = pool.classes[class.at()].shelf.chunk_bytes;
        pool.classes[class.at()].tally.is_pressed = true;
        pool.demand.evicted_bytes += chunk_bytes;
        if pool.release.is_draining() {
            // Helping in proportion lets slabs move as fast as the traffic shifts, even on a
            // shard that never has time. What flash cannot take yet is left for later.
            let _ = self.continue_release(class.slot(), 2 * chunk_bytes, spill);
        } else if pool.demand.evicted_bytes >= self.slabs.slab_bytes() / 2 {
            self.decide(class.slot());
        }
    }

    #[cold]
    fn decide(&mut self, slot: usize) {
        self.evicted_bytes += std::mem::take(&mut self.pools[slot].demand.evicted_bytes);
        match self.has_too_much(slot) {
            true => _ = self.start_release(slot),
            false => self.rebalance(slot),
        }
        if self.evicted_bytes >= self.slabs.slab_bytes() {
            self.evicted_bytes = 0;
            self.optimize();
        }
    }

    /// False if there is certainly no chore to do.
    #[inline]
    pub fn has_chores(&self) -> bool {
        self.has_chores
    }

    /// Does one step of the pools' chores. False if there are none.
    pub fn chore_step(&mut self, spill: &mut impl EvictionSink) -> Result<bool, NoRoom> {
        if !self.has_chores {
            return Ok(false);
        }
        for slot in 0..self.pools.len() {
            self.stop_waiting(slot, self.now_millis);
        }
        let result = self.do_chore(spill);
        self.has_chores = result != Ok(false) || self.wait_deadline_millis().is_some();
        result
    }

    fn wait_deadline_millis(&self) -> Option<u64> {
        let pools = self.pools.iter();
        pools
            .filter_map(|pool| pool.release.deadline_millis())
            .min()
    }

    /// When a worker will have something to do without any call having come.
    pub fn next_work_millis(&self) -> Option<u64> {
        let times = [self.next_reap_millis(), self.wait_deadline_millis()];
        times.into_iter().flatten().min()
    }
}
