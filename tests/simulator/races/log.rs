//! The log in front of the buckets: merges, tags that collide, and pages that are lost.

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, HoldAt};
use slabtier_shards::{EngineStats, KeyHasher, LogConfig};

use super::{Change, on_benches, races};
use crate::fixture::{Fixture, LOG, Size};

impl Fixture {
    fn small(&self) -> EngineStats {
        self.stats().flash_pairs.remove(0).small
    }

    /// Fills the log with other items until it has been merged.
    fn merge(&mut self) {
        let merged = self.small().items_merged;
        while self.small().items_merged == merged {
            self.store_on_flash(&format!("other {}", self.stats().inserts), b"");
        }
    }
}

/// The change lands during each transfer in turn of the merge that moves the key to its bucket:
/// the reads of two segments and of the bucket, and the write of the bucket.
fn during_merge(change: Change) {
    let transfers = [
        (Direction::Read, 0),
        (Direction::Read, 1),
        (Direction::Read, 2),
        (Direction::Write, 1),
    ];
    for (direction, skipped) in transfers {
        let benches = || {
            let mut fixture = Fixture::with_log(LOG);
            fixture.merge();
            [(fixture, Size::Small)]
        };
        on_benches(benches, |fixture, size, at| {
            fixture.flush();
            ["a", "b"]
                .iter()
                .for_each(|key| fixture.store_on_flash(key, b""));
            let hold = |_| fixture.machine.disk.hold_next(direction, at);
            let mut holds: Vec<_> = (0..=skipped).map(hold).collect();
            fixture.push_filler(size);
            for _ in 0..skipped {
                assert!(holds.remove(0).has_caught());
                fixture.run();
            }
            assert!(holds[0].has_caught());
            let early = fixture.start_get("k");
            assert!(fixture.result(early).is_some());
            let expected = change.land(fixture, size);
            assert_eq!(fixture.get("k"), expected);
            fixture.evict();
            drop(holds);
            fixture.flush();
            assert_eq!(fixture.get("k"), expected);
            fixture.merge();
            expected
        });
    }
}

races! {
    remove_during_a_merge_stays_removed: during_merge(Remove),
    overwrite_during_a_merge_wins: during_merge(Overwrite),
    expiry_during_a_merge_is_a_miss: during_merge(Expiry),
}

#[test]
fn a_page_that_is_reused_under_a_read_is_no_fault() {
    let mut fixture = Fixture::with_log(LOG);
    fixture.store_on_flash("k", b"value");
    let hold = fixture
        .machine
        .disk
        .hold_next(Direction::Read, HoldAt::Start);
    let get = fixture.start_get("k");
    (0..2).for_each(|_| fixture.merge());
    drop(hold);
    assert_eq!(fixture.result(get).as_deref(), Some(&b"value"[..]));
    assert_eq!(fixture.stats().flash_errors, 0);
}

#[test]
fn a_remove_costs_no_transfer_and_nor_does_a_get_after_it() {
    for is_merged in [false, true] {
        let mut fixture = Fixture::with_log(LOG);
        fixture.store_on_flash("k", b"value");
        if is_merged {
            fixture.merge();
        }
        fixture.assert_no_io(|fixture| {
            (0..100).for_each(|_| fixture.remove("k"));
            fixture.flush();
            assert_eq!(fixture.get("k"), None);
        });
        fixture.merge();
        assert_eq!(fixture.get("k"), None);
    }
}

#[test]
fn keys_with_one_tag_all_keep_their_newest_value() {
    let mut fixture = Fixture::with_log(LogConfig {
        segment_pages: 8,
        tag_bits: 1,
        ..LOG
    });
    let mut values: [Option<Vec<u8>>; 30] = Default::default();
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..400u32 {
        let key = rng.usize(..values.len());
        values[key] = (rng.u8(..4) > 0).then(|| round.to_le_bytes().to_vec());
        match &values[key] {
            Some(value) => fixture.insert(&key.to_string(), value),
            None => fixture.remove(&key.to_string()),
        }
        if round % 4 == 0 {
            fixture.evict();
            fixture.flush();
            for (key, value) in values.iter().enumerate() {
                assert_eq!(fixture.get(&key.to_string()), *value);
            }
        }
    }
    assert!(fixture.small().false_positives > 1000 && fixture.small().items_merged > 50);
}

#[test]
fn a_lost_page_hides_the_older_values_of_its_keys_and_no_others() {
    for is_found_by_merge in [false, true] {
        let mut fixture = Fixture::with_log(LOG);
        ["k", "bystander"]
            .iter()
            .for_each(|key| fixture.store_on_flash(key, b"old"));
        fixture.merge();
        fixture.store_on_flash("k", b"newer");
        fixture.machine.disk.with_bytes(|bytes| {
            let at = bytes.windows(5).position(|bytes| bytes == b"newer");
            bytes[at.unwrap()] ^= 1;
        });
        if !is_found_by_merge {
            assert_eq!(fixture.get("k"), None);
        }
        fixture.merge();
        assert_eq!(fixture.get("k"), None);
        assert_eq!(fixture.get("bystander").as_deref(), Some(&b"old"[..]));
        assert_eq!(
            (fixture.small().lost_error, fixture.stats().flash_errors),
            (1, 1)
        );
    }
}

#[test]
fn a_miss_on_a_page_that_a_merge_has_already_read_is_final() {
    let mut fixture = Fixture::with_log(LOG);
    ["k", "a", "b"]
        .iter()
        .for_each(|key| fixture.store_on_flash(key, b"value"));
    let page = fixture
        .machine
        .disk
        .hold_next(Direction::Write, HoldAt::End);
    let bucket = fixture
        .machine
        .disk
        .hold_next(Direction::Write, HoldAt::Start);
    fixture.push_filler(Size::Small);
    drop(page);
    fixture.run();
    assert!(bucket.has_caught());
    fixture.machine.disk.set_condition(Condition::Gone);
    assert_eq!(fixture.get("k"), None);
    fixture.machine.disk.set_condition(Condition::Healthy);
    drop(bucket);
    fixture.flush();
    fixture.assert_settles_on("k", None);
}

#[test]
fn a_remove_with_no_room_for_its_tombstone_holds_against_the_log() {
    let mut fixture = Fixture::with(KeyHasher::new(1), |flash| {
        let small = &mut flash.pairs[0].small;
        (small.staged_changes, small.log) = (4, Some(LOG));
    });
    let keys: Vec<String> = (0..6).map(|key| key.to_string()).collect();
    for pair in keys.chunks(2) {
        fixture.insert(&pair[0], b"old");
        fixture.store_on_flash(&pair[1], b"old");
    }
    let hold = fixture
        .machine
        .disk
        .hold_next(Direction::Read, HoldAt::Start);
    fixture.push_filler(Size::Small);
    keys.iter().for_each(|key| fixture.remove(key));
    assert!(hold.has_caught() && keys.iter().all(|key| fixture.get(key).is_none()));
    drop(hold);
    fixture.flush();
    assert!(keys.iter().all(|key| fixture.get(key).is_none()));
    assert!(fixture.small().lost_busy > 0);
    fixture.store_on_flash("k", b"new");
    fixture.merge();
    assert_eq!(fixture.get("k").as_deref(), Some(&b"new"[..]));
}
