//! What a policy works on: one class's queues, and its pool's time and history.

use crate::dram::history::Sketch;
use crate::dram::index::Index;
use crate::dram::queues::Queues;
use crate::dram::timeline::Timeline;
use crate::raw::{Arena, ChunkRef, Header};
use crate::{KeyHash, KeyHasher, PoolId};

pub struct Context<'a> {
    pub arena: &'a Arena,
    pub queues: &'a mut Queues,
    pub time: &'a mut Timeline,
    pub index: &'a Index,
    pub sketch: Option<&'a mut Sketch>,
    pub hasher: &'a KeyHasher,
    pub pool: PoolId,
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn header(&self, chunk: ChunkRef) -> &'a Header {
        self.arena.header(chunk)
    }

    /// The logical time since `chunk` was last put at the head of a queue.
    #[inline]
    pub(super) fn age(&self, chunk: ChunkRef) -> u32 {
        self.time.age(self.header(chunk).stamp.get())
    }

    /// Puts `chunk`, which is in no queue, at the head of `queue`.
    #[inline]
    pub fn push(&mut self, queue: usize, chunk: ChunkRef) {
        self.queues.push(self.arena, queue, chunk, self.time.tick());
    }

    #[inline]
    pub(super) fn requeue(&mut self, queue: usize, chunk: ChunkRef) {
        self.queues.remove(self.arena, chunk);
        self.push(queue, chunk);
    }

    /// Moves `chunk` to the head of its queue. If it `may_stay`, it does while it is in the newest
    /// quarter: a move writes the cache lines of three other items, which other cores may have.
    #[inline(always)]
    pub fn renew(&mut self, chunk: ChunkRef, may_stay: bool) {
        let queue = self.header(chunk).queue();
        if !may_stay || self.age(chunk) as usize >= self.queues.len(queue) / 4 {
            self.requeue(queue, chunk);
        }
    }

    /// If `from` has more than `most` items, moves its oldest to `to`, where it keeps its age.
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
