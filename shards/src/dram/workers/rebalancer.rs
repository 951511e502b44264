//! Moving slabs between the classes of a pool. A strategy says what one more slab is worth to
//! each class and what its last one is, and a slab moves where the gain clearly beats the loss.

use super::{Arrivals, DECAY, Trend};
use crate::dram::Dram;
use crate::dram::classes::ClassId;

/// A class must gain this many times more than the other loses, so that noise moves nothing.
const MARGIN: f32 = 1.25;
/// A class with this many slabs' worth of free chunks gives one under every strategy.
const IDLE_SLABS: f32 = 1.5;
/// Slabs that wait for handles are of use to nobody, so no more are added to this many.
const MAX_WAITING_SLABS: usize = 2;

/// How slabs move between the size classes of a pool, as the sizes of its items change.
///
/// A slab goes only to a class that is evicting. Under all but `Off`, a class with more than a
/// slab's worth of free chunks is the first to give one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rebalance {
    /// A slab moves only to a class that has nothing to evict.
    Off,
    /// From the class whose oldest item is oldest to the one whose is youngest, so that items of
    /// all sizes stay about as long.
    #[default]
    TailAge,
    /// From the class with the fewest hits for each slab to the one with the most.
    HitsPerSlab,
    /// Only from classes with free chunks, so that nothing is evicted for it.
    FreeMemory,
    /// To the class whose evicted keys come back most often for each byte. That favours small
    /// items, and so the share of gets that hit over the share of bytes.
    MarginalHits,
}

/// What the rebalancer counts of one class.
#[derive(Default)]
pub struct Tally {
    /// It has had to evict for a new item since the last decision.
    pub(super) is_pressed: bool,
    evictions: Trend,
    pub(in crate::dram) arrivals: Arrivals,
    hits: f32,
    hits_seen: u64,
}

impl Tally {
    #[inline]
    pub fn count_eviction(&mut self) {
        self.evictions.count();
    }
}

/// One class, as a decision sees it.
#[derive(Clone, Copy)]
struct Standing {
    class: usize,
    slabs: f32,
    free_slabs: f32,
    is_pressed: bool,
    /// It has had no new item and no hit for many decisions.
    is_dead: bool,
    /// Its oldest item has been used since it was last moved.
    is_tail_used: bool,
    tail_age: f32,
    hits: f32,
    evicted_bytes: f32,
    returns: f32,
}

impl Standing {
    /// What its last slab would be worth if it had `slabs`.
    fn worth(&self, strategy: Rebalance, slabs: f32) -> f32 {
        let now = match strategy {
            Rebalance::TailAge => 1.0 / self.tail_age.max(1.0),
            Rebalance::HitsPerSlab => self.hits / self.slabs,
            Rebalance::MarginalHits => self.returns / self.evicted_bytes.max(1.0),
            Rebalance::FreeMemory | Rebalance::Off => self.evicted_bytes / self.slabs,
        };
        now * self.slabs / slabs
    }

    fn gain(&self, strategy: Rebalance) -> f32 {
        self.worth(strategy, self.slabs + 1.0)
    }

    /// What giving a slab to `taker` would cost, if it may.
    fn loss(&self, strategy: Rebalance, taker: &Self) -> Option<f32> {
        if self.free_slabs >= IDLE_SLABS {
            return Some(-self.free_slabs);
        }
        if self.is_dead && strategy != Rebalance::FreeMemory {
            return Some(0.0);
        }
        // Where a hit moves nothing, a class that fits whole has old items however hot they are.
        let is_hot = self.is_tail_used && self.hits / self.slabs > taker.hits / taker.slabs;
        let may_give = strategy != Rebalance::FreeMemory && self.slabs > 1.0;
        (may_give && !is_hot).then(|| self.worth(strategy, self.slabs - 1.0))
    }
}

impl Dram {
    /// Ends a period for a pool that is emptying no slab, and may start on one.
    pub(super) fn rebalance(&mut self, slot: usize) {
        let (strategy, pool) = (self.config.rebalance, &mut self.pools[slot]);
        pool.release.cancel_due_promise();
        if strategy == Rebalance::Off || pool.used_classes.len() < 2 {
            return;
        }
        let standings: Vec<Standing> = (0..pool.used_classes.len())
            .filter_map(|nth| self.end_period(slot, nth))
            .collect();
        let takers = standings
            .iter()
            .filter(|class| class.is_pressed && class.free_slabs < 0.25);
        let Some(taker) = takers.max_by(|a, b| a.gain(strategy).total_cmp(&b.gain(strategy)))
        else {
            return;
        };
        let others = standings.iter().filter(|giver| giver.class != taker.class);
        let offers = others.filter_map(|giver| Some((giver.class, giver.loss(strategy, taker)?)));
        if let Some((giver, loss)) = offers.min_by(|a, b| a.1.total_cmp(&b.1))
            && taker.gain(strategy) > loss * MARGIN
            && self.pools[slot].release.waiting_slabs() < MAX_WAITING_SLABS
            && self.start_release_from(ClassId::new(slot, giver))
        {
            self.pools[slot].release.promise(taker.class);
        }
    }

    /// Ends a period for the `nth` class in use, and returns its standing if it has a slab.
    fn end_period(&mut self, slot: usize, nth: usize) -> Option<Standing> {
        let (arena, pool) = (&self.arena, &mut self.pools[slot]);
        let at = pool.used_classes[nth];
        let tail = pool.tail_of(arena, at);
        let (tail_age, items) = (
            tail.map_or(0, |tail| pool.age(arena, tail)),
            pool.index.len(),
        );
        let all_hits = pool.classes[at].gets + pool.classes[at].touches + pool.direct_hits(at);
        let class = &mut pool.classes[at];
        let (tally, shelf) = (&mut class.tally, &class.shelf);
        let hits = all_hits - std::mem::replace(&mut tally.hits_seen, all_hits);
        tally.hits = if tally.hits < 0.001 {
            0.0
        } else {
            tally.hits * DECAY
        } + hits as f32;
        tally.evictions.fold();
        let returns = tally.arrivals.fold();
        let is_pressed = std::mem::take(&mut tally.is_pressed);
        (shelf.slabs > 0).then(|| Standing {
            class: at,
            slabs: shelf.slabs as f32,
            free_slabs: shelf.free_slabs(self.slabs.slab_bytes()),
            is_pressed,
            is_dead: tally.hits + tally.arrivals.all.level < 0.1 && tail_age as usize > items,
            is_tail_used: tail.is_some_and(|tail| arena.header(tail).hits() > 0),
            tail_age: tail_age as f32,
            hits: tally.hits,
            evicted_bytes: tally.evictions.level * shelf.chunk_bytes as f32,
            returns,
        })
    }
}
