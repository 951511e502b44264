//! The inline cache, for tests of a user's own code.

use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use slabtier::{Builder, Cache, Cause, ErrorKind, KIB, MIB, MemoryMonitor, Policy, Pool, Update};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

fn inline() -> Builder {
    Cache::builder().dram(16 * MIB).inline(true)
}

#[test]
fn an_inline_cache_starts_no_thread_and_keeps_no_descriptor() {
    in_own_process(|| {
        let usage = || {
            (
                std::fs::read_dir("/proc/self/task").unwrap().count(),
                open_descriptors(),
            )
        };
        let before = usage();
        let cache = inline().shards(3).open().unwrap();
        expect_ready(cache.insert("k", "v")).unwrap();
        assert!(cache.start_get("k").is_ready());
        assert_eq!(usage(), before);
        expect_ready(cache.close()).unwrap();
        assert_fails(expect_ready(cache.get("k")), ErrorKind::Closed, &["closed"]);
    });
}

#[tokio::test(start_paused = true)]
async fn items_expire_by_tokios_paused_clock_and_no_call_lets_it_jump() {
    let (date, started) = (SystemTime::now(), tokio::time::Instant::now());
    let (send, removals) = mpsc::channel();
    let cache = (inline().clock(move || date + started.elapsed()))
        .on_removal(move |removal| send.send(removal.cause()).unwrap())
        .open()
        .unwrap();
    let calls = async {
        for id in 0..5000 {
            cache.insert_with_ttl(key(id), "v", HOUR).await.unwrap();
        }
        cache.insert("large", value(1, 5 << 20)).await.unwrap();
        assert_eq!(
            *cache.get("large").await.unwrap().unwrap(),
            value(1, 5 << 20)
        );
    };
    tokio::time::timeout(Duration::from_millis(1), calls)
        .await
        .unwrap();

    tokio::time::advance(HOUR - Duration::from_millis(1)).await;
    assert_eq!(
        cache.ttl(key(0)).await.unwrap(),
        Some(Duration::from_millis(1))
    );
    tokio::time::advance(Duration::from_millis(1)).await;
    assert!(cache.get(key(0)).await.unwrap().is_none());

    // The reaper runs as part of the next call.
    tokio::time::advance(HOUR).await;
    cache.flush().await.unwrap();
    assert_eq!(
        removals.try_iter().collect::<Vec<_>>(),
        [Cause::Expired; 5000]
    );
}

#[test]
fn every_kind_of_call_works_inline() {
    for shards in [1, 3] {
        let builder = inline()
            .shards(shards)
            .compact::<u64, u64>("scores", 64 * KIB);
        let cache = builder.open().unwrap().blocking();
        cache
            .insert_many((0..100).map(|id| (key(id), value(id, 300))))
            .unwrap();
        assert!(
            cache
                .get_many((0..100).map(key))
                .unwrap()
                .iter()
                .all(Option::is_some)
        );
        assert!(cache.contains_key(key(1)).unwrap() && cache.try_get(key(1)).unwrap().is_some());
        assert_eq!(
            *cache.start_get(key(2)).wait().unwrap().unwrap(),
            value(2, 300)
        );
        assert_eq!(
            &*cache
                .get_or_load("l", || Ok::<_, std::io::Error>("loaded"))
                .unwrap(),
            b"loaded"
        );
        cache.update("l", |_| Update::Remove).unwrap();
        assert_eq!(cache.iter().count(), 100);

        let scores = cache.compact::<u64, u64>("scores").unwrap();
        cache.compact_insert(&scores, &1, &2).unwrap();
        assert_eq!(cache.compact_get(&scores, &1).unwrap(), Some(2));

        cache.add_pool(Pool::new("other", 6 * MIB)).unwrap();
        let other = cache.pool("other").unwrap();
        (0..100).for_each(|id| other.insert(key(id), "other").unwrap());
        let held = cache.get(key(3)).unwrap().unwrap();
        cache.clear().unwrap();
        assert_eq!((cache.iter().count(), other.iter().count()), (0, 100));
        cache.remove_pool("other").unwrap();
        cache.resize_dram(8 * MIB).unwrap();
        assert_eq!(cache.snapshot().unwrap().shards.len(), shards);
        cache.close().unwrap();
        assert_eq!(*held, value(3, 300));
    }
}

#[test]
fn an_inline_cache_evicts_exactly_and_serves_many_threads() {
    let cache = inline()
        .policy(Policy::Lru)
        .max_items(2)
        .open()
        .unwrap()
        .blocking();
    ["a", "b"]
        .iter()
        .for_each(|key| cache.insert(key, "v").unwrap());
    cache.get("a").unwrap();
    cache.insert("c", "v").unwrap();
    assert_eq!(
        ["a", "b", "c"].map(|key| cache.contains_key(key).unwrap()),
        [true, false, true]
    );

    cache.insert("log", "").unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..500).for_each(|_| assert!(cache.append("log", "x").unwrap())));
        }
    });
    assert_eq!(cache.get("log").unwrap().unwrap().len(), 2000);
}

#[test]
fn a_listener_that_calls_its_own_inline_cache_gets_an_error() {
    let (handle, (send, results)) = (
        std::sync::Arc::new(std::sync::OnceLock::<Cache>::new()),
        mpsc::channel(),
    );
    let theirs = std::sync::Arc::downgrade(&handle);
    let listener = move |_: &slabtier::Removal<'_>| {
        let cache = theirs.upgrade().unwrap().get().unwrap().clone();
        send.send(cache.try_get("k").map(drop)).unwrap();
    };
    let cache = handle
        .get_or_init(|| inline().on_removal(listener).open().unwrap())
        .blocking();
    cache.insert("k", "v").unwrap();
    cache.remove("k").unwrap();
    assert_fails(results.recv().unwrap(), ErrorKind::WouldDeadlock, &[]);
}

#[test]
fn what_needs_a_thread_is_refused_by_name() {
    let scratch = Scratch::new();
    for (builder, name) in [
        (inline().flash(scratch.flash()), "`flash`"),
        (inline().state_dir(scratch.state()), "`state_dir`"),
        (
            inline().memory_monitor(MemoryMonitor::available(MIB..=2 * MIB)),
            "`memory_monitor`",
        ),
        (inline().cores([0]), "`cores`"),
        (inline().poll_mode(true), "`poll_mode`"),
    ] {
        assert_fails(builder.open(), ErrorKind::Config, &["inline", name]);
    }
    assert_eq!(std::fs::read_dir(scratch.folder()).unwrap().count(), 0);
    let task = inline().open().unwrap().spawn_on(0, |_| async {});
    assert_fails(expect_ready(task), ErrorKind::Config, &["inline", "task"]);
}
