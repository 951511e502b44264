//! A trial opens one cache, loads it for one fixture, and produces a sample for each row that uses
//! that fixture.

use std::fs::File;
use std::time::Duration;

use anyhow::Context;
use rustix::fs::{FallocateFlags, fallocate};
use serde::{Deserialize, Serialize};

use super::fixture::{ConcurrentFixture, Fixture, MIN_ITEMS};
use super::row::{CacheName, Row};
use crate::driver::OpCounts;
use crate::stats;
use crate::system::host;
use crate::system::scratch::ScratchFile;

#[derive(Serialize, Deserialize)]
pub struct Trial {
    pub cache: CacheName,
    pub fixture: Fixture,
    pub rows: Vec<Row>,
    pub items: u64,
    pub duration: Duration,
}

impl Trial {
    /// The limit on items in the DRAM fixtures. The margin keeps a cache that splits its capacity
    /// unevenly from evicting the items that the gets ask for.
    pub fn capacity(&self) -> u64 {
        self.items + self.items / 8
    }

    /// How many items the cache should hold, if the fixture gives it more than it can hold.
    pub fn items_when_full(&self) -> Option<u64> {
        match self.fixture {
            Fixture::Concurrent(ConcurrentFixture::Evicting) => Some(self.items / 4),
            fixture => fixture.measures_memory().then_some(self.items),
        }
    }

    /// The number of items in a flash fixture. It is lower than in DRAM because foyer uses a page
    /// for each item.
    pub fn flash_items(&self) -> u64 {
        (self.items / 20).max(MIN_ITEMS)
    }

    /// The number of items that DRAM may hold in a flash fixture.
    pub fn flash_fixture_capacity(&self) -> u64 {
        self.flash_items() / 100
    }

    /// A flash size with which neither cache has to reclaim anything.
    pub fn flash_bytes(&self, value_bytes: usize) -> u64 {
        let per_item = (value_bytes as u64).next_multiple_of(4096);
        self.flash_items() * per_item * 5 / 2 + 128 * slabtier::MIB
    }
}

/// Allocates the file's blocks, as slabtier does for its own file. A sparse file would be slower to
/// write and to read.
pub fn reserve(scratch: &ScratchFile, bytes: u64) -> anyhow::Result<()> {
    let file = File::options().write(true).open(scratch.path())?;
    let reserved = fallocate(file, FallocateFlags::empty(), 0, bytes);
    reserved.with_context(|| format!("no room for {}", scratch.describe()))
}

/// Where a trial's threads run.
#[derive(Clone, Copy)]
pub struct TrialCores {
    /// The core of slabtier's shard, or of the thread that calls a peer.
    pub owner: usize,
    /// The core of a routed caller, a second shard or thread, or foyer's I/O thread. It equals
    /// `owner` if the process has only one core.
    pub other: usize,
}

impl TrialCores {
    pub fn pick() -> anyhow::Result<Self> {
        let allowed = host::allowed_cores()?;
        Ok(Self {
            owner: allowed[0],
            other: *allowed.get(1).unwrap_or(&allowed[0]),
        })
    }
}

/// One measurement of one row.
#[derive(Serialize, Deserialize)]
pub struct Sample {
    pub row: Row,
    /// The measured figure, in the row's unit.
    pub figure: f64,
    /// Counts the timed operations. `wrong_values` also includes the warm-up.
    pub counts: OpCounts,
    pub elapsed: Duration,
    pub flash: FlashCounts,
    /// The number of items in DRAM at the end, in a row whose hit ratio depends on it.
    pub items_held: Option<u64>,
}

impl Sample {
    pub fn of(row: Row, figure: f64) -> Self {
        Self {
            row,
            figure,
            counts: OpCounts::default(),
            elapsed: Duration::ZERO,
            flash: FlashCounts::default(),
            items_held: None,
        }
    }

    /// The sample of a row whose figure is the rate of the operations in `counts`.
    pub fn of_rate(row: Row, counts: OpCounts, elapsed: Duration, flash: FlashCounts) -> Self {
        Self {
            counts,
            elapsed,
            flash,
            ..Self::of(row, stats::rate(counts.ops(), elapsed))
        }
    }

    /// Combines the samples of two threads that ran at the same time, by adding their rates.
    pub fn merge_parallel(mut self, other: Self) -> Self {
        self.figure += other.figure;
        self.counts.add(other.counts);
        self
    }
}

/// A cache's own statistics of its flash.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct FlashCounts {
    pub hits: u64,
    pub reads: u64,
    /// Always counted since the cache was opened: [`since`](Self::since) does not subtract it.
    pub bytes_written: u64,
}

impl FlashCounts {
    /// Subtracts the hits and reads of `before`.
    pub fn since(mut self, before: Self) -> Self {
        self.hits -= before.hits;
        self.reads -= before.reads;
        self
    }
}
