//! S3-FIFO. A new item enters the small queue, and moves to the main one if it was used by the
//! time it reaches the tail. Otherwise it leaves a ghost, which admits it straight to the main
//! queue if it returns soon. There, each hit buys one more trip, up to three.

use super::{Context, Order};
use crate::KeyHash;
use crate::memory::ChunkRef;

const SMALL: usize = 0;
const MAIN: usize = 1;
const SMALL_PERCENT: usize = 10;
/// After this many moves the tail goes whatever its hits, so that one insert cannot walk a
/// whole queue of items that were all used.
const MAX_MOVES: usize = 128;

pub(super) struct S3Fifo;

impl Order for S3Fifo {
    fn admit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef, hash: KeyHash) {
        let queue = if cx.take_ghost(hash) { MAIN } else { SMALL };
        cx.push(queue, chunk);
    }

    fn hit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef) {
        let header = cx.arena.header(chunk);
        header.set_hits(header.hits() + 1);
    }

    fn victim(&mut self, cx: &mut Context<'_>) -> Option<ChunkRef> {
        let mut moves = 0;
        loop {
            let (small, main) = (cx.queues.len(SMALL), cx.queues.len(MAIN));
            let from_small = small * 100 >= (small + main) * SMALL_PERCENT;
            let chunk = cx.queues.oldest(if from_small { SMALL } else { MAIN })?;
            let header = cx.arena.header(chunk);
            if header.hits() == 0 || moves == MAX_MOVES {
                return Some(chunk);
            }
            header.set_hits(if from_small { 0 } else { header.hits() - 1 });
            cx.requeue(MAIN, chunk);
            moves += 1;
        }
    }

    fn evicting(&mut self, cx: &mut Context<'_>, chunk: ChunkRef, hash: KeyHash) {
        if cx.arena.header(chunk).queue() == SMALL {
            cx.add_ghost(hash);
        }
    }
}
