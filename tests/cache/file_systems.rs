//! Flash files on the usual file systems, and on one whose disk stalls.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustix::fs::OFlags;
use slabtier::{Cache, ErrorKind, Flash, MIB};
use slabtier_io::{IoBuf, Member, PAGE_BYTES};

use crate::devices::{assert_flash_round_trips, open};
use crate::loop_device::{FileSystem, STALL_PATIENCE, StallableDisk};
use crate::support::*;

/// Writes a file at `path` until its disk is full.
fn fill_disk(path: &Path) {
    let (file, noise) = (File::create(path).unwrap(), value(1, MIB as usize));
    let write = |mib: u64| file.write_all_at(&noise, mib * MIB);
    let error = (0..).find_map(|mib| write(mib).err()).unwrap();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    file.sync_all().unwrap();
}

/// How much of the file at `path` is in the page cache.
fn cached_bytes(path: &Path) -> Option<u64> {
    let options = ["--bytes", "--noheadings", "--output", "RES"];
    let bytes = run_or_skip(tool("fincore").args(options).arg(path))?;
    Some(bytes.trim().parse().unwrap())
}

#[test]
fn a_file_that_takes_most_of_its_disk_reopens_and_changes_size() {
    for kind in ["ext4", "xfs", "btrfs"] {
        let Some(disk) = FileSystem::new(kind, 512 * MIB, "defaults") else {
            continue;
        };
        let open_with = |mib: u64| open(Flash::file(disk.file(), mib * MIB));
        for (mib, is_warm) in [(280, false), (280, true), (300, true), (260, true)] {
            let cache = open_with(mib).unwrap_or_else(|error| panic!("{kind}: {error}"));
            assert_eq!(cache.blocking().get("k").unwrap().is_some(), is_warm);
            cache.blocking().insert("k", value(1, 5000)).unwrap();
            assert!(fs::metadata(disk.file()).unwrap().blocks() * 512 >= mib * MIB);
        }
        assert_fails(open_with(600), ErrorKind::NoSpace, &["free some"]);
        assert!(
            open_with(260)
                .unwrap()
                .blocking()
                .get("k")
                .unwrap()
                .is_some()
        );
    }
}

#[test]
fn a_sparse_copy_of_a_file_that_takes_most_of_its_disk_gets_its_space_back() {
    let Some(disk) = FileSystem::new("xfs", 512 * MIB, "defaults") else {
        return;
    };
    let flash = || Flash::file(disk.file(), 300 * MIB);
    drop(open(flash()).unwrap());
    let hole = ["--punch-hole", "--offset", "100M", "--length", "20M"];
    if run_or_skip(tool("fallocate").args(hole).arg(disk.file())).is_some() {
        drop(open(flash()).unwrap());
        assert!(fs::metadata(disk.file()).unwrap().blocks() * 512 >= 300 * MIB);
    }
}

#[test]
fn flash_is_rewritten_and_reopened_after_others_have_filled_its_disk() {
    for (kind, disk_mib) in [("ext4", 64), ("btrfs", 128), ("xfs", 300)] {
        let Some(disk) = FileSystem::new(kind, disk_mib * MIB, "defaults") else {
            continue;
        };
        let flash = || Flash::file(disk.file(), 24 * MIB);
        let cache = open(flash()).unwrap();
        fill_disk(&disk.folder().join("other"));
        for id in 0..2000 {
            cache.blocking().insert(key(id), value(id, 20_000)).unwrap();
        }
        push_to_flash(&cache);
        let stats = cache.stats();
        assert!(
            stats.flash_bytes_written > 32 * MIB && stats.flash_errors == 0,
            "{kind}: {stats:?}"
        );
        drop(cache);
        let cache = open(flash()).unwrap_or_else(|error| panic!("{kind}: {error}"));
        assert!(cache.blocking().get(key(1999)).unwrap().is_some());
    }
}

#[test]
fn buffered_io_is_reported_and_does_not_fill_the_page_cache() {
    for (options, is_direct) in [("data=ordered", true), ("data=journal", false)] {
        let Some(disk) = FileSystem::new("ext4", 256 * MIB, options) else {
            continue;
        };
        let cache = open(Flash::file(disk.file(), 96 * MIB)).unwrap();
        let (blocking, ids) = (cache.blocking(), 0..1500);
        ids.clone()
            .for_each(|id| blocking.insert(key(id), value(id, 20_000)).unwrap());
        push_to_flash(&cache);
        let after_writes = cached_bytes(&disk.file());
        for id in ids {
            let found = blocking.get(key(id)).unwrap();
            assert!(
                found.as_deref() == Some(&value(id, 20_000)),
                "{options}: key {id}"
            );
        }
        for bytes in after_writes.into_iter().chain(cached_bytes(&disk.file())) {
            assert!(bytes <= 4 * MIB, "{options}: {bytes} bytes are cached");
        }
        assert_flash_round_trips(&cache);
        blocking.close().unwrap();
        assert_eq!(Member::file(&disk.file()).unwrap().is_direct(), is_direct);
    }
}

/// A cache whose items are all on the flash of `disk`, except for one on each shard.
fn cache_on(disk: &StallableDisk, shards: usize) -> (Cache, Vec<String>) {
    let flash = Flash::file(disk.file(), 64 * MIB).wait_when_busy(true);
    let builder = dram_only().dram(64 * MIB).shards(shards).max_items(100);
    let cache = builder.flash(flash).open().unwrap();
    let items = (0..1000).map(|id| (key(id), value(id, 5000)));
    cache.blocking().insert_many(items).unwrap();
    push_to_flash(&cache);
    let hot_key = |shard: usize| keys_on(&cache, shard).nth(2000).unwrap();
    let hot_keys: Vec<String> = (0..shards).map(hot_key).collect();
    for key in &hot_keys {
        cache.blocking().insert(key, "hot").unwrap();
    }
    (cache, hot_keys)
}

/// Starts `gets` gets of items on flash on each shard's core, and then checks that a task on each
/// core gets a DRAM hit.
fn assert_hits_pass_flash_gets(
    cache: &Cache,
    disk: &StallableDisk,
    hot_keys: &[String],
    gets: usize,
) {
    let (started, starts) = mpsc::channel();
    for shard in 0..hot_keys.len() {
        let cold_keys: Vec<String> = keys_on(cache, shard).take(gets).collect();
        let started = started.clone();
        drop(cache.spawn_on(shard, move |local| async move {
            started.send(()).unwrap();
            futures_util::future::join_all(cold_keys.iter().map(|key| local.get(key))).await;
        }));
        assert_eq!(starts.recv_timeout(STALL_PATIENCE), Ok(()));
    }
    let device = &disk.file_system.device;
    eventually(|| device.in_flight()[0] >= device.queue_slots() / 4);
    // Give the cores time to hand the remaining reads to the kernel.
    thread::sleep(Duration::from_millis(200));
    for (shard, hot_key) in hot_keys.iter().cloned().enumerate() {
        let (hit, hits) = mpsc::channel();
        drop(cache.spawn_on(shard, move |local| async move {
            let _ = hit.send(local.get(hot_key).await.unwrap().is_some());
        }));
        assert_eq!(hits.recv_timeout(STALL_PATIENCE), Ok(true));
    }
}

#[test]
fn dram_hits_go_on_while_flash_gets_fill_the_queue_of_a_stalled_disk() {
    for (shards, gets) in [(1, 200), (4, 60)] {
        let Some(disk) = StallableDisk::new(64 * MIB) else {
            return;
        };
        let (cache, hot_keys) = cache_on(&disk, shards);
        let stall = disk.stall();
        assert_hits_pass_flash_gets(&cache, &disk, &hot_keys, gets);
        drop(stall);
        eventually(|| cache.blocking().get(key(999)).unwrap().is_some());
    }
}

#[test]
fn dram_hits_go_on_when_another_program_has_filled_the_queue_of_a_stalled_disk() {
    let Some(disk) = StallableDisk::new(64 * MIB) else {
        return;
    };
    let (cache, hot_keys) = cache_on(&disk, 1);
    let mut options = File::options();
    options
        .read(true)
        .custom_flags(OFlags::DIRECT.bits() as i32);
    let device = options.open(&disk.file_system.device.path).unwrap();
    thread::scope(|scope| {
        let _stall = disk.stall();
        let slots = disk.file_system.device.queue_slots();
        for page in 0..slots {
            let (device, offset) = (&device, (2 * page * PAGE_BYTES) as u64);
            scope.spawn(move || device.read_exact_at(&mut IoBuf::new(PAGE_BYTES), offset));
        }
        eventually(|| disk.file_system.device.in_flight().iter().sum::<usize>() >= slots - 2);
        assert_hits_pass_flash_gets(&cache, &disk, &hot_keys, 4);
    });
}
