//! Every feature at once, with checked values. `make soak` runs it for 20 minutes, and then also
//! requires that memory and descriptors have stayed flat.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slabtier::{
    Admission, Blocking, Cache, Cursor, Engines, Error, Flash, GIB, MIB, MemoryMonitor, Policy,
    Pool, Reclaim, Reinsertion, Result, Update, WriteBudget,
};

use crate::support::*;

const DRAM_BYTES: u64 = 64 * MIB;
const KEYS: usize = 40_000;
const SAMPLES: u32 = 20;
const MAX_GROWTH_BYTES: u64 = 4 * MIB;

fn open(scratch: &Scratch, state: &std::path::Path, removals: Arc<AtomicU64>) -> Cache {
    let members = ["a", "b"].map(|name| scratch.folder().join(name));
    let engines = Engines::new()
        .reclaim(Reclaim::Lru)
        .reinsertion(Reinsertion::Hits(1));
    let flash = Flash::striped_files(members, 128 * MIB)
        .engines(engines)
        .add_engines(30, Engines::new().pool("named"))
        .flush_executors(2)
        .admission(Admission::learned(0.05).or(Admission::reject_first()))
        .write_budget(WriteBudget::bytes_per_day(4000 * GIB));
    #[cfg(feature = "aes")]
    let flash = flash.encryption(slabtier::AesXts::new(&[7; 32]));
    let named = Pool::new("named", 16 * MIB).policy(Policy::TinyLfu);
    let builder = dram_only()
        .dram(DRAM_BYTES)
        .flash(flash)
        .state_dir(state)
        .versions(true)
        .pool(named.bounds(8 * MIB..=24 * MIB))
        .compact::<u64, u64>("compact", MIB)
        .memory_monitor(MemoryMonitor::resident(GIB..=2 * GIB))
        .on_removal(move |_| _ = removals.fetch_add(1, Relaxed));
    builder.open().unwrap()
}

/// One client, which alone writes its keys and so knows what each may hold. `$wait` is `await` or
/// nothing.
macro_rules! client {
    ($handle:expr, $number:expr, $stop:expr $(, $wait:tt)?) => {{
        let (cache, mut rng) = ($handle, Rng::with_seed($number as u64));
        let compact = cache.compact::<u64, u64>("compact")?;
        // The seed and the length of each key's value.
        let mut model: Vec<Option<(usize, usize)>> = vec![None; KEYS];
        let key_of = |id: usize| format!("{}:{id}", $number);
        while !$stop.load(Relaxed) {
            let among = if rng.bool() { KEYS / 40 } else { KEYS };
            let (id, seed) = (rng.usize(..among), rng.usize(..));
            let len = match rng.u16(..2000) {
                0 => 1_200_000,
                1..200 => rng.usize(2048..12_000),
                _ => rng.usize(..600),
            };
            let check = |id: usize, found: Option<&[u8]>| {
                let held = || model[id].map(|(seed, len)| value(seed, len));
                assert!(found.is_none() || found == held().as_deref(), "{} is stale or wrong", key_of(id));
            };
            let (key, new) = (key_of(id), || value(seed, len));
            let has_written = match rng.u8(..24) {
                0..6 => cache.insert(&key, new())$(.$wait)?.map(|()| true)?,
                6 => cache.insert_with_ttl(&key, new(), Duration::from_millis(rng.u64(..3000)))$(.$wait)?.map(|()| true)?,
                7 => cache.insert_many([(&key, new())])$(.$wait)?.map(|()| true)?,
                8 => cache.insert_if_absent(&key, new())$(.$wait)??,
                9 => {
                    let mut draft = cache.allocate(&key, len)$(.$wait)??;
                    draft.copy_from_slice(&new());
                    cache.publish(draft)$(.$wait)?.map(|()| true)?
                }
                10 => match cache.get_with_version(&key)$(.$wait)?? {
                    Some((_, version)) => cache.compare_and_swap(&key, version, new())$(.$wait)??,
                    None => false,
                },
                11 => {
                    let change = |old: Option<&[u8]>| {
                        check(id, old);
                        Update::Set(new())
                    };
                    cache.update(&key, change)$(.$wait)?.map(|()| true)?
                }
                12 => {
                    cache.remove(&key)$(.$wait)??;
                    model[id] = None;
                    false
                }
                13 => {
                    let (map, field) = (format!("{}:map:{}", $number, id % 50), (id % 1000).to_le_bytes());
                    cache.ordered_insert(&map, field, seed.to_le_bytes())$(.$wait)??;
                    let found = cache.ordered_get(&map, field)$(.$wait)??;
                    assert!(found.is_none_or(|found| found == seed.to_le_bytes()));
                    false
                }
                14 => {
                    let (key, value) = (($number * KEYS + id) as u64, seed as u64);
                    cache.compact_insert(&compact, &key, &value)$(.$wait)??;
                    assert!(cache.compact_get(&compact, &key)$(.$wait)??.is_none_or(|found| found == value));
                    false
                }
                15 => {
                    let ids: Vec<usize> = (0..20).map(|_| rng.usize(..KEYS)).collect();
                    let keys: Vec<String> = ids.iter().map(|&id| key_of(id)).collect();
                    let items = cache.get_many(keys)$(.$wait)??;
                    ids.iter().zip(items).for_each(|(&id, item)| check(id, item.as_deref()));
                    false
                }
                _ => {
                    check(id, cache.get(&key)$(.$wait)??.as_deref());
                    false
                }
            };
            if has_written {
                model[id] = Some((seed, len));
            }
        }
        Ok::<(), Error>(())
    }};
}

/// One round of administrative calls. Each round runs on a new thread.
fn operate(cache: &Blocking, round: u64) -> Result<()> {
    cache.add_pool(
        Pool::new("passing", 4 * MIB).policy(Policy::ALL[round as usize % Policy::ALL.len()]),
    )?;
    let pool = cache.pool("passing")?;
    for id in 0..200 {
        let loaded =
            pool.get_or_load(key(id), || Ok::<_, Error>(value(round as usize, 100 + id)))?;
        assert!(*loaded == value(round as usize, 100 + id));
    }
    let mut cursor = Cursor::default();
    for _ in 0..100 {
        cache.next_item(&mut cursor)?;
    }
    cache.start_get(key(0)).wait()?;
    cache.remove_pool("passing")?;
    cache.resize_dram(DRAM_BYTES * 3 / 4)?;
    cache.resize_dram(DRAM_BYTES)?;
    assert!(cache.snapshot()?.to_prometheus().contains("named"));
    cache.flush()
}

/// Runs the workload for `duration`. Returns the resident bytes and the number of open descriptors,
/// sampled at even intervals.
fn soak(duration: Duration) -> Vec<(u64, usize)> {
    let (scratch, memory) = (Scratch::new(), tempfile::tempdir_in("/dev/shm").unwrap());
    let (stop, removals) = (
        Arc::new(AtomicBool::new(false)),
        Arc::<AtomicU64>::default(),
    );
    let cache = open(&scratch, memory.path(), removals.clone());
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .build()
        .unwrap();
    let (blocking, named) = (cache.blocking(), cache.pool("named").unwrap());
    let stops = [(); 2].map(|()| stop.clone());
    let [thread_stop, task_stop] = stops;
    let thread = thread::spawn(move || client!(blocking, 2, thread_stop));
    let task = runtime.spawn(async move { client!(named, 3, task_stop, await) });
    let locals = [0, 1].map(|shard| {
        let stop = stop.clone();
        cache.spawn_on(shard, move |local| async move {
            client!(local, shard, stop, await)
        })
    });

    let (started, mut samples, mut round) = (Instant::now(), Vec::new(), 0);
    while samples.len() < SAMPLES as usize {
        let operator = cache.blocking();
        thread::spawn(move || operate(&operator, round))
            .join()
            .unwrap()
            .unwrap();
        round += 1;
        thread::sleep(duration / 600);
        while samples.len() < SAMPLES as usize
            && started.elapsed() >= duration * (samples.len() as u32 + 1) / SAMPLES
        {
            let descriptors = open_descriptors();
            samples.push((proc_status_bytes("VmRSS:"), descriptors));
        }
    }
    stop.store(true, Relaxed);
    thread.join().unwrap().unwrap();
    block_on(task).unwrap().unwrap();
    locals
        .into_iter()
        .for_each(|task| block_on(task).unwrap().unwrap());

    let stats = cache.stats();
    println!(
        "{} gets, {} from DRAM and {} from flash; {} writes; {} bytes to flash; {round} changes of pools",
        stats.gets, stats.dram_hits, stats.flash_hits, stats.inserts, stats.flash_bytes_written
    );
    assert!(
        stats.dram_hits > 0 && removals.load(Relaxed) > 0 && stats.flash_errors == 0,
        "{stats:?}"
    );
    samples
}

#[test]
fn all_features_work_together() {
    with_timeout(|| drop(soak(Duration::from_secs(2))));
}

#[test]
#[ignore = "run by `make soak`"]
fn memory_and_descriptors_stay_flat() {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .init();
    let minutes = std::env::var("MINUTES").map_or(20, |minutes| minutes.parse().unwrap());
    let samples = soak(Duration::from_secs(60 * minutes));
    let (resident, descriptors): (Vec<u64>, Vec<usize>) = samples.into_iter().unzip();
    let mebibytes: Vec<u64> = resident.iter().map(|bytes| bytes / MIB).collect();
    println!("resident MiB: {mebibytes:?}\ndescriptors: {descriptors:?}");
    let (early, late) = resident.split_at(resident.len() / 4);
    assert!(late.iter().max().unwrap() <= &(early.iter().max().unwrap() + MAX_GROWTH_BYTES));
    // The memory monitor has a file open for a moment.
    assert!(descriptors.iter().max().unwrap() - descriptors.iter().min().unwrap() <= 1);
}
