//! Flash on block devices, flash that is striped over several files or devices, and the queues
//! through which the cache reaches them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, Pid, Uid, sched_getaffinity, sched_setaffinity, set_thread_uid};
use slabtier::{Cache, ErrorKind, Flash, GIB, KIB, MIB, Result};
use slabtier_io::{
    Device, Direction, Io, IoBuf, Member, OpenError, PAGE_BYTES, Stripes, Volume, VolumeSpec,
};

use crate::loop_device::{FileSystem, LoopDevice, STALL_PATIENCE, StallableDisk};
use crate::support::*;

const MEMBER_BYTES: u64 = 24 * MIB;

pub fn open(flash: Flash) -> Result<Cache> {
    dram_only()
        .max_items(100)
        .flash(flash.wait_when_busy(true))
        .open()
}

/// Sends items of both engines to flash, and checks that all come back from the device.
pub fn assert_flash_round_trips(cache: &Cache) {
    let blocking = cache.blocking();
    blocking
        .insert_many((0..1200).map(|id| (key(id), mixed_value(id))))
        .unwrap();
    push_to_flash(cache);
    for (id, found) in blocking
        .get_many((0..1200).map(key))
        .unwrap()
        .into_iter()
        .enumerate()
    {
        assert!(
            found.as_deref() == Some(&mixed_value(id)),
            "key {id}: {:?}",
            cache.stats()
        );
    }
    let stats = cache.stats();
    assert!(
        stats.flash_reads >= 1000 && stats.flash_errors == 0,
        "{stats:?}"
    );
}

fn files(scratch: &Scratch, names: &str) -> Vec<PathBuf> {
    let path = |name: char| scratch.folder().join(format!("{name}.bin"));
    names.chars().map(path).collect()
}

fn striped(scratch: &Scratch, names: &str) -> Flash {
    Flash::striped_files(files(scratch, names), MEMBER_BYTES)
}

fn written_pages(contents: &[u8]) -> usize {
    let pages = contents.chunks(4096);
    pages.filter(|page| *page != [0; 4096]).count()
}

#[test]
fn a_block_device_serves_with_either_sector_size_and_reopens() {
    for sector_bytes in [512, 4096] {
        let Some(device) = LoopDevice::new(2 * MEMBER_BYTES, sector_bytes) else {
            return;
        };
        for is_warm in [false, true] {
            let cache = open(Flash::device(&device.path)).unwrap();
            assert_eq!(cache.blocking().get(key(1)).unwrap().is_some(), is_warm);
            assert_flash_round_trips(&cache);
        }
    }
}

#[test]
fn only_device_bytes_of_a_block_device_are_used() {
    let Some(device) = LoopDevice::new(4 * MEMBER_BYTES, 512) else {
        return;
    };
    let flash = |bytes: u64| Flash::device(&device.path).device_bytes(bytes);
    assert_fails(
        open(flash(GIB)),
        ErrorKind::NoSpace,
        &["has 96 MiB", "lower"],
    );
    assert_fails(open(flash(MIB)), ErrorKind::Config, &["give it at least"]);
    assert_flash_round_trips(&open(flash(2 * MEMBER_BYTES)).unwrap());
    assert_eq!(
        written_pages(&device.contents()[2 * MEMBER_BYTES as usize..]),
        0
    );
}

#[test]
fn a_block_device_that_holds_something_else_is_left_untouched_unless_overwrite_is_asked_for() {
    // Where ext4, btrfs and a backup partition table are.
    for offset in [KIB, 64 * KIB, MEMBER_BYTES - 512] {
        let Some(device) = LoopDevice::new(MEMBER_BYTES, 512) else {
            return;
        };
        device.write(b"signature", offset);
        let (flash, before) = (Flash::device(&device.path), device.contents());
        assert_fails(
            open(flash.clone()),
            ErrorKind::Foreign,
            &["flash device", "overwrite"],
        );
        assert!(device.contents() == before);

        open(flash.clone().overwrite(true)).unwrap();
        assert_ne!(device.contents()[offset as usize..][..9], *b"signature");
        open(flash.clone()).unwrap();
        device.write(b"taken over since", KIB);
        assert_fails(open(flash), ErrorKind::Foreign, &["something other"]);
    }
}

#[test]
fn a_block_device_in_use_is_refused_until_it_is_closed() {
    let Some(device) = LoopDevice::new(2 * MEMBER_BYTES, 512) else {
        return;
    };
    let flash = Flash::device(&device.path).overwrite(true);
    let first = open(flash.clone()).unwrap();
    assert_fails(open(flash.clone()), ErrorKind::InUse, &["in use"]);
    assert_flash_round_trips(&first);
    block_on(first.close()).unwrap();
    open(flash).unwrap();
}

#[test]
fn a_mounted_block_device_is_refused_whatever_is_asked_for() {
    let Some(mounted) = FileSystem::new("ext4", MEMBER_BYTES, "ro") else {
        return;
    };
    let device = &mounted.device;
    let before = device.contents();
    let flash = Flash::device(&device.path).overwrite(true);
    assert_fails(open(flash), ErrorKind::InUse, &["is mounted"]);
    assert!(device.contents() == before);
}

#[test]
fn files_and_block_devices_are_not_taken_for_each_other() {
    let scratch = Scratch::new();
    let as_device = || open(Flash::device(scratch.file()));
    assert_fails(as_device(), ErrorKind::Io, &["does not exist"]);
    assert!(!scratch.file().exists());
    fs::write(scratch.file(), "").unwrap();
    assert_fails(as_device(), ErrorKind::Io, &["`Flash::file`"]);
    if let Some(device) = LoopDevice::new(MEMBER_BYTES, 512) {
        let as_file = open(Flash::file(&device.path, MEMBER_BYTES));
        assert_fails(as_file, ErrorKind::Io, &["`Flash::device`"]);
    }
}

#[test]
fn striped_files_share_the_writes() {
    for stripe_bytes in [4 * KIB, 100 * KIB] {
        let scratch = Scratch::new();
        assert_flash_round_trips(
            &open(striped(&scratch, "abc").stripe_bytes(stripe_bytes)).unwrap(),
        );
        let contents = files(&scratch, "abc")
            .into_iter()
            .map(|path| fs::read(path).unwrap());
        let pages: Vec<usize> = contents.map(|contents| written_pages(&contents)).collect();
        let total: usize = pages.iter().sum();
        assert!(pages.iter().all(|&pages| pages > total / 4), "{pages:?}");
    }
}

#[test]
fn striped_devices_may_differ_in_size_and_sector_and_keep_their_order() {
    let small = LoopDevice::new(MEMBER_BYTES, 512);
    let Some((small, large)) = small.zip(LoopDevice::new(2 * MEMBER_BYTES, 4096)) else {
        return;
    };
    let flash = |first: &LoopDevice, second: &LoopDevice| {
        Flash::striped_devices([&first.path, &second.path])
    };
    assert_flash_round_trips(&open(flash(&small, &large)).unwrap());
    let contents = large.contents();
    let (used, spare) = contents.split_at(MEMBER_BYTES as usize);
    assert!(written_pages(used) > 100 && written_pages(spare) == 0);
    assert_fails(
        open(flash(&large, &small)),
        ErrorKind::Foreign,
        &["member 2 of 2"],
    );
    assert_fails(
        open(flash(&small, &small)),
        ErrorKind::Config,
        &["named twice"],
    );
}

#[test]
fn members_out_of_order_missing_or_of_another_cache_are_refused_and_left_untouched() {
    let scratch = Scratch::new();
    open(striped(&scratch, "abc")).unwrap();
    open(striped(&scratch, "xyz")).unwrap();
    let read_all = || {
        files(&scratch, "abcxyz")
            .into_iter()
            .map(|path| fs::read(path).unwrap())
    };
    let before: Vec<Vec<u8>> = read_all().collect();
    let cases = [
        ("acb", ["c.bin is member 3 of 3", "given as member 2 of 3"]),
        ("ab", ["a.bin is member 1 of 3", "given as member 1 of 2"]),
        ("b", ["b.bin is member 2 of 3", "given as member 1 of 1"]),
        ("nabc", ["a.bin is member 1 of 3", "given as member 2 of 4"]),
        ("ayc", ["y.bin belongs to another cache", "a.bin"]),
        ("nbz", ["z.bin belongs to another cache", "b.bin"]),
    ];
    for (names, mentions) in cases {
        assert_fails(
            open(striped(&scratch, names)),
            ErrorKind::Foreign,
            &mentions,
        );
    }
    assert!(read_all().eq(before) && !files(&scratch, "n")[0].exists());

    open(striped(&scratch, "cya").overwrite(true)).unwrap();
    assert_flash_round_trips(&open(striped(&scratch, "cya")).unwrap());
}

#[test]
fn a_stripe_can_grow_and_have_a_member_replaced() {
    let scratch = Scratch::new();
    for names in ["ab", "abc", "anc"] {
        assert_flash_round_trips(&open(striped(&scratch, names)).unwrap());
    }
}

#[test]
fn impossible_stripes_are_refused_with_the_cure_and_create_nothing() {
    let scratch = Scratch::new();
    let flash = |names: &str| striped(&scratch, names);
    let cases = [
        (flash(""), "from 1 to 64"),
        (flash(&"a".repeat(65)), "from 1 to 64"),
        (flash("aba"), "named twice"),
        (flash("ab").stripe_bytes(0), "multiple of 4 KiB"),
        (flash("ab").stripe_bytes(5000), "multiple of 4 KiB"),
        (flash("ab").stripe_bytes(2 * GIB), "to 1 GiB"),
        (flash("ab").device_bytes(GIB), "for block devices"),
        (
            Flash::striped_files(files(&scratch, "ab"), 0),
            "give it at least",
        ),
        (
            Flash::striped_files(files(&scratch, "ab"), u64::MAX),
            "use less",
        ),
    ];
    for (flash, cure) in cases {
        assert_fails(open(flash), ErrorKind::Config, &[cure]);
    }
    assert_eq!(fs::read_dir(scratch.folder()).unwrap().count(), 0);
}

#[test]
fn descriptors_grow_by_one_for_each_member_and_not_with_capacity() {
    in_own_process(|| {
        let descriptors = |names: &str, bytes_each: u64| {
            let scratch = Scratch::new();
            let flash = Flash::striped_files(files(&scratch, names), bytes_each);
            let cache = dram_only()
                .dram(64 * MIB)
                .max_items(100)
                .flash(flash)
                .open()
                .unwrap();
            push_to_flash(&cache);
            open_descriptors()
        };
        let least = descriptors("a", 16 * MIB);
        assert_eq!(descriptors("a", GIB), least);
        assert_eq!(descriptors("abcd", 256 * MIB), least + 3);
    });
}

#[test]
fn an_open_that_lacks_descriptors_leaves_no_file_at_any_limit() {
    in_own_process(|| {
        let original = getrlimit(Resource::Nofile);
        for (names, has_state_dir) in [("a", false), ("a", true), ("abc", true)] {
            let scratch = Scratch::new();
            let mut builder = dram_only().flash(striped(&scratch, names));
            if has_state_dir {
                builder = builder.state_dir(scratch.state());
            }
            let before = open_descriptors();
            for limit in before - 1.. {
                let current = Some(limit as u64);
                setrlimit(
                    Resource::Nofile,
                    Rlimit {
                        current,
                        ..original
                    },
                )
                .unwrap();
                let opened = builder.clone().open();
                setrlimit(Resource::Nofile, original).unwrap();
                let Err(error) = opened else {
                    assert!(limit > before);
                    break;
                };
                let left: Vec<_> = fs::read_dir(scratch.folder()).unwrap().collect();
                assert!(left.is_empty(), "{error}: {left:?}");
                assert!(error.to_string().contains("ulimit -n"), "{error}");
                eventually(|| open_descriptors() == before);
            }
        }
    });
}

/// A volume on a new file, whose first MiB has been written.
fn volume_at(path: &Path) -> Volume {
    let spec = VolumeSpec {
        stripes: Stripes {
            members: 1,
            member_bytes: 2 * MIB,
            stripe_bytes: MIB,
        },
        cipher: None,
        overwrite: false,
        new_id: 1,
        new_salt: 2,
    };
    let volume = Volume::claim(vec![Member::file(path).unwrap()], &spec).unwrap();
    volume.prepare().unwrap();
    volume.keep();
    volume.write_at(&mut IoBuf::new(MIB as usize), 0).unwrap();
    volume
}

fn read_of_page(page: usize) -> Io {
    Io {
        direction: Direction::Read,
        offset: (page * PAGE_BYTES) as u64,
        len: PAGE_BYTES,
        buf: IoBuf::new(PAGE_BYTES),
        tag: page,
    }
}

fn start_reads(queue: &mut dyn Device, reads: usize) {
    // The kernel would merge reads of adjacent pages into one request.
    (0..reads).for_each(|nth| queue.submit(read_of_page(nth * 37 % 256)));
    queue.start();
}

fn assert_reads_succeed(queue: &mut dyn Device, mut reads: usize) {
    eventually(|| {
        queue.start();
        while let Some(completion) = queue.poll() {
            completion.result.unwrap();
            reads -= 1;
        }
        reads == 0
    });
}

#[test]
fn a_burst_of_reads_does_not_block_on_a_stalled_disk_that_has_just_answered() {
    let Some(disk) = StallableDisk::new(2 * MIB) else {
        return;
    };
    let volume = volume_at(&disk.file());
    let burst = disk.file_system.device.queue_slots() + 50;
    let (started, starts) = mpsc::channel();
    let read = || {
        // The host may refuse io_uring.
        let queue = volume.queue(burst);
        let mut queue = queue.or_else(|_| volume.threaded_queue(burst)).unwrap();
        // ext4 answers a read of unwritten space without the disk.
        for _ in 0..10 {
            queue.submit(read_of_page(400));
            while queue.poll().is_none() {
                queue.start();
            }
        }
        start_reads(queue.as_mut(), burst);
        started.send(()).unwrap();
        assert_reads_succeed(queue.as_mut(), burst);
    };
    std::thread::scope(|scope| {
        let _stall = disk.stall();
        scope.spawn(read);
        assert_eq!(starts.recv_timeout(STALL_PATIENCE), Ok(()));
    });
}

/// The threads that serve threaded queues.
fn io_threads() -> Vec<Pid> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    tasks
        .filter(|task| {
            fs::read(task.path().join("comm")).is_ok_and(|name| name == b"slabtier-io\n")
        })
        .filter_map(|task| Pid::from_raw(task.file_name().to_str()?.parse().ok()?))
        .collect()
}

#[test]
fn io_threads_are_bounded_unpinned_and_left_behind_only_while_their_disk_stalls() {
    in_own_process(|| {
        let Some(disk) = StallableDisk::new(2 * MIB) else {
            return;
        };
        let (volume, allowed) = (volume_at(&disk.file()), sched_getaffinity(None).unwrap());
        let mut one_cpu = CpuSet::new();
        one_cpu.set(cpus()[0]);
        sched_setaffinity(None, &one_cpu).unwrap();
        let mut queues = [(); 2].map(|()| volume.threaded_queue(100).unwrap());

        let stall = disk.stall();
        queues
            .iter_mut()
            .for_each(|queue| start_reads(queue.as_mut(), 100));
        eventually(|| io_threads().len() == 64);
        drop(stall);
        queues
            .iter_mut()
            .for_each(|queue| assert_reads_succeed(queue.as_mut(), 100));
        let affinities = io_threads()
            .into_iter()
            .map(|id| sched_getaffinity(Some(id)).unwrap());
        assert!(affinities.eq([allowed; 64]));

        let stall = disk.stall();
        start_reads(queues[0].as_mut(), 1);
        eventually(|| disk.file_system.device.in_flight()[0] == 1);
        drop((queues, volume));
        eventually(|| io_threads().len() == 1);
        assert!(matches!(Member::file(&disk.file()), Err(OpenError::InUse)));
        drop(stall);
        eventually(|| io_threads().is_empty());
        Member::file(&disk.file()).unwrap();
    });
}

#[test]
fn queues_carry_on_when_the_process_may_start_no_more_threads() {
    in_own_process(|| {
        let scratch = Scratch::new();
        let volume = volume_at(&scratch.file());
        let read_with_no_new_threads = || {
            // The limit does not apply to root. Any other user fails to change, and need not.
            let _ = set_thread_uid(Uid::from_raw(65534));
            let mut queues = vec![volume.threaded_queue(64).unwrap()];
            // The host may refuse io_uring.
            queues.extend(volume.queue(64));
            let (current, maximum) = (Some(0), getrlimit(Resource::Nproc).maximum);
            setrlimit(Resource::Nproc, Rlimit { current, maximum }).unwrap();
            for mut queue in queues {
                start_reads(queue.as_mut(), 64);
                assert_reads_succeed(queue.as_mut(), 64);
                assert!(io_threads().len() <= 2);
            }
        };
        std::thread::scope(|scope| scope.spawn(read_with_no_new_threads).join().unwrap());
    });
}
