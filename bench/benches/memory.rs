//! Measures how well slabs are rebalanced and filled, with default settings.
//!
//! `cargo bench -p slabtier-bench --bench memory -- [shift] [steps] [SIZES.json ...]`
//!
//! - `shift`: the hit ratio after the size of values changes, against that of a fresh cache.
//! - `steps`: how long a shard keeps its callers waiting while slabs move and the reaper runs.
//! - A CacheBench file of value sizes: the share of a 1 GiB budget that holds keys and values.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_lite::future::yield_now;
use rand::RngExt;
use rand_distr::weighted::WeightedIndex;
use rand_distr::{Distribution, Zipf};
use rustix::time::{ClockId, clock_gettime};
use serde::Deserialize;
use slabtier::{Cache, GIB, Local, MIB};
use slabtier_bench::microbench::{args, key_in_group, on_first_shard, seeded_rng};

const SHIFT_BYTES: u64 = 128 * MIB;
/// How many times the cache's capacity is inserted in each phase of `shift`.
const FILLS: usize = 5;

fn on_new_cache<T: Send + 'static>(
    dram_bytes: u64,
    task: impl AsyncFnOnce(Local) -> Result<T> + Send + 'static,
) -> Result<T> {
    let cache = Cache::builder().dram(dram_bytes).shards(1).open()?;
    on_first_shard(&cache, task)
}

/// The hit ratio during each of [`FILLS`] fills, where a fill inserts as many items as the cache
/// holds. Gets follow Zipf 0.9 over four times as many keys as fit.
async fn hit_ratios(local: &Local, value_bytes: usize) -> Result<[f64; FILLS]> {
    let (mut rng, value) = (seeded_rng(), vec![0; value_bytes]);
    let items = SHIFT_BYTES / (value_bytes as u64 + 56);
    let (keys, mut ratios) = (Zipf::new(4.0 * items as f64, 0.9)?, [0.0; FILLS]);
    for ratio in &mut ratios {
        let (mut requests, mut misses) = (0u64, 0);
        while misses < items {
            let key = key_in_group(value_bytes, keys.sample(&mut rng) as u64);
            requests += 1;
            if local.get(key).await?.is_none() {
                misses += 1;
                local.insert(key, &value).await?;
            }
        }
        *ratio = 100.0 - 100.0 * misses as f64 / requests as f64;
    }
    ensure!(local.stats().dram_bytes <= SHIFT_BYTES);
    Ok(ratios)
}

fn shift() -> Result<()> {
    let fresh = |bytes: usize| {
        on_new_cache(SHIFT_BYTES, async move |local| {
            hit_ratios(&local, bytes).await
        })
    };
    let shifted = on_new_cache(SHIFT_BYTES, async |local| {
        hit_ratios(&local, 100).await?;
        Ok([
            hit_ratios(&local, 10_000).await?,
            hit_ratios(&local, 100).await?,
        ])
    })?;
    println!("hit ratio in each cache-full of inserts, 128 MiB");
    for (bytes, shifted) in [10_000, 100].into_iter().zip(shifted) {
        let fresh = fresh(bytes)?[FILLS - 1];
        let share = 100.0 * shifted[FILLS - 1] / fresh;
        println!(
            "  to {bytes:>5} bytes: {shifted:.1?}, ending at {share:.1}% of a fresh cache's {fresh:.1}"
        );
    }
    Ok(())
}

/// The durations of a shard's steps. They are measured in the thread's CPU time, which leaves out
/// the time that other threads run.
#[derive(Default)]
struct StepTimes {
    micros: Vec<f32>,
}

fn thread_micros() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
}

impl StepTimes {
    /// Times `call`, and then a round of the shard's loop, in which its workers take their step.
    async fn time(&mut self, call: impl Future<Output = slabtier::Result<()>>) -> Result<()> {
        // A call that takes several steps yields between them, so each poll is timed by itself.
        let mut call = std::pin::pin!(call);
        loop {
            let start = thread_micros();
            let result = futures_lite::future::poll_once(&mut call).await;
            let middle = thread_micros();
            yield_now().await;
            self.micros
                .extend([middle - start, thread_micros() - middle].map(|time| time as f32));
            if let Some(result) = result {
                return Ok(result?);
            }
        }
    }

    fn report(mut self, what: &str) {
        self.micros.sort_by(f32::total_cmp);
        let count = self.micros.len();
        let [p999, p9999, max] =
            [0.999, 0.9999, 1.0].map(|share| self.micros[((count - 1) as f64 * share) as usize]);
        let long = count - self.micros.partition_point(|&micros| micros <= 200.0);
        println!("  {what:<34} {p999:>6.0} {p9999:>7.0} {max:>7.0}   {long} of {count}");
    }
}

async fn time_steps(local: Local) -> Result<()> {
    let (small, large) = ([0; 100], [0; 10_000]);
    for number in 0..4_000_000 {
        local.insert(key_in_group(0, number), small).await?;
    }
    let mut steps = StepTimes::default();
    for _ in 0..500_000 {
        steps.time(async { Ok(()) }).await?;
    }
    steps.report("nothing, for the machine's noise");

    let (mut steps, before) = (StepTimes::default(), local.stats());
    let mut rng = seeded_rng();
    for number in 0..30_000 {
        // Hits scatter the hot items, so that emptying a slab has to move them.
        for _ in 0..20 {
            let key = key_in_group(0, rng.random_range(0..4_000_000));
            steps.time(async { local.get(key).await.map(drop) }).await?;
        }
        steps
            .time(local.insert(key_in_group(1, number), large))
            .await?;
    }
    let after = local.stats();
    let (slabs, items) = (
        after.slabs_released - before.slabs_released,
        after.items_moved - before.items_moved,
    );
    steps.report(&format!("{slabs} slabs and {items} items move"));

    let mut steps = StepTimes::default();
    let expiring = local.with_ttl(Duration::from_secs(3));
    for number in 0..1_000_000 {
        steps
            .time(expiring.insert(key_in_group(2, number), [0; 200]))
            .await?;
    }
    let before = local.stats().lost_expired;
    steps.report("slabs move, the reaper runs");

    let mut steps = StepTimes::default();
    let started = std::time::Instant::now();
    while started.elapsed() < Duration::from_secs(6) {
        steps.time(async { Ok(()) }).await?;
    }
    steps.report(&format!(
        "{} items are reaped",
        local.stats().lost_expired - before
    ));

    let mut steps = StepTimes::default();
    steps.time(local.resize_dram(64 * MIB)).await?;
    steps.report("the cache shrinks to 64 MiB");
    Ok(())
}

fn steps() -> Result<()> {
    println!("steps on a shard of 512 MiB, in µs    p99.9  p99.99     max   over 200");
    on_new_cache(512 * MIB, time_steps)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SizesFile {
    val_size_range: Vec<usize>,
    val_size_range_probability: Vec<f64>,
}

/// Writes three budgets of values with the sizes in `path`, and counts those that can be read.
fn efficiency(path: &Path) -> Result<()> {
    let SizesFile {
        val_size_range: sizes,
        val_size_range_probability: weights,
    } = serde_json::from_slice(&std::fs::read(path)?)?;
    ensure!(
        sizes.len() == weights.len(),
        "it must have one weight for each size"
    );
    let (choice, mut rng) = (WeightedIndex::new(weights)?, seeded_rng());
    let value = vec![0; sizes.iter().copied().max().unwrap_or_default()];
    let cache = Cache::builder().dram(GIB).open()?.blocking();
    let (mut count, mut written_bytes) = (0, 0);
    cache.insert_many(std::iter::from_fn(|| {
        let bytes = sizes[choice.sample(&mut rng)];
        (count, written_bytes) = (count + 1, written_bytes + 24 + bytes as u64);
        (written_bytes < 3 * GIB).then(|| (key_in_group(0, count), &value[..bytes]))
    }))?;
    let (mut items, mut held_bytes) = (0, 0);
    for first in (0..count).step_by(256) {
        for item in cache
            .get_many((first..first + 256).map(|number| key_in_group(0, number)))?
            .iter()
            .flatten()
        {
            (items, held_bytes) = (items + 1, held_bytes + 24 + item.len());
        }
    }
    let share = 100.0 * held_bytes as f64 / GIB as f64;
    println!(
        "{}: {share:.1}% of 1 GiB holds the keys and values of {items} items",
        path.display()
    );
    Ok(())
}

fn main() -> Result<()> {
    let mut parts = args();
    if parts.is_empty() {
        parts = vec!["shift".into(), "steps".into()];
    }
    parts.iter().try_for_each(|part| match part.as_str() {
        "shift" => shift(),
        "steps" => steps(),
        path => {
            efficiency(path.as_ref()).with_context(|| format!("cannot use the sizes in {path}"))
        }
    })
}
