//! Borrowing: calls that need no I/O run on the caller's thread while the shard's core is idle.

use std::cell::Cell;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime};

use slabtier::{Admission, Blocking, Builder, Cache, Candidate, ErrorKind, MIB, Update};

use crate::support::*;

const CALLS: usize = 200;

thread_local! {
    static CLOCK_READS: Cell<usize> = const { Cell::new(0) };
}

/// A thread that runs a shard's code reads the cache's clock, so counting the reads on each thread
/// shows whether that thread borrowed a shard.
fn open_counting_clock_reads(builder: Builder) -> Cache {
    let clock = || {
        CLOCK_READS.set(CLOCK_READS.get() + 1);
        SystemTime::now()
    };
    builder.clock(clock).open().unwrap()
}

fn borrows(call: impl FnOnce()) -> bool {
    let before = CLOCK_READS.get();
    call();
    CLOCK_READS.get() > before
}

/// Each call must be given a key that is absent.
const KINDS_OF_CALL: [fn(&Blocking, &str); 8] = [
    |cache, key| assert!(cache.get(key).unwrap().is_none()),
    |cache, key| cache.remove(key).unwrap(),
    |cache, key| cache.insert(key, "v").unwrap(),
    |cache, key| cache.insert(key, value(0, 200_000)).unwrap(),
    |cache, key| cache.insert_many([(key, "v")]).unwrap(),
    |cache, key| assert!(cache.map_insert(key, "field", "v").unwrap()),
    |cache, key| cache.update(key, |_| Update::Set(vec![1])).unwrap(),
    |cache, key| drop(cache.get_or_load(key, || Ok::<_, String>("v")).unwrap()),
];

/// Checks that ten calls in a row of each kind run on this thread. A call cannot borrow while the
/// core happens to be awake, so the check is retried.
fn assert_every_kind_borrows(cache: &Cache) {
    let (blocking, mut ids) = (cache.blocking(), 0..);
    for call in KINDS_OF_CALL {
        eventually(|| (ids.by_ref().take(10)).all(|id| borrows(|| call(&blocking, &key(id)))));
    }
}

#[test]
fn writes_and_misses_run_on_the_callers_thread() {
    let scratch = Scratch::new();
    let builder = dram_only().dram(64 * MIB).flash(scratch.flash());
    assert_every_kind_borrows(&open_counting_clock_reads(
        builder.clone().warm_restart(false),
    ));
    assert_every_kind_borrows(&open_counting_clock_reads(
        builder.warm_restart(false).cores([cpus()[0]]),
    ));
}

#[test]
fn a_core_whose_tasks_are_asleep_lends_its_shards_and_gets_them_back() {
    let scratch = Scratch::new();
    let cache = open_counting_clock_reads(dram_only().shards(1).flash(scratch.flash()));
    let (wake, woken) = tokio::sync::oneshot::channel::<()>();
    let task = cache.spawn_on(0, |local| async move {
        local.insert("the task's", "v").await.unwrap();
        woken.await.unwrap();
        // glommio's timer wakes the task here, without going through the core's loop.
        sleep_in_task(&local, Duration::from_millis(5)).await;
        local.get("the caller's").await.unwrap().is_some()
    });
    assert_every_kind_borrows(&cache);
    cache.blocking().insert("the caller's", "v").unwrap();
    wake.send(()).unwrap();
    assert!(block_on(task).unwrap());
}

#[test]
fn a_shard_stays_on_its_thread_while_a_task_holds_one_of_its_items() {
    let cache = open_counting_clock_reads(dram_only().shards(1));
    let ((release, released), (hold, held)) = (
        tokio::sync::oneshot::channel::<()>(),
        std::sync::mpsc::channel(),
    );
    let task = cache.spawn_on(0, |local| async move {
        local.insert("k", "v").await.unwrap();
        let _item = local.get("k").await.unwrap();
        hold.send(()).unwrap();
        released.await.unwrap();
    });
    held.recv().unwrap();
    let blocking = cache.blocking();
    for id in 0..CALLS {
        std::thread::sleep(Duration::from_micros(100));
        assert!(!borrows(|| blocking.insert(key(id), "v").unwrap()));
    }
    release.send(()).unwrap();
    block_on(task).unwrap();
    eventually(|| borrows(|| blocking.insert("k", "v").unwrap()));
}

#[test]
fn nothing_is_borrowed_with_direct_calls_off_or_in_poll_mode() {
    for builder in [dram_only().direct_calls(false), dram_only().poll_mode(true)] {
        let blocking = open_counting_clock_reads(builder).blocking();
        assert!(!(0..CALLS).any(|id| borrows(|| blocking.insert(key(id), "v").unwrap())));
    }
}

#[test]
fn listeners_and_custom_admission_run_on_the_shards_thread() {
    let (scratch, names) = (Scratch::new(), Arc::new(Mutex::new(Vec::new())));
    let theirs = names.clone();
    let record_thread = move || {
        let name = std::thread::current().name().unwrap().to_owned();
        theirs.lock().unwrap().push(name);
    };
    let listen = record_thread.clone();
    let admit = move |_: &Candidate<'_>| {
        record_thread();
        true
    };
    let flash = scratch
        .flash()
        .admission(Admission::all().and(Admission::custom(admit)));
    let builder = dram_only().max_items(10).policy(slabtier::Policy::Lru);
    for builder in [
        builder.clone().on_removal(move |_| listen()),
        builder.flash(flash),
    ] {
        let blocking = builder.open().unwrap().blocking();
        for id in 0..CALLS {
            blocking.insert(key(id), "v").unwrap();
            assert!((0..200).all(|_| blocking.get(key(id)).unwrap().is_some()));
        }
        let names = std::mem::take(&mut *names.lock().unwrap());
        assert!(names.len() >= CALLS - 10);
        assert!(names.iter().all(|name| name.starts_with("slabtier-")));
    }
}

#[test]
fn work_left_by_a_borrower_is_finished_without_another_call() {
    let scratch = Scratch::new();
    let builder = dram_only()
        .max_items(10)
        .reap_interval(Duration::from_millis(1));
    let cache = builder.flash(scratch.flash()).open().unwrap();
    let blocking = cache.blocking();
    // Expired items are reaped.
    for _ in 0..5 {
        let brief = Duration::from_millis(20);
        blocking.insert_with_ttl("brief", "v", brief).unwrap();
        eventually(|| cache.stats().dram_items == 0);
    }
    // Evicted items are written to flash.
    (0..1000).for_each(|id| blocking.insert(key(id), value(id, 5000)).unwrap());
    eventually(|| cache.stats().flash_bytes_written > 0);
}

#[test]
fn a_clock_that_calls_the_cache_gets_an_error_and_no_deadlock() {
    with_timeout(|| {
        let (handle, errors) = (
            Arc::new(Mutex::new(None::<Blocking>)),
            Arc::new(OnceLock::new()),
        );
        let (their_handle, their_errors) = (handle.clone(), errors.clone());
        let clock = move || {
            if let Some(blocking) = their_handle.lock().unwrap().clone() {
                let _ = their_errors.set(blocking.insert("k", "v"));
            }
            SystemTime::now()
        };
        let blocking = dram_only().clock(clock).open().unwrap().blocking();
        *handle.lock().unwrap() = Some(blocking.clone());
        (0..CALLS).for_each(|id| blocking.insert(key(id), "v").unwrap());
        handle.lock().unwrap().take();
        assert_fails(errors.get().unwrap().clone(), ErrorKind::WouldDeadlock, &[]);
    });
}
