//! Admission policies and the write budget.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slabtier::{
    Admission, AdmissionPolicy, Builder, Cache, Candidate, Cause, ErrorKind, Flash, GIB, KIB, MIB,
    Policy, WriteBudget,
};

use crate::support::*;

const DRAM_ITEMS: usize = 10;

/// One shard that evicts in a known order.
fn builder(flash: Flash) -> Builder {
    dram_only()
        .shards(1)
        .policy(Policy::Lru)
        .reap_interval(Duration::MAX)
        .max_items(DRAM_ITEMS as u64)
        .flash(flash.wait_when_busy(true))
}

fn open(scratch: &Scratch, policy: Admission) -> Cache {
    builder(scratch.flash().admission(policy)).open().unwrap()
}

fn open_with_clock(builder: Builder) -> (Cache, TestClock) {
    let (builder, clock) = TestClock::install(builder, Duration::from_secs(1));
    (builder.open().unwrap(), clock)
}

fn store(cache: &Cache, ids: Range<usize>) {
    ids.for_each(|id| cache.blocking().insert(key(id), mixed_value(id)).unwrap());
}

/// Evicts everything in DRAM by inserting expired items, which are never offered to flash.
fn evict(cache: &Cache) {
    let expired = cache.blocking().with_ttl(Duration::ZERO);
    (0..DRAM_ITEMS).for_each(|id| expired.insert(format!("evictor:{id}"), "").unwrap());
}

/// Which of `ids` are on flash once DRAM has evicted them.
fn admitted(cache: &Cache, ids: Range<usize>) -> Vec<usize> {
    evict(cache);
    let is_found = |&id: &usize| {
        let found = cache.blocking().peek(key(id)).unwrap();
        found
            .inspect(|found| assert_eq!(**found, mixed_value(id)))
            .is_some()
    };
    ids.filter(is_found).collect()
}

#[test]
fn a_probability_admits_its_share_and_rejections_are_counted_and_notified() {
    // The middle range allows for seven standard deviations.
    for (probability, expected) in [(0.0, 0..1), (0.25, 365..635), (1.0, 2000..2001)] {
        let [admitted, rejected, notified] = admitted_rejected_and_notified(probability);
        assert_eq!(admitted + rejected, 2000);
        assert!(expected.contains(&admitted), "{admitted}");
        assert_eq!(notified, rejected);
    }
}

fn admitted_rejected_and_notified(probability: f64) -> [usize; 3] {
    let (scratch, notified) = (Scratch::new(), Arc::new(Mutex::new(0)));
    let count = notified.clone();
    let cache = builder(
        scratch
            .flash()
            .admission(Admission::probability(probability)),
    )
    .on_removal(move |removal| {
        *count.lock().unwrap() += usize::from(removal.cause() == Cause::Evicted);
    })
    .open()
    .unwrap();
    store(&cache, 0..2000);
    let admitted = admitted(&cache, 0..2000).len();
    let notified = *notified.lock().unwrap();
    [admitted, cache.stats().lost_rejected as usize, notified]
}

#[test]
fn reject_first_admits_a_key_only_if_it_was_rejected_recently() {
    let scratch = Scratch::new();
    let cache = open(&scratch, Admission::reject_first());
    store(&cache, 0..20);
    assert_eq!(admitted(&cache, 0..20), []);
    store(&cache, 0..10);
    assert_eq!(admitted(&cache, 0..20), Vec::from_iter(0..10));

    let bulk = vec![0; 32 * KIB as usize];
    (100..2300).for_each(|id| cache.blocking().insert(key(id), &bulk).unwrap());
    store(&cache, 10..20);
    assert_eq!(admitted(&cache, 10..20), []);
}

#[test]
fn min_ttl_rejects_what_expires_soon() {
    let scratch = Scratch::new();
    let cache = open(&scratch, Admission::min_ttl(2 * HOUR));
    for (id, ttl) in [HOUR, 3 * HOUR].into_iter().enumerate() {
        cache
            .blocking()
            .with_ttl(ttl)
            .insert(key(id), mixed_value(id))
            .unwrap();
    }
    store(&cache, 2..3);
    assert_eq!(admitted(&cache, 0..3), [1, 2]);
}

#[test]
fn max_idle_rejects_items_that_were_idle_for_too_long() {
    let scratch = Scratch::new();
    let flash = scratch.flash().admission(Admission::max_idle(HOUR));
    let (cache, clock) = open_with_clock(builder(flash));
    // A shard reads the clock only between rounds of calls.
    let run_rounds = || (0..3).for_each(|_| block_on(cache.spawn_on(0, |_| async {})).unwrap());
    store(&cache, 0..4);
    run_rounds();
    clock.advance(2 * HOUR);
    run_rounds();
    cache.blocking().get(key(1)).unwrap();
    store(&cache, 4..5);
    assert_eq!(admitted(&cache, 0..5), [1, 4]);
}

#[test]
fn policies_compose_and_a_panic_rejects() {
    let large = || Admission::custom(|item: &Candidate<'_>| item.item_bytes() > 1000);
    let early = || {
        Admission::custom(|item: &Candidate<'_>| {
            assert!(item.key().unwrap() < &b"key:2"[..], "a bug in a policy");
            true
        })
    };
    let cases = [
        (large().and(early()), &[1][..]),
        (large().or(early()), &[0, 1, 3]),
    ];
    for (policy, expected) in cases {
        let scratch = Scratch::new();
        let cache = open(&scratch, policy);
        store(&cache, 0..4);
        assert_eq!(admitted(&cache, 0..4), expected);
    }
}

#[test]
fn a_custom_policy_sees_the_candidate_and_is_notified_of_reads() {
    #[derive(Clone, Default)]
    struct OnlyWhatWasAskedFor(HashSet<u64>);

    impl AdmissionPolicy for OnlyWhatWasAskedFor {
        fn admit(&mut self, item: &Candidate<'_>) -> bool {
            let is_as_stored = (item.pool(), item.item_bytes()) == ("default", 5 + SIZES[0])
                && HOUR / 2 < item.ttl()
                && item.ttl() <= HOUR
                && item.was_used() == (item.key() == Some(b"key:2"));
            is_as_stored && self.0.remove(&item.key_hash())
        }

        fn note_read(&mut self, key_hash: u64) {
            self.0.insert(key_hash);
        }
    }

    let scratch = Scratch::new();
    let cache = open(&scratch, Admission::custom(OnlyWhatWasAskedFor::default()));
    let blocking = cache.blocking().with_ttl(HOUR);
    let store = || [0, 2, 4].map(|id| blocking.insert(key(id), mixed_value(id)).unwrap());
    assert!(blocking.get(key(0)).unwrap().is_none() && blocking.get(key(2)).unwrap().is_none());
    store();
    blocking.get(key(2)).unwrap();
    assert_eq!(admitted(&cache, 0..5), [0, 2]);
    // A hit on flash is a read too, and a peek is not.
    blocking.get(key(0)).unwrap().unwrap();
    store();
    assert_eq!(admitted(&cache, 0..5), [0]);
}

#[test]
fn a_value_in_pieces_is_admitted_whole_or_not_at_all() {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 256 * MIB).admission(Admission::probability(0.5));
    let cache = builder(flash).dram(8 * MIB).max_items(1000).open().unwrap();
    let (blocking, len) = (cache.blocking(), 400_000);
    (0..120).for_each(|id| blocking.insert(key(id), value(id, len)).unwrap());
    blocking.flush().unwrap();
    let written = cache.stats().flash_bytes_written as usize / len;
    let is_found = |&id: &usize| {
        blocking
            .peek(key(id))
            .unwrap()
            .is_some_and(|item| *item == value(id, len))
    };
    let found = (0..120).filter(is_found).count();
    assert!(
        (15..90).contains(&written) && found >= written * 9 / 10,
        "{found} of {written}"
    );
}

#[test]
fn the_learned_policy_learns_to_admit_only_what_is_read_again() {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 4 * MIB).admission(Admission::learned(0.35));
    let cache = builder(flash).open().unwrap();
    let run = |ids: Range<usize>| {
        let before = cache.stats();
        block_on(cache.spawn_on(0, |local| async move {
            for id in ids {
                for key in [
                    format!("log:{id}"),
                    format!("page:{id}"),
                    format!("page:{}", id - 50),
                ] {
                    if local.get(&key).await.unwrap().is_none() {
                        local.insert(&key, [0; 4000]).await.unwrap();
                    }
                }
            }
        }))
        .unwrap();
        let after = cache.stats();
        (
            after.flash_hits - before.flash_hits,
            after.lost_rejected - before.lost_rejected,
        )
    };
    run(50..6000);
    let (hits, rejected) = run(6000..7000);
    assert!(
        hits > 950 && rejected > 950,
        "{hits} hits, {rejected} rejected"
    );
}

#[test]
fn a_write_budget_is_held_within_five_percent_and_saves_up_only_its_burst() {
    const BYTES_PER_MILLI: u64 = 100;
    const BURST_BYTES: u64 = 2_000_000;
    let bytes_per_day = BYTES_PER_MILLI * 86_400_000;
    for budget in [
        WriteBudget::bytes_per_day(bytes_per_day),
        WriteBudget::drive_writes_per_day(bytes_per_day as f64 / (64 * MIB) as f64),
    ] {
        let scratch = Scratch::new();
        let flash = scratch
            .flash()
            .write_budget(budget.burst_bytes(BURST_BYTES));
        let (cache, clock) = open_with_clock(builder(flash).shards(2));
        let assert_writes = |ids: Range<usize>, millis_each: u64, expected_bytes: u64| {
            let before = cache.stats().flash_bytes_written;
            for id in ids {
                clock.advance(Duration::from_millis(millis_each));
                cache.blocking().insert(key(id), [0; 3000]).unwrap();
            }
            cache.blocking().flush().unwrap();
            let written = cache.stats().flash_bytes_written - before;
            assert!(
                written.abs_diff(expected_bytes) < expected_bytes / 20,
                "{written}"
            );
        };
        assert_writes(0..3000, 10, 30_000 * BYTES_PER_MILLI);
        clock.advance(HOUR);
        assert_writes(3000..5000, 0, BURST_BYTES);
        assert!(cache.stats().lost_over_budget > 2500);
    }
}

#[test]
fn impossible_admission_is_refused_with_the_cure() {
    let scratch = Scratch::new();
    let policy = |policy: Admission| scratch.flash().admission(Admission::all().and(policy));
    let budget = |budget: WriteBudget| scratch.flash().write_budget(budget);
    let cases = [
        (policy(Admission::probability(1.5)), "from 0 to 1"),
        (policy(Admission::probability(f64::NAN)), "from 0 to 1"),
        (policy(Admission::learned(-0.1)), "`Admission::learned`"),
        (budget(WriteBudget::bytes_per_day(0)), "give it more"),
        (budget(WriteBudget::drive_writes_per_day(-1.0)), "above 0"),
        (
            budget(WriteBudget::drive_writes_per_day(f64::NAN)),
            "above 0",
        ),
        (
            Flash::file(scratch.file(), 256 * MIB)
                .admission(Admission::reject_first())
                .admission_history_bytes(GIB),
            "give it at least",
        ),
    ];
    for (flash, cure) in cases {
        assert_fails(builder(flash).open(), ErrorKind::Config, &[cure]);
    }
    assert!(!scratch.file().exists());

    let endless = WriteBudget::bytes_per_day(u64::MAX).burst_bytes(u64::MAX);
    store(&builder(budget(endless)).open().unwrap(), 0..100);
}
