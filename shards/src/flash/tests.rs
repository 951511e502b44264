//! Properties of the stored formats. The decoders return borrowed bytes, so no length read from
//! flash can cause an allocation. These tests show that none causes a panic, even with a valid
//! checksum.

use proptest::collection::vec;
use proptest::prelude::*;
use slabtier_io::PAGE_BYTES;

use super::format::{self, ChecksumSeed};
use super::large::RegionScan;
use super::superblock::{Superblock, SuperblockError};
use crate::item::record::{Kind, Meta, Record};
use crate::testing::seeded;
use crate::{Expiry, PoolId};

pub(super) const SEED: ChecksumSeed = ChecksumSeed {
    cache_id: 1,
    address: 4096,
    generation: 3,
    tenant: 0,
};

/// Random bytes that are mostly small numbers, and so often look like valid lengths and versions.
pub(super) fn plausible_bytes(len: std::ops::Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    vec(
        prop_oneof![4 => Just(0u8), 2 => 0..4u8, 1 => any::<u8>()],
        len,
    )
}

fn entry_of(record: &Record<'_>) -> Vec<u8> {
    let mut entry = vec![0; format::entry_bytes(record)];
    format::encode_entry(&mut entry, record);
    SEED.write_checksum(&mut entry);
    entry
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn no_bytes_make_a_decoder_panic(mut bytes in plausible_bytes(0..300), has_checksum in any::<bool>()) {
        if has_checksum && bytes.len() >= 4 {
            SEED.write_checksum(&mut bytes);
        }
        let records = [
            Record::decode(&bytes),
            format::decode_entry(&bytes, SEED),
            format::decode_unverified_entry(&bytes),
        ];
        prop_assert!(records.iter().flatten().all(|record| record.encoded_bytes() <= bytes.len()));
        prop_assert!(format::decode_bucket(&bytes, SEED).is_none_or(|records| records.len() < bytes.len()));
        let mut scan = RegionScan::new(SEED, bytes.len().next_multiple_of(PAGE_BYTES), 64);
        scan.buffer()[..bytes.len()].copy_from_slice(&bytes);
        scan.parse();
        prop_assert!(scan.entries().count() <= 1);
        prop_assert!(Superblock::decode(&[b"slabtier", &bytes[..]].concat()).is_err());
    }

    #[test]
    fn an_entry_decodes_to_its_record_and_not_after_any_change(
        key in vec(any::<u8>(), 1..50),
        value in vec(any::<u8>(), 0..200),
        (expiry, version) in any::<(Option<u64>, Option<u64>)>(),
        pool in prop_oneof![Just(0), any::<u32>()],
        kind in prop_oneof![Just(Kind::Whole), Just(Kind::Chain), Just(Kind::Piece)],
        place in any::<usize>(),
    ) {
        let meta = Meta { kind, expiry: expiry.map(Expiry::at), version: version.map(Into::into) };
        let record = Record { pool: PoolId(pool), key: &key, value: &value, meta };
        let mut entry = entry_of(&record);
        prop_assert_eq!(format::decode_entry(&entry, SEED), Some(record));
        let key_end = entry.len() - value.len();
        prop_assert_eq!(format::decode_unverified_key(&entry[..key_end]), Some(record.into()));
        prop_assert_eq!(format::decode_unverified_key(&entry[..place % key_end]), None);
        let others = [ChecksumSeed { cache_id: 2, ..SEED }, ChecksumSeed { address: 0, ..SEED }, ChecksumSeed { generation: 2, ..SEED }, ChecksumSeed { tenant: 1, ..SEED }];
        prop_assert!(others.iter().all(|&seed| format::decode_entry(&entry, seed).is_none()));
        prop_assert_eq!(format::decode_entry(&entry[..place % entry.len()], SEED), None);
        let bit = place % (entry.len() * 8);
        entry[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(format::decode_entry(&entry, SEED), None);
    }

    #[test]
    fn a_superblock_decodes_to_itself_and_not_after_a_flipped_bit(
        (shards, pooled_pairs, pairs) in any::<(u32, u32, [[u32; 8]; 8])>(),
        (hash_seed, slice_bytes) in any::<(u64, u64)>(),
        planned_bytes in proptest::option::of(1..u64::MAX),
        place in any::<usize>(),
    ) {
        let superblock = Superblock { shards, hash_seed, slice_bytes, planned_bytes, pooled_pairs, pairs };
        let mut stored = superblock.encode();
        prop_assert_eq!(Superblock::decode(&stored), Ok(superblock));
        let bit = place % (stored.len() * 8);
        stored[bit / 8] ^= 1 << (bit % 8);
        let error = Superblock::decode(&stored).unwrap_err();
        prop_assert_eq!(error == SuperblockError::Damaged, bit / 8 >= 12);
    }
}

#[test]
fn stored_forms_are_the_documented_bytes() {
    let record = Record {
        pool: PoolId(5),
        key: b"k",
        value: b"vv",
        meta: Meta {
            kind: Kind::Chain,
            expiry: Some(Expiry::at(0x0102)),
            version: Some(9.into()),
        },
    };
    let encoded = [
        &[1, 0xe0, 2, 0, 0, 1, 5, 0, 0, 0][..],
        &0x0102u64.to_le_bytes(),
        &9u64.to_le_bytes(),
        b"kvv",
    ]
    .concat();
    let seed = [1u64, 4096, 3].map(u64::to_le_bytes).concat();
    let with_checksum = |body: &[u8]| {
        let checksum = crc32c::crc32c(&[&seed[..], body].concat());
        [&checksum.to_le_bytes()[..], body].concat()
    };
    assert_eq!(
        entry_of(&record),
        with_checksum(&[&[1, 0], &encoded[..]].concat())
    );

    let mut page = vec![0xff; PAGE_BYTES];
    format::encode_bucket(&mut page, &encoded, SEED);
    let mut expected = with_checksum(&[&[1, 0, 3, 0, 29, 0], &encoded[..]].concat());
    expected.resize(PAGE_BYTES, 0);
    assert_eq!(page, expected);
}

#[test]
fn entries_are_padded_to_a_page_only_where_that_costs_a_sixteenth() {
    let ends = [(0, 8036), (0, 7600), (4096, 3900), (64, 100)];
    assert_eq!(
        ends.map(|(offset, bytes)| format::next_entry_offset(offset, bytes, 64)),
        [8192, 7616, 8192, 192]
    );
}
