//! The superblock: the first page of a flash file, as `docs/format.md` specifies it.

use slabtier_io::PAGE_BYTES;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::config::{FlashConfig, MAX_PAIRS, PairConfig};
use super::format::{CHECKSUM_BYTES, FORMAT_VERSION};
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
}

/// The first page of a flash file, which identifies the file as a cache and gives its layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Superblock {
    pub shards: u32,
    pub hash_seed: u64,
    pub slice_bytes: u64,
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
        };
        stored.checksum = Self::checksum(&stored).into();
        stored.as_bytes().to_vec()
    }

    fn checksum(stored: &StoredSuperblock) -> u32 {
        crc32c::crc32c(&stored.as_bytes()[..size_of::<StoredSuperblock>() - CHECKSUM_BYTES])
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
        if stored.checksum != Self::checksum(stored) {
            return Err(SuperblockError::Damaged);
        }
        Ok(Self {
            shards: stored.shards.get(),
            hash_seed: stored.hash_seed.get(),
            slice_bytes: stored.slice_bytes.get(),
            pairs: stored.pairs.map(|fields| fields.map(U32::get)),
        })
    }
}
