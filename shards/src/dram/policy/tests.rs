//! Each policy's defining behaviour, and the exact ones against plain models.

use proptest::collection::vec;
use proptest::prelude::*;

use super::Policy;
use crate::dram::Dram;
use crate::dram::fixture::{dram_with, find, request};
use crate::testing::seeded;
use crate::{DramConfig, PoolConfig, PoolId};

fn cache_of(items: usize, policy: Policy, adjust: impl FnOnce(&mut PoolConfig)) -> Dram {
    let mut config = DramConfig::new(1 << 20, 16 << 10);
    (config.max_items, config.shares.pools[0].policy) = (items, policy);
    adjust(&mut config.shares.pools[0]);
    dram_with(&config)
}

/// How many of `keys` hit.
fn hits(dram: &mut Dram, keys: impl IntoIterator<Item = u32>) -> usize {
    let keys = keys.into_iter();
    keys.filter(|&key| request(dram, PoolId::DEFAULT, key, 0))
        .count()
}

fn holds(dram: &Dram, key: u32) -> bool {
    find(dram, PoolId::DEFAULT, key).is_some()
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn lru_is_exact(keys in vec(0..20u32, 0..300)) {
        let (mut dram, mut model) = (cache_of(8, Policy::Lru, |_| ()), Vec::new());
        for key in keys {
            prop_assert_eq!(hits(&mut dram, [key]) == 1, model.contains(&key));
            model.retain(|&other| other != key);
            model.insert(0, key);
            model.truncate(8);
        }
    }

    #[test]
    fn sieve_is_one_list_and_a_hand(keys in vec(0..20u32, 0..300)) {
        let mut dram = cache_of(8, Policy::Sieve, |_| ());
        let (mut oldest_first, mut hand): (Vec<(u32, bool)>, usize) = (Vec::new(), 0);
        for key in keys {
            let found = oldest_first.iter_mut().find(|(other, _)| *other == key);
            prop_assert_eq!(hits(&mut dram, [key]) == 1, found.is_some());
            if let Some((_, is_visited)) = found {
                *is_visited = true;
                continue;
            }
            if oldest_first.len() == 8 {
                while std::mem::take(&mut oldest_first[hand].1) {
                    hand = (hand + 1) % 8;
                }
                oldest_first.remove(hand);
                hand %= 7;
            }
            oldest_first.push((key, false));
        }
    }
}

/// How many of 300 keys that are in steady use outlast a scan of five times the cache's 1,000
/// items.
fn survivors_of_a_scan(mut dram: Dram) -> usize {
    for round in 1..=8 {
        hits(&mut dram, (0..300).chain(round * 1000..round * 1000 + 500));
    }
    hits(&mut dram, 100_000..105_000);
    dram.validate();
    (0..300).filter(|&key| holds(&dram, key)).count()
}

#[test]
fn a_scan_empties_lru_and_leaves_the_others_their_hot_items() {
    let survivors = |policy: Policy| survivors_of_a_scan(cache_of(1000, policy, |_| ()));
    assert_eq!(survivors(Policy::Lru), 0);
    for policy in [Policy::TwoQ, Policy::TinyLfu, Policy::S3Fifo, Policy::Sieve] {
        assert!(survivors(policy) >= 290, "{policy}: {}", survivors(policy));
    }
}

#[test]
fn an_insertion_point_keeps_that_share_of_lru_from_a_scan() {
    let with_point =
        |point: f64| cache_of(1000, Policy::Lru, |pool| pool.lru_insertion_point = point);
    let survivors = [0.2, 0.5, 1.0].map(with_point).map(survivors_of_a_scan);
    assert_eq!(survivors, [200, 300, 300]);
}

#[test]
fn lru_moves_an_item_again_only_after_the_refresh_time() {
    for (millis, stays) in [(999, false), (1000, true)] {
        let mut dram = cache_of(2, Policy::Lru, |pool| pool.lru_refresh_millis = 1000);
        hits(&mut dram, [1, 1, 2]);
        dram.set_time(5000);
        dram.set_time(5000 + millis);
        hits(&mut dram, [1, 3]);
        assert_eq!((holds(&dram, 1), holds(&dram, 2)), (stays, !stays));
    }
}

#[test]
fn tinylfu_forgets_keys_that_are_no_longer_used() {
    let mut dram = cache_of(1000, Policy::TinyLfu, |_| ());
    (0..30).for_each(|_| _ = hits(&mut dram, 0..1000));
    (0..30).for_each(|_| _ = hits(&mut dram, 5000..5900));
    assert!(hits(&mut dram, 5000..5900) > 850);
}

#[test]
fn s3fifo_does_not_keep_an_item_for_the_burst_that_brought_it() {
    let mut dram = cache_of(1000, Policy::S3Fifo, |_| ());
    (0..4).for_each(|round| {
        _ = hits(
            &mut dram,
            (0..500).chain(round * 1000 + 1000..round * 1000 + 1400),
        )
    });
    hits(&mut dram, (100_000..110_000).flat_map(|key| [key; 3]));
    assert_eq!(hits(&mut dram, 0..500), 500);
}

#[test]
fn names_parse_in_any_case_and_a_wrong_one_lists_the_right_ones() {
    for &policy in Policy::ALL {
        assert_eq!(policy.to_string().to_uppercase().parse(), Ok(policy));
    }
    assert_eq!(
        "arc".parse::<Policy>().unwrap_err().to_string(),
        "there is no policy \"arc\"; choose from lru, 2q, tinylfu, s3fifo, sieve"
    );
}
