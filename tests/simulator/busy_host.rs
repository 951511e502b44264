//! Threads that are kept from running make hits slow, and are not held against the device.

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, HoldAt};
use slabtier_shards::{CallId, KeyHasher};

use crate::fixture::{Fixture, Size};

const READS: usize = 128;

/// Has `READS` items on flash, whose keys are their numbers.
fn with_many_items() -> Fixture {
    let mut fixture = Fixture::with(KeyHasher::new(1), |flash| {
        let large = &mut flash.pairs[0].large;
        (flash.reads, large.regions, large.index_lines) = (READS, 64, 128);
    });
    (0..READS).for_each(|id| fixture.store_on_flash(&id.to_string(), &Size::Large.value(id as u8)));
    fixture
}

fn submit_gets(fixture: &mut Fixture) -> Vec<CallId> {
    let submit = |id: usize| fixture.submit(Some(&id.to_string()));
    (0..READS).map(submit).collect()
}

fn run_rarely(fixture: &mut Fixture, turns: usize, every_millis: u64) {
    for _ in 0..turns {
        fixture.machine.clock.advance(every_millis);
        fixture.run_once();
    }
}

#[track_caller]
fn assert_no_blame(fixture: &Fixture) {
    let stats = fixture.stats();
    let blame = [
        stats.flash_errors,
        stats.lost_flash_error,
        stats.flash_shards_off,
    ];
    assert_eq!(blame, [0; 3]);
}

#[test]
fn reads_that_a_busy_shard_collects_late_are_hits() {
    for every_millis in [100, 700, 60_000] {
        let mut fixture = with_many_items();
        let gets = submit_gets(&mut fixture);
        run_rarely(&mut fixture, READS, every_millis);
        assert_no_blame(&fixture);
        for (id, get) in gets.into_iter().enumerate() {
            assert_eq!(fixture.result(get), Some(Size::Large.value(id as u8)));
        }
    }
}

#[test]
fn a_busy_shard_notices_one_stalled_read_among_finished_ones() {
    let mut fixture = with_many_items();
    let _hold = (fixture.machine.disk).hold_next(Direction::Read, HoldAt::Start);
    let gets = submit_gets(&mut fixture);
    run_rarely(&mut fixture, 20, 100);
    assert!(!fixture.is_waiting(gets[0]) && fixture.is_waiting(gets[READS - 1]));
    run_rarely(&mut fixture, READS, 100);
    let hits = gets.into_iter().filter_map(|get| fixture.result(get));
    assert_eq!(hits.count(), READS - 1);
}

#[test]
fn a_write_that_waits_for_the_flusher_is_not_held_against_the_device() {
    // The flusher is starved before it has seen the job, or before it has collected the write.
    for is_on_device in [false, true] {
        for (mut fixture, size) in Fixture::for_each_way() {
            let hold = (fixture.machine.disk).hold_next(Direction::Write, HoldAt::End);
            fixture.insert("k", &size.value(1));
            fixture.evict();
            let flush = fixture.submit(None);
            if is_on_device {
                fixture.run();
            }
            fixture.machine.starve_flusher(40_000);
            drop(hold);
            fixture.run();
            let get = fixture.start_get("k");
            fixture.wait(39_000);
            assert!(fixture.is_waiting(flush));
            fixture.wait(2000);
            assert_no_blame(&fixture);
            assert_eq!(fixture.result(get), Some(size.value(1)));
        }
    }
}

#[test]
fn a_get_gives_up_on_a_write_that_the_device_has_stalled() {
    let mut fixture = Fixture::new();
    fixture.machine.disk.set_condition(Condition::Stalled);
    fixture.insert("k", &Size::Large.value(1));
    fixture.evict();
    fixture.start_flush();
    let get = fixture.start_get("k");
    fixture.wait(1800);
    assert!(fixture.is_waiting(get));
    fixture.wait(250);
    assert_eq!(fixture.result(get), None);
}
