//! Helpers for the cache's tests: standard caches, keys and values, and ways to control time, stall
//! a core or run a test in its own process.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, UNIX_EPOCH};

use rustix::thread::{CpuSet, sched_getaffinity};
use slabtier::{Builder, Cache, ErrorKind, Flash, MIB, Result};
use tempfile::TempDir;

pub use futures_lite::future::block_on;

pub use crate::common::*;

pub const HOUR: Duration = Duration::from_secs(3600);
/// One size for each flash engine.
pub const SIZES: [usize; 2] = [300, 5000];

/// A temporary folder for one cache's flash file and state directory.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(scratch_dir())
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self) -> PathBuf {
        self.folder().join("cache.bin")
    }

    pub fn state(&self) -> PathBuf {
        self.folder().join("state")
    }

    pub fn flash(&self) -> Flash {
        Flash::file(self.file(), 64 * MIB)
    }

    /// A cache of two shards that holds 100 items in DRAM, and waits for busy flash instead of
    /// dropping evicted items.
    pub fn hybrid(&self) -> Builder {
        dram_only()
            .max_items(100)
            .flash(self.flash().wait_when_busy(true))
    }
}

/// A small cache of two shards. The hash seed is fixed, because with a few random seeds in a
/// thousand, two keys share a tag on flash and one of them is lost.
pub fn dram_only() -> Builder {
    Cache::builder().dram(16 * MIB).shards(2).hash_seed(1)
}

pub fn cpus() -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU)
        .filter(|&cpu| set.is_set(cpu))
        .collect()
}

/// The first two processors that this thread may use, or the only one.
pub fn up_to_two_cpus() -> Vec<usize> {
    cpus().into_iter().take(2).collect()
}

/// Whether this thread may use two processors. If not, calls [`skip`].
#[track_caller]
pub fn two_cpus_or_skip() -> bool {
    let has_two = cpus().len() >= 2;
    if !has_two {
        skip("this test needs two processors");
    }
    has_two
}

/// A clock that moves only when the test moves it.
pub struct TestClock {
    unix_millis: Arc<AtomicU64>,
}

impl TestClock {
    /// Gives `builder` a clock that starts at `since_epoch`.
    pub fn install(builder: Builder, since_epoch: Duration) -> (Builder, Self) {
        let clock = Self {
            unix_millis: Arc::default(),
        };
        clock.set(since_epoch);
        let millis = clock.unix_millis.clone();
        let now = move || UNIX_EPOCH + Duration::from_millis(millis.load(SeqCst));
        (builder.clock(now), clock)
    }

    pub fn set(&self, since_epoch: Duration) {
        self.unix_millis
            .store(since_epoch.as_millis() as u64, SeqCst);
    }

    pub fn advance(&self, time: Duration) {
        self.unix_millis.fetch_add(time.as_millis() as u64, SeqCst);
    }
}

pub fn key(id: usize) -> String {
    format!("key:{id}")
}

/// An endless sequence of keys that belong to `shard`.
pub fn keys_on(cache: &Cache, shard: usize) -> impl Iterator<Item = String> {
    (0..)
        .map(key)
        .filter(move |key| cache.shard_of(key) == shard)
}

/// The usual value of key `id`. Even and odd keys go to different flash engines.
pub fn mixed_value(id: usize) -> Vec<u8> {
    value(id, SIZES[id % 2])
}

/// Evicts everything that a [`Scratch::hybrid`] cache holds in DRAM, and waits until it is on the
/// device.
pub fn push_to_flash(cache: &Cache) {
    let push = cache.spawn_on(0, |local| async move {
        // Read the fillers too, or S3-FIFO would evict them instead of the older items.
        for first in (0..1600).step_by(8) {
            let keys = (first..first + 8).map(|id| format!("filler:{id}"));
            local.insert_many(keys.clone().map(|key| (key, ""))).await?;
            local.get_many(keys).await?;
        }
        local.flush().await
    });
    block_on(push).unwrap().unwrap();
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T>, kind: ErrorKind, mentions: &[&str]) {
    let Err(error) = result else {
        panic!("it succeeded, and should have failed with {kind:?}");
    };
    assert_eq!(error.kind(), kind, "{error}");
    for words in mentions {
        assert!(
            error.to_string().contains(words),
            "{error:?} does not say {words:?}"
        );
    }
}

/// Runs `test` on another thread, and fails if it takes longer than [`HANG_TIMEOUT`].
pub fn with_timeout(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _alive = alive;
        test();
    });
    assert_ne!(
        ended.recv_timeout(HANG_TIMEOUT),
        Err(mpsc::RecvTimeoutError::Timeout),
        "it hangs"
    );
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Runs `test` in a new process that runs nothing else.
pub fn in_own_process(test: impl FnOnce()) {
    const CHOSEN: &str = "SLABTIER_TEST_IN_OWN_PROCESS";
    if std::env::var_os(CHOSEN).is_some() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let output = Command::new(std::env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture"])
        .env(CHOSEN, "1")
        .output()
        .unwrap();
    let text = [output.stdout, output.stderr].concat();
    let text = String::from_utf8_lossy(&text);
    assert!(
        output.status.success() && text.contains(" 1 passed"),
        "{text}"
    );
}

/// Runs `test` twice, passing it a `demote` function. In the first run `demote` does nothing, and
/// in the second it evicts every item to flash.
pub fn in_both_tiers(builder: impl Fn(Builder) -> Builder, test: impl Fn(&Cache, &dyn Fn())) {
    for uses_flash in [false, true] {
        let scratch = Scratch::new();
        // The reaper would free the expired fillers before they had pushed anything out.
        let hybrid = scratch.hybrid().reap_interval(Duration::MAX);
        let cache = builder(hybrid.policy(slabtier::Policy::Lru).max_items(20))
            .open()
            .unwrap();
        test(&cache, &|| {
            if uses_flash {
                let fillers = (0..2).flat_map(|shard| keys_on(&cache, shard).skip(10_000).take(10));
                let expired = cache.blocking().with_ttl(Duration::ZERO);
                fillers.for_each(|key| expired.insert(key, "").unwrap());
                expired.flush().unwrap();
            }
        });
        assert_eq!(cache.stats().flash_reads > 0, uses_flash);
    }
}

/// Reads a size from `/proc/self/status`, such as `VmRSS:`.
pub fn proc_status_bytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(field))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * slabtier::KIB
}

pub fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Copies a file, or a folder with all that is in it, over whatever is at `to`.
pub fn copy(from: &Path, to: &Path) {
    let Ok(entries) = std::fs::read_dir(from) else {
        std::fs::copy(from, to).unwrap();
        return;
    };
    std::fs::create_dir_all(to).unwrap();
    for name in entries.map(|entry| entry.unwrap().file_name()) {
        copy(&from.join(&name), &to.join(&name));
    }
}

/// Blocks the core that owns `shard` until the result is dropped.
pub fn stall(cache: &Cache, shard: usize) -> mpsc::Sender<()> {
    let ((release, released), (arrive, arrived)) = (mpsc::channel(), mpsc::channel());
    drop(cache.spawn_on(shard, move |_| async move {
        arrive.send(()).unwrap();
        let _ = released.recv();
    }));
    arrived.recv().unwrap();
    release
}

/// Blocks every core of a cache that has at most two shards, until the result is dropped.
pub fn stall_all(cache: &Cache) -> Vec<mpsc::Sender<()>> {
    let cores = cache.shard_count().min(cpus().len());
    (0..cores).map(|shard| stall(cache, shard)).collect()
}

/// Polls `call` once.
pub fn poll_now<T>(call: impl Future<Output = T>) -> Poll<T> {
    std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop()))
}

/// The result of a call that must not have to wait.
#[track_caller]
pub fn expect_ready<T>(call: impl Future<Output = T>) -> T {
    match poll_now(call) {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("the call has to wait"),
    }
}

/// Sleeps in a task: on glommio's timer, or on the portable backend until another thread wakes the task.
pub async fn sleep_in_task(local: &slabtier::Local, time: Duration) {
    if local.stats().shards_without_io_uring == 0 {
        return slabtier::attach::glommio::timer::sleep(time).await;
    }
    let (wake, woken) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        std::thread::sleep(time);
        wake.send(())
    });
    woken.await.unwrap();
}
