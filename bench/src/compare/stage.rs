//! The ways in which a cache is opened and loaded. Rows of one stage share one loaded cache.

use serde::{Deserialize, Serialize};

pub const VALUE_BYTES: usize = 100;
pub const LARGE_VALUE_BYTES: usize = 8000;
const LARGE_DRAM_VALUE_BYTES: usize = 4096;
/// However few items a stage is to have, it has this many.
pub const MIN_ITEMS: u64 = 1000;

/// Stages run in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    /// slabtier has default settings, and any cache shares every core with its callers.
    Concurrent(Contents),
    Dram,
    /// A peer's cache for one thread.
    Unsync,
    /// The DRAM stage's items, for a caller on another core.
    Routed,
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
    /// The tail stage's items, for a caller on another core.
    RoutedTail,
}

/// What a cache holds for concurrent callers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Contents {
    /// Every item, in DRAM.
    Plain,
    /// Every item, with a TTL.
    Expiring,
    /// Every item in DRAM, with flash attached.
    Hybrid,
    /// Fewer and larger items.
    Large,
    /// A quarter of the items.
    Quarter,
    Flash {
        value_bytes: usize,
    },
}

impl Stage {
    pub fn is_of_memory(self) -> bool {
        matches!(self, Self::Memory | Self::TenfoldMemory)
    }

    pub fn is_of_tails(self) -> bool {
        matches!(self, Self::Tail | Self::RoutedTail)
    }

    /// Whether every get is meant to read from flash.
    pub fn is_of_flash_gets(self) -> bool {
        matches!(
            self,
            Self::Flash { .. } | Self::Concurrent(Contents::Flash { .. })
        )
    }

    /// How many items this stage has, if the user asked for `items`.
    pub fn items(self, items: u64) -> u64 {
        match self {
            Self::Tenfold | Self::TenfoldMemory => 10 * items,
            Self::Concurrent(Contents::Large) => (items / 10).max(MIN_ITEMS),
            _ => items,
        }
    }

    /// The size of the values that stay in DRAM.
    pub fn dram_value_bytes(self) -> usize {
        match self {
            Self::Concurrent(Contents::Large) => LARGE_DRAM_VALUE_BYTES,
            _ => VALUE_BYTES,
        }
    }

    /// The size of the values that go to flash, if any do.
    pub fn flash_value_bytes(self) -> Option<usize> {
        match self {
            Self::Flash { value_bytes } | Self::Concurrent(Contents::Flash { value_bytes }) => {
                Some(value_bytes)
            }
            Self::Fill | Self::Tail | Self::RoutedTail => Some(LARGE_VALUE_BYTES),
            _ => None,
        }
    }
}
