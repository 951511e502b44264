//! Rebuilding the pools from the arena of an earlier run.
//!
//! A first pass finds the items with a valid commit marker, and queues them in the order of their
//! stamps. A second pass fills the index. No value is copied. Nothing that a later recovery depends
//! on is changed, except to drop an item, so recovery may itself be killed.

use std::io;

use super::alloc::persistent::SavedSlab;
use super::alloc::sizes::ClassId;
use super::alloc::slab::SlabId;
use super::pool::Pool;
use super::pool::context::PoolContext;
use super::pool::table::PoolTable;
use crate::KeyHash;
use crate::persistence::ColdReason;
use crate::raw::{Arena, ChunkRef, Flag};

const PREFETCH_ITEMS_AHEAD: usize = 16;

/// An item's rebased stamp above its chunk, so that sorting puts the oldest item first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RecoveredItem(u64);

impl RecoveredItem {
    fn chunk(self) -> ChunkRef {
        ChunkRef::from_bits(self.0 as u32).expect("it was a chunk")
    }
}

/// What the first pass has found in one pool.
#[derive(Clone, Default)]
struct PoolScan {
    items: usize,
    /// Stamps wrap, so they are counted from half the circle before the first one found.
    stamp_origin: Option<u32>,
}

/// Restores the items of the `saved` slabs to the empty `pools`. If any are dropped, returns why.
pub fn recover(
    pools: &mut PoolTable,
    cx: &mut PoolContext,
    saved: &[SavedSlab],
    has_flash: bool,
) -> Option<ColdReason> {
    let with_class = |&slab: &SavedSlab| {
        let classes = pools.by_id(slab.pool)?.classes();
        let fits = |&id: &ClassId| classes[id].slabs().chunk_bytes() == slab.chunk_bytes;
        Some((classes.ids().find(fits)?, slab))
    };
    let mut by_class: Vec<(ClassId, SavedSlab)> = saved.iter().filter_map(with_class).collect();
    by_class.sort_by_key(|(class, _)| (class.slot(), class.number()));
    let mut has_all = by_class.len() == saved.len();

    cx.allocator
        .prepare_to_load(by_class.iter().map(|&(_, slab)| slab));
    let (mut scans, mut adopted) = (vec![PoolScan::default(); pools.len()], Vec::new());
    for slabs in by_class.chunk_by(|a, b| a.0 == b.0) {
        let (class, chunks) = (
            slabs[0].0,
            cx.allocator.slab_bytes() / slabs[0].1.chunk_bytes,
        );
        let (pool, scan) = (&mut pools[class.slot()], &mut scans[class.slot()]);
        let mut items = Vec::with_capacity(slabs.len() * chunks);
        for &(_, slab) in slabs {
            match scan.scan_slab(cx, slab, has_flash, &mut items) {
                Ok(cut) => {
                    pool.adopt_slab(cx, class, slab, cut);
                    adopted.extend((cut > 0).then_some((class.slot(), slab.id)));
                }
                Err(_) => has_all = false,
            }
        }
        restore_queues(pool, cx.arena(), class, items);
    }
    cx.allocator.discard_unadopted_slabs();

    cx.arena().move_to_local_node();
    for (pool, scan) in pools.iter_mut().zip(scans) {
        pool.presize_index(cx, scan.items);
    }
    for (slot, slab) in adopted {
        has_all &= index_slab(&mut pools[slot], cx, slab);
    }
    // Any memory beyond the budget is left to maintenance, which offers its items to flash.
    pools
        .iter_mut()
        .for_each(|pool| pool.quota_mut().start_grace());
    cx.publish_resident_bytes();
    (!has_all).then_some(ColdReason::Changed)
}

impl PoolScan {
    /// Marks each chunk of `slab` as live or not, and adds the live ones to `items`. Returns how
    /// many chunks there are up to and including the last live one.
    fn scan_slab(
        &mut self,
        cx: &mut PoolContext,
        slab: SavedSlab,
        has_flash: bool,
        items: &mut Vec<RecoveredItem>,
    ) -> io::Result<u32> {
        let mut cut = 0;
        for (nth, chunk) in (1..).zip(cx.allocator.load_slab(slab)?) {
            let is_live = cx.allocator.is_committed(chunk, slab.chunk_bytes);
            let header = cx.arena().header(chunk);
            header.recover(is_live, has_flash);
            if is_live {
                let stamp = header.stamp.get();
                let since = stamp.wrapping_sub(*self.stamp_origin.get_or_insert(stamp ^ 1 << 31));
                items.push(RecoveredItem(
                    u64::from(since) << 32 | u64::from(chunk.bits()),
                ));
                self.items += 1;
                cut = nth;
            }
        }
        Ok(cut)
    }
}

fn restore_queues(pool: &mut Pool, arena: &Arena, class: ClassId, mut items: Vec<RecoveredItem>) {
    items.sort_unstable();
    for (at, item) in items.iter().enumerate() {
        if let Some(ahead) = items.get(at + PREFETCH_ITEMS_AHEAD) {
            arena.prefetch(ahead.chunk(), 1);
        }
        pool.restore_to_queue(arena, class, item.chunk());
    }
    if let Some(newest) = items.last() {
        (pool.clock_mut()).advance_to(arena.header(newest.chunk()).stamp.get());
    }
}

/// Adds the live items of `slab` to the index. False if some had to be dropped.
fn index_slab(pool: &mut Pool, cx: &mut PoolContext, slab: SlabId) -> bool {
    let (mut batch, mut next, mut has_all) = (Vec::<(ChunkRef, KeyHash)>::new(), 0, true);
    loop {
        while batch.len() < PREFETCH_ITEMS_AHEAD
            && let Some((_, chunk)) = cx.allocator.chunk_from(slab, next)
        {
            next += 1;
            if cx.arena().header(chunk).is(Flag::Live) {
                let hash = pool.hash_of(cx, chunk);
                pool.index().prefetch(hash);
                batch.push((chunk, hash));
            }
        }
        if batch.is_empty() {
            return has_all;
        }
        for (chunk, hash) in batch.drain(..) {
            has_all &= pool.restore_to_index(cx, chunk, hash);
        }
    }
}
