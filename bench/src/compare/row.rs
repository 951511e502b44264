//! What `compare` can measure: its rows, the caches that have each, and the stage that each needs.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::concurrent::Mix;
use super::stage::{Contents, LARGE_VALUE_BYTES, Stage, VALUE_BYTES};
use crate::units::{count, duration, percent, size};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum CacheName {
    Slabtier,
    QuickCache,
    Moka,
    Foyer,
    /// No cache, but what the disk can do.
    Fio,
}

impl CacheName {
    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Slabtier | Self::Fio)
    }
}

/// Rows of one stage run in this order. `Insert` evicts what the gets need, so it follows them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
    /// 2 tokio tasks, one call in 20 a write
    #[value(name = "tokio-2")]
    #[serde(rename = "tokio-2")]
    Tokio2,
    /// 64 tokio tasks, one call in 20 a write
    #[value(name = "tokio-64")]
    #[serde(rename = "tokio-64")]
    Tokio64,
    /// 64 tokio tasks, with values of 4 KiB and a tenth of the items
    TokioLarge,
    /// 16 plain threads, one call in 20 a write
    #[value(name = "threads-16")]
    #[serde(rename = "threads-16")]
    Threads16,
    /// 64 tokio tasks, half the calls writes
    TokioWrites,
    /// 64 tokio tasks, half the calls for one key
    TokioHotKey,
    /// p99 of a get from 64 tokio tasks, while each request also computes for 20 µs
    TokioTail,
    /// 64 tokio tasks, with a TTL on each of slabtier's items
    TokioTtl,
    /// 64 tokio tasks, with flash attached to slabtier and every item in DRAM
    TokioHybrid,
    /// 64 tokio tasks that insert after a miss, with room for a quarter of the items
    TokioEvict,
    /// Flash gets of 8 KB values from 64 tokio tasks
    TokioFlash,
    /// Flash gets of 100 B values from 64 tokio tasks
    TokioFlashSmall,
    /// Single gets on the owning core, beside quick_cache::unsync
    GetUnsync,
    /// Single gets on the owning core
    Get,
    /// Batches of 64 gets on the owning core
    GetMany,
    /// Single gets from another thread
    RoutedGet,
    /// Single gets from another thread, in poll mode
    RoutedGetPoll,
    /// Batches of 64 gets from another thread
    RoutedGetMany,
    /// No cache, but the time for a cache line to go to the other core and back
    RoundTrip,
    /// Median time of a get from another thread, in poll mode
    LatencyPoll,
    /// Median time of a get from another thread, after 10 ms of quiet
    LatencyQuiet,
    /// Share of a core that an idle cache uses
    IdleCpu,
    /// Inserts into a full cache on the owning core
    Insert,
    /// Two shards, each getting its own keys
    TwoOwn,
    /// Two shards, each getting any key, with 64 single gets in flight
    TwoAny,
    /// Two shards, each getting any key, in batches of 64
    TwoAnyMany,
    /// Resident bytes per item beyond key and value, in a full cache
    Memory,
    /// Single gets on the owning core, with ten times the items
    TenfoldGet,
    /// Resident bytes per item beyond key and value, with ten times the items
    TenfoldMemory,
    /// Flash gets of 8 KB values, 64 in flight
    FlashGetLarge,
    /// Flash gets of 100 B values, 64 in flight
    FlashGetSmall,
    /// Filling flash with 8 KB values
    FlashFill,
    /// p99.9 of DRAM hits on the owning core, with flash idle
    TailIdle,
    /// p99.9 of DRAM hits on the owning core, with 64 flash gets in flight
    TailBusy,
    /// p99.9 of DRAM hits from another thread, with flash idle
    RoutedTailIdle,
    /// p99.9 of DRAM hits from another thread, with 64 flash gets in flight
    RoutedTailBusy,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    OpsPerSec,
    BytesPerSec,
    BytesPerItem,
    Nanoseconds,
    ShareOfCore,
}

impl Unit {
    /// Whether a larger figure is a better one.
    pub fn is_rate(self) -> bool {
        matches!(self, Self::OpsPerSec | Self::BytesPerSec)
    }

    pub fn format(self, figure: f64) -> String {
        match self {
            Self::OpsPerSec => format!("{}/s", count(figure as u64)),
            Self::BytesPerSec => format!("{}/s", size(figure as u64)),
            Self::BytesPerItem => format!("{figure:.1} B"),
            Self::Nanoseconds => duration(figure),
            Self::ShareOfCore => percent(figure),
        }
    }
}

impl Row {
    /// The row that gives this one's figure for `cache`, if it has one.
    /// Peers serve any thread in place, so their routed rows are their plain ones. Nor do they
    /// get the TTLs or the flash that slabtier is given.
    pub fn as_run_by(self, cache: CacheName) -> Option<Self> {
        use CacheName::{Fio, Foyer, QuickCache, Slabtier};
        let row = match self {
            Self::GetUnsync if cache == Slabtier => return Some(Self::Get),
            _ if cache == Slabtier => return Some(self),
            Self::TokioTtl | Self::TokioHybrid => Self::Tokio64,
            Self::RoutedGet | Self::RoutedGetPoll => Self::Get,
            Self::RoutedGetMany => Self::GetMany,
            Self::TwoAnyMany => Self::TwoAny,
            Self::RoutedTailIdle => Self::TailIdle,
            Self::RoutedTailBusy => Self::TailBusy,
            _ => self,
        };
        let peers: &[CacheName] = match (row, row.stage()) {
            (Self::IdleCpu | Self::RoundTrip, _) => &[],
            (Self::TokioTail, _) => &[QuickCache],
            (_, Stage::Concurrent(Contents::Flash { .. })) => &[Foyer],
            (_, Stage::Concurrent(_)) => &[QuickCache, Foyer],
            (_, Stage::Dram | Stage::Memory) => &[QuickCache, CacheName::Moka, Foyer],
            (_, Stage::Flash { .. } | Stage::Fill) => &[Foyer, Fio],
            (_, Stage::Tail) => &[Foyer],
            _ => &[QuickCache],
        };
        peers.contains(&cache).then_some(row)
    }

    /// The work in words.
    pub fn describe(self) -> String {
        let help = self
            .to_possible_value()
            .and_then(|value| value.get_help().cloned());
        help.unwrap_or_default().to_string()
    }

    pub fn stage(self) -> Stage {
        match self {
            Self::Tokio2
            | Self::Tokio64
            | Self::Threads16
            | Self::TokioWrites
            | Self::TokioHotKey
            | Self::TokioTail => Stage::Concurrent(Contents::Plain),
            Self::TokioLarge => Stage::Concurrent(Contents::Large),
            Self::TokioTtl => Stage::Concurrent(Contents::Expiring),
            Self::TokioHybrid => Stage::Concurrent(Contents::Hybrid),
            Self::TokioEvict => Stage::Concurrent(Contents::Quarter),
            Self::TokioFlash => Stage::Concurrent(Contents::Flash {
                value_bytes: LARGE_VALUE_BYTES,
            }),
            Self::TokioFlashSmall => Stage::Concurrent(Contents::Flash {
                value_bytes: VALUE_BYTES,
            }),
            Self::GetUnsync => Stage::Unsync,
            Self::Get | Self::GetMany | Self::IdleCpu | Self::Insert => Stage::Dram,
            Self::RoutedGet | Self::RoutedGetMany | Self::LatencyQuiet => Stage::Routed,
            Self::RoutedGetPoll | Self::LatencyPoll => Stage::Polling,
            Self::RoundTrip => Stage::Bare,
            Self::TwoOwn | Self::TwoAny | Self::TwoAnyMany => Stage::TwoCores,
            Self::Memory => Stage::Memory,
            Self::TenfoldGet => Stage::Tenfold,
            Self::TenfoldMemory => Stage::TenfoldMemory,
            Self::FlashGetLarge => Stage::Flash {
                value_bytes: LARGE_VALUE_BYTES,
            },
            Self::FlashGetSmall => Stage::Flash {
                value_bytes: VALUE_BYTES,
            },
            Self::FlashFill => Stage::Fill,
            Self::TailIdle | Self::TailBusy => Stage::Tail,
            Self::RoutedTailIdle | Self::RoutedTailBusy => Stage::RoutedTail,
        }
    }

    pub fn unit(self) -> Unit {
        match (self, self.stage()) {
            (Self::TokioTail | Self::LatencyPoll | Self::LatencyQuiet, _)
            | (_, Stage::Tail | Stage::RoutedTail | Stage::Bare) => Unit::Nanoseconds,
            (Self::IdleCpu, _) => Unit::ShareOfCore,
            (_, Stage::Fill) => Unit::BytesPerSec,
            (_, stage) if stage.is_of_memory() => Unit::BytesPerItem,
            _ => Unit::OpsPerSec,
        }
    }

    /// Whether slabtier is called from a thread on another core than its shard's.
    pub fn is_routed(self) -> bool {
        matches!(
            self,
            Self::RoutedGet
                | Self::RoutedGetPoll
                | Self::RoutedGetMany
                | Self::LatencyPoll
                | Self::LatencyQuiet
                | Self::IdleCpu
                | Self::RoutedTailIdle
                | Self::RoutedTailBusy
        )
    }

    /// How many cores `cache` has at work in this row, on a machine with enough.
    pub fn cores(self, cache: CacheName) -> usize {
        let stage = self.stage();
        if let Stage::Concurrent(_) = stage {
            return Mix::of(self).callers;
        }
        let has_second = match cache {
            CacheName::Slabtier => {
                stage == Stage::Fill || (self.is_routed() && self != Self::IdleCpu)
            }
            CacheName::Foyer => stage.flash_value_bytes().is_some(),
            _ => false,
        };
        1 + usize::from(has_second || matches!(stage, Stage::TwoCores | Stage::Bare))
    }

    /// The row of the same cache that this one is best set against.
    pub fn baseline(self) -> Option<Self> {
        match self {
            Self::TwoOwn | Self::TenfoldGet => Some(Self::Get),
            Self::TenfoldMemory => Some(Self::Memory),
            Self::TailBusy => Some(Self::TailIdle),
            Self::RoutedTailBusy => Some(Self::RoutedTailIdle),
            _ => None,
        }
    }
}

/// The name of a row or a cache, as flags and reports spell it.
pub fn name_of(value: impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}
