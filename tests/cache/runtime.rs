//! Threads, lanes and tasks: every caller makes progress, and gets an error when something stops.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use futures_util::future::join_all;
use rustix::thread::{CpuSet, sched_setaffinity};
use slabtier::{Cache, ErrorKind, MIB};

use crate::support::*;

#[test]
fn each_shard_runs_pinned_to_its_core() {
    let cores: Vec<usize> = cpus().into_iter().rev().take(2).collect();
    let cache = dram_only().cores(cores.clone()).shards(5).open().unwrap();
    for shard in 0..5 {
        let affinity = block_on(cache.spawn_on(shard, |_| async { cpus() })).unwrap();
        assert_eq!(affinity, [cores[shard % cores.len()]]);
    }
    assert_fails(
        block_on(cache.spawn_on(5, |_| async {})),
        ErrorKind::InvalidInput,
        &["no shard 5"],
    );
    let by_default = |bytes: u64| Cache::builder().dram(bytes).open().unwrap().shard_count();
    assert_eq!(
        (by_default(MIB), by_default(64 * MIB)),
        (1, cpus().len().min(2))
    );
}

#[test]
fn a_blocking_call_on_a_shards_thread_is_an_error() {
    let cache = dram_only().open().unwrap();
    let blocking = cache.blocking();
    let task = cache.spawn_on(0, |_| async move {
        [
            blocking.insert("k", "v"),
            blocking.flush(),
            blocking.close(),
        ]
    });
    for result in block_on(task).unwrap() {
        assert_fails(result, ErrorKind::WouldDeadlock, &["`Local`"]);
    }
    cache.blocking().insert("k", "v").unwrap();
}

#[test]
fn an_insert_that_fails_with_would_deadlock_leaves_the_old_value() {
    in_both_tiers(
        |builder| builder,
        |cache, demote| {
            for len in SIZES {
                let blocking = cache.blocking();
                blocking.insert("k", value(1, len)).unwrap();
                demote();
                let task = cache.spawn_on(cache.shard_of("k"), |_| async move {
                    [
                        blocking.insert("k", "new"),
                        blocking.insert_with_ttl("k", "new", HOUR),
                        blocking.insert_many([("k", "new")]),
                        // From any other thread, this would fail with `TooLarge` and remove the key.
                        blocking.insert("k", vec![0; blocking.max_item_bytes()]),
                    ]
                });
                for result in block_on(task).unwrap() {
                    assert_fails(result, ErrorKind::WouldDeadlock, &[]);
                }
                assert_eq!(*cache.blocking().get("k").unwrap().unwrap(), value(1, len));
            }
        },
    );
}

#[test]
fn a_panic_in_a_task_is_its_callers_error_and_the_shard_lives() {
    struct PanicsOnDrop;
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            panic!("in a destructor");
        }
    }
    let cache = dram_only().shards(1).open().unwrap();
    let in_future = cache.spawn_on(0, |local| async move {
        local.insert("k", value(1, 500)).await.unwrap();
        let _held = local.get("k").await;
        panic!("in the future");
    });
    assert_fails(block_on(in_future), ErrorKind::Panicked, &["in the future"]);
    let in_closure = cache.spawn_on(0, |_| -> std::future::Ready<()> {
        panic!("in the closure")
    });
    assert_fails(
        block_on(in_closure),
        ErrorKind::Panicked,
        &["in the closure"],
    );

    let (go, wait) = tokio::sync::oneshot::channel();
    drop(cache.spawn_on(0, |_| async { wait.await.map(|()| PanicsOnDrop) }));
    go.send(()).unwrap();
    let cancelled = cache.spawn_on(0, |_| async {
        let _bomb = PanicsOnDrop;
        std::future::pending::<()>().await;
    });
    block_on(cache.spawn_on(0, |_| async {})).unwrap();
    assert_eq!(*cache.blocking().get("k").unwrap().unwrap(), value(1, 500));
    block_on(cache.close()).unwrap();
    assert_fails(block_on(cancelled), ErrorKind::Closed, &[]);
}

#[test]
fn a_task_that_only_makes_calls_in_place_lets_its_core_serve_others() {
    with_timeout(|| {
        let cache = dram_only().shards(1).open().unwrap();
        let task = cache.spawn_on(0, |local| async move {
            while local.get("stop").await.unwrap().is_none() {}
        });
        eventually(|| cache.stats().misses > 0);
        cache.blocking().insert("stop", "").unwrap();
        block_on(task).unwrap();
    });
}

/// Each shard sends far more to the other at once than a lane holds.
fn flood_each_other(cache: &Cache) {
    let floods = [0, 1].map(|shard| {
        let keys: Vec<String> = keys_on(cache, 1 - shard).take(3000).collect();
        cache.spawn_on(shard, |local| async move {
            let inserts = join_all(keys.iter().map(|key| local.insert(key, key))).await;
            inserts.into_iter().for_each(Result::unwrap);
            let items = join_all(keys.iter().map(|key| local.get(key))).await;
            let is_right =
                |(key, item): (&String, slabtier::Result<Option<slabtier::LocalItem>>)| {
                    item.unwrap().as_deref() == Some(key.as_bytes())
                };
            keys.iter().zip(items).all(is_right)
        })
    });
    assert!(floods.into_iter().all(|flood| block_on(flood).unwrap()));
}

#[test]
fn two_shards_flooding_each_other_both_make_progress() {
    with_timeout(|| {
        let scratch = Scratch::new();
        flood_each_other(&dram_only().open().unwrap());
        flood_each_other(&scratch.hybrid().open().unwrap());
    });
}

#[test]
fn everything_confined_to_one_core_makes_progress() {
    in_own_process(|| {
        let mut one = CpuSet::new();
        one.set(cpus()[0]);
        for thread in [None, Some(rustix::process::getpid())] {
            sched_setaffinity(thread, &one).unwrap();
        }
        with_timeout(|| {
            for poll_mode in [false, true] {
                let scratch = Scratch::new();
                let cache = scratch.hybrid().poll_mode(poll_mode).open().unwrap();
                flood_each_other(&cache);
                let blocking = cache.blocking();
                (0..500).for_each(|id| blocking.insert(key(id), value(id, 5000)).unwrap());
                assert!(
                    (0..500).all(|id| *blocking.get(key(id)).unwrap().unwrap() == value(id, 5000))
                );
            }
        });
    });
}

#[test]
fn more_threads_at_once_than_lanes_are_all_served() {
    let blocking = dram_only().open().unwrap().blocking();
    let all_have_called = Barrier::new(300);
    std::thread::scope(|scope| {
        for id in 0..300 {
            let (blocking, all_have_called) = (&blocking, &all_have_called);
            scope.spawn(move || {
                blocking.insert(key(id), value(id, 50)).unwrap();
                all_have_called.wait();
                assert!((0..20).all(|_| *blocking.get(key(id)).unwrap().unwrap() == value(id, 50)));
            });
        }
    });
    assert_eq!(blocking.stats().hits, 6000);
}

#[test]
fn a_threads_destructors_can_still_call_the_cache() {
    struct InsertsOnDrop(slabtier::Blocking);
    impl Drop for InsertsOnDrop {
        fn drop(&mut self) {
            self.0.insert("farewell", "v").unwrap();
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<InsertsOnDrop> = const { std::cell::OnceCell::new() });
    let blocking = dram_only().open().unwrap().blocking();
    let theirs = blocking.clone();
    let thread = std::thread::spawn(move || {
        LAST.with(|last| {
            last.get_or_init(|| InsertsOnDrop(theirs))
                .0
                .insert("hello", "v")
                .unwrap()
        });
    });
    thread.join().unwrap();
    assert!(blocking.get("farewell").unwrap().is_some());
}

#[test]
fn a_parked_core_wakes_for_callers_and_for_its_tasks() {
    with_timeout(|| {
        let cache = dram_only().shards(1).open().unwrap();
        let (id_sender, mut ids) = tokio::sync::mpsc::channel::<usize>(1);
        let mut rng = fastrand::Rng::with_seed(1);
        // Pauses around the time at which the core parks, first with no task and then with one.
        let mut pause = || std::thread::sleep(Duration::from_micros(rng.u64(..150)));
        for id in 0..1000 {
            pause();
            cache.blocking().insert(key(id), "v").unwrap();
        }
        let task = cache.spawn_on(0, |local| async move {
            while let Some(id) = ids.recv().await {
                local.remove(key(id)).await.unwrap();
            }
        });
        for id in 0..1000 {
            pause();
            id_sender.blocking_send(id).unwrap();
            pause();
            cache.blocking().get(key(id)).unwrap();
        }
        drop(id_sender);
        block_on(task).unwrap();
        assert_eq!(cache.stats().dram_items, 0);
    });
}

#[test]
fn close_fails_calls_in_flight_and_all_that_follow() {
    with_timeout(|| {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        let callers: Vec<_> = (0..4)
            .map(|_| {
                let blocking = cache.blocking();
                let call = move |id: usize| {
                    blocking
                        .insert(key(id), value(id, 5000))
                        .and(blocking.get(key(id / 2)))
                };
                std::thread::spawn(move || (0..).map(call).find(Result::is_err).unwrap())
            })
            .collect();
        let task = cache.spawn_on(0, |_| std::future::pending::<()>());
        eventually(|| cache.stats().flash_hits > 10);
        block_on(cache.close()).unwrap();

        for caller in callers {
            assert_fails(caller.join().unwrap(), ErrorKind::Closed, &["closed"]);
        }
        assert_fails(block_on(task), ErrorKind::Closed, &[]);
        assert_fails(
            block_on(cache.spawn_on(0, |_| async {})),
            ErrorKind::Closed,
            &[],
        );
        assert_fails(
            block_on(cache.get_many((0..5000).map(key))),
            ErrorKind::Closed,
            &[],
        );
        assert_fails(cache.blocking().flush(), ErrorKind::Closed, &[]);
        cache.blocking().close().unwrap();
    });
}

#[test]
fn a_task_that_blocks_its_core_cannot_hold_close_past_the_deadline() {
    with_timeout(|| {
        let cache = dram_only()
            .close_deadline(Duration::from_millis(50))
            .open()
            .unwrap();
        let (release, wait) = mpsc::channel::<()>();
        let is_blocking = Arc::new(AtomicBool::new(false));
        let theirs = is_blocking.clone();
        let task = cache.spawn_on(0, move |_| async move {
            theirs.store(true, Relaxed);
            wait.recv().is_err()
        });
        eventually(|| is_blocking.load(Relaxed));
        assert_fails(block_on(cache.close()), ErrorKind::TimedOut, &["50ms"]);
        drop(release);
        assert!(block_on(task).unwrap());
    });
}

#[test]
fn the_last_handle_can_be_dropped_on_the_caches_own_thread() {
    with_timeout(|| {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        let (give, take) = tokio::sync::oneshot::channel::<Cache>();
        let task = cache.spawn_on(0, |_| async { drop(take.await) });
        give.send(cache).unwrap();
        block_on(task).unwrap();
        eventually(|| scratch.hybrid().open().is_ok());
    });
}

#[test]
fn a_task_is_still_finished_after_it_has_been_awaited() {
    let cache = dram_only().open().unwrap();
    let mut task = cache.spawn_on(0, |_| async {});
    block_on(&mut task).unwrap();
    assert!(task.is_finished());
}

#[test]
fn callbacks_that_panic_while_another_thread_closes_are_contained() {
    in_own_process(|| {
        std::panic::set_hook(Box::new(|_| ()));
        for round in 0..300 {
            let cache = Cache::new(MIB).unwrap().blocking();
            let (ran, runs) = std::sync::mpsc::channel();
            std::thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| {
                        for id in 0..200 {
                            let ran = ran.clone();
                            cache.start_get(key(id)).on_ready(move |result| {
                                ran.send(()).unwrap();
                                result.unwrap();
                            });
                        }
                    });
                }
                runs.iter().take(round).for_each(drop);
                cache.close().unwrap();
            });
            assert_eq!(runs.try_iter().count(), 800 - round);
        }
    });
}
