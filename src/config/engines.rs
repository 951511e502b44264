//! The settings of the flash engines, and their checks.

pub use slabtier_shards::{Advice, EngineStats, Histogram, PairStats};
use slabtier_shards::{MAX_PAIRS, MIN_REGION_BYTES, PairRequest, Selector};

const MAX_LOG_PERCENT: u32 = 50;
const MAX_REINSERTED_PERCENT: u8 = 90;
const MAX_REGION_BYTES: usize = 256 << 20;
/// The bytes that a bucket with a single item needs in addition to that item's key and value.
const BUCKET_OVERHEAD_BYTES: usize = 64;

/// Which region of flash is emptied when the engine for large items needs room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclaim {
    /// The region that was written longest ago. The device is then written strictly in order.
    #[default]
    Fifo,
    /// The region that was read or written longest ago. The most recently written quarter of the
    /// regions is never chosen.
    Lru,
}

/// Which items are written to flash again, rather than dropped, when their region is reclaimed.
///
/// Reinsertion reads each region before the region is reused, and adds to the bytes written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[doc(alias = "ReinsertionPolicy")]
pub enum Reinsertion {
    /// No item is written again.
    #[default]
    Off,
    /// Items that flash has served at least this many times since they were last written. The
    /// count must be 1 or more.
    Hits(u8),
    /// This percentage of the items, chosen at random. It must be from 1 to 90.
    Percent(u32),
}

/// The settings of one pair of flash engines, for [`Flash::engines`](crate::Flash::engines) and
/// [`Flash::add_engines`](crate::Flash::add_engines).
///
/// One engine stores small items in *buckets*, which keys hash to, behind a *log* that batches
/// their writes. The other appends large items to *regions*, which are reclaimed whole.
/// [`Stats::flash_pairs`](crate::Stats::flash_pairs) shows how well the settings suit the workload.
///
/// # Examples
/// ```
/// use slabtier::{Cache, Engines, Flash, MIB, Pool, Reinsertion};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.bin");
/// let images = Engines::new().pool("images").small_percent(0).reinsertion(Reinsertion::Hits(1));
/// let flash = Flash::file(path, 32 * MIB)
///     .engines(Engines::new().small_percent(90))
///     .add_engines(25, images);
/// let cache = Cache::builder().dram(16 * MIB).pool(Pool::new("images", 4 * MIB)).flash(flash).open()?;
/// assert_eq!(cache.stats().flash_pairs.len(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(
    alias = "EnginesConfig",
    alias = "BigHashConfig",
    alias = "BlockCacheConfig",
    alias = "BlockEngineConfig"
)]
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Engines(PairRequest);

impl Engines {
    /// Returns the default settings, with which each engine's space and index follow the traffic.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores the items of the pool called `name` in this pair. Call it once for each such pool. A
    /// pool can belong to only one pair.
    pub fn pool(mut self, name: impl Into<String>) -> Self {
        self.0.pools.push(name.into());
        self
    }

    /// Fixes the percentage of the pair's space that is for small items. By default, space moves to the
    /// engine that needs it. A fixed split also fixes the sizes of the indexes, and flash then starts empty
    /// if its size changes.
    ///
    /// Neither engine is ever switched off. At 100, each shard keeps two small regions for large
    /// items. At 0, small items get the space that is left over after whole regions, and at least
    /// one bucket.
    #[doc(alias = "setSizePctAndMaxItemSize")]
    pub fn small_percent(mut self, percent: u32) -> Self {
        self.0.small_percent = Some(percent);
        self
    }

    /// Sets the percentage of the small items' space that is log, from 0 to 50. The default is 21,
    /// or 16 in a shard with under 100 MiB, or 15 with a fixed split.
    /// A larger log means fewer bytes written to flash, and more DRAM for its
    /// index. At 0, every change rewrites a bucket, and the split is fixed.
    pub fn log_percent(mut self, percent: u32) -> Self {
        self.0.log_percent = Some(percent);
        self
    }

    /// Sets the size of key and value together from which an item is large, and so goes to the
    /// regions. The default is 512 bytes, or 2 KiB with a fixed split or with
    /// [`expected_small_bytes`](Self::expected_small_bytes). The most is 64 bytes less than
    /// [`bucket_bytes`](Self::bucket_bytes).
    #[doc(alias = "smallItemMaxSize")]
    pub fn large_item_bytes(mut self, bytes: usize) -> Self {
        self.0.large_item_bytes = Some(bytes);
        self
    }

    /// Sets the typical size of a small item's key and value together, from which the Bloom filters
    /// and the log's index are sized. The default is 124 bytes.
    pub fn expected_small_bytes(mut self, bytes: usize) -> Self {
        self.0.expected_small_bytes = Some(bytes);
        self
    }

    /// Sets the typical size of a large item's key and value together, from which the regions'
    /// index is sized. A size above 64 KiB counts as 64 KiB, because such values may be stored in
    /// pieces.
    ///
    /// By default, the index grows and shrinks with the items. With a fixed split, the default is
    /// 5,300 bytes, or 1.5 times [`large_item_bytes`](Self::large_item_bytes) if that is more.
    /// With a fixed split and a removal listener it is three quarters of `large_item_bytes`, and at
    /// least 256.
    pub fn expected_large_bytes(mut self, bytes: usize) -> Self {
        self.0.expected_large_bytes = Some(bytes);
        self
    }

    /// Sets the size of a bucket, which is how much a get of a small item reads: a power of two
    /// from 4 KiB to 32 KiB. The default is 4 KiB.
    #[doc(alias = "setBucketSize")]
    pub fn bucket_bytes(mut self, bytes: usize) -> Self {
        self.0.bucket_bytes = bytes;
        self
    }

    /// Sets the DRAM for each bucket's Bloom filter, from 1 byte to an eighth of a bucket. The
    /// default is 6 bits for each expected item, with which about 5% of gets of absent keys read
    /// the bucket.
    #[doc(alias = "setBucketBfSize")]
    pub fn filter_bytes(mut self, bytes: usize) -> Self {
        self.0.filter_bytes = Some(bytes);
        self
    }

    /// Sets the size of a region, which is how much is reclaimed at once: a power of two from 128
    /// KiB to 256 MiB, such that each shard has at least two. The default is 16 MiB, or less if a
    /// shard would otherwise have fewer than 32 regions. If a shard has room for fewer than 24, the split
    /// between the engines is fixed.
    #[doc(alias = "setRegionSize", alias = "with_block_size")]
    pub fn region_bytes(mut self, bytes: usize) -> Self {
        self.0.region_bytes = Some(bytes);
        self
    }

    /// Sets how the region to reclaim is chosen when large items need room. If this is not set, a
    /// region whose items have mostly been overwritten or removed goes first. Otherwise the oldest
    /// region goes, unless most of it has been read lately.
    #[doc(alias = "enableFifo", alias = "with_eviction_pickers")]
    pub fn reclaim(mut self, reclaim: Reclaim) -> Self {
        self.0.reclaim = match reclaim {
            Reclaim::Fifo => slabtier_shards::Reclaim::Fifo,
            Reclaim::Lru => slabtier_shards::Reclaim::Lru,
        };
        self
    }

    /// Sets which items of a reclaimed region are written again instead of being dropped. If this is
    /// not set, they are the items that flash has served since they were written, and all the items of a
    /// region that was chosen for its dead space, up to half of the region.
    #[doc(
        alias = "enableHitsBasedReinsertion",
        alias = "enablePctBasedReinsertion",
        alias = "with_reinsertion_filter"
    )]
    pub fn reinsertion(mut self, reinsertion: Reinsertion) -> Self {
        self.0.reinsertion = match reinsertion {
            Reinsertion::Off => slabtier_shards::Reinsertion::Off,
            Reinsertion::Hits(hits) => slabtier_shards::Reinsertion::Hits(hits),
            Reinsertion::Percent(percent) => slabtier_shards::Reinsertion::Percent(percent),
        };
        self
    }

    /// Sets how many regions each shard reclaims ahead of need, so that writers do not wait for a
    /// reclaim. The most is half of a shard's regions.
    ///
    /// This matters only with reinsertion or a removal listener, which must read a region to
    /// reclaim it. Without them, reclaiming takes no time and no region is kept empty. The default
    /// is 1 with reinsertion and 0 without, plus 1 if a shard has at least 32 regions.
    #[doc(alias = "setCleanRegions", alias = "with_clean_block_threshold")]
    pub fn clean_regions(mut self, count: usize) -> Self {
        self.0.clean_regions = Some(count);
        self
    }
}

/// The engine pairs of a flash tier, as the user set them.
#[derive(Clone, Debug, Default)]
pub(crate) struct EnginePairs {
    /// Pair 0, which has the space that the added pairs leave.
    pub(super) first: Engines,
    /// The other pairs, each with its percentage of the space.
    pub(super) added: Vec<(u32, Engines)>,
    pub(super) expected_item_bytes: Option<usize>,
    pub selector: Option<Selector>,
}

impl EnginePairs {
    /// Checks the settings, and returns each pair's request or a description of the first problem.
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
                match bytes < pair.fixed_large_item_bytes() {
                    true => pair.expected_small_bytes.get_or_insert(bytes),
                    false => pair.expected_large_bytes.get_or_insert(bytes),
                };
            }
            let is_reachable =
                pairs.is_empty() || !pair.pools.is_empty() || self.selector.is_some();
            let problem = match is_reachable {
                true => find_problem(&pair, &pairs),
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

/// Describes the first setting of `pair` that is out of range or conflicts with an `earlier` pair.
fn find_problem(pair: &PairRequest, earlier: &[PairRequest]) -> Option<String> {
    let within = |name: &str, value: Option<usize>, min: usize, max: usize| {
        let value = value.filter(|value| !(min..=max).contains(value))?;
        Some(format!(
            "{name} is {value}, and must be from {min} to {max}"
        ))
    };
    let power_of_two = |name: &str, value: Option<usize>, min: usize, max: usize| {
        let value = value.filter(|v| !v.is_power_of_two() || !(min..=max).contains(v))?;
        Some(format!(
            "{name} is {value}, and must be a power of two from {min} to {max}"
        ))
    };
    let percent = |name: &str, value: u32, min: u32, max: u32| {
        within(name, Some(value as usize), min as usize, max as usize)
    };
    let max_small_bytes = pair.bucket_bytes.saturating_sub(BUCKET_OVERHEAD_BYTES);
    let is_taken = |name: &&String| earlier.iter().any(|other| other.pools.contains(name));
    let problems = [
        percent("its share", pair.percent, 1, 100),
        percent("small_percent", pair.small_percent.unwrap_or(0), 0, 100),
        percent(
            "log_percent",
            pair.log_percent.unwrap_or(0),
            0,
            MAX_LOG_PERCENT,
        ),
        power_of_two("bucket_bytes", Some(pair.bucket_bytes), 4 << 10, 32 << 10),
        power_of_two(
            "region_bytes",
            pair.region_bytes,
            MIN_REGION_BYTES,
            MAX_REGION_BYTES,
        ),
        within(
            "large_item_bytes",
            pair.large_item_bytes,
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
            slabtier_shards::Reinsertion::Hits(hits) => {
                within("Reinsertion::Hits", Some(hits.into()), 1, 255)
            }
            slabtier_shards::Reinsertion::Percent(share) => percent(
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
