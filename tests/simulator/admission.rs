//! The admission of a run, and one test for each way in which a rejection could go wrong.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use slabtier_io::sim::Condition;
use slabtier_shards::{Admission, AdmissionConfig, Candidate, KeyHasher, WriteLimitConfig};

use crate::fixture::{Fixture, Size};
use crate::machine::{Machine, tiny_config};
use crate::scenario::pick;

const MILLIS_PER_DAY: u64 = 86_400_000;

/// Chooses a policy. Each choice admits enough for a run to fill its flash.
fn choose_policy(rng: &mut Rng) -> Admission {
    let unruly = |candidate: &Candidate<'_>| match candidate.item_bytes() % 5 {
        // Unlike `panic!`, this prints nothing.
        0 => std::panic::resume_unwind(Box::new("a bug in a policy")),
        rest => rest > 1,
    };
    let half = Admission::probability(0.5);
    match rng.u8(..6) {
        0 => half,
        1 => Admission::reject_first().or(half),
        2 => Admission::learned(0.5).or(half),
        3 => Admission::max_idle(Duration::from_millis(20)).or(half),
        4 => Admission::min_ttl(Duration::from_millis(200)),
        _ => Admission::custom(unruly),
    }
}

pub fn choose(rng: &mut Rng) -> AdmissionConfig {
    let policy = match rng.u8(..8) {
        0 => choose_policy(rng).and(Admission::probability(0.9)),
        1 | 2 => choose_policy(rng),
        _ => Admission::all(),
    };
    let budget = (rng.u8(..6) == 0).then(|| WriteLimitConfig {
        bytes_per_day: pick(rng, [500, 2000]) * MILLIS_PER_DAY,
        burst_bytes: pick(rng, [0, 100_000]),
    });
    AdmissionConfig {
        policy,
        budget,
        history_bytes: None,
    }
}

fn fixture(policy: Admission, budget: Option<WriteLimitConfig>) -> Fixture {
    let mut config = tiny_config();
    (config.dram.max_items, config.journal) = (1, false);
    (config.admission.policy, config.admission.budget) = (policy, budget);
    config.flash.as_mut().unwrap().request.wait_when_busy = true;
    let mut fixture = Fixture::new();
    fixture.machine = Machine::new(&config, 1, KeyHasher::new(1), 1);
    fixture
}

/// A policy that admits only the first `admitted` candidates, with a count of all candidates.
fn counting(admitted: usize) -> (Admission, Arc<AtomicUsize>) {
    let asked = Arc::new(AtomicUsize::new(0));
    let count = asked.clone();
    let policy = move |_: &Candidate<'_>| count.fetch_add(1, Relaxed) < admitted;
    (Admission::custom(policy), asked)
}

#[test]
fn a_rejected_value_leaves_no_older_one_readable() {
    let sizes = Size::BOTH.map(|old| Size::BOTH.map(|new| (old, new)));
    for (old, new) in sizes.concat() {
        for is_read_first in [false, true] {
            let mut fixture = fixture(counting(1).0, None);
            fixture.store_on_flash("k", &old.value(1));
            if is_read_first {
                assert_eq!(fixture.get("k"), Some(old.value(1)));
            }
            fixture.insert("k", &new.value(2));
            fixture.evict();
            fixture.assert_settles_on("k", None);
            assert_eq!(fixture.stats().lost_rejected, 1);
        }
    }
}

#[test]
fn a_value_over_the_budget_leaves_no_older_one_readable() {
    for size in Size::BOTH {
        let budget = WriteLimitConfig {
            bytes_per_day: MILLIS_PER_DAY,
            burst_bytes: 100,
        };
        let mut fixture = fixture(Admission::all(), Some(budget));
        fixture.wait(100);
        fixture.store_on_flash("k", &size.value(1));
        assert_eq!(fixture.get("k"), Some(size.value(1)));
        fixture.insert("k", &size.value(2));
        fixture.evict();
        fixture.assert_settles_on("k", None);
        assert_eq!(fixture.stats().lost_over_budget, 1);
    }
}

#[test]
fn an_item_that_flash_still_holds_is_not_judged_again() {
    for size in Size::BOTH {
        let (policy, asked) = counting(1);
        let mut fixture = fixture(policy, None);
        fixture.store_on_flash("k", &size.value(1));
        fixture.assert_settles_on("k", Some(&size.value(1)));
        assert_eq!(asked.load(Relaxed), 1);
    }
}

#[test]
fn an_eviction_that_waits_for_flash_is_judged_once() {
    let (policy, asked) = counting(usize::MAX);
    let mut fixture = fixture(policy, None);
    fixture.machine.disk.set_condition(Condition::Stalled);
    let try_insert = |fixture: &mut Fixture, id: usize| {
        let name = id.to_string();
        let key = fixture.machine.hasher.key(name.as_bytes());
        let is_stored = fixture.machine.shards[0]
            .write(key, Some(&Size::Large.value(1)), None)
            .is_ok();
        fixture.run();
        is_stored
    };
    let blocked = (0..100).find(|&id| !try_insert(&mut fixture, id)).unwrap();
    assert!((0..5).all(|_| !try_insert(&mut fixture, blocked)));
    fixture.machine.disk.set_condition(Condition::Healthy);
    fixture.run();
    assert!(try_insert(&mut fixture, blocked));
    assert_eq!(asked.load(Relaxed), blocked);
}

#[test]
fn the_budget_is_held_within_five_percent_at_three_times_the_load() {
    const BYTES_PER_MILLI: u64 = 500;
    // Both engines write at least what they are given, so this load is three times too much or more.
    for (sizes, policy) in [
        ([3000, 3000], Admission::all()),
        ([100, 100], Admission::all()),
        ([100, 3000], Admission::learned(0.0)),
    ] {
        let budget = WriteLimitConfig {
            bytes_per_day: BYTES_PER_MILLI * MILLIS_PER_DAY,
            burst_bytes: 200_000,
        };
        let mut fixture = fixture(policy, Some(budget));
        let (mut offered_bytes, mut id) = (0, 0);
        for millis in 1..=10_000 {
            fixture.machine.clock.advance(1);
            while offered_bytes < 3 * BYTES_PER_MILLI * millis {
                fixture.insert(&id.to_string(), &vec![0; sizes[id % 2]]);
                (offered_bytes, id) = (offered_bytes + sizes[id % 2] as u64, id + 1);
                fixture.machine.poll_shard(0);
                fixture.machine.poll_flusher();
                while fixture.machine.return_job().is_some() {}
            }
        }
        let share = fixture.stats().flash_bytes_written as f64 / (BYTES_PER_MILLI * 10_000) as f64;
        assert!((0.95..1.05).contains(&share), "{share} for {sizes:?}");
    }
}
