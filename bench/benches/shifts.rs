//! Measures how DRAM follows a change of the values' size, in its worst case, with default settings.
//!
//! `cargo bench -p slabtier-bench --bench shifts -- [quick] [SEED]`
//!
//! Each case fills a cache with one size, perhaps holds some of those items, and goes on with another
//! size. The result is compared with a fresh cache that has had only the second size. Nothing is timed,
//! and the run fails if a case falls short. `quick` has only small caches with few items.

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};
use slabtier::{Blocking, Cache, Item, KIB, MIB};
use slabtier_bench::microbench::{args, key_in_group};

const KEY_BYTES: u64 = 24;
const MIN_VALUE_BYTES: u64 = 50;
const MAX_VALUE_BYTES: u64 = 4 * MIB;
/// How many times the cache's capacity is inserted after the change.
const FILLS: u64 = 5;
/// The hit ratio is taken over at least this many misses, however few items fit.
const MIN_MEASURED_MISSES: u64 = 400;
/// Held items are at most this many, and at most this share of the budget.
const MAX_HELD_ITEMS: u64 = 8000;
const HELD_DIVISOR: u64 = 40;
/// With the default number of shards, a host with many cores gives each shard this much.
const MIN_SHARD_BYTES: u64 = 32 * MIB;

const MAX_QUICK_ITEMS: u64 = 100_000;

const MIN_PERCENT_OF_FRESH: f64 = 90.0;
const MIN_PERCENT_USED: f64 = 80.0;

#[derive(Clone, Copy)]
struct Case {
    dram_bytes: u64,
    shards: u64,
    from_bytes: u64,
    to_bytes: u64,
    holds_items: bool,
}

/// What a cache has reached after its fills.
struct Outcome {
    hit_percent: f64,
    /// The share of the budget that holds keys and values of the last size, when the last fill ends.
    used_percent: f64,
}

/// Gets that follow Zipf 0.9 over four times as many keys as fit, each followed by an insert if it misses.
struct Traffic<'a> {
    cache: &'a Blocking,
    group: usize,
    value: Vec<u8>,
    /// About how many items fit.
    items: u64,
    keys: Zipf<f64>,
    rng: SmallRng,
}

impl<'a> Traffic<'a> {
    fn new(cache: &'a Blocking, case: Case, group: usize, value_bytes: u64) -> Result<Self> {
        let items = case.dram_bytes / (value_bytes + KEY_BYTES + 32);
        Ok(Self {
            cache,
            group,
            value: vec![1; value_bytes as usize],
            items,
            keys: Zipf::new(4.0 * items as f64, 0.9)?,
            rng: SmallRng::seed_from_u64(value_bytes),
        })
    }

    /// Runs until `misses` items have been inserted, and returns the number of requests.
    fn run(&mut self, misses: u64) -> Result<u64> {
        let (mut requests, mut missed) = (0, 0);
        while missed < misses {
            let key = key_in_group(self.group, self.keys.sample(&mut self.rng) as u64);
            requests += 1;
            if self.cache.get(key)?.is_none() {
                missed += 1;
                self.cache.insert(key, &self.value)?;
            }
        }
        Ok(requests)
    }

    /// The numbers of the keys that the cache has, of every `step`th key.
    fn cached_keys(&self, step: u64) -> impl Iterator<Item = u64> {
        let numbers = (1..=4 * self.items).step_by(step as usize);
        numbers.filter(|&number| {
            self.cache
                .contains_key(key_in_group(self.group, number))
                .is_ok_and(|is_there| is_there)
        })
    }

    /// Gets `count` items, from all over the cache's memory.
    fn hold(&self, count: u64) -> Result<Vec<Option<Item>>> {
        let numbers = self
            .cached_keys((self.items / count.max(1)).max(1))
            .take(count as usize);
        Ok(numbers
            .map(|number| self.cache.get(key_in_group(self.group, number)))
            .collect::<Result<_, _>>()?)
    }

    fn outcome(mut self, dram_bytes: u64) -> Result<Outcome> {
        self.run((FILLS - 1) * self.items)?;
        let requests = self.run(self.items)?;
        let used_bytes = self.cached_keys(1).count() as u64 * (KEY_BYTES + self.value.len() as u64);
        let misses = self.items.max(MIN_MEASURED_MISSES);
        let requests = requests + self.run(misses - self.items)?;
        Ok(Outcome {
            hit_percent: 100.0 - 100.0 * misses as f64 / requests as f64,
            used_percent: 100.0 * used_bytes as f64 / dram_bytes as f64,
        })
    }
}

impl Case {
    fn open(self) -> Result<Blocking> {
        let builder = Cache::builder()
            .dram(self.dram_bytes)
            .shards(self.shards as usize);
        Ok(builder.hash_seed(1).open()?.blocking())
    }

    fn fresh(self) -> Result<Outcome> {
        Traffic::new(&self.open()?, self, 1, self.to_bytes)?.outcome(self.dram_bytes)
    }

    /// Also returns how many items were held.
    fn shifted(self) -> Result<(Outcome, usize)> {
        let cache = self.open()?;
        let mut before = Traffic::new(&cache, self, 0, self.from_bytes)?;
        before.run(before.items * 3 / 2)?;
        let count = MAX_HELD_ITEMS.min(self.dram_bytes / HELD_DIVISOR / self.from_bytes);
        let held = before.hold(if self.holds_items { count } else { 0 })?;
        let outcome = Traffic::new(&cache, self, 1, self.to_bytes)?.outcome(self.dram_bytes)?;
        Ok((outcome, held.len()))
    }
}

/// Cases that change to every power of two and to as many other sizes, on budgets of up to `max_dram_bytes`.
fn cases(seed: u64, max_dram_bytes: u64) -> Vec<Case> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let powers = || (6..=MAX_VALUE_BYTES.ilog2()).map(|shift| 1 << shift);
    let mut sizes: Vec<u64> = powers().collect();
    sizes
        .extend(powers().map(|power: u64| rng.random_range(MIN_VALUE_BYTES.max(power / 2)..power)));
    let case_for = |&to_bytes: &u64| {
        let dram_bytes = 1 << rng.random_range((16 * MIB).ilog2()..=max_dram_bytes.ilog2());
        let cores = [2, 2, 8, 32][rng.random_range(..4usize)];
        Case {
            dram_bytes,
            shards: (dram_bytes / MIN_SHARD_BYTES).clamp(1, cores),
            from_bytes: sizes[rng.random_range(..sizes.len())],
            to_bytes,
            holds_items: rng.random(),
        }
    };
    sizes.iter().map(case_for).collect()
}

fn main() -> Result<()> {
    let mut args = args();
    let is_quick = args.iter().any(|arg| arg == "quick");
    args.retain(|arg| arg != "quick");
    let seed = args
        .first()
        .map_or(Ok(1), |seed| seed.parse())
        .context("the seed must be a number")?;
    let mut cases = cases(seed, if is_quick { 64 * MIB } else { 1024 * MIB });
    cases.retain(|case| {
        !is_quick || case.dram_bytes / case.to_bytes.min(case.from_bytes) <= MAX_QUICK_ITEMS
    });

    println!("  MiB shards    from      to  held   hits  fresh  of fresh   used  fresh");
    let (mut worst_of_fresh, mut worst_used) = (100.0f64, 100.0f64);
    for case in cases {
        let (fresh, (shifted, held)) = (case.fresh()?, case.shifted()?);
        let of_fresh = 100.0 * shifted.hit_percent / fresh.hit_percent;
        worst_of_fresh = worst_of_fresh.min(of_fresh);
        if case.to_bytes >= KIB && case.dram_bytes >= 64 * MIB {
            // Held items are keys and values too, but not of the size that is counted.
            let used_percent = if held == 0 {
                shifted.used_percent
            } else {
                100.0
            };
            worst_used = worst_used.min(used_percent).min(fresh.used_percent);
        }
        println!(
            "{:>5} {:>6} {:>7} {:>7} {held:>5} {:>5.1}% {:>5.1}% {of_fresh:>8.1}% {:>5.1}% {:>5.1}%",
            case.dram_bytes / MIB,
            case.shards,
            case.from_bytes,
            case.to_bytes,
            shifted.hit_percent,
            fresh.hit_percent,
            shifted.used_percent,
            fresh.used_percent,
        );
    }
    println!("the least hit ratio is {worst_of_fresh:.1}% of a fresh cache's");
    println!("values of 1 KiB and up use at least {worst_used:.1}% of a budget of 64 MiB or more");
    ensure!(
        worst_of_fresh >= MIN_PERCENT_OF_FRESH && worst_used >= MIN_PERCENT_USED,
        "a case falls short"
    );
    Ok(())
}
