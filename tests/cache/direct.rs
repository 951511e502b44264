//! Direct reads: DRAM hits that are served on the caller's thread, and still count.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fastrand::Rng;
use slabtier::{Builder, Cache, ErrorKind, Item, MIB, Policy, Pool};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);
/// Values that are copied, pinned, and in pieces.
const LENGTHS: [usize; 8] = [0, 7, 100, 120, 121, 5000, 30_000, 300_000];

#[test]
fn hits_need_no_shard_under_any_policy_or_setting() {
    for &policy in Policy::ALL {
        let (plain, kept) = (Scratch::new(), Scratch::new());
        let builder = dram_only()
            .dram(32 * MIB)
            .policy(policy)
            .pool(Pool::new("other", 8 * MIB).policy(policy));
        for builder in [
            builder.clone(),
            builder.clone().versions(true).on_removal(|_| ()),
            builder.clone().flash(plain.flash()),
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
                // More than a buffer of hits holds.
                for _ in 0..50 {
                    assert!(*at_once(handle.get(&key)).unwrap().unwrap() == value);
                }
                assert!(*handle.blocking().get(&key).unwrap().unwrap() == value);
                assert!(*handle.try_get(&key).unwrap().unwrap() == value);
                let many = at_once(handle.get_many([&key])).unwrap();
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
    assert!(at_once(cache.get("k")).unwrap().is_none());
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
    if cpus().len() < 2 {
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
        // To another cache, this is a thread like any other.
        assert!(at_once(other.get(&key)).unwrap().is_some());
        other
    });
    block_on(task).unwrap();
    drop(stalled);
}

/// A clock that a test moves, in seconds.
fn with_clock(builder: Builder) -> (Builder, Arc<AtomicU64>) {
    let seconds = Arc::new(AtomicU64::new(1_000_000));
    let theirs = seconds.clone();
    let now = move || UNIX_EPOCH + Duration::from_secs(theirs.load(SeqCst));
    (builder.clock(now), seconds)
}

#[test]
fn try_get_and_contains_key_answer_from_dram_alone() {
    for direct_calls in [true, false] {
        let scratch = Scratch::new();
        let (builder, seconds) = with_clock(scratch.hybrid().direct_calls(direct_calls));
        let cache = builder.policy(Policy::Lru).open().unwrap();
        let plain = cache.blocking();
        for len in LENGTHS {
            plain.insert(key(len), value(len, len)).unwrap();
            assert!(*plain.try_get(key(len)).unwrap().unwrap() == value(len, len));
        }
        push_to_flash(&cache);
        let before = cache.stats();
        for len in LENGTHS {
            assert!(plain.try_get(key(len)).unwrap().is_none());
            assert!(!plain.contains_key(key(len)).unwrap());
        }
        let after = cache.stats();
        assert_eq!(
            (after.gets, after.flash_reads),
            (before.gets, before.flash_reads)
        );
        assert!(
            LENGTHS
                .iter()
                .all(|&len| plain.get(key(len)).unwrap().is_some())
        );

        plain.insert_with_ttl("brief", "v", HOUR).unwrap();
        assert!(plain.contains_key("brief").unwrap());
        seconds.fetch_add(HOUR.as_secs(), SeqCst);
        assert!(!plain.contains_key("brief").unwrap());
        assert!(plain.try_get("brief").unwrap().is_none());

        assert_fails(plain.try_get(""), ErrorKind::InvalidInput, &["key"]);
        plain.insert("k", "v").unwrap();
        plain.close().unwrap();
        assert_fails(plain.try_get("k"), ErrorKind::Closed, &[]);
        assert_fails(plain.contains_key("k"), ErrorKind::Closed, &[]);
        assert_fails(plain.get("k"), ErrorKind::Closed, &[]);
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

/// Gets each of `$ids`, inserts those that miss, and gives which did. `$wait` is `await` or nothing.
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
        let plain = builder.open().unwrap().blocking();
        assert!(replay!(plain, requests()) == expected);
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
        let (plain, mut misses) = (open().blocking(), 0);
        std::thread::scope(|scope| {
            let (report, reports) = mpsc::channel();
            let threads = [(); 3].map(|()| {
                let (send, runs) = mpsc::channel::<Vec<usize>>();
                let (plain, report) = (&plain, report.clone());
                scope.spawn(move || {
                    runs.iter()
                        .try_for_each(|ids| report.send(replay!(plain, ids).len()))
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
    let plain = dram_only()
        .shards(1)
        .policy(Policy::Lru)
        .open()
        .unwrap()
        .blocking();
    plain.insert("hot", value(0, 300_000)).unwrap();
    for id in 0..200 {
        plain.insert(key(id), value(id, 300_000)).unwrap();
        assert!(plain.get("hot").unwrap().is_some());
    }
    assert!(plain.stats().dram_evictions > 1000);
}

#[test]
fn more_values_can_be_held_than_readers_have_pins() {
    let plain = dram_only().open().unwrap().blocking();
    let write = |round: usize| {
        (0..8000).for_each(|id| plain.insert(key(id), value(id + round, 300)).unwrap())
    };
    write(0);
    let held: Vec<Item> = (0..8000)
        .map(|id| plain.get(key(id)).unwrap().unwrap())
        .collect();
    write(1);
    assert!((0..8000).all(|id| plain.write_at(key(id), 0, [0; 300]).unwrap()));
    plain.close().unwrap();
    assert!(
        held.iter()
            .enumerate()
            .all(|(id, item)| **item == value(id, 300))
    );
}

#[test]
fn a_pin_is_seen_by_edits_and_outlasts_the_cache_but_a_handle_keeps_nothing() {
    let scratch = Scratch::new();
    let open = || dram_only().state_dir(scratch.state()).open();
    let plain = open().unwrap().blocking();
    for len in [5000, 300_000] {
        plain.insert("k", value(1, len)).unwrap();
        let held = plain.get("k").unwrap().unwrap().clone();
        assert!(plain.write_at("k", 10, [0; 100]).unwrap());
        assert!(*held == value(1, len));
    }
    let held = plain.get("k").unwrap().unwrap();
    plain.close().unwrap();
    assert_fails(open(), ErrorKind::InUse, &[]);
    assert_eq!(held[10..110], [0; 100]);
    drop(held);
    assert!(open().unwrap().contains_key("k").unwrap());
    assert_fails(plain.get("k"), ErrorKind::Closed, &[]);
}

/// Stops the first thread that passes it once it is set.
#[derive(Default)]
struct Trap(Mutex<Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>>);

impl Trap {
    fn pass(&self) {
        let set = self.0.lock().unwrap().take();
        if let Some((arrive, released)) = set {
            arrive.send(()).unwrap();
            let _ = released.recv();
        }
    }

    /// Sets it and runs `start`. Returns once a thread is caught, which stays so until the door is dropped.
    fn catch<T>(&self, start: impl FnOnce() -> T) -> (T, mpsc::Sender<()>) {
        let ((arrive, arrived), (door, released)) = (mpsc::channel(), mpsc::channel());
        *self.0.lock().unwrap() = Some((arrive, released));
        let started = start();
        arrived.recv().unwrap();
        (started, door)
    }
}

#[test]
fn no_reader_sees_a_change_before_the_listener_has_been_told() {
    let trap = Arc::new(Trap::default());
    let theirs = trap.clone();
    let cache = dram_only()
        .on_removal(move |_| theirs.pass())
        .open()
        .unwrap();
    let plain = cache.blocking();
    plain.insert("k", "old").unwrap();
    std::thread::scope(|scope| {
        for new in [Some("new"), None] {
            let plain = &plain;
            let write = move || new.map_or_else(|| plain.remove("k"), |new| plain.insert("k", new));
            let (writer, door) = trap.catch(|| scope.spawn(write));
            assert!(poll_now(cache.get("k")).is_pending());
            drop(door);
            writer.join().unwrap().unwrap();
            assert_eq!(plain.get("k").unwrap().as_deref(), new.map(str::as_bytes));
        }
    });
}

#[test]
fn a_read_that_follows_a_dropped_write_waits_for_it_if_it_has_begun() {
    let trap = Arc::new(Trap::default());
    let theirs = trap.clone();
    let clock = move || {
        theirs.pass();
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
    // A core reads the clock in every round, and for the TTL of a write. The first stop queues the
    // write at the end of a round, so the second is inside it.
    let (_, door) = trap.catch(|| ());
    assert!(poll_now(&mut write).is_pending());
    let (_, door) = trap.catch(|| drop(door));
    drop(write);
    let read = poll_now(cache.get("k"));
    drop(door);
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
    // Each eviction of an item with a TTL reads the clock, and so looks at the key in mid-write.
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
    let plain = cache.blocking().with_ttl(HOUR);
    let fill = |count: usize| (0..count).for_each(|id| plain.insert(key(id), [0; 1000]).unwrap());
    fill(2000);
    let room = cache.stats().dram_items as usize;
    plain.insert("k", [0; 1000]).unwrap();
    fill(room - 1);
    assert!(cache.contains_key("k").unwrap());
    *handle.lock().unwrap() = Some(cache.clone());
    assert!(plain.replace("k", [1; 10_000]).unwrap());
    handle.lock().unwrap().take();
    assert!(!has_missed.load(SeqCst));
}

#[test]
fn a_task_that_polls_for_a_key_or_writes_without_end_lets_other_tasks_run() {
    without_hanging(|| {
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

/// It has only to compile: the elements need not be known to be `Send`.
fn _array_get_can_be_spawned<T: bytemuck::Pod>(cache: &Cache) -> impl Future + Send {
    async { cache.array_get::<T>("k", 0).await.is_ok() }
}
