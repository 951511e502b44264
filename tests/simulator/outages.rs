//! Flash that has been switched off comes back by itself, and has nothing from before.

use std::sync::{Arc, Mutex};

use slabtier_io::Direction;
use slabtier_io::sim::{Condition, Faults, HoldAt};
use slabtier_shards::{
    CallState, Caller, Cause, Closing, KeyHasher, Listener, PoolId, READS_PER_POLL,
};

use crate::fixture::{Fixture, Size};
use crate::machine::tiny_config;
use crate::restarts::kill_and_start;

/// How many shards are off, and how many times one has come back.
fn off_and_restored(fixture: &Fixture) -> (u64, u64) {
    let stats = fixture.stats();
    (stats.flash_shards_off, stats.flash_shards_restored)
}

/// Writes items to a disk in `condition` until flash is off.
fn switch_off(fixture: &mut Fixture, condition: Condition) {
    fixture.machine.disk.set_condition(condition);
    for _ in 0..1000 {
        if fixture.stats().flash_shards_off == 1 {
            return;
        }
        match fixture.machine.disk.in_flight() {
            0 => fixture.push_filler(Size::Large),
            _ => fixture.wait(100),
        }
    }
    panic!("flash stays on");
}

/// Mends the disk, and returns how many milliseconds flash then takes to come back.
fn restore(fixture: &mut Fixture) -> u64 {
    fixture.machine.disk.set_condition(Condition::Healthy);
    let is_back = |_: &u64| {
        fixture.wait(100);
        fixture.stats().flash_shards_off == 0
    };
    100 * (1..400).find(is_back).expect("flash comes back")
}

#[test]
fn flash_comes_back_empty_and_stores_items_again() {
    for condition in [Condition::Full, Condition::Gone, Condition::Stalled] {
        for (mut fixture, size) in Fixture::for_each_way() {
            let keys = ["replaced", "removed", "untouched"];
            (keys.iter()).for_each(|key| fixture.store_on_flash(key, &size.value(1)));
            switch_off(&mut fixture, condition);
            fixture.insert("replaced", &size.value(2));
            fixture.evict();
            fixture.remove("removed");
            let lost = fixture.stats().lost_flash_error;

            assert!(restore(&mut fixture) <= 1100);
            assert_eq!(
                (off_and_restored(&fixture), fixture.stats().flash_items),
                ((0, 1), 0)
            );
            (keys.iter()).for_each(|key| fixture.assert_settles_on(key, None));
            for key in keys {
                fixture.store_on_flash(key, &size.value(3));
                fixture.assert_settles_on(key, Some(&size.value(3)));
            }
            assert_eq!(fixture.stats().lost_flash_error, lost);
        }
    }
}

#[test]
fn the_disks_contents_from_before_an_outage_read_as_damage() {
    for (mut fixture, size) in Fixture::for_each_way() {
        fixture.store_on_flash("k", &size.value(1));
        let before = fixture.machine.disk.with_bytes(|bytes| bytes.to_vec());
        switch_off(&mut fixture, Condition::Full);
        restore(&mut fixture);
        // One of these writes lands where the old value was.
        for _ in 0..12 {
            fixture.store_on_flash("k", &size.value(2));
            (fixture.machine.disk).with_bytes(|bytes| bytes.copy_from_slice(&before));
            assert_eq!(fixture.get("k"), None);
        }
    }
}

#[test]
fn flash_stays_off_until_the_device_has_returned_every_transfer() {
    for direction in [Direction::Read, Direction::Write] {
        for (mut fixture, size) in Fixture::for_each_way() {
            fixture.store_on_flash("k", &size.value(1));
            let hold = fixture.machine.disk.hold_next(direction, HoldAt::Start);
            match direction {
                Direction::Read => _ = fixture.start_get("k"),
                Direction::Write => fixture.push_filler(size),
            }
            fixture.wait(31_000);
            fixture.assert_no_io(|fixture| fixture.wait(10_000));
            assert_eq!(off_and_restored(&fixture), (1, 0));

            drop(hold);
            restore(&mut fixture);
            assert_eq!(fixture.get("k"), None);
            fixture.store_on_flash("k", &size.value(2));
            fixture.assert_settles_on("k", Some(&size.value(2)));
        }
    }
}

#[test]
fn a_dead_device_is_probed_ever_more_rarely() {
    let loses_writes = Faults {
        lost: 1.0,
        ..Faults::default()
    };
    for (condition, faults) in [
        (Condition::Full, Faults::default()),
        (Condition::Gone, Faults::default()),
        (Condition::Healthy, loses_writes),
    ] {
        let mut fixture = Fixture::new();
        assert_eq!(fixture.machine.shards[0].millis_to_next_work(), None);
        switch_off(&mut fixture, Condition::Full);
        fixture.machine.disk.set_condition(condition);
        fixture.machine.disk.set_faults(faults);
        let (writes, mut waits) = (fixture.stats().flash_writes, Vec::new());
        for _ in 0..8 {
            let millis = fixture.machine.shards[0].millis_to_next_work().unwrap();
            fixture.machine.clock.advance(millis);
            fixture.run();
            waits.push(millis / 1000);
        }
        assert_eq!(waits, [1, 2, 4, 8, 16, 32, 32, 32]);
        assert_eq!(fixture.stats().flash_writes, writes + 8);
        assert_eq!(off_and_restored(&fixture), (1, 0));

        fixture.machine.disk.set_faults(Faults::default());
        restore(&mut fixture);
        assert_eq!(fixture.machine.shards[0].millis_to_next_work(), None);
    }
}

#[test]
fn a_device_that_soon_fails_again_stays_off_for_longer() {
    let mut fixture = Fixture::new();
    let waits = [0, 0, 0, 3_600_000].map(|healthy_millis| {
        fixture.machine.clock.advance(healthy_millis);
        switch_off(&mut fixture, Condition::Full);
        restore(&mut fixture)
    });
    assert_eq!(waits, [1000, 2000, 4000, 1000]);
}

#[test]
fn a_slow_probe_does_not_bring_flash_back() {
    let mut fixture = Fixture::new();
    switch_off(&mut fixture, Condition::Full);
    fixture.machine.disk.set_condition(Condition::Stalled);
    fixture.wait(5000);
    assert_eq!(fixture.machine.disk.in_flight(), 1);
    assert!(restore(&mut fixture) > 2000);
}

#[test]
fn an_item_that_was_promoted_before_an_outage_is_written_again() {
    // A filter this small matches every key, as soon as its bucket has a few items.
    let mut fixture = Fixture::with_dram_items(40, KeyHasher::new(1), |flash| {
        flash.pairs[0].small.filter_bytes = 1
    });
    let push_out = |fixture: &mut Fixture, name: &str, count: usize| {
        for id in 0..count {
            fixture.insert(&format!("{name} {id}"), b"");
            fixture.flush();
        }
    };
    fixture.insert("k", b"value");
    push_out(&mut fixture, "first", 41);
    assert!(fixture.get("k").is_some() && fixture.stats().flash_hits == 1);
    fixture.flush();
    let hold = (fixture.machine.disk).hold_next(Direction::Read, HoldAt::Start);
    fixture.start_get("first 0");
    fixture.wait(31_000);
    drop(hold);
    restore(&mut fixture);

    push_out(&mut fixture, "second", 41);
    assert_eq!(fixture.get("k").as_deref(), Some(&b"value"[..]));
}

#[test]
fn the_listener_hears_of_an_outage_once() {
    let (causes, mut config) = (Arc::new(Mutex::new(Vec::new())), tiny_config());
    let theirs = causes.clone();
    config.listener = Some(Listener(Arc::new(move |removal| {
        if removal.key() != Some(b"evictor") {
            (theirs.lock().unwrap()).push((removal.key().is_some(), removal.cause()));
        }
    })));
    (config.dram.max_items, config.journal) = (1, false);
    config.flash.as_mut().unwrap().request.has_listener = true;
    let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
    fixture.store_on_flash("large", &Size::Large.value(1));
    (0..4).for_each(|_| fixture.push_filler(Size::Small));
    // The merge that stalls has dropped an item from the full bucket.
    let hold = (fixture.machine.disk).hold_next(Direction::Write, HoldAt::End);
    fixture.push_filler(Size::Small);
    fixture.wait(31_000);
    drop(hold);
    restore(&mut fixture);
    (0..3).for_each(|_| fixture.push_filler(Size::Small));
    assert_eq!(*causes.lock().unwrap(), [(false, Cause::Failed)]);
}

#[test]
fn no_item_escapes_a_clear_during_which_the_device_recovers() {
    let mut config = tiny_config();
    (config.dram.bytes, config.dram.max_items, config.journal) = (4 << 20, 20_000, false);
    let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
    (0..20_000).for_each(|id| fixture.insert(&id.to_string(), b"old"));
    switch_off(&mut fixture, Condition::Full);
    fixture.machine.disk.set_condition(Condition::Healthy);
    fixture.machine.clock.advance(1000);

    // The clear starts over again and again, so that it outlasts all that flash needs to come back.
    let clear = |fixture: &mut Fixture, state: &mut CallState| {
        fixture.machine.shards[0].clear(PoolId::DEFAULT, Caller { id: 0, state })
    };
    for _ in 0..2000 {
        assert!(clear(&mut fixture, &mut CallState::default()).is_err());
        fixture.run_once();
        assert_eq!(off_and_restored(&fixture), (1, 0));
    }
    restore(&mut fixture);
    assert!(
        (0..20_000)
            .step_by(97)
            .all(|id| fixture.get(&id.to_string()).is_none())
    );
}

#[test]
fn a_kill_at_any_step_of_coming_back_leaves_nothing_from_before() {
    for size in Size::BOTH {
        for turns in 0..12 {
            let (folder, mut config) = (tempfile::tempdir().unwrap(), tiny_config());
            (config.dram.max_items, config.journal) = (1, false);
            config.flash.as_mut().unwrap().pairs[0].large.index_lines = 400;
            let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
            kill_and_start(&mut fixture, &config, &folder);
            fixture.store_on_flash("k", &size.value(1));
            switch_off(&mut fixture, Condition::Stalled);
            fixture.remove("k");
            fixture.evict();
            fixture.machine.disk.set_condition(Condition::Healthy);
            fixture.machine.clock.advance(1000);
            (0..turns).for_each(|_| fixture.run_once());
            let is_back = fixture.stats().flash_shards_off == 0;
            assert!(is_back || turns < 11);
            if is_back {
                fixture.store_on_flash("new", &size.value(2));
            }
            kill_and_start(&mut fixture, &config, &folder);
            assert_eq!(fixture.get("k"), None);
            assert_eq!(fixture.get("new"), is_back.then(|| size.value(2)));
        }
    }
}

#[test]
fn closing_starts_no_probe_and_waits_for_none_that_is_due() {
    let mut fixture = Fixture::new();
    switch_off(&mut fixture, Condition::Full);
    fixture.machine.disk.set_condition(Condition::Stalled);
    fixture.machine.clock.advance(1000);
    let shard = &mut fixture.machine.shards[0];
    shard.start_closing();
    shard.poll(READS_PER_POLL);
    assert!(shard.next_job(0).is_none());
    assert_eq!(shard.close_step(), Closing::Done);
}
