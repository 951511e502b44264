//! The settings of the flash engines.

use std::sync::Arc;

pub use slabtier_shards::{Advice, EngineStats, Histogram, PairStats, Reclaim, Reinsertion};
use slabtier_shards::{MAX_PAIRS, MIN_REGION_BYTES, PairRequest, Selector};

use super::Flash;

const MAX_LOG_PERCENT: u32 = 50;
const MAX_REINSERTED_PERCENT: u8 = 90;
const MAX_REGION_BYTES: usize = 256 << 20;
/// What a bucket needs beside the key and the value of its one item.
const BUCKET_OVERHEAD_BYTES: usize = 64;

/// The settings of one pair of flash engines: buckets with a log in front for small items, and
/// regions for large ones. [`Stats::flash_pairs`](crate::Stats::flash_pairs) shows how well they
/// suit the workload.
///
/// ```
/// use slabtier::{Engines, Flash, GIB, Reinsertion};
///
/// let flash = Flash::file("cache.bin", 64 * GIB)
///     .engines(Engines::new().small_percent(90))
///     .add_engines(
///         25,
///         Engines::new().pool("images").small_percent(0).reinsertion(Reinsertion::Hits(1)),
///     );
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Engines(PairRequest);

impl Engines {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has the items of the pool called `name` stored here. It can be called for several pools.
    pub fn pool(mut self, name: impl Into<String>) -> Self {
        self.0.pools.push(name.into());
        self
    }

    /// The share of the pair's space that is for small items, 50 by default. At 0 or 100, the
    /// other engine still keeps a few hundred KiB in each shard.
    pub fn small_percent(mut self, percent: u32) -> Self {
        self.0.small_percent = percent;
        self
    }

    /// The share of the space for small items that is log: at most 50, and 15 by default. More
    /// of it means fewer bytes written and more DRAM. At 0, each change rewrites its bucket.
    pub fn log_percent(mut self, percent: u32) -> Self {
        self.0.log_percent = percent;
        self
    }

    /// The size from which a key and its value together are a large item: 2 KiB by default, and
    /// at most 64 bytes less than a bucket.
    pub fn large_item_bytes(mut self, bytes: usize) -> Self {
        self.0.large_item_bytes = bytes;
        self
    }

    /// The usual size of a small item's key and value together, 124 bytes by default. Filters
    /// and the log's index are sized from it.
    pub fn expected_small_bytes(mut self, bytes: usize) -> Self {
        self.0.expected_small_bytes = Some(bytes);
        self
    }

    /// The usual size of a large item's key and value together, from which the index of the
    /// regions is sized. By default that is 5,300 bytes, or 1,536 with a removal listener, and
    /// it follows a change of [`large_item_bytes`](Self::large_item_bytes). Above 64 KiB it counts as
    /// that, since such values may be stored in pieces.
    pub fn expected_large_bytes(mut self, bytes: usize) -> Self {
        self.0.expected_large_bytes = Some(bytes);
        self
    }

    /// The size of a bucket, which is what a get of a small item reads: a power of two from
    /// 4 KiB, the default, to 32 KiB.
    pub fn bucket_bytes(mut self, bytes: usize) -> Self {
        self.0.bucket_bytes = bytes;
        self
    }

    /// The DRAM for each bucket's Bloom filter, from 1 byte to an eighth of a bucket. By default
    /// it has 6 bits for each expected item, and errs on about 5% of absent keys.
    pub fn filter_bytes(mut self, bytes: usize) -> Self {
        self.0.filter_bytes = Some(bytes);
        self
    }

    /// The size of a region: a power of two from 128 KiB to 256 MiB. By default it is 16 MiB, or
    /// less where a shard would have fewer than 16.
    pub fn region_bytes(mut self, bytes: usize) -> Self {
        self.0.region_bytes = Some(bytes);
        self
    }

    /// Which region is emptied to make room.
    pub fn reclaim(mut self, reclaim: Reclaim) -> Self {
        self.0.reclaim = reclaim;
        self
    }

    /// Which items of that region are written again.
    pub fn reinsertion(mut self, reinsertion: Reinsertion) -> Self {
        self.0.reinsertion = reinsertion;
        self
    }

    /// How many regions each shard empties ahead of need, so that writers do not wait for that:
    /// at most half of them. By default it is 0 to 2, by the size of the device. Without
    /// reinsertion or a removal listener, emptying a region takes no time and none is kept empty.
    pub fn clean_regions(mut self, count: usize) -> Self {
        self.0.clean_regions = Some(count);
        self
    }
}

/// The pairs of a flash tier. The first has the share that the others leave.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    first: Engines,
    added: Vec<(u32, Engines)>,
    expected_item_bytes: Option<usize>,
    pub selector: Option<Selector>,
}

impl Flash {
    /// The usual size of a key and its value together, from which the DRAM that indexes flash
    /// is sized. It applies to whichever engine takes items of that size, unless its [`Engines`]
    /// say otherwise.
    pub fn expected_item_bytes(mut self, bytes: usize) -> Self {
        self.layout.expected_item_bytes = Some(bytes);
        self
    }

    /// The settings of pair 0, which has all the space and all the items that no other pair has.
    pub fn engines(mut self, engines: Engines) -> Self {
        self.layout.first = engines;
        self
    }

    /// Sets `percent` of the space aside for one more pair of engines, whose items neither push
    /// out those of other pairs nor are pushed out by them. Added pairs are numbered from 1 to 7.
    pub fn add_engines(mut self, percent: u32, engines: Engines) -> Self {
        self.layout.added.push((percent, engines));
        self
    }

    /// Has `selector` choose the number of the pair for each item, given the name of its pool and
    /// its key. Where it returns `None` or a number that no pair has, or panics, the item goes by
    /// its [pool](Engines::pool). So do the pieces of a value that is larger than a slab.
    ///
    /// It runs on the key's shard, so it must be quick and must not block. If its answer for a
    /// key changes, gets may miss; they never return an older value.
    pub fn select_engines(
        mut self,
        selector: impl Fn(&str, &[u8]) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.layout.selector = Some(Selector(Arc::new(selector)));
        self
    }
}

impl Layout {
    /// What is asked of each pair, or what is wrong with the settings.
    pub fn pairs(&self) -> Result<Vec<PairRequest>, String> {
        if self.expected_item_bytes == Some(0) {
            return Err("expected_item_bytes must be at least 1".into());
        }
        if self.added.len() >= MAX_PAIRS {
            let count = self.added.len() + 1;
            return Err(format!(
                "flash has {count} pairs of engines, and can have at most {MAX_PAIRS}"
            ));
        }
        let shares = self.added.iter().map(|(percent, _)| *percent);
        let taken = shares.fold(0, u32::saturating_add);
        if taken >= 100 {
            return Err(format!(
                "added engines take {taken}% of flash, and must leave at least 1% to pair 0"
            ));
        }
        let added = self.added.iter().map(|(percent, pair)| (*percent, pair));
        let mut pairs: Vec<PairRequest> = Vec::new();
        for (percent, Engines(pair)) in [(100 - taken, &self.first)].into_iter().chain(added) {
            let mut pair = PairRequest {
                percent,
                ..pair.clone()
            };
            if let Some(bytes) = self.expected_item_bytes {
                match bytes < pair.large_item_bytes {
                    true => pair.expected_small_bytes.get_or_insert(bytes),
                    false => pair.expected_large_bytes.get_or_insert(bytes),
                };
            }
            let is_reachable =
                pairs.is_empty() || !pair.pools.is_empty() || self.selector.is_some();
            let problem = match is_reachable {
                true => problem_with(&pair, &pairs),
                false => Some("nothing selects it; name a `pool`, or call `select_engines`".into()),
            };
            if let Some(problem) = problem {
                return Err(format!("flash engine pair {}: {problem}", pairs.len()));
            }
            pairs.push(pair);
        }
        Ok(pairs)
    }
}

fn problem_with(pair: &PairRequest, earlier: &[PairRequest]) -> Option<String> {
    let within = |name: &str, value: Option<usize>, least: usize, most: usize| {
        let value = value.filter(|value| !(least..=most).contains(value))?;
        Some(format!(
            "{name} is {value}, and must be from {least} to {most}"
        ))
    };
    let power_of_two = |name: &str, value: Option<usize>, least: usize, most: usize| {
        let value = value.filter(|v| !v.is_power_of_two() || !(least..=most).contains(v))?;
        Some(format!(
            "{name} is {value}, and must be a power of two from {least} to {most}"
        ))
    };
    let percent = |name: &str, value: u32, least: u32, most: u32| {
        within(name, Some(value as usize), least as usize, most as usize)
    };
    let max_small_bytes = pair.bucket_bytes.saturating_sub(BUCKET_OVERHEAD_BYTES);
    let is_taken = |name: &&String| earlier.iter().any(|other| other.pools.contains(name));
    let problems = [
        percent("its share", pair.percent, 1, 100),
        percent("small_percent", pair.small_percent, 0, 100),
        percent("log_percent", pair.log_percent, 0, MAX_LOG_PERCENT),
        power_of_two("bucket_bytes", Some(pair.bucket_bytes), 4 << 10, 32 << 10),
        power_of_two(
            "region_bytes",
            pair.region_bytes,
            MIN_REGION_BYTES,
            MAX_REGION_BYTES,
        ),
        within(
            "large_item_bytes",
            Some(pair.large_item_bytes),
            0,
            max_small_bytes,
        )
        .map(|problem| problem + "; or raise bucket_bytes"),
        within("filter_bytes", pair.filter_bytes, 1, pair.bucket_bytes / 8),
        within(
            "expected_small_bytes",
            pair.expected_small_bytes,
            1,
            max_small_bytes,
        ),
        (pair.expected_large_bytes == Some(0))
            .then(|| "expected_large_bytes must be at least 1".into()),
        match pair.reinsertion {
            Reinsertion::Hits(hits) => within("Reinsertion::Hits", Some(hits.into()), 1, 255),
            Reinsertion::Percent(share) => percent(
                "Reinsertion::Percent",
                share,
                1,
                MAX_REINSERTED_PERCENT.into(),
            ),
            _ => None,
        },
        (pair.pools.iter().find(is_taken))
            .map(|name| format!("an earlier pair has pool {name:?} too; name it in only one")),
    ];
    problems.into_iter().flatten().next()
}
