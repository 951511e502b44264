//! The eviction queues of one size class: doubly linked lists through the items' headers. A header
//! says which queue its item is in, so an item can be removed without asking the policy.

use crate::raw::{Arena, ChunkRef, Header, QUEUES};

#[derive(Clone, Copy, Default)]
struct ItemList {
    newest: Option<ChunkRef>,
    oldest: Option<ChunkRef>,
    len: usize,
}

#[derive(Clone, Default)]
pub struct Queues([ItemList; QUEUES]);

impl Queues {
    #[inline]
    pub fn len(&self, queue: usize) -> usize {
        self.0[queue].len
    }

    #[inline]
    pub fn oldest(&self, queue: usize) -> Option<ChunkRef> {
        self.0[queue].oldest
    }

    #[inline]
    pub fn newest(&self, queue: usize) -> Option<ChunkRef> {
        self.0[queue].newest
    }

    /// The items in all queues.
    #[inline]
    pub fn total(&self) -> usize {
        self.0.iter().map(|queue| queue.len).sum()
    }

    /// The oldest item of each queue.
    pub fn tails(&self) -> impl Iterator<Item = ChunkRef> {
        self.0.iter().filter_map(|queue| queue.oldest)
    }

    /// Puts `chunk`, which is in no queue, at the head of `queue` at logical time `now`.
    #[inline]
    pub fn push(&mut self, arena: &Arena, queue: usize, chunk: ChunkRef, now: u32) {
        let header = arena.header(chunk);
        header.set_queue(queue);
        let queue = &mut self.0[queue];
        header.stamp.set(now);
        header.newer.set(None);
        header.older.set(queue.newest);
        match queue.newest.replace(chunk) {
            Some(older) => arena.header(older).newer.set(Some(chunk)),
            None => queue.oldest = Some(chunk),
        }
        queue.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, arena: &Arena, chunk: ChunkRef) {
        let header = arena.header(chunk);
        self.bypass(arena, header, header.newer.get(), header.older.get());
        self.0[header.queue()].len -= 1;
    }

    /// Puts `to` in the place of `from`. The header of `to` must be a copy of the header of `from`.
    pub fn replace(&mut self, arena: &Arena, from: ChunkRef, to: ChunkRef) {
        self.bypass(arena, arena.header(from), Some(to), Some(to));
    }

    /// Points the older neighbour of `header` at `newer`, and its newer neighbour at `older`.
    #[inline]
    fn bypass(
        &mut self,
        arena: &Arena,
        header: &Header,
        newer: Option<ChunkRef>,
        older: Option<ChunkRef>,
    ) {
        let queue = &mut self.0[header.queue()];
        match header.newer.get() {
            Some(neighbour) => arena.header(neighbour).older.set(older),
            None => queue.newest = older,
        }
        match header.older.get() {
            Some(neighbour) => arena.header(neighbour).newer.set(newer),
            None => queue.oldest = newer,
        }
    }

    /// Checks the links, and returns the items of `queue`, oldest first.
    pub fn validate(&self, arena: &Arena, queue: usize) -> Vec<ChunkRef> {
        let ItemList {
            newest,
            oldest,
            len,
        } = self.0[queue];
        let walk = std::iter::successors(oldest, |&chunk| arena.header(chunk).newer.get());
        let chunks: Vec<ChunkRef> = walk.take(len + 1).collect();
        assert_eq!((chunks.len(), chunks.last().copied()), (len, newest));
        let mut older = None;
        for &chunk in &chunks {
            let header = arena.header(chunk);
            assert_eq!((header.older.get(), header.queue()), (older, queue));
            older = Some(chunk);
        }
        chunks
    }
}
