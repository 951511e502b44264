//! What an operator can observe: stats, Prometheus text, logs and NUMA placement.

use std::collections::BTreeSet;
use std::sync::Mutex;

use slabtier::{Cache, MIB, Pool, PoolStats};

use crate::support::*;

const ODD_NAME: &str = "a \"b\"\\\nc";

/// A cache whose default pool has had misses and hits in both tiers, and whose other pool has one
/// item.
fn used_cache(scratch: &Scratch) -> Cache {
    let cache = scratch
        .hybrid()
        .versions(true)
        .pool(Pool::new(ODD_NAME, 4 * MIB))
        .open()
        .unwrap();
    let (blocking, odd) = (cache.blocking(), cache.blocking().pool(ODD_NAME).unwrap());
    blocking
        .insert_many((0..400).map(|id| (key(id), mixed_value(id))))
        .unwrap();
    blocking.flush().unwrap();
    blocking.get_many((0..450).rev().map(key)).unwrap();
    odd.insert("k", "v").unwrap();
    assert!(odd.get_with_version("k").unwrap().is_some() && odd.get("j").unwrap().is_none());
    cache
}

#[test]
fn a_snapshot_adds_up_by_shard_pool_and_class() {
    let cache = used_cache(&Scratch::new());
    let snapshot = block_on(cache.snapshot()).unwrap();
    let (stats, [default, odd]) = (&snapshot.stats, &snapshot.pools[..]) else {
        panic!("{snapshot:?}");
    };
    assert_eq!((stats.hits, stats.misses), (401, 51));
    assert!(
        stats.flash_hits >= 300
            && stats.flash_items_admitted >= 300
            && stats.flash_capacity_bytes > 60 * MIB
    );
    assert_eq!(
        (&*odd.name, odd.dram_hits, odd.flash_hits, odd.misses),
        (ODD_NAME, 1, 0, 1)
    );
    assert_eq!((default.classes.len(), odd.classes.len()), (2, 1));
    assert_eq!(cache.blocking().pool_stats().unwrap(), *default);

    let of_pool = |pool: &PoolStats| {
        [
            pool.dram_hits,
            pool.dram_items,
            pool.dram_items_admitted,
            pool.dram_evictions,
        ]
    };
    let sum =
        |rows: Vec<[u64; 4]>| [0, 1, 2, 3].map(|at| rows.iter().map(|row| row[at]).sum::<u64>());
    let total = [
        stats.dram_hits,
        stats.dram_items,
        stats.dram_items_admitted,
        stats.dram_evictions,
    ];
    let parts = || snapshot.shards.iter().flat_map(|shard| &shard.pools);
    assert_eq!(sum(snapshot.pools.iter().map(of_pool).collect()), total);
    assert_eq!(sum(parts().map(of_pool).collect()), total);
    let classes = parts().flat_map(|pool| &pool.classes);
    assert_eq!(
        sum(classes
            .map(|c| [
                c.dram_hits,
                c.dram_items,
                c.dram_items_admitted,
                c.dram_evictions
            ])
            .collect()),
        total
    );
    assert_eq!((default.flash_hits, default.misses), (stats.flash_hits, 50));
}

#[test]
fn prometheus_text_has_each_series_once_under_its_type_with_names_escaped() {
    let snapshot = block_on(used_cache(&Scratch::new()).snapshot()).unwrap();
    let (text, mut family, mut seen) =
        (snapshot.to_prometheus(), "none".to_owned(), BTreeSet::new());
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (series, last) = line.rsplit_once(' ').unwrap();
        assert!(seen.insert(series), "{line}");
        match series.strip_prefix("# TYPE ") {
            Some(name) => family = name.into(),
            None => assert!(
                series.starts_with(&family) && last.parse::<u64>().is_ok(),
                "{line}"
            ),
        }
    }
    let (shard, large) = (
        &snapshot.shards[1].stats,
        &snapshot.stats.flash_pairs[0].large,
    );
    for line in [
        format!(
            r#"slabtier_hits_total{{shard="1",tier="dram"}} {}"#,
            shard.dram_hits
        ),
        format!(
            r#"slabtier_hits_total{{shard="1",tier="flash"}} {}"#,
            shard.flash_hits
        ),
        r#"slabtier_lost_total{shard="0",cause="flash_error"} 0"#.into(),
        r#"slabtier_pool_items{pool="a \"b\"\\\nc",tier="dram"} 1"#.into(),
        r#"slabtier_engine_item_bytes_bucket{pair="0",engine="large",le="4095"} 0"#.into(),
        format!(
            r#"slabtier_engine_item_bytes_bucket{{pair="0",engine="large",le="8191"}} {}"#,
            large.items_admitted
        ),
    ] {
        assert!(
            text.lines().any(|other| other == line),
            "no {line} in {text}"
        );
    }
}

#[test]
fn an_item_knows_the_tier_that_served_it() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    for len in [10, 5000, 300_000] {
        let blocking = cache.blocking();
        ["a", "b"]
            .into_iter()
            .for_each(|key| blocking.insert(key, value(0, len)).unwrap());
        push_to_flash(&cache);
        assert_eq!(
            [(); 2].map(|()| blocking.get("a").unwrap().unwrap().is_from_flash()),
            [true, false]
        );
        let in_place = cache.spawn_on(cache.shard_of("b"), |local| async move {
            let get = async || local.get("b").await.unwrap().unwrap().is_from_flash();
            [get().await, get().await]
        });
        assert_eq!(block_on(in_place).unwrap(), [true, false]);
    }
}

#[test]
fn only_a_pinned_shards_memory_is_bound_to_its_numa_node() {
    const NUMA_MAPS: &str = "/proc/self/numa_maps";
    if !std::path::Path::new(NUMA_MAPS).exists() {
        return skip("this kernel has no NUMA support");
    }
    in_own_process(|| {
        let bound = || {
            let maps = std::fs::read_to_string(NUMA_MAPS).unwrap();
            maps.lines()
                .filter(|line| line.contains(" prefer:") && line.contains(" anon="))
                .count()
        };
        let binds = |builder: slabtier::Builder| {
            let (before, cache) = (bound(), builder.open().unwrap().blocking());
            cache.insert("k", "v").unwrap();
            bound() > before
        };
        let cpus = cpus();
        assert_eq!(binds(dram_only()), cpus.len() == 1);
        assert!(binds(dram_only().cores([cpus[0]])));
    });
}

#[test]
fn important_events_are_logged_and_repeated_warnings_are_rate_limited() {
    static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

    struct Log;

    impl std::io::Write for Log {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            LOG.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    in_own_process(|| {
        tracing_subscriber::fmt().with_writer(|| Log).init();
        let scratch = Scratch::new();
        drop(scratch.hybrid().open().unwrap());
        let flash = scratch
            .flash()
            .add_engines(10, slabtier::Engines::new().pool("p"))
            .write_budget(slabtier::WriteBudget::bytes_per_day(1));
        let cache = scratch
            .hybrid()
            .shards(1)
            .flash(flash)
            .open()
            .unwrap()
            .blocking();
        cache
            .insert_many((0..600).map(|id| (key(id), [0; 5000])))
            .unwrap();
        cache.insert("k", vec![0; 20 << 20]).unwrap_err();
        cache.add_pool(Pool::new("p", 2 * MIB)).unwrap();
        cache.close().unwrap();
        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        for (level, words, count) in [
            ("INFO", "the cache is open", 2),
            ("INFO", "the cache is closed", 2),
            ("WARN", "flash starts empty", 1),
            ("WARN", "the write budget is spent", 2),
            ("WARN", "inserts fail", 1),
            ("WARN", "engines for a pool that is yet to be added", 1),
            ("INFO", "pool \"p\" is added", 1),
        ] {
            let lines = log
                .lines()
                .filter(|line| line.contains(level) && line.contains(words));
            assert_eq!(lines.count(), count, "{words} in {log}");
        }
    });
}
