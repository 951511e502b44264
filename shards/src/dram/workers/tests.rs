//! The workers on a DRAM tier by itself, where every run is the same.

use super::rebalancer::Rebalance;
use crate::dram::Dram;
use crate::dram::fixture::{Draws, Evicted, dram_with, find, maintain, request, store};
use crate::item::record::{Meta, Record};
use crate::{DramConfig, Expiry, Policy, PoolConfig, PoolId, PoolStats};

const SLAB_BYTES: usize = 16 << 10;
const DEFAULT: PoolId = PoolId::DEFAULT;
const OTHER: PoolId = PoolId(1);

/// About 120 slabs.
fn config() -> DramConfig {
    DramConfig::new(2 << 20, SLAB_BYTES)
}

fn stats(dram: &Dram, pool: PoolId) -> PoolStats {
    let mut stats = PoolStats::default();
    dram.add_pool_stats(pool, &mut stats);
    stats
}

fn keep(dram: &mut Dram, kept: f64) {
    let mut shares = dram.config.shares.clone();
    shares.kept = kept;
    dram.set_shares(&shares).unwrap();
}

/// Requests skewed keys with values of `bytes` until `fulls` times the memory has been inserted,
/// with no time for workers. Returns the hit ratio of the last cache-full.
fn serve(dram: &mut Dram, bytes: usize, fulls: usize) -> f64 {
    let (mut rng, items) = (Draws::default(), dram.cx.limits.budget_bytes() / bytes);
    let (mut requests, mut misses) = (0, 0);
    for _ in 0..fulls {
        (requests, misses) = (0, 0);
        while misses < items {
            let key = (rng.share().powi(3) * 4.0 * items as f64) as u32 + ((bytes as u32) << 18);
            requests += 1;
            misses += usize::from(!request(dram, DEFAULT, key, bytes));
        }
    }
    dram.validate();
    1.0 - misses as f64 / f64::from(requests)
}

#[test]
fn memory_follows_a_change_of_size_and_its_return() {
    let fresh = [2000, 100].map(|bytes| serve(&mut dram_with(&config()), bytes, 5));
    let after_shift = |rebalance: Rebalance, policy: Policy| {
        let mut config = DramConfig {
            rebalance,
            ..config()
        };
        config.shares.pools[0].policy = policy;
        let mut dram = dram_with(&config);
        serve(&mut dram, 100, 2);
        [2000, 100].map(|bytes| serve(&mut dram, bytes, 5))
    };
    for rebalance in [
        Rebalance::TailAge,
        Rebalance::HitsPerSlab,
        Rebalance::MarginalHits,
    ] {
        let ratios = after_shift(rebalance, Policy::S3Fifo);
        assert!(
            (0..2).all(|at| ratios[at] > 0.9 * fresh[at]),
            "{rebalance:?}: {ratios:?} of {fresh:?}"
        );
    }
    for rebalance in [Rebalance::Off, Rebalance::FreeMemory] {
        assert!(after_shift(rebalance, Policy::S3Fifo)[0] < 0.5 * fresh[0]);
    }
    for &policy in Policy::ALL {
        let ratios = after_shift(Rebalance::TailAge, policy);
        assert!(
            (0..2).all(|at| ratios[at] > 0.8 * fresh[at]),
            "{policy}: {ratios:?} of {fresh:?}"
        );
    }
}

#[test]
fn a_scan_of_one_size_takes_no_slab_from_hot_items_of_another() {
    let mut dram = dram_with(&config());
    (0..2).for_each(|_| (0..5000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 100)));
    for key in 0..20_000 {
        assert!(request(&mut dram, DEFAULT, key % 5000, 100));
        request(&mut dram, DEFAULT, 10_000 + key, 2000);
    }
}

#[test]
fn a_steady_mix_of_sizes_settles() {
    let (mut dram, mut rng) = (dram_with(&config()), Draws::default());
    let mut moves_in_ten_fulls = || {
        let before = dram.cx.events.counters.slabs_released.get();
        let mut misses = 0;
        while misses < 40_000 {
            let key = (rng.share().powi(3) * 30_000.0) as u32;
            misses += u32::from(!request(
                &mut dram,
                DEFAULT,
                key,
                [60, 200, 500, 1200][key as usize % 4],
            ));
        }
        dram.cx.events.counters.slabs_released.get() - before
    };
    moves_in_ten_fulls();
    let moves = moves_in_ten_fulls();
    assert!(moves < 60, "{moves} slabs moved while 1,200 were filled");
}

#[test]
fn free_chunks_go_to_a_class_that_needs_them_and_no_item_is_lost_for_it() {
    let rebalance = Rebalance::FreeMemory;
    let mut dram = dram_with(&DramConfig {
        rebalance,
        ..config()
    });
    request(&mut dram, DEFAULT, 100_000, 2000);
    (0..12_000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 100));
    for key in (0..12_000).filter(|key| key % 4 != 0) {
        let chunk = find(&dram, DEFAULT, key).unwrap();
        dram.take(chunk, dram.pools[0].hash_of(&dram.cx, chunk));
    }
    (100_001..103_000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 2000));
    maintain(&mut dram);
    for key in (0..12_000).step_by(4) {
        assert_eq!(
            dram.arena().value(find(&dram, DEFAULT, key).unwrap()),
            [key as u8; 100]
        );
    }
    assert!(stats(&dram, DEFAULT).dram_item_bytes > 1_600_000);
}

#[test]
fn shrinking_keeps_the_hottest_items_wherever_they_lie_and_their_order() {
    let mut config = config();
    config.shares.pools[0].policy = Policy::Lru;
    let mut dram = dram_with(&config);
    let used = (0..1000).step_by(5);
    (0..1000)
        .chain(used.clone())
        .for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    keep(&mut dram, 0.25);
    let evicted = maintain(&mut dram).0;
    assert!(dram.cx.resident_bytes() <= 512 << 10 && evicted.len() > 500);
    let unused = (0..1000u32)
        .filter(|key| key % 5 != 0)
        .map(u32::to_le_bytes);
    assert!(
        evicted
            .iter()
            .zip(unused)
            .all(|(key, coldest)| *key == coldest)
    );
    assert!(
        used.into_iter()
            .all(|key| find(&dram, DEFAULT, key).is_some())
    );
}

#[test]
fn lent_memory_is_freed_by_maintenance_and_used_again_when_it_comes_back() {
    let mut dram = dram_with(&config());
    let fill = |dram: &mut Dram| (0..3000).for_each(|key| _ = request(dram, DEFAULT, key, 1000));
    assert_eq!(dram.lend_bytes(100_000), 100_000);
    fill(&mut dram);
    assert!((100_000..200_000).contains(&dram.lend_bytes(1 << 20)));
    maintain(&mut dram);
    fill(&mut dram);
    assert!(dram.lend_bytes(1 << 20) == 1 << 20 && dram.cx.resident_bytes() <= 1 << 20);
    dram.lend_bytes(usize::MAX);
    maintain(&mut dram);
    assert!(!request(&mut dram, DEFAULT, 5000, 1000) && request(&mut dram, DEFAULT, 5000, 1000));
    dram.lend_bytes(0);
    fill(&mut dram);
    assert!(stats(&dram, DEFAULT).dram_item_bytes > 1_700_000);
}

/// A full tier that has been shrunk to half while one item in `step` was held.
fn shrunk_under_handles(step: usize) -> (Dram, Vec<crate::LocalValue>) {
    let mut dram = dram_with(&config());
    (0..1500).for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    let held = (0..1500)
        .step_by(step)
        .map(|key| dram.arena().pin(find(&dram, DEFAULT, key).unwrap()));
    let held = held.collect();
    keep(&mut dram, 0.5);
    maintain(&mut dram);
    (dram, held)
}

#[test]
fn a_held_slab_is_released_when_its_handles_go_and_the_shard_serves_meanwhile() {
    let (mut dram, held) = shrunk_under_handles(3);
    assert!(dram.cx.resident_bytes() > 1 << 20);
    (5000..9000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    assert!(
        held.iter()
            .enumerate()
            .all(|(nth, value)| **value == [(nth * 3) as u8; 1000])
    );
    drop(held);
    maintain(&mut dram);
    assert!(dram.cx.resident_bytes() <= 1 << 20);
}

#[test]
fn held_items_keep_only_their_pages_and_move_out_of_them_when_they_are_dropped() {
    let (mut dram, held) = shrunk_under_handles(20);
    let are_all_there = |dram: &Dram| {
        let value_of = |key: u32| Some(dram.arena().value(find(dram, DEFAULT, key)?));
        (0..1500)
            .step_by(20)
            .all(|key| value_of(key) == Some(&[key as u8; 1000]))
    };
    assert!(dram.cx.resident_bytes() <= 1 << 20 && are_all_there(&dram));
    dram.set_time(1);
    assert!(dram.next_work_millis().is_some());
    keep(&mut dram, 1.0);
    drop(held);
    assert!(maintain(&mut dram).0.is_empty() && are_all_there(&dram));
    let PoolStats {
        dram_bytes,
        dram_item_bytes,
        ..
    } = stats(&dram, DEFAULT);
    assert!(dram_item_bytes > dram_bytes * 8 / 10);
    dram.set_time(2000);
    assert_eq!(dram.next_work_millis(), None);
}

#[test]
fn a_full_pool_that_evicts_ahead_gives_memory_to_a_new_size() {
    for bytes in [700, 5000, 10_000] {
        let mut dram = dram_with(&DramConfig {
            evict_ahead_from_items: 0,
            ..config()
        });
        (0..30_000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 100));
        let keys = 100_000..100_000 + 600_000 / bytes as u32;
        let mut round = || {
            keys.clone()
                .filter(|&key| request(&mut dram, DEFAULT, key, bytes))
                .count()
        };
        assert_eq!([round(), round()], [0, keys.len()], "with {bytes} bytes");
    }
}

#[test]
fn the_reaper_frees_what_has_expired_and_nothing_else_and_then_sleeps() {
    let mut dram = dram_with(&config());
    for number in 0..9000u32 {
        let expiry = [None, Some(5000), Some(9000)][number as usize % 3].map(Expiry::at);
        let (key, meta) = (
            &number.to_le_bytes(),
            Meta {
                expiry,
                ..Meta::default()
            },
        );
        store(
            &mut dram,
            &Record {
                pool: DEFAULT,
                key,
                value: &[],
                meta,
            },
            &mut Evicted::default(),
        )
        .unwrap();
    }
    let lines = dram.pools[0].index().used_lines();
    for (now, freed, next) in [
        (4999, 0, Some(5000)),
        (8500, 3000, Some(9500)),
        (9499, 0, Some(9500)),
        (9500, 3000, None),
    ] {
        dram.set_time(now);
        assert_eq!(
            (maintain(&mut dram).0.len(), dram.next_work_millis()),
            (freed, next)
        );
    }
    assert!(
        (0..9000)
            .step_by(3)
            .all(|key| find(&dram, DEFAULT, key).is_some())
    );
    assert!(dram.pools[0].index().used_lines() < lines);
}

fn two_pools(bounds: Option<std::ops::RangeInclusive<f64>>) -> Dram {
    let mut config = config();
    config
        .shares
        .pools
        .push(PoolConfig::new(OTHER, "other", 0.5));
    config
        .shares
        .pools
        .iter_mut()
        .for_each(|pool| pool.bounds = bounds.clone());
    dram_with(&config)
}

#[test]
fn no_traffic_in_one_pool_changes_a_single_result_in_another() {
    let results = |has_scan: bool| -> Vec<bool> {
        let (mut dram, mut rng) = (two_pools(None), Draws::default());
        let mut next = |nth: u32| {
            if has_scan {
                // Tiny items, which need the most index, and then sizes that move slabs.
                request(
                    &mut dram,
                    DEFAULT,
                    nth,
                    if nth < 60_000 { 0 } else { nth as usize % 5000 },
                );
            }
            let key = (rng.share().powi(3) * 30_000.0) as u32;
            request(&mut dram, OTHER, key, [50, 400][key as usize % 2])
        };
        (0..80_000).map(&mut next).collect()
    };
    assert!(results(true) == results(false));
}

#[test]
fn the_optimizer_gives_memory_to_the_pool_that_gains_and_stays_within_bounds() {
    let (mut dram, mut rng) = (two_pools(Some(0.2..=0.7)), Draws::default());
    let mut other_share = |gainer: PoolId, scanner: PoolId| {
        // Maintenance shrinks the loser's index, and the second round fills the room that this leaves.
        for requests in [60_000, 200] {
            for _ in 0..requests {
                request(&mut dram, gainer, (rng.share() * 5e3) as u32, 500);
                request(&mut dram, scanner, (rng.share() * 4e9) as u32, 500);
            }
            maintain(&mut dram);
        }
        let PoolStats {
            dram_bytes,
            dram_limit_bytes,
            ..
        } = stats(&dram, OTHER);
        assert!(
            dram_limit_bytes - dram_bytes < SLAB_BYTES as u64,
            "{dram_bytes} of {dram_limit_bytes}"
        );
        (100.0 * dram.pools[1].quota().share()).round()
    };
    assert_eq!(
        [other_share(OTHER, DEFAULT), other_share(DEFAULT, OTHER)],
        [70.0, 30.0]
    );
}

#[test]
fn a_removed_pool_gives_all_its_memory_back_and_its_slot_is_reused() {
    let mut dram = two_pools(None);
    (0..40_000).for_each(|key| _ = request(&mut dram, OTHER, key, 0));
    let mut shares = config().shares;
    dram.set_shares(&shares).unwrap();
    assert_eq!(find(&dram, OTHER, 39_999), None);
    assert!(
        maintain(&mut dram).0.is_empty(),
        "its items are not evicted to flash"
    );
    (0..3000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    assert!(stats(&dram, DEFAULT).dram_item_bytes > 1_800_000);
    shares.pools.push(PoolConfig::new(PoolId(2), "other", 0.5));
    dram.set_shares(&shares).unwrap();
    // With no time for maintenance, it takes its memory from the default pool as it needs it.
    assert!(!request(&mut dram, PoolId(2), 39_999, 0) && request(&mut dram, PoolId(2), 39_999, 0));
    assert_eq!(dram.pools.len(), 2);
}

#[test]
fn giving_up_a_slab_of_one_chunk_costs_one_item() {
    let mut dram = dram_with(&config());
    (0..300)
        .chain(0..300)
        .for_each(|key| _ = request(&mut dram, DEFAULT, key / 2, 10_000));
    let oldest = dram.pools[0].oldest_item(dram.arena()).unwrap();
    dram.touch(oldest, dram.pools[0].hash_of(&dram.cx, oldest));
    let quota = dram.pools[0].quota();
    let less_bytes = quota.limit_bytes() - quota.used_bytes() + 1000;
    keep(&mut dram, 1.0 - less_bytes as f64 / config().bytes as f64);
    assert_eq!(maintain(&mut dram).0.len(), 1);
}

#[test]
fn limits_never_add_up_to_more_than_the_budget() {
    let mut config = DramConfig::new(512 << 20, 1 << 20);
    let named = [1, 2].map(|id| PoolConfig::new(PoolId(id), "named", 0.5));
    config.shares.pools.extend(named);
    let mut dram = dram_with(&config);
    config.shares.pools.remove(1);
    config.shares.pools[1].share = 1.0;
    dram.set_shares(&config.shares).unwrap();
    assert!(
        dram.pools
            .iter()
            .map(|pool| pool.quota().limit_bytes())
            .sum::<usize>()
            <= dram.cx.limits.budget_bytes()
    );
}
