//! LRU, as one list made of two queues that meet at the insertion point. By default the insertion
//! point is the head, and every use moves its item there, which is exact LRU.

use super::context::PolicyContext;
use super::{EvictionPolicy, PolicySettings};
use crate::KeyHash;
use crate::dram::history::Ghost;
use crate::raw::ChunkRef;

const BEHIND: usize = 0;
const AHEAD: usize = 1;

pub(super) struct Lru {
    insertion_point: f64,
    refresh_millis: u64,
}

impl Lru {
    fn balance(&self, cx: &mut PolicyContext<'_>) {
        let most = (cx.queues.total() as f64 * self.insertion_point) as usize;
        // Twice, so that it catches up when the class shrinks.
        (0..2).for_each(|_| cx.overflow(AHEAD, most, BEHIND));
    }
}

impl EvictionPolicy for Lru {
    fn new(settings: &PolicySettings) -> Self {
        Self {
            insertion_point: settings.lru_insertion_point,
            refresh_millis: settings.lru_refresh_millis,
        }
    }

    fn admit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash, _: Option<Ghost>) {
        cx.push(BEHIND, chunk);
        self.balance(cx);
    }

    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash) {
        let header = cx.header(chunk);
        // The first use always moves an item, since it may have entered far from the head.
        if self.refresh_millis > 0
            && header.hits() > 0
            && cx.clock.age_millis(header.stamp.get()) < self.refresh_millis
        {
            return;
        }
        header.set_hits(1);
        if self.insertion_point == 0.0 {
            return cx.requeue(BEHIND, chunk);
        }
        cx.requeue(AHEAD, chunk);
        self.balance(cx);
    }

    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef> {
        cx.queues.oldest(BEHIND).or(cx.queues.oldest(AHEAD))
    }
}
