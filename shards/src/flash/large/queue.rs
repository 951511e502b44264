//! The order in which filled regions are reclaimed. It is kept across a restart.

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
    len: usize,
}

impl ReclaimQueue {
    pub const BYTES_PER_REGION: usize = size_of::<ReclaimLink>();

    /// The queue that `store` has. If it has none, the queue starts with every region except the first,
    /// or is empty if the regions come from a pool of extents.
    pub fn new(regions: usize, is_pooled: bool, store: &IndexStore) -> Self {
        let mut links: StoredTable<ReclaimLink> = store.persistent_table(regions + 1);
        // Only a table of zeros has a sentinel that leads to region 0 while region 0 is unlisted.
        let is_new = links[regions].later == 0 && links[0].is_listed == 0;
        if is_new && is_pooled {
            links.update(regions, |link| {
                (link.earlier, link.later) = (regions as u32, regions as u32)
            });
        } else if is_new {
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
        let len = links.iter().filter(|link| link.is_listed != 0).count();
        Self { links, len }
    }

    fn sentinel(&self) -> usize {
        self.links.len() - 1
    }

    pub fn contains(&self, region: usize) -> bool {
        self.links[region].is_listed != 0
    }

    fn push_back(&mut self, region: usize) {
        self.len += 1;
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

    /// Takes `region`, which must be in the queue, out of it.
    pub fn remove(&mut self, region: usize) {
        self.len -= 1;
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
        if self.contains(region) {
            self.remove(region);
            self.push_back(region);
        }
    }

    /// Whether `region` is in the queue, and is not in the most recently filled quarter of the engine's
    /// `regions`. Only then is the index sure to be swept before the low bits of its generation repeat.
    pub fn may_reclaim(&self, region: usize, regions: usize) -> bool {
        self.contains(region) && self.age(region) >= (regions / 4).min(self.len - 1)
    }

    /// The first region that [may be reclaimed](Self::may_reclaim). Those before it move to the back.
    /// The queue must not be empty.
    pub fn first_reclaimable(&mut self, regions: usize) -> usize {
        loop {
            let first = self.links[self.sentinel()].later as usize;
            if self.may_reclaim(first, regions) {
                return first;
            }
            self.move_to_back(first);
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
