//! Eviction policies. A policy orders one class's items and names the next to go. It frees
//! nothing, does no I/O, and never sees an item that a handle is known to keep.

mod lru;
mod s3fifo;

use super::ghosts::Ghosts;
use super::index::Index;
use super::queues::Queues;
use crate::KeyHash;
use crate::memory::{Arena, ChunkRef};

/// How DRAM chooses what to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// The item that was used least recently.
    Lru,
    /// S3-FIFO (Yang et al., SOSP 2023): new items wait in a small queue, and only those that
    /// are used again stay long. It resists scans, and a hit moves nothing.
    #[default]
    S3Fifo,
}

impl Policy {
    pub(super) fn build(self) -> Box<dyn Order> {
        match self {
            Self::Lru => Box::new(lru::Lru),
            Self::S3Fifo => Box::new(s3fifo::S3Fifo),
        }
    }
}

/// What a policy works on.
pub(super) struct Context<'a> {
    pub arena: &'a Arena,
    pub queues: &'a mut Queues,
    pub index: &'a Index,
    pub ghosts: &'a mut Ghosts,
    /// The shard's logical time.
    pub now: &'a mut u32,
}

impl Context<'_> {
    #[inline]
    pub fn push(&mut self, queue: usize, chunk: ChunkRef) {
        *self.now = self.now.wrapping_add(1);
        self.queues.push(self.arena, queue, chunk, *self.now);
    }

    #[inline]
    fn requeue(&mut self, queue: usize, chunk: ChunkRef) {
        self.queues.remove(self.arena, chunk);
        self.push(queue, chunk);
    }

    #[inline]
    fn add_ghost(&mut self, hash: KeyHash) {
        self.ghosts
            .add(self.index.home(hash), hash, self.index.len());
    }

    #[inline]
    fn take_ghost(&mut self, hash: KeyHash) -> bool {
        self.ghosts.take(self.index.home(hash), hash)
    }
}

/// One class's instance of a policy.
pub(super) trait Order {
    /// Queues a new item.
    fn admit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef, hash: KeyHash);

    /// Notes a use. An item whose count of hits is saturated is not reported.
    fn hit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef);

    /// The item to evict next, found in a bounded number of moves. It stays queued.
    fn victim(&mut self, cx: &mut Context<'_>) -> Option<ChunkRef>;

    /// Notes that a victim is about to leave.
    fn evicting(&mut self, _cx: &mut Context<'_>, _chunk: ChunkRef, _hash: KeyHash) {}
}
