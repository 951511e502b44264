//! Measures what structured items and compact caches cost, on the core that owns their shard.
//!
//! `cargo bench -p slabtier-bench --bench items`

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};
use slabtier::{Cache, Local, MIB};
use slabtier_bench::microbench::{median, on_first_shard, seeded_rng};

const ROUNDS: usize = 7;
const MAP_SIZES: [u64; 2] = [1000, 100_000];
const CHANGES_PER_ROUND: u32 = 50_000;
const BUDGET_BYTES: u64 = 64 * MIB;
/// The number of keys to get. Both caches hold more than this, so nearly every get hits.
const HOT_KEYS: u64 = 1_000_000;

/// Who holds the map while it is changed.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reader {
    Nobody,
    /// One reader, from before the round to its end.
    Throughout,
    /// A new reader for each change, whose get is not timed.
    EachTime,
}

/// Measures the mean nanoseconds for one change of the map that has `size` entries.
async fn time_changes(local: &Local, size: u64, reader: Reader, rng: &mut SmallRng) -> Result<f64> {
    let key = size.to_be_bytes();
    let changes = if reader == Reader::EachTime {
        CHANGES_PER_ROUND / 10
    } else {
        CHANGES_PER_ROUND
    };
    let (mut held, mut nanos) = (None, 0);
    for nth in 0..changes {
        if reader == Reader::EachTime || (reader == Reader::Throughout && nth == 0) {
            held = local.get(key).await?;
        }
        let (field, value) = (
            rng.random_range(0..size).to_be_bytes(),
            rng.random::<[u8; 16]>(),
        );
        let started = Instant::now();
        let is_new = local.map_insert(key, field, value).await?;
        nanos += started.elapsed().as_nanos();
        ensure!(!is_new, "the map lost an entry");
    }
    drop(held);
    Ok(nanos as f64 / f64::from(changes))
}

async fn maps(local: Local) -> Result<()> {
    for size in MAP_SIZES {
        for field in 0..size {
            local
                .map_insert(size.to_be_bytes(), field.to_be_bytes(), [0; 16])
                .await?;
        }
    }
    println!("Changing one entry of a map (8-byte fields, 16-byte values)");
    let mut rng = seeded_rng();
    for reader in [Reader::Nobody, Reader::Throughout, Reader::EachTime] {
        let mut figures = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (size, figures) in MAP_SIZES.into_iter().zip(&mut figures) {
                figures.push(time_changes(&local, size, reader, &mut rng).await?);
            }
        }
        let [small, large] = figures.map(median);
        let ratio = large / small;
        println!(
            "  held by {reader:?}: {small:.0} ns at 1,000 entries, {large:.0} ns at 100,000 ({ratio:.2}x)"
        );
    }
    Ok(())
}

/// A store of 8-byte keys and values: the main cache, or a compact cache.
trait Store {
    async fn insert(&self, key: u64) -> Result<()>;
    async fn contains(&self, key: u64) -> Result<bool>;
}

impl Store for Local {
    async fn insert(&self, key: u64) -> Result<()> {
        Ok(Local::insert(self, key.to_le_bytes(), key.to_be_bytes()).await?)
    }

    #[inline]
    async fn contains(&self, key: u64) -> Result<bool> {
        Ok(self
            .get(key.to_le_bytes())
            .await?
            .is_some_and(|value| *value == key.to_be_bytes()))
    }
}

impl Store for (Local, slabtier::Compact<u64, u64>) {
    async fn insert(&self, key: u64) -> Result<()> {
        Ok(self.0.compact_insert(&self.1, &key, &!key).await?)
    }

    #[inline]
    async fn contains(&self, key: u64) -> Result<bool> {
        Ok(self.0.compact_get(&self.1, &key).await? == Some(!key))
    }
}

/// Returns the gets a second, their hit ratio, and the bytes of budget for each item of a full
/// store.
async fn measure(store: impl Store) -> Result<[f64; 3]> {
    let (mut rng, zipf) = (seeded_rng(), Zipf::new(HOT_KEYS as f64, 0.99)?);
    // An odd multiplier scatters the ranks, so that popular keys are not neighbours in memory.
    let gets: Vec<u64> = (0..2 * HOT_KEYS)
        .map(|_| zipf.sample(&mut rng) as u64 * 7919 % HOT_KEYS)
        .collect();
    for key in 0..HOT_KEYS {
        store.insert(key).await?;
    }
    let (started, mut hits) = (Instant::now(), 0);
    for &key in &gets {
        hits += u32::from(black_box(store.contains(key).await?));
    }
    let rate = gets.len() as f64 / started.elapsed().as_secs_f64();

    let (offered, mut held) = (BUDGET_BYTES / 4, 0);
    for key in 0..offered {
        store.insert(key).await?;
    }
    for key in 0..offered {
        held += u32::from(store.contains(key).await?);
    }
    Ok([
        rate,
        f64::from(hits) / gets.len() as f64,
        BUDGET_BYTES as f64 / f64::from(held),
    ])
}

fn compact_beside_main() -> Result<()> {
    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        let main = Cache::builder().shards(1).dram(BUDGET_BYTES).open()?;
        rounds[0].push(on_first_shard(&main, measure)?);
        let builder = Cache::builder().shards(1).dram(BUDGET_BYTES + MIB);
        let cache = builder.compact::<u64, u64>("pairs", BUDGET_BYTES).open()?;
        let pairs = cache.compact("pairs")?;
        rounds[1].push(on_first_shard(&cache, async move |local| {
            measure((local, pairs)).await
        })?);
    }
    println!("8-byte keys and values in 64 MiB; gets of 1M keys, Zipf 0.99");
    for (name, rounds) in ["main", "compact"].into_iter().zip(rounds) {
        let [rate, hits, bytes] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
        let (millions, percent) = (rate / 1e6, hits * 100.0);
        println!(
            "  {name}: {millions:.1}M gets a second ({percent:.1}% hits), {bytes:.1} bytes an item when full"
        );
    }
    Ok(())
}

fn main() -> Result<()> {
    let cache = Cache::builder().shards(1).dram(1024 * MIB).open()?;
    on_first_shard(&cache, maps)?;
    compact_beside_main()
}
