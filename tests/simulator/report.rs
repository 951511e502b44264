//! What runs have done, which shows that they get to every path that they are meant to.

use std::fmt;

use slabtier_shards::{Event, EventScope, Loss, PairStats, Stats};

/// Things that a run counts. Each run must reach flash, and the fixed seeds together must reach all.
#[derive(Clone, Copy)]
pub enum Path {
    BucketHit,
    RegionHit,
    BucketOverflow,
    RegionReclaim,
    Retry,
    Blocked,
    Pinned,
    NoSpace,
    Expiry,
    Dropped,
    Rejected,
    OverBudget,
    Displaced,
    Error,
    SwitchedOff,
    Restored,
    Starved,
    ChainRead,
    ChainEdit,
    ConditionFailed,
    Walk,
    Clear,
    LoadSuperseded,
    Notified,
    LogMerge,
    Reinsertion,
    SecondPair,
    SlabRelease,
    ItemMove,
    Closed,
    Killed,
    StartedCold,
    DirectCopy,
    DirectPin,
    DirectChain,
    Borrowed,
    RegionFreed,
    SmallExtentFreed,
    IndexResized,
    PartitionMoved,
    Grown,
    Shrunk,
    WaitedForTurn,
    WrittenThrough,
    DramFlushed,
    Rebooted,
    Recalled,
}

const PATHS: [&str; 47] = [
    "bucket hits",
    "region hits",
    "bucket overflows",
    "region reclaims",
    "retried reads",
    "blocked calls",
    "inserts refused as pinned",
    "inserts refused for lack of space",
    "expiries",
    "drops",
    "rejections",
    "drops over the budget",
    "displacements",
    "losses to errors",
    "shards switched off",
    "shards switched on again",
    "times that the flusher was starved",
    "chains read",
    "chains edited",
    "conditions that failed",
    "walks",
    "clears",
    "loads superseded",
    "removals told",
    "items merged from the log",
    "items reinserted",
    "items admitted to a second pair",
    "slabs released",
    "items moved",
    "warm starts after a close",
    "warm starts after a kill",
    "cold starts",
    "values copied by a direct read",
    "values pinned by a direct read",
    "chains read directly",
    "attempts on a borrowed shard",
    "extents freed by the regions",
    "extents freed by the log and the buckets",
    "resizes of the regions' index",
    "partitions moved",
    "warm starts with more flash",
    "warm starts with less flash",
    "waits for a turn",
    "writes through",
    "flushes of DRAM",
    "warm starts after the state directory was emptied",
    "items back from a checkpoint",
];

#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    pub seeds: u64,
    pub seeds_with_faults: u64,
    pub ops: u64,
    pub ops_with_faults: u64,
    pub paths: [u64; PATHS.len()],
    /// A hash of every result, in order.
    pub digest: u64,
}

impl Default for Report {
    fn default() -> Self {
        Self {
            seeds: 0,
            seeds_with_faults: 0,
            ops: 0,
            ops_with_faults: 0,
            paths: [0; PATHS.len()],
            digest: 0,
        }
    }
}

impl Report {
    pub fn add(&mut self, other: &Self) {
        self.seeds += other.seeds;
        self.seeds_with_faults += other.seeds_with_faults;
        self.ops += other.ops;
        self.ops_with_faults += other.ops_with_faults;
        (0..PATHS.len()).for_each(|path| self.paths[path] += other.paths[path]);
    }

    pub fn count(&mut self, path: Path) {
        self.paths[path as usize] += 1;
    }

    pub fn count_event(&mut self, event: Event) {
        let path = match event {
            Event::Lost(EventScope::Copy(_), Loss::FlashReclaimed) => Path::BucketOverflow,
            Event::Lost(_, Loss::FlashReclaimed) => Path::RegionReclaim,
            Event::Lost(_, Loss::Expired) => Path::Expiry,
            Event::Lost(_, Loss::FlashBusy) => Path::Dropped,
            Event::Lost(_, Loss::Rejected) => Path::Rejected,
            Event::Lost(_, Loss::OverBudget) => Path::OverBudget,
            Event::Lost(_, Loss::FlashIndex) => Path::Displaced,
            Event::Lost(_, Loss::FlashError) => Path::Error,
            _ => return,
        };
        self.count(path);
    }

    /// Adds the counters at the end of a process.
    pub fn count_stats(&mut self, stats: &Stats) {
        self.paths[Path::SwitchedOff as usize] +=
            stats.flash_shards_off + stats.flash_shards_restored;
        self.paths[Path::Restored as usize] += stats.flash_shards_restored;
        self.paths[Path::SlabRelease as usize] += stats.slabs_released;
        self.paths[Path::ItemMove as usize] += stats.items_moved;
        for (number, PairStats { small, large, .. }) in stats.flash_pairs.iter().enumerate() {
            self.paths[Path::LogMerge as usize] += small.items_merged;
            self.paths[Path::Reinsertion as usize] += large.items_reinserted;
            self.paths[Path::RegionFreed as usize] += large.extents_freed;
            self.paths[Path::SmallExtentFreed as usize] += small.extents_freed;
            self.paths[Path::IndexResized as usize] += large.index_resizes;
            self.paths[Path::PartitionMoved as usize] += small.index_resizes;
            if number > 0 {
                self.paths[Path::SecondPair as usize] +=
                    small.items_admitted + large.items_admitted;
            }
        }
    }

    /// Whether the run has had hits and losses in the regions, and in the buckets if it `uses_buckets`.
    pub fn has_reached_flash(&self, uses_buckets: bool) -> bool {
        let has = |paths: [Path; 2]| paths.iter().all(|&path| self.paths[path as usize] > 0);
        has([Path::RegionHit, Path::RegionReclaim])
            && (!uses_buckets || has([Path::BucketHit, Path::BucketOverflow]))
    }

    pub fn assert_all_paths_were_taken(&self) {
        assert!(self.paths.iter().all(|&count| count > 0), "{self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, count) in PATHS.iter().zip(self.paths) {
            writeln!(f, "{count:>12} {name}")?;
        }
        let (ops, seeds) = (self.ops_with_faults, self.seeds_with_faults);
        write!(
            f,
            "{} operations over {} seeds ({ops} over {seeds} with faults)",
            self.ops, self.seeds
        )
    }
}
