//! W-TinyLFU. New items enter a small LRU window. The item that leaves the window is compared with
//! the oldest item on probation, and the one whose key the sketch has counted less is evicted. A
//! hit on probation moves an item to the protected queue, until newer hits push it back.

use super::context::PolicyContext;
use super::{EvictionPolicy, PolicySettings};
use crate::KeyHash;
use crate::dram::history::{Ghost, HistoryNeeds};
use crate::raw::{ChunkRef, Header};

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;
const WINDOW_PERCENT: usize = 1;
const PROTECTED_PERCENT: usize = 79;

pub(super) struct TinyLfu;

fn window_items(cx: &PolicyContext<'_>) -> usize {
    (cx.queues.total() * WINDOW_PERCENT).div_ceil(100)
}

impl EvictionPolicy for TinyLfu {
    fn new(_: &PolicySettings) -> Self {
        Self
    }

    fn needs() -> HistoryNeeds {
        HistoryNeeds {
            sketch: true,
            ..HistoryNeeds::default()
        }
    }

    fn admit(
        &mut self,
        cx: &mut PolicyContext<'_>,
        chunk: ChunkRef,
        hash: KeyHash,
        _: Option<Ghost>,
    ) {
        cx.count_use(hash);
        cx.push(WINDOW, chunk);
        // The window overflows only if nothing was evicted for this item, so no comparison is
        // needed.
        cx.overflow(WINDOW, window_items(cx), PROBATION);
    }

    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, hash: KeyHash) {
        cx.count_use(hash);
        let header = cx.header(chunk);
        header.set_hits(1);
        if header.queue() == WINDOW {
            return cx.requeue(WINDOW, chunk);
        }
        cx.requeue(PROTECTED, chunk);
        let most = cx.queues.total() * PROTECTED_PERCENT / 100;
        cx.overflow(PROTECTED, most, PROBATION);
    }

    fn adopt(&mut self, header: &Header) {
        header.set_queue(header.queue().min(PROTECTED));
        header.set_hits(header.hits().min(1));
    }

    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef> {
        let (queues, is_window_full) = (&cx.queues, cx.queues.len(WINDOW) >= window_items(cx));
        let holder = queues.oldest(PROBATION).or(queues.oldest(PROTECTED));
        let (Some(holder), Some(challenger), true) =
            (holder, queues.oldest(WINDOW), is_window_full)
        else {
            return holder.or(queues.oldest(WINDOW));
        };
        if cx.frequency(challenger) <= cx.frequency(holder) {
            return Some(challenger);
        }
        cx.requeue(PROBATION, challenger);
        Some(holder)
    }
}
