//! The cache's use of memory, threads and descriptors, and its errors on a host that limits them.
//! Each test runs in its own process.

use std::fs;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slabtier::{Cache, ErrorKind, Flash, GIB, MIB};

use crate::support::*;

fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

fn limit(resource: Resource, current: u64) {
    let (current, maximum) = (Some(current), getrlimit(resource).maximum);
    setrlimit(resource, Rlimit { current, maximum }).unwrap();
}

#[test]
fn close_and_drop_leave_nothing_running_open_or_mapped() {
    in_own_process(|| {
        let scratch = Scratch::new();
        let before = (open_descriptors(), threads());
        for round in 0..12 {
            let cache = scratch.hybrid().dram(100 * GIB).open().unwrap();
            let blocking = cache.blocking();
            (0..500).for_each(|id| blocking.insert(key(id), mixed_value(id)).unwrap());
            cache.spawn_on(0, |_| std::future::pending::<()>());
            match round % 3 {
                0 => blocking.close().unwrap(),
                1 => block_on(cache.close()).unwrap(),
                _ => drop((cache, blocking)),
            }
            assert_eq!(open_descriptors(), before.0);
            assert!(proc_status_bytes("VmSize:") < 20 * GIB);
            // The kernel lists a thread for a moment after it has been joined.
            eventually(|| threads() == before.1);
        }
    });
}

#[test]
fn an_open_that_fails_at_any_step_leaves_nothing_behind() {
    in_own_process(|| {
        let scratch = Scratch::new();
        let before = (open_descriptors(), threads());
        // One more descriptor each time takes `open` one step further.
        for spare in 0.. {
            limit(Resource::Nofile, before.0 as u64 + spare);
            let opened = scratch.hybrid().open();
            limit(Resource::Nofile, 1024);
            if let Ok(cache) = opened {
                // The portable backend has no rings, and so fewer steps that need a descriptor.
                let has_rings = cache.stats().shards_without_io_uring == 0;
                assert!(spare > if has_rings { 5 } else { 2 }, "{spare}");
                break;
            }
            assert!(!scratch.file().exists());
            eventually(|| (open_descriptors(), threads()) == before);
        }
    });
}

#[test]
fn a_limit_on_file_size_or_address_space_is_refused_with_the_cure() {
    in_own_process(|| {
        let scratch = Scratch::new();
        limit(Resource::Fsize, MIB);
        assert_fails(scratch.hybrid().open(), ErrorKind::NoSpace, &["ulimit -f"]);
        assert!(!scratch.file().exists());
        limit(Resource::As, 8 * GIB);
        assert_fails(
            dram_only().dram(100 * GIB).open(),
            ErrorKind::Host,
            &["lower `dram`"],
        );
    });
}

#[test]
fn threads_come_and_go_by_the_thousand_without_leaking() {
    in_own_process(|| {
        let blocking = dram_only().max_items(100).open().unwrap().blocking();
        let visit = |count: usize| {
            for id in 0..count {
                let blocking = blocking.clone();
                let calls = move || {
                    blocking
                        .insert(key(id), "v")
                        .and(blocking.get_many((0..40).map(key)))
                };
                std::thread::spawn(calls).join().unwrap().unwrap();
            }
            (proc_status_bytes("VmRSS:"), open_descriptors())
        };
        let (before, after) = (visit(500), visit(5000));
        assert!(
            after.0 < before.0 + MIB && after.1 == before.1,
            "{before:?} grew to {after:?}"
        );
    });
}

#[test]
fn resident_memory_keeps_to_the_budget_as_sizes_shift() {
    in_own_process(|| {
        const BUDGET: u64 = 48 * MIB;
        let scratch = Scratch::new();
        // The first cache brings the code into memory.
        push_to_flash(&scratch.hybrid().open().unwrap());
        let before = proc_status_bytes("VmRSS:");
        let builder = Cache::builder().dram(BUDGET).shards(1);
        let cache = builder
            .flash(Flash::file(scratch.file(), GIB))
            .open()
            .unwrap();
        let load = cache.spawn_on(0, |local| async move {
            let (bytes, mut id) = (value(0, 200_000), 0u64);
            // Tiny items last, so that the index has to grow in a cache that is full.
            for (len, budgets) in [(100_000, 3), (3000, 3), (200, 3), (8, 1)] {
                for _ in 0..budgets * BUDGET / (len + 8) {
                    id += 1;
                    local
                        .insert(id.to_le_bytes(), &bytes[..len as usize])
                        .await
                        .unwrap();
                    if id % 2048 == 0 {
                        let older = (0..32).map(|nth| (id / 2 - 32 * nth).to_le_bytes());
                        local.get_many(older).await.unwrap();
                    }
                }
            }
        });
        block_on(load).unwrap();
        let grown = proc_status_bytes("VmHWM:") - before;
        assert!(
            BUDGET * 3 / 4 < grown && grown <= BUDGET,
            "{grown} bytes of {BUDGET}"
        );
    });
}
