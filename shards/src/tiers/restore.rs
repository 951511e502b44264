//! Switching flash on again after an outage, one bounded step at a time.
//!
//! A clean item is evicted without a write if flash seems to have its copy, and a filter or a tag can seem
//! so by chance. The outage has cost every copy, so each item in DRAM is first marked dirty. No item
//! becomes clean meanwhile, because flash is still off.

use crate::dram::Dram;
use crate::flash::Flash;
use crate::item::key::{KeyHasher, PoolId};

/// How many ranges of keys one step marks. Each has a few dozen.
const RANGES_PER_STEP: usize = 8;

/// The items that may still be marked clean.
struct Unmarked {
    pools: Vec<PoolId>,
    /// The first position that is left in the last of `pools`.
    start: u64,
}

#[derive(Default)]
pub(super) struct FlashRestorer(Option<Unmarked>);

impl FlashRestorer {
    /// Takes one step for a `flash` that [can switch on](Flash::can_switch_on).
    #[cold]
    pub fn step(&mut self, dram: &Dram, flash: &mut Flash, hasher: &KeyHasher) {
        let unmarked = self.0.get_or_insert_with(|| Unmarked {
            pools: dram.pool_ids().collect(),
            start: 0,
        });
        if !unmarked.pools.is_empty() {
            (0..RANGES_PER_STEP).for_each(|_| unmarked.mark_next_range(dram, hasher));
        } else if flash.switch_on_step() {
            self.0 = None;
        }
    }
}

impl Unmarked {
    /// Goes by the order of the keys, so that an item cannot be missed by moving in memory.
    fn mark_next_range(&mut self, dram: &Dram, hasher: &KeyHasher) {
        let Some(&pool) = self.pools.last() else {
            return;
        };
        let bits = range_bits(self.start, dram.walk_steps(pool));
        for record in dram.records_near(pool, self.start, bits) {
            dram.mark_dirty(record.key(hasher).hash);
        }
        self.start = (self.start | u64::MAX >> bits).wrapping_add(1);
        if self.start == 0 {
            self.pools.pop();
        }
    }
}

/// How many leading bits the positions share in the range that begins at `start`, in a walk of about
/// `steps` ranges. `start` must be a multiple of the range's width, even if the index has shrunk since the
/// last step.
pub(crate) fn range_bits(start: u64, steps: usize) -> u32 {
    steps.ilog2().max(u64::BITS - start.trailing_zeros())
}
