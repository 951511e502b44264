//! What each kind of fault costs: hits, and nothing else.

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, Faults, HoldAt};
use slabtier_shards::KeyHasher;

use crate::bench::{Bench, Size};

/// Stores a key on flash, overwrites it under `faults`, and checks that it then misses.
fn overwrite_under(faults: Faults) {
    for (mut bench, size) in Bench::for_each_way() {
        // Twelve writes fill the regions, and the log three times, so the next lands exactly on the first.
        (0..12).for_each(|_| bench.store_on_flash("k", &size.value(1)));
        bench.insert("k", &size.value(2));
        bench.evict();
        bench.rig.disk.set_faults(faults);
        bench.flush();
        bench.rig.disk.set_faults(Faults::default());
        bench.assert_settles_on("k", None);
        let stats = bench.stats();
        assert!(
            stats.flash_errors > 0 && stats.lost_flash_error > 0 && stats.flash_shards_off == 0
        );
    }
}

#[test]
fn a_lost_write_reads_as_damage_and_not_as_the_older_value() {
    overwrite_under(Faults {
        lost: 1.0,
        ..Faults::default()
    });
}

#[test]
fn a_failed_write_loses_the_item() {
    overwrite_under(Faults {
        write_error: 1.0,
        ..Faults::default()
    });
}

#[test]
fn an_older_value_copied_to_the_newer_ones_address_reads_as_damage() {
    let mut bench = Bench::new();
    bench.store_on_flash("k", &Size::Large.value(1));
    bench.store_on_flash("k", &Size::Large.value(2));
    bench
        .rig
        .disk
        .with_bytes(|bytes| bytes.copy_within(4096..8192, 8192));
    bench.assert_settles_on("k", None);
}

#[test]
fn what_an_earlier_cache_left_on_the_device_reads_as_damage() {
    for size in Size::BOTH {
        let [earlier, mut later] = [1, 2].map(|id| {
            let mut bench = Bench::with(KeyHasher::new(1), |flash| flash.request.cache_id = id);
            bench.store_on_flash("k", &size.value(id as u8));
            bench
        });
        let left = earlier.rig.disk.with_bytes(|bytes| bytes.to_vec());
        later
            .rig
            .disk
            .with_bytes(|bytes| bytes.copy_from_slice(&left));
        later.assert_settles_on("k", None);
    }
}

#[test]
fn a_flipped_bit_anywhere_in_an_item_is_a_miss() {
    for offset in (0..40).chain([500, 899]) {
        for (mut bench, size) in Bench::for_each_way() {
            bench.store_on_flash("k", &size.value(1));
            bench.rig.disk.with_bytes(|bytes| {
                let page = bytes.iter().position(|&byte| byte != 0).unwrap() / 4096 * 4096;
                bytes[page + offset] ^= 1 << (offset % 8);
            });
            assert_eq!(bench.get("k"), None);
        }
    }
}

#[test]
fn a_miss_after_a_failed_read_is_final() {
    for (mut bench, size) in Bench::for_each_way() {
        bench.store_on_flash("k", &size.value(1));
        bench.rig.disk.set_condition(Condition::Gone);
        assert_eq!(bench.get("k"), None);
        bench.rig.disk.set_condition(Condition::Healthy);
        bench.assert_settles_on("k", None);
        assert_eq!(bench.stats().lost_flash_error, 1);
    }
}

#[test]
fn repeated_errors_switch_flash_off_and_dram_serves_on() {
    for (condition, size) in [Condition::Full, Condition::Gone]
        .into_iter()
        .zip(Size::BOTH)
    {
        let mut bench = Bench::new();
        bench.store_on_flash("k", &size.other().value(1));
        bench.rig.disk.set_condition(condition);
        (0..40).for_each(|_| bench.push_filler(size));
        let stats = bench.stats();
        assert_eq!(
            (
                stats.flash_shards_off,
                stats.flash_items,
                stats.flash_errors
            ),
            (1, 0, 32)
        );

        bench.rig.disk.set_condition(Condition::Healthy);
        assert_eq!(bench.get("k"), None);
        bench.insert("k", b"new");
        assert_eq!(bench.get("k").as_deref(), Some(&b"new"[..]));
        bench.assert_no_io(|bench| bench.push_filler(size));
    }
}

#[test]
fn a_get_gives_up_on_a_stalled_read_and_flash_recovers() {
    let mut bench = Bench::new();
    ["a", "b", "c"]
        .iter()
        .for_each(|key| bench.store_on_flash(key, &Size::Large.value(1)));
    let hold = bench.rig.disk.hold_next(Direction::Read, HoldAt::Start);
    let get = bench.start_get("a");
    bench.wait(1500);
    assert!(bench.is_waiting(get));
    bench.wait(1000);
    assert_eq!(bench.result(get), None);
    bench.assert_no_io(|bench| assert_eq!(bench.get("b"), None));

    drop(hold);
    bench.wait(200);
    assert_eq!((bench.get("a"), bench.get("b")), (None, None));
    assert_eq!(bench.get("c"), Some(Size::Large.value(1)));
    assert_eq!(bench.stats().flash_shards_off, 0);
}

#[test]
fn a_device_that_stays_stalled_fills_no_queue_and_is_switched_off() {
    let mut bench = Bench::new();
    bench.rig.disk.set_condition(Condition::Stalled);
    bench.insert("first", b"value");
    bench.evict();
    let flush = bench.start_flush();
    for key in 0..2000 {
        let (key, value) = (key.to_string(), Size::BOTH[key % 2].value(1));
        bench.insert(&key, &value);
        assert_eq!(bench.get(&key), Some(value));
    }
    assert!(bench.rig.disk.in_flight() <= 4 && bench.stats().lost_flash_busy > 1950);
    bench.wait(29_000);
    assert!(bench.is_waiting(flush));
    bench.wait(2000);
    assert!(!bench.is_waiting(flush) && bench.stats().flash_shards_off == 1);
}
