//! The history, the learned policy and the budget, each by itself.

use super::budget::{WriteLimitConfig, WriteLimiter};
use super::history::{HEAT_PER_DOUBLING, History, Recalled, TICKS_PER_SPAN};
use super::learned::{Learned, Traits};
use super::offer::family;
use super::rng::Rng;
use crate::{Expiry, KeyHash};

const ITEM_BYTES: usize = 1000;
const SPAN_ITEMS: u64 = 1024;
const SPAN_BYTES: u64 = SPAN_ITEMS * ITEM_BYTES as u64;

#[test]
fn a_sighting_loses_half_its_worth_with_each_span() {
    let mut history = History::new(4096, SPAN_BYTES).unwrap();
    assert_eq!(history.see(KeyHash(1)), None);
    history.see(KeyHash(1));
    assert_eq!(history.recall(KeyHash(1)).unwrap().heat, HEAT_PER_DOUBLING);
    history.advance(SPAN_BYTES as usize);
    assert_eq!(history.see(KeyHash(1)).unwrap().age_ticks, TICKS_PER_SPAN);
    let expected = Recalled {
        age_ticks: 0,
        heat: HEAT_PER_DOUBLING,
        gap: 8,
    };
    assert_eq!(history.recall(KeyHash(1)), Some(expected));
}

#[test]
fn a_forgotten_key_does_not_return_when_the_ticks_come_round() {
    for step_bytes in [100, 70_000, SPAN_BYTES] {
        let mut history = History::new(1 << 16, SPAN_BYTES).unwrap();
        (0..50).for_each(|key| _ = history.see(KeyHash(key)));
        for step in 1..40 * SPAN_BYTES / step_bytes {
            history.advance(step_bytes as usize);
            let is_recalled = history.recall(KeyHash(step % 50)).is_some();
            assert_eq!(is_recalled, step * step_bytes < 8 * SPAN_BYTES);
        }
    }
}

#[test]
fn a_full_history_keeps_the_keys_that_are_seen_often() {
    let mut history = History::new(4096, SPAN_BYTES).unwrap();
    (0..300).for_each(|key| _ = history.see(KeyHash(key % 100)));
    (100..20_000).for_each(|key| _ = history.see(KeyHash(key)));
    assert!((0..100).all(|key| history.recall(KeyHash(key)).is_some()));
}

/// Two sorts of keys, which take turns at being evicted.
struct Lesson {
    learned: Learned,
    step: u64,
}

impl Lesson {
    fn new() -> Self {
        let learned = Learned::new(1 << 16, SPAN_BYTES, Rng(1)).unwrap();
        Self { learned, step: 0 }
    }

    /// Goes on for `spans`, and returns the last chance of each sort. `mark` makes a candidate one
    /// of sort 1. The keys of sort `read` are read again after `delay` evictions.
    fn teach(&mut self, spans: u64, mark: fn(&mut Traits), read: u64, delay: u64) -> [f32; 2] {
        let mut chances = [0.0; 2];
        for step in self.step..self.step + spans * SPAN_ITEMS {
            let mut candidate = Traits {
                hash: KeyHash(step),
                bytes: ITEM_BYTES,
                dram_hits: 0,
                family: 0,
                expiry: None,
            };
            if step % 2 == 1 {
                mark(&mut candidate);
            }
            chances[step as usize % 2] = self.learned.judge(&candidate);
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
fn it_learns_which_sort_is_read_again_by_any_of_its_traits_and_relearns() {
    let marks: [fn(&mut Traits); 4] = [
        |traits| traits.family = 1 << 40,
        |traits| traits.bytes /= 2,
        |traits| traits.dram_hits = 1,
        |traits| traits.expiry = Some(Expiry::at(5000)),
    ];
    for mark in marks {
        let mut lesson = Lesson::new();
        let [unread, read] = lesson.teach(10, mark, 1, 100);
        assert!(unread < 0.2 && read > 0.7, "{unread} and {read}");
        let [read, unread] = lesson.teach(20, mark, 0, 100);
        assert!(unread < 0.2 && read > 0.7, "{unread} and {read}");
    }
}

#[test]
fn a_read_counts_while_flash_could_have_served_it() {
    let sort: fn(&mut Traits) = |traits| traits.family = 1 << 40;
    let expired: fn(&mut Traits) = |traits| traits.expiry = Some(Expiry::at(500));
    assert!(Lesson::new().teach(12, sort, 1, SPAN_ITEMS)[1] > 0.5);
    assert!(Lesson::new().teach(12, sort, 1, 3 * SPAN_ITEMS)[1] < 0.1);
    assert!(Lesson::new().teach(12, expired, 1, 100)[1] < 0.1);
}

#[test]
fn a_family_is_the_word_before_a_separator() {
    let cases = [
        ("user:17", "user"),
        ("/img/a.png", "/img"),
        ("ab3f-77", ""),
        ("17:user", ""),
        ("user", ""),
        ("averylongwordindeed:1", ""),
    ];
    for (key, word) in cases {
        assert_eq!(family(key.as_bytes()), word.as_bytes());
    }
}

const BYTES_PER_MILLI: u64 = 1000;

fn budget(burst_bytes: u64) -> WriteLimiter {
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
        let (mut budget, mut items) = (budget(burst_bytes), 0);
        let written_bytes = |items: u64| items / lump_items * lump_items * 100 * amplification;
        for millis in 0..30_000 {
            for _ in 0..30 {
                budget.settle(millis, written_bytes(items));
                if budget.allows(1.0) {
                    budget.prepay(100);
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
    let mut budget = budget(50_000);
    budget.settle(1_000_000, 0);
    let admitted = (0..1000).filter(|_| budget.allows(1.0).then(|| budget.prepay(1000)).is_some());
    assert_eq!(admitted.count(), 50);
}

#[test]
fn a_tight_budget_goes_to_the_items_of_most_merit() {
    let (mut budget, mut admitted) = (budget(10 << 20), [0; 3]);
    for millis in 0..20_000 {
        budget.settle(millis, 0);
        for (count, merit) in admitted.iter_mut().zip([0.4, 0.6, 0.8]) {
            if budget.allows(merit) {
                budget.prepay(BYTES_PER_MILLI as usize);
                *count += 1;
            }
        }
    }
    assert!(
        admitted[..2] == [0, 0] && admitted[2] > 19_000,
        "{admitted:?}"
    );
}
