//! The slab rebalancer: moves slabs between the size classes of a pool. A strategy says what one
//! more slab would gain each class, and what losing one would cost it. A slab moves where the gain
//! clearly beats the loss.

use super::counts::{DECAY, DecayingCount, InsertCounts, NEGLIGIBLE};
use crate::dram::alloc::sizes::ClassId;

/// A class must gain this many times more than the other loses, so that noise moves nothing.
const MARGIN: f32 = 1.25;
/// A class with this many slabs' worth of free chunks gives a slab under every strategy.
const SURPLUS_SLABS: f32 = 1.5;
/// A class that would gain this many times more than another loses does not evict meanwhile.
const URGENT_MARGIN: f32 = 8.0;

/// How slabs move between the size classes of a pool, as the sizes of its items change.
///
/// A slab goes only to a class that is evicting. Under every strategy but `Off`, a class with more
/// than a slab's worth of free chunks is the first to give one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[doc(alias = "RebalanceStrategy")]
#[non_exhaustive]
pub enum Rebalance {
    /// No rebalancing. A slab moves only when an insert finds that its class has nothing to evict.
    Off,
    /// Moves slabs from the class that keeps its items longest to the class that keeps them for the
    /// shortest time, so that items of all sizes stay about as long.
    #[default]
    #[doc(alias = "LruTailAge")]
    TailAge,
    /// Moves slabs from the class with the fewest hits for each slab to the class with the most.
    HitsPerSlab,
    /// Moves slabs only from classes that have free chunks, so that no item is evicted for a move.
    #[doc(alias = "FreeMem")]
    FreeMemory,
    /// Moves slabs to the class whose evicted keys are inserted again most often, for each byte
    /// evicted. This favours small items, and so the hit ratio over the byte hit ratio.
    MarginalHits,
}

/// What the rebalancer counts of one class.
#[derive(Default)]
pub struct ClassTraffic {
    /// The class has had to evict for a new item in this period.
    is_under_pressure: bool,
    /// The class has got more chunks since it last had to evict.
    has_grown: bool,
    evictions: DecayingCount,
    inserts: InsertCounts,
    /// The decayed count of hits.
    hits: f32,
    /// [`ClassSample::total_hits`] at the end of the last period.
    last_total_hits: u64,
}

/// What the pool knows of one class at the end of a period.
pub struct ClassSample {
    pub class: ClassId,
    pub chunk_bytes: usize,
    pub slabs: usize,
    /// The class has one slab, and must not give it even if it is idle.
    pub keeps_last_slab: bool,
    /// The memory of those slabs, and what the class would take next.
    pub bytes: usize,
    pub growth_bytes: usize,
    /// How many slabs the free chunks would fill.
    pub free_slabs: f32,
    /// All uses of the class's items, ever.
    pub total_hits: u64,
    /// The logical age of the class's oldest item.
    pub tail_age: u32,
    /// That item has been used since it was last moved.
    pub is_tail_used: bool,
    /// The entries in the pool's index.
    pub pool_entries: usize,
}

/// One class, with its recent traffic.
pub struct ClassSummary {
    sample: ClassSample,
    is_under_pressure: bool,
    /// The class has had no insert and no hit for many periods.
    is_idle: bool,
    hits: f32,
    evicted_bytes: f32,
    returns: f32,
}

/// A decision to release a slab of one class for another.
#[derive(Clone, Copy)]
pub struct SlabMove {
    pub from: ClassId,
    pub to: ClassId,
    /// The items of `from` are so much colder that `to` should wait for the slab rather than evict.
    pub is_urgent: bool,
}

impl ClassTraffic {
    #[inline]
    pub fn count_insert(&mut self, is_return: bool) {
        self.inserts.count(is_return);
    }

    #[inline]
    pub fn count_eviction(&mut self) {
        self.evictions.count();
    }

    pub fn note_growth(&mut self) {
        self.has_grown = true;
    }

    /// Records that the class has no free chunk. True if that is the first time since it has grown.
    #[inline]
    pub fn note_pressure(&mut self) -> bool {
        self.is_under_pressure = true;
        std::mem::take(&mut self.has_grown)
    }

    /// Ends a period, and summarizes the class if it has a slab.
    pub fn end_period(&mut self, sample: ClassSample) -> Option<ClassSummary> {
        let new_hits = sample.total_hits - self.last_total_hits;
        self.last_total_hits = sample.total_hits;
        let old_hits = if self.hits < NEGLIGIBLE {
            0.0
        } else {
            self.hits
        };
        self.hits = old_hits * DECAY + new_hits as f32;
        let evictions = self.evictions.end_period();
        let (inserts, returns) = self.inserts.end_period();
        let is_under_pressure = std::mem::take(&mut self.is_under_pressure);
        (sample.slabs > 0).then_some(ClassSummary {
            is_under_pressure,
            is_idle: self.hits + inserts < 0.1 && sample.tail_age as usize > sample.pool_entries,
            hits: self.hits,
            evicted_bytes: evictions * sample.chunk_bytes as f32,
            returns,
            sample,
        })
    }
}

impl ClassSummary {
    pub fn id(&self) -> ClassId {
        self.sample.class
    }

    fn bytes(&self) -> f32 {
        self.sample.bytes as f32
    }

    /// What the class's last memory would be worth if the class had `bytes`.
    fn worth(&self, strategy: Rebalance, bytes: f32) -> f32 {
        let now = match strategy {
            Rebalance::TailAge => 1.0 / (self.sample.tail_age as f32).max(1.0),
            Rebalance::HitsPerSlab => self.hits / self.bytes(),
            Rebalance::MarginalHits => self.returns / self.evicted_bytes.max(1.0),
            Rebalance::FreeMemory | Rebalance::Off => self.evicted_bytes / self.bytes(),
        };
        now * self.bytes() / bytes
    }

    fn gain(&self, strategy: Rebalance) -> f32 {
        self.worth(strategy, self.bytes() + self.sample.growth_bytes as f32)
    }

    /// What giving a slab to `taker` would cost the class. `None` if the class must not give one.
    fn loss(&self, strategy: Rebalance, taker: &Self) -> Option<f32> {
        if self.sample.free_slabs >= SURPLUS_SLABS {
            return Some(-self.sample.free_slabs);
        }
        if self.is_idle && strategy != Rebalance::FreeMemory && !self.sample.keeps_last_slab {
            return Some(0.0);
        }
        // Under a policy that moves nothing on a hit, a class that never evicts has old items,
        // however hot they are.
        let is_hot =
            self.sample.is_tail_used && self.hits / self.bytes() > taker.hits / taker.bytes();
        let may_give = strategy != Rebalance::FreeMemory && self.sample.slabs > 1;
        let left_bytes = self.bytes() - self.bytes() / self.sample.slabs as f32;
        (may_give && !is_hot).then(|| self.worth(strategy, left_bytes))
    }
}

/// Decides whether a slab should move between two of a pool's `classes`.
pub fn choose_move(strategy: Rebalance, classes: &[ClassSummary]) -> Option<SlabMove> {
    let is_full = |class: &&ClassSummary| class.is_under_pressure && class.sample.free_slabs < 0.25;
    let takers = classes.iter().filter(is_full);
    let taker = takers.max_by(|a, b| a.gain(strategy).total_cmp(&b.gain(strategy)))?;
    let to = taker.sample.class;
    let givers = classes.iter().filter(|giver| giver.sample.class != to);
    let losses =
        givers.filter_map(|giver| Some((giver.sample.class, giver.loss(strategy, taker)?)));
    let (from, loss) = losses.min_by(|a, b| a.1.total_cmp(&b.1))?;
    let gain = taker.gain(strategy);
    let is_urgent = gain > loss * URGENT_MARGIN;
    (gain > loss * MARGIN).then_some(SlabMove {
        from,
        to,
        is_urgent,
    })
}
