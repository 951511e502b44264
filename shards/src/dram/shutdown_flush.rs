//! Passing every item to flash at close, hottest first. Items of different classes cannot be
//! compared, so in each round every class gives the same share of its items.

use super::alloc::sizes::ClassId;
use super::pool::Pool;
use super::pool::context::PoolContext;
use super::sink::{EvictionSink, NoRoom};

const ROUNDS: usize = 32;
const ITEMS_PER_STEP: usize = 256;

/// The progress of a flush at close.
#[derive(Default)]
pub(crate) struct ShutdownFlush {
    rounds: usize,
    /// The classes that have a turn left in this round, each with how many items it has yet to
    /// give.
    turns: Vec<(ClassId, usize)>,
}

impl ShutdownFlush {
    /// Passes the next items to `sink`. True when no item is left.
    pub(super) fn step(
        &mut self,
        pools: &mut [Pool],
        cx: &mut PoolContext,
        sink: &mut impl EvictionSink,
    ) -> Result<bool, NoRoom> {
        for _ in 0..ITEMS_PER_STEP {
            let Some((class, left)) = self.turns.last_mut() else {
                if self.rounds == ROUNDS {
                    return Ok(true);
                }
                self.start_round(pools);
                continue;
            };
            let pool = &mut pools[class.slot()];
            match pool.classes()[*class].hottest_item().filter(|_| *left > 0) {
                Some(chunk) => {
                    if let Some(next) = cx.arena().header(chunk).older.get() {
                        cx.arena().prefetch(next, 3);
                    }
                    pool.move_to_sink(cx, chunk, sink)?;
                    *left -= 1;
                }
                None => _ = self.turns.pop(),
            }
        }
        Ok(false)
    }

    fn start_round(&mut self, pools: &[Pool]) {
        let rounds_left = ROUNDS - self.rounds;
        for pool in pools.iter().filter(|pool| !pool.is_removed()) {
            for &class in pool.classes().used() {
                let items = pool.classes()[class].queues().total();
                self.turns.push((class, items.div_ceil(rounds_left)));
            }
        }
        self.rounds += 1;
    }
}
