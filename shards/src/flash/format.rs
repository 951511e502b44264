//! The stored layouts of a bucket, a log page and a region entry, as `docs/format.md` specifies
//! them. Every decoder accepts arbitrary bytes without panicking, and allocates nothing by a stored length.

use std::ops::Range;

use slabtier_io::PAGE_BYTES;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::item::record::{Record, StoredKey};

/// The version of the label, the superblock and the run record, which tells a release whether it can
/// open a cache at all. Every other structure has a version of its own.
pub const FORMAT_VERSION: u16 = 2;
const BUCKET_VERSION: u16 = 1;
const ENTRY_VERSION: u16 = 1;

/// Where a record has the length of its value.
const VALUE_LENGTH_FIELD: Range<usize> = 2..5;
const CHECKSUM_BYTES: usize = 4;
/// An item counts as at least this much of a bucket or a log page, which bounds their item counts.
pub(super) const MIN_ITEM_BYTES: usize = 16;

/// The identity of a stored structure, which is included in its checksum. Bytes from another cache,
/// another address or an earlier generation therefore fail their checksum like any other damage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChecksumSeed {
    pub cache_id: u64,
    pub address: u64,
    pub generation: u32,
    /// Tells apart the structures that can have one address in turn, each with generations of its own:
    /// log segments and runs of buckets in a pool of extents. It is zero for all others.
    pub tenant: u32,
}

impl ChecksumSeed {
    /// The seed of the same generation, `bytes` further along the device.
    pub fn offset_by(self, bytes: usize) -> Self {
        Self {
            address: self.address + bytes as u64,
            ..self
        }
    }

    fn checksum(self, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let generation = u64::from(self.tenant) << 32 | u64::from(self.generation);
        let seed = [self.cache_id, self.address, generation].map(U64::new);
        crc32c::crc32c_append(crc32c::crc32c(seed.as_bytes()), body).to_le_bytes()
    }

    /// Sets the first bytes of `stored` to the checksum of the rest.
    pub fn write_checksum(self, stored: &mut [u8]) {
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
struct BucketHeader {
    checksum: U32,
    version: U16,
    generation: U16,
    record_bytes: U16,
}

/// The size of the header before a bucket's records. A log page has the same layout as a bucket.
pub(super) const BUCKET_HEADER_BYTES: usize = size_of::<BucketHeader>();

/// The room for records in a bucket of `bucket_bytes`.
pub(super) fn bucket_room_bytes(bucket_bytes: usize) -> usize {
    bucket_bytes - BUCKET_HEADER_BYTES
}

/// The most items in a bucket, or in a page of the log.
pub(super) fn max_bucket_items(bucket_bytes: usize) -> usize {
    bucket_room_bytes(bucket_bytes) / MIN_ITEM_BYTES
}

/// Fills `page` with a bucket of the encoded `records`.
pub(super) fn encode_bucket(page: &mut [u8], records: &[u8], seed: ChecksumSeed) {
    page[BUCKET_HEADER_BYTES..][..records.len()].copy_from_slice(records);
    finish_bucket(page, records.len(), seed);
}

/// Adds the header, the padding and the checksum to `page`, whose `record_bytes` of records are
/// already in place.
pub(super) fn finish_bucket(page: &mut [u8], record_bytes: usize, seed: ChecksumSeed) {
    let header = BucketHeader {
        checksum: U32::ZERO,
        version: BUCKET_VERSION.into(),
        generation: (seed.generation as u16).into(),
        record_bytes: (record_bytes as u16).into(),
    };
    let (stored, padding) = page.split_at_mut(BUCKET_HEADER_BYTES + record_bytes);
    stored[..BUCKET_HEADER_BYTES].copy_from_slice(header.as_bytes());
    padding.fill(0);
    seed.write_checksum(stored);
}

/// The encoded records of the bucket in `page`, if its checksum matches `seed`.
pub(super) fn decode_bucket(page: &[u8], seed: ChecksumSeed) -> Option<&[u8]> {
    let (header, room) = BucketHeader::ref_from_prefix(page).ok()?;
    let records = room.get(..header.record_bytes.get().into())?;
    let stored = &page[..size_of::<BucketHeader>() + records.len()];
    (header.version == BUCKET_VERSION && seed.verifies(stored)).then_some(records)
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

/// Where the next entry starts, after an entry of `bytes` at `offset`. It starts on a page if the
/// padding is at most a sixteenth of the entry: devices read whole pages faster, and items of one
/// size then stay aligned.
pub(super) fn next_entry_offset(offset: usize, bytes: usize, unit_bytes: usize) -> usize {
    let end = offset + bytes.next_multiple_of(unit_bytes);
    let page_end = end.next_multiple_of(PAGE_BYTES);
    if page_end - end <= bytes / 16 {
        page_end
    } else {
        end
    }
}

/// Fills `out` with an entry and its padding. The flush executor adds the checksum later.
pub(super) fn encode_entry(out: &mut [u8], record: &Record<'_>) {
    let header = EntryHeader {
        checksum: U32::ZERO,
        version: ENTRY_VERSION.into(),
    };
    let (entry, padding) = out.split_at_mut(entry_bytes(record));
    let (start, rest) = entry.split_at_mut(size_of::<EntryHeader>());
    start.copy_from_slice(header.as_bytes());
    record.encode(rest);
    padding.fill(0);
}

/// The size of the entry at the start of `bytes`, according to its unverified headers.
pub(super) fn claimed_entry_bytes(bytes: &[u8]) -> Option<usize> {
    let (header, rest) = EntryHeader::ref_from_prefix(bytes).ok()?;
    let record_bytes = Record::claimed_bytes(rest).filter(|_| header.version == ENTRY_VERSION)?;
    Some(size_of::<EntryHeader>() + record_bytes)
}

/// The entry at the start of `bytes`, without a look at its checksum. Use this only for bytes that
/// have not left memory, or that have already been verified.
pub(super) fn decode_unverified_entry(bytes: &[u8]) -> Option<Record<'_>> {
    let (header, rest) = EntryHeader::ref_from_prefix(bytes).ok()?;
    Record::decode(rest).filter(|_| header.version == ENTRY_VERSION)
}

/// The key of the entry at the start of `bytes`, which need not hold the value. Nothing is
/// verified.
pub(super) fn decode_unverified_key(bytes: &[u8]) -> Option<StoredKey> {
    let mut without_value = bytes.to_vec();
    without_value
        .get_mut(size_of::<EntryHeader>()..)?
        .get_mut(VALUE_LENGTH_FIELD)?
        .fill(0);
    decode_unverified_entry(&without_value).map(StoredKey::from)
}

/// The entry at the start of `bytes`, if its checksum matches `seed`.
pub(super) fn decode_entry(bytes: &[u8], seed: ChecksumSeed) -> Option<Record<'_>> {
    decode_unverified_entry(bytes).filter(|record| seed.verifies(&bytes[..entry_bytes(record)]))
}

/// Like [`decode_entry`], but returns the record still encoded.
pub(super) fn entry_record(bytes: &[u8], seed: ChecksumSeed) -> Option<&[u8]> {
    decode_entry(bytes, seed).map(|record| &bytes[size_of::<EntryHeader>()..entry_bytes(&record)])
}
