//! The basic calls on each kind of handle, and the limits of the DRAM tier.

use std::time::Duration;

use slabtier::{Blocking, Cache, Error, ErrorKind, GIB, Item, MAX_KEY_BYTES, MIB, Policy, Task};

use crate::support::*;

/// The same checks for every handle. `$wait` is `.await` or nothing.
macro_rules! check_every_call {
    ($handle:ident $(, $wait:tt)?) => {{
        for (id, len) in [0, 1, 120, 121, 5000].into_iter().cycle().take(40).enumerate() {
            assert!($handle.get(key(id))$(.$wait)?.unwrap().is_none());
            $handle.insert(key(id), "old")$(.$wait)?.unwrap();
            $handle.insert(key(id), value(id, len))$(.$wait)?.unwrap();
            assert_eq!(*$handle.get(key(id))$(.$wait)?.unwrap().unwrap(), value(id, len));
        }
        for id in (0..40).step_by(2) {
            $handle.remove(key(id))$(.$wait)?.unwrap();
        }
        $handle.remove("absent")$(.$wait)?.unwrap();
        $handle.flush()$(.$wait)?.unwrap();

        let ids: Vec<usize> = (0..1000).map(|n| n * 7 % 50).collect();
        let keys: Vec<String> = ids.iter().map(|&id| key(id)).collect();
        let items = $handle.get_many(&keys)$(.$wait)?.unwrap();
        assert_eq!(items.len(), ids.len());
        for (&id, item) in ids.iter().zip(&items) {
            let expected = (id < 40 && id % 2 == 1).then(|| value(id, [0, 1, 120, 121, 5000][id % 5]));
            assert_eq!(item.as_deref(), expected.as_deref());
        }
        assert!($handle.get_many([""; 0])$(.$wait)?.unwrap().is_empty());

        let longest = vec![7; MAX_KEY_BYTES];
        $handle.insert(&longest, "v")$(.$wait)?.unwrap();
        assert!($handle.get(&longest)$(.$wait)?.unwrap().is_some());
        for bad in [vec![], vec![7; MAX_KEY_BYTES + 1]] {
            assert_fails($handle.get(&bad)$(.$wait)?, ErrorKind::InvalidInput, &["1 to 4096 bytes"]);
            assert_fails($handle.insert(&bad, "v")$(.$wait)?, ErrorKind::InvalidInput, &[]);
            assert_fails($handle.remove(&bad)$(.$wait)?, ErrorKind::InvalidInput, &[]);
            assert_fails($handle.get_many([&longest, &bad])$(.$wait)?, ErrorKind::InvalidInput, &[]);
        }

        let largest = value(1, $handle.max_item_bytes() - 1);
        for key in ["a", "b", "c", "d"] {
            $handle.insert_with_ttl(key, &largest, Duration::from_secs(600))$(.$wait)?.unwrap();
            assert_eq!(*$handle.get(key)$(.$wait)?.unwrap().unwrap(), largest);
            let too_large = $handle.insert(key, vec![0; largest.len() + 1])$(.$wait)?;
            assert_fails(too_large, ErrorKind::TooLarge, &[&$handle.max_item_bytes().to_string()]);
            assert!($handle.get(key)$(.$wait)?.unwrap().is_none());
        }
    }};
}

#[test]
fn every_call_works_from_a_plain_thread() {
    let blocking = dram_only().open().unwrap().blocking();
    check_every_call!(blocking);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_works_from_tokio() {
    let cache = dram_only().open().unwrap();
    tokio::spawn(async move {
        check_every_call!(cache, await);
        cache.close().await.unwrap();
    })
    .await
    .unwrap();
}

#[test]
fn every_call_works_on_a_shards_core() {
    let cache = dram_only().open().unwrap();
    let task = cache.spawn_on(1, |local| async move {
        check_every_call!(local, await);
        local.own_shards()
    });
    assert!(block_on(task).unwrap().contains(&1));
}

#[test]
fn handles_items_and_errors_cross_threads() {
    fn is_shareable<T: Send + Sync + 'static>() {}
    fn is_send(_: impl Send) {}
    is_shareable::<(Cache, Blocking, Item, Error, Task<u8>)>();
    // No signature says that these futures are `Send`, so it is checked here.
    let cache = dram_only().open().unwrap();
    is_send((
        cache.get("k"),
        cache.get_many(["k"]),
        cache.peek("k"),
        cache.ttl("k"),
    ));
    is_send((
        cache.insert("k", ""),
        cache.insert_many([("k", "")]),
        cache.allocate("k", 1),
    ));
    is_send((
        cache.remove("k"),
        cache.remove_many(["k"]),
        cache.clear(),
        cache.flush(),
    ));
    is_send((
        cache.replace("k", ""),
        cache.update("k", |_| slabtier::Update::Keep),
    ));
    is_send((
        cache.append("k", ""),
        cache.map_get("k", "f"),
        cache.ordered_range("k", "".., 1),
    ));
    is_send(cache.get_or_load("k", || async { Ok::<_, Error>("") }));
    is_send((cache.resize_pool("p", 1), cache.snapshot(), cache.close()));
    let error: Box<dyn std::error::Error + Send + Sync> =
        Cache::builder().open().unwrap_err().into();
    assert!(error.to_string().contains("`dram`"));
}

#[test]
fn items_expire_by_their_own_ttl_or_the_default() {
    let brief = Duration::from_millis(30);
    let blocking = dram_only().default_ttl(brief).open().unwrap().blocking();
    blocking.insert("default", "v").unwrap();
    blocking
        .insert_with_ttl("zero", "v", Duration::ZERO)
        .unwrap();
    blocking
        .insert_with_ttl("long", "v", Duration::from_secs(3600))
        .unwrap();
    blocking
        .insert_with_ttl("very long", "v", Duration::from_secs(u64::MAX))
        .unwrap();
    blocking
        .insert_with_ttl("never", "v", Duration::MAX)
        .unwrap();
    assert!(blocking.get("zero").unwrap().is_none());
    std::thread::sleep(brief);
    let found = blocking
        .get_many(["default", "long", "very long", "never"])
        .unwrap();
    assert_eq!(
        found.iter().map(Option::is_some).collect::<Vec<_>>(),
        [false, true, true, true]
    );
    assert_eq!(blocking.stats().lost_expired, 2);
}

#[test]
fn stats_count_each_call_on_its_shard() {
    let cache = dram_only().open().unwrap();
    let blocking = cache.blocking();
    let keys: Vec<String> = keys_on(&cache, 1).take(3).collect();
    blocking.insert(&keys[0], "12345").unwrap();
    blocking.insert(&keys[1], "12345").unwrap();
    blocking.remove(&keys[1]).unwrap();
    blocking.get_many(&keys).unwrap();
    blocking.close().unwrap();

    let (stats, shards) = (cache.stats(), cache.shard_stats());
    assert_eq!(
        (stats.gets, stats.hits, stats.dram_hits, stats.misses),
        (3, 1, 1, 2)
    );
    assert_eq!((stats.inserts, stats.removes, stats.dram_items), (2, 1, 1));
    assert_eq!(stats.dram_item_bytes, keys[0].len() as u64 + 5);
    // An idle shard has the first segment of its index, and nothing else.
    let (mut idle, mut busy) = (slabtier::Stats::default(), stats);
    idle.dram_bytes = 12 << 10;
    busy.dram_bytes -= idle.dram_bytes;
    idle.shards_without_io_uring = busy.shards_without_io_uring / 2;
    busy.shards_without_io_uring -= idle.shards_without_io_uring;
    assert_eq!(shards, [idle, busy]);
}

#[test]
fn lru_with_max_items_is_exact_across_sizes() {
    let builder = Cache::builder().dram(64 * MIB).shards(1).max_items(50);
    let blocking = builder.policy(Policy::Lru).open().unwrap().blocking();
    let (mut rng, mut model) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..5000 {
        let id = rng.usize(..120);
        let place = model.iter().position(|&other| other == id);
        assert_eq!(blocking.get(key(id)).unwrap().is_some(), place.is_some());
        if place.is_none() {
            blocking.insert(key(id), value(id, id * 9)).unwrap();
        }
        model.retain(|&other| other != id);
        model.insert(0, id);
        model.truncate(50);
    }
    assert_eq!(blocking.stats().dram_items, 50);
}

#[test]
fn the_default_policy_keeps_used_items_through_a_scan() {
    let blocking = dram_only().max_items(1000).open().unwrap().blocking();
    let hot: Vec<String> = (0..200).map(key).collect();
    hot.iter()
        .for_each(|key| blocking.insert(key, "v").unwrap());
    blocking.get_many(&hot).unwrap();
    (200..10_000).for_each(|id| blocking.insert(key(id), "v").unwrap());
    assert!(blocking.get_many(&hot).unwrap().iter().all(Option::is_some));
}

#[test]
fn the_smallest_cache_takes_every_size_when_full_of_another() {
    let blocking = Cache::builder().dram(MIB).open().unwrap().blocking();
    (0..30_000).for_each(|id| blocking.insert(key(id), "").unwrap());
    assert!(blocking.stats().lost_evicted > 0 && blocking.stats().dram_items > 10_000);
    for len in (0..16_000).step_by(37).chain((0..16_000).step_by(41).rev()) {
        blocking.insert(key(len), value(len, len)).unwrap();
        assert_eq!(*blocking.get(key(len)).unwrap().unwrap(), value(len, len));
    }
}

#[test]
fn a_cache_of_hundreds_of_gib_opens_and_serves() {
    let blocking = Cache::builder()
        .dram(400 * GIB)
        .shards(2)
        .open()
        .unwrap()
        .blocking();
    for len in [0, 100, 3_000_000] {
        blocking.insert(key(len), value(len, len)).unwrap();
        assert_eq!(*blocking.get(key(len)).unwrap().unwrap(), value(len, len));
    }
}

#[test]
fn an_item_stays_whole_through_replacement_eviction_and_close() {
    let cache = Cache::builder().dram(MIB).open().unwrap();
    let blocking = cache.blocking();
    blocking.insert("k", value(1, 1000)).unwrap();
    let item = blocking.get("k").unwrap().unwrap();
    let from_core = cache.spawn_on(0, |local| async move {
        local.get("k").await.unwrap().map(Item::from)
    });
    let from_core = block_on(from_core).unwrap().unwrap();
    assert_eq!(item.as_ptr(), from_core.as_ptr(), "neither is a copy");

    blocking.insert("k", value(2, 1000)).unwrap();
    (0..5000).for_each(|id| blocking.insert(key(id), value(id, 1000)).unwrap());
    blocking.close().unwrap();
    drop((cache, blocking));
    let clone = item.clone();
    std::thread::spawn(move || drop(item)).join().unwrap();
    assert_eq!(
        (&*clone, &*from_core),
        (&value(1, 1000)[..], &value(1, 1000)[..])
    );
}

#[test]
fn with_every_chunk_pinned_inserts_fail_and_work_again_after_release() {
    let blocking = Cache::builder().dram(MIB).open().unwrap().blocking();
    let mut held = Vec::new();
    let error = loop {
        match blocking.insert(key(held.len()), value(held.len(), 1000)) {
            Ok(()) => held.push(blocking.get(key(held.len())).unwrap().unwrap()),
            error => break error,
        }
    };
    assert_fails(error, ErrorKind::Pinned, &["pinned", "drop"]);
    assert_eq!(
        blocking.stats().dram_items,
        held.len() as u64,
        "nothing was evicted in vain"
    );
    for len in [10, 1000, 9000] {
        assert_fails(
            blocking.insert(key(0), value(0, len)),
            ErrorKind::Pinned,
            &[],
        );
        assert!(blocking.get(key(0)).unwrap().is_none());
    }
    assert!(
        held.iter()
            .enumerate()
            .all(|(id, item)| **item == value(id, 1000))
    );

    // The thread that drops them makes no further call.
    std::thread::spawn(move || drop(held)).join().unwrap();
    for len in [10, 1000, 9000] {
        blocking.insert(key(0), value(0, len)).unwrap();
        assert_eq!(*blocking.get(key(0)).unwrap().unwrap(), value(0, len));
    }
}

#[test]
fn one_item_can_have_more_handles_than_its_pin_count_holds() {
    let blocking = dram_only().open().unwrap().blocking();
    blocking.insert("k", value(1, 200)).unwrap();
    let items = blocking.get_many(std::iter::repeat_n("k", 70_000)).unwrap();
    blocking.insert("k", value(2, 200)).unwrap();
    let expected = value(1, 200);
    assert!(
        items
            .iter()
            .all(|item| item.as_deref() == Some(&expected[..]))
    );
}
