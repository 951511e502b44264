//! The order in which filled regions are reclaimed. It is kept across a restart.

use std::collections::VecDeque;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::raw::{IndexStore, StoredTable};

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ReclaimLink {
    earlier: u32,
    later: u32,
    /// How many regions had been filled when this region was. In the sentinel, how many have been
    /// filled so far.
    filled_at: u32,
    is_listed: u32,
}

/// A circular, doubly linked list of the regions that are neither the head nor in the reserve.
/// There is one link for each region, and then one for the sentinel.
pub(super) struct ReclaimQueue {
    links: StoredTable<ReclaimLink>,
}

impl ReclaimQueue {
    pub const BYTES_PER_REGION: usize = size_of::<ReclaimLink>();

    /// The queue that `store` has, or if it has none, a queue of every region except the first.
    pub fn new(regions: usize, store: &IndexStore) -> Self {
        let mut links: StoredTable<ReclaimLink> = store.persistent_table(regions + 1);
        // Only a table of zeros has a sentinel that leads to region 0 while region 0 is unlisted.
        if links[regions].later == 0 && links[0].is_listed == 0 {
            let sentinel = regions as u32;
            links.update_range(1..regions + 1, |links| {
                for (at, link) in (1..).zip(links) {
                    *link = ReclaimLink {
                        earlier: if at == 1 { sentinel } else { at - 1 },
                        later: if at == sentinel { 1 } else { at + 1 },
                        filled_at: if at == sentinel { sentinel } else { 0 },
                        is_listed: (at != sentinel).into(),
                    };
                }
            });
        }
        Self { links }
    }

    fn region_count(&self) -> usize {
        self.links.len() - 1
    }

    fn sentinel(&self) -> usize {
        self.region_count()
    }

    /// The regions other than `head` that are not in the queue, oldest first. After a restart,
    /// these are the earlier run's reserve.
    pub fn unlisted_regions(&self, head: usize) -> VecDeque<usize> {
        let is_unlisted = |&region: &usize| region != head && self.links[region].is_listed == 0;
        let mut unlisted: Vec<usize> = (0..self.region_count()).filter(is_unlisted).collect();
        unlisted.sort_by_key(|&region| std::cmp::Reverse(self.age(region)));
        unlisted.into()
    }

    fn push_back(&mut self, region: usize) {
        let sentinel = self.sentinel();
        let earlier = self.links.update(sentinel, |link| {
            std::mem::replace(&mut link.earlier, region as u32)
        });
        self.links
            .update(earlier as usize, |link| link.later = region as u32);
        self.links.update(region, |link| {
            (link.earlier, link.later, link.is_listed) = (earlier, sentinel as u32, 1)
        });
    }

    fn unlink(&mut self, region: usize) {
        let ReclaimLink { earlier, later, .. } = self.links[region];
        self.links
            .update(earlier as usize, |link| link.later = later);
        self.links
            .update(later as usize, |link| link.earlier = earlier);
        self.links.update(region, |link| link.is_listed = 0);
    }

    /// Adds `region`, which has just been filled, at the back.
    pub fn add_filled(&mut self, region: usize) {
        let filled_at = self.links[self.sentinel()].filled_at.wrapping_add(1);
        for at in [self.sentinel(), region] {
            self.links.update(at, |link| link.filled_at = filled_at);
        }
        self.push_back(region);
    }

    /// How many regions have been filled since `region` was.
    pub fn age(&self, region: usize) -> usize {
        let now = self.links[self.sentinel()].filled_at;
        now.wrapping_sub(self.links[region].filled_at) as usize
    }

    /// Moves `region` to the back, if it is in the queue.
    pub fn move_to_back(&mut self, region: usize) {
        if self.links[region].is_listed != 0 {
            self.unlink(region);
            self.push_back(region);
        }
    }

    /// Removes the first region. The most recently filled quarter of the regions are skipped, so
    /// that the index is swept before the low bits of any region's generation repeat.
    pub fn take_first(&mut self) -> usize {
        let sentinel = self.sentinel();
        loop {
            let first = self.links[sentinel].later as usize;
            self.unlink(first);
            if self.age(first) >= self.region_count() / 4 {
                return first;
            }
            self.push_back(first);
        }
    }

    /// Checks the links, and returns how many regions are in the queue.
    pub fn validate(&self) -> usize {
        let listed = self
            .links
            .iter()
            .enumerate()
            .filter(|(_, link)| link.is_listed != 0);
        listed
            .inspect(|(at, link)| assert_eq!(self.links[link.later as usize].earlier, *at as u32))
            .count()
    }
}
