//! A caller's waker is dropped only on the thread that it came from. Dropping a glommio waker on
//! another thread would race with the end of its task.

use std::future::Future;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::thread::{self, ThreadId};

use futures_lite::future::{poll_once, yield_now};
use slabtier::attach::glommio::{LocalExecutor, spawn_local};
use slabtier::{Cache, Local};

use crate::support::*;

/// Counts what happens to the wakers of one test.
#[derive(Default)]
struct WakerCounts {
    wakes: AtomicUsize,
    foreign_drops: AtomicUsize,
}

struct CountingWaker(ThreadId, Arc<WakerCounts>);

impl Wake for CountingWaker {
    fn wake(self: Arc<Self>) {
        self.1.wakes.fetch_add(1, Relaxed);
    }
}

impl Drop for CountingWaker {
    fn drop(&mut self) {
        if thread::current().id() != self.0 {
            self.1.foreign_drops.fetch_add(1, Relaxed);
        }
    }
}

/// Polls `future`, which must have to wait, and leaves it the only reference to its waker.
fn start_pending<F: Future>(future: F, counts: &Arc<WakerCounts>) -> Pin<Box<F>> {
    let waker = Waker::from(Arc::new(CountingWaker(
        thread::current().id(),
        counts.clone(),
    )));
    let mut future = Box::pin(future);
    let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
    assert!(poll.is_pending());
    future
}

type Call<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// A call of each kind that waits for the stalled core. The last ones find their lane full.
fn calls(cache: &Cache) -> impl Iterator<Item = Call<'_>> {
    let kinds: [Call<'_>; 4] = [
        Box::pin(async { drop(cache.flush().await) }),
        Box::pin(async { drop(cache.append("k", "v").await) }),
        Box::pin(async { drop(cache.spawn_on(0, |_| async {}).await) }),
        Box::pin(async { drop(cache.start_get("k").await) }),
    ];
    let insert = |_| -> Call<'_> { Box::pin(async { drop(cache.insert("k", "v").await) }) };
    kinds.into_iter().chain((0..200).map(insert))
}

#[test]
fn no_call_drops_a_waker_on_another_thread() {
    #[derive(Clone, Copy)]
    enum Disposal {
        Kept,
        Dropped,
        DroppedElsewhere,
    }
    for disposal in [
        Disposal::Kept,
        Disposal::Dropped,
        Disposal::DroppedElsewhere,
    ] {
        let (cache, counts) = (dram_only().shards(1).open().unwrap(), Arc::default());
        let stalled = stall(&cache, 0);
        let mut waiting: Vec<_> = calls(&cache)
            .map(|call| start_pending(call, &counts))
            .collect();
        match disposal {
            Disposal::Kept => {}
            Disposal::Dropped => waiting.clear(),
            Disposal::DroppedElsewhere => {
                thread::scope(|scope| drop(scope.spawn(|| waiting.clear())));
            }
        }
        drop(stalled);
        eventually(|| counts.wakes.load(Relaxed) >= waiting.len());
        drop(waiting);
        cache.blocking().close().unwrap();
        assert_eq!(counts.foreign_drops.load(Relaxed), 0);
        assert_eq!(Arc::strong_count(&counts), 1, "a waker is never dropped");
    }
}

#[test]
fn waiting_for_a_load_or_a_close_drops_no_waker_on_another_thread() {
    let (cache, counts) = (dram_only().shards(1).open().unwrap(), Arc::default());
    let (loaded, load) = mpsc::channel::<&str>();
    let (arrive, arrived) = mpsc::channel();
    let blocking = cache.blocking();
    let leader = thread::spawn(move || {
        let loader = || arrive.send(()).map(|()| load.recv().unwrap());
        blocking.get_or_load("k", loader).unwrap();
    });
    arrived.recv().unwrap();
    let mut follower = Box::pin(cache.get_or_load("k", || async { Err::<&str, _>("it follows") }));
    // Each flush comes after any message that the follower has sent.
    for _ in 0..10 {
        drop(start_pending(&mut follower, &counts));
        cache.blocking().flush().unwrap();
    }
    loaded.send("v").unwrap();
    leader.join().unwrap();
    assert_eq!(*block_on(follower).unwrap(), *b"v");

    let stalled = stall(&cache, 0);
    let (closing, wakes) = (
        start_pending(cache.close(), &counts),
        counts.wakes.load(Relaxed),
    );
    drop(stalled);
    eventually(|| counts.wakes.load(Relaxed) > wakes);
    block_on(closing).unwrap();
    assert_eq!(counts.foreign_drops.load(Relaxed), 0);
}

#[test]
fn a_local_drops_no_waker_on_another_core() {
    let (cache, counts) = (dram_only().open().unwrap(), Arc::<WakerCounts>::default());
    if !two_cpus_or_skip() {
        return;
    }
    let (stalled, theirs) = (stall(&cache, 1), counts.clone());
    let key = keys_on(&cache, 1).next().unwrap();
    let task = cache.spawn_on(0, |local| async move {
        // More than a lane holds.
        let inserts: Vec<_> = (0..200)
            .map(|_| start_pending(local.insert(&key, "v"), &theirs))
            .collect();
        drop(stalled);
        while theirs.wakes.load(Relaxed) < inserts.len() {
            yield_now().await;
        }
    });
    block_on(task).unwrap();
    cache.blocking().close().unwrap();
    assert_eq!(counts.foreign_drops.load(Relaxed), 0);
}

#[test]
fn waiting_for_other_glommio_executors_to_attach_drops_no_waker_on_their_threads() {
    if !two_cpus_or_skip() {
        return;
    }
    let counts = Arc::<WakerCounts>::default();
    let cache = dram_only().cores(up_to_two_cpus()).attachable().unwrap();
    LocalExecutor::default().run(async {
        let first = start_pending(cache.clone().attach(async |_, _| ()), &counts);
        let second = thread::spawn(|| LocalExecutor::default().run(cache.attach(async |_, _| ())));
        eventually(|| counts.wakes.load(Relaxed) > 0);
        first.await.unwrap();
        second.join().unwrap().unwrap();
    });
    assert_eq!(counts.foreign_drops.load(Relaxed), 0);
}

const SHORT_TASKS: usize = 20_000;

/// Runs many glommio tasks that each poll a call once and end, as after a timeout.
async fn abandon_calls<F: Future + 'static>(call: impl Fn(usize) -> F) {
    for id in 0..SHORT_TASKS {
        let call = call(id);
        let task = spawn_local(async move {
            drop(poll_once(call).await);
            if id % 2 == 0 {
                yield_now().await;
            }
        });
        if id % 4 < 2 {
            task.await;
        } else {
            task.detach();
            yield_now().await;
        }
    }
}

async fn abandon_every_call(cache: Cache, local: Option<Local>) {
    abandon_calls(|id| {
        let cache = cache.clone();
        async move { cache.get(key(id)).await }
    })
    .await;
    abandon_calls(|id| cache.start_get(key(id))).await;
    abandon_calls(|id| cache.spawn_on(id % 2, |_| async {})).await;
    if let Some(local) = local {
        abandon_calls(|id| {
            let local = local.clone();
            async move { local.insert(key(id), "v").await }
        })
        .await;
    }
}

#[test]
fn glommio_tasks_can_abandon_calls_as_they_end() {
    in_own_process(|| {
        let cache = dram_only().direct_calls(false).open().unwrap();
        LocalExecutor::default().run(abandon_every_call(cache.clone(), None));
        let theirs = cache.clone();
        block_on(cache.spawn_on(0, |local| abandon_every_call(theirs, Some(local)))).unwrap();
        cache.blocking().insert("k", "v").unwrap();

        let attachable = dram_only().cores([cpus()[0]]).attachable().unwrap();
        let main = async move |_, _| abandon_every_call(cache, None).await;
        LocalExecutor::default()
            .run(attachable.attach(main))
            .unwrap();
    });
}
