//! Measures calls by message with many shards, with many callers, and with one hot key. It needs
//! two cores, and imitates a large host by putting many shards and threads on those two.
//!
//! `cargo bench -p slabtier-bench --bench scale`

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_lite::future::block_on;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use slabtier::{Blocking, Builder, Cache, Flash, GIB};
use slabtier_bench::microbench::{ScratchFile, allowed_cores, median, on_core};

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(300);
const ITEMS: u64 = 500_000;
const VALUE: [u8; 100] = [7; 100];
const BATCH_KEYS: usize = 64;
const FILL_ITEMS: u64 = 50_000;
const FILL_VALUE: [u8; 8000] = [7; 8000];

fn builder(cores: &[usize], shards: usize) -> Builder {
    Cache::builder()
        .dram(4 * GIB)
        .cores(cores.to_vec())
        .shards(shards)
        .direct_calls(false)
        .warm_restart(false)
}

fn open_and_load(builder: Builder) -> Result<Cache> {
    let cache = builder.open()?;
    cache
        .blocking()
        .insert_many((0..ITEMS).map(|id| (id.to_le_bytes(), VALUE)))?;
    Ok(cache)
}

fn median_of_rounds(mut measure: impl FnMut() -> Result<f64>) -> Result<f64> {
    let figures: Result<Vec<f64>> = (0..ROUNDS).map(|_| measure()).collect();
    figures.map(median)
}

/// The millions of keys a second that `callers` threads on `core` reach, when each passes one batch
/// of keys after another to `call`.
fn rate(core: usize, callers: u64, call: impl Fn(&[[u8; 8]]) -> Result<()> + Sync) -> Result<f64> {
    median_of_rounds(|| {
        let started = Instant::now();
        let caller = |seed: u64| {
            let (mut rng, mut count) = (SmallRng::seed_from_u64(seed), 0);
            while started.elapsed() < ROUND {
                call(&[(); BATCH_KEYS].map(|()| rng.random_range(0..ITEMS).to_le_bytes()))?;
                count += BATCH_KEYS;
            }
            Ok(count)
        };
        // Threads inherit their core.
        let keys: usize = on_core(core, || {
            thread::scope(|scope| {
                let threads: Vec<_> = (0..callers)
                    .map(|seed| scope.spawn(move || caller(seed)))
                    .collect();
                threads
                    .into_iter()
                    .map(|thread| thread.join().expect("no caller panics"))
                    .sum()
            })
        })?;
        Ok(keys as f64 / started.elapsed().as_secs_f64() / 1e6)
    })
}

fn get_each(cache: &Blocking, keys: &[[u8; 8]]) -> Result<()> {
    keys.iter()
        .try_for_each(|key| cache.get(key)?.map(drop).context("a get missed"))
}

fn get_all(cache: &Blocking, keys: &[[u8; 8]]) -> Result<()> {
    ensure!(
        cache.get_many(keys)?.iter().all(Option::is_some),
        "a get missed"
    );
    Ok(())
}

fn shards([owner, other]: [usize; 2]) -> Result<()> {
    println!("shards on one core: ms to open, and M/s of get, get_many and insert_many");
    for shards in [1, 8, 64, 256] {
        let millis = median_of_rounds(|| {
            let started = Instant::now();
            let _cache = builder(&[owner], shards).open()?;
            Ok(started.elapsed().as_secs_f64() * 1e3)
        })?;
        let cache = open_and_load(builder(&[owner], shards))?.blocking();
        let [single, batched] =
            [get_each, get_all].map(|get| rate(other, 1, |keys| get(&cache, keys)));
        let writes = rate(other, 1, |keys| {
            Ok(cache.insert_many(keys.iter().map(|key| (key, VALUE)))?)
        })?;
        println!(
            "{shards:>6} {millis:>7.1}  {:>6.2} {:>6.2} {writes:>6.2}",
            single?, batched?
        );
    }
    Ok(())
}

fn callers([owner, other]: [usize; 2]) -> Result<()> {
    println!("threads on the other core: M/s of get and get_many");
    let cache = open_and_load(builder(&[owner], 1))?.blocking();
    for callers in [1, 8, 64, 512] {
        let [single, batched] =
            [get_each, get_all].map(|get| rate(other, callers, |keys| get(&cache, keys)));
        println!("{callers:>6} {:>6.2} {:>6.2}", single?, batched?);
    }
    Ok(())
}

fn flush_executors(cores: [usize; 2]) -> Result<()> {
    println!("flush executors for 64 shards: MB/s of 8 KB values");
    for count in [1, 2, 8] {
        let megabytes = median_of_rounds(|| {
            let file = ScratchFile::create()?;
            let flash = Flash::file(file.path(), 2 * GIB)
                .wait_when_busy(true)
                .flush_executors(count);
            let cache = builder(&cores, 64)
                .dram(GIB)
                .max_items(640)
                .flash(flash)
                .open()?
                .blocking();
            let started = Instant::now();
            cache.insert_many((0..FILL_ITEMS).map(|id| (id.to_le_bytes(), &FILL_VALUE)))?;
            cache.flush()?;
            Ok(cache.stats().flash_bytes_written as f64 / started.elapsed().as_secs_f64() / 1e6)
        })?;
        println!("{count:>6} {megabytes:>6.0}");
    }
    Ok(())
}

fn hot_key([owner, other]: [usize; 2]) -> Result<()> {
    println!(
        "beside a task that asks the same shard for one key: M/s of that key, and of single gets of others"
    );
    let cache = open_and_load(builder(&[owner], 1))?;
    let plain = cache.blocking();
    let hot = [0u64.to_le_bytes(); BATCH_KEYS];
    println!(
        "  alone, from another core {:>6.2}",
        rate(other, 1, |_| get_all(&plain, &hot))?
    );
    println!(
        "  others alone             {:>6.2}",
        rate(other, 1, |keys| get_each(&plain, keys))?
    );
    let (started, duration) = (Instant::now(), ROUND * ROUNDS as u32);
    let task = cache.spawn_on(0, move |local| async move {
        let mut count = 0;
        while started.elapsed() < duration {
            count += black_box(local.get_many(hot).await?).len();
        }
        Ok::<_, slabtier::Error>(count as f64 / duration.as_secs_f64() / 1e6)
    });
    let others = rate(other, 1, |keys| get_each(&plain, keys))?;
    println!(
        "  together                 {:>6.2} {others:>6.2}",
        block_on(task)??
    );
    Ok(())
}

fn main() -> Result<()> {
    let cores = *allowed_cores()?
        .first_chunk()
        .context("this needs two cores")?;
    [shards, callers, flush_executors, hot_key]
        .into_iter()
        .try_for_each(|part| part(cores))
}
