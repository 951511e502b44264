//! The ways in which a cache is opened and loaded. Rows with the same fixture share one loaded
//! cache.

use serde::{Deserialize, Serialize};

pub const VALUE_BYTES: usize = 100;
/// The size of the large values on flash.
pub const LARGE_VALUE_BYTES: usize = 8000;
const LARGE_DRAM_VALUE_BYTES: usize = 4096;
/// Every fixture has at least this many items.
pub const MIN_ITEMS: u64 = 1000;

/// Fixtures run in this order. All but `Concurrent` pin their threads to chosen cores.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fixture {
    /// The cache shares every core with its callers, and slabtier has default settings.
    Concurrent(ConcurrentFixture),
    /// Every item is in DRAM, and calls come from the core that owns the shard.
    Dram,
    /// Like `Dram`, but with a peer's single-threaded cache.
    Unsync,
    /// Like `Dram`, but calls come from a thread on another core.
    Routed,
    /// No cache is opened.
    NoCache,
    /// Like `Routed`, with slabtier in poll mode.
    Polling,
    /// Like `Dram`, with two shards or two threads on two cores.
    TwoCores,
    /// The cache starts empty, and is filled until it evicts.
    Memory,
    /// Like `Dram`, with ten times the items.
    Tenfold,
    /// Like `Memory`, with ten times the items.
    TenfoldMemory,
    /// Nearly every item is on flash only.
    Flash { value_bytes: usize },
    /// Flash starts empty, and loading it is what is timed.
    Fill,
    /// The items of `Dram` stay in DRAM, and large items are on flash.
    Tail,
    /// Like `Tail`, but DRAM hits are timed from a thread on another core.
    RoutedTail,
}

/// What a cache holds for concurrent callers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ConcurrentFixture {
    /// Every item, in DRAM.
    Plain,
    /// Every item, with a TTL.
    Expiring,
    /// Every item in DRAM, with flash attached.
    Hybrid,
    /// Fewer and larger items.
    Large,
    /// Room for only a quarter of the items.
    Evicting,
    Flash {
        value_bytes: usize,
    },
}

impl Fixture {
    pub fn measures_memory(self) -> bool {
        matches!(self, Self::Memory | Self::TenfoldMemory)
    }

    pub fn measures_tail_latency(self) -> bool {
        matches!(self, Self::Tail | Self::RoutedTail)
    }

    /// Whether every get is meant to read from flash.
    pub fn gets_from_flash(self) -> bool {
        matches!(
            self,
            Self::Flash { .. } | Self::Concurrent(ConcurrentFixture::Flash { .. })
        )
    }

    /// How many items this fixture has when `--items` is `items`.
    pub fn items(self, items: u64) -> u64 {
        match self {
            Self::Tenfold | Self::TenfoldMemory => 10 * items,
            Self::Concurrent(ConcurrentFixture::Large) => (items / 10).max(MIN_ITEMS),
            _ => items,
        }
    }

    /// The size of the values that stay in DRAM.
    pub fn dram_value_bytes(self) -> usize {
        match self {
            Self::Concurrent(ConcurrentFixture::Large) => LARGE_DRAM_VALUE_BYTES,
            _ => VALUE_BYTES,
        }
    }

    /// The size of the values that go to flash, if any do.
    pub fn flash_value_bytes(self) -> Option<usize> {
        match self {
            Self::Flash { value_bytes }
            | Self::Concurrent(ConcurrentFixture::Flash { value_bytes }) => Some(value_bytes),
            Self::Fill | Self::Tail | Self::RoutedTail => Some(LARGE_VALUE_BYTES),
            _ => None,
        }
    }
}
