//! What each kind of fault costs: hits, and nothing else.

use std::cell::RefCell;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use slabtier_io::sim::{Condition, Faults, HoldAt};
use slabtier_io::{Completion, Device, Direction, Io};
use slabtier_shards::{Flusher, KeyHasher};

use crate::fixture::{Fixture, Size};

/// Stores a key on flash, overwrites it under `faults`, and checks that it then misses.
fn overwrite_under(faults: Faults) {
    for (mut fixture, size) in Fixture::for_each_way() {
        // Twelve writes fill the regions, and the log three times, so the next lands exactly on the first.
        (0..12).for_each(|_| fixture.store_on_flash("k", &size.value(1)));
        fixture.insert("k", &size.value(2));
        fixture.evict();
        fixture.machine.disk.set_faults(faults);
        fixture.flush();
        fixture.machine.disk.set_faults(Faults::default());
        fixture.assert_settles_on("k", None);
        let stats = fixture.stats();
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
    let mut fixture = Fixture::new();
    fixture.store_on_flash("k", &Size::Large.value(1));
    fixture.store_on_flash("k", &Size::Large.value(2));
    fixture
        .machine
        .disk
        .with_bytes(|bytes| bytes.copy_within(4096..8192, 8192));
    fixture.assert_settles_on("k", None);
}

#[test]
fn what_an_earlier_cache_left_on_the_device_reads_as_damage() {
    for size in Size::BOTH {
        let [earlier, mut later] = [1, 2].map(|id| {
            let mut fixture = Fixture::with(KeyHasher::new(1), |flash| flash.request.cache_id = id);
            fixture.store_on_flash("k", &size.value(id as u8));
            fixture
        });
        let left = earlier.machine.disk.with_bytes(|bytes| bytes.to_vec());
        later
            .machine
            .disk
            .with_bytes(|bytes| bytes.copy_from_slice(&left));
        later.assert_settles_on("k", None);
    }
}

#[test]
fn a_flipped_bit_anywhere_in_an_item_is_a_miss() {
    for offset in (0..40).chain([500, 899]) {
        for (mut fixture, size) in Fixture::for_each_way() {
            fixture.store_on_flash("k", &size.value(1));
            fixture.machine.disk.with_bytes(|bytes| {
                let page = bytes.iter().position(|&byte| byte != 0).unwrap() / 4096 * 4096;
                bytes[page + offset] ^= 1 << (offset % 8);
            });
            assert_eq!(fixture.get("k"), None);
        }
    }
}

#[test]
fn a_miss_after_a_failed_read_is_final() {
    for (mut fixture, size) in Fixture::for_each_way() {
        fixture.store_on_flash("k", &size.value(1));
        fixture.machine.disk.set_condition(Condition::Gone);
        assert_eq!(fixture.get("k"), None);
        fixture.machine.disk.set_condition(Condition::Healthy);
        fixture.assert_settles_on("k", None);
        assert_eq!(fixture.stats().lost_flash_error, 1);
    }
}

#[test]
fn repeated_errors_switch_flash_off_and_dram_serves_on() {
    for (condition, size) in [Condition::Full, Condition::Gone]
        .into_iter()
        .zip(Size::BOTH)
    {
        let mut fixture = Fixture::new();
        fixture.store_on_flash("k", &size.other().value(1));
        fixture.machine.disk.set_condition(condition);
        (0..40).for_each(|_| fixture.push_filler(size));
        let stats = fixture.stats();
        assert_eq!(
            (
                stats.flash_shards_off,
                stats.flash_items,
                stats.flash_errors
            ),
            (1, 0, 32)
        );

        fixture.machine.disk.set_condition(Condition::Healthy);
        assert_eq!(fixture.get("k"), None);
        fixture.insert("k", b"new");
        assert_eq!(fixture.get("k").as_deref(), Some(&b"new"[..]));
        fixture.assert_no_io(|fixture| fixture.push_filler(size));

        fixture.wait(1000);
        assert_eq!(fixture.stats().flash_shards_off, 0);
        fixture.assert_settles_on("k", None);
    }
}

#[test]
fn a_get_gives_up_on_a_stalled_read_and_flash_recovers() {
    let mut fixture = Fixture::new();
    ["a", "b", "c"]
        .iter()
        .for_each(|key| fixture.store_on_flash(key, &Size::Large.value(1)));
    let hold = fixture
        .machine
        .disk
        .hold_next(Direction::Read, HoldAt::Start);
    let get = fixture.start_get("a");
    fixture.wait(1500);
    assert!(fixture.is_waiting(get));
    fixture.wait(1000);
    assert_eq!(fixture.result(get), None);
    fixture.assert_no_io(|fixture| assert_eq!(fixture.get("b"), None));

    drop(hold);
    fixture.wait(200);
    assert_eq!((fixture.get("a"), fixture.get("b")), (None, None));
    assert_eq!(fixture.get("c"), Some(Size::Large.value(1)));
    assert_eq!(fixture.stats().flash_shards_off, 0);
}

#[test]
fn a_device_that_stays_stalled_fills_no_queue_and_is_switched_off() {
    let mut fixture = Fixture::new();
    fixture.machine.disk.set_condition(Condition::Stalled);
    fixture.insert("first", b"value");
    fixture.evict();
    let flush = fixture.start_flush();
    for key in 0..2000 {
        let (key, value) = (key.to_string(), Size::BOTH[key % 2].value(1));
        fixture.insert(&key, &value);
        assert_eq!(fixture.get(&key), Some(value));
    }
    assert!(fixture.machine.disk.in_flight() <= 4 && fixture.stats().lost_flash_busy > 1950);
    fixture.wait(29_000);
    assert!(fixture.is_waiting(flush));
    fixture.wait(2000);
    assert!(!fixture.is_waiting(flush) && fixture.stats().flash_shards_off == 1);
}

/// A device on which starting transfers takes as long as its function runs.
struct SleepingDevice(Box<dyn FnMut()>);

impl Device for SleepingDevice {
    fn submit(&mut self, _: Io) {}

    fn start(&mut self) {
        self.0();
    }

    fn poll(&mut self) -> Option<Completion> {
        None
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

#[test]
fn a_flusher_that_sleeps_in_the_device_or_has_died_counts_as_a_stall() {
    fn assert_stall_is_noticed(fixture: &mut Fixture) {
        fixture.insert("k", &Size::Large.value(1));
        fixture.evict();
        let (flush, get) = (fixture.start_flush(), fixture.start_get("k"));
        fixture.wait(2100);
        assert_eq!(fixture.result(get), None);
        fixture.wait(27_000);
        assert!(fixture.is_waiting(flush));
        fixture.wait(1000);
        assert!(!fixture.is_waiting(flush) && fixture.stats().flash_shards_off == 1);
    }

    for has_died in [false, true] {
        let mut fixture = Fixture::new();
        fixture.machine.starve_flusher(3_600_000);
        let (hasher, clock) = (fixture.machine.hasher, fixture.machine.clock.clone());
        let fixture = Rc::new(RefCell::new(fixture));
        let theirs = fixture.clone();
        let sleep = move || assert_stall_is_noticed(&mut theirs.borrow_mut());
        let mut flusher = Flusher::new(Box::new(SleepingDevice(Box::new(sleep))), hasher, clock);
        fixture.borrow_mut().machine.shards[0].finish_job(flusher.start_notice(0));
        if has_died {
            drop(flusher);
            assert_stall_is_noticed(&mut fixture.borrow_mut());
        } else {
            flusher.poll();
        }
        assert_eq!(fixture.borrow().stats().flash_shards_off, 1);
    }
}
