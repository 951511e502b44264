//! A trial opens one cache, loads it for one stage, and yields a sample for each of the rows that
//! share that stage.

use std::fs::File;
use std::time::Duration;

use anyhow::Context;
use rustix::fs::{FallocateFlags, fallocate};
use serde::{Deserialize, Serialize};

use super::row::{CacheName, Row};
use super::stage::{Contents, MIN_ITEMS, Stage};
use crate::scratch::ScratchFile;
use crate::tally::Tally;
use crate::{host, units};

#[derive(Serialize, Deserialize)]
pub struct Trial {
    pub cache: CacheName,
    pub stage: Stage,
    pub rows: Vec<Row>,
    pub items: u64,
    pub duration: Duration,
}

impl Trial {
    /// The limit on items in the DRAM stages. The margin keeps a cache that splits
    /// its capacity unevenly from evicting what the gets ask for.
    pub fn capacity(&self) -> u64 {
        self.items + self.items / 8
    }

    /// How many items the cache is to hold, in a stage where it cannot hold all that it is given.
    pub fn items_when_full(&self) -> Option<u64> {
        match self.stage {
            Stage::Concurrent(Contents::Quarter) => Some(self.items / 4),
            stage => stage.is_of_memory().then_some(self.items),
        }
    }

    /// Items in the flash stages. foyer spends a page on each, so there are fewer than in DRAM.
    pub fn flash_items(&self) -> u64 {
        (self.items / 20).max(MIN_ITEMS)
    }

    /// Items that DRAM may hold in the flash stages.
    pub fn flash_stage_capacity(&self) -> u64 {
        self.flash_items() / 100
    }

    /// A flash size with which neither cache has to reclaim anything.
    pub fn flash_bytes(&self, value_bytes: usize) -> u64 {
        let per_item = (value_bytes as u64).next_multiple_of(4096);
        self.flash_items() * per_item * 5 / 2 + 128 * slabtier::MIB
    }
}

/// Reserves space as slabtier does for itself: a sparse file would be slower to write and to read.
pub fn reserve(scratch: &ScratchFile, bytes: u64) -> anyhow::Result<()> {
    let file = File::options().write(true).open(scratch.path())?;
    let reserved = fallocate(file, FallocateFlags::empty(), 0, bytes);
    reserved.with_context(|| format!("no room for {}", scratch.describe()))
}

/// Where a trial's threads run.
#[derive(Clone, Copy)]
pub struct Cores {
    /// Hosts slabtier's shard, or the thread that calls a peer.
    pub owner: usize,
    /// Hosts a routed caller, a second shard or thread, or foyer's I/O thread. The same core if there is no other.
    pub other: usize,
}

impl Cores {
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
    /// In the row's unit.
    pub figure: f64,
    /// The timed operations, but the wrong values of the warm-up too.
    pub tally: Tally,
    pub elapsed: Duration,
    pub flash: FlashCounts,
    /// The items in DRAM at the end, where the hit ratio depends on them.
    pub items_held: Option<u64>,
}

impl Sample {
    pub fn of(row: Row, figure: f64) -> Self {
        Self {
            row,
            figure,
            tally: Tally::default(),
            elapsed: Duration::ZERO,
            flash: FlashCounts::default(),
            items_held: None,
        }
    }

    /// The sample of a row whose figure is the rate of the operations in `tally`.
    pub fn of_rate(row: Row, tally: Tally, elapsed: Duration, flash: FlashCounts) -> Self {
        Self {
            tally,
            elapsed,
            flash,
            ..Self::of(row, units::rate(tally.ops(), elapsed))
        }
    }

    /// The sample of two threads that ran side by side.
    pub fn beside(mut self, other: Self) -> Self {
        self.figure += other.figure;
        self.tally.add(other.tally);
        self
    }
}

/// A cache's own account of its flash.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct FlashCounts {
    pub hits: u64,
    pub reads: u64,
    /// Since the cache was opened, even in a [`Sample`].
    pub bytes_written: u64,
}

impl FlashCounts {
    /// These counts without the hits and reads of `before`.
    pub fn since(mut self, before: Self) -> Self {
        self.hits -= before.hits;
        self.reads -= before.reads;
        self
    }
}
