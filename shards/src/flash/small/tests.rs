//! Properties of Bloom filters and of merge jobs.

use proptest::prelude::*;
use slabtier_io::PAGE_BYTES;

use super::filter;
use super::merge_job::{MergeJob, RecordList};
use crate::flash::config::SmallConfig;
use crate::flash::engine::{JobOutcome, JobRead, JobWrites};
use crate::flash::format::{self, ChecksumSeed};
use crate::flash::tests::{SEED, plausible_bytes};
use crate::testing::seeded;
use crate::{KeyHash, KeyHasher};

const WITHOUT_LOG: SmallConfig = SmallConfig {
    buckets: 1,
    bucket_bytes: PAGE_BYTES,
    filter_bytes: 24,
    expected_item_bytes: 124,
    staged_changes: 1,
    staged_bytes: 0,
    writes: 1,
    log: None,
};

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_checksummed_bucket_of_any_bytes_merges_into_a_valid_one(
        records in prop_oneof![
            plausible_bytes(0..format::bucket_room_bytes(PAGE_BYTES)),
            // More records than a bucket may have.
            Just([1, 0, 0, 0, 0, 0, b'k'].repeat(500)),
        ],
    ) {
        let (hasher, mut merge) = (KeyHasher::new(1), MergeJob::new(&WITHOUT_LOG, true));
        merge.reset(0..1, SEED, 0);
        merge.add_bucket(&[0; 28], 0);
        merge.state_mut(0).set_generation(SEED.generation as u16);
        merge.state_mut(0).set_items([KeyHash::default()].into_iter());
        prop_assert!(merge.add_change(hasher.key(b"new").hash, &[3, 0, 0, 0, 0, 0, b'n', b'e', b'w']));
        prop_assert_eq!(merge.prepare_read(), JobRead::prefix(SEED.address, PAGE_BYTES));
        format::encode_bucket(merge.buffer(), &records, SEED);

        let mut outcome = JobOutcome { read_bytes: PAGE_BYTES, ..JobOutcome::default() };
        let writes = merge.execute(&hasher, &mut RecordList::default(), &mut outcome);
        let is_one_write = matches!(writes, JobWrites::Ranges { ranges, .. } if ranges.len() == 1);
        prop_assert!(is_one_write && !outcome.is_damaged);
        let page = merge.buffer().to_vec();
        let merged = format::decode_bucket(&page, ChecksumSeed { generation: 4, ..SEED }).unwrap();
        let merged: Vec<_> = format::records(merged).map(|(record, _)| record).collect();
        let state = merge.state_mut(0);
        prop_assert_eq!((merged.len(), merged[merged.len() - 1].key), (state.items(), &b"new"[..]));
        prop_assert!(merged.iter().all(|record| state.may_hold(record.key(&hasher).hash)));
    }
}

#[test]
fn a_full_filter_errs_on_few_absent_keys() {
    let hash_of = |key: u32| KeyHasher::new(1).key(&key.to_le_bytes()).hash;
    let mut errors = 0;
    for bucket in 0..200 {
        let mut filter = [0; 24];
        (0..31).for_each(|key| filter::add(&mut filter, hash_of(bucket * 1000 + key)));
        errors += (100..600)
            .filter(|key| filter::may_hold(&filter, hash_of(bucket * 1000 + key)))
            .count();
    }
    assert!(errors < 100_000 * 6 / 100, "{errors} in 100,000");
}
