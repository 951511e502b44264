//! The superblock: the first page of a flash file, as `docs/format.md` specifies it.

use std::mem::offset_of;

use slabtier_io::PAGE_BYTES;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::config::{FlashConfig, MAX_PAIRS, PairConfig};
use super::format::FORMAT_VERSION;
use crate::persistence::RunRecord;

const MAGIC: [u8; 8] = *b"slabtier";
const PAIR_FIELDS: usize = 8;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredSuperblock {
    magic: [u8; 8],
    version: U16,
    reserved: U16,
    shards: U32,
    hash_seed: U64,
    slice_bytes: U64,
    pairs: [[U32; PAIR_FIELDS]; MAX_PAIRS],
    checksum: U32,
    /// Format 1 ends before this field.
    planned_bytes: U64,
    pooled_pairs: U32,
    /// Covers all that is before it.
    second_checksum: U32,
}

/// The first page of a flash file, which identifies the file as a cache and gives its layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Superblock {
    pub shards: u32,
    pub hash_seed: u64,
    pub slice_bytes: u64,
    /// The size of slice that the pools of extents were planned for, if there are any.
    pub planned_bytes: Option<u64>,
    /// One bit for each pair, which is set if the pair has a pool of extents.
    pub pooled_pairs: u32,
    /// The sizes of each engine pair in a slice. Unused pairs are zeros.
    pub pairs: [[u32; PAIR_FIELDS]; MAX_PAIRS],
}

/// Why a page is not a superblock that this version can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SuperblockError {
    /// The page is not a superblock, or is too damaged to be recognized as one.
    Foreign,
    /// The superblock has this format version, which is later than this library's.
    Newer(u16),
    /// The page is a superblock, but fails its checksum.
    Damaged,
}

impl Superblock {
    /// The space that the superblock takes at the start of the file.
    pub const BYTES: u64 = PAGE_BYTES as u64;

    /// Where the shards' slices start: after the superblock and the run record.
    pub const SLICES_OFFSET: u64 = Self::BYTES + RunRecord::MAX_BYTES as u64;

    pub(super) fn fields_of(pair: &PairConfig) -> [u32; PAIR_FIELDS] {
        let PairConfig { large, small, .. } = pair;
        let fields = [
            pair.large_item_bytes,
            large.region_bytes,
            large.regions,
            small.bucket_bytes,
            small.buckets,
            small.log.map_or(0, |log| log.segment_pages),
            small.log.map_or(0, |log| log.segments),
            small.log.map_or(0, |log| log.partitions),
        ];
        fields.map(|field| field as u32)
    }

    /// Whether the pair numbered `pair` has a pool of extents.
    pub fn has_pool(&self, pair: usize) -> bool {
        self.pooled_pairs >> pair & 1 == 1
    }

    pub(super) fn regions_of_first_pair(&self) -> usize {
        let [_, _, regions, ..] = self.pairs[0];
        regions as usize
    }

    /// The superblock of a cache with `shards` slices, each laid out like `flash`.
    pub fn new(flash: &FlashConfig, shards: usize, hash_seed: u64) -> Self {
        let fields = |nth| {
            flash
                .pairs
                .get(nth)
                .map(Self::fields_of)
                .unwrap_or_default()
        };
        Self {
            shards: shards as u32,
            hash_seed,
            slice_bytes: flash.request.bytes,
            planned_bytes: flash.request.planned_bytes,
            pooled_pairs: (flash.pairs.iter().rev()).fold(0, |bits, pair| {
                bits << 1 | u32::from(pair.extents.is_some())
            }),
            pairs: std::array::from_fn(fields),
        }
    }

    /// The stored form. The rest of the page must be zeros.
    pub fn encode(&self) -> Vec<u8> {
        let mut stored = StoredSuperblock {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            reserved: U16::ZERO,
            shards: self.shards.into(),
            hash_seed: self.hash_seed.into(),
            slice_bytes: self.slice_bytes.into(),
            pairs: self.pairs.map(|fields| fields.map(U32::new)),
            checksum: U32::ZERO,
            planned_bytes: self.planned_bytes.unwrap_or(0).into(),
            pooled_pairs: self.pooled_pairs.into(),
            second_checksum: U32::ZERO,
        };
        stored.checksum = Self::checksum(&stored, offset_of!(StoredSuperblock, checksum)).into();
        stored.second_checksum =
            Self::checksum(&stored, offset_of!(StoredSuperblock, second_checksum)).into();
        stored.as_bytes().to_vec()
    }

    fn checksum(stored: &StoredSuperblock, bytes: usize) -> u32 {
        crc32c::crc32c(&stored.as_bytes()[..bytes])
    }

    /// Decodes the first page of a file.
    ///
    /// # Errors
    ///
    /// Fails if the page is not a superblock, has a later format version, or fails its checksum.
    pub fn decode(page: &[u8]) -> Result<Self, SuperblockError> {
        let (stored, _) =
            StoredSuperblock::ref_from_prefix(page).map_err(|_| SuperblockError::Foreign)?;
        // A text file that happens to start with the magic word has no zeros after it.
        if stored.magic != MAGIC || stored.reserved != 0 || stored.version == 0 {
            return Err(SuperblockError::Foreign);
        }
        if stored.version > FORMAT_VERSION {
            return Err(SuperblockError::Newer(stored.version.get()));
        }
        let has_pools = stored.version > 1;
        if stored.checksum != Self::checksum(stored, offset_of!(StoredSuperblock, checksum))
            || (has_pools
                && stored.second_checksum
                    != Self::checksum(stored, offset_of!(StoredSuperblock, second_checksum)))
        {
            return Err(SuperblockError::Damaged);
        }
        Ok(Self {
            shards: stored.shards.get(),
            hash_seed: stored.hash_seed.get(),
            slice_bytes: stored.slice_bytes.get(),
            planned_bytes: Some(stored.planned_bytes.get()).filter(|&bytes| has_pools && bytes > 0),
            pooled_pairs: if has_pools {
                stored.pooled_pairs.get()
            } else {
                0
            },
            pairs: stored.pairs.map(|fields| fields.map(U32::get)),
        })
    }
}
