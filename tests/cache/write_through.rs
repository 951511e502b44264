//! Items that go to flash while DRAM still has them: by write-through, and by `flush_dram`.

use slabtier::{Admission, Blocking, Builder, MIB, Pool, WriteBudget};

use crate::restart::{cold_reasons, open};
use crate::support::*;

/// A value for each engine, and a chain.
const LENGTHS: [usize; 4] = [20, 300, 5000, 400_000];

fn builder(scratch: &Scratch) -> Builder {
    let builder = dram_only().dram(64 * MIB).state_dir(scratch.state());
    builder.flash(scratch.flash())
}

/// Closes `cache`, and opens it again without what DRAM had.
fn reboot(cache: Blocking, scratch: &Scratch, builder: Builder) -> Blocking {
    cache.close().unwrap();
    std::fs::remove_dir_all(scratch.state()).unwrap();
    let cache = open(builder);
    assert_eq!(cold_reasons(&cache).1, None);
    cache
}

fn item(id: usize) -> Vec<u8> {
    value(id, LENGTHS[if id % 100 == 99 { 3 } else { id % 3 }])
}

fn count_hits(cache: &Blocking, ids: std::ops::Range<usize>) -> usize {
    let found = ids.filter_map(|id| Some((id, cache.get(key(id)).unwrap()?)));
    found
        .inspect(|(id, got)| assert!(**got == *item(*id), "key {id}"))
        .count()
}

#[test]
fn a_pool_or_a_handle_writes_through_and_the_others_do_not() {
    let scratch = Scratch::new();
    let builder = builder(&scratch).pool(Pool::new("through", 32 * MIB).write_through(true));
    let cache = open(builder.clone());
    let pool = cache.pool("through").unwrap();
    for (handle, ids) in [
        (&cache, 0..300),
        (&cache.with_write_through(true), 300..600),
        (&pool, 0..300),
        (&pool.with_write_through(false), 300..600),
    ] {
        (ids.clone().step_by(2)).for_each(|id| handle.insert(key(id), item(id)).unwrap());
        let batch = ids.skip(1).step_by(2).map(|id| (key(id), item(id)));
        handle.insert_many(batch).unwrap();
    }
    cache.flush().unwrap();
    assert_eq!(count_hits(&cache, 0..600) + count_hits(&pool, 0..600), 1200);
    let stats = cache.stats();
    assert_eq!((stats.dram_hits, stats.dram_evictions), (1200, 0));

    let cache = reboot(cache, &scratch, builder);
    let pool = cache.pool("through").unwrap();
    let hits = [&cache, &pool].map(|pool| [0..300, 300..600].map(|ids| count_hits(pool, ids)));
    assert_eq!(hits, [[0, 300], [300, 0]]);
}

#[test]
fn every_kind_of_write_goes_through_and_a_read_does_not() {
    let scratch = Scratch::new();
    let builder = builder(&scratch).write_through(true);
    let cache = open(builder.clone());
    for key in ["appended", "ttl", "removed", "replaced", "outdated"] {
        cache.insert(key, item(99)).unwrap();
    }
    cache.append("appended", "!").unwrap();
    cache.set_ttl("ttl", HOUR).unwrap();
    cache.remove("removed").unwrap();
    cache.replace("replaced", "new").unwrap();
    cache.insert_if_absent("absent", "new").unwrap();
    cache.map_insert("map", "field", "new").unwrap();
    cache
        .get_or_load("loaded", || Ok::<_, std::io::Error>("new"))
        .unwrap();
    cache
        .with_write_through(false)
        .insert("outdated", item(199))
        .unwrap();
    assert!(cache.get("outdated").unwrap().is_some());

    let cache = reboot(cache, &scratch, builder);
    let get = |key: &str| cache.get(key).unwrap().map(|item| item.to_vec());
    assert!(get("appended") == Some([item(99), b"!".to_vec()].concat()));
    assert!(get("ttl") == Some(item(99)) && cache.ttl("ttl").unwrap() <= Some(HOUR));
    for key in ["replaced", "absent", "loaded"] {
        assert_eq!(get(key).unwrap(), b"new");
    }
    assert_eq!(cache.map_get("map", "field").unwrap().unwrap(), b"new");
    assert_eq!([get("removed"), get("outdated")], [None, None]);
}

#[test]
fn a_flood_of_writes_waits_for_flash_and_each_item_is_written_once() {
    for (len, items) in [(100, 60_000), (8000, 3000)] {
        let scratch = Scratch::new();
        let flash = scratch.flash().admission(Admission::probability(0.0));
        let cache = open(dram_only().max_items(1000).flash(flash).write_through(true));
        cache
            .insert_many((0..items).map(|id| (key(id), value(id, len))))
            .unwrap();
        let stats = cache.stats();
        assert!(stats.dram_evictions > 0);
        assert_eq!(stats.flash_items_admitted, items as u64);
        let hits = (0..items).filter(|&id| cache.peek(key(id)).unwrap().is_some());
        assert!(hits.count() >= items * 99 / 100);
    }
}

#[test]
fn an_item_that_is_evicted_while_its_write_waits_still_reaches_flash() {
    for (len, rounds) in [(30_000, 10), (200_000, 2)] {
        let scratch = Scratch::new();
        let flash = scratch.flash().admission(Admission::probability(0.0));
        let builder = dram_only().shards(1).max_items(8).flash(flash);
        let cache = builder.write_through(true).open().unwrap();
        let writer = |first: usize| {
            cache.spawn_on(0, move |local| async move {
                for id in first..first + rounds {
                    local.insert(key(id), value(id, len)).await.unwrap();
                }
            })
        };
        let writers: Vec<_> = (0..64 * rounds).step_by(rounds).map(writer).collect();
        writers
            .into_iter()
            .for_each(|writer| block_on(writer).unwrap());
        let is_there = |&id: &usize| cache.blocking().peek(key(id)).unwrap().is_some();
        assert_eq!(
            (0..64 * rounds).filter(is_there).count(),
            64 * rounds,
            "{len}"
        );
    }
}

#[test]
fn the_write_budget_holds_back_a_write_through_but_not_a_flush_of_dram() {
    let scratch = Scratch::new();
    let flash = scratch
        .flash()
        .write_budget(WriteBudget::bytes_per_day(MIB));
    let (builder, _clock) = TestClock::install(dram_only().flash(flash).write_through(true), HOUR);
    let cache = open(builder);
    cache.insert("key", item(2)).unwrap();
    assert_eq!(cache.stats().flash_items_admitted, 0);
    cache.flush_dram().unwrap();
    assert_eq!(cache.stats().flash_items_admitted, 1);
}

#[test]
fn a_flush_of_dram_writes_each_item_of_each_pool_once_and_keeps_it_in_dram() {
    const ITEMS: usize = 3000;
    let scratch = Scratch::new();
    let builder = builder(&scratch).pool(Pool::new("tiny", 24 * MIB));
    let cache = open(builder.clone());
    cache
        .insert_many((0..ITEMS).map(|id| (key(id), item(id))))
        .unwrap();
    let tiny_keys = || (0..100_000).map(key);
    (cache
        .pool("tiny")
        .unwrap()
        .insert_many(tiny_keys().map(|key| (key, "v"))))
    .unwrap();
    cache.flush_dram().unwrap();
    let before = cache.stats();
    assert_eq!(before.dram_items, ITEMS as u64 + 100_000);
    cache.insert(key(1), item(1)).unwrap();
    cache.flush_dram().unwrap();
    let rewritten = cache.stats().flash_items_admitted - before.flash_items_admitted;
    // A copy that a full bucket has dropped is written again too.
    assert!((1..50).contains(&rewritten), "{rewritten}");

    let cache = reboot(cache, &scratch, builder);
    assert_eq!(count_hits(&cache, 0..ITEMS), ITEMS);
    let tiny = cache.pool("tiny").unwrap();
    assert!(tiny.keys().count() >= 99_900);
}

#[test]
fn without_flash_both_do_nothing() {
    let cache = open(dram_only().write_through(true).write_once(true));
    cache.insert(key(99), item(99)).unwrap();
    cache.flush_dram().unwrap();
    assert_eq!(count_hits(&cache, 0..100), 1);
}
