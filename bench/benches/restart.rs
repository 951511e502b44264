//! Measures how long closing and opening take, and what a state directory costs each call.
//!
//! `cargo bench -p slabtier-bench --bench restart -- [MILLIONS of items ...] [speed]`
//!
//! Items have 24-byte keys and 100-byte values, and all fit in DRAM. State directories go in
//! `/dev/shm`, or in the folder that `STATE_PARENT` names.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use rand_distr::{Distribution, Zipf};
use slabtier::{Blocking, Builder, Cache, Flash, Local, MIB};
use slabtier_bench::microbench::{args, key, median, on_first_shard, seeded_rng};
use tempfile::TempDir;

const VALUE: [u8; 100] = [7; 100];
const BYTES_PER_ITEM: u64 = 200;
const SAMPLES: u64 = 10_000;
const ROUNDS: usize = 7;

fn disk_folder() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

fn state_folder() -> Result<TempDir> {
    let parent = std::env::var_os("STATE_PARENT").unwrap_or("/dev/shm".into());
    Ok(tempfile::tempdir_in(parent)?)
}

fn builder(items: u64, disk: &Path, state: Option<&Path>) -> Builder {
    let flash = Flash::file(disk.join("cache.bin"), 4 * items * BYTES_PER_ITEM);
    let builder = Cache::builder()
        .dram(items * BYTES_PER_ITEM + 32 * MIB)
        .flash(flash);
    state.into_iter().fold(builder, Builder::state_dir)
}

fn fill(builder: Builder, items: u64) -> Result<Blocking> {
    let cache = builder.open()?.blocking();
    cache.insert_many((0..items).map(|number| (key(number), VALUE)))?;
    Ok(cache)
}

fn timed<T>(call: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((call()?, start.elapsed().as_secs_f64()))
}

fn sample_keys(items: u64) -> impl Iterator<Item = [u8; 24]> {
    (0..SAMPLES).map(move |nth| key(nth * items / SAMPLES))
}

fn print_row(name: &str, close_seconds: Option<f64>, open_seconds: f64, hits: usize) {
    let close = close_seconds.map_or("-".into(), |seconds| format!("{seconds:.2}"));
    let percent = 100.0 * hits as f64 / SAMPLES as f64;
    println!("  {name:<28}{close:>7}{open_seconds:>7.2}{percent:>8.2}%");
}

fn reopen(name: &str, builder: Builder, items: u64, close_seconds: Option<f64>) -> Result<()> {
    let (cache, open_seconds) = timed(|| Ok(builder.open()?.blocking()))?;
    let found = cache.get_many(sample_keys(items))?;
    ensure!(found.iter().flatten().all(|item| **item == VALUE));
    print_row(
        name,
        close_seconds,
        open_seconds,
        found.iter().flatten().count(),
    );
    Ok(())
}

fn restarts(items: u64) -> Result<()> {
    println!(
        "{:<30}  close   open  came back",
        format!("{items} items, in seconds")
    );
    for (name, state) in [
        ("state directory, closed", Some(state_folder()?)),
        ("flash alone, closed", None),
    ] {
        let disk = disk_folder()?;
        let builder = builder(items, disk.path(), state.as_ref().map(TempDir::path));
        let cache = fill(builder.clone(), items)?;
        let ((), close_seconds) = timed(|| Ok(cache.close()?))?;
        reopen(name, builder, items, Some(close_seconds))?;
    }
    let (disk, state) = (disk_folder()?, state_folder()?);
    let mut child = Command::new(std::env::current_exe()?);
    let status = child
        .args(["die", &items.to_string()])
        .args([disk.path(), state.path()])
        .status()?;
    ensure!(
        status.code().is_none(),
        "the child was not killed: {status}"
    );
    reopen(
        "state directory, killed",
        builder(items, disk.path(), Some(state.path())),
        items,
        None,
    )?;
    #[cfg(feature = "peers")]
    peer::restart(items)?;
    Ok(())
}

fn fill_and_die(items: u64, disk: &Path, state: &Path) -> Result<()> {
    let _cache = fill(builder(items, disk, Some(state)), items)?;
    Ok(rustix::process::kill_process(
        rustix::process::getpid(),
        rustix::process::Signal::KILL,
    )?)
}

/// Returns the rate of gets that hit and the rate of inserts that evict, in millions a second.
async fn time_calls(local: Local, keys: Vec<[u8; 24]>, first_new: u64) -> Result<[f64; 2]> {
    let rate = |start: Instant| keys.len() as f64 / start.elapsed().as_secs_f64() / 1e6;
    let start = Instant::now();
    for key in &keys {
        std::hint::black_box(local.get(key).await?.map(|item| item[99]));
    }
    let (gets, start, churn) = (rate(start), Instant::now(), local.pool("churn")?);
    for number in first_new..first_new + keys.len() as u64 {
        churn.insert(key(number), VALUE).await?;
    }
    Ok([gets, rate(start)])
}

fn speed() -> Result<()> {
    const ITEMS: u64 = 2_000_000;
    let (state, mut rng) = (state_folder()?, seeded_rng());
    let half_bytes = ITEMS * BYTES_PER_ITEM;
    let plain = Cache::builder()
        .dram(2 * half_bytes)
        .shards(1)
        .pool(slabtier::Pool::new("churn", half_bytes));
    let caches = [plain.clone().open()?, plain.state_dir(state.path()).open()?];
    for cache in caches.iter().map(Cache::blocking) {
        cache.insert_many((0..ITEMS).map(|number| (key(number), VALUE)))?;
        cache
            .pool("churn")?
            .insert_many((0..2 * ITEMS).map(|number| (key(number), VALUE)))?;
    }
    let (ranks, mut rates) = (Zipf::new(ITEMS as f64, 0.99)?, [Vec::new(), Vec::new()]);
    for round in 0..ROUNDS as u64 {
        let scatter = |rank: f64| key(rank as u64 * 1_000_003 % ITEMS);
        let keys: Vec<[u8; 24]> = ranks
            .sample_iter(&mut rng)
            .take(ITEMS as usize)
            .map(scatter)
            .collect();
        for (cache, rates) in caches.iter().zip(&mut rates) {
            let keys = keys.clone();
            rates.push(on_first_shard(cache, async move |local| {
                time_calls(local, keys, (round + 2) * ITEMS).await
            })?);
        }
    }
    println!("millions a second, as medians    gets  inserts");
    for (name, rates) in ["plain memory", "state directory"].into_iter().zip(rates) {
        let [gets, inserts] = [0, 1].map(|call| median(rates.iter().map(|round| round[call])));
        println!("  {name:<28}{gets:>7.2}{inserts:>9.2}");
    }
    Ok(())
}

#[cfg(feature = "peers")]
mod peer {
    use foyer::{
        BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder,
        HybridCachePolicy,
    };

    use super::*;

    /// foyer gives each item a page, and its flash must hold them all.
    const FLASH_BYTES_PER_ITEM: u64 = 4600;

    async fn open(items: u64, disk: &Path) -> Result<HybridCache<Vec<u8>, Vec<u8>>> {
        let device = FsDeviceBuilder::new(disk)
            .with_capacity((items * FLASH_BYTES_PER_ITEM) as usize)
            .with_direct(true)
            .build()?;
        let engine = BlockEngineConfig::new(device)
            .with_buffer_pool_size(256 << 20)
            .with_submit_queue_size_threshold(usize::MAX);
        let builder = HybridCacheBuilder::new()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .memory(items as usize);
        Ok(builder.storage().with_engine_config(engine).build().await?)
    }

    /// Restarts foyer. It is set to write on insertion, which is its best case for closing, because
    /// its flush at close drops the items that its buffers cannot take.
    pub fn restart(items: u64) -> Result<()> {
        let (disk, runtime) = (
            disk_folder()?,
            tokio::runtime::Builder::new_multi_thread()
                .enable_all()
                .build()?,
        );
        let cache = runtime.block_on(open(items, disk.path()))?;
        for number in 0..items {
            cache.insert(key(number).to_vec(), VALUE.to_vec());
            if number % 16_384 == 0 {
                runtime.block_on(cache.storage().wait());
            }
        }
        let ((), close_seconds) = timed(|| Ok(runtime.block_on(cache.close())?))?;
        drop(cache);
        let (cache, open_seconds) = timed(|| runtime.block_on(open(items, disk.path())))?;
        let is_found = |key: &[u8; 24]| {
            runtime
                .block_on(async { cache.get(&key.to_vec()).await })
                .is_ok_and(|entry| entry.is_some())
        };
        print_row(
            "foyer, closed",
            Some(close_seconds),
            open_seconds,
            sample_keys(items).filter(is_found).count(),
        );
        Ok(())
    }
}

fn main() -> Result<()> {
    let args = args();
    let parts = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["die", items, disk, state] => {
            return fill_and_die(items.parse()?, disk.as_ref(), state.as_ref());
        }
        [] => vec!["1", "10", "speed"],
        ref parts => parts.to_vec(),
    };
    parts.into_iter().try_for_each(|part| match part {
        "speed" => speed(),
        millions => restarts(millions.parse::<u64>()? * 1_000_000),
    })
}
