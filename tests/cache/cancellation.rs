//! Futures that are dropped or moved, and threads that leave, with requests in flight.

use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use futures_lite::future::poll_once;
use futures_util::future::maybe_done;
use slabtier::Cache;

use crate::support::*;

/// Polls `future` up to `polls` times, letting the cache make progress between polls. Returns true
/// if the future finished.
fn poll_times<F: Future + ?Sized>(cache: &Cache, mut future: Pin<&mut F>, polls: usize) -> bool {
    (0..polls).any(|nth| {
        if nth > 0 {
            cache.blocking().get("a round trip").unwrap();
        }
        future
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_ready()
    })
}

#[test]
fn a_future_can_be_dropped_at_each_of_its_await_points() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    let blocking = cache.blocking();
    let keys: Vec<String> = (0..400).map(key).collect();
    for len in SIZES {
        (0..400).for_each(|id| blocking.insert(key(id), value(id, len)).unwrap());
        push_to_flash(&cache);
        for call in 0..5 {
            // One more poll each time, until the call gets to finish.
            for polls in 0.. {
                let id = call * 80 + polls % 80;
                let (cache, keys) = (&cache, &keys);
                let mut future: Pin<Box<dyn Future<Output = bool>>> = match call {
                    0 => Box::pin(async move { cache.get(key(id)).await.is_ok() }),
                    1 => Box::pin(async move { cache.get_many(&keys[80..160]).await.is_ok() }),
                    2 => Box::pin(async move { cache.insert(key(id), "new").await.is_ok() }),
                    3 => Box::pin(async move { cache.remove(key(id)).await.is_ok() }),
                    _ => Box::pin(async move { cache.flush().await.is_ok() }),
                };
                let is_finished = poll_times(cache, future.as_mut(), polls);
                drop(future);
                let found = blocking.get(key(id)).unwrap().map(|item| item.to_vec());
                let written = [(2, Some(b"new".to_vec())), (3, None)];
                let is_untouched = found == Some(value(id, len));
                assert!(is_untouched || written.contains(&(call, found.clone())));
                blocking.flush().unwrap();
                assert_eq!(blocking.get(key(id)).unwrap().as_deref(), found.as_deref());
                if is_finished {
                    assert_eq!(is_untouched, !(2..4).contains(&call));
                    break;
                }
            }
        }
    }
}

#[test]
fn a_dropped_write_never_overwrites_a_later_write() {
    let cache = dram_only().shards(1).open().unwrap();
    // A core serves its lanes in a fixed order, so each of the two threads takes each role once.
    for drops_on_this_thread in [false, true] {
        let release = stall(&cache, 0);
        let drop_a_write = || {
            // The lane overflows, so some of these are queued and some are waiting for room.
            let mut writes: Vec<_> = (0..200)
                .map(|_| Box::pin(cache.insert("k", "dropped")))
                .collect();
            assert!(
                !writes
                    .iter_mut()
                    .any(|write| poll_times(&cache, write.as_mut(), 1))
            );
        };
        let start_a_write = || {
            let mut write = Box::pin(cache.insert("k", "kept"));
            assert!(!poll_times(&cache, write.as_mut(), 1));
            write
        };
        let write = std::thread::scope(|scope| match drops_on_this_thread {
            true => {
                drop_a_write();
                scope.spawn(start_a_write).join().unwrap()
            }
            false => {
                scope.spawn(drop_a_write).join().unwrap();
                start_a_write()
            }
        });
        drop(release);
        block_on(write).unwrap();
        for _ in 0..10 {
            assert_eq!(&*cache.blocking().get("k").unwrap().unwrap(), b"kept");
        }
    }
    assert_eq!(cache.stats().inserts, 2);
}

#[test]
fn a_thread_can_exit_with_requests_in_flight() {
    with_timeout(|| {
        let cache = dram_only().direct_calls(false).shards(1).open().unwrap();
        cache.blocking().insert("k", value(1, 500)).unwrap();
        let release = stall(&cache, 0);
        let start_gets = || {
            let mut gets: Vec<_> = (0..300).map(|_| Box::pin(cache.get("k"))).collect();
            assert!(
                !gets
                    .iter_mut()
                    .any(|get| poll_times(&cache, get.as_mut(), 1))
            );
            gets.into_iter().step_by(2).collect::<Vec<_>>()
        };
        let gets = std::thread::scope(|scope| scope.spawn(start_gets).join().unwrap());
        drop(release);
        // Await them in reverse, to check that earlier gets that nobody polls do not block later
        // ones.
        for get in gets.into_iter().rev() {
            assert_eq!(*block_on(get).unwrap().unwrap(), value(1, 500));
        }
    });
}

#[test]
fn a_task_can_keep_or_drop_many_gets_that_wait_for_a_stalled_core() {
    with_timeout(|| {
        let has_two = two_cpus_or_skip();
        let cache = dram_only().cores(up_to_two_cpus()).open().unwrap();
        let keys: Vec<String> = keys_on(&cache, 0).take(300).collect();
        cache
            .blocking()
            .insert_many(keys.iter().map(|key| (key, key)))
            .unwrap();
        let release = has_two.then(|| stall(&cache, 0));
        let task = cache.spawn_on(1, |local| async move {
            // More than a lane and a batch hold together.
            let mut gets = Vec::new();
            for key in &keys {
                let mut get = Box::pin(maybe_done(local.get(key)));
                poll_once(&mut get).await;
                gets.push((key, get));
            }
            gets.retain(|(key, _)| key.ends_with(['1', '5', '8']));
            // Long enough for its own core to stop looking for the replies, and park.
            sleep_in_task(&local, Duration::from_millis(5)).await;
            drop(release);
            for (key, mut get) in gets {
                get.as_mut().await;
                assert_eq!(
                    *get.as_mut().take_output().unwrap().unwrap().unwrap(),
                    *key.as_bytes()
                );
            }
        });
        block_on(task).unwrap();
    });
}
