//! The rows that `compare` can measure, the caches that take part in each, and the fixture that
//! each needs.

use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::call_mix::{CallMix, CallerKind, Writes};
use super::fixture::{ConcurrentFixture, Fixture, LARGE_VALUE_BYTES, VALUE_BYTES};
use crate::units::{format_count, format_duration, format_percent, format_size};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum CacheName {
    Slabtier,
    QuickCache,
    Moka,
    Foyer,
    /// The disk itself, as fio measures it
    Fio,
}

impl CacheName {
    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Slabtier | Self::Fio)
    }
}

/// Rows with the same fixture run in this order. `Insert` evicts the items that gets need, so it
/// comes after the rows of gets.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
    /// 2 tokio tasks; one call in 20 is a write
    #[value(name = "tokio-2")]
    #[serde(rename = "tokio-2")]
    Tokio2,
    /// 64 tokio tasks; one call in 20 is a write
    #[value(name = "tokio-64")]
    #[serde(rename = "tokio-64")]
    Tokio64,
    /// 64 tokio tasks, with values of 4 KiB and a tenth of the items
    TokioLarge,
    /// 16 plain threads; one call in 20 is a write
    #[value(name = "threads-16")]
    #[serde(rename = "threads-16")]
    Threads16,
    /// 64 tokio tasks; half the calls are writes
    TokioWrites,
    /// 64 tokio tasks; half the calls are for one key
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
    /// Time for a CPU cache line to go to the other core and back; no cache is involved
    RoundTrip,
    /// Median time of a get from another thread, in poll mode
    LatencyPoll,
    /// Median time of a get from another thread, after 10 ms without calls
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
    /// Whether this unit is a rate, so that a larger figure is better.
    pub fn is_rate(self) -> bool {
        matches!(self, Self::OpsPerSec | Self::BytesPerSec)
    }

    pub fn format(self, figure: f64) -> String {
        match self {
            Self::OpsPerSec => format!("{}/s", format_count(figure as u64)),
            Self::BytesPerSec => format!("{}/s", format_size(figure as u64)),
            Self::BytesPerItem => format!("{figure:.1} B"),
            Self::Nanoseconds => format_duration(figure),
            Self::ShareOfCore => format_percent(figure),
        }
    }
}

impl Row {
    /// The row that `cache` actually runs to get this row's figure, or `None` if it takes no part.
    /// A peer serves every call on the calling thread, so its routed rows reuse its plain rows.
    /// Peers also run without the TTLs and the attached flash that some rows give to slabtier.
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
        let peers: &[CacheName] = match (row, row.fixture()) {
            (Self::IdleCpu | Self::RoundTrip, _) => &[],
            (Self::TokioTail, _) => &[QuickCache],
            (_, Fixture::Concurrent(ConcurrentFixture::Flash { .. })) => &[Foyer],
            (_, Fixture::Concurrent(_)) => &[QuickCache, Foyer],
            (_, Fixture::Dram | Fixture::Memory) => &[QuickCache, CacheName::Moka, Foyer],
            (_, Fixture::Flash { .. } | Fixture::Fill) => &[Foyer, Fio],
            (_, Fixture::Tail) => &[Foyer],
            _ => &[QuickCache],
        };
        peers.contains(&cache).then_some(row)
    }

    /// The row's description, which is its help text.
    pub fn describe(self) -> String {
        let help = self
            .to_possible_value()
            .and_then(|value| value.get_help().cloned());
        help.unwrap_or_default().to_string()
    }

    pub fn fixture(self) -> Fixture {
        match self {
            Self::Tokio2
            | Self::Tokio64
            | Self::Threads16
            | Self::TokioWrites
            | Self::TokioHotKey
            | Self::TokioTail => Fixture::Concurrent(ConcurrentFixture::Plain),
            Self::TokioLarge => Fixture::Concurrent(ConcurrentFixture::Large),
            Self::TokioTtl => Fixture::Concurrent(ConcurrentFixture::Expiring),
            Self::TokioHybrid => Fixture::Concurrent(ConcurrentFixture::Hybrid),
            Self::TokioEvict => Fixture::Concurrent(ConcurrentFixture::Evicting),
            Self::TokioFlash => Fixture::Concurrent(ConcurrentFixture::Flash {
                value_bytes: LARGE_VALUE_BYTES,
            }),
            Self::TokioFlashSmall => Fixture::Concurrent(ConcurrentFixture::Flash {
                value_bytes: VALUE_BYTES,
            }),
            Self::GetUnsync => Fixture::Unsync,
            Self::Get | Self::GetMany | Self::IdleCpu | Self::Insert => Fixture::Dram,
            Self::RoutedGet | Self::RoutedGetMany | Self::LatencyQuiet => Fixture::Routed,
            Self::RoutedGetPoll | Self::LatencyPoll => Fixture::Polling,
            Self::RoundTrip => Fixture::NoCache,
            Self::TwoOwn | Self::TwoAny | Self::TwoAnyMany => Fixture::TwoCores,
            Self::Memory => Fixture::Memory,
            Self::TenfoldGet => Fixture::Tenfold,
            Self::TenfoldMemory => Fixture::TenfoldMemory,
            Self::FlashGetLarge => Fixture::Flash {
                value_bytes: LARGE_VALUE_BYTES,
            },
            Self::FlashGetSmall => Fixture::Flash {
                value_bytes: VALUE_BYTES,
            },
            Self::FlashFill => Fixture::Fill,
            Self::TailIdle | Self::TailBusy => Fixture::Tail,
            Self::RoutedTailIdle | Self::RoutedTailBusy => Fixture::RoutedTail,
        }
    }

    /// The callers and the calls of a concurrent row.
    pub fn call_mix(self) -> CallMix {
        let mut mix = CallMix::DEFAULT;
        match self {
            Self::Tokio2 => mix.callers = 2,
            Self::Threads16 => (mix.callers, mix.kind) = (16, CallerKind::Thread),
            Self::TokioWrites => mix.writes = Writes::OneIn(2),
            Self::TokioHotKey => mix.has_hot_key = true,
            // As in a server, a task yields between requests.
            Self::TokioTail => {
                (mix.compute, mix.requests_per_turn) = (Some(Duration::from_micros(20)), 1)
            }
            Self::TokioEvict => mix.writes = Writes::AfterMiss,
            // Long turns of slow gets would overrun the row's time.
            Self::TokioFlash | Self::TokioFlashSmall => {
                (mix.writes, mix.requests_per_turn) = (Writes::Never, 16)
            }
            _ => {}
        }
        mix
    }

    pub fn unit(self) -> Unit {
        match (self, self.fixture()) {
            (Self::TokioTail | Self::LatencyPoll | Self::LatencyQuiet, _)
            | (_, Fixture::Tail | Fixture::RoutedTail | Fixture::NoCache) => Unit::Nanoseconds,
            (Self::IdleCpu, _) => Unit::ShareOfCore,
            (_, Fixture::Fill) => Unit::BytesPerSec,
            (_, fixture) if fixture.measures_memory() => Unit::BytesPerItem,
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

    /// How many cores `cache` uses in this row, if the machine has enough.
    pub fn cores(self, cache: CacheName) -> usize {
        let fixture = self.fixture();
        if let Fixture::Concurrent(_) = fixture {
            return self.call_mix().callers;
        }
        let has_second = match cache {
            CacheName::Slabtier => {
                fixture == Fixture::Fill || (self.is_routed() && self != Self::IdleCpu)
            }
            CacheName::Foyer => fixture.flash_value_bytes().is_some(),
            _ => false,
        };
        1 + usize::from(has_second || matches!(fixture, Fixture::TwoCores | Fixture::NoCache))
    }

    /// The row that this row's figure is compared with, for the same cache.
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
pub fn flag_name(value: impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}
