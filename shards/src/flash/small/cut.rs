//! Giving up the extents that the device no longer has, when a cache opens with less flash than before.

use super::buckets::BucketTable;
use super::log::Log;
use crate::raw::IndexStore;

/// Drops the buckets and the log pages that are in the extents from `first_extent` on, and
/// frees those extents.
pub(super) fn cut_off(
    first_extent: usize,
    log: &mut Log,
    buckets: &mut BucketTable,
    store: &IndexStore,
) {
    for partition in 0..log.partition_count() {
        let runs = buckets.runs();
        let is_moving = runs.moving().is_some_and(|(moving, _)| moving == partition);
        let mut blocks =
            (runs.blocks(partition)).chain(runs.blocks(runs.new_run()).filter(|_| is_moving));
        let is_cut = blocks.any(|block| runs.pool.extent_of(block) >= first_extent);
        drop(blocks);
        // Only the buckets know which records of a closed partition are void, and its merge cannot go on
        // over holes.
        if is_cut && log.is_closed(partition) {
            buckets.free_partition(partition);
            log.reopen(partition);
        } else if is_cut {
            buckets.cut_off(partition, first_extent);
        }
        log.cut_off(partition, first_extent);
        store.commit();
    }
    let is_cut = |extent: &usize| *extent >= first_extent;
    let cut: Vec<usize> = buckets.runs().pool.extents().filter(is_cut).collect();
    for extent in cut {
        buckets.runs_mut().pool.start_draining(extent);
        assert!(buckets.finish_draining());
        store.commit();
    }
    let pool = &mut log.blocks_mut().expect("the pair has a pool").pool;
    let cut: Vec<usize> = pool.extents().filter(is_cut).collect();
    for extent in cut {
        pool.start_draining(extent);
        assert_eq!(pool.finish_draining(), Some(extent));
        store.commit();
    }
}
