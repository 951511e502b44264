//! Unit tests of the access history, the reuse model and the write limiter.

use super::history::{AccessHistory, KeyActivity, STEPS_PER_DOUBLING, TICKS_PER_SPAN};
use super::learned::{ItemAttributes, ReuseModel};
use super::request::key_prefix;
use super::rng::Rng;
use super::write_limiter::{WriteLimitConfig, WriteLimiter};
use crate::{Expiry, KeyHash};

const ITEM_BYTES: usize = 1000;
const SPAN_ITEMS: u64 = 1024;
const SPAN_BYTES: u64 = SPAN_ITEMS * ITEM_BYTES as u64;

#[test]
fn an_access_loses_half_its_weight_with_each_span() {
    let mut history = AccessHistory::new(4096, SPAN_BYTES).unwrap();
    assert_eq!(history.record(KeyHash(1)), None);
    history.record(KeyHash(1));
    assert_eq!(
        history.lookup(KeyHash(1)).unwrap().log_count,
        STEPS_PER_DOUBLING
    );
    history.advance(SPAN_BYTES as usize);
    assert_eq!(
        history.record(KeyHash(1)).unwrap().age_ticks,
        TICKS_PER_SPAN
    );
    let expected = KeyActivity {
        age_ticks: 0,
        log_count: STEPS_PER_DOUBLING,
        log_gap: 8,
    };
    assert_eq!(history.lookup(KeyHash(1)), Some(expected));
}

#[test]
fn a_forgotten_key_does_not_return_when_the_ticks_come_round() {
    for step_bytes in [100, 70_000, SPAN_BYTES] {
        let mut history = AccessHistory::new(1 << 16, SPAN_BYTES).unwrap();
        (0..50).for_each(|key| _ = history.record(KeyHash(key)));
        for step in 1..40 * SPAN_BYTES / step_bytes {
            history.advance(step_bytes as usize);
            let is_recalled = history.lookup(KeyHash(step % 50)).is_some();
            assert_eq!(is_recalled, step * step_bytes < 8 * SPAN_BYTES);
        }
    }
}

#[test]
fn a_full_history_keeps_the_keys_that_are_seen_often() {
    let mut history = AccessHistory::new(4096, SPAN_BYTES).unwrap();
    (0..300).for_each(|key| _ = history.record(KeyHash(key % 100)));
    (100..20_000).for_each(|key| _ = history.record(KeyHash(key)));
    assert!((0..100).all(|key| history.lookup(KeyHash(key)).is_some()));
}

/// Evicts keys of two types, 0 and 1, alternately.
struct Workload {
    learned: ReuseModel,
    step: u64,
}

impl Workload {
    fn new() -> Self {
        let learned = ReuseModel::new(1 << 16, SPAN_BYTES, Rng(1)).unwrap();
        Self { learned, step: 0 }
    }

    /// Runs for `spans`, and returns the last prediction for each type. `mark` changes the
    /// candidates of type 1. Keys of type `read` are read again after `delay` evictions.
    fn run(
        &mut self,
        spans: u64,
        mark: fn(&mut ItemAttributes),
        read: u64,
        delay: u64,
    ) -> [f32; 2] {
        let mut chances = [0.0; 2];
        for step in self.step..self.step + spans * SPAN_ITEMS {
            let mut candidate = ItemAttributes {
                hash: KeyHash(step),
                bytes: ITEM_BYTES,
                dram_hits: 0,
                prefix_hash: 0,
                expiry: None,
            };
            if step % 2 == 1 {
                mark(&mut candidate);
            }
            chances[step as usize % 2] = self.learned.predict(&candidate);
            self.learned.note_eviction(ITEM_BYTES, 1000);
            if let Some(earlier) = step.checked_sub(delay).filter(|step| step % 2 == read) {
                self.learned.note_read(KeyHash(earlier));
            }
        }
        self.step += spans * SPAN_ITEMS;
        chances
    }
}

#[test]
fn the_model_learns_reuse_from_any_attribute_and_relearns() {
    let marks: [fn(&mut ItemAttributes); 4] = [
        |item| item.prefix_hash = 1 << 40,
        |item| item.bytes /= 2,
        |item| item.dram_hits = 1,
        |item| item.expiry = Some(Expiry::at(5000)),
    ];
    for mark in marks {
        let mut workload = Workload::new();
        let [unread, read] = workload.run(10, mark, 1, 100);
        assert!(unread < 0.2 && read > 0.7, "{unread} and {read}");
        let [read, unread] = workload.run(20, mark, 0, 100);
        assert!(unread < 0.2 && read > 0.7, "{unread} and {read}");
    }
}

#[test]
fn a_read_counts_while_flash_could_have_served_it() {
    let prefixed: fn(&mut ItemAttributes) = |item| item.prefix_hash = 1 << 40;
    let expired: fn(&mut ItemAttributes) = |item| item.expiry = Some(Expiry::at(500));
    assert!(Workload::new().run(12, prefixed, 1, SPAN_ITEMS)[1] > 0.5);
    assert!(Workload::new().run(12, prefixed, 1, 3 * SPAN_ITEMS)[1] < 0.1);
    assert!(Workload::new().run(12, expired, 1, 100)[1] < 0.1);
}

#[test]
fn a_key_prefix_is_the_word_before_a_separator() {
    let cases = [
        ("user:17", "user"),
        ("/img/a.png", "/img"),
        ("ab3f-77", ""),
        ("17:user", ""),
        ("user", ""),
        ("averylongwordindeed:1", ""),
    ];
    for (key, word) in cases {
        assert_eq!(key_prefix(key.as_bytes()), word.as_bytes());
    }
}

const BYTES_PER_MILLI: u64 = 1000;

fn limiter(burst_bytes: u64) -> WriteLimiter {
    let config = WriteLimitConfig {
        bytes_per_day: BYTES_PER_MILLI * 86_400_000,
        burst_bytes,
    };
    WriteLimiter::new(config, 0)
}

#[test]
fn a_budget_counts_what_is_written_however_late_and_amplified() {
    for (amplification, lump_items, burst_bytes) in
        [(1, 1, 0), (1, 500, 1 << 20), (6, 500, 1 << 20)]
    {
        let (mut limiter, mut items) = (limiter(burst_bytes), 0);
        let written_bytes = |items: u64| items / lump_items * lump_items * 100 * amplification;
        for millis in 0..30_000 {
            for _ in 0..30 {
                limiter.refill(millis, written_bytes(items));
                if limiter.allows(1.0) {
                    limiter.prepay(100);
                    items += 1;
                }
            }
        }
        let share = written_bytes(items) as f64 / (30_000 * BYTES_PER_MILLI) as f64;
        assert!((0.98..1.02).contains(&share), "{share}");
    }
}

#[test]
fn a_burst_is_capped_before_any_of_it_is_written() {
    let mut limiter = limiter(50_000);
    limiter.refill(1_000_000, 0);
    let admitted =
        (0..1000).filter(|_| limiter.allows(1.0).then(|| limiter.prepay(1000)).is_some());
    assert_eq!(admitted.count(), 50);
}

#[test]
fn a_tight_budget_goes_to_the_items_of_highest_priority() {
    let (mut limiter, mut admitted) = (limiter(10 << 20), [0; 3]);
    for millis in 0..20_000 {
        limiter.refill(millis, 0);
        for (count, priority) in admitted.iter_mut().zip([0.4, 0.6, 0.8]) {
            if limiter.allows(priority) {
                limiter.prepay(BYTES_PER_MILLI as usize);
                *count += 1;
            }
        }
    }
    assert!(
        admitted[..2] == [0, 0] && admitted[2] > 19_000,
        "{admitted:?}"
    );
}
