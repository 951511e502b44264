//! Each race that could bring an old value back from flash, forced by holding one transfer.

mod log;
mod regions;

use std::sync::Arc;
use std::time::Duration;

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, HoldAt};
use slabtier_shards::{Answer, Blocked, Failure, KeyHasher, Listener, Lookup, Stop, Ticket};

use crate::bench::{Bench, Size};
use crate::rig::tiny_config;

const TTL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Change {
    Remove,
    Overwrite,
    Expiry,
}

impl Change {
    /// Makes the change, and returns what the key must hold from now on.
    fn land(self, bench: &mut Bench, size: Size) -> Option<Vec<u8>> {
        match self {
            Self::Remove => bench.remove("k"),
            Self::Overwrite => bench.insert("k", &size.value(2)),
            Self::Expiry => bench.rig.clock.advance(TTL.as_millis() as u64),
        }
        matches!(self, Self::Overwrite).then(|| size.value(2))
    }
}

fn in_every_variant(race: impl Fn(&mut Bench, Size, HoldAt) -> Option<Vec<u8>>) {
    on_benches(Bench::for_each_way, race);
}

/// Runs `race` on each of `benches` for both places to hold a transfer, with the old value of the
/// key on its way to flash.
fn on_benches<const N: usize>(
    benches: impl Fn() -> [(Bench, Size); N],
    race: impl Fn(&mut Bench, Size, HoldAt) -> Option<Vec<u8>>,
) {
    for at in [HoldAt::Start, HoldAt::End] {
        for (mut bench, size) in benches() {
            bench.insert_for("k", &size.value(1), Some(TTL));
            bench.evict();
            let expected = race(&mut bench, size, at);
            bench.run();
            bench.assert_settles_on("k", expected.as_deref());
            assert_eq!(bench.stats().flash_errors, 0, "a race is no fault");
        }
    }
}

fn during_flash_read(change: Change) {
    in_every_variant(|bench, size, at| {
        bench.flush();
        let hold = bench.rig.disk.hold_next(Direction::Read, at);
        let early = bench.start_get("k");
        assert!(hold.has_caught() && bench.is_waiting(early));
        let expected = change.land(bench, size);
        let late = bench.start_get("k");
        drop(hold);
        assert_eq!(bench.result(late), expected);
        assert_eq!(bench.result(early), expected);
        expected
    });
}

fn during_flash_write(change: Change) {
    in_every_variant(|bench, size, at| {
        let hold = bench.rig.disk.hold_next(Direction::Write, at);
        let flush = bench.start_flush();
        assert!(hold.has_caught() && bench.is_waiting(flush));
        let expected = change.land(bench, size);
        let get = bench.start_get("k");
        bench.evict();
        drop(hold);
        assert_eq!(bench.result(get), expected);
        expected
    });
}

/// The change lands while the write that takes the key's place on flash is in flight, and a read
/// of that place too.
fn during_reclaim(change: Change) {
    let benches = || Size::BOTH.map(|size| (Bench::new(), size));
    on_benches(benches, |bench, size, at| {
        bench.flush();
        let read = bench.rig.disk.hold_next(Direction::Read, HoldAt::Start);
        let early = bench.start_get("k");
        // A bucket holds four of these values, and the regions twelve.
        (0..if size == Size::Small { 3 } else { 11 }).for_each(|_| bench.push_filler(size));
        assert_eq!(bench.stats().lost_flash_reclaimed, 0);
        let write = bench.rig.disk.hold_next(Direction::Write, at);
        bench.push_filler(size);
        assert!(read.has_caught() && write.has_caught());
        let expected = change.land(bench, size);
        drop(read);
        bench.run();
        drop(write);
        assert_eq!(bench.result(early), expected);
        let stats = bench.stats();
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
fn over_an_old_value(test: impl Fn(&mut Bench, Size)) {
    for is_promoted in [false, true] {
        for (mut bench, size) in Bench::for_each_way() {
            bench.store_on_flash("k", &size.value(1));
            if is_promoted {
                assert_eq!(bench.get("k"), Some(size.value(1)));
            }
            test(&mut bench, size);
        }
    }
}

#[test]
fn overwrite_whose_new_value_is_dropped_hides_the_old_one() {
    over_an_old_value(|bench, size| {
        bench.rig.disk.set_condition(Condition::Stalled);
        while bench.stats().lost_flash_busy == 0 {
            bench.push_filler(size);
        }
        bench.insert("k", &size.value(2));
        bench.evict();
        assert_eq!(bench.stats().lost_flash_busy, 2);
        bench.rig.disk.set_condition(Condition::Healthy);
        bench.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_too_large_for_flash_hides_the_old_value() {
    over_an_old_value(|bench, _| {
        bench.store_on_flash("k", &[2; 12_000]);
        assert_eq!(bench.stats().lost_flash_too_large, 1);
        bench.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_that_changes_engine_leaves_nothing_in_the_other() {
    over_an_old_value(|bench, size| {
        bench.insert("k", &size.other().value(2));
        bench.assert_settles_on("k", Some(&size.other().value(2)));
        while bench.stats().lost_flash_reclaimed == 0 {
            bench.push_filler(size.other());
        }
        bench.assert_settles_on("k", None);
    });
}

#[test]
fn overwrite_that_expires_first_hides_the_old_value() {
    for expires_on_flash in [false, true] {
        over_an_old_value(|bench, size| {
            bench.insert_for("k", &size.value(2), Some(TTL));
            if expires_on_flash {
                bench.evict();
                bench.flush();
            }
            bench.wait(1000);
            bench.evict();
            bench.assert_settles_on("k", None);
        });
    }
}

#[test]
fn insert_that_is_too_large_removes_the_key_from_both_tiers() {
    over_an_old_value(|bench, _| {
        let result = bench.rig.shards[0].insert(bench.rig.hasher.key(b"k"), &[2; 20_000], None);
        assert_eq!(result, Err(Stop::Failed(Failure::TooLarge)));
        bench.assert_settles_on("k", None);
    });
}

#[test]
fn insert_that_finds_all_memory_pinned_removes_the_key_from_both_tiers() {
    over_an_old_value(|bench, size| {
        let (shard, hasher) = (&mut bench.rig.shards[0], bench.rig.hasher);
        let mut held = vec![shard.get_resident(hasher.key(b"k")).flatten()];
        // Each of these takes a slab, and is too large to go to flash.
        for key in 0..100u8 {
            if shard.insert(hasher.key(&[key]), &[0; 16_000], None) == Ok(()) {
                held.push(shard.get_resident(hasher.key(&[key])).flatten());
            }
        }
        let mut attempts = (0..9).map(|_| shard.insert(hasher.key(b"k"), &[2; 6000], None));
        assert!(
            attempts.any(|result| result == Err(Stop::Failed(Failure::Pinned))),
            "{size:?}"
        );
        drop(held);
        bench.assert_settles_on("k", None);
    });
}

#[test]
fn one_key_overwritten_a_million_times_neither_fills_flash_nor_goes_stale() {
    let mut bench = Bench::new();
    for round in 0..1_000_000u32 {
        let size = if round % 3 == 0 {
            Size::Large
        } else {
            Size::Small
        };
        let mut value = size.value(0);
        value[..4].copy_from_slice(&round.to_le_bytes());
        bench.insert("k", &value);
        bench.evict();
        bench.rig.poll_shard(0);
        bench.rig.poll_flusher();
        while bench.rig.return_job().is_some() {}
        if round % 1001 == 0 {
            bench.flush();
            assert_eq!(bench.get("k"), Some(value));
            assert_eq!(bench.stats().flash_items, 1, "dead copies are not kept");
        }
    }
    // The space that the dead copies took holds others again.
    let keys = ["a", "b", "c", "d"];
    for size in Size::BOTH {
        keys.iter()
            .for_each(|key| bench.store_on_flash(key, &size.value(3)));
        assert!(keys.iter().all(|key| bench.get(key) == Some(size.value(3))));
    }
}

#[test]
fn readers_of_one_key_share_one_read() {
    for (mut bench, size) in Bench::for_each_way() {
        bench.store_on_flash("k", &size.value(1));
        let hold = bench.rig.disk.hold_next(Direction::Read, HoldAt::Start);
        let gets: Vec<Ticket> = (0..20).map(|_| bench.start_get("k")).collect();
        drop(hold);
        assert!(
            gets.iter()
                .all(|&get| bench.result(get) == Some(size.value(1)))
        );
        assert_eq!(
            (bench.stats().flash_reads, bench.stats().flash_hits),
            (1, 20)
        );
    }
}

#[test]
fn a_clean_item_is_not_written_again() {
    over_an_old_value(|bench, size| {
        let written = bench.stats().flash_bytes_written;
        bench.assert_settles_on("k", Some(&size.value(1)));
        assert_eq!(bench.stats().flash_bytes_written, written);
    });
}

#[test]
fn a_clean_item_that_loses_its_flash_copy_is_written_again() {
    for size in Size::BOTH {
        // With so small a filter, only the clean mark can tell that the copy has gone.
        let mut bench = Bench::with_dram_items(2, KeyHasher::new(1), |flash| {
            flash.pairs[0].small.filter_bytes = 1
        });
        bench.insert("k", &size.value(1));
        bench.insert("other", b"");
        bench.evict();
        bench.flush();
        while bench.stats().lost_flash_reclaimed < 3 {
            assert_eq!(bench.get("k"), Some(size.value(1)));
            bench.insert(&bench.stats().inserts.to_string(), &size.value(0xff));
            bench.flush();
        }
        bench.insert("other", b"");
        bench.evict();
        bench.flush();
        let flash_hits = bench.stats().flash_hits;
        assert_eq!(bench.get("k"), Some(size.value(1)));
        assert_eq!(bench.stats().flash_hits, flash_hits + 1);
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
            let mut bench = Bench::with(hasher, |_| ());
            bench.insert(&other, &size.value(1));
            if stage > 0 {
                bench.evict();
            }
            if stage > 1 {
                bench.flush();
            }
            assert_eq!(bench.get(&twin), None);
            assert_eq!(bench.stats().flash_reads, u64::from(stage > 1));
        }
    }
}

#[test]
fn a_remove_with_no_room_for_its_tombstone_still_holds() {
    let mut bench = Bench::with(KeyHasher::new(1), |flash| {
        flash.pairs[0].small.staged_changes = 4
    });
    let keys: Vec<String> = (0..20).map(|key| key.to_string()).collect();
    keys.iter()
        .for_each(|key| bench.store_on_flash(key, b"old"));
    let hold = bench.rig.disk.hold_next(Direction::Write, HoldAt::Start);
    for key in &keys[..10] {
        bench.remove(key);
        bench.run();
    }
    assert!(hold.has_caught() && bench.stats().lost_flash_busy > 0);
    drop(hold);
    bench.flush();
    keys[..10]
        .iter()
        .for_each(|key| assert_eq!(bench.get(key), None));
}

#[test]
fn flush_waits_for_what_was_queued_and_not_for_what_follows() {
    for (mut bench, size) in Bench::for_each_way() {
        let first = bench.rig.disk.hold_next(Direction::Write, HoldAt::End);
        let second = bench.rig.disk.hold_next(Direction::Write, HoldAt::End);
        bench.insert("k", &size.value(1));
        bench.evict();
        let flush = bench.start_flush();
        bench.push_filler(size);
        assert!(bench.is_waiting(flush));
        drop(first);
        bench.run();
        assert!(second.has_caught() && !bench.is_waiting(flush));
    }
}

#[test]
fn writers_that_wait_lose_nothing_and_readers_are_bounded() {
    let mut bench = Bench::with(KeyHasher::new(1), |flash| {
        flash.request.wait_when_busy = true
    });
    bench.store_on_flash("k", &Size::Large.value(1));
    bench.rig.disk.set_condition(Condition::Stalled);
    let (shard, hasher) = (&mut bench.rig.shards[0], bench.rig.hasher);
    let blocked =
        (0..100u8).find_map(|key| shard.insert(hasher.key(&[key]), &[0; 3000], None).err());
    assert_eq!(blocked, Some(Stop::Blocked(Blocked::OnWrites)));
    let mut gets = (0..1000).map(|ticket| shard.get(hasher.key(b"k"), Ticket::new(ticket)));
    assert!(gets.any(|get| matches!(get, Lookup::Blocked(Blocked::OnWaiters))));
    assert_eq!(bench.stats().lost_flash_busy, 0);
}

#[test]
fn an_answer_that_is_still_queued_is_withdrawn_once_its_key_has_missed() {
    let mut bench = Bench::new();
    bench.store_on_flash("k", &Size::Large.value(1));
    let key = bench.rig.hasher.key(b"k");
    assert!(matches!(
        bench.rig.shards[0].get(key, Ticket::new(0)),
        Lookup::Waiting
    ));
    // The read ends, and the item leaves both tiers, before anybody takes the answer.
    while bench.stats().lost_flash_reclaimed == 0 {
        bench.rig.poll_shard(0);
        bench.rig.poll_flusher();
        while bench.rig.return_job().is_some() {}
        bench.insert(&bench.stats().inserts.to_string(), &Size::Large.value(2));
    }
    let shard = &mut bench.rig.shards[0];
    assert!(matches!(shard.get(key, Ticket::new(1)), Lookup::Done(None)));
    assert!(matches!(shard.next_answer(), Some((_, Answer::Retry))));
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
    let mut bench = Bench::with_config(&config, KeyHasher::new(1));
    let keys: Vec<String> = (0..10).map(|key| key.to_string()).collect();
    for key in &keys {
        bench.insert_for(key, b"old", Some(TTL));
        bench.flush();
    }
    // DRAM is left with three items that flash has too, and staging with room for one tombstone.
    for key in &keys[..3] {
        assert!(bench.get(key).is_some());
        bench.flush();
    }
    bench.rig.disk.set_condition(Condition::Stalled);
    keys[3..6].iter().for_each(|key| bench.remove(key));
    bench.rig.clock.advance(TTL.as_millis() as u64);

    let result = bench.rig.shards[0].insert(bench.rig.hasher.key(key.as_bytes()), value, None);
    assert_eq!(result, Err(Stop::Blocked(Blocked::OnWrites)));
    assert_eq!(bench.stats().lost_flash_busy, 0);
}
