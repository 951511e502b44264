//! Direct reads: DRAM hits that are served on the caller's thread, and that still reach the stats
//! and the eviction policy.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use slabtier::{Cache, ErrorKind, Item, MIB, Policy, Pool};

use crate::support::*;

/// Values that are copied, pinned, and in pieces.
const LENGTHS: [usize; 8] = [0, 7, 100, 120, 121, 5000, 30_000, 300_000];

#[test]
fn hits_need_no_shard_under_any_policy_or_setting() {
    for &policy in Policy::ALL {
        let (flash_only, kept) = (Scratch::new(), Scratch::new());
        let builder = dram_only()
            .dram(32 * MIB)
            .policy(policy)
            .pool(Pool::new("other", 8 * MIB).policy(policy));
        for builder in [
            builder.clone(),
            builder.clone().versions(true).on_removal(|_| ()),
            builder.clone().flash(flash_only.flash()),
            builder.flash(kept.flash()).state_dir(kept.state()),
        ] {
            let cache = builder.open().unwrap();
            block_on(cache.add_pool(Pool::new("added", 8 * MIB))).unwrap();
            let [other, added] = ["other", "added"].map(|name| cache.pool(name).unwrap());
            let handles = [cache.clone(), other.with_ttl(HOUR), added];
            let items = || {
                let lengths =
                    |(nth, handle)| LENGTHS.map(move |len| (handle, key(len), value(nth, len)));
                handles.iter().enumerate().flat_map(lengths)
            };
            for (handle, key, value) in items() {
                block_on(handle.insert(key, value)).unwrap();
            }
            let stalls = stall_all(&cache);
            for (handle, key, value) in items() {
                // In total, more hits than a thread's hit buffer holds.
                for _ in 0..50 {
                    assert!(*expect_ready(handle.get(&key)).unwrap().unwrap() == value);
                }
                assert!(*handle.blocking().get(&key).unwrap().unwrap() == value);
                assert!(*handle.try_get(&key).unwrap().unwrap() == value);
                let many = expect_ready(handle.get_many([&key])).unwrap();
                assert!(*many[0].as_deref().unwrap() == value);
                assert!(handle.contains_key(&key).unwrap());
            }
            drop(stalls);
            let hits_each = 53 * LENGTHS.len() as u64;
            assert_eq!(cache.stats().dram_hits, 3 * hits_each);
            for handle in &handles {
                assert_eq!(block_on(handle.pool_stats()).unwrap().dram_hits, hits_each);
            }
        }
    }
}

#[test]
fn a_miss_without_flash_needs_no_shard_and_is_counted() {
    let cache = dram_only().open().unwrap();
    let stalls = stall_all(&cache);
    assert!(expect_ready(cache.get("k")).unwrap().is_none());
    assert!(cache.try_get("k").unwrap().is_none());
    assert!(!cache.contains_key("k").unwrap());
    drop(stalls);
    let pool = block_on(cache.pool_stats()).unwrap();
    assert_eq!((cache.stats().misses, pool.misses), (2, 2));
}

#[test]
fn with_direct_calls_off_every_call_waits_for_its_shard() {
    let cache = dram_only().direct_calls(false).open().unwrap();
    cache.blocking().insert("k", "v").unwrap();
    let stalls = stall_all(&cache);
    assert!(poll_now(cache.get("k")).is_pending());
    assert!(poll_now(cache.get("absent")).is_pending());
    drop(stalls);
    assert_eq!(*cache.try_get("k").unwrap().unwrap(), *b"v");
    assert!(cache.contains_key("k").unwrap() && !cache.contains_key("absent").unwrap());
}

#[test]
fn the_caches_own_cores_reach_each_other_by_message_only() {
    if !two_cpus_or_skip() {
        return;
    }
    let (cache, other) = (dram_only().open().unwrap(), Cache::new(MIB).unwrap());
    let key = keys_on(&cache, 1).next().unwrap();
    cache.blocking().insert(&key, "v").unwrap();
    other.blocking().insert(&key, "v").unwrap();
    let (stalled, theirs) = (stall(&cache, 1), cache.clone());
    let task = cache.spawn_on(0, move |local| async move {
        assert!(poll_now(local.get(&key)).is_pending());
        assert!(poll_now(theirs.get(&key)).is_pending());
        assert_fails(theirs.try_get(&key), ErrorKind::WouldDeadlock, &[]);
        // For another cache, this core is an outside thread.
        assert!(expect_ready(other.get(&key)).unwrap().is_some());
        other
    });
    block_on(task).unwrap();
    drop(stalled);
}

#[test]
fn try_get_and_contains_key_answer_from_dram_alone() {
    for direct_calls in [true, false] {
        let scratch = Scratch::new();
        let builder = scratch.hybrid().direct_calls(direct_calls);
        let (builder, clock) = TestClock::install(builder, Duration::from_secs(1_000_000));
        let cache = builder.policy(Policy::Lru).open().unwrap();
        let blocking = cache.blocking();
        for len in LENGTHS {
            blocking.insert(key(len), value(len, len)).unwrap();
            assert!(*blocking.try_get(key(len)).unwrap().unwrap() == value(len, len));
        }
        push_to_flash(&cache);
        let before = cache.stats();
        for len in LENGTHS {
            assert!(blocking.try_get(key(len)).unwrap().is_none());
            assert!(!blocking.contains_key(key(len)).unwrap());
        }
        let after = cache.stats();
        assert_eq!(
            (after.gets, after.flash_reads),
            (before.gets, before.flash_reads)
        );
        assert!(
            LENGTHS
                .iter()
                .all(|&len| blocking.get(key(len)).unwrap().is_some())
        );

        blocking.insert_with_ttl("brief", "v", HOUR).unwrap();
        assert!(blocking.contains_key("brief").unwrap());
        clock.advance(HOUR);
        assert!(!blocking.contains_key("brief").unwrap());
        assert!(blocking.try_get("brief").unwrap().is_none());

        assert_fails(blocking.try_get(""), ErrorKind::InvalidInput, &["key"]);
        blocking.insert("k", "v").unwrap();
        blocking.close().unwrap();
        assert_fails(blocking.try_get("k"), ErrorKind::Closed, &[]);
        assert_fails(blocking.contains_key("k"), ErrorKind::Closed, &[]);
        assert_fails(blocking.get("k"), ErrorKind::Closed, &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn hits_never_time_out_under_paused_time() {
    for len in [100, 5000] {
        let cache = Cache::new(64 * MIB).unwrap();
        for id in 0..1000 {
            cache.insert(key(id), value(id, len)).await.unwrap();
        }
        for id in 0..1000 {
            let get = tokio::time::timeout(Duration::from_millis(10), cache.get(key(id)));
            assert!(*get.await.unwrap().unwrap().unwrap() == value(id, len));
        }
    }
}

/// Skewed requests, with runs of hits that are longer than a thread's buffer.
fn requests() -> Vec<usize> {
    let mut rng = Rng::with_seed(1);
    let draw = |nth: usize| match nth % 5000 {
        0..600 => rng.usize(..150),
        _ => (rng.f64().powi(4) * 20_000.0) as usize,
    };
    (0..100_000).map(draw).collect()
}

/// Gets each of `$ids`, inserts those that miss, and returns the misses. `$wait` is `await` or
/// nothing.
macro_rules! replay {
    ($handle:expr, $ids:expr $(, $wait:tt)?) => {{
        let mut misses = Vec::new();
        for id in $ids {
            if $handle.get(key(id))$(.$wait)?.unwrap().is_none() {
                $handle.insert(key(id), [0; 200])$(.$wait)?.unwrap();
                misses.push(id);
            }
        }
        misses
    }};
}

#[test]
fn lru_on_one_thread_is_exact() {
    const ITEMS: usize = 400;
    let (mut order, mut expected) = (VecDeque::new(), Vec::new());
    for id in requests() {
        match order.iter().position(|&other| other == id) {
            Some(at) => _ = order.remove(at),
            None => expected.push(id),
        }
        order.push_front(id);
        order.truncate(ITEMS);
    }
    let builder = dram_only()
        .shards(1)
        .policy(Policy::Lru)
        .max_items(ITEMS as u64);
    for builder in [builder.clone(), builder.on_removal(|_| ())] {
        let blocking = builder.open().unwrap().blocking();
        assert!(replay!(blocking, requests()) == expected);
    }
}

#[test]
fn outside_threads_get_the_hit_ratio_of_the_owning_core() {
    for &policy in Policy::ALL {
        let open = || {
            let builder = dram_only().shards(1).policy(policy).max_items(3000);
            builder.open().unwrap()
        };
        let on_core = open();
        let task = on_core.spawn_on(0, |local| async move { replay!(local, requests(), await) });
        let expected = block_on(task).unwrap().len();
        // The requests keep their order, but hop from thread to thread as a task does.
        let (blocking, mut misses) = (open().blocking(), 0);
        std::thread::scope(|scope| {
            let (report, reports) = mpsc::channel();
            let threads = [(); 3].map(|()| {
                let (send, runs) = mpsc::channel::<Vec<usize>>();
                let (blocking, report) = (&blocking, report.clone());
                scope.spawn(move || {
                    runs.iter()
                        .try_for_each(|ids| report.send(replay!(blocking, ids).len()))
                });
                send
            });
            for (ids, thread) in requests().chunks(100).zip(threads.iter().cycle()) {
                thread.send(ids.to_vec()).unwrap();
                misses += reports.recv().unwrap();
            }
        });
        let limit = requests().len() * 3 / 1000;
        assert!(
            misses.abs_diff(expected) <= limit,
            "{policy}: {misses} for {expected}"
        );
    }
}

#[test]
fn hits_on_a_value_in_pieces_keep_all_its_pieces() {
    let blocking = dram_only()
        .shards(1)
        .policy(Policy::Lru)
        .open()
        .unwrap()
        .blocking();
    blocking.insert("hot", value(0, 300_000)).unwrap();
    for id in 0..200 {
        blocking.insert(key(id), value(id, 300_000)).unwrap();
        assert!(blocking.get("hot").unwrap().is_some());
    }
    assert!(blocking.stats().dram_evictions > 1000);
}

#[test]
fn more_values_can_be_held_than_readers_have_pins() {
    let blocking = dram_only().open().unwrap().blocking();
    let write = |round: usize| {
        (0..8000).for_each(|id| blocking.insert(key(id), value(id + round, 300)).unwrap())
    };
    write(0);
    let held: Vec<Item> = (0..8000)
        .map(|id| blocking.get(key(id)).unwrap().unwrap())
        .collect();
    write(1);
    assert!((0..8000).all(|id| blocking.write_at(key(id), 0, [0; 300]).unwrap()));
    blocking.close().unwrap();
    assert!(
        held.iter()
            .enumerate()
            .all(|(id, item)| **item == value(id, 300))
    );
}

#[test]
fn a_pinned_item_survives_edits_and_alone_keeps_a_closed_state_directory_locked() {
    let scratch = Scratch::new();
    let open = || dram_only().state_dir(scratch.state()).open();
    let blocking = open().unwrap().blocking();
    for len in [5000, 300_000] {
        blocking.insert("k", value(1, len)).unwrap();
        let held = blocking.get("k").unwrap().unwrap().clone();
        assert!(blocking.write_at("k", 10, [0; 100]).unwrap());
        assert!(*held == value(1, len));
    }
    let held = blocking.get("k").unwrap().unwrap();
    blocking.close().unwrap();
    assert_fails(open(), ErrorKind::InUse, &[]);
    assert_eq!(held[10..110], [0; 100]);
    drop(held);
    assert!(open().unwrap().contains_key("k").unwrap());
    assert_fails(blocking.get("k"), ErrorKind::Closed, &[]);
}

/// Once armed, blocks the first thread that reaches it.
#[derive(Default)]
struct Breakpoint(Mutex<Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>>);

impl Breakpoint {
    fn reach(&self) {
        let set = self.0.lock().unwrap().take();
        if let Some((arrive, released)) = set {
            arrive.send(()).unwrap();
            let _ = released.recv();
        }
    }

    /// Arms the breakpoint and runs `start`. Returns once a thread has reached the breakpoint. That
    /// thread resumes when the returned sender is dropped.
    fn arm<T>(&self, start: impl FnOnce() -> T) -> (T, mpsc::Sender<()>) {
        let ((arrive, arrived), (resume, released)) = (mpsc::channel(), mpsc::channel());
        *self.0.lock().unwrap() = Some((arrive, released));
        let started = start();
        arrived.recv().unwrap();
        (started, resume)
    }
}

#[test]
fn no_reader_sees_a_change_before_the_listener_is_notified() {
    let breakpoint = Arc::new(Breakpoint::default());
    let theirs = breakpoint.clone();
    let cache = dram_only()
        .on_removal(move |_| theirs.reach())
        .open()
        .unwrap();
    let blocking = cache.blocking();
    blocking.insert("k", "old").unwrap();
    std::thread::scope(|scope| {
        for new in [Some("new"), None] {
            let blocking = &blocking;
            let write =
                move || new.map_or_else(|| blocking.remove("k"), |new| blocking.insert("k", new));
            let (writer, resume) = breakpoint.arm(|| scope.spawn(write));
            assert!(poll_now(cache.get("k")).is_pending());
            drop(resume);
            writer.join().unwrap().unwrap();
            assert_eq!(
                blocking.get("k").unwrap().as_deref(),
                new.map(str::as_bytes)
            );
        }
    });
}

#[test]
fn a_read_that_follows_a_dropped_write_waits_for_it_if_it_has_begun() {
    let breakpoint = Arc::new(Breakpoint::default());
    let theirs = breakpoint.clone();
    let clock = move || {
        theirs.reach();
        SystemTime::now()
    };
    let cache = dram_only()
        .shards(1)
        .poll_mode(true)
        .clock(clock)
        .open()
        .unwrap();
    cache.blocking().insert("k", "old").unwrap();
    let mut write = Box::pin(cache.insert_with_ttl("k", "new", HOUR));
    // A core reads the clock once in every round, and again for a write's TTL. The write is queued
    // while the core is stopped at the end of a round, so the next stop is inside the write.
    let (_, resume) = breakpoint.arm(|| ());
    assert!(poll_now(&mut write).is_pending());
    let (_, resume) = breakpoint.arm(|| drop(resume));
    drop(write);
    let read = poll_now(cache.get("k"));
    drop(resume);
    cache.blocking().flush().unwrap();
    let last = cache.blocking().get("k").unwrap().unwrap();
    assert!(read.is_pending());
    assert_eq!(*last, *b"new");
}

#[test]
fn a_conditional_write_that_evicts_its_own_key_shows_no_miss() {
    let (handle, has_missed) = (
        Arc::new(Mutex::new(None::<Cache>)),
        Arc::new(AtomicBool::new(false)),
    );
    let (their_handle, theirs) = (handle.clone(), has_missed.clone());
    // Evicting an item with a TTL reads the clock, so this clock checks the key in mid-write.
    let clock = move || {
        if let Ok(Some(cache)) = their_handle.try_lock().as_deref() {
            theirs.fetch_or(matches!(cache.contains_key("k"), Ok(false)), SeqCst);
        }
        SystemTime::now()
    };
    let cache = Cache::builder()
        .dram(MIB)
        .policy(Policy::Lru)
        .clock(clock)
        .open()
        .unwrap();
    let blocking = cache.blocking().with_ttl(HOUR);
    let fill =
        |count: usize| (0..count).for_each(|id| blocking.insert(key(id), [0; 1000]).unwrap());
    fill(2000);
    let capacity = cache.stats().dram_items as usize;
    blocking.insert("k", [0; 1000]).unwrap();
    fill(capacity - 1);
    assert!(cache.contains_key("k").unwrap());
    *handle.lock().unwrap() = Some(cache.clone());
    assert!(blocking.replace("k", [1; 10_000]).unwrap());
    handle.lock().unwrap().take();
    assert!(!has_missed.load(SeqCst));
}

#[test]
fn a_task_that_polls_for_a_key_or_writes_without_end_lets_other_tasks_run() {
    with_timeout(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        runtime.block_on(async {
            let cache = Cache::new(16 * MIB).unwrap();
            let insert_later = |key: &'static str| {
                let cache = cache.clone();
                tokio::spawn(async move { cache.insert(key, "v").await })
            };
            insert_later("first");
            while cache.get("first").await.unwrap().is_none() {}
            insert_later("second");
            while !cache.contains_key("second").unwrap() {
                cache.insert("k", "v").await.unwrap();
            }
            insert_later("third");
            cache.get_many(vec!["k"; 20_000]).await.unwrap();
            assert!(cache.contains_key("third").unwrap());
        });
    });
}

/// A compile-time check: the future is `Send` even if `T` is not known to be.
fn _array_get_can_be_spawned<T: bytemuck::Pod>(cache: &Cache) -> impl Future + Send {
    async { cache.array_get::<T>("k", 0).await.is_ok() }
}
