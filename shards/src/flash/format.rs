//! The layouts of the superblock, a bucket and a region entry, as `docs/format.md` gives them.
//! Every decoder takes any bytes at all, and neither panics nor allocates.

use slabtier_io::PAGE_BYTES;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::record::Record;

/// The version of everything that is stored on flash.
pub const FORMAT_VERSION: u16 = 1;

const MAGIC: [u8; 8] = *b"slabtier";
const CHECKSUM_BYTES: usize = 4;

/// What stored bytes are expected to be. Bytes that another cache wrote, or that were meant for
/// another address or an earlier generation, fail their checksum like any other damage.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seal {
    pub cache_id: u64,
    pub address: u64,
    pub generation: u32,
}

impl Seal {
    fn checksum(self, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let seed = [self.cache_id, self.address, self.generation.into()].map(U64::new);
        crc32c::crc32c_append(crc32c::crc32c(seed.as_bytes()), body).to_le_bytes()
    }

    /// Sets the first bytes of `stored` to the checksum of the rest.
    pub fn apply(self, stored: &mut [u8]) {
        let (checksum, body) = stored.split_at_mut(CHECKSUM_BYTES);
        checksum.copy_from_slice(&self.checksum(body));
    }

    fn verifies(self, stored: &[u8]) -> bool {
        let parts = stored.split_first_chunk();
        parts.is_some_and(|(checksum, body)| *checksum == self.checksum(body))
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredSuperblock {
    magic: [u8; 8],
    version: U16,
    reserved: U16,
    shards: U32,
    cache_id: U64,
    hash_seed: U64,
    slice_bytes: U64,
    region_bytes: U32,
    regions: U32,
    buckets: U32,
    checksum: U32,
}

/// The first page of a flash file, which says whose it is and how it is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Superblock {
    pub shards: u32,
    pub cache_id: u64,
    pub hash_seed: u64,
    pub slice_bytes: u64,
    pub region_bytes: u32,
    pub regions: u32,
    pub buckets: u32,
}

/// Why a page is not a superblock that this version can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SuperblockError {
    /// It is something else, or cannot be told from something else.
    Foreign,
    /// It has this later format version.
    Newer(u16),
    /// It is ours, and fails its checksum.
    Damaged,
}

impl Superblock {
    /// The room that it takes at the start of the file.
    pub const BYTES: u64 = PAGE_BYTES as u64;

    /// Its stored form. The rest of its page is zeros.
    pub fn encode(&self) -> Vec<u8> {
        let mut stored = StoredSuperblock {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            reserved: U16::ZERO,
            shards: self.shards.into(),
            cache_id: self.cache_id.into(),
            hash_seed: self.hash_seed.into(),
            slice_bytes: self.slice_bytes.into(),
            region_bytes: self.region_bytes.into(),
            regions: self.regions.into(),
            buckets: self.buckets.into(),
            checksum: U32::ZERO,
        };
        stored.checksum = Self::checksum(&stored).into();
        stored.as_bytes().to_vec()
    }

    fn checksum(stored: &StoredSuperblock) -> u32 {
        crc32c::crc32c(&stored.as_bytes()[..size_of::<StoredSuperblock>() - CHECKSUM_BYTES])
    }

    /// Reads the start of a file.
    pub fn decode(page: &[u8]) -> Result<Self, SuperblockError> {
        let (stored, _) =
            StoredSuperblock::ref_from_prefix(page).map_err(|_| SuperblockError::Foreign)?;
        // A text that happens to start with our name has no zeros after it.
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
            cache_id: stored.cache_id.get(),
            hash_seed: stored.hash_seed.get(),
            slice_bytes: stored.slice_bytes.get(),
            region_bytes: stored.region_bytes.get(),
            regions: stored.regions.get(),
            buckets: stored.buckets.get(),
        })
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct BucketHeader {
    checksum: U32,
    version: U16,
    generation: U16,
    record_bytes: U16,
}

/// The room for records in a bucket.
pub(super) const BUCKET_ROOM_BYTES: usize = PAGE_BYTES - size_of::<BucketHeader>();

/// Fills `page` with a bucket of the encoded `records`.
pub(super) fn encode_bucket(page: &mut [u8], records: &[u8], seal: Seal) {
    let header = BucketHeader {
        checksum: U32::ZERO,
        version: FORMAT_VERSION.into(),
        generation: (seal.generation as u16).into(),
        record_bytes: (records.len() as u16).into(),
    };
    let (start, room) = page[..PAGE_BYTES].split_at_mut(size_of::<BucketHeader>());
    start.copy_from_slice(header.as_bytes());
    room[..records.len()].copy_from_slice(records);
    room[records.len()..].fill(0);
    seal.apply(&mut page[..size_of::<BucketHeader>() + records.len()]);
}

/// The encoded records of the bucket in `page`, if it is whole and is what `seal` expects.
pub(super) fn decode_bucket(page: &[u8], seal: Seal) -> Option<&[u8]> {
    let (header, room) = BucketHeader::ref_from_prefix(page).ok()?;
    let records = room.get(..header.record_bytes.get().into())?;
    let stored = &page[..size_of::<BucketHeader>() + records.len()];
    (header.version == FORMAT_VERSION && seal.verifies(stored)).then_some(records)
}

/// Each record in `bytes`, with its encoding, up to the first that does not decode.
pub(super) fn records(mut bytes: &[u8]) -> impl Iterator<Item = (Record<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let record = Record::decode(bytes)?;
        Some((record, bytes.split_off(..record.encoded_bytes())?))
    })
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct EntryHeader {
    checksum: U32,
    version: U16,
}

/// The size of `record` as an entry in a region, before padding.
pub(super) fn entry_bytes(record: &Record<'_>) -> usize {
    size_of::<EntryHeader>() + record.encoded_bytes()
}

/// Fills `out` with an entry and its padding. It is yet to be sealed.
pub(super) fn encode_entry(out: &mut [u8], record: &Record<'_>) {
    let header = EntryHeader {
        checksum: U32::ZERO,
        version: FORMAT_VERSION.into(),
    };
    let (entry, padding) = out.split_at_mut(entry_bytes(record));
    let (start, rest) = entry.split_at_mut(size_of::<EntryHeader>());
    start.copy_from_slice(header.as_bytes());
    record.encode(rest);
    padding.fill(0);
}

/// How long the entry at the start of `bytes` says that it is.
pub(super) fn claimed_entry_bytes(bytes: &[u8]) -> Option<usize> {
    let (header, rest) = EntryHeader::ref_from_prefix(bytes).ok()?;
    let record_bytes = Record::claimed_bytes(rest).filter(|_| header.version == FORMAT_VERSION)?;
    Some(size_of::<EntryHeader>() + record_bytes)
}

/// The entry at the start of `bytes`, which have not left memory.
pub(super) fn decode_unsealed_entry(bytes: &[u8]) -> Option<Record<'_>> {
    let (header, rest) = EntryHeader::ref_from_prefix(bytes).ok()?;
    Record::decode(rest).filter(|_| header.version == FORMAT_VERSION)
}

/// The entry at the start of `bytes`, if it is whole and is what `seal` expects.
pub(super) fn decode_entry(bytes: &[u8], seal: Seal) -> Option<Record<'_>> {
    decode_unsealed_entry(bytes).filter(|record| seal.verifies(&bytes[..entry_bytes(record)]))
}

/// The same entry's record, still encoded.
pub(super) fn entry_record(bytes: &[u8], seal: Seal) -> Option<&[u8]> {
    decode_entry(bytes, seal).map(|record| &bytes[size_of::<EntryHeader>()..entry_bytes(&record)])
}
