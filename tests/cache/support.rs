//! What the tests share: caches to try things on, values that say whose they are, and a way to
//! have a process to oneself.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity};
use slabtier::{Builder, Cache, ErrorKind, Flash, MIB, Result};
use tempfile::TempDir;

pub use futures_lite::future::block_on;

/// One size for each flash engine.
pub const SIZES: [usize; 2] = [300, 5000];

/// A folder on the disk that holds the build, since the system's own may be in memory.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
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

    /// Two shards with flash that drops nothing, and DRAM for a hundred items.
    pub fn hybrid(&self) -> Builder {
        dram_only()
            .max_items(100)
            .flash(self.flash().wait_when_busy(true))
    }
}

/// The seed is fixed, since under a few in a thousand two keys share a tag on flash and one is lost.
pub fn dram_only() -> Builder {
    Cache::builder().dram(16 * MIB).shards(2).hash_seed(1)
}

pub fn cpus() -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU)
        .filter(|&cpu| set.is_set(cpu))
        .collect()
}

pub fn key(id: usize) -> String {
    format!("key:{id}")
}

/// The keys of `shard`.
pub fn keys_on(cache: &Cache, shard: usize) -> impl Iterator<Item = String> {
    (0..)
        .map(key)
        .filter(move |key| cache.shard_of(key) == shard)
}

/// `len` bytes that depend on `seed` throughout.
pub fn value(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Pushes all that DRAM holds of a [`Scratch::hybrid`] cache onto the device.
pub fn push_to_flash(cache: &Cache) {
    let push = cache.spawn_on(0, |local| async move {
        // Each is read, or S3-FIFO would evict only the newcomers.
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

/// Far longer than anything takes that does not hang.
const HANG: Duration = Duration::from_secs(120);

/// Runs `test`, and fails rather than hangs.
pub fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _alive = alive;
        test();
    });
    assert_ne!(
        ended.recv_timeout(HANG),
        Err(mpsc::RecvTimeoutError::Timeout),
        "it hangs"
    );
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Waits for what another thread is about to do.
#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < HANG, "it never happened");
        std::thread::sleep(Duration::from_millis(1));
    }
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

/// Runs `test` twice: with a step that does nothing, and with one that sends everything to flash.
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

/// A size in `/proc/self/status`.
pub fn status_bytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(field))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * slabtier::KIB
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

/// Keeps the core of `shard` from serving, until the result is dropped.
pub fn stall(cache: &Cache, shard: usize) -> mpsc::Sender<()> {
    let ((release, released), (arrive, arrived)) = (mpsc::channel(), mpsc::channel());
    drop(cache.spawn_on(shard, move |_| async move {
        arrive.send(()).unwrap();
        let _ = released.recv();
    }));
    arrived.recv().unwrap();
    release
}

/// The same for every core of a cache that has no more than two shards.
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
pub fn at_once<T>(call: impl Future<Output = T>) -> T {
    match poll_now(call) {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("the call has to wait"),
    }
}
