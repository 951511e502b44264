//! Devices that stall, fill up and recover, and hosts that only seem to have such a device.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use futures_lite::future::{yield_now, zip};
use rustix::fs::{FallocateFlags, fallocate};
use slabtier::{Builder, Cache, Flash, MIB, Policy};

use crate::support::*;

#[test]
fn flash_gets_on_a_core_that_a_task_keeps_busy_are_slow_hits() {
    const GETS: usize = 128;
    let scratch = Scratch::new();
    let cache = scratch.hybrid().dram(64 * MIB).shards(1).open().unwrap();
    let items = (0..GETS).map(|id| (key(id), value(id, 5000)));
    cache.blocking().insert_many(items).unwrap();
    push_to_flash(&cache);

    let hits = cache.spawn_on(0, |local| async move {
        let hold_core = async {
            for _ in 0..35 {
                std::thread::sleep(Duration::from_millis(100));
                yield_now().await;
            }
        };
        let gets = (0..GETS).map(async |id| {
            let item = local.get(key(id)).await.unwrap();
            item.is_some_and(|item| *item == value(id, 5000))
        });
        zip(futures_util::future::join_all(gets), hold_core).await.0
    });
    let hits = block_on(hits).unwrap().into_iter().filter(|&is_hit| is_hit);
    let stats = cache.stats();
    assert_eq!(
        (hits.count(), stats.flash_errors, stats.lost_flash_error),
        (GETS, 0, 0)
    );
}

/// A small tmpfs with a flash file, which can run out of space under that file.
struct SmallDisk(Scratch);

impl SmallDisk {
    const FLASH_BYTES: u64 = 16 * MIB;

    /// Returns `None` if this process cannot mount. See [`skip`].
    fn new() -> Option<Self> {
        let (scratch, options) = (Scratch::new(), ["-t", "tmpfs", "-o", "size=20m", "tmpfs"]);
        run_or_skip(tool("mount").args(options).arg(scratch.folder()))?;
        Some(Self(scratch))
    }

    fn builder(&self) -> Builder {
        let flash = Flash::file(self.0.file(), Self::FLASH_BYTES).wait_when_busy(true);
        (dram_only().shards(1).max_items(10).policy(Policy::Lru)).flash(flash)
    }

    fn ballast(&self) -> PathBuf {
        self.0.folder().join("ballast")
    }

    /// Calls `fallocate` on all of the flash file but its first MiB.
    fn allocate(&self, flags: FallocateFlags) {
        let file = File::options().write(true).open(self.0.file()).unwrap();
        fallocate(
            file,
            flags | FallocateFlags::KEEP_SIZE,
            MIB,
            Self::FLASH_BYTES - MIB,
        )
        .unwrap();
    }

    /// A file that still has a hole when its cache closes is taken for truncated, and is emptied.
    fn fill_hole(&self) {
        self.allocate(FallocateFlags::empty());
    }

    /// Gives the space of most of the flash file to another file, and writes until flash is off.
    /// The file's first MiB can still be written, and all of it can still be read.
    fn fill(&self, cache: &Cache) {
        self.allocate(FallocateFlags::PUNCH_HOLE);
        fs::write(self.ballast(), vec![1; 20 * MIB as usize]).unwrap_err();
        let mut ids = 1000..;
        eventually(|| {
            let items = ids.by_ref().take(20).map(|id| (key(id), mixed_value(id)));
            cache.blocking().insert_many(items).unwrap();
            cache.blocking().flush().unwrap();
            cache.stats().flash_shards_off == 1
        });
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = tool("umount").arg("--lazy").arg(self.0.folder()).status();
    }
}

fn store(cache: &Cache, ids: std::ops::Range<usize>, version: usize) {
    let items = ids.map(|id| (key(id), mixed_value(id + 2 * version)));
    cache.blocking().insert_many(items).unwrap();
    cache.blocking().flush().unwrap();
}

/// Counts the hits, each of which must have `version`.
fn count_hits(cache: &Cache, ids: std::ops::Range<usize>, version: usize) -> usize {
    let is_hit = |&id: &usize| {
        let item = cache.blocking().get(key(id)).unwrap();
        item.inspect(|item| assert!(**item == mixed_value(id + 2 * version)))
            .is_some()
    };
    ids.filter(is_hit).count()
}

#[test]
fn flash_comes_back_in_an_idle_cache_when_a_full_disk_is_freed() {
    static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

    struct Log;

    impl Write for Log {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            LOG.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    in_own_process(|| {
        let Some(disk) = SmallDisk::new() else {
            return;
        };
        tracing_subscriber::fmt().with_writer(|| Log).init();
        let cache = disk.builder().open().unwrap();
        store(&cache, 0..200, 0);
        disk.fill(&cache);
        store(&cache, 0..200, 1);
        store(&cache, 500..520, 0);
        let errors = cache.stats().flash_errors;
        // The first probe finds the disk still full.
        eventually(|| cache.stats().flash_errors > errors);
        assert_eq!(cache.stats().flash_shards_restored, 0);

        fs::remove_file(disk.ballast()).unwrap();
        eventually(|| cache.stats().flash_shards_off == 0);
        assert_eq!(cache.stats().flash_shards_restored, 1);
        assert_eq!(count_hits(&cache, 0..200, 1), 0);
        store(&cache, 100..200, 2);
        assert_eq!(count_hits(&cache, 0..200, 2), 100);
        disk.fill_hole();
        cache.blocking().close().unwrap();
        let cache = disk.builder().open().unwrap();
        assert_eq!(count_hits(&cache, 0..200, 2), 100);

        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        for (level, words) in [("ERROR", "switched off"), ("INFO", "switched on again")] {
            let is_it = |line: &&str| line.contains(level) && line.contains(words);
            assert_eq!(log.lines().filter(is_it).count(), 1, "{words} in {log}");
        }
    });
}

#[test]
fn a_close_while_flash_is_off_leaves_nothing_from_before() {
    let Some(disk) = SmallDisk::new() else {
        return;
    };
    let cache = disk.builder().close_deadline(HOUR).open().unwrap();
    store(&cache, 0..200, 0);
    disk.fill(&cache);
    store(&cache, 0..200, 1);
    store(&cache, 500..520, 0);
    // The cache closes before its next probe can find the space.
    fs::remove_file(disk.ballast()).unwrap();
    disk.fill_hole();
    // Whether the index can be saved depends on what was staged when flash was switched off.
    with_timeout(move || drop(cache.blocking().close()));
    assert_eq!(count_hits(&disk.builder().open().unwrap(), 0..200, 1), 0);
}
