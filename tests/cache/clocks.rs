//! TTLs and versions across steps of the date. Each test runs in a child process, whose date
//! libfaketime sets. A suspend cannot be staged here, so the clock's unit tests cover that.

#[path = "../common/fake_date.rs"]
mod fake_date;

use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{env, fs, thread};

use slabtier::{Blocking, Builder, ColdReason};
use slabtier_shards::persistence::RunRecord;

use self::fake_date::{DATE_FILE_VARIABLE, FakeDate};
use crate::support::*;

const HOUR_SECONDS: i64 = 3600;
const ITEMS: usize = 1000;

fn with_fake_date(test: impl FnOnce(&FakeDate)) {
    if let Some(path) = env::var_os(DATE_FILE_VARIABLE) {
        let (date, real) = (FakeDate(path.into()), SystemTime::now());
        date.set_ahead(HOUR_SECONDS);
        assert!(SystemTime::now() >= real + HOUR, "the date is not faked");
        date.set_ahead(0);
        return test(&date);
    }
    let scratch = Scratch::new();
    let date = FakeDate(scratch.folder().join("date"));
    date.set_ahead(0);
    let Some(mut child) = date.apply(Command::new(env::current_exe().unwrap())) else {
        return;
    };
    let output = child
        .args([thread::current().name().unwrap(), "--exact"])
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}

fn open(builder: &Builder) -> Blocking {
    builder.clone().open().unwrap().blocking()
}

/// Runs `test` with a cache that is kept on flash, and with one that is kept in a state directory.
fn in_both_stores(test: impl Fn(&Builder)) {
    let scratch = Scratch::new();
    test(&scratch.hybrid());
    test(&dram_only().state_dir(scratch.state()));
}

#[track_caller]
fn assert_ttl_is_nearly(cache: &Blocking, key: &str, ttl: Duration) {
    let left = cache.ttl(key).unwrap();
    let is_near = |left: Duration| (ttl - HANG_TIMEOUT..=ttl).contains(&left);
    assert!(left.is_some_and(is_near), "{key} has {left:?} of {ttl:?}");
}

#[test]
fn a_step_of_the_date_during_or_between_runs_changes_no_ttl() {
    with_fake_date(|date| {
        for (during, between) in [(2, 2), (-1, -1), (0, 9000), (0, -9000), (5, -5)] {
            in_both_stores(|builder| {
                date.set_ahead(0);
                let cache = open(builder);
                date.set_ahead(during * HOUR_SECONDS);
                (0..ITEMS).for_each(|id| cache.insert_with_ttl(key(id), "v", HOUR).unwrap());
                cache.close().unwrap();
                date.set_ahead(between * HOUR_SECONDS);
                let cache = open(builder);
                (0..ITEMS).for_each(|id| assert_ttl_is_nearly(&cache, &key(id), HOUR));
            });
        }
    });
}

#[test]
fn an_item_that_expires_while_the_cache_is_closed_is_not_revived_by_an_earlier_date() {
    with_fake_date(|date| {
        in_both_stores(|builder| {
            let ttl = Duration::from_millis(500);
            date.set_ahead(0);
            let cache = open(builder);
            cache.insert_with_ttl("k", "v", ttl).unwrap();
            cache.close().unwrap();
            thread::sleep(ttl);
            date.set_ahead(-HOUR_SECONDS);
            assert!(open(builder).get("k").unwrap().is_none());
        });
    });
}

#[test]
fn after_a_reboot_the_time_since_the_close_is_taken_from_the_date() {
    with_fake_date(|date| {
        for (at_close, at_open, left) in [(9, 10, 2), (-9, -7, 1), (0, -5, 3)] {
            let scratch = Scratch::new();
            let builder = dram_only().state_dir(scratch.state());
            date.set_ahead(0);
            let cache = open(&builder);
            cache.insert_with_ttl("k", "v", 3 * HOUR).unwrap();
            date.set_ahead(at_close * HOUR_SECONDS);
            cache.close().unwrap();

            let path = scratch.state().join("run");
            let mut run = RunRecord::decode(&fs::read(&path).unwrap()).unwrap();
            run.clock.as_mut().unwrap().host.boot_id ^= 1;
            fs::write(path, run.encode()).unwrap();
            date.set_ahead(at_open * HOUR_SECONDS);
            assert_ttl_is_nearly(&open(&builder), "k", left * HOUR);
        }
    });
}

#[test]
fn versions_go_on_rising_when_the_date_or_a_users_clock_goes_back() {
    with_fake_date(|date| {
        let far_ahead = SystemTime::now() + 9000 * HOUR;
        in_both_stores(|builder| {
            let builder = builder.clone().versions(true);
            let with_own_clock = builder.clone().clock(move || far_ahead);
            let cold = builder.clone().shards(1);
            let mut last = 0;
            for (run, builder) in
                (0..).zip([&builder, &cold, &with_own_clock, &with_own_clock, &cold])
            {
                date.set_ahead(-run * 24 * HOUR_SECONDS);
                let cache = open(builder);
                let recovery = cache.recovery();
                let cold = recovery.flash.unwrap_or(recovery.dram).cold;
                assert_eq!(cold == Some(ColdReason::Changed), [1, 2, 4].contains(&run));
                cache.insert("k", "v").unwrap();
                let version = u64::from(cache.get_with_version("k").unwrap().unwrap().1);
                assert!(version > last, "run {run}");
                last = version;
            }
        });
    });
}
