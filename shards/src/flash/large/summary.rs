//! The stored form of a *summary page*, which lists entries of write-once pools so that a run without tables
//! can find them again. A region's summary pages run backward from its end. `docs/format.md` has the layout.

use slabtier_io::{IoBuf, PAGE_BYTES};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::persistence::digest;
use crate::{KeyHash, PoolId};

const VERSION: u16 = 1;
const CHECKSUM_BYTES: usize = 8;
pub(super) const LINES_PER_PAGE: usize =
    (PAGE_BYTES - size_of::<SummaryHeader>()) / size_of::<SummaryLine>();

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SummaryHeader {
    checksum: U64,
    version: U16,
    lines: U16,
    generation: U32,
    regions_id: U64,
    serial: U64,
    first_valid_serial: U64,
}

/// Says where the region has an item, or that an item in any region has been removed.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct SummaryLine {
    hash: U64,
    pool: U32,
    offset: U32,
    /// Zero for a removal.
    bytes: U32,
}

impl SummaryLine {
    pub fn entry(hash: KeyHash, pool: PoolId, offset: usize, bytes: usize) -> Self {
        Self {
            hash: hash.0.into(),
            pool: pool.0.into(),
            offset: (offset as u32).into(),
            bytes: (bytes as u32).into(),
        }
    }

    pub fn removal(hash: KeyHash, pool: PoolId) -> Self {
        Self::entry(hash, pool, 0, 0)
    }

    pub fn hash(self) -> KeyHash {
        KeyHash(self.hash.get())
    }

    pub fn pool(self) -> PoolId {
        PoolId(self.pool.get())
    }

    /// The entry's offset in the region and its size, unless this is a removal.
    pub fn place(self) -> Option<(usize, usize)> {
        (self.bytes != 0).then(|| (self.offset.get() as usize, self.bytes.get() as usize))
    }
}

/// What a summary page says besides its lines.
#[derive(Clone, Copy)]
pub(in crate::flash) struct SummaryLabel {
    /// With `regions_id`, this seeds the checksums of the listed entries.
    pub generation: u32,
    pub regions_id: u64,
    /// Orders all the summary pages of a shard, through all its runs.
    pub serial: u64,
    /// Pages with lower serials are from before the shard's flash was last emptied.
    pub first_valid_serial: u64,
}

/// The checksum of `page` at `address`. The `secret` keeps a user's value from passing for a page.
fn checksum(page: &[u8], secret: u64, address: u64) -> u64 {
    xxh3_64_with_seed(&page[CHECKSUM_BYTES..], digest(&[secret, address]))
}

pub(super) fn encode(
    label: SummaryLabel,
    lines: &[SummaryLine],
    secret: u64,
    address: u64,
) -> IoBuf {
    let header = SummaryHeader {
        checksum: U64::ZERO,
        version: VERSION.into(),
        lines: (lines.len() as u16).into(),
        generation: label.generation.into(),
        regions_id: label.regions_id.into(),
        serial: label.serial.into(),
        first_valid_serial: label.first_valid_serial.into(),
    };
    let mut page = IoBuf::new(PAGE_BYTES);
    let (start, rest) = page.split_at_mut(size_of::<SummaryHeader>());
    start.copy_from_slice(header.as_bytes());
    rest[..size_of_val(lines)].copy_from_slice(lines.as_bytes());
    let checksum = checksum(&page, secret, address);
    page[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_le_bytes());
    page
}

/// The contents of `page`, which may hold anything, if it is the summary page for `address`.
pub(super) fn decode(
    page: &[u8],
    secret: u64,
    address: u64,
) -> Option<(SummaryLabel, &[SummaryLine])> {
    let (header, rest) = SummaryHeader::ref_from_prefix(page).ok()?;
    (header.version == VERSION && header.checksum == checksum(page, secret, address))
        .then_some(())?;
    let (lines, _) =
        <[SummaryLine]>::ref_from_prefix_with_elems(rest, header.lines.get().into()).ok()?;
    let label = SummaryLabel {
        generation: header.generation.get(),
        regions_id: header.regions_id.get(),
        serial: header.serial.get(),
        first_valid_serial: header.first_valid_serial.get(),
    };
    Some((label, lines))
}
