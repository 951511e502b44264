//! The real executors on a simulated disk, which can stall, fail and panic as no file will.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_lite::future::{block_on, poll_once};
use slabtier_io::sim::{Condition, SimDevice, SimDisk};
use slabtier_io::{Completion, Device, Io};
use tracing::{Event, Level, Metadata, span};

use super::PendingOpen;
use super::plan::Plan;
use crate::transport::borrow::BorrowWait;
use crate::{Builder, Flash};
use crate::{Cache, ErrorKind, MIB};

const FLASH_BYTES: u64 = 16 * MIB;
const VALUE: [u8; 5000] = [7; 5000];

/// A device queue that panics on its next transfer once the flag is set.
struct PanickingDevice(SimDevice, Arc<AtomicBool>);

impl Device for PanickingDevice {
    fn submit(&mut self, io: Io) {
        assert!(!self.1.load(Relaxed), "a bug in a shard");
        self.0.submit(io);
    }

    fn start(&mut self) {}

    fn poll(&mut self) -> Option<Completion> {
        self.0.poll()
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

struct Fixture {
    cache: Cache,
    disk: SimDisk,
    has_bug: Arc<AtomicBool>,
}

/// One shard, with keys 0 to 989 on flash and 990 to 999 in DRAM.
fn fixture(builder: Builder) -> Fixture {
    let flash = Flash::file("", FLASH_BYTES).wait_when_busy(true);
    let builder = builder
        .dram(8 * MIB)
        .max_items(10)
        .policy(crate::Policy::Lru)
        .flash(flash);
    let (disk, has_bug) = (
        SimDisk::new(FLASH_BYTES as usize, 1),
        Arc::new(AtomicBool::new(false)),
    );
    let (their_disk, their_bug) = (disk.clone(), has_bug.clone());
    let device = move |depth: usize| {
        Ok(Box::new(PanickingDevice(their_disk.device(depth), their_bug.clone())) as _)
    };
    let mut plan = Plan::new(&builder).unwrap();
    let run_records =
        Arc::new(super::recovery::plan_recovery(&builder, &mut plan, None, None).unwrap());
    let opening = PendingOpen {
        builder,
        plan,
        volume: None,
        device: Some(Arc::new(device)),
        backend: Arc::new(crate::runtime::Backend::new(false)),
        run_records,
    };
    let cache = opening.open().unwrap();
    (0..1000).for_each(|key| cache.blocking().insert(key.to_string(), VALUE).unwrap());
    cache.blocking().flush().unwrap();
    Fixture {
        cache,
        disk,
        has_bug,
    }
}

#[test]
fn a_stalled_device_blocks_no_dram_hit_and_cannot_hold_close() {
    let Fixture { cache, disk, .. } =
        fixture(Cache::builder().close_deadline(Duration::from_millis(200)));
    disk.set_condition(Condition::Stalled);
    // Send far more gets than any queue holds, from this thread so that they share its lane.
    let keys: Vec<String> = (0..900).map(|key| key.to_string()).collect();
    let mut gets: Vec<_> = keys.iter().map(|key| Box::pin(cache.get(key))).collect();
    let mut flush = Box::pin(cache.flush());
    cache.blocking().insert("one more", VALUE).unwrap();
    assert!(
        gets.iter_mut()
            .all(|get| block_on(poll_once(get)).is_none())
    );
    assert!(block_on(poll_once(&mut flush)).is_none());

    assert!((0..1000).all(|_| cache.blocking().get("999").unwrap().is_some()));
    assert!((1..=64).contains(&disk.in_flight()));

    let started = Instant::now();
    assert_eq!(
        block_on(cache.close()).unwrap_err().kind(),
        ErrorKind::TimedOut
    );
    assert!(
        started.elapsed() < Duration::from_secs(20),
        "close waited for the stall's own timeout"
    );
    assert!(
        gets.into_iter()
            .all(|get| !matches!(block_on(get), Ok(Some(_))))
    );
    assert_eq!(block_on(flush).unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn gets_from_a_stalled_device_end_as_misses() {
    let Fixture { cache, disk, .. } = fixture(Cache::builder());
    disk.set_condition(Condition::Stalled);
    let items = cache
        .blocking()
        .get_many((0..200).map(|key| key.to_string()))
        .unwrap();
    assert!(items.iter().all(Option::is_none));
    disk.set_condition(Condition::Healthy);
    assert!((200..990).any(|key| {
        std::thread::sleep(Duration::from_millis(10));
        cache.blocking().get(key.to_string()).unwrap().is_some()
    }));
}

#[test]
fn a_shard_that_dies_fails_its_callers_and_hangs_none() {
    for dies_under_a_task in [false, true] {
        let Fixture {
            cache,
            disk,
            has_bug,
        } = fixture(Cache::builder());
        let held = cache.blocking().get("999").unwrap().unwrap();
        let task = cache.spawn_on(0, |_| std::future::pending::<()>());
        disk.set_condition(Condition::Stalled);
        let mut waiting = Box::pin(cache.get("0"));
        assert!(block_on(poll_once(&mut waiting)).is_none());
        cache.blocking().get("999").unwrap();

        has_bug.store(true, Relaxed);
        match dies_under_a_task {
            true => assert!(
                block_on(cache.spawn_on(0, |local| async move { local.get("1").await.is_ok() }))
                    .is_err()
            ),
            false => assert!(cache.blocking().get("1").is_err()),
        }
        let errors = [
            block_on(waiting).map(drop),
            block_on(task),
            cache.blocking().insert("k", "v"),
            block_on(cache.spawn_on(0, |_| async {})),
        ];
        assert!(
            errors
                .iter()
                .all(|error| error.as_ref().unwrap_err().kind() == ErrorKind::ShardFailed)
        );
        cache.blocking().close().unwrap();
        assert_eq!(*held, VALUE);
    }
}

#[test]
fn a_shard_that_dies_under_a_borrower_fails_every_later_call() {
    let Fixture { cache, .. } = fixture(Cache::builder());
    let has_run = AtomicBool::new(false);
    while !has_run.load(Relaxed) {
        let outcome: Option<()> = cache.threads.router.borrow(0, BorrowWait::Spin, |_| {
            has_run.store(true, Relaxed);
            panic!("a bug in a shard")
        });
        assert!(outcome.is_none());
    }
    let plain = cache.blocking();
    for result in [plain.get("999").map(drop), plain.insert("k", "v")] {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::ShardFailed);
    }
    plain.close().unwrap();
}

/// The messages of the errors traced on any thread.
static ERRORS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct ErrorLog;

impl tracing::Subscriber for ErrorLog {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::ERROR
    }

    fn event(&self, event: &Event<'_>) {
        ERRORS.lock().unwrap().push(format!("{event:?}"));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[test]
fn a_device_that_goes_away_is_switched_off_with_one_event() {
    tracing::subscriber::set_global_default(ErrorLog).unwrap();
    let Fixture { cache, disk, .. } = fixture(Cache::builder());
    let plain = cache.blocking();
    disk.set_condition(Condition::Gone);
    for key in (0..2000)
        .map(|key| key.to_string())
        .filter(|key| !key.starts_with("99"))
    {
        assert!(plain.get(&key).unwrap().is_none());
        plain.insert(&key, VALUE).unwrap();
        assert_eq!(*plain.get(&key).unwrap().unwrap(), VALUE);
    }
    plain.flush().unwrap();
    assert_eq!(
        (cache.stats().flash_shards_off, cache.stats().flash_items),
        (1, 0)
    );
    let errors = ERRORS.lock().unwrap();
    let events: Vec<&String> = errors
        .iter()
        .filter(|error| error.contains("switched off"))
        .collect();
    assert!(
        events.len() == 1 && events[0].contains("No such device"),
        "{events:?}"
    );
}

#[test]
fn the_tables_that_a_kill_leaves_are_the_same_on_fewer_cores() {
    let cpus = crate::runtime::allowed_cpus();
    let [one, more] = [1, 2].map(|count| {
        let builder = Cache::builder()
            .dram(64 * MIB)
            .shards(2)
            .cores(cpus.iter().copied().take(count));
        let plan = Plan::new(&builder.flash(Flash::file("", 256 * MIB))).unwrap();
        format!(
            "{:?}",
            plan.shards[0].flash.as_ref().unwrap().pairs[0].small
        )
    });
    assert_eq!(one, more);
}

/// The plan for `builder` on a host with 32 CPUs, in a cgroup that has these `files`.
fn plan_in_cgroup(builder: Builder, is_v2: bool, files: &[(&str, &str)]) -> Plan {
    let root = tempfile::tempdir().unwrap();
    let (membership, mount) = match is_v2 {
        true => ("0::/\n", "1 0 0:1 / /cg rw - cgroup2 cgroup2 rw\n"),
        false => (
            "2:cpu,memory:/\n",
            "1 0 0:1 / /cg rw - cgroup cgroup rw,cpu,memory\n",
        ),
    };
    for (path, text) in [
        ("proc/self/cgroup", membership),
        ("proc/self/mountinfo", mount),
    ]
    .iter()
    .chain(files)
    {
        let path = root.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let mut limits = super::host::HostLimits::read(root.path()).unwrap();
    limits.allowed_cpus = (0..32).collect();
    Plan::for_host(&builder, limits).unwrap()
}

#[test]
fn the_default_number_of_shards_follows_the_cpu_quota() {
    let builder = || Cache::builder().dram(2048 * MIB);
    for (quota, shards) in [
        ("max", 32),
        ("10000", 1),
        ("100000", 1),
        ("250000", 3),
        ("6400000", 32),
    ] {
        let v2 = plan_in_cgroup(
            builder(),
            true,
            &[("cg/cpu.max", &format!("{quota} 100000"))],
        );
        let v1_files = [
            ("cg/cpu.cfs_quota_us", &*quota.replace("max", "-1")),
            ("cg/cpu.cfs_period_us", "100000"),
        ];
        let v1 = plan_in_cgroup(builder(), false, &v1_files);
        assert_eq!(
            [v2.shards.len(), v2.cpus.len(), v1.shards.len()],
            [shards; 3],
            "{quota}"
        );
    }
    let quota = [("cg/cpu.max", "100000 100000")];
    assert_eq!(
        plan_in_cgroup(builder().shards(8), true, &quota)
            .shards
            .len(),
        8
    );
    assert_eq!(
        plan_in_cgroup(builder().cores(4..7), true, &quota).cpus,
        [4, 5, 6].map(Some)
    );
}

#[test]
fn dram_above_the_cgroups_memory_limit_is_warned_of() {
    for (is_v2, file) in [(true, "cg/memory.max"), (false, "cg/memory.limit_in_bytes")] {
        let plan = |dram_mib: u64| {
            plan_in_cgroup(
                Cache::builder().dram(dram_mib * MIB),
                is_v2,
                &[(file, "67108864")],
            )
        };
        assert_eq!(plan(64).memory_warning, None);
        let expected = "dram is 65 MiB, and this process's cgroup allows only 64 MiB of memory";
        assert_eq!(plan(65).memory_warning.as_deref(), Some(expected));
    }
}
