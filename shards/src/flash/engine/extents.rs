//! A pair's space as a pool of equal *extents*, which its engines take and give back.
//!
//! An extent that changes hands still has its old bytes. They never verify, because a checksum's seed
//! names its [tenant](crate::flash::format::ChecksumSeed::tenant) as well as its generation.

use std::cell::RefCell;
use std::rc::Rc;

use bitvec::vec::BitVec;

use crate::raw::{IndexStore, StoredTable};

/// The large-item engine keeps this many extents, whatever the traffic.
pub(in crate::flash) const MIN_REGIONS: usize = 2;

/// What an extent is used for. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::flash) enum ExtentUse {
    Region = 1,
    Log,
    Buckets,
}

const FREE: u8 = 0;

/// Where the extents, or the regions of a fixed split, are on the device.
#[derive(Clone, Copy)]
pub(in crate::flash) struct ExtentMap {
    pub first_address: u64,
    /// The distance from the start of one extent to the start of the next.
    pub stride_bytes: u64,
}

impl ExtentMap {
    #[inline]
    pub fn address_of(self, extent: usize) -> u64 {
        self.first_address + extent as u64 * self.stride_bytes
    }

    /// The extent that has `address`, and the offset in that extent.
    pub fn extent_at(self, address: u64) -> (usize, usize) {
        let (bytes, stride_bytes) = (address - self.first_address, self.stride_bytes);
        (
            (bytes / stride_bytes) as usize,
            (bytes % stride_bytes) as usize,
        )
    }
}

pub(in crate::flash) type SharedExtents = Rc<RefCell<ExtentPool>>;

pub(in crate::flash) struct ExtentPool {
    /// The [`ExtentUse`] of each extent that a resize could ever add, or [`FREE`].
    uses: StoredTable<u8>,
    /// One bit for each extent that the device has now.
    free: BitVec,
    /// How many of those extents are free, and how many have each use.
    counts: [usize; 4],
    /// The small-item engine is waiting for an extent.
    is_wanted: bool,
}

impl ExtentPool {
    /// A pool of `count` extents. If an earlier run had more, the engines must
    /// [give back](Self::give_back) the rest as they recover.
    pub fn new(count: usize, max_count: usize, store: &IndexStore) -> SharedExtents {
        let uses: StoredTable<u8> = store.persistent_table(max_count);
        let mut counts = [0; 4];
        (uses[..count].iter()).for_each(|&usage| counts[usize::from(usage)] += 1);
        Rc::new(RefCell::new(Self {
            free: uses[..count].iter().map(|&usage| usage == FREE).collect(),
            uses,
            counts,
            is_wanted: false,
        }))
    }

    /// How many extents the device has.
    pub fn total(&self) -> usize {
        self.free.len()
    }

    pub fn free_count(&self) -> usize {
        self.counts[usize::from(FREE)]
    }

    pub fn count(&self, usage: ExtentUse) -> usize {
        self.counts[usage as usize]
    }

    /// The extents that have `usage`, including any that a resize has cut off.
    pub fn extents_of(&self, usage: ExtentUse) -> Vec<usize> {
        let has_usage = |&extent: &usize| self.uses[extent] == usage as u8;
        (0..self.uses.len()).filter(has_usage).collect()
    }

    /// Whether so few extents are free that the engines should return what they do not need.
    pub fn is_short(&self) -> bool {
        self.free_count() <= (self.total() / 16).max(MIN_REGIONS)
    }

    /// The extent that [`take`](Self::take) would return. It is the first on the device, so that a cache
    /// which is not full loses little if the device shrinks.
    pub fn first_free(&self) -> Option<usize> {
        (self.free_count() > 0).then(|| self.free.first_one())?
    }

    /// Takes a free extent. The large-item engine does not get one that the other engine is waiting for.
    pub fn take(&mut self, usage: ExtentUse) -> Option<usize> {
        let promised = usize::from(usage == ExtentUse::Region && self.is_wanted);
        let extent = self.first_free().filter(|_| self.free_count() > promised)?;
        self.set_use(extent, usage as u8);
        Some(extent)
    }

    /// Takes the free `extent` for the large-item engine.
    pub fn take_as_region(&mut self, extent: usize) {
        self.set_use(extent, ExtentUse::Region as u8);
    }

    /// Frees `extent`. No write to it may be in flight.
    pub fn give_back(&mut self, extent: usize) {
        self.set_use(extent, FREE);
    }

    fn set_use(&mut self, extent: usize, usage: u8) {
        let before = self.uses.replace(extent, usage);
        if extent < self.total() {
            self.counts[usize::from(before)] -= 1;
            self.counts[usize::from(usage)] += 1;
            self.free.set(extent, usage == FREE);
        }
    }

    /// Asks the large-item engine for an extent. False if that engine has none to spare.
    pub fn ask_for_region(&mut self) -> bool {
        self.is_wanted = self.count(ExtentUse::Region) > MIN_REGIONS;
        self.is_wanted
    }

    pub fn stop_asking(&mut self) {
        self.is_wanted = false;
    }

    /// Whether the large-item engine should give an extent back.
    #[inline]
    pub fn is_region_owed(&self) -> bool {
        self.is_wanted && self.free_count() == 0 && self.count(ExtentUse::Region) > MIN_REGIONS
    }
}
