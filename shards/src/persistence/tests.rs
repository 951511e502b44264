//! Tests of the run record, the recovery plan, and an index store that is killed during a change.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::raw::{IndexStore, StoreSizes, StoredTable};
use crate::testing::seeded;
use crate::{MAX_GIVEN_CLASSES, Policy, PoolId};

fn running(token: u64) -> RunRecord {
    RunRecord {
        token,
        earlier_token: token,
        has_state_dir: true,
        has_flash: true,
        ..RunRecord::default()
    }
}

fn closed(run: RunRecord) -> RunRecord {
    RunRecord {
        is_closed: true,
        ..run
    }
}

fn opening(token: u64, earlier: &RunRecord) -> RunRecord {
    let mut run = running(token);
    run.follow(earlier);
    run
}

fn reason(now: &RunRecord, state: &RunRecord, flash: &RunRecord) -> Option<ColdReason> {
    RecoveryPlan::of(
        now,
        &FoundRecord::Valid(state.clone()),
        &FoundRecord::Valid(flash.clone()),
    )
    .dram
}

#[test]
fn a_kill_between_any_two_writes_of_the_records_leaves_the_cache_warm() {
    for first in [running(1), closed(running(1))] {
        let second = opening(2, &first);
        let third = opening(3, &second);
        assert_eq!(
            third.trusted_tokens(),
            [2, 1],
            "files may still have either"
        );
        let moments = [
            (&second, &first),
            (&second, &running(2)),
            (&third, &first),
            (&third, &running(2)),
            (&running(2), &running(2)),
            (&closed(running(2)), &running(2)),
            (&closed(running(2)), &closed(running(2))),
        ];
        assert!(
            moments
                .iter()
                .all(|(state, flash)| reason(&running(9), state, flash).is_none())
        );
        assert_eq!(
            reason(&running(9), &running(2), &first),
            Some(ColdReason::Mismatched)
        );
    }
}

#[test]
fn after_the_machine_restarts_only_a_closed_run_is_trusted() {
    let now = RunRecord {
        boot_digest: 5,
        ..running(9)
    };
    assert_eq!(
        reason(&now, &running(1), &running(1)),
        Some(ColdReason::Crashed)
    );
    assert_eq!(reason(&now, &closed(running(1)), &closed(running(1))), None);
}

#[test]
fn serials_go_on_rising_when_the_clock_goes_back() {
    let earlier = RunRecord {
        first_serial: 1 << 60,
        ..running(1)
    };
    assert_eq!(opening(2, &earlier).first_serial, (1 << 60) + (1 << 44));
}

const CLOCK: ClockRecord = ClockRecord {
    cache_millis: 70_000,
    host: HostTime {
        boot_id: 1,
        boot_millis: 500,
        date_millis: 9000,
    },
};

#[test]
fn the_boot_clock_measures_the_time_between_runs_if_it_can_and_otherwise_the_date() {
    for (boot_id, boot_millis, date_millis, elapsed_millis) in [
        (1, 530, 0, 30),
        (1, 530, 1 << 50, 30),
        (2, 530, 9007, 7),
        (2, 530, 8000, 0),
        (1, 499, 9007, 7),
    ] {
        let now = HostTime {
            boot_id,
            boot_millis,
            date_millis,
        };
        assert_eq!(
            CLOCK.cache_millis_at(now),
            70_000 + elapsed_millis,
            "{now:?}"
        );
    }
}

#[test]
fn the_clock_changes_only_the_length_a_spare_flag_and_the_end_of_a_record() {
    let without = RunRecord {
        pools: vec![pool("p".into(), 2)],
        ..running(1)
    };
    let with = RunRecord {
        clock: Some(CLOCK),
        ..without.clone()
    };
    let mut expected = without.encode();
    expected.truncate(expected.len() - 4);
    expected[12] += 32;
    expected[92] |= 1 << 4;
    expected.extend([70_000u64, 1, 500, 9000].map(u64::to_le_bytes).concat());
    expected.extend(crc32c::crc32c(&expected).to_le_bytes());
    assert_eq!(with.encode(), expected);
    assert_eq!(RunRecord::decode(&without.encode()), Ok(without));
}

fn pool(name: String, classes: usize) -> SavedPool {
    SavedPool {
        id: PoolId(3),
        name,
        is_added: true,
        bytes: 5,
        bounds: Some(4..=6),
        classes: vec![70; classes],
        policy: Policy::TinyLfu,
        lru_insertion_point: 0.5,
        lru_refresh_millis: 7,
        default_ttl_millis: Some(0),
        writes_through: true,
        is_write_once: false,
    }
}

#[test]
fn the_largest_record_fits_and_a_newer_one_is_told_from_a_damaged_one() {
    let pools = vec![pool("p".repeat(255), MAX_GIVEN_CLASSES); 63];
    let mut run = RunRecord {
        pools,
        clock: Some(CLOCK),
        has_index_copy: true,
        first_serial: 7,
        ..running(1)
    };
    run.set_write_once_pools((0..64).map(PoolId));
    let mut bytes = run.encode();
    assert_eq!(RunRecord::decode(&bytes), Ok(run));
    assert!(bytes.len() <= RunRecord::MAX_BYTES);
    bytes[8] += 1;
    assert_eq!(RunRecord::decode(&bytes), Err(RunRecordError::Damaged));
    let (record, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32c::crc32c(record).to_le_bytes();
    assert_eq!(
        RunRecord::decode(&bytes),
        Err(RunRecordError::Newer(crate::FORMAT_VERSION + 1))
    );
}

const SIZES: StoreSizes = StoreSizes {
    sparse_bytes: 0,
    persistent_bytes: 256,
    transient_bytes: 64,
    shape: 1,
    undo_bytes: 1024,
};

/// A folder with a store's file in it.
struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        let path =
            std::env::temp_dir().join(format!("slabtier-store-{}-{name}", std::process::id()));
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    fn bytes(&self) -> Vec<u8> {
        fs::read(self.0.join("flash")).unwrap()
    }

    /// Opens a store on a file that holds `bytes`. Returns the store, its two tables, and whether
    /// it started warm.
    fn open(&self, bytes: &[u8], sizes: StoreSizes) -> (IndexStore, [StoredTable<u16>; 2], bool) {
        fs::write(self.0.join("flash"), bytes).unwrap();
        let file = ShardDir::new(Arc::new(fs::File::open(&self.0).unwrap()))
            .open("flash")
            .unwrap();
        let keys = StateKeys {
            trusted: vec![7],
            new: 7,
        };
        let (store, cold) = IndexStore::open(sizes, Some(file), None, &keys).unwrap();
        let is_warm = cold.is_none();
        let tables = [store.persistent_table(90), store.transient_table(30)];
        (store, tables, is_warm)
    }

    fn recover(&self, bytes: &[u8], sizes: StoreSizes) -> Option<Vec<u16>> {
        let (_, tables, is_warm) = self.open(bytes, sizes);
        let contents = [&tables[0][..], &tables[1][..]].concat();
        assert!(is_warm || contents == [0; 120]);
        is_warm.then_some(contents)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn a_record_decodes_to_itself_and_not_after_any_change(name in "[a-zé]{1,9}", classes in 0..4usize, place in any::<usize>()) {
        let run = RunRecord { pools: vec![pool(name, classes)], items: [1, 2], next_pool: 4, clock: Some(CLOCK), ..closed(running(1)) };
        let mut bytes = run.encode();
        prop_assert_eq!(RunRecord::decode(&bytes), Ok(run));
        prop_assert_eq!(RunRecord::decode(&bytes[..place % bytes.len()]), Err(RunRecordError::Damaged));
        let bit = place % (bytes.len() * 8);
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(RunRecord::decode(&bytes), Err(RunRecordError::Damaged));
    }

    #[test]
    fn a_store_that_is_killed_within_a_change_comes_back_as_at_its_last_commit(
        commits in vec(vec((0..2usize, 0..25usize, 1..5usize, any::<u16>()), 0..6), 1..5),
    ) {
        let [live, copy] = ["live", "copy"].map(Folder::new);
        let (store, mut tables, _) = live.open(&[], SIZES);
        let mut committed = vec![0; 120];
        for changes in commits {
            for (table, start, len, value) in changes {
                tables[table].update_range(start..start + len, |elements| {
                    for element in elements {
                        *element = value;
                        assert_eq!(copy.recover(&live.bytes(), SIZES).as_ref(), Some(&committed));
                    }
                });
            }
            store.commit();
            committed = [&tables[0][..], &tables[1][..]].concat();
            prop_assert_eq!(copy.recover(&live.bytes(), SIZES), Some(committed.clone()));
        }
    }
}

#[test]
fn no_flipped_bit_makes_a_store_hold_anything_else() {
    let [live, copy] = ["unflipped", "flipped"].map(Folder::new);
    let (store, mut tables, _) = live.open(&[], SIZES);
    for value in [5, 0] {
        tables[0].replace(3, value);
        tables[1].replace(4, value + 1);
        store.commit();
    }
    let (bytes, mut warm) = (live.bytes(), 0);
    let expected = copy.recover(&bytes, SIZES).unwrap();
    for bit in 0..8 * 400 {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        warm += copy
            .recover(&flipped, SIZES)
            .inspect(|found| assert_eq!(*found, expected))
            .iter()
            .len();
    }
    assert_eq!(
        warm,
        8 * (16 + 80),
        "only the header's spare words and the undo log may change"
    );
}

#[test]
fn a_store_takes_another_shape_only_with_nothing_on_its_way_and_is_lost_in_an_overflow() {
    let [live, copy] = ["shaped", "reshaped"].map(Folder::new);
    let other = StoreSizes {
        transient_bytes: 128,
        shape: 2,
        ..SIZES
    };
    let (store, mut tables, _) = live.open(&[], SIZES);
    for (transient, is_kept) in [(9, false), (0, true)] {
        tables[0].replace(0, 1);
        tables[1].replace(0, transient);
        store.commit();
        assert_eq!(copy.recover(&live.bytes(), other).is_some(), is_kept);
    }
    (0..100).for_each(|value| _ = tables[0].replace(1, value));
    assert_eq!(copy.recover(&live.bytes(), SIZES), None);
    store.commit();
    assert_eq!(copy.recover(&live.bytes(), SIZES).unwrap()[..2], [1, 99]);
}

#[test]
fn a_copy_from_an_attempt_that_died_is_older_than_the_run_that_took_its_token() {
    let run = |token: u64, earlier: &RunRecord| {
        let mut run = RunRecord {
            token,
            earlier_token: token,
            ..earlier.clone()
        };
        run.follow(earlier);
        run
    };
    let first = RunRecord {
        token: 1,
        earlier_token: 1,
        is_closed: true,
        has_state_dir: true,
        has_flash: true,
        ..RunRecord::default()
    };
    let died = run(2, &first);
    let served = RunRecord {
        earlier_token: died.token,
        ..run(3, &died)
    };
    let plan = RecoveryPlan::of(
        &served,
        &FoundRecord::Valid(died),
        &FoundRecord::Valid(served.clone()),
    );
    assert_eq!(plan.dram, Some(ColdReason::Mismatched));
}

#[test]
fn a_sparse_table_keeps_what_it_holds_across_kills_and_frees_the_rest() {
    const LEAF: usize = StoreSizes::LEAF_BYTES;
    let folder = Folder::new("sparse");
    let sizes = StoreSizes {
        persistent_bytes: LEAF,
        sparse_bytes: 64 * LEAF,
        ..SIZES
    };
    let open = |bytes: &[u8]| {
        let (store, _, is_warm) = folder.open(bytes, sizes);
        let table: StoredTable<u8> = store.sparse_table(64 * LEAF);
        (store, table, is_warm)
    };
    let (store, mut table, _) = open(&[]);
    store.limit_sparse_bytes(3 * LEAF);
    assert!(table.hold(0..10) && table.hold(10..LEAF + 1) && table.hold(9 * LEAF..10 * LEAF));
    assert!(!table.hold(20 * LEAF..21 * LEAF));
    [5, LEAF, 9 * LEAF]
        .into_iter()
        .for_each(|at| _ = table.replace(at, 7));
    store.commit();
    table.release(10..LEAF + 1);
    let before_trim = folder.bytes();
    while store.trim_step() {}
    assert!(table.hold(20 * LEAF..21 * LEAF));
    table.replace(20 * LEAF, 7);
    let uncommitted = folder.bytes();
    drop((store, table));

    for (bytes, leaves) in [(&before_trim, 3), (&uncommitted, 2)] {
        let (store, mut table, is_warm) = open(bytes);
        assert!(is_warm && store.sparse_bytes() == leaves * LEAF);
        assert!(table.hold(0..10) && table.hold(20 * LEAF..21 * LEAF));
        while store.trim_step() {}
        assert_eq!(
            (table[5], table[20 * LEAF], store.sparse_bytes()),
            (7, 0, 2 * LEAF)
        );
    }
    let mut damaged = uncommitted;
    damaged[10 * LEAF] ^= 1;
    assert!(!open(&damaged).2);
}
