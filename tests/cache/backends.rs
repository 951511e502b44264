//! Starting on hosts that refuse io_uring, and sharing a host with other processes. CI also runs the whole
//! suite with io_uring refused.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Mutex;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Uid, getrlimit, getuid, setrlimit};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use slabtier::{Builder, Cache, ErrorKind, Flash, KIB, MIB};

use crate::loop_device::StallableDisk;
use crate::support::*;

const IO_URING_SETUP: i64 = 425;
const IO_URING_REGISTER: i64 = 427;
const EPERM: u32 = 1;
const ENOSYS: u32 = 38;

fn refuse(system_call: i64, errno: u32) {
    let rules = BTreeMap::from([(system_call, Vec::new())]);
    let arch = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        SeccompAction::Errno(errno),
        arch,
    );
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

fn limit_memlock(bytes: u64) {
    let (current, maximum) = (Some(bytes), getrlimit(Resource::Memlock).maximum);
    setrlimit(Resource::Memlock, Rlimit { current, maximum }).unwrap();
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Checks that both tiers, tasks and a restart work on the portable backend, and that each `open` logs
/// one event that mentions `reason`.
fn assert_falls_back(reason: &str) {
    tracing_subscriber::fmt().with_writer(|| LogWriter).init();
    let scratch = Scratch::new();
    for run in 0..2 {
        let cache = scratch.hybrid().open().unwrap();
        let blocking = cache.blocking();
        if run == 0 {
            (0..400).for_each(|id| blocking.insert(key(id), mixed_value(id)).unwrap());
        }
        let read = cache.spawn_on(1, |local| async move {
            for id in 0..400 {
                assert_eq!(*local.get(key(id)).await.unwrap().unwrap(), mixed_value(id));
            }
        });
        block_on(read).unwrap();
        let stats = cache.stats();
        assert!(
            stats.flash_hits > 300 && stats.shards_without_io_uring == 2,
            "{stats:?}"
        );
        blocking.close().unwrap();

        let log = String::from_utf8(std::mem::take(&mut *LOG.lock().unwrap())).unwrap();
        let events: Vec<&str> = log
            .lines()
            .filter(|line| line.contains("io_uring"))
            .collect();
        assert!(
            matches!(events[..], [event] if event.contains("INFO") && event.contains(reason)),
            "{log}"
        );
    }
}

fn assert_refused_if_required(mentions: &[&str]) {
    let scratch = Scratch::new();
    assert_fails(
        scratch.hybrid().require_io_uring(true).open(),
        ErrorKind::Host,
        mentions,
    );
    assert!(!scratch.file().exists());
}

#[test]
fn a_host_that_blocks_io_uring_gets_the_portable_backend() {
    in_own_process(|| {
        refuse(IO_URING_SETUP, EPERM);
        assert_falls_back("io_uring is blocked");
        assert_refused_if_required(&["io_uring is blocked", "seccomp"]);
        assert_fails(
            dram_only().cores([cpus()[0]]).attachable(),
            ErrorKind::Host,
            &["seccomp"],
        );
    });
}

#[test]
fn a_kernel_without_io_uring_gets_the_portable_backend() {
    in_own_process(|| {
        refuse(IO_URING_SETUP, ENOSYS);
        assert_falls_back("missing");
    });
}

#[test]
fn a_host_that_blocks_only_part_of_io_uring_gets_the_portable_backend() {
    in_own_process(|| {
        refuse(IO_URING_REGISTER, EPERM);
        assert_falls_back("io_uring");
        assert_refused_if_required(&["io_uring"]);
    });
}

#[test]
fn a_low_memlock_limit_gets_the_portable_backend() {
    in_own_process(|| {
        limit_memlock(64 * KIB);
        assert_falls_back("memlock limit is 64 KiB");
        assert_refused_if_required(&["memlock limit is 64 KiB", "ulimit -l"]);
    });
}

#[test]
fn caches_keep_opening_after_they_have_used_up_the_locked_memory() {
    in_own_process(|| {
        // The limit does not bind root. The cache's threads inherit this thread's user.
        if getuid().is_root() {
            rustix::thread::set_thread_uid(Uid::from_raw(65_533)).unwrap();
        }
        // Some kernels count only registered buffers as locked memory, and glommio does without those.
        limit_memlock(0);
        let rings_run_out = slabtier_io::probe_uring().is_err();
        limit_memlock(MIB);
        let folder = tempfile::tempdir().unwrap();
        let open = |nth: usize| {
            let flash =
                Flash::file(folder.path().join(nth.to_string()), 16 * MIB).wait_when_busy(true);
            dram_only()
                .max_items(4)
                .flash(flash)
                .warm_restart(false)
                .open()
                .unwrap()
        };
        let caches: Vec<Cache> = (0..16).map(open).collect();
        for cache in caches.iter().map(Cache::blocking) {
            (0..40).for_each(|id| cache.insert(key(id), value(id, 5000)).unwrap());
            cache.flush().unwrap();
            assert!((0..40).all(|id| *cache.get(key(id)).unwrap().unwrap() == value(id, 5000)));
        }
        let expected = if rings_run_out { 2 } else { 0 };
        assert_eq!(caches[15].stats().shards_without_io_uring, expected);
    });
}

#[test]
fn io_uring_is_the_first_choice() {
    let cache = Scratch::new().hybrid().open().unwrap();
    let expected = if slabtier_io::probe_uring().is_ok() {
        0
    } else {
        2
    };
    assert_eq!(cache.stats().shards_without_io_uring, expected);
}

fn affinities(builder: Builder) -> Vec<Vec<usize>> {
    let cache = builder.open().unwrap();
    let affinity = |shard: usize| block_on(cache.spawn_on(shard, |_| async { cpus() })).unwrap();
    (0..cache.shard_count()).map(affinity).collect()
}

#[test]
fn cores_are_pinned_only_if_they_are_named_or_poll() {
    if two_cpus_or_skip() {
        assert_eq!(affinities(dram_only()), [cpus(), cpus()]);
        assert_eq!(affinities(Cache::builder().dram(MIB)), [cpus()]);
        assert_eq!(
            affinities(Cache::builder().dram(4 * MIB).threads(2)),
            [cpus(), cpus()]
        );
        assert_eq!(
            affinities(dram_only().poll_mode(true)),
            [[cpus()[0]], [cpus()[1]]]
        );
        assert_eq!(affinities(dram_only().cores([cpus()[1]])), [[cpus()[1]]; 2]);
    }
}

#[test]
fn a_change_of_threads_keeps_a_warm_cache() {
    let scratch = Scratch::new();
    let builder = |threads: usize| {
        Cache::builder()
            .dram(8 * MIB)
            .state_dir(scratch.state())
            .threads(threads)
    };
    builder(2)
        .open()
        .unwrap()
        .blocking()
        .insert("k", "v")
        .unwrap();
    assert!(
        builder(1)
            .open()
            .unwrap()
            .blocking()
            .get("k")
            .unwrap()
            .is_some()
    );
    assert_fails(builder(0).open(), ErrorKind::Config, &["threads is 0"]);
    assert_fails(
        builder(1).cores([cpus()[0]]).open(),
        ErrorKind::Config,
        &["`cores` or `threads`"],
    );
}

#[test]
fn a_cache_that_a_pinned_thread_opens_does_not_inherit_its_pin() {
    let (all, mut one) = (cpus(), rustix::thread::CpuSet::new());
    one.set(all[0]);
    let opener = std::thread::spawn(move || {
        rustix::thread::sched_setaffinity(None, &one).unwrap();
        affinities(dram_only().shards(1))
    });
    assert_eq!(opener.join().unwrap(), [all]);
}

#[test]
fn close_times_out_while_the_disk_is_still_stalled() {
    let Some(disk) = StallableDisk::new(32 * MIB) else {
        return;
    };
    // The stall catches reads, or the writes of closing, or only the sync and the record that end it.
    for (reads, keys) in [(8, 200), (0, 200), (0, 0)] {
        let flash = Flash::file(disk.file(), 32 * MIB).wait_when_busy(true);
        let builder = dram_only()
            .max_items(20)
            .flash(flash)
            .close_deadline(Duration::from_millis(500));
        let cache = loop {
            // The threads that an earlier round left behind keep the file locked until they have ended.
            match builder.clone().open() {
                Err(error) if error.kind() == ErrorKind::InUse => continue,
                opened => break opened.unwrap().blocking(),
            }
        };
        (0..keys).for_each(|id| cache.insert(key(id), value(id, 8000)).unwrap());
        cache.flush().unwrap();

        let stall = disk.stall();
        let before = cache.stats().flash_reads;
        let _gets: Vec<_> = (0..reads).map(|id| cache.start_get(key(id))).collect();
        eventually(|| cache.stats().flash_reads >= before + reads as u64);
        let closer = std::thread::spawn(move || cache.close());
        // The stall ends only afterwards, so a close that waits for the disk fails here.
        let closed = (0..2000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            closer.is_finished()
        });
        drop(stall);
        assert!(
            closed,
            "close waited for the disk, with {reads} reads and {keys} keys"
        );
        assert_fails(closer.join().unwrap(), ErrorKind::TimedOut, &["stalled"]);
    }
}
