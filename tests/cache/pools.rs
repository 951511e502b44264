//! Pools: separate keys in both tiers, separate memory, and changes while serving.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_lite::future::poll_once;
use slabtier::{Blocking, Builder, Cache, Cause, ErrorKind, KIB, MIB, Policy, Pool};

use crate::support::*;

fn holds(handle: &Blocking, key: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) -> bool {
    handle.get(key).unwrap().as_deref() == Some(expected.as_ref())
}

fn keys_of(handle: &Blocking) -> BTreeSet<Vec<u8>> {
    handle.iter().map(|entry| entry.unwrap().0).collect()
}

/// A cache with flash, and pools "a" and "b" that a few hundred items overflow.
fn with_flash(scratch: &Scratch) -> Builder {
    let pools = ["a", "b"].map(|name| Pool::new(name, 2 * MIB).policy(Policy::Lru));
    pools.into_iter().fold(scratch.hybrid(), Builder::pool)
}

/// Evicts everything that `pool` holds in DRAM to flash, using expired fillers that are never
/// written there.
fn evict_all(pool: &Blocking) {
    for bytes in SIZES {
        let expired = pool.with_ttl(Duration::ZERO);
        let fillers = (0..4 * MIB as usize / bytes).map(|id| (format!("pad:{id}"), vec![0; bytes]));
        expired.insert_many(fillers).unwrap();
    }
    pool.flush().unwrap();
}

#[test]
fn every_kind_of_call_keeps_the_same_key_separate_in_each_pool() {
    let cache = dram_only().pool(Pool::new("a", 4 * MIB)).open().unwrap();
    let (default, a) = (cache.blocking(), cache.blocking().pool("a").unwrap());
    assert_eq!(a.pool_names(), [Pool::DEFAULT_NAME, "a"]);
    let large = value(1, 300_000);
    for key in ["plain", "batch", "draft", "large", "load", "task"] {
        default.insert(key, "default").unwrap();
    }
    assert!(a.insert_if_absent("plain", "a").unwrap());
    a.insert_many([("batch", "a")]).unwrap();
    let mut draft = a.allocate("draft", 1).unwrap();
    draft[0] = b'a';
    a.publish(draft).unwrap();
    a.insert("large", &large).unwrap();
    a.get_or_load("load", || Ok::<_, std::io::Error>("a"))
        .unwrap();
    let task = cache.pool("a").unwrap().spawn_on(0, |local| async move {
        local.insert("task", "a").await?;
        local
            .pool(Pool::DEFAULT_NAME)?
            .get("task")
            .await
            .map(|item| item.unwrap().to_vec())
    });
    assert_eq!(block_on(task).unwrap().unwrap(), b"default");

    let found = a
        .get_many(["plain", "batch", "draft", "load", "task"])
        .unwrap();
    assert!(found.iter().all(|item| item.as_deref() == Some(b"a")));
    assert!(holds(&a, "large", &large));
    assert_eq!(*a.start_get("plain").wait().unwrap().unwrap(), *b"a");
    assert_eq!(keys_of(&a), keys_of(&default));
    let stray = a.allocate("draft", 1).unwrap();
    assert_fails(default.publish(stray), ErrorKind::InvalidInput, &["pool"]);
    a.clear().unwrap();
    assert!(keys_of(&a).is_empty());
    assert!(
        default
            .iter()
            .map(|entry| entry.unwrap().1.to_vec())
            .eq([b"default"; 6])
    );
}

#[test]
fn an_item_returns_from_flash_to_its_own_pool() {
    let scratch = Scratch::new();
    let cache = with_flash(&scratch).open().unwrap().blocking();
    let pools = ["a", "b"].map(|name| cache.pool(name).unwrap());
    let value_in = |nth: usize, id: usize| value(2 * id + nth, SIZES[id % 2]);
    for (nth, pool) in pools.iter().enumerate() {
        (0..100).for_each(|id| pool.insert(key(id), value_in(nth, id)).unwrap());
        evict_all(pool);
    }
    for (nth, pool) in pools.iter().enumerate() {
        let before = cache.stats();
        (0..2).for_each(|_| assert!((0..100).all(|id| holds(pool, key(id), value_in(nth, id)))));
        let after = cache.stats();
        assert_eq!(after.flash_hits - before.flash_hits, 100);
        assert_eq!(after.dram_hits - before.dram_hits, 100);
    }
    assert_eq!(cache.pool_stats().unwrap().dram_items, 0);
    assert!(cache.get(key(0)).unwrap().is_none());

    pools.iter().for_each(evict_all);
    pools[0].clear().unwrap();
    assert_eq!(pools.each_ref().map(|pool| keys_of(pool).len()), [0, 100]);
}

#[test]
fn a_scan_through_one_pool_evicts_nothing_from_another() {
    let cache = dram_only()
        .pool(Pool::new("kept", 4 * MIB))
        .open()
        .unwrap()
        .blocking();
    let kept = cache.pool("kept").unwrap();
    kept.insert_many((0..50_000).map(|id| (key(id), [0; 100])))
        .unwrap();
    let (keys, stats) = (keys_of(&kept), kept.pool_stats().unwrap());
    assert!(stats.dram_evictions > 0 && stats.dram_bytes <= stats.dram_limit_bytes);
    assert!(
        (3 * MIB..4 * MIB).contains(&stats.dram_limit_bytes),
        "{stats:?}"
    );
    for (count, bytes) in [(400_000, 0), (5000, 5000), (20, 1_000_000)] {
        cache
            .insert_many((0..count).map(|id| (key(id), vec![0; bytes])))
            .unwrap();
    }
    assert_eq!(kept.pool_stats().unwrap(), stats);
    assert_eq!(keys_of(&kept), keys);
}

#[test]
fn each_pool_has_its_own_ttl_classes_and_largest_item() {
    let hour = Duration::from_secs(3600);
    let pools = [
        Pool::new("timed", 2 * MIB).default_ttl(hour),
        Pool::new("coarse", 2 * MIB).classes([2000, 1000]),
    ];
    let cache = pools
        .into_iter()
        .fold(dram_only(), Builder::pool)
        .open()
        .unwrap()
        .blocking();
    let [timed, coarse] = ["timed", "coarse"].map(|name| cache.pool(name).unwrap());
    for pool in [&cache, &timed, &coarse] {
        pool.insert_many((0..10_000).map(|id| (key(id), "v")))
            .unwrap();
    }
    assert_eq!(cache.ttl(key(0)).unwrap(), Some(Duration::MAX));
    assert!((hour / 2..=hour).contains(&timed.ttl(key(0)).unwrap().unwrap()));
    assert_eq!(timed.pool_stats().unwrap().dram_items, 10_000);
    assert!((1000..2000).contains(&coarse.pool_stats().unwrap().dram_items));

    let most = coarse.max_item_bytes();
    assert!(most < MIB as usize && cache.max_item_bytes() > 2 * MIB as usize);
    coarse.insert("k", value(0, most - 1)).unwrap();
    assert!(holds(&coarse, "k", value(0, most - 1)));
    assert_fails(
        coarse.insert("k", value(0, most)),
        ErrorKind::TooLarge,
        &[&most.to_string()],
    );
}

#[test]
fn pools_are_added_resized_and_removed_while_others_serve() {
    let cache = dram_only().open().unwrap().blocking();
    let fill = |pool: &Blocking| {
        pool.insert_many((0..20_000).map(|id| (key(id), value(id, 1000))))
            .unwrap()
    };
    let mibs = |pool: &Blocking| pool.pool_stats().unwrap().dram_bytes as f64 / MIB as f64;
    fill(&cache);
    let whole = mibs(&cache);
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            cache.add_pool(Pool::new("new", 8 * MIB)).unwrap();
            assert!(mibs(&cache) < 0.55 * whole);
            let new = cache.pool("new").unwrap();
            fill(&new);
            assert!(mibs(&new) > 0.45 * whole);
            cache.resize_pool("new", 4 * MIB).unwrap();
            assert!((0.2 * whole..0.26 * whole).contains(&mibs(&new)));
            new.insert("held", value(1, 1000)).unwrap();
            let held = new.get("held").unwrap().unwrap();
            cache.remove_pool("new").unwrap();
            assert_fails(
                new.get("held"),
                ErrorKind::NoSuchPool,
                &["\"new\"", "removed"],
            );
            fill(&cache);
            assert!(mibs(&cache) > 0.95 * whole);
            assert_eq!(*held, *value(1, 1000));
        });
        for id in (0..20_000).cycle().take_while(|_| !changes.is_finished()) {
            match cache.get(key(id)).unwrap() {
                Some(item) => assert_eq!(*item, *value(id, 1000)),
                None => cache.insert(key(id), value(id, 1000)).unwrap(),
            }
        }
    });
}

#[test]
fn a_pool_that_reuses_a_removed_pools_name_starts_empty() {
    let scratch = Scratch::new();
    let cache = with_flash(&scratch).open().unwrap().blocking();
    for _ in 0..3 {
        let a = cache.pool("a").unwrap();
        assert!((0..100).all(|id| a.get(key(id)).unwrap().is_none()) && keys_of(&a).is_empty());
        (0..50).for_each(|id| a.insert(key(id), mixed_value(id)).unwrap());
        evict_all(&a);
        (50..100).for_each(|id| a.insert(key(id), "in DRAM").unwrap());
        cache.remove_pool("a").unwrap();
        cache.add_pool(Pool::new("a", 2 * MIB)).unwrap();
        assert_fails(a.insert("k", "v"), ErrorKind::NoSuchPool, &["removed"]);
    }
}

#[test]
fn add_pool_completes_even_if_its_future_is_dropped() {
    let cache = dram_only().open().unwrap();
    cache
        .blocking()
        .insert_many((0..20_000).map(|id| (key(id), [0; 1000])))
        .unwrap();
    block_on(poll_once(cache.add_pool(Pool::new("new", 12 * MIB))));
    cache
        .blocking()
        .pool("new")
        .unwrap()
        .insert("k", "v")
        .unwrap();
    eventually(|| cache.stats().dram_item_bytes < 4 * MIB);
}

#[test]
fn removals_name_their_pool_and_include_a_removed_pools_items() {
    let removals = Arc::new(Mutex::new(Vec::new()));
    let log = removals.clone();
    let cache = dram_only()
        .pool(Pool::new("a", 2 * MIB))
        .on_removal(move |removal| {
            log.lock()
                .unwrap()
                .push((removal.pool().unwrap().to_owned(), removal.cause()));
        });
    let cache = cache.open().unwrap().blocking();
    for pool in [&cache, &cache, &cache.pool("a").unwrap()] {
        pool.insert("k", "v").unwrap();
    }
    cache.remove_pool("a").unwrap();
    let expected = [
        ("default".into(), Cause::Replaced),
        ("a".into(), Cause::Removed),
    ];
    assert_eq!(*removals.lock().unwrap(), expected);
}

#[test]
fn pools_may_take_all_of_dram_and_the_default_one_still_works() {
    let pools = (0..4).map(|nth| Pool::new(nth.to_string(), 4 * MIB));
    let cache = pools
        .fold(dram_only(), Builder::pool)
        .open()
        .unwrap()
        .blocking();
    for pool in cache
        .pool_names()
        .iter()
        .rev()
        .map(|name| cache.pool(name).unwrap())
    {
        for id in 0..5000 {
            pool.insert(key(id), value(id, id % 3000)).unwrap();
            assert!(holds(&pool, key(id), value(id, id % 3000)));
        }
    }
}

#[test]
fn the_optimizer_shifts_memory_between_pools_that_have_bounds() {
    let bounded = |name: &str| Pool::new(name, 6 * MIB).bounds(3 * MIB..=8 * MIB);
    let cache = dram_only()
        .pool(bounded("reused"))
        .pool(bounded("scanned"))
        .open()
        .unwrap();
    let load = cache.spawn_on(0, |local| async move {
        let (reused, scanned) = (local.pool("reused")?, local.pool("scanned")?);
        let mut rng = fastrand::Rng::with_seed(1);
        for nth in 0..100_000 {
            let key = key(rng.usize(..12_000));
            if reused.get(&key).await?.is_none() {
                reused.insert(&key, [0; 1000]).await?;
            }
            scanned.insert(u32::to_le_bytes(nth), [0; 1000]).await?;
        }
        Ok::<_, slabtier::Error>([reused.pool_stats().await?, scanned.pool_stats().await?])
    });
    let [reused, scanned] = block_on(load)
        .unwrap()
        .unwrap()
        .map(|stats| stats.dram_limit_bytes as f64);
    assert!(
        (1.9..2.1).contains(&(reused / scanned)),
        "{reused} and {scanned}"
    );
}

#[test]
fn bad_pools_are_refused_with_the_cause_and_change_nothing() {
    let pool = || Pool::new("p", 2 * MIB);
    let cases = [
        (Pool::new("", 2 * MIB), "name of 1 to 255"),
        (Pool::new("default", 2 * MIB), "exists already"),
        (Pool::new("p", KIB), "at least"),
        (Pool::new("p", u64::MAX), "leave 16 MiB"),
        (pool().lru_insertion_point(0.5), "Policy::Lru"),
        (
            pool().policy(Policy::Lru).lru_insertion_point(f64::NAN),
            "from 0 to 1",
        ),
        (pool().classes([100, 0]), "class of 0 bytes"),
        (pool().classes([usize::MAX]), "one holds 1 to"),
        (pool().classes(1..500), "may have 128"),
        (pool().bounds(3 * MIB..=4 * MIB), "include its size"),
    ];
    let cache = dram_only().open().unwrap().blocking();
    for (pool, words) in cases {
        assert_fails(
            dram_only().pool(pool.clone()).open(),
            ErrorKind::Config,
            &[words],
        );
        assert_fails(cache.add_pool(pool), ErrorKind::Config, &[words]);
    }
    assert_fails(
        cache.pool("p"),
        ErrorKind::NoSuchPool,
        &["\"p\"", "[\"default\"]"],
    );
    assert_fails(cache.remove_pool("p"), ErrorKind::NoSuchPool, &[]);
    assert_fails(
        cache.remove_pool("default"),
        ErrorKind::Config,
        &["`clear`"],
    );
    assert_fails(
        cache.resize_pool("default", MIB),
        ErrorKind::Config,
        &["others"],
    );
    cache.add_pool(pool()).unwrap();
    assert_fails(
        cache.resize_pool("p", 17 * MIB),
        ErrorKind::Config,
        &["leave"],
    );
    assert_eq!(cache.pool_names(), ["default", "p"]);
    cache.close().unwrap();
    assert_fails(cache.remove_pool("p"), ErrorKind::Closed, &[]);

    let many = (0..64).map(|nth| Pool::new(nth.to_string(), 8 * MIB));
    let builder = Cache::builder().dram(1024 * MIB).shards(1);
    assert_fails(
        many.fold(builder, Builder::pool).open(),
        ErrorKind::Config,
        &["\"63\"", "64"],
    );
}
