//! How well DRAM is used by values of each size, and how much of it is resident.

use std::time::Duration;

use slabtier::{Blocking, Cache, GIB, KIB, MIB};

use crate::support::*;

fn open(dram_bytes: u64, shards: usize) -> Blocking {
    let builder = Cache::builder().dram(dram_bytes).shards(shards);
    builder.hash_seed(1).open().unwrap().blocking()
}

/// Gets each of `count` keys, and inserts those that miss. Returns the hits.
fn get_or_insert(cache: &Blocking, prefix: &str, count: usize, value: &[u8]) -> usize {
    let is_hit = |&id: &usize| {
        let key = format!("{prefix}:{id}");
        let is_hit = cache.get(&key).unwrap().is_some();
        if !is_hit {
            cache.insert(&key, value).unwrap();
        }
        is_hit
    };
    (0..count).filter(is_hit).count()
}

#[test]
fn a_new_size_takes_the_memory_of_items_that_are_never_read() {
    let cache = open(64 * MIB, 2);
    let mut old = (0..).map(|id| (key(id), [0; 100]));
    for (count, bytes) in [(200, 100_000), (20, 1_000_000), (10_000, 2000)] {
        cache.insert_many(old.by_ref().take(600_000)).unwrap();
        let (prefix, value) = (bytes.to_string(), vec![1; bytes]);
        let hits = [(); 4].map(|()| get_or_insert(&cache, &prefix, count, &value));
        assert!(hits[3] * 100 >= count * 98, "{hits:?} of {bytes} bytes");
    }
}

/// The percentage of the budget that holds values, once more than the budget has been inserted.
fn percent_in_values(dram_bytes: u64, shards: usize, value_bytes: u64) -> u64 {
    let (cache, value) = (open(dram_bytes, shards), vec![1; value_bytes as usize]);
    let keys = || (0..(dram_bytes / value_bytes * 3 / 2) as usize).map(key);
    keys().for_each(|key| cache.insert(key, &value).unwrap());
    let readable = keys().filter(|key| cache.peek(key).unwrap().is_some());
    readable.count() as u64 * value_bytes * 100 / dram_bytes
}

#[test]
fn blocks_of_a_power_of_two_fill_the_budget() {
    for (dram_bytes, shards, value_bytes) in [
        (GIB, 2, 512 * KIB),
        (256 * MIB, 2, 128 * KIB),
        (256 * MIB, 8, 128 * KIB),
        (64 * MIB, 2, 4 * KIB),
        (64 * MIB, 2, 16 * KIB),
        (64 * MIB, 2, 32 * KIB),
        (64 * MIB, 2, 64 * KIB),
        (64 * MIB, 1, 256 * KIB),
    ] {
        let percent = percent_in_values(dram_bytes, shards, value_bytes);
        assert!(
            percent >= 85,
            "{percent}% of {dram_bytes} with {value_bytes}"
        );
    }
}

#[test]
fn values_of_any_size_from_1_kib_fill_the_budget() {
    let mut rng = fastrand::Rng::with_seed(1);
    for shift in 10..22 {
        let value_bytes = rng.u64(1 << shift..2 << shift);
        let percent = percent_in_values(64 * MIB, 2, value_bytes);
        assert!(percent >= 80, "{percent}% with {value_bytes}");
    }
}

fn resident_mibs() -> u64 {
    (proc_status_bytes("RssAnon:") + proc_status_bytes("RssShmem:")) / MIB
}

/// Inserts about 8 MiB in values from 50 bytes to 100 KB.
fn insert_mixed_sizes(cache: &Blocking) {
    let mut rng = fastrand::Rng::with_seed(1);
    for id in 0..640 {
        let bytes = (50.0 * 2000f64.powf(rng.f64())) as usize;
        cache.insert(key(id), vec![1; bytes]).unwrap();
    }
    assert!((6..10).contains(&(cache.stats().dram_item_bytes / MIB)));
}

#[test]
fn a_large_cache_that_holds_little_takes_little() {
    in_own_process(|| {
        for dram_bytes in [GIB, 8 * GIB, 32 * GIB] {
            let before = resident_mibs();
            let cache = open(dram_bytes, 16);
            insert_mixed_sizes(&cache);
            let taken = resident_mibs().saturating_sub(before);
            assert!(taken <= 24, "{taken} MiB of {dram_bytes}");
            assert!(cache.stats().dram_bytes <= 24 * MIB);
        }
    });
}

#[test]
fn a_state_directory_that_holds_little_takes_little_in_each_run() {
    use std::os::unix::fs::MetadataExt;

    let scratch = Scratch::new();
    for run in 0..2 {
        let builder = Cache::builder().dram(512 * MIB).shards(1);
        let cache = builder
            .state_dir(scratch.state())
            .open()
            .unwrap()
            .blocking();
        if run == 0 {
            insert_mixed_sizes(&cache);
        }
        let files = std::fs::read_dir(scratch.state()).unwrap();
        let blocks: u64 = files
            .map(|file| file.unwrap().metadata().unwrap().blocks())
            .sum();
        assert!(blocks * 512 <= 16 * MIB, "{blocks} blocks in run {run}");
        assert!((0..640).all(|id| cache.get(key(id)).unwrap().is_some()));
    }
}

#[test]
fn a_full_state_directory_of_large_values_opens_whole() {
    let scratch = Scratch::new();
    let open = || {
        let builder = dram_only().state_dir(scratch.state());
        builder.open().unwrap().blocking()
    };
    let len_of = |id: usize| [16_400, 20_000, 100, 50_000][id % 4];
    let readable = |cache: &Blocking| -> Vec<usize> {
        let is_there = |&id: &usize| {
            let item = cache.peek(key(id)).unwrap();
            item.is_some_and(|item| *item == *value(id, len_of(id)))
        };
        (0..1200).filter(is_there).collect()
    };
    let cache = open();
    (0..1200).for_each(|id| cache.insert(key(id), value(id, len_of(id))).unwrap());
    // This returns once maintenance has nothing left to evict.
    cache.resize_dram(16 * MIB).unwrap();
    cache.close().unwrap();
    let items = cache.stats().dram_items;
    drop(cache);
    let cache = open();
    cache.resize_dram(16 * MIB).unwrap();
    assert!(items > 500 && readable(&cache).len() as u64 == items);
}

#[test]
fn memory_goes_back_to_the_kernel_after_a_clear_and_when_all_items_expire() {
    in_own_process(|| {
        let (builder, clock) = TestClock::install(dram_only().dram(320 * MIB), Duration::ZERO);
        let cache = builder.open().unwrap().blocking().with_ttl(HOUR);
        let before = resident_mibs();
        for (bytes, clears) in [
            (300, true),
            (3000, false),
            (130_000, true),
            (900_000, false),
        ] {
            let value = vec![1; bytes];
            let items = (0..(200 << 20) / bytes).map(|id| (key(id), &value));
            cache.insert_many(items).unwrap();
            assert!(resident_mibs() > before + 190);
            match clears {
                true => cache.clear().unwrap(),
                false => clock.advance(HOUR),
            }
            eventually(|| resident_mibs() <= before + 6 && cache.stats().dram_bytes < MIB);
        }
    });
}
