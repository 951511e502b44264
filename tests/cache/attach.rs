//! Shards on an application's own glommio executors.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures_lite::FutureExt;
use slabtier::attach::glommio::{LocalExecutor, spawn_local, timer};
use slabtier::{Builder, Cache, ErrorKind, Local, Result};

use crate::support::*;

/// Attaches an executor on a thread of its own for each of `cores`.
fn on_executors<T: Send + 'static>(
    builder: Builder,
    cores: &[usize],
    main: impl AsyncFnOnce(Cache, Local) -> T + Clone + Send + 'static,
) -> Vec<Result<T>> {
    let cache = builder.cores(cores.to_vec()).attachable().unwrap();
    let start = |_: &usize| {
        let (cache, main) = (cache.clone(), main.clone());
        std::thread::spawn(|| LocalExecutor::default().run(cache.attach(main)))
    };
    let threads: Vec<_> = cores.iter().map(start).collect();
    threads
        .into_iter()
        .map(|thread| thread.join().unwrap())
        .collect()
}

#[test]
fn executors_serve_both_tiers_to_each_other_and_close_warm() {
    let (scratch, cores) = (Scratch::new(), up_to_two_cpus());
    // With one shard, the second executor only routes.
    for shards in [2, 1] {
        let builder = || scratch.hybrid().shards(shards);
        let stored = on_executors(builder(), &cores, async |_, local: Local| {
            for id in 0..400 {
                local.insert(key(id), mixed_value(id)).await.unwrap();
            }
            local.flush().await.unwrap();
            local.own_shards().len()
        });
        assert_eq!(
            stored.into_iter().map(Result::unwrap).sum::<usize>(),
            shards
        );
        let read = on_executors(builder(), &cores, async |_, local: Local| {
            for id in 0..400 {
                assert_eq!(*local.get(key(id)).await.unwrap().unwrap(), mixed_value(id));
            }
            local.stats().flash_hits
        });
        assert!(read.into_iter().all(|hits| hits.unwrap() >= 400));
    }
}

#[test]
fn an_attached_cache_starts_no_thread_but_the_flush_executor() {
    in_own_process(|| {
        let scratch = Scratch::new();
        let names = on_executors(scratch.hybrid(), &cpus()[..1], async |cache: Cache, _| {
            assert_fails(cache.blocking().get("k"), ErrorKind::WouldDeadlock, &[]);
            let tasks = std::fs::read_dir("/proc/self/task").unwrap();
            let names = tasks
                .filter_map(|task| std::fs::read_to_string(task.unwrap().path().join("comm")).ok());
            names
                .filter(|name| name.starts_with("slabtier"))
                .collect::<std::collections::BTreeSet<String>>()
        });
        assert_eq!(
            Vec::from_iter(names[0].as_ref().unwrap()),
            ["slabtier-flush0\n"]
        );
    });
}

/// By default, glommio preempts a busy task after 100 ms to run its reactor. This test sets that to
/// an hour, so only the cache's own yielding can run the timers.
#[test]
fn a_busy_task_does_not_starve_timers_or_other_threads() {
    with_timeout(|| {
        let cache = dram_only().cores([cpus()[0]]).attachable().unwrap();
        let main = async |cache: Cache, local: Local| {
            let (ticks, is_answered) = (
                Arc::new(AtomicUsize::new(0)),
                Arc::new(AtomicBool::new(false)),
            );
            let (counted, answered) = (ticks.clone(), is_answered.clone());
            let _ticking = spawn_local(async move {
                while counted.fetch_add(1, Relaxed) < 20 {
                    timer::sleep(Duration::from_micros(100)).await;
                }
            });
            std::thread::spawn(move || {
                (0..20).for_each(|id| cache.blocking().insert(key(id), "").unwrap());
                answered.store(true, Relaxed);
                eventually(|| Arc::strong_count(&answered) == 1);
            });
            while ticks.load(Relaxed) < 20 || !is_answered.load(Relaxed) {
                local.get("k").await.unwrap();
            }
        };
        let executor = slabtier::attach::glommio::LocalExecutorBuilder::default()
            .preempt_timer(Duration::from_secs(3600));
        executor.make().unwrap().run(cache.attach(main)).unwrap();
    });
}

#[test]
fn too_few_or_too_many_executors_are_an_error_that_leaves_nothing() {
    let (scratch, cores) = (Scratch::new(), up_to_two_cpus());
    assert_fails(dram_only().attachable(), ErrorKind::Config, &["cores"]);
    drop(scratch.hybrid().cores(cores.clone()).attachable().unwrap());
    assert!(!scratch.file().exists());
    if two_cpus_or_skip() {
        let cache = dram_only().cores(cores).attachable().unwrap();
        let alone = LocalExecutor::default().run(cache.attach(async |_, _| ()));
        assert_fails(alone, ErrorKind::Config, &["1 got no executor"]);
    }
    let cache = dram_only().cores([cpus()[0]]).attachable().unwrap();
    let late = cache.clone();
    let twice =
        LocalExecutor::default().run(cache.attach(async |_, _| late.attach(async |_, _| ()).await));
    assert_fails(
        twice.unwrap(),
        ErrorKind::InvalidInput,
        &["have an executor"],
    );
}

#[test]
fn an_executor_that_panics_or_leaves_closes_the_cache_for_all() {
    for panics in [true, false] {
        let (cache, (sender, handles)) = (
            dram_only().cores([cpus()[0]]).attachable().unwrap(),
            mpsc::channel(),
        );
        let main = async move |cache: Cache, _: Local| {
            sender.send(cache).unwrap();
            assert!(!panics, "a bug");
        };
        let leave = async {
            timer::sleep(Duration::from_millis(if panics { 120_000 } else { 1 })).await;
            Ok(())
        };
        let outcome = LocalExecutor::default().run(cache.attach(main).or(leave));
        assert_eq!(
            outcome.err().map(|error| error.kind()),
            panics.then_some(ErrorKind::Panicked)
        );
        let cache = handles.recv().unwrap().blocking();
        assert_fails(cache.get("k"), ErrorKind::Closed, &[]);
        cache.close().unwrap();
    }
}

#[test]
fn calls_fail_once_a_detached_attach_task_has_outlived_its_executor() {
    with_timeout(|| {
        for has_flash in [false, true] {
            let scratch = Scratch::new();
            let builder = if has_flash {
                scratch.hybrid()
            } else {
                dram_only()
            };
            let attachable = builder.clone().cores([cpus()[0]]).attachable().unwrap();
            let executor = LocalExecutor::default();
            let (cache, task) = executor.run(async {
                let (send, opened) = mpsc::channel();
                spawn_local(attachable.attach(async move |cache, local| {
                    local.insert("k", "v").await.unwrap();
                    let task = cache.spawn_on(0, |_| std::future::pending::<()>());
                    send.send((cache, task)).unwrap();
                    std::future::pending::<()>().await;
                }))
                .detach();
                loop {
                    timer::sleep(Duration::from_millis(20)).await;
                    if let Ok(opened) = opened.try_recv() {
                        timer::sleep(Duration::from_millis(5)).await;
                        break opened;
                    }
                }
            });
            let mut queued = Box::pin(cache.flush());
            assert!(poll_now(&mut queued).is_pending());
            drop(executor);

            assert_fails(block_on(queued), ErrorKind::Closed, &[]);
            assert_fails(block_on(task), ErrorKind::Closed, &[]);
            assert_fails(cache.blocking().get("k"), ErrorKind::Closed, &[]);
            assert_fails(cache.blocking().insert("k", "w"), ErrorKind::Closed, &[]);
            cache.blocking().close().unwrap();
            builder.open().expect("the flash file is unlocked");
        }
    });
}

#[test]
fn calls_fail_once_the_thread_of_a_detached_attach_task_has_ended() {
    with_timeout(|| {
        let attachable = dram_only().cores([cpus()[0]]).attachable().unwrap();
        let (send, opened) = mpsc::channel();
        let main = async move || {
            // This task is leaked too, and keeps the executor's reactor alive.
            let (socket, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
            let socket = slabtier::attach::glommio::io::PollableFd::new(socket).unwrap();
            spawn_local(async move { socket.readable().await }).detach();
            spawn_local(attachable.attach(async move |cache, _| send.send(cache).unwrap()))
                .detach();
            loop {
                timer::sleep(Duration::from_millis(20)).await;
                if let Ok(cache) = opened.try_recv() {
                    break (cache, _peer);
                }
            }
        };
        let (cache, _peer) = std::thread::spawn(|| LocalExecutor::default().run(main()))
            .join()
            .unwrap();
        assert_fails(cache.blocking().insert("k", "v"), ErrorKind::Closed, &[]);
        cache.blocking().close().unwrap();
    });
}
