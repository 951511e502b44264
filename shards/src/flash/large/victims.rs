//! Choosing the region that is reclaimed next.

use super::queue::ReclaimQueue;
use super::table::RegionTable;
use crate::flash::config::{Reclaim, RegionsConfig, Reinsertion};

/// How many regions one search for dead space looks at, spread over the device.
const SAMPLED_REGIONS: usize = 512;
/// How many mostly hot regions one choice may pass over.
const MAX_PASSED_REGIONS: usize = 128;

/// The most of a region that [`Reinsertion::Auto`] writes again. Reclaim thus frees at least as much as it
/// writes.
pub(super) fn max_saved_bytes(regions: &RegionTable) -> usize {
    regions.geometry().region_bytes() / 2
}

/// A region to reclaim.
pub(super) struct Victim {
    pub region: usize,
    /// It was chosen for its dead space and not for its age, so all its items are to be written again.
    pub is_compacted: bool,
}

pub(super) struct VictimChooser {
    policy: Reclaim,
    saves_items: bool,
    /// Shifts the sample from one search to the next.
    searches: usize,
}

impl VictimChooser {
    pub fn new(config: &RegionsConfig) -> Self {
        Self {
            policy: config.reclaim,
            saves_items: config.reinsertion == Reinsertion::Auto,
            searches: 0,
        }
    }

    /// Chooses a region, and takes it out of `queue`, which must not be empty.
    pub fn take(&mut self, queue: &mut ReclaimQueue, regions: &mut RegionTable) -> Victim {
        let mut region = queue.first_reclaimable(regions.count_owned());
        let mut is_compacted = false;
        if self.policy == Reclaim::DeadFirst && regions.live_items(region) > 0 {
            match self.find_dead_space(queue, regions) {
                Some(emptiest) => (region, is_compacted) = (emptiest, true),
                None => region = pass_over_hot_regions(queue, regions),
            }
        }
        queue.remove(region);
        Victim {
            region,
            is_compacted,
        }
    }

    /// A region that can be reclaimed without losing an item.
    fn find_dead_space(&mut self, queue: &ReclaimQueue, regions: &RegionTable) -> Option<usize> {
        let (count, owned) = (regions.count_on_device(), regions.count_owned());
        let stride = count.div_ceil(SAMPLED_REGIONS);
        self.searches += 1;
        let sample = (self.searches % stride..count).step_by(stride);
        let emptiest = sample
            .filter(|&region| queue.may_reclaim(region, owned))
            .min_by_key(|&region| (regions.live_bytes(region), regions.live_items(region)))?;
        let can_save = self.saves_items && regions.live_bytes(emptiest) <= max_saved_bytes(regions);
        (can_save || regions.live_items(emptiest) == 0).then_some(emptiest)
    }
}

/// The first region whose hot items can all be written again. Those before it stay for another lap, which
/// costs no I/O, and their items must be read again to count as hot.
fn pass_over_hot_regions(queue: &mut ReclaimQueue, regions: &mut RegionTable) -> usize {
    let mut first = queue.first_reclaimable(regions.count_owned());
    for _ in 0..MAX_PASSED_REGIONS {
        if regions.hot_bytes(first) <= max_saved_bytes(regions) {
            break;
        }
        regions.cool(first);
        queue.move_to_back(first);
        first = queue.first_reclaimable(regions.count_owned());
    }
    first
}
