//! Measures how closely the cache keeps to a write budget. It also measures the bytes that the
//! learned admission policy writes when it is tuned to the hit ratio of each simpler policy.
//!
//! `cargo bench -p slabtier-bench --no-default-features --bench admission -- [--whole] TRACE...`
//!
//! A trace named `*.lis*` has lines of `start count`, and any other has big-endian 32-bit keys. It
//! may be compressed with gzip, xz or zstd. Without `--whole`, a long trace is cut down to the
//! requests for a sample of its keys. Only counts are measured, so traces are replayed on a file
//! in memory, and the budget runs on a simulated clock.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use slabtier::{Admission, Cache, Engines, Flash, KIB, MIB, WriteBudget};
use slabtier_bench::microbench::{
    ScratchFile, args, kernel_bytes_written, on_first_shard, read_numeric_trace,
};
use xxhash_rust::xxh3::xxh3_64;

const DRAM_PERCENT: u64 = 2;
const FLASH_PERCENT: u64 = 20;
/// With its key and its header, an item takes this many bytes of flash.
const ITEM_BYTES: u64 = 4096;
const VALUE: [u8; 4050] = [7; 4050];
/// Flash for the label, the superblock, and the smallest possible engine for small items.
const OVERHEAD_BYTES: u64 = 384 * KIB;
const SAMPLED_REQUESTS: usize = 300_000;
/// A smaller sample would leave DRAM too few items to show its policy.
const MIN_SAMPLED_KEYS: usize = 12_000;
const TUNING_STEPS: usize = 6;

fn count_keys(requests: &[u64]) -> usize {
    requests.iter().collect::<HashSet<_>>().len()
}

struct SampledTrace {
    requests: Arc<[u64]>,
    keys: u64,
    /// One key in this many is kept.
    sampling: usize,
}

#[derive(Clone, Copy)]
struct Outcome {
    hit_percent: f64,
    written_bytes: u64,
    flash_items: u64,
}

impl SampledTrace {
    fn open(path: &Path, is_whole: bool) -> Result<Self> {
        let mut requests = read_numeric_trace(path)?;
        let max_sampling =
            (requests.len() / SAMPLED_REQUESTS).min(count_keys(&requests) / MIN_SAMPLED_KEYS);
        let sampling = if is_whole { 1 } else { max_sampling.max(1) };
        requests.retain(|key| xxh3_64(&key.to_le_bytes()).is_multiple_of(sampling as u64));
        Ok(Self {
            keys: count_keys(&requests) as u64,
            requests: requests.into(),
            sampling,
        })
    }

    /// Replays the trace under `policy`. Each request is a get, followed by an insert if it misses.
    fn replay(&self, policy: Admission) -> Result<Outcome> {
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let dram_items = self.keys * DRAM_PERCENT / 100;
        let flash_bytes = self.keys * FLASH_PERCENT / 100 * ITEM_BYTES;
        let flash = Flash::file(folder.path().join("flash"), flash_bytes + OVERHEAD_BYTES)
            .engines(Engines::new().small_percent(0).region_bytes(128 << 10))
            .expected_item_bytes(VALUE.len())
            .wait_when_busy(true)
            .admission(policy)
            // The default for a cache whose DRAM budget just holds these items.
            .admission_history_bytes(dram_items * ITEM_BYTES / 16);
        let cache = Cache::builder()
            .warm_restart(false)
            .dram(2 * dram_items * ITEM_BYTES + 8 * MIB)
            .max_items(dram_items)
            .shards(1)
            .flash(flash)
            .open()?;
        let requests = self.requests.clone();
        on_first_shard(&cache, async move |local| {
            for key in requests.iter().map(|key| key.to_le_bytes()) {
                if local.get(key).await?.is_none() {
                    local.insert(key, &VALUE[..]).await?;
                }
            }
            Ok(())
        })?;
        cache.blocking().flush()?;
        let stats = cache.stats();
        ensure!(
            stats.lost_flash_busy + stats.flash_errors == 0,
            "flash dropped items: {stats:?}"
        );
        Ok(Outcome {
            hit_percent: 100.0 * stats.hits as f64 / stats.gets as f64,
            written_bytes: stats.flash_bytes_written,
            flash_items: stats.flash_items,
        })
    }

    /// Bisects `min_chance` for the hit ratio of `baseline`, and adds each run to `runs`.
    fn tune(&self, baseline: Outcome, runs: &mut Vec<(f64, Outcome)>) -> Result<()> {
        let (mut low, mut high) = (0.1, 0.74);
        for _ in 0..TUNING_STEPS {
            let chance = (low + high) / 2.0;
            let outcome = match runs.iter().find(|(tried, _)| *tried == chance) {
                Some(&(_, outcome)) => outcome,
                None => {
                    let outcome = self.replay(Admission::learned(chance))?;
                    runs.push((chance, outcome));
                    outcome
                }
            };
            match outcome.hit_percent >= baseline.hit_percent {
                true => low = chance,
                false => high = chance,
            }
        }
        Ok(())
    }
}

fn print_row(policy: &str, outcome: Outcome, remark: &str) {
    let (hits, written) = (
        outcome.hit_percent,
        outcome.written_bytes as f64 / MIB as f64,
    );
    println!("  {policy:<20} {hits:>6.2}% hits {written:>9.1} MiB written  {remark}");
}

/// For each baseline, the percentage of its written bytes that the learned policy saves, or `None`
/// if the learned policy did not reach its hit ratio.
fn compare(trace: &SampledTrace, baselines: &[(&str, Admission)]) -> Result<Vec<Option<f64>>> {
    let all = trace.replay(Admission::all())?;
    print_row(
        "all",
        all,
        &format!("{} items on flash at the end", all.flash_items),
    );
    let (mut runs, mut savings) = (Vec::new(), Vec::new());
    for (name, policy) in baselines {
        let baseline = trace.replay(policy.clone())?;
        print_row(name, baseline, "");
        trace.tune(baseline, &mut runs)?;
        let as_good = runs
            .iter()
            .filter(|(_, run)| run.hit_percent >= baseline.hit_percent);
        let best = as_good.min_by_key(|(_, run)| run.written_bytes);
        savings.push(best.map(|&(chance, run)| {
            let saving = 100.0 - 100.0 * run.written_bytes as f64 / baseline.written_bytes as f64;
            print_row(
                &format!("  learned({chance:.2})"),
                run,
                &format!("saves {saving:.1}%"),
            );
            saving
        }));
    }
    Ok(savings)
}

const LOAD_FLASH_BYTES: u64 = 32 * MIB;
const LOAD_SECONDS: u64 = 60;

/// Inserts new keys at an even pace, twice the size of flash in each period. Returns the bytes
/// written in the last period, as the cache counts them and as the kernel does.
fn run_load(value_bytes: usize, budget: Option<WriteBudget>, periods: u64) -> Result<[u64; 2]> {
    let file = ScratchFile::create()?;
    let flash = Flash::file(file.path(), LOAD_FLASH_BYTES).wait_when_busy(true);
    let micros = Arc::new(AtomicU64::new(0));
    let clock_micros = micros.clone();
    let cache = Cache::builder()
        .warm_restart(false)
        .dram(8 * MIB)
        .shards(1)
        .flash(budget.into_iter().fold(flash, Flash::write_budget))
        .clock(move || UNIX_EPOCH + Duration::from_micros(clock_micros.load(Relaxed)))
        .open()?;
    let inserts = 2 * LOAD_FLASH_BYTES / (24 + value_bytes as u64);
    let mut written = [0; 2];
    for period in 0..periods {
        let before = [cache.stats().flash_bytes_written, kernel_bytes_written()?];
        let micros = micros.clone();
        on_first_shard(&cache, async move |local| {
            let value = vec![7; value_bytes];
            for id in period * inserts..(period + 1) * inserts {
                micros.store(id * LOAD_SECONDS * 1_000_000 / inserts, Relaxed);
                local
                    .insert([id.to_le_bytes(); 3].as_flattened(), &value)
                    .await?;
            }
            Ok(())
        })?;
        let after = [cache.stats().flash_bytes_written, kernel_bytes_written()?];
        written = [after[0] - before[0], after[1] - before[1]];
    }
    Ok(written)
}

fn measure_budget() -> Result<()> {
    println!(
        "a budget of a third of what the load writes without one, over {LOAD_SECONDS} seconds"
    );
    for value_bytes in [100, 8000] {
        let allowed = run_load(value_bytes, None, 2)?[0] / 3;
        let budget = WriteBudget::bytes_per_day(allowed * (86_400 / LOAD_SECONDS));
        // A third is admitted, so flash has been filled twice after three periods.
        let written = run_load(value_bytes, Some(budget), 4)?;
        let [ours, kernels] = written.map(|bytes| 100.0 * bytes as f64 / allowed as f64);
        println!(
            "  values of {value_bytes:>4} bytes: {:.1} MiB allowed, {ours:.1}% written, {kernels:.1}% by the kernel's count",
            allowed as f64 / MIB as f64
        );
    }
    Ok(())
}

fn main() -> Result<()> {
    let (flags, paths): (Vec<String>, Vec<String>) =
        args().into_iter().partition(|arg| arg.starts_with("--"));
    measure_budget()?;
    if paths.is_empty() {
        println!("to compare policies, name one or more traces after `--`");
        return Ok(());
    }
    let baselines = [
        ("probability(0.5)", Admission::probability(0.5)),
        ("reject_first()", Admission::reject_first()),
    ];
    let mut savings = Vec::new();
    for path in &paths {
        let trace = SampledTrace::open(Path::new(path), flags.iter().any(|flag| flag == "--whole"))
            .with_context(|| format!("cannot read {path}; give its full path"))?;
        let (requests, keys, sampling) = (trace.requests.len(), trace.keys, trace.sampling);
        println!("{path}: {requests} requests for {keys} keys, 1 in {sampling}");
        savings.push(compare(&trace, &baselines)?);
    }
    for (at, (name, _)) in baselines.iter().enumerate() {
        match savings.iter().map(|trace| trace[at]).sum::<Option<f64>>() {
            Some(sum) => println!(
                "against {name}, learned saves {:.1}% on average",
                sum / paths.len() as f64
            ),
            None => println!("learned did not reach the hit ratio of {name} on every trace"),
        }
    }
    Ok(())
}
