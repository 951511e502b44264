//! The public result of recovering one tier.

use std::fmt;

/// What one tier, DRAM or flash, recovered when the cache was opened. It is part of the `Recovery`
/// that `Cache::recovery` returns.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TierRecovery {
    /// The number of items recovered, counted like [`Stats::dram_items`](crate::Stats::dram_items)
    /// or [`Stats::flash_items`](crate::Stats::flash_items).
    pub items: u64,
    /// Why some or all of the tier's items were not recovered, or `None` for a warm start. The few
    /// items that are in transit when a process is killed are lost without a reason here.
    pub cold: Option<ColdReason>,
}

/// Why a tier started without some or all of its items, from [`TierRecovery::cold`]. A *run* is one
/// life of the cache, from opening to closing or being killed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ColdReason {
    /// No earlier run had stored anything in this tier, or the state directory has been emptied since.
    New,
    /// The settings do not keep this tier across restarts: warm restarts are off, or the tier is
    /// DRAM and there is no state directory.
    NotKept,
    /// The last run had no state directory, and did not finish closing. Only the flash items of
    /// write-once pools are recovered.
    NotClosed,
    /// The last run did not finish closing, and since then the machine has restarted or the state
    /// directory has been copied.
    Crashed,
    /// The state directory and flash are not from the same run. One of them was deleted, replaced
    /// by another copy, or left out of a run.
    Mismatched,
    /// A setting that the saved state depends on has changed: a size, the flash layout, the number
    /// of shards, the pools or the use of versions.
    Changed,
    /// The saved state failed its integrity checks.
    Damaged,
    /// When the last run ended, flash had been switched off or was being cleared.
    Abandoned,
}

impl fmt::Display for ColdReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::New => "nothing had been stored",
            Self::NotKept => "the settings do not keep it",
            Self::NotClosed => "the last run did not finish closing, and had no state directory",
            Self::Crashed => "the last run did not finish closing, and the machine has restarted or the state directory is a copy",
            Self::Mismatched => "the state directory and flash are not from the same run",
            Self::Changed => "the settings have changed",
            Self::Damaged => "what was saved is damaged",
            Self::Abandoned => "it had been switched off or was being cleared",
        })
    }
}
