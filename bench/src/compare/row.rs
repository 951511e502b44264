//! What `compare` can measure: its rows, the caches that have each, and how a cache is set up for it.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::units::{count, duration, percent, size};

pub const VALUE_BYTES: usize = 100;
pub const LARGE_VALUE_BYTES: usize = 8000;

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

/// Rows of one stage run in this order. `Insert` evicts what the gets need, so it follows them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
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

/// How a cache is opened and loaded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    Dram,
    /// No cache is opened.
    Bare,
    Polling,
    TwoCores,
    Memory,
    Tenfold,
    TenfoldMemory,
    Flash {
        value_bytes: usize,
    },
    Fill,
    /// The DRAM stage's items beside those of the large flash stage.
    Tail,
}

impl Stage {
    pub fn is_of_memory(self) -> bool {
        matches!(self, Self::Memory | Self::TenfoldMemory)
    }

    /// The size of the values that go to flash, if any do.
    pub fn flash_value_bytes(self) -> Option<usize> {
        match self {
            Self::Flash { value_bytes } => Some(value_bytes),
            Self::Fill | Self::Tail => Some(LARGE_VALUE_BYTES),
            _ => None,
        }
    }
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
    /// Peers serve any thread in place, so their routed rows are their plain ones.
    pub fn as_run_by(self, cache: CacheName) -> Option<Self> {
        use CacheName::{Fio, Foyer, QuickCache, Slabtier};
        let row = match self {
            _ if cache == Slabtier => return Some(self),
            Self::RoutedGet | Self::RoutedGetPoll => Self::Get,
            Self::RoutedGetMany => Self::GetMany,
            Self::TwoAnyMany => Self::TwoAny,
            Self::RoutedTailIdle => Self::TailIdle,
            Self::RoutedTailBusy => Self::TailBusy,
            _ => self,
        };
        let peers: &[CacheName] = match (row, row.stage()) {
            (Self::IdleCpu | Self::RoundTrip, _) => &[],
            (Self::LatencyQuiet, _) => &[QuickCache],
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
            Self::Get
            | Self::GetMany
            | Self::RoutedGet
            | Self::RoutedGetMany
            | Self::LatencyQuiet
            | Self::IdleCpu
            | Self::Insert => Stage::Dram,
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
            Self::TailIdle | Self::TailBusy | Self::RoutedTailIdle | Self::RoutedTailBusy => {
                Stage::Tail
            }
        }
    }

    pub fn unit(self) -> Unit {
        match (self, self.stage()) {
            (Self::LatencyPoll | Self::LatencyQuiet, _) | (_, Stage::Tail | Stage::Bare) => {
                Unit::Nanoseconds
            }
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
