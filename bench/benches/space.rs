//! Measures how well flash uses its space with default settings.
//!
//! `cargo bench -p slabtier-bench --bench space [-- PART...]`
//!
//! The parts are `fill`, `shift`, `dead`, `hot`, `hits`, `close` and `walk`, and the default is all. Any other
//! argument is a trace for `hits`, in the format `arc` or `u32be`. Only `close` and `walk` measure time, and `close`
//! needs fio.

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rand_distr::{Distribution, Zipf};
use rustix::fs::{FallocateFlags, fallocate};
use slabtier::{Builder, Cache, Flash, GIB, MIB};
use slabtier_bench::microbench::{
    KEY_BYTES, ScratchFile, args, key, on_first_shard, read_numeric_trace, seeded_rng, share,
};

const FLASH_BYTES: u64 = 256 * MIB;
const DRAM_BYTES: u64 = 16 * MIB;
/// How many keys are looked up to estimate how many of a range are there.
const PROBES: u64 = 5000;
/// Keeps the keys of different phases apart.
const PHASE_KEYS: u64 = 1 << 40;

fn builder(scratch: &ScratchFile, dram_bytes: u64, flash_bytes: u64) -> Builder {
    let flash = Flash::file(scratch.path(), flash_bytes).wait_when_busy(true);
    Cache::builder().dram(dram_bytes).shards(1).flash(flash)
}

/// A cache of one shard that drops no item for lack of time.
struct SpaceTest {
    cache: Cache,
    _scratch: ScratchFile,
}

impl SpaceTest {
    fn open(dram_bytes: u64, flash_bytes: u64) -> Result<Self> {
        let scratch = ScratchFile::create()?;
        let cache = (builder(&scratch, dram_bytes, flash_bytes)
            .warm_restart(false)
            .open())
        .with_context(|| format!("cannot open a cache on {}", scratch.describe()))?;
        Ok(Self {
            cache,
            _scratch: scratch,
        })
    }

    /// Writes three times the size of flash, and returns the share of flash that those items then take.
    fn fill(&self, phase: u64, value_bytes: usize) -> Result<f64> {
        let ids = phase * PHASE_KEYS..phase * PHASE_KEYS + items_in(3.0, value_bytes);
        insert(&self.cache, ids.clone(), value_bytes)?;
        let found_bytes = share_found(&self.cache, ids)? * 3.0 * FLASH_BYTES as f64;
        // All of DRAM counts as holding items that flash does not have.
        Ok((found_bytes - self.cache.stats().dram_bytes as f64) / FLASH_BYTES as f64)
    }
}

/// How many items add up to `share` of flash.
fn items_in(share: f64, value_bytes: usize) -> u64 {
    (FLASH_BYTES as f64 * share) as u64 / (KEY_BYTES + value_bytes) as u64
}

fn insert(cache: &Cache, ids: Range<u64>, value_bytes: usize) -> Result<()> {
    let value = vec![7; value_bytes];
    on_first_shard(cache, async move |local| {
        for id in ids {
            local.insert(key(id), &value).await?;
        }
        Ok(())
    })
}

/// The share of `ids` that `cache` has, estimated without promoting any item.
fn share_found(cache: &Cache, ids: Range<u64>) -> Result<f64> {
    let sample = ids
        .clone()
        .step_by((ids.end - ids.start).div_ceil(PROBES) as usize);
    let (cache, mut found) = (cache.blocking(), 0);
    for id in sample.clone() {
        found += u64::from(cache.peek(key(id))?.is_some());
    }
    Ok(share(found, sample.count() as u64))
}

/// Gets each of `ids`, and inserts those that miss. Returns the number of hits.
fn get_or_insert(
    cache: &Cache,
    ids: impl Iterator<Item = u64> + Send + 'static,
    value_bytes: usize,
) -> Result<u64> {
    let value = vec![7; value_bytes];
    on_first_shard(cache, async move |local| {
        let mut hits = 0;
        for id in ids {
            match local.get(key(id)).await?.is_some() {
                true => hits += 1,
                false => local.insert(key(id), &value).await?,
            }
        }
        Ok(hits)
    })
}

fn measure_fill() -> Result<()> {
    println!("share of flash that holds items");
    for value_bytes in [
        100, 300, 400, 480, 500, 1000, 1400, 2100, 4000, 16_000, 100_000, 1_000_000,
    ] {
        let filled = SpaceTest::open(DRAM_BYTES, FLASH_BYTES)?.fill(0, value_bytes)?;
        println!("{value_bytes:>10} B{:>8.1}%", 100.0 * filled);
    }
    Ok(())
}

fn measure_shift() -> Result<()> {
    println!("the same in one cache, as the size changes");
    let test = SpaceTest::open(DRAM_BYTES, FLASH_BYTES)?;
    for (phase, value_bytes) in (0..).zip([16_000, 300, 16_000, 1000]) {
        let before = test.cache.stats().flash_bytes_written;
        let filled = test.fill(phase, value_bytes)?;
        let amplification = share(
            test.cache.stats().flash_bytes_written - before,
            3 * FLASH_BYTES,
        );
        println!(
            "{value_bytes:>10} B{:>8.1}%  write amplification {amplification:.2}",
            100.0 * filled
        );
    }
    Ok(())
}

/// The sizes of two sets of values, in each combination of the engines.
const SIZE_PAIRS: [(usize, usize); 4] = [(8000, 8000), (100, 100), (100, 8000), (8000, 100)];

fn measure_dead_space() -> Result<()> {
    println!("items left in a third of flash, after overwrites of three times its size");
    for (kept_bytes, overwritten_bytes) in SIZE_PAIRS {
        let test = SpaceTest::open(DRAM_BYTES, FLASH_BYTES)?;
        let (kept, overwritten) = (
            0..items_in(0.23, kept_bytes),
            PHASE_KEYS..PHASE_KEYS + items_in(0.1, overwritten_bytes),
        );
        insert(&test.cache, kept.clone(), kept_bytes)?;
        (0..30).try_for_each(|_| insert(&test.cache, overwritten.clone(), overwritten_bytes))?;
        println!(
            "{kept_bytes:>10} B among{overwritten_bytes:>6} B{:>8.1}%",
            100.0 * share_found(&test.cache, kept)?
        );
    }
    Ok(())
}

fn measure_hot_set() -> Result<()> {
    const ROUNDS: u64 = 16;
    println!(
        "hits on a tenth of flash, read {ROUNDS} times while cold writes fill flash four times"
    );
    for (hot_bytes, cold_bytes) in SIZE_PAIRS {
        let test = SpaceTest::open(DRAM_BYTES, FLASH_BYTES)?;
        let (hot, cold) = (
            items_in(0.1, hot_bytes),
            items_in(4.0 / ROUNDS as f64, cold_bytes),
        );
        insert(&test.cache, 0..hot, hot_bytes)?;
        let mut hits = 0;
        for round in 1..=ROUNDS {
            insert(
                &test.cache,
                round * PHASE_KEYS..round * PHASE_KEYS + cold,
                cold_bytes,
            )?;
            hits += get_or_insert(&test.cache, 0..hot, hot_bytes)?;
        }
        let amplification = share(test.cache.stats().flash_bytes_written, 4 * FLASH_BYTES);
        println!(
            "{hot_bytes:>10} B among{cold_bytes:>6} B{:>8.1}%  write amplification {amplification:.2}",
            100.0 * share(hits, ROUNDS * hot)
        );
    }
    Ok(())
}

/// The hits of foyer's block engine. Its DRAM is charged only for keys and values, and not for its indexes.
#[cfg(feature = "peers")]
async fn count_foyer_hits(
    ids: &[u64],
    value_bytes: usize,
    dram_bytes: u64,
    flash_bytes: u64,
) -> Result<u64> {
    use foyer::{
        BlockEngineConfig, DeviceBuilder, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
        RecoverMode,
    };

    let scratch = ScratchFile::create()?;
    let device = FileDeviceBuilder::new(scratch.path())
        .with_capacity(flash_bytes as usize)
        .with_direct(true)
        .build()?;
    let block_bytes = 1 << (flash_bytes / 32).min(16 * MIB).ilog2();
    let cache: HybridCache<Vec<u8>, Vec<u8>> = HybridCacheBuilder::new()
        .with_flush_on_close(false)
        .memory(dram_bytes as usize)
        .with_shards(1)
        .with_weighter(|key: &Vec<u8>, value: &Vec<u8>| key.len() + value.len())
        .storage()
        .with_engine_config(BlockEngineConfig::new(device).with_block_size(block_bytes))
        .with_recover_mode(RecoverMode::None)
        .build()
        .await?;
    let (mut hits, mut queued_bytes) = (0, 0);
    for &id in ids {
        if cache.get(&key(id).to_vec()).await?.is_some() {
            hits += 1;
        } else {
            cache.insert(key(id).to_vec(), vec![7; value_bytes]);
        }
        // foyer drops the items that it cannot queue, so let its queue drain now and then.
        queued_bytes += value_bytes.max(4096);
        if queued_bytes >= 2 * MIB as usize {
            cache.storage().wait().await;
            queued_bytes = 0;
        }
    }
    cache.close().await?;
    Ok(hits)
}

/// The first requests of `ids`, with as many keys as would fill flash four times, or all if there are fewer.
fn prefix_for(ids: &[u64], value_bytes: usize) -> Arc<[u64]> {
    let (max_keys, mut keys) = (items_in(4.0, value_bytes) as usize, HashSet::new());
    let has_room = |&id: &u64| {
        keys.insert(id);
        keys.len() <= max_keys
    };
    ids.iter().copied().take_while(has_room).collect()
}

fn measure_hits(traces: &[String]) -> Result<()> {
    const MAX_REQUESTS: u64 = 1_000_000;
    println!(
        "hit ratio of gets that insert on a miss, with {} MiB of DRAM",
        DRAM_BYTES / MIB
    );
    for value_bytes in [100, 4000, 16_000, 1_000_000] {
        let keys = items_in(4.0, value_bytes).min(MAX_REQUESTS);
        let zipf = Zipf::new(keys as f64, 0.9)?
            .sample_iter(seeded_rng())
            .map(|rank| rank as u64);
        let mut workloads = vec![(
            "Zipf 0.9".into(),
            zipf.take((6 * keys).min(MAX_REQUESTS) as usize)
                .collect::<Arc<[u64]>>(),
        )];
        for path in traces.iter().map(Path::new) {
            let mut ids = read_numeric_trace(path)?;
            ids.truncate(MAX_REQUESTS as usize);
            workloads.push((
                path.file_name().unwrap_or_default().to_string_lossy(),
                prefix_for(&ids, value_bytes),
            ));
        }
        for (name, ids) in workloads {
            let (test, count, own) = (
                SpaceTest::open(DRAM_BYTES, FLASH_BYTES)?,
                ids.len(),
                ids.clone(),
            );
            let hits = get_or_insert(
                &test.cache,
                (0..count).map(move |nth| own[nth]),
                value_bytes,
            )?;
            #[cfg(not(feature = "peers"))]
            let foyer = "";
            #[cfg(feature = "peers")]
            let foyer = {
                let runtime = tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()?;
                let hits = runtime.block_on(count_foyer_hits(
                    &ids,
                    value_bytes,
                    DRAM_BYTES,
                    FLASH_BYTES,
                ))?;
                format!("  foyer{:>7.2}%", 100.0 * share(hits, count as u64))
            };
            println!(
                "{value_bytes:>10} B  {name:<20}{count:>8} gets{:>8.2}%{foyer}",
                100.0 * share(hits, count as u64)
            );
        }
    }
    Ok(())
}

/// How long fio takes to write `bytes` in order to a new file, and to sync it.
fn fio_seconds(bytes: u64) -> Result<f64> {
    let scratch = ScratchFile::create()?;
    let file = File::options().write(true).open(scratch.path())?;
    fallocate(file, FallocateFlags::empty(), 0, bytes)?;
    let flags =
        "--name=disk --ioengine=libaio --direct=1 --rw=write --bs=1M --iodepth=8 --end_fsync=1";
    let output = Command::new("fio")
        .args(flags.split(' '))
        .args(["--output-format=json".into(), format!("--size={bytes}")])
        .arg(format!("--filename={}", scratch.path().display()))
        .output()
        .context("cannot run fio")?;
    ensure!(
        output.status.success(),
        "fio failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).context("fio failed")?;
    let millis = report
        .pointer("/jobs/0/write/runtime")
        .and_then(serde_json::Value::as_f64);
    Ok(millis.context("fio's report has no time")? / 1000.0)
}

fn measure_close() -> Result<()> {
    const ITEMS: u64 = 10_000_000;
    const ITEM_BYTES: usize = 124;
    println!("close with {ITEMS} items of {ITEM_BYTES} bytes in DRAM, and default shards");
    for _ in 0..5 {
        let scratch = ScratchFile::create()?;
        let builder = Cache::builder()
            .dram(2 * GIB)
            .flash(Flash::file(scratch.path(), 8 * GIB));
        let cache = builder.clone().open()?;
        let items = (0..ITEMS).map(|id| (key(id), [7; ITEM_BYTES - KEY_BYTES]));
        cache.blocking().insert_many(items)?;
        let (before, started) = (cache.stats(), Instant::now());
        ensure!(before.dram_items == ITEMS, "not all items fit in DRAM");
        cache.blocking().close()?;
        let seconds = started.elapsed().as_secs_f64();
        let fio_seconds = fio_seconds(ITEMS * ITEM_BYTES as u64)?;
        println!(
            "{seconds:>8.2} s, fio{fio_seconds:>6.2} s, ratio{:>6.2}{:>6} MiB written{:>8.2}% back",
            seconds / fio_seconds,
            (cache.stats().flash_bytes_written - before.flash_bytes_written) / MIB,
            100.0 * share_found(&builder.open()?, 0..ITEMS)?,
        );
    }
    Ok(())
}

fn measure_walk() -> Result<()> {
    for (items, value_bytes, flash_bytes) in [(10, 4000, 32 * GIB), (20_000, 4000, FLASH_BYTES)] {
        let scratch = ScratchFile::create()?;
        let builder = builder(&scratch, GIB, flash_bytes)
            .max_items(1)
            .warm_restart(false);
        let cache = builder.open()?;
        insert(&cache, 0..items, value_bytes)?;
        cache.blocking().flush()?;
        let (before, started) = (cache.stats().flash_bytes_read, Instant::now());
        let listed = cache.blocking().keys().count();
        let (walk_time, read_bytes) = (started.elapsed(), cache.stats().flash_bytes_read - before);
        cache.blocking().clear()?;
        println!(
            "{listed} items of {value_bytes} B on {} MiB: walk {walk_time:.1?} and {} MiB read, clear {:.1?}",
            flash_bytes / MIB,
            read_bytes / MIB,
            started.elapsed() - walk_time,
        );
    }
    Ok(())
}

fn main() -> Result<()> {
    const PARTS: [&str; 7] = ["fill", "shift", "dead", "hot", "hits", "close", "walk"];
    let (parts, traces): (Vec<String>, Vec<String>) = args()
        .into_iter()
        .partition(|arg| PARTS.contains(&arg.as_str()));
    let measures: [&dyn Fn() -> Result<()>; 7] = [
        &measure_fill,
        &measure_shift,
        &measure_dead_space,
        &measure_hot_set,
        &|| measure_hits(&traces),
        &measure_close,
        &measure_walk,
    ];
    for (name, measure) in PARTS.into_iter().zip(measures) {
        if parts.is_empty() || parts.iter().any(|part| part == name) {
            measure()?;
        }
    }
    Ok(())
}
