//! A state directory on a tmpfs: running out of space, and huge pages.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use slabtier::{Blocking, Builder, ErrorKind, KIB, MIB, Pool};

use crate::support::*;

/// A tmpfs that only this descriptor leads to, so that it goes even if the process is killed.
struct Tmpfs(File);

impl Tmpfs {
    /// Returns `None` if this process cannot mount a file system. See [`skip`].
    fn new(options: &str) -> Option<Self> {
        let scratch = Scratch::new();
        let arguments = ["-t", "tmpfs", "-o", options, "slabtier-test"];
        run_or_skip(tool("mount").args(arguments).arg(scratch.folder()))?;
        let root = File::open(scratch.folder());
        run_or_skip(tool("umount").arg("--lazy").arg(scratch.folder()))?;
        Some(Self(root.unwrap()))
    }

    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.0.as_raw_fd()).into()
    }

    fn builder(&self) -> Builder {
        dram_only().state_dir(self.path("state"))
    }

    fn used_bytes(&self) -> u64 {
        let system = rustix::fs::fstatvfs(&self.0).unwrap();
        (system.f_blocks - system.f_bfree) * system.f_frsize
    }

    /// Takes all the space that is left.
    fn fill(&self) {
        let mut options = File::options();
        let mut file = (options.create(true).append(true).open(self.path("filler"))).unwrap();
        let error = (0..).find_map(|_| file.write_all(&[1; 1 << 16]).err());
        assert_eq!(error.unwrap().kind(), io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }
}

/// Inserts about `bytes` in items of `value_bytes`, and checks that each can be read at once.
fn write(cache: &Blocking, bytes: u64, value_bytes: usize) {
    for id in 0..bytes as usize / value_bytes {
        let (key, value) = (format!("{value_bytes}:{id}"), value(id, value_bytes));
        cache.insert(&key, &value).unwrap();
        assert!(*cache.get(&key).unwrap().unwrap() == value, "{key}");
    }
}

#[test]
fn a_write_that_a_full_state_directory_has_no_memory_for_fails_and_names_it() {
    let Some(tmpfs) = Tmpfs::new("size=20m") else {
        return;
    };
    let cache = tmpfs.builder().shards(1).open().unwrap().blocking();
    let state = tmpfs.path("state");
    let words = ["state directory", state.to_str().unwrap(), "is full"];
    tmpfs.fill();
    assert_fails(cache.insert("k", "v"), ErrorKind::NoSpace, &words);
    assert_fails(cache.allocate("k", 100), ErrorKind::NoSpace, &words);
    let loaded = cache.get_or_load("k", || Ok::<_, io::Error>("loaded"));
    assert_eq!(&*loaded.unwrap(), b"loaded");

    tmpfs.free();
    cache.insert("k", "old").unwrap();
    tmpfs.fill();
    let large = vec![1; MIB as usize];
    assert_fails(cache.insert("k", &large), ErrorKind::NoSpace, &words);
    assert!(cache.get("k").unwrap().is_none(), "the old value is gone");

    tmpfs.free();
    cache.insert("k", &large).unwrap();
}

#[test]
fn a_cache_serves_within_its_slabs_while_its_tmpfs_is_full_and_then_grows() {
    for (dram, options) in [(16 * MIB, "size=20m"), (72 * MIB, "size=75m,huge=advise")] {
        let Some(tmpfs) = Tmpfs::new(options) else {
            return;
        };
        let builder = tmpfs.builder().dram(dram).pool(Pool::new("idle", 2 * MIB));
        let cache = builder.open().unwrap().blocking();
        write(&cache, 4 * MIB, 1000);
        tmpfs.fill();
        for value_bytes in [300, 20_000, 1000, 200_000] {
            write(&cache, 4 * MIB, value_bytes);
        }
        write(&cache.pool("idle").unwrap(), MIB, 1000);
        assert!(cache.stats().dram_bytes < 10 * MIB);

        tmpfs.free();
        write(&cache, dram, 5000);
        assert!(cache.stats().dram_bytes > dram * 2 / 3);
    }
}

#[test]
fn a_cache_shrinks_changes_its_pools_and_closes_on_a_full_tmpfs() {
    let Some(tmpfs) = Tmpfs::new("size=20m") else {
        return;
    };
    let cache = tmpfs.builder().open().unwrap().blocking();
    for name in ["gone", "kept"] {
        cache.add_pool(Pool::new(name, 4 * MIB)).unwrap();
        write(&cache.pool(name).unwrap(), 3 * MIB, 1000);
    }
    write(&cache, 6 * MIB, 1000);

    tmpfs.fill();
    cache.resize_dram(8 * MIB).unwrap();
    assert!(tmpfs.used_bytes() < 16 * MIB);
    tmpfs.fill();
    cache.resize_pool("kept", 3 * MIB).unwrap();
    tmpfs.fill();
    cache.remove_pool("gone").unwrap();
    tmpfs.fill();
    let items = cache.stats().dram_items;
    cache.close().unwrap();
    drop(cache);

    tmpfs.free();
    let cache = tmpfs.builder().open().unwrap().blocking();
    let recovery = cache.recovery();
    assert!(!recovery.was_killed && items > 1000);
    assert_eq!(recovery.dram.items, items);
    assert!(cache.pool("kept").is_ok());
    assert_fails(cache.pool("gone"), ErrorKind::NoSuchPool, &[]);
}

#[test]
fn a_pool_that_a_full_tmpfs_cannot_record_is_refused_and_the_others_are_kept() {
    let Some(tmpfs) = Tmpfs::new("size=70m") else {
        return;
    };
    let builder = || tmpfs.builder().dram(64 * MIB).shards(1);
    let cache = builder().open().unwrap().blocking();
    tmpfs.fill();
    // The record soon needs a second page.
    let name = |nth: usize| format!("{nth:060}");
    let pool = |nth: usize| Pool::new(name(nth), MIB).classes((1..=50).map(|step| step * 64));
    let (added, refused) = (0..60)
        .map(|nth| (nth, cache.add_pool(pool(nth))))
        .find(|(_, result)| result.is_err())
        .unwrap();
    assert_fails(refused, ErrorKind::NoSpace, &["state directory"]);
    drop(cache);

    tmpfs.free();
    let cache = builder().open().unwrap().blocking();
    assert!(added > 0 && (0..added).all(|nth| cache.pool(&name(nth)).is_ok()));
    assert_fails(cache.pool(&name(added)), ErrorKind::NoSuchPool, &[]);
}

/// The memory of this process that is on huge pages of a tmpfs.
fn huge_shared_bytes() -> u64 {
    let sums = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let mut lines = sums.lines();
    let line = lines.find_map(|line| line.strip_prefix("ShmemPmdMapped:"));
    let kib = line.unwrap().trim_end_matches("kB").trim();
    kib.parse::<u64>().unwrap() * KIB
}

#[test]
fn slabs_are_on_huge_pages_wherever_the_tmpfs_allows_them() {
    let size = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
    if size.ok().as_deref() != Some("2097152\n") {
        return skip("this test needs transparent huge pages of 2 MiB");
    }
    in_own_process(|| {
        for choice in ["advise", "within_size", "always"] {
            let Some(tmpfs) = Tmpfs::new(&format!("size=48m,huge={choice}")) else {
                return;
            };
            let builder = || tmpfs.builder().dram(40 * MIB).shards(1);
            let cache = builder().open().unwrap().blocking();
            write(&cache, 40 * MIB, 10_000);
            let huge_bytes = huge_shared_bytes();
            assert!(huge_bytes >= 24 * MIB, "{choice}: {huge_bytes}");
            assert!(tmpfs.used_bytes() <= 40 * MIB, "{choice}");
            drop(cache);

            let cache = builder().open().unwrap().blocking();
            // Opening returns the unused slabs of the first and the last huge page.
            let warm_bytes = huge_shared_bytes();
            assert!(warm_bytes >= huge_bytes - 4 * MIB, "{choice}: {warm_bytes}");
            cache.resize_dram(20 * MIB).unwrap();
            assert!(tmpfs.used_bytes() <= 20 * MIB, "{choice}");
        }
    });
}

#[test]
fn huge_pages_that_a_tmpfs_gives_unasked_do_not_swell_a_small_cache() {
    let Some(tmpfs) = Tmpfs::new("size=64m,huge=always") else {
        return;
    };
    let cache = tmpfs.builder().shards(8).open().unwrap().blocking();
    write(&cache, 20 * MIB, 2000);
    assert!(tmpfs.used_bytes() <= 16 * MIB, "{}", tmpfs.used_bytes());
}
