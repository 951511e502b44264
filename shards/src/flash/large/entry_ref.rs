//! What a slot of the regions' index holds.
//!
//! A slot has a tag in place of the key, so two keys can collide. They then displace each other.
//! That loses an item but never returns a wrong one, because a read compares the key on flash.
//!
//! A slot also has the low bits of its region's generation, and is *live* only while those match.
//! Reclaiming a region therefore kills its slots without visiting them.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::RegionOffset;
use super::table::{RegionTable, SLOT_GENERATIONS};
use crate::KeyHash;
use crate::item::key::Salt;

pub(super) const TAG_SHIFT: u32 = 43;
const GENERATION_SHIFT: u32 = 40;
const GENERATION_MASK: u32 = SLOT_GENERATIONS - 1;
const SIZE_SHIFT: u32 = 32;

/// The contents of a slot: a reference to an entry in a region.
///
/// From the top bit: the tag (21 bits), the low bits of the region's generation (3), the size (8),
/// and the position in units (32). Zero is an empty slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub(super) struct EntryRef(u64);

pub(super) fn tag_of(hash: KeyHash) -> u64 {
    (hash.mixed(Salt::RegionTag) >> TAG_SHIFT).max(1)
}

impl EntryRef {
    pub const EMPTY: Self = Self(0);

    /// `sectors` is the number of 512-byte sectors that the entry touches. It is stored exactly up
    /// to 128, and above that it is rounded up by at most a sixteenth.
    pub fn new(hash: KeyHash, unit: u32, sectors: usize, generation: u32) -> Self {
        let size = if sectors <= 128 {
            sectors
        } else {
            let exponent = sectors.ilog2() as usize - 7;
            128 + exponent * 16 + (sectors.div_ceil(8 << exponent) - 16)
        };
        let size = u8::try_from(size).expect("an entry is at most a slab");
        Self(
            tag_of(hash) << TAG_SHIFT
                | u64::from(generation & GENERATION_MASK) << GENERATION_SHIFT
                | u64::from(size) << SIZE_SHIFT
                | u64::from(unit),
        )
    }

    /// A reference to the entry of `bytes` at `start`, in its region's current generation.
    #[inline]
    pub fn at(hash: KeyHash, start: RegionOffset, bytes: usize, regions: &RegionTable) -> Self {
        let (unit, generation) = (
            regions.geometry().unit_of(start),
            regions.generation(start.region),
        );
        Self::new(hash, unit, start.sectors_for(bytes), generation)
    }

    #[inline]
    pub fn tag(self) -> u64 {
        self.0 >> TAG_SHIFT
    }

    #[inline]
    pub fn unit(self) -> usize {
        self.0 as u32 as usize
    }

    pub fn sectors(self) -> usize {
        match usize::from((self.0 >> SIZE_SHIFT) as u8) {
            exact @ ..128 => exact,
            size => (16 + size % 16) * (8 << (size / 16 - 8)),
        }
    }

    /// Whether this refers to an entry that was written in `generation` of its region.
    #[inline]
    pub fn is_from(self, generation: u32) -> bool {
        let own = (self.0 >> GENERATION_SHIFT) as u32;
        self != Self::EMPTY && (own ^ generation) & GENERATION_MASK == 0
    }

    #[inline]
    pub fn start(self, regions: &RegionTable) -> RegionOffset {
        regions.geometry().at_unit(self.unit())
    }

    pub fn address(self, regions: &RegionTable) -> u64 {
        regions.geometry().address_of(self.start(regions))
    }

    #[inline]
    pub fn is_live(self, regions: &RegionTable) -> bool {
        self.is_from(regions.generation(self.start(regions).region))
    }

    /// Whether this is a live reference to the entry at `address`.
    pub fn is_live_at(self, address: u64, regions: &RegionTable) -> bool {
        self.is_live(regions) && self.address(regions) == address
    }
}
