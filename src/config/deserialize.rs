//! Reads a [`Builder`] or a [`Flash`] from a settings file, through serde. Each field is named
//! after the builder method that it calls, and an unknown field is an error.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};

use crate::{
    Admission, Builder, Engines, Flash, MemoryMonitor, Policy, Pool, Rebalance, Reclaim,
    Reinsertion, WriteBudget,
};

/// A number of bytes, or a text such as `1.5GiB`.
#[derive(Clone, Copy)]
struct ByteSize(u64);

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(0))
    }
}

impl Visitor<'_> for ByteSize {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a size such as 4096 or \"1.5GiB\"")
    }

    fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Self, E> {
        Ok(Self(bytes))
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Self, E> {
        (bytes.try_into().map(Self))
            .map_err(|_| E::invalid_value(de::Unexpected::Signed(bytes), &self))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        (slabtier_io::size::parse(text).map(Self))
            .map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}

/// A text such as `1h 30m`, or `never`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct DurationText(Duration);

impl TryFrom<String> for DurationText {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim() {
            "never" => Ok(Self(Duration::MAX)),
            time => humantime::parse_duration(time).map(Self).map_err(|_| {
                format!("{text:?} is not a time such as \"500ms\", \"1h 30m\" or \"never\"")
            }),
        }
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct PolicyName(Policy);

impl TryFrom<String> for PolicyName {
    type Error = crate::ParsePolicyError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.parse().map(Self)
    }
}

/// Declares the struct for one table of settings, and its `apply` method. The fields in braces are
/// handled by the caller, mostly to construct the builder. Each later field is optional, and is
/// passed to the builder method of the same name, after the conversion that follows `=>`, if any.
macro_rules! table {
    (
        $table:ident for $builder:ty { $($manual:ident: $manual_type:ty,)* }
        $($name:ident: $type:ty $(=> $convert:expr)?,)*
    ) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct $table {
            $($manual: $manual_type,)*
            $($name: Option<$type>,)*
        }

        impl $table {
            fn apply(self, mut builder: $builder) -> $builder {
                $(if let Some(value) = self.$name$(.map($convert))? {
                    builder = builder.$name(value);
                })*
                builder
            }
        }
    };
}

/// Like `table!`, but adds the settings that the default pool and named pools have in common.
macro_rules! table_with_pool {
    ($($rest:tt)+) => {
        table! {
            $($rest)+
            policy: PolicyName => |name| name.0,
            lru_insertion_point: f64,
            lru_refresh_time: DurationText => time,
            default_ttl: DurationText => time,
            write_through: bool,
            write_once: bool,
            classes: Vec<ByteSize> => |sizes| sizes.into_iter().map(size),
            bounds: [ByteSize; 2] => |[min, max]| min.0..=max.0,
        }
    };
}

fn bytes(bytes: ByteSize) -> u64 {
    bytes.0
}

fn size(bytes: ByteSize) -> usize {
    bytes.0 as usize
}

fn time(time: DurationText) -> Duration {
    time.0
}

table_with_pool! {
    CacheTable for Builder { pools: Option<Vec<PoolTable>>, }
    dram: ByteSize => bytes,
    flash: Flash,
    state_dir: PathBuf,
    warm_restart: bool,
    cores: Vec<usize>,
    threads: usize,
    shards: usize,
    max_items: u64,
    rebalance: RebalanceName => |name| name.0,
    reap_interval: DurationText => time,
    memory_monitor: MonitorSetting => |monitor| monitor.0,
    hash_seed: u64,
    versions: bool,
    direct_calls: bool,
    poll_mode: bool,
    require_io_uring: bool,
    inline: bool,
    close_deadline: DurationText => time,
}

table_with_pool! {
    PoolTable for Pool { name: String, bytes: ByteSize, }
}

table! {
    MonitorTable for MemoryMonitor { available: Option<[ByteSize; 2]>, resident: Option<[ByteSize; 2]>, }
    step_percent: u32,
    max_percent: u32,
    interval: DurationText => time,
}

table! {
    FlashTable for Flash {
        files: Option<Vec<PathBuf>>,
        bytes_each: Option<ByteSize>,
        devices: Option<Vec<PathBuf>>,
        engines: Option<EnginesTable>,
        add_engines: Option<Vec<EnginesTable>>,
    }
    device_bytes: ByteSize => bytes,
    stripe_bytes: ByteSize => bytes,
    wait_when_busy: bool,
    flush_executors: usize,
    overwrite: bool,
    expected_item_bytes: ByteSize => size,
    admission: AdmissionRule => AdmissionRule::build,
    admission_history_bytes: ByteSize => bytes,
    write_budget: BudgetSetting => |budget| budget.0,
}

table! {
    BudgetTable for WriteBudget { bytes_per_day: Option<ByteSize>, drive_writes_per_day: Option<f64>, }
    burst_bytes: ByteSize => bytes,
}

table! {
    EnginesTable for Engines { percent: Option<u32>, pools: Option<Vec<String>>, }
    small_percent: u32,
    log_percent: u32,
    large_item_bytes: ByteSize => size,
    expected_small_bytes: ByteSize => size,
    expected_large_bytes: ByteSize => size,
    bucket_bytes: ByteSize => size,
    filter_bytes: ByteSize => size,
    region_bytes: ByteSize => size,
    reclaim: ReclaimName => |name| name.0,
    reinsertion: ReinsertionName => |name| name.0,
    clean_regions: usize,
}

/// Declares a wrapper that reads a public enum from its variants' names in snake case.
macro_rules! enum_by_name {
    ($name:ident, $remote:ident = $path:literal: $type:ident $variants:tt) => {
        #[derive(Deserialize)]
        #[serde(remote = $path, rename_all = "snake_case")]
        enum $remote $variants

        struct $name($type);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $remote::deserialize(deserializer).map(Self)
            }
        }
    };
}

enum_by_name!(RebalanceName, RebalanceDef = "Rebalance": Rebalance { Off, TailAge, HitsPerSlab, FreeMemory, MarginalHits });
enum_by_name!(ReclaimName, ReclaimDef = "Reclaim": Reclaim { Fifo, Lru });
enum_by_name!(ReinsertionName, ReinsertionDef = "Reinsertion": Reinsertion { Off, Hits(u8), Percent(u32) });

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum AdmissionRule {
    All,
    Probability(f64),
    MinTtl(DurationText),
    MaxIdle(DurationText),
    RejectFirst,
    Learned(f64),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl AdmissionRule {
    fn build(self) -> Admission {
        let join = |rules: [Self; 2], join: fn(Admission, Admission) -> Admission| {
            let [first, second] = rules.map(Self::build);
            join(first, second)
        };
        match self {
            Self::All => Admission::all(),
            Self::Probability(probability) => Admission::probability(probability),
            Self::MinTtl(ttl) => Admission::min_ttl(ttl.0),
            Self::MaxIdle(idle) => Admission::max_idle(idle.0),
            Self::RejectFirst => Admission::reject_first(),
            Self::Learned(min_chance) => Admission::learned(min_chance),
            Self::And(rules) => join(*rules, Admission::and),
            Self::Or(rules) => join(*rules, Admission::or),
        }
    }
}

#[derive(Deserialize)]
#[serde(try_from = "MonitorTable")]
struct MonitorSetting(MemoryMonitor);

impl TryFrom<MonitorTable> for MonitorSetting {
    type Error = &'static str;

    fn try_from(table: MonitorTable) -> Result<Self, &'static str> {
        let monitor = match (table.available, table.resident) {
            (Some([lower, upper]), None) => MemoryMonitor::available(lower.0..=upper.0),
            (None, Some([lower, upper])) => MemoryMonitor::resident(lower.0..=upper.0),
            _ => return Err("memory_monitor needs either `available` or `resident`"),
        };
        Ok(Self(table.apply(monitor)))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "BudgetTable")]
struct BudgetSetting(WriteBudget);

impl TryFrom<BudgetTable> for BudgetSetting {
    type Error = &'static str;

    fn try_from(table: BudgetTable) -> Result<Self, &'static str> {
        let budget = match (table.bytes_per_day, table.drive_writes_per_day) {
            (Some(bytes), None) => WriteBudget::bytes_per_day(bytes.0),
            (None, Some(writes)) => WriteBudget::drive_writes_per_day(writes),
            _ => return Err("write_budget needs either `bytes_per_day` or `drive_writes_per_day`"),
        };
        Ok(Self(table.apply(budget)))
    }
}

impl EnginesTable {
    fn build(mut self) -> (Option<u32>, Engines) {
        let pools = self.pools.take().into_iter().flatten();
        (
            self.percent,
            self.apply(pools.fold(Engines::new(), Engines::pool)),
        )
    }
}

impl FlashTable {
    fn build(mut self) -> Result<Flash, &'static str> {
        let mut flash = match (self.files.take(), self.bytes_each, self.devices.take()) {
            (Some(files), Some(bytes), None) => Flash::striped_files(files, bytes.0),
            (None, None, Some(devices)) => Flash::striped_devices(devices),
            _ => return Err("flash needs either `files` with `bytes_each`, or `devices`"),
        };
        match self.engines.take().map(EnginesTable::build) {
            Some((Some(_), _)) => {
                return Err("`engines` takes no `percent`: it has what `add_engines` leave");
            }
            Some((None, engines)) => flash = flash.engines(engines),
            None => {}
        }
        for (percent, engines) in
            (self.add_engines.take().into_iter().flatten()).map(EnginesTable::build)
        {
            flash = flash.add_engines(
                percent.ok_or("each of `add_engines` needs a `percent`")?,
                engines,
            );
        }
        Ok(self.apply(flash))
    }
}

/// Reads the flash settings from any self-describing format, such as JSON or TOML, with the `serde`
/// feature. The fields are named after the methods. Settings that are code, such as a cipher, must
/// be added to the result afterwards.
impl<'de> Deserialize<'de> for Flash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        FlashTable::deserialize(deserializer)?
            .build()
            .map_err(de::Error::custom)
    }
}

/// Reads the cache's settings from any self-describing format, such as JSON or TOML, with the
/// `serde` feature. The fields are named after the methods. Settings that are code, such as a
/// removal listener, must be added to the result afterwards.
impl<'de> Deserialize<'de> for Builder {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut table = CacheTable::deserialize(deserializer)?;
        let pools = table.pools.take().into_iter().flatten().map(|pool| {
            let plain = Pool::new(&pool.name, pool.bytes.0);
            pool.apply(plain)
        });
        Ok(pools.fold(table.apply(Self::default()), Self::pool))
    }
}
