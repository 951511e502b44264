//! The order in which full regions are reclaimed, and which of their items are written again.

use std::collections::VecDeque;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::raw::{IndexStore, Stored};

/// Which region is emptied when the engine for large items needs room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclaim {
    /// The one that was written longest ago. The device is then written strictly in order.
    #[default]
    Fifo,
    /// The one that was read or written longest ago, but for the quarter that were written last.
    Lru,
}

/// Which items of a region that is reclaimed are written again rather than dropped. That takes a
/// read of the region, and adds to the bytes written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reinsertion {
    /// None.
    #[default]
    Off,
    /// Those that flash has served this many times, from 1, since they were last written.
    Hits(u8),
    /// This share of them, from 1 to 90, chosen at random.
    Percent(u32),
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Link {
    earlier: u32,
    later: u32,
    /// How many regions had been filled when this one was.
    filled_at: u32,
    is_listed: u32,
}

/// A ring of the regions that are neither being written nor set aside to be reclaimed. The link
/// after the last region's closes it, and counts the regions that have been filled.
pub(super) struct ReclaimQueue {
    links: Stored<Link>,
}

impl ReclaimQueue {
    pub const BYTES_PER_REGION: usize = size_of::<Link>();

    /// The order of `regions` that `store` has; or a new one, in which the first is being written.
    pub fn new(regions: usize, store: &IndexStore) -> Self {
        let mut links: Stored<Link> = store.lasting(regions + 1);
        // A ring whose end leads to the first region has that region listed.
        if links[regions].later == 0 && links[0].is_listed == 0 {
            let end = regions as u32;
            links.update_range(1..regions + 1, |links| {
                for (at, link) in (1..).zip(links) {
                    *link = Link {
                        earlier: if at == 1 { end } else { at - 1 },
                        later: if at == end { 1 } else { at + 1 },
                        filled_at: if at == end { end } else { 0 },
                        is_listed: (at != end).into(),
                    };
                }
            });
        }
        Self { links }
    }

    fn end(&self) -> usize {
        self.links.len() - 1
    }

    /// The regions other than `head` that are not in the order, oldest first.
    pub fn set_aside(&self, head: usize) -> VecDeque<usize> {
        let is_aside = |&region: &usize| region != head && self.links[region].is_listed == 0;
        let mut aside: Vec<usize> = (0..self.end()).filter(is_aside).collect();
        aside.sort_by_key(|&region| std::cmp::Reverse(self.age(region)));
        aside.into()
    }

    fn push(&mut self, region: usize) {
        let end = self.end();
        let earlier = self.links.update(end, |link| {
            std::mem::replace(&mut link.earlier, region as u32)
        });
        self.links
            .update(earlier as usize, |link| link.later = region as u32);
        self.links.update(region, |link| {
            (link.earlier, link.later, link.is_listed) = (earlier, end as u32, 1)
        });
    }

    fn unlink(&mut self, region: usize) {
        let Link { earlier, later, .. } = self.links[region];
        self.links
            .update(earlier as usize, |link| link.later = later);
        self.links
            .update(later as usize, |link| link.earlier = earlier);
        self.links.update(region, |link| link.is_listed = 0);
    }

    /// Puts `region`, which has just been filled, last.
    pub fn add_filled(&mut self, region: usize) {
        let filled_at = self.links[self.end()].filled_at.wrapping_add(1);
        for at in [self.end(), region] {
            self.links.update(at, |link| link.filled_at = filled_at);
        }
        self.push(region);
    }

    /// How many regions have been filled since `region` was.
    pub fn age(&self, region: usize) -> usize {
        let now = self.links[self.end()].filled_at;
        now.wrapping_sub(self.links[region].filled_at) as usize
    }

    /// Puts `region` last, if it is in the order at all.
    pub fn touch(&mut self, region: usize) {
        if self.links[region].is_listed != 0 {
            self.unlink(region);
            self.push(region);
        }
    }

    /// Takes out the first region. The quarter that were filled last are passed over, so that the
    /// index is swept before the generation of any region comes round.
    pub fn take_first(&mut self) -> usize {
        let end = self.end();
        loop {
            let first = self.links[end].later as usize;
            self.unlink(first);
            if self.age(first) >= end / 4 {
                return first;
            }
            self.push(first);
        }
    }

    /// Checks the ring, and returns how many regions it has.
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
