//! SIEVE, as two queues that meet at the hand, so that removing an item never has to move the hand.
//! The hand looks at the oldest item that it has yet to pass. When it has passed them all it starts
//! over, and the queues change roles.

use super::context::PolicyContext;
use super::{EvictionPolicy, MAX_MOVES, PolicySettings};
use crate::KeyHash;
use crate::dram::history::Ghost;
use crate::raw::{ChunkRef, Header, QUEUES};

pub(super) struct Sieve {
    /// Queue 0 or 1. The other has the items that the hand has passed.
    unpassed: usize,
}

impl Sieve {
    fn wrap(&mut self, cx: &PolicyContext<'_>) {
        self.unpassed ^= usize::from(cx.queues.len(self.unpassed) == 0);
    }
}

impl EvictionPolicy for Sieve {
    fn new(_: &PolicySettings) -> Self {
        Self { unpassed: 0 }
    }

    fn useful_hits() -> u32 {
        1
    }

    fn admit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash, _: Option<Ghost>) {
        self.wrap(cx);
        cx.push(self.unpassed, chunk);
    }

    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, _: KeyHash) {
        cx.header(chunk).set_hits(1);
    }

    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef> {
        let mut moves = 0;
        loop {
            self.wrap(cx);
            let chunk = cx.queues.oldest(self.unpassed)?;
            if cx.header(chunk).hits() == 0 || moves == MAX_MOVES {
                return Some(chunk);
            }
            cx.header(chunk).set_hits(0);
            cx.requeue(self.unpassed ^ 1, chunk);
            moves += 1;
        }
    }

    fn adopt(&mut self, header: &Header) {
        // The last thing to happen before a stop is nearly always an insert.
        self.unpassed = header.queue().min(1);
        header.set_queue(self.unpassed);
        header.set_hits(header.hits().min(1));
    }

    fn hottest_queues(&self) -> [usize; QUEUES] {
        [self.unpassed ^ 1, self.unpassed, 2, 3]
    }

    fn uses(&self, header: &Header) -> u32 {
        header.hits().max((header.queue() != self.unpassed).into())
    }
}
