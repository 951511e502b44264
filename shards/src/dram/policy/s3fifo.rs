//! S3-FIFO. A new item enters the small queue, and moves to the main queue if it has been used by
//! the time it reaches the tail. In the main queue, each hit buys one more trip, up to three. A key
//! that returns while it has a ghost goes straight to the main queue.
//!
//! Four things differ from the paper's algorithm, as its authors implement it in libCacheSim:
//!
//! 1. Hits just after an insert do not count, since they belong to the burst that caused it.
//! 2. One counted hit moves an item to the main queue, where the paper needs two.
//! 3. The small queue is not fixed at 10% of the items. It starts at 15% and stays between 2% and
//!    30%: a key that returns very soon enlarges the queue that it was evicted from.
//! 4. Items evicted from either queue leave a ghost, which lasts for up to one and a half times as
//!    many evictions as the pool has items. In the paper only the small queue leaves ghosts, and
//!    there are as many as the main queue has items.
//!
//! Two rules that are not particular to S3-FIFO also apply: the search for a victim ends after
//! [`MAX_MOVES`], and an overwritten item [returns to the head](PolicyContext::renew) of its queue.

use super::context::PolicyContext;
use super::{EvictionPolicy, MAX_MOVES, PolicySettings};
use crate::KeyHash;
use crate::dram::history::{Ghost, HistoryNeeds};
use crate::raw::{ChunkRef, Header, MAX_HITS};

const SMALL: usize = 0;
const MAIN: usize = 1;
const FIRST_SMALL_SHARE: f64 = 0.15;
const MIN_SMALL_SHARE: f64 = 0.02;
const MAX_SMALL_SHARE: f64 = 0.3;
/// By how many items a quick return enlarges each queue. The main queue evicts far less often, so
/// each return to it counts for more.
const SMALL_STEP: f64 = 0.5;
const MAIN_STEP: f64 = 2.0;
/// The share of an item's time in the small queue in which its hits do not count.
const BURST_SHARE: f64 = 0.4;

pub(super) struct S3Fifo {
    small_share: f64,
    /// The logical age below which hits on an item in the small queue do not count.
    burst_age: u32,
}

impl EvictionPolicy for S3Fifo {
    fn new(_: &PolicySettings) -> Self {
        Self {
            small_share: FIRST_SMALL_SHARE,
            burst_age: 0,
        }
    }

    fn needs() -> HistoryNeeds {
        HistoryNeeds {
            ghosts: true,
            ..HistoryNeeds::default()
        }
    }

    fn useful_hits() -> u32 {
        MAX_HITS
    }

    fn admit(
        &mut self,
        cx: &mut PolicyContext<'_>,
        chunk: ChunkRef,
        _: KeyHash,
        ghost: Option<Ghost>,
    ) {
        cx.push(ghost.map_or(SMALL, |_| MAIN), chunk);
        if let Some(ghost) = ghost.filter(|ghost| ghost.age_epochs == 0) {
            let step = if ghost.was_used {
                -MAIN_STEP
            } else {
                SMALL_STEP
            };
            self.small_share = (self.small_share + step / cx.queues.total() as f64)
                .clamp(MIN_SMALL_SHARE, MAX_SMALL_SHARE);
        }
    }

    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash) {
        let header = cx.header(chunk);
        let counts = (header.queue() == MAIN) | (cx.age(chunk) >= self.burst_age);
        header.set_hits(header.hits() + u32::from(counts));
    }

    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef> {
        let small_items = (cx.queues.total() as f64 * self.small_share) as usize;
        let mut moves = 0;
        loop {
            let from_small = cx.queues.len(SMALL) > small_items;
            let chunk = cx.queues.oldest(if from_small { SMALL } else { MAIN })?;
            let header = cx.header(chunk);
            if from_small {
                self.burst_age = (f64::from(cx.age(chunk)) * BURST_SHARE) as u32;
            }
            if header.hits() == 0 || moves == MAX_MOVES {
                return Some(chunk);
            }
            header.set_hits(if from_small { 0 } else { header.hits() - 1 });
            cx.requeue(MAIN, chunk);
            moves += 1;
        }
    }

    fn adopt(&mut self, header: &Header) {
        header.set_queue(header.queue().min(MAIN));
    }

    fn uses(&self, header: &Header) -> u32 {
        header.hits().max((header.queue() == MAIN).into())
    }
}
