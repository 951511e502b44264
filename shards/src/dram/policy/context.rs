//! What a policy works on: the queues of one size class, and its pool's logical clock and sketch.

use super::logical_clock::LogicalClock;
use super::queues::Queues;
use crate::dram::history::Sketch;
use crate::dram::index::Index;
use crate::raw::{Arena, ChunkRef, Header};
use crate::{KeyHash, KeyHasher, PoolId};

pub struct PolicyContext<'a> {
    pub arena: &'a Arena,
    pub queues: &'a mut Queues,
    pub clock: &'a mut LogicalClock,
    pub index: &'a Index,
    pub sketch: Option<&'a mut Sketch>,
    pub hasher: &'a KeyHasher,
    pub pool: PoolId,
}

impl<'a> PolicyContext<'a> {
    #[inline]
    pub(super) fn header(&self, chunk: ChunkRef) -> &'a Header {
        self.arena.header(chunk)
    }

    /// The logical time since `chunk` was last put at the head of a queue.
    #[inline]
    pub(super) fn age(&self, chunk: ChunkRef) -> u32 {
        self.clock.age(self.header(chunk).stamp.get())
    }

    /// Puts `chunk`, which is in no queue, at the head of `queue`.
    #[inline]
    pub fn push(&mut self, queue: usize, chunk: ChunkRef) {
        self.queues
            .push(self.arena, queue, chunk, self.clock.tick());
    }

    #[inline]
    pub(super) fn requeue(&mut self, queue: usize, chunk: ChunkRef) {
        self.queues.remove(self.arena, chunk);
        self.push(queue, chunk);
    }

    /// Moves `chunk` to the head of its queue. With `may_stay`, an item in the newest quarter of
    /// the queue is left where it is: a move writes the cache lines of three other items, which
    /// other cores may be reading.
    #[inline(always)]
    pub fn renew(&mut self, chunk: ChunkRef, may_stay: bool) {
        let queue = self.header(chunk).queue();
        if !may_stay || self.age(chunk) as usize >= self.queues.len(queue) / 4 {
            self.requeue(queue, chunk);
        }
    }

    /// If the queue `from` has more than `most` items, moves its oldest item to the queue `to`. The
    /// item keeps its age.
    #[inline]
    pub(super) fn overflow(&mut self, from: usize, most: usize, to: usize) {
        if self.queues.len(from) > most
            && let Some(chunk) = self.queues.oldest(from)
        {
            self.queues.remove(self.arena, chunk);
            let stamp = self.header(chunk).stamp.get();
            self.queues.push(self.arena, to, chunk, stamp);
        }
    }

    /// Counts a use of `hash` in the sketch.
    #[inline]
    pub(super) fn count_use(&mut self, hash: KeyHash) {
        let index = self.index;
        if let Some(sketch) = &mut self.sketch {
            sketch.count(index.home(hash), hash, index.len(), index.used_lines());
        }
    }

    /// What the sketch has counted for the key of `chunk`.
    #[inline]
    pub(super) fn frequency(&self, chunk: ChunkRef) -> u16 {
        let hash = self.hasher.key_in(self.pool, self.arena.key(chunk)).hash;
        let sketch = self.sketch.as_ref();
        sketch.map_or(0, |sketch| sketch.estimate(self.index.home(hash), hash))
    }
}
