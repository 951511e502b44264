//! A check, for tests, that the allocator, the indexes and the queues agree on every chunk.

use super::Dram;
use super::index::SEGMENT_LINES;
use crate::raw::{ChunkRef, Flag};

fn sorted(chunks: Vec<Vec<ChunkRef>>) -> Vec<ChunkRef> {
    let mut chunks = chunks.concat();
    chunks.sort_unstable();
    chunks
}

impl Dram {
    /// Panics if an invariant is broken. This reads every item.
    pub fn validate(&self) {
        let (cx, allocator, arena) = (&self.cx, &self.cx.allocator, self.arena());
        let classes = self.pools.iter().flat_map(|pool| {
            let classes = pool.classes();
            classes.ids().map(move |id| (id, classes[id].slabs()))
        });
        let (allocated, detached) = allocator.validate(classes);
        let allocated_with = |flag: Flag, is_set: bool| -> Vec<ChunkRef> {
            let has_flag = |&chunk: &ChunkRef| arena.header(chunk).is(flag) == is_set;
            allocated.iter().copied().filter(has_flag).collect()
        };
        assert_eq!(allocated_with(Flag::Detached, true).len(), detached);

        let (indexed, queued) = self.pools.iter().map(|pool| pool.validate(cx)).unzip();
        let (indexed, queued) = (sorted(indexed), sorted(queued));
        assert_eq!(indexed, allocated_with(Flag::Live, true));
        assert_eq!(queued, allocated_with(Flag::Detached, false));
        for &chunk in &allocated {
            let (header, class) = (arena.header(chunk), allocator.class_of(chunk));
            let chunk_bytes = self.pools[class.slot()].classes()[class]
                .slabs()
                .chunk_bytes();
            assert!(header.shape().item_bytes() + allocator.commit_marker_bytes() <= chunk_bytes);
            if allocator.is_persistent() && header.is(Flag::Live) {
                assert!(allocator.is_committed(chunk, chunk_bytes));
            }
            match header.is(Flag::Detached) {
                true => assert!(header.is_pinned() || header.is(Flag::Unpinned)),
                false => assert!(header.is(Flag::Live)),
            }
        }

        let (counters, pools) = (&cx.events.counters, self.pools.iter());
        let items: usize = pools.clone().map(|pool| pool.items()).sum();
        let shapes = indexed.iter().map(|&chunk| arena.header(chunk).shape());
        let item_bytes: usize = shapes.map(|shape| shape.payload_bytes()).sum();
        let table_bytes: usize = pools.map(|pool| pool.quota().table_bytes()).sum();
        assert_eq!(counters.dram_items.get(), items as u64);
        assert_eq!(counters.dram_item_bytes.get(), item_bytes as u64);
        assert_eq!(cx.limits.table_bytes(), table_bytes);
        assert_eq!(counters.dram_bytes.get(), cx.resident_bytes() as u64);
        assert!(self.is_within_budget());
    }

    /// Leaves out the smallest tables of each added pool, which has them before the other pools
    /// have given up the memory.
    pub(super) fn is_within_budget(&self) -> bool {
        let tables = self.pools.iter().enumerate().map(|(slot, pool)| {
            let first_bytes = usize::from(slot > 0) * pool.table_bytes_for(SEGMENT_LINES);
            pool.table_bytes_for(pool.index().used_lines()) - first_bytes
        });
        let budget_bytes = self.cx.limits.budget_bytes() + self.cx.limits.lent_bytes();
        let excess_bytes = (self.cx.allocator.resident_bytes() + tables.sum::<usize>())
            .saturating_sub(budget_bytes);
        if excess_bytes == 0
            && self
                .pools
                .iter()
                .all(|pool| pool.quota().grace_bytes() == 0)
        {
            self.recovered_excess_bytes.set(0);
        }
        excess_bytes <= self.recovered_excess_bytes.get()
    }
}
