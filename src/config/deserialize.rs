//! Settings from a file, through serde. Each field is named after the builder's method that it
//! calls, and a name that none has is an error.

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
struct Bytes(u64);

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(0))
    }
}

impl Visitor<'_> for Bytes {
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
struct Time(Duration);

impl TryFrom<String> for Time {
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

/// Declares a table of settings: the fields that its builder starts from, and then those that are
/// each given to the method of the same name, after a conversion if they have one.
macro_rules! table {
    (
        $table:ident for $builder:ty { $($first:ident: $first_type:ty,)* }
        $($name:ident: $type:ty $(=> $convert:expr)?,)*
    ) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct $table {
            $($first: $first_type,)*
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

/// The same, with the settings that every pool has.
macro_rules! table_with_pool {
    ($($rest:tt)+) => {
        table! {
            $($rest)+
            policy: PolicyName => |name| name.0,
            lru_insertion_point: f64,
            lru_refresh_time: Time => time,
            default_ttl: Time => time,
            classes: Vec<Bytes> => |sizes| sizes.into_iter().map(size),
            bounds: [Bytes; 2] => |[least, most]| least.0..=most.0,
        }
    };
}

fn bytes(bytes: Bytes) -> u64 {
    bytes.0
}

fn size(bytes: Bytes) -> usize {
    bytes.0 as usize
}

fn time(time: Time) -> Duration {
    time.0
}

table_with_pool! {
    CacheTable for Builder { pools: Option<Vec<PoolTable>>, }
    dram: Bytes => bytes,
    flash: Flash,
    state_dir: PathBuf,
    warm_restart: bool,
    cores: Vec<usize>,
    shards: usize,
    max_items: u64,
    rebalance: RebalanceName => |name| name.0,
    reap_interval: Time => time,
    memory_monitor: Monitor => |monitor| monitor.0,
    hash_seed: u64,
    versions: bool,
    direct_calls: bool,
    poll_mode: bool,
    close_deadline: Time => time,
}

table_with_pool! {
    PoolTable for Pool { name: String, bytes: Bytes, }
}

table! {
    MonitorTable for MemoryMonitor { available: Option<[Bytes; 2]>, resident: Option<[Bytes; 2]>, }
    step_percent: u32,
    max_percent: u32,
    interval: Time => time,
}

table! {
    FlashTable for Flash {
        files: Option<Vec<PathBuf>>,
        bytes_each: Option<Bytes>,
        devices: Option<Vec<PathBuf>>,
        engines: Option<EnginesTable>,
        add_engines: Option<Vec<EnginesTable>>,
    }
    device_bytes: Bytes => bytes,
    stripe_bytes: Bytes => bytes,
    wait_when_busy: bool,
    flush_executors: usize,
    overwrite: bool,
    expected_item_bytes: Bytes => size,
    admission: Rule => Rule::build,
    admission_history_bytes: Bytes => bytes,
    write_budget: Budget => |budget| budget.0,
}

table! {
    BudgetTable for WriteBudget { bytes_per_day: Option<Bytes>, drive_writes_per_day: Option<f64>, }
    burst_bytes: Bytes => bytes,
}

table! {
    EnginesTable for Engines { percent: Option<u32>, pools: Option<Vec<String>>, }
    small_percent: u32,
    log_percent: u32,
    large_item_bytes: Bytes => size,
    expected_small_bytes: Bytes => size,
    expected_large_bytes: Bytes => size,
    bucket_bytes: Bytes => size,
    filter_bytes: Bytes => size,
    region_bytes: Bytes => size,
    reclaim: ReclaimName => |name| name.0,
    reinsertion: ReinsertionName => |name| name.0,
    clean_regions: usize,
}

/// Reads an enum of the API's by its variants' names in snake case.
macro_rules! named {
    ($name:ident, $mirror:ident = $path:literal: $type:ident $variants:tt) => {
        #[derive(Deserialize)]
        #[serde(remote = $path, rename_all = "snake_case")]
        enum $mirror $variants

        struct $name($type);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $mirror::deserialize(deserializer).map(Self)
            }
        }
    };
}

named!(RebalanceName, Strategies = "Rebalance": Rebalance { Off, TailAge, HitsPerSlab, FreeMemory, MarginalHits });
named!(ReclaimName, Orders = "Reclaim": Reclaim { Fifo, Lru });
named!(ReinsertionName, Choices = "Reinsertion": Reinsertion { Off, Hits(u8), Percent(u32) });

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rule {
    All,
    Probability(f64),
    MinTtl(Time),
    MaxIdle(Time),
    RejectFirst,
    Learned(f64),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl Rule {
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
struct Monitor(MemoryMonitor);

impl TryFrom<MonitorTable> for Monitor {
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
struct Budget(WriteBudget);

impl TryFrom<BudgetTable> for Budget {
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

/// With the feature `serde`, from any format that describes itself. What is code, such as a cipher,
/// is added afterwards.
impl<'de> Deserialize<'de> for Flash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        FlashTable::deserialize(deserializer)?
            .build()
            .map_err(de::Error::custom)
    }
}

/// With the feature `serde`, from any format that describes itself. The fields are named after the
/// methods. What is code, such as a listener, is added afterwards.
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
