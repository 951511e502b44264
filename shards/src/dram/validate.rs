//! A check, for tests, that the allocator, the indexes and the queues agree on every chunk.

use super::Dram;
use super::classes::ClassId;
use crate::item::record::Kind;
use crate::raw::{ChunkRef, Flag, QUEUES};

fn sorted(mut chunks: Vec<ChunkRef>) -> Vec<ChunkRef> {
    chunks.sort_unstable();
    chunks
}

impl Dram {
    /// Panics if an invariant is broken. It visits every item.
    pub fn validate(&self) {
        let arena = &self.arena;
        let shelves = self.pools.iter().enumerate().flat_map(|(slot, pool)| {
            let classes = pool.classes.iter().enumerate();
            classes.map(move |(at, class)| (ClassId::new(slot, at), &class.shelf))
        });
        let (taken, detached) = self.slabs.validate(arena, shelves);
        let taken_with = |flag: Flag, on: bool| -> Vec<ChunkRef> {
            let chunks = taken.iter().copied();
            chunks.filter(|&c| arena.header(c).is(flag) == on).collect()
        };
        assert_eq!(taken_with(Flag::Detached, true).len(), detached);

        let (mut indexed, mut queued) = (Vec::new(), Vec::new());
        for slot in 0..self.pools.len() {
            self.validate_pool(slot, &mut indexed, &mut queued);
        }
        assert_eq!(sorted(indexed), taken_with(Flag::Live, true));
        assert_eq!(sorted(queued), taken_with(Flag::Detached, false));
        for &chunk in &taken {
            let (header, class) = (arena.header(chunk), self.class_of(chunk));
            let shelf = &self.pools[class.slot()].classes[class.at()].shelf;
            assert!(header.shape().item_bytes() + self.seal_bytes() <= shelf.chunk_bytes);
            if let Some(saved) = self.saved.as_ref().filter(|_| header.is(Flag::Live)) {
                assert_eq!(arena.seal(chunk), self.seal_of(saved, chunk));
            }
            match header.is(Flag::Detached) {
                true => assert!(header.is_pinned() || header.is(Flag::Released)),
                false => assert!(header.is(Flag::Live)),
            }
        }

        let (counters, pools) = (&self.events.counters, self.pools.iter());
        let items: usize = pools.clone().map(|pool| pool.items()).sum();
        let item_bytes: usize = pools.clone().map(|pool| pool.item_bytes).sum();
        assert_eq!(counters.dram_items.get(), items as u64);
        assert_eq!(counters.dram_item_bytes.get(), item_bytes as u64);
        assert_eq!(self.table_bytes, pools.map(|pool| pool.table_bytes).sum());
        assert_eq!(counters.dram_bytes.get(), self.resident_bytes() as u64);
        assert!(self.is_within_budget());
    }

    /// The first segment of an index is left out: a new pool has it before the others have paid.
    pub(super) fn is_within_budget(&self) -> bool {
        let tables = self.pools.iter().enumerate().map(|(slot, pool)| {
            let first_bytes =
                usize::from(slot > 0) * pool.table_bytes_for(super::index::SEGMENT_LINES);
            pool.table_bytes_for(pool.index.used_lines()) - first_bytes
        });
        self.slabs.resident_bytes() + tables.sum::<usize>() <= self.budget_bytes
    }

    fn validate_pool(&self, slot: usize, indexed: &mut Vec<ChunkRef>, queued: &mut Vec<ChunkRef>) {
        let (arena, pool) = (&self.arena, &self.pools[slot]);
        let entries = pool.index.validate(|chunk| self.hash_of(chunk));
        let records = entries.iter().map(|&chunk| self.record(chunk));
        assert!(records.clone().all(|record| record.pool == pool.id));
        let pieces = records
            .clone()
            .filter(|record| record.meta.kind == Kind::Piece);
        assert_eq!(pieces.count(), pool.pieces);
        assert_eq!(
            pool.item_bytes,
            records.map(|record| record.payload_bytes()).sum()
        );
        assert!(pool.items() <= pool.max_items);
        assert!(pool.table_bytes >= pool.table_bytes_for(pool.index.used_lines()));
        indexed.extend(entries);

        for (at, class) in pool.classes.iter().enumerate() {
            for chunk in (0..QUEUES).flat_map(|queue| class.queues.validate(arena, queue)) {
                assert_eq!(self.class_of(chunk), ClassId::new(slot, at));
                queued.push(chunk);
            }
        }
        let in_classes: usize = pool.classes.iter().map(|class| class.shelf.slabs).sum();
        assert!(
            pool.release
                .slabs()
                .all(|slab| self.slabs.is_draining(slab))
        );
        assert_eq!(pool.slabs, in_classes + pool.release.slabs().count());
    }
}
