//! A check, for tests, that the allocator, the index and the queues agree on every chunk.

use super::Dram;
use super::classes::ClassId;
use crate::memory::{ChunkRef, Flag, QUEUES};
use crate::record::Kind;

fn sorted(mut chunks: Vec<ChunkRef>) -> Vec<ChunkRef> {
    chunks.sort_unstable();
    chunks
}

impl Dram {
    /// Panics if an invariant is broken. It visits every item.
    pub fn validate(&self) {
        let arena = &self.arena;
        let (taken, detached) = self.slabs.validate(arena);
        let taken_with = |flag: Flag, on: bool| -> Vec<ChunkRef> {
            let chunks = taken.iter().copied();
            chunks.filter(|&c| arena.header(c).is(flag) == on).collect()
        };
        assert_eq!(taken_with(Flag::Detached, true).len(), detached);

        let indexed = sorted(self.index.validate(|chunk| self.hash_of(chunk)));
        assert_eq!(indexed, taken_with(Flag::Live, true));
        let is_piece = |&&chunk: &&ChunkRef| arena.meta(chunk).kind == Kind::Piece;
        assert_eq!(indexed.iter().filter(is_piece).count(), self.pieces);
        let items = indexed.len() - self.pieces;
        assert!(items <= self.max_items);
        assert!(self.is_within_budget());

        let mut queued = Vec::new();
        for (id, class) in (0..).map(ClassId).zip(&self.classes) {
            for chunk in (0..QUEUES).flat_map(|queue| class.queues.validate(arena, queue)) {
                assert_eq!(self.slabs.class_of(arena, chunk), id);
                queued.push(chunk);
            }
        }
        assert_eq!(sorted(queued), taken_with(Flag::Detached, false));

        for &chunk in &taken {
            let header = arena.header(chunk);
            let class = self.slabs.class_of(arena, chunk);
            assert!(header.shape().item_bytes() <= self.slabs.classes.chunk_bytes(class));
            match header.is(Flag::Detached) {
                true => assert!(header.is_pinned() || header.is(Flag::Released)),
                false => assert!(header.is(Flag::Live)),
            }
        }

        let payloads = indexed.iter().map(|&c| arena.record(c).payload_bytes());
        let counters = &self.ledger.counters;
        assert_eq!(counters.dram_items.get(), items as u64);
        assert_eq!(
            counters.dram_item_bytes.get(),
            payloads.sum::<usize>() as u64
        );
    }
}
