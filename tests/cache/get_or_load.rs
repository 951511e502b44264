//! `get_or_load`: concurrent callers share one loader, also when it fails, panics or is cancelled.

use std::error::Error as _;
use std::future::{Future, pending, ready};
use std::io;
use std::pin::Pin;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_lite::future::poll_once;
use futures_util::future::{join, join_all};
use slabtier::{Cache, ErrorKind, Item, Result};
use tokio::sync::oneshot;

use crate::support::*;

type Loading<'a> = Pin<Box<dyn Future<Output = Result<Item>> + 'a>>;

/// Starts a call and polls it until its loader is running. The loader returns what is sent to it,
/// and panics if the sender is dropped.
fn start_leader(cache: &Cache) -> (Loading<'_>, oneshot::Sender<io::Result<&'static str>>) {
    let ((finish, finished), (start, mut started)) = (oneshot::channel(), oneshot::channel());
    let mut leader: Loading<'_> = Box::pin(cache.get_or_load("k", || async {
        start.send(()).unwrap();
        finished.await.expect("the loader blew up")
    }));
    eventually(|| block_on(poll_once(&mut leader)).is_none() && started.try_recv().is_ok());
    (leader, finish)
}

/// Starts `count` calls that wait for the leader. Each increments `loads` if it runs its own
/// loader.
fn start_followers<'a>(cache: &'a Cache, count: usize, loads: &'a AtomicUsize) -> Vec<Loading<'a>> {
    let loader = move || {
        loads.fetch_add(1, Relaxed);
        ready(io::Result::Ok("follower's"))
    };
    let mut calls: Vec<Loading<'_>> = (0..count)
        .map(|_| Box::pin(cache.get_or_load("k", loader)) as _)
        .collect();
    // A follower takes three polls: a get, a check for a load in progress, and the wait. Each flush
    // follows the follower's message in the lane, so that message has been served when the flush
    // returns.
    for call in &mut calls {
        for _ in 0..3 {
            assert!(block_on(poll_once(&mut *call)).is_none());
            cache.blocking().flush().unwrap();
        }
    }
    calls
}

#[test]
fn a_thousand_callers_run_one_loader() {
    let (cache, loads) = (dram_only().open().unwrap(), AtomicUsize::new(0));
    let (leader, finish) = start_leader(&cache);
    let followers = start_followers(&cache, 1000, &loads);
    let blocking = cache.blocking();
    let thread =
        std::thread::spawn(move || blocking.get_or_load("k", || io::Result::Ok("thread's")));
    let task = cache.spawn_on(0, |local| async move {
        local
            .get_or_load("k", || ready(io::Result::Ok("task's")))
            .await
            .map(Item::from)
    });
    finish.send(Ok("loaded")).unwrap();
    let (first, rest) = block_on(join(leader, join_all(followers)));
    let all = rest
        .into_iter()
        .chain([first, thread.join().unwrap(), block_on(task).unwrap()]);
    assert!(all.map(Result::unwrap).all(|item| &*item == b"loaded"));
    assert_eq!((loads.into_inner(), cache.stats().inserts), (0, 1));
}

#[test]
fn a_loader_that_fails_or_panics_fails_its_waiters_and_caches_nothing() {
    for kind in [ErrorKind::Loader, ErrorKind::Panicked] {
        let (cache, loads) = (dram_only().open().unwrap(), AtomicUsize::new(0));
        let (leader, finish) = start_leader(&cache);
        let followers = start_followers(&cache, 10, &loads);
        match kind {
            ErrorKind::Loader => finish
                .send(Err(io::Error::other("the database blew up")))
                .unwrap(),
            _ => drop(finish),
        }
        let (first, rest) = block_on(join(leader, join_all(followers)));
        let source = first.as_ref().unwrap_err().source();
        assert_eq!(
            source.is_some_and(|source| source.is::<io::Error>()),
            kind == ErrorKind::Loader
        );
        rest.into_iter()
            .chain([first])
            .for_each(|result| assert_fails(result, kind, &["blew up"]));
        assert_eq!(
            &*cache
                .blocking()
                .get_or_load("k", || io::Result::Ok("next"))
                .unwrap(),
            b"next"
        );
    }
}

#[test]
fn when_the_leader_is_cancelled_one_waiter_takes_over() {
    with_timeout(|| {
        let (cache, loads) = (dram_only().open().unwrap(), AtomicUsize::new(0));
        let (leader, _finish) = start_leader(&cache);
        let followers = start_followers(&cache, 50, &loads);
        drop(leader);
        assert!(
            block_on(join_all(followers))
                .into_iter()
                .all(|item| &*item.unwrap() == b"follower's")
        );
        assert_eq!(loads.into_inner(), 1);

        // The same at each earlier await point.
        for polls in 1..4 {
            let mut leader = Box::pin(cache.get_or_load(key(polls), pending::<io::Result<&str>>));
            (0..polls).for_each(|_| assert!(block_on(poll_once(&mut leader)).is_none()));
            drop(leader);
            cache
                .blocking()
                .get_or_load(key(polls), || io::Result::Ok("v"))
                .unwrap();
        }
    });
}

#[test]
fn a_write_during_the_load_wins() {
    for write in ["insert", "remove", "clear"] {
        let cache = dram_only().open().unwrap();
        let (blocking, (leader, finish)) = (cache.blocking(), start_leader(&cache));
        match write {
            "insert" => blocking.insert("k", "inserted").unwrap(),
            "remove" => blocking.remove("k").unwrap(),
            _ => blocking.clear().unwrap(),
        }
        finish.send(Ok("loaded")).unwrap();
        let expected = (write == "insert").then_some(&b"inserted"[..]);
        assert_eq!(&*block_on(leader).unwrap(), expected.unwrap_or(b"loaded"));
        assert_eq!(blocking.get("k").unwrap().as_deref(), expected);
    }
}

#[test]
fn an_item_on_flash_is_not_loaded_again_and_any_size_is_returned() {
    in_both_tiers(
        |builder| builder,
        |cache, demote| {
            let blocking = cache.blocking();
            for len in [300, 5000, 300_000] {
                assert!(
                    *blocking
                        .get_or_load(key(len), || io::Result::Ok(value(1, len)))
                        .unwrap()
                        == value(1, len)
                );
                demote();
                assert!(
                    *blocking
                        .get_or_load(key(len), || Err::<&str, _>("loaded again"))
                        .unwrap()
                        == value(1, len)
                );
            }
            let too_large = blocking.max_item_bytes();
            assert_eq!(
                blocking
                    .get_or_load("k", || io::Result::Ok(vec![0; too_large]))
                    .unwrap()
                    .len(),
                too_large
            );
        },
    );
}

#[test]
fn a_superseded_load_that_is_too_large_does_not_remove_the_insert_that_won() {
    let blocking = dram_only().open().unwrap().blocking();
    let item = blocking.get_or_load("k", || {
        blocking
            .insert("k", "inserted")
            .map(|()| vec![0; blocking.max_item_bytes()])
    });
    assert_eq!(&*item.unwrap(), b"inserted");
    assert_eq!(&*blocking.get("k").unwrap().unwrap(), b"inserted");
}

/// Loads key `nth` of a circle of `len` keys, whose loader loads the next key once all have started.
fn load_in_circle(
    cache: &slabtier::Blocking,
    nth: usize,
    len: usize,
    all: &Barrier,
) -> slabtier::Result<()> {
    let load_next = || {
        all.wait();
        let next = cache.get_or_load(key((nth + 1) % len), || Ok::<_, std::io::Error>("v"));
        next.map(|item| item.to_vec())
    };
    cache.get_or_load(key(nth), load_next).map(drop)
}

#[test]
fn loaders_that_wait_for_each_other_in_a_circle_fail() {
    with_timeout(|| {
        for len in [1, 2, 5] {
            let (cache, all) = (dram_only().open().unwrap().blocking(), Barrier::new(len));
            std::thread::scope(|scope| {
                for nth in 0..len {
                    let (cache, all) = (&cache, &all);
                    let load = move || load_in_circle(cache, nth, len, all);
                    scope.spawn(move || assert_fails(load(), ErrorKind::Loader, &["circle"]));
                }
            });
        }
    });
}

#[test]
fn a_circle_through_two_caches_and_a_nested_load_fails_and_a_shared_load_does_not() {
    with_timeout(|| {
        let [one, other] = [(); 2].map(|()| dram_only().open().unwrap());
        let leaf = || async { Ok::<_, std::io::Error>("v") };
        let back = || async {
            let result = one.get_or_load("a", leaf).await;
            assert_fails(result.clone(), ErrorKind::WouldDeadlock, &["circle"]);
            result
        };
        let circle = one.get_or_load("a", || other.get_or_load("b", back));
        assert_fails(block_on(circle), ErrorKind::Loader, &["circle"]);

        let slow = || async {
            futures_lite::future::yield_now().await;
            leaf().await
        };
        let side = |name: &'static str| one.get_or_load(name, || other.get_or_load("shared", slow));
        let both = || async {
            let (left, right) = futures_lite::future::zip(side("left"), side("right")).await;
            left.and(right)
        };
        assert_eq!(*block_on(one.get_or_load("top", both)).unwrap(), *b"v");
    });
}
