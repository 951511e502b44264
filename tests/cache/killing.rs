//! A child process is killed at random moments, and each reopened cache is checked against the
//! writes that had returned. `KILLS=1000` makes a long run. The seeds depend on that count.
//!
//! The child's writes are generated from a seed, and it records in a file how many have returned.
//! The parent can therefore work out what every key must hold.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use slabtier::{Builder, Flash, Local, MIB, Pool};

use crate::support::*;

const CHILD: &str = "SLABTIER_TEST_CHILD";
const KEYS: usize = 30_000;
/// After this many writes the child closes its cache, so that some kills land during a close.
const WRITES: u64 = 6000;
const CHAIN_BYTES: usize = 100_000;

fn builder(folder: &Path, has_flash: bool) -> Builder {
    let builder = dram_only()
        .dram(12 * MIB)
        .cores([cpus()[0]])
        .pool(Pool::new("odd", 5 * MIB));
    let flash = Flash::file(folder.join("cache.bin"), 48 * MIB);
    let builder = if has_flash {
        builder.flash(flash)
    } else {
        builder
    };
    builder.state_dir(folder.join("memory/state"))
}

#[derive(Clone, Copy)]
enum Write {
    /// A value of this seed and length.
    Insert(usize, usize),
    /// One change that spans the pieces of a chain.
    Edit(usize),
    Remove,
}

fn writes(seed: u64) -> impl Iterator<Item = (usize, Write)> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let (id, seed) = (
            if rng.bool() {
                rng.usize(..2000)
            } else {
                rng.usize(..KEYS)
            },
            rng.usize(..),
        );
        match rng.u8(..100) {
            0 => (id % 8, Write::Insert(seed, CHAIN_BYTES)),
            1..4 => (id % 8, Write::Edit(seed)),
            4..16 => (id.max(8), Write::Remove),
            16..36 => (id.max(8), Write::Insert(seed, rng.usize(2048..6000))),
            _ => (id.max(8), Write::Insert(seed, rng.usize(8..900))),
        }
    })
}

fn pools(cache: &Local) -> [Local; 2] {
    [cache.clone(), cache.pool("odd").unwrap()]
}

/// Opens the cache, runs `work` on its core and closes it. Running there means that most kills land
/// in the shards' code.
fn run<T: Send + 'static>(
    builder: Builder,
    work: impl AsyncFnOnce(Local) -> T + Send + 'static,
) -> T {
    block_on(builder.open().unwrap().spawn_on(0, |local| work(local))).unwrap()
}

async fn perform(pools: &[Local; 2], (id, write): (usize, Write)) {
    let pool = &pools[id % 2];
    match write {
        Write::Insert(seed, len) => pool.insert(key(id), value(seed, len)).await.unwrap(),
        Write::Edit(seed) => {
            _ = pool
                .write_at(key(id), 0, value(seed, CHAIN_BYTES))
                .await
                .unwrap()
        }
        Write::Remove => pool.remove(key(id)).await.unwrap(),
    }
}

/// Performs the writes. After each, records how many have returned and how many items DRAM holds.
async fn run_child(cache: Local, progress: File, seed: u64, has_flash: bool) {
    let pools = pools(&cache);
    for (returned, (id, write)) in (1..=WRITES).zip(writes(seed)) {
        perform(&pools, (id, write)).await;
        let items = if has_flash {
            0
        } else {
            cache.stats().dram_items
        };
        progress
            .write_all_at(&(items << 32 | returned).to_le_bytes(), 0)
            .unwrap();
        drop(pools[id % 2].get(key(id / 3)).await.unwrap());
    }
}

/// The seed and the length of what each key holds, if anything.
type Model = Vec<Option<(usize, usize)>>;

fn apply(held: &mut Option<(usize, usize)>, write: Write) {
    *held = match write {
        Write::Insert(seed, len) => Some((seed, len)),
        Write::Edit(seed) => held.map(|_| (seed, CHAIN_BYTES)),
        Write::Remove => None,
    };
}

/// Checks every key against `model`, allowing for the write that may have been in flight, and
/// removes lost items from `model`. Returns how many items were expected and how many were found.
async fn check(cache: &Local, model: &mut Model, (in_flight, write): (usize, Write)) -> [usize; 2] {
    let (pools, mut counts) = (pools(cache), [0; 2]);
    for (nth, pool) in pools.iter().enumerate() {
        let ids: Vec<usize> = (nth..KEYS).step_by(2).collect();
        for ids in ids.chunks(64) {
            for (&id, found) in ids
                .iter()
                .zip(pool.get_many(ids.iter().map(|&id| key(id))).await.unwrap())
            {
                let is_right = |held: Option<(usize, usize)>| {
                    held.map(|(seed, len)| value(seed, len)).as_deref() == found.as_deref()
                };
                counts[0] += usize::from(model[id].is_some());
                counts[1] += usize::from(found.is_some());
                if id == in_flight && !is_right(model[id]) {
                    apply(&mut model[id], write);
                }
                model[id].take_if(|_| found.is_none());
                assert!(is_right(model[id]), "key {id} is stale or wrong");
            }
        }
    }
    counts
}

/// Runs the current test in a new process, as the child for `seed`.
fn start_child(seed: u64, folder: &Path) -> Child {
    Command::new(std::env::current_exe().unwrap())
        .args([
            std::thread::current().name().unwrap(),
            "--exact",
            "--include-ignored",
        ])
        .env(CHILD, format!("{seed} {}", folder.display()))
        .stdout(Stdio::null())
        .spawn()
        .unwrap()
}

/// The seed and the folder that this process was started with, if it is a child.
fn task_of_child() -> Option<(u64, PathBuf)> {
    let task = std::env::var(CHILD).ok()?;
    let (seed, folder) = task.split_once(' ').unwrap();
    Some((seed.parse().unwrap(), folder.into()))
}

fn kill(mut child: Child) {
    child.kill().unwrap();
    let code = child.wait().unwrap().code();
    assert!(code.is_none_or(|code| code == 0), "the child failed");
}

/// Returns the smallest share of its items that the cache recovered after any kill.
fn kill_and_check(has_flash: bool, kills: u64) -> f64 {
    if let Some((seed, folder)) = task_of_child() {
        let folder = folder.as_path();
        let progress = File::options()
            .write(true)
            .open(folder.join("memory/progress"))
            .unwrap();
        run(builder(folder, has_flash), async move |cache| {
            run_child(cache, progress, seed, has_flash).await
        });
        return 1.0;
    }
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(kills));
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    std::os::unix::fs::symlink(memory.path(), scratch.folder().join("memory")).unwrap();
    let (progress, mut model) = (memory.path().join("progress"), vec![None; KEYS]);
    let read_progress = || u64::from_le_bytes(fs::read(&progress).unwrap().try_into().unwrap());
    let returned = || read_progress() % (1 << 32);
    let (mut min_share, mut kills_by_phase) = (1.0f64, [0; 3]);
    // Full tiers from the start, so that kills meet eviction, merges and reclaim.
    model = run(builder(scratch.folder(), has_flash), async move |cache| {
        for (id, write) in writes(u64::MAX)
            .take(40_000)
            .filter(|(_, write)| matches!(write, Write::Insert(..)))
        {
            perform(&pools(&cache), (id, write)).await;
            apply(&mut model[id], write);
        }
        check(&cache, &mut model, (KEYS, Write::Remove)).await;
        model
    });

    for seed in (0..kills).map(|nth| kills << 32 | nth) {
        fs::write(&progress, 0u64.to_le_bytes()).unwrap();
        let mut child = start_child(seed, scratch.folder());
        let (target, micros) = match rng.u8(..8) {
            0 | 1 => (0, 60_000),
            2 => (WRITES, 10_000),
            _ => (rng.u64(1..WRITES), 1000),
        };
        eventually(|| returned() >= target || child.try_wait().unwrap().is_some());
        std::thread::sleep(Duration::from_micros(rng.u64(..micros)));
        kill(child);

        let (mut writes, count) = (writes(seed), returned());
        kills_by_phase[usize::from(count > 0) + usize::from(count == WRITES)] += 1;
        writes
            .by_ref()
            .take(count as usize)
            .for_each(|(id, write)| apply(&mut model[id], write));
        let in_flight = writes.next().unwrap();
        let (expected, found);
        (model, [expected, found]) =
            run(builder(scratch.folder(), has_flash), async move |cache| {
                let recovery = cache.recovery();
                assert_eq!(
                    recovery
                        .dram
                        .cold
                        .or(recovery.flash.and_then(|flash| flash.cold)),
                    None,
                    "kill {seed}"
                );
                let counts = check(&cache, &mut model, in_flight).await;
                (model, counts)
            });
        // The model knows nothing of evictions. Without flash, the child's own count says what it had.
        let cached = match read_progress() >> 32 {
            0 => expected,
            items => items as usize,
        };
        min_share = min_share.min(found as f64 / cached as f64);
    }
    println!(
        "kills before, among and after the writes: {kills_by_phase:?}; least share found: {min_share:.3}"
    );
    min_share
}

fn kills(default: u64) -> u64 {
    std::env::var("KILLS").map_or(default, |kills| kills.parse().unwrap())
}

#[test]
fn both_tiers_recover_current_values_after_each_kill() {
    // Items that the child evicted from both tiers before the kill also count as not recovered.
    assert!(kill_and_check(true, kills(20)) >= 0.95);
}

#[test]
fn dram_alone_recovers_current_values_after_each_kill() {
    assert!(kill_and_check(false, kills(10)) >= 0.95);
}

/// The child writes keys in order, to a write-once pool and to another, and records how many it has flushed.
#[test]
fn without_a_state_directory_only_write_once_items_outlast_each_kill() {
    const BATCH: usize = 50;
    /// Flash holds this many of the newest items at any time.
    const RECENT: usize = 400;
    let open = |folder: &Path| {
        let builder = dram_only().flash(Flash::file(folder.join("cache.bin"), 32 * MIB));
        let blocks = Pool::new("blocks", 8 * MIB)
            .write_once(true)
            .write_through(true);
        let cache = builder.pool(blocks).open().unwrap().blocking();
        (
            cache.pool("blocks").unwrap(),
            cache.with_write_through(true),
        )
    };
    let block = |id: usize| {
        value(
            id,
            if id % 200 == 7 {
                CHAIN_BYTES
            } else {
                id * 7919 % 6000
            },
        )
    };
    let flushed = |folder: &Path| {
        usize::from_le_bytes(
            fs::read(folder.join("progress"))
                .unwrap()
                .try_into()
                .unwrap(),
        )
    };
    if let Some((seed, folder)) = task_of_child() {
        let progress = File::options()
            .write(true)
            .open(folder.join("progress"))
            .unwrap();
        let (first, (blocks, other)) = (flushed(&folder), open(&folder));
        for id in first..first + 20 * BATCH {
            blocks.insert(key(id), block(id)).unwrap();
            other
                .insert(key(id % RECENT), value(seed as usize, 300 + id % 2 * 5000))
                .unwrap();
            if (id + 1) % BATCH == 0 {
                blocks.flush().unwrap();
                progress.write_all_at(&(id + 1).to_le_bytes(), 0).unwrap();
            }
        }
        return;
    }
    let (scratch, kills) = (Scratch::new(), kills(15));
    let (folder, mut rng, mut least_found) = (scratch.folder(), Rng::with_seed(kills), RECENT);
    fs::write(folder.join("progress"), 0usize.to_le_bytes()).unwrap();
    drop(open(folder));
    for seed in 0..kills {
        let (target, mut child) = (
            flushed(folder) + BATCH * rng.usize(..=20),
            start_child(seed, folder),
        );
        eventually(|| flushed(folder) >= target || child.try_wait().unwrap().is_some());
        std::thread::sleep(Duration::from_micros(rng.u64(..20_000)));
        kill(child);

        let (end, (blocks, other)) = (flushed(folder), open(folder));
        let mut found = RECENT.saturating_sub(end);
        for id in end.saturating_sub(10 * RECENT)..end + BATCH {
            let item = blocks.peek(key(id)).unwrap();
            assert!(
                item.as_ref().is_none_or(|item| **item == *block(id)),
                "kill {seed}, key {id}"
            );
            found += usize::from(item.is_some() && (end.saturating_sub(RECENT)..end).contains(&id));
        }
        least_found = least_found.min(found);
        let others = other.get_many((0..RECENT).map(key)).unwrap();
        for item in others.into_iter().flatten() {
            assert!(!other.recovery().was_killed, "kill {seed}");
            assert!(
                *item == *value(seed as usize, item.len()),
                "kill {seed} left a stale value"
            );
        }
        other.clear().unwrap();
    }
    println!("the fewest of the {RECENT} newest items found: {least_found}");
    assert!(least_found >= RECENT * 99 / 100);
}

#[test]
fn a_kill_while_the_cache_opens_after_a_reboot_leaves_flash_warm() {
    if let Some((_, folder)) = task_of_child() {
        let _cache = builder(&folder, true).open().unwrap();
        return std::thread::sleep(HANG_TIMEOUT);
    }
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(1));
    let (folder, state) = (scratch.folder(), scratch.folder().join("memory/state"));
    fs::create_dir(folder.join("memory")).unwrap();
    let cache = builder(folder, true)
        .write_through(true)
        .open()
        .unwrap()
        .blocking();
    cache
        .insert_many((0..1000).map(|id| (key(id), mixed_value(id))))
        .unwrap();
    cache.close().unwrap();
    for seed in 0..kills(10) {
        fs::remove_dir_all(&state).unwrap();
        let child = start_child(seed, folder);
        let deadline = std::time::Instant::now() + HANG_TIMEOUT;
        // The first file appears as recovery starts, which takes less time than a sleep.
        while fs::read_dir(&state).map_or(0, Iterator::count) == 0 {
            assert!(
                std::time::Instant::now() < deadline,
                "the child does not open the cache"
            );
        }
        std::thread::sleep(Duration::from_micros(rng.u64(..3000)));
        kill(child);
        let cache = builder(folder, true).open().unwrap().blocking();
        assert_eq!(
            cache.keys().count(),
            1000,
            "kill {seed}: {}",
            cache.recovery()
        );
    }
}
