//! 2Q. A new item passes through a FIFO queue, whatever its hits. A key that returns while its
//! ghost is fresh enters the main queue, which is LRU.

use super::context::PolicyContext;
use super::{EvictionPolicy, PolicySettings};
use crate::KeyHash;
use crate::dram::history::{Ghost, HistoryNeeds};
use crate::raw::{ChunkRef, Header};

const NEW: usize = 0;
const MAIN: usize = 1;
const NEW_PERCENT: usize = 25;
/// A ghost counts as fresh for this many epochs: about as many evictions as half the items.
const FRESH_EPOCHS: u16 = 3;

pub(super) struct TwoQ;

impl EvictionPolicy for TwoQ {
    fn new(_: &PolicySettings) -> Self {
        Self
    }

    fn needs() -> HistoryNeeds {
        HistoryNeeds {
            ghosts: true,
            ..HistoryNeeds::default()
        }
    }

    fn admit(
        &mut self,
        cx: &mut PolicyContext<'_>,
        chunk: ChunkRef,
        _: KeyHash,
        ghost: Option<Ghost>,
    ) {
        let is_back = ghost.is_some_and(|ghost| ghost.age_epochs < FRESH_EPOCHS);
        cx.push(if is_back { MAIN } else { NEW }, chunk);
    }

    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash) {
        cx.header(chunk).set_hits(1);
        if cx.header(chunk).queue() == MAIN {
            cx.requeue(MAIN, chunk);
        }
    }

    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef> {
        let from_new = cx.queues.len(NEW) * 100 > cx.queues.total() * NEW_PERCENT;
        cx.queues.oldest(if from_new { NEW } else { MAIN })
    }

    fn uses(&self, header: &Header) -> u32 {
        header.hits().max((header.queue() == MAIN).into())
    }
}
