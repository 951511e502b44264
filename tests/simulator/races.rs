//! Each race that could bring an old value back from flash, forced by holding one transfer.

mod log;
mod regions;

use std::sync::Arc;
use std::time::Duration;

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, HoldAt};
use slabtier_shards::{Blocked, CallError, Failure, KeyHasher, Listener, Op};

use crate::fixture::{Fixture, Size};
use crate::machine::tiny_config;

const TTL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Change {
    Remove,
    Overwrite,
    Expiry,
}

impl Change {
    /// Makes the change, and returns what the key must hold from now on.
    fn land(self, fixture: &mut Fixture, size: Size) -> Option<Vec<u8>> {
        match self {
            Self::Remove => fixture.remove("k"),
            Self::Overwrite => fixture.insert("k", &size.value(2)),
            Self::Expiry => fixture.machine.clock.advance(TTL.as_millis() as u64),
        }
        matches!(self, Self::Overwrite).then(|| size.value(2))
    }
}

fn in_every_variant(race: impl Fn(&mut Fixture, Size, HoldAt) -> Option<Vec<u8>>) {
    on_benches(Fixture::for_each_way, race);
}

/// Runs `race` on each of `benches` for both places to hold a transfer, with the old value of the
/// key on its way to flash.
fn on_benches<const N: usize>(
    benches: impl Fn() -> [(Fixture, Size); N],
    race: impl Fn(&mut Fixture, Size, HoldAt) -> Option<Vec<u8>>,
) {
    for at in [HoldAt::Start, HoldAt::End] {
        for (mut fixture, size) in benches() {
            fixture.insert_for("k", &size.value(1), Some(TTL));
            fixture.evict();
            let expected = race(&mut fixture, size, at);
            fixture.run();
            fixture.assert_settles_on("k", expected.as_deref());
            assert_eq!(fixture.stats().flash_errors, 0, "a race is no fault");
        }
    }
}

fn during_flash_read(change: Change) {
    in_every_variant(|fixture, size, at| {
        fixture.flush();
        let hold = fixture.machine.disk.hold_next(Direction::Read, at);
        let early = fixture.start_get("k");
        assert!(hold.has_caught() && fixture.is_waiting(early));
        let expected = change.land(fixture, size);
        let late = fixture.start_get("k");
        drop(hold);
        assert_eq!(fixture.result(late), expected);
        assert_eq!(fixture.result(early), expected);
        expected
    });
}

fn during_flash_write(change: Change) {
    in_every_variant(|fixture, size, at| {
        let hold = fixture.machine.disk.hold_next(Direction::Write, at);
        let flush = fixture.start_flush();
        assert!(hold.has_caught() && fixture.is_waiting(flush));
        let expected = change.land(fixture, size);
        let get = fixture.start_get("k");
        fixture.evict();
        drop(hold);
        assert_eq!(fixture.result(get), expected);
        expected
    });
}

/// The change lands while the write that takes the key's place on flash is in flight, and a read
/// of that place too.
fn during_reclaim(change: Change) {
    let benches = || Size::BOTH.map(|size| (Fixture::new(), size));
    on_benches(benches, |fixture, size, at| {
        fixture.flush();
        let read = fixture
            .machine
            .disk
            .hold_next(Direction::Read, HoldAt::Start);
        let early = fixture.start_get("k");
        // A bucket holds four of these values, and the regions twelve.
        (0..if size == Size::Small { 3 } else { 11 }).for_each(|_| fixture.push_filler(size));
        assert_eq!(fixture.stats().lost_flash_reclaimed, 0);
        let write = fixture.machine.disk.hold_next(Direction::Write, at);
        fixture.push_filler(size);
        assert!(read.has_caught() && write.has_caught());
        let expected = change.land(fixture, size);
        drop(read);
        fixture.run();
        drop(write);
        assert_eq!(fixture.result(early), expected);
        let stats = fixture.stats();
        assert!(
            stats.lost_flash_reclaimed > 0 || stats.flash_items == 4,
            "{stats:?}"
        );
        expected
    });
}

macro_rules! races {
    ($($name:ident: $moment:ident($change:ident),)+) => {$(
        #[test]
        fn $name() {
            $moment(Change::$change);
        }
    )+};
}

use races;

races! {
    remove_during_flash_read_stays_removed: during_flash_read(Remove),
    overwrite_during_flash_read_wins: during_flash_read(Overwrite),
    expiry_during_flash_read_is_a_miss: during_flash_read(Expiry),
    remove_during_flash_write_stays_removed: during_flash_write(Remove),
    overwrite_during_flash_write_wins: during_flash_write(Overwrite),
    expiry_during_flash_write_is_a_miss: during_flash_write(Expiry),
    remove_during_reclaim_stays_removed: during_reclaim(Remove),
    overwrite_during_reclaim_wins: during_reclaim(Overwrite),
    expiry_during_reclaim_is_a_miss: during_reclaim(Expiry),
}

/// Runs `test` for each way to flash, with an old value on flash alone, and with it in DRAM too.
fn over_an_old_value(test: impl Fn(&mut Fixture, Size)) {
    for is_promoted in [false, true] {
        for (mut fixture, size) in Fixture::for_each_way() {
            fixture.store_on_flash("k", &size.value(1));
            if is_promoted {
                assert_eq!(fixture.get("k"), Some(size.value(1)));
            }
            test(&mut fixture, size);
        }
    }
}

#[test]
fn overwrite_whose_new_value_is_dropped_hides_the_old_one() {
    over_an_old_value(|fixture, size| {
        fixture.machine.disk.set_condition(Condition::Stalled);
        while fixture.stats().lost_flash_busy == 0 {
            fixture.push_filler(size);
        }
        fixture.insert("k", &size.value(2));
        fixture.evict();
        assert_eq!(fixture.stats().lost_flash_busy, 2);
        fixture.machine.disk.set_condition(Condition::Healthy);
        fixture.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_too_large_for_flash_hides_the_old_value() {
    over_an_old_value(|fixture, _| {
        fixture.store_on_flash("k", &[2; 12_000]);
        assert_eq!(fixture.stats().lost_flash_too_large, 1);
        fixture.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_that_changes_engine_leaves_nothing_in_the_other() {
    over_an_old_value(|fixture, size| {
        fixture.insert("k", &size.other().value(2));
        fixture.assert_settles_on("k", Some(&size.other().value(2)));
        while fixture.stats().lost_flash_reclaimed == 0 {
            fixture.push_filler(size.other());
        }
        fixture.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_that_expires_first_hides_the_old_value() {
    for expires_on_flash in [false, true] {
        over_an_old_value(|fixture, size| {
            fixture.insert_for("k", &size.value(2), Some(TTL));
            if expires_on_flash {
                fixture.evict();
                fixture.flush();
            }
            fixture.wait(1000);
            fixture.evict();
            fixture.assert_settles_on("k", None);
        });
    }
}

#[test]
fn insert_that_is_too_large_removes_the_key_from_both_tiers() {
    over_an_old_value(|fixture, _| {
        let result = fixture.machine.shards[0].write(
            fixture.machine.hasher.key(b"k"),
            Some(&[2; 20_000]),
            None,
        );
        assert_eq!(result, Err(CallError::Failed(Failure::TooLarge)));
        fixture.assert_settles_on("k", None);
    });
}

#[test]
fn insert_that_finds_all_memory_pinned_removes_the_key_from_both_tiers() {
    over_an_old_value(|fixture, size| {
        let (shard, hasher) = (&mut fixture.machine.shards[0], fixture.machine.hasher);
        let mut held = vec![shard.get_without_waiting(hasher.key(b"k")).ok().flatten()];
        // Each of these takes a slab, and is too large to go to flash.
        for key in 0..100u8 {
            if shard.write(hasher.key(&[key]), Some(&[0; 16_000]), None) == Ok(()) {
                held.push(shard.get_without_waiting(hasher.key(&[key])).ok().flatten());
            }
        }
        let mut attempts = (0..9).map(|_| shard.write(hasher.key(b"k"), Some(&[2; 6000]), None));
        assert!(
            attempts.any(|result| result == Err(CallError::Failed(Failure::Pinned))),
            "{size:?}"
        );
        drop(held);
        fixture.assert_settles_on("k", None);
    });
}

#[test]
fn one_key_overwritten_a_million_times_neither_fills_flash_nor_goes_stale() {
    let mut fixture = Fixture::new();
    for round in 0..1_000_000u32 {
        let size = if round % 3 == 0 {
            Size::Large
        } else {
            Size::Small
        };
        let mut value = size.value(0);
        value[..4].copy_from_slice(&round.to_le_bytes());
        fixture.insert("k", &value);
        fixture.evict();
        fixture.machine.poll_shard(0);
        fixture.machine.poll_flusher();
        while fixture.machine.return_job().is_some() {}
        if round % 1001 == 0 {
            fixture.flush();
            assert_eq!(fixture.get("k"), Some(value));
            assert_eq!(fixture.stats().flash_items, 1, "dead copies are not kept");
        }
    }
    // The space that the dead copies took holds others again.
    let keys = ["a", "b", "c", "d"];
    for size in Size::BOTH {
        keys.iter()
            .for_each(|key| fixture.store_on_flash(key, &size.value(3)));
        assert!(
            keys.iter()
                .all(|key| fixture.get(key) == Some(size.value(3)))
        );
    }
}

#[test]
fn readers_of_one_key_share_one_read() {
    for (mut fixture, size) in Fixture::for_each_way() {
        fixture.store_on_flash("k", &size.value(1));
        let hold = fixture
            .machine
            .disk
            .hold_next(Direction::Read, HoldAt::Start);
        let gets: Vec<usize> = (0..20).map(|_| fixture.start_get("k")).collect();
        drop(hold);
        assert!(
            gets.iter()
                .all(|&get| fixture.result(get) == Some(size.value(1)))
        );
        assert_eq!(
            (fixture.stats().flash_reads, fixture.stats().flash_hits),
            (1, 20)
        );
    }
}

#[test]
fn a_clean_item_is_not_written_again() {
    over_an_old_value(|fixture, size| {
        let written = fixture.stats().flash_bytes_written;
        fixture.assert_settles_on("k", Some(&size.value(1)));
        assert_eq!(fixture.stats().flash_bytes_written, written);
    });
}

#[test]
fn a_clean_item_that_loses_its_flash_copy_is_written_again() {
    for size in Size::BOTH {
        // With so small a filter, only the clean mark can tell that the copy has gone.
        let mut fixture = Fixture::with_dram_items(2, KeyHasher::new(1), |flash| {
            flash.pairs[0].small.filter_bytes = 1
        });
        fixture.insert("k", &size.value(1));
        fixture.insert("other", b"");
        fixture.evict();
        fixture.flush();
        while fixture.stats().lost_flash_reclaimed < 3 {
            assert_eq!(fixture.get("k"), Some(size.value(1)));
            fixture.insert(&fixture.stats().inserts.to_string(), &size.value(0xff));
            fixture.flush();
        }
        fixture.insert("other", b"");
        fixture.evict();
        fixture.flush();
        let flash_hits = fixture.stats().flash_hits;
        assert_eq!(fixture.get("k"), Some(size.value(1)));
        assert_eq!(fixture.stats().flash_hits, flash_hits + 1);
    }
}

#[test]
fn keys_with_one_hash_never_get_each_others_values() {
    let hasher = KeyHasher::colliding(1, 8);
    let hash_of = |key: &str| hasher.key(key.as_bytes()).hash;
    let names = (0..).map(|n: u32| n.to_string());
    let other = names
        .clone()
        .find(|key| hash_of(key) != hash_of("evictor"))
        .unwrap();
    let twin = names
        .into_iter()
        .find(|key| *key != other && hash_of(key) == hash_of(&other));
    let twin = twin.unwrap();
    for size in Size::BOTH {
        // In DRAM, in a buffer, and on the device.
        for stage in 0..3 {
            let mut fixture = Fixture::with(hasher, |_| ());
            fixture.insert(&other, &size.value(1));
            if stage > 0 {
                fixture.evict();
            }
            if stage > 1 {
                fixture.flush();
            }
            assert_eq!(fixture.get(&twin), None);
            assert_eq!(fixture.stats().flash_reads, u64::from(stage > 1));
        }
    }
}

#[test]
fn a_remove_with_no_room_for_its_tombstone_still_holds() {
    let mut fixture = Fixture::with(KeyHasher::new(1), |flash| {
        flash.pairs[0].small.staged_changes = 4
    });
    let keys: Vec<String> = (0..20).map(|key| key.to_string()).collect();
    keys.iter()
        .for_each(|key| fixture.store_on_flash(key, b"old"));
    let hold = fixture
        .machine
        .disk
        .hold_next(Direction::Write, HoldAt::Start);
    for key in &keys[..10] {
        fixture.remove(key);
        fixture.run();
    }
    assert!(hold.has_caught() && fixture.stats().lost_flash_busy > 0);
    drop(hold);
    fixture.flush();
    keys[..10]
        .iter()
        .for_each(|key| assert_eq!(fixture.get(key), None));
}

#[test]
fn flush_waits_for_what_was_queued_and_not_for_what_follows() {
    for (mut fixture, size) in Fixture::for_each_way() {
        let first = fixture
            .machine
            .disk
            .hold_next(Direction::Write, HoldAt::End);
        let second = fixture
            .machine
            .disk
            .hold_next(Direction::Write, HoldAt::End);
        fixture.insert("k", &size.value(1));
        fixture.evict();
        let flush = fixture.start_flush();
        fixture.push_filler(size);
        assert!(fixture.is_waiting(flush));
        drop(first);
        fixture.run();
        assert!(second.has_caught() && !fixture.is_waiting(flush));
    }
}

#[test]
fn writers_that_wait_lose_nothing_and_readers_are_bounded() {
    let mut fixture = Fixture::with(KeyHasher::new(1), |flash| {
        flash.request.wait_when_busy = true
    });
    fixture.store_on_flash("k", &Size::Large.value(1));
    fixture.machine.disk.set_condition(Condition::Stalled);
    let (shard, hasher) = (&mut fixture.machine.shards[0], fixture.machine.hasher);
    let blocked = (0..100u8).find_map(|key| {
        shard
            .write(hasher.key(&[key]), Some(&[0; 3000]), None)
            .err()
    });
    assert_eq!(blocked, Some(CallError::Blocked(Blocked::OnWrites)));
    let mut gets = (0..1000).map(|id| shard.execute(id, Op::Get(hasher.key(b"k"))));
    assert!(gets.any(|get| matches!(get, Err(CallError::Blocked(Blocked::OnWaiters)))));
    assert_eq!(fixture.stats().lost_flash_busy, 0);
}

#[test]
fn an_answer_that_is_still_queued_is_withdrawn_once_its_key_has_missed() {
    let mut fixture = Fixture::new();
    fixture.store_on_flash("k", &Size::Large.value(1));
    let key = fixture.machine.hasher.key(b"k");
    assert!(matches!(
        fixture.machine.shards[0].execute(0, Op::Get(key)),
        Err(CallError::Waiting)
    ));
    // The read ends, and the item leaves both tiers, before anybody takes the answer.
    while fixture.stats().lost_flash_reclaimed == 0 {
        fixture.machine.poll_shard(0);
        fixture.machine.poll_flusher();
        while fixture.machine.return_job().is_some() {}
        fixture.insert(&fixture.stats().inserts.to_string(), &Size::Large.value(2));
    }
    let shard = &mut fixture.machine.shards[0];
    assert!(matches!(shard.execute(1, Op::Get(key)), Ok(None)));
    assert!(shard.next_answer().is_some_and(|answer| answer.is_retry()));
}

#[test]
fn an_eviction_waits_for_its_tombstone_when_writers_wait() {
    // This needs the one slab that there is, and so evicts all three.
    assert_waits_with_room_for_one_tombstone("k", &[0; 16_000]);
}

#[test]
fn an_eviction_leaves_room_for_the_tombstone_of_the_write_that_causes_it() {
    assert_waits_with_room_for_one_tombstone("6", b"new");
}

fn assert_waits_with_room_for_one_tombstone(key: &str, value: &[u8]) {
    let mut config = tiny_config();
    (config.dram.max_items, config.listener) = (3, Some(Listener(Arc::new(|_| ()))));
    config.dram.bytes = 2 * config.dram.slab_bytes;
    let flash = config.flash.as_mut().unwrap();
    (
        flash.request.wait_when_busy,
        flash.pairs[0].small.staged_changes,
    ) = (true, 4);
    let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
    let keys: Vec<String> = (0..10).map(|key| key.to_string()).collect();
    for key in &keys {
        fixture.insert_for(key, b"old", Some(TTL));
        fixture.flush();
    }
    // DRAM is left with three items that flash has too, and staging with room for one tombstone.
    for key in &keys[..3] {
        assert!(fixture.get(key).is_some());
        fixture.flush();
    }
    fixture.machine.disk.set_condition(Condition::Stalled);
    keys[3..6].iter().for_each(|key| fixture.remove(key));
    fixture.machine.clock.advance(TTL.as_millis() as u64);

    let result = fixture.machine.shards[0].write(
        fixture.machine.hasher.key(key.as_bytes()),
        Some(value),
        None,
    );
    assert_eq!(result, Err(CallError::Blocked(Blocked::OnWrites)));
    assert_eq!(fixture.stats().lost_flash_busy, 0);
}
