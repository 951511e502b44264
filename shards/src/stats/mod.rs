//! A shard's counters: written by the shard alone with plain stores, and read from any thread.

mod engines;
mod histogram;
mod pools;
mod prometheus;
mod snapshot;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub(crate) use engines::EngineCounters;
pub use engines::{Advice, EngineStats, PairStats};
pub use histogram::Histogram;
pub use pools::{ClassStats, PoolStats};
pub use snapshot::{ShardSnapshot, Snapshot, snapshot_of};

use crate::raw::Readers;

/// One number of `T`, as an exporter sees it.
struct Metric<T> {
    name: &'static str,
    help: &'static str,
    /// It says how things are now, rather than what has happened.
    is_level: bool,
    read: fn(&T) -> u64,
}

/// Declares a struct of numbers that can be added up and exported, with any other fields first.
macro_rules! numbers {
    (
        $(#[$attribute:meta])+ pub struct $type:ident { $($other:tt)* }
        $($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+
    ) => {
        $(#[$attribute])+
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        pub struct $type {
            $($other)*
            $($($(#[doc = $doc])+ pub $name: u64,)+)+
        }

        impl $type {
            pub(in crate::stats) const METRICS: &[crate::stats::Metric<Self>] = &[$($(crate::stats::Metric {
                name: stringify!($name),
                help: concat!($($doc),+),
                is_level: crate::stats::numbers!(@$kind),
                read: |numbers| numbers.$name,
            },)+)+];

            pub(in crate::stats) fn add_numbers(&mut self, other: &Self) {
                $($(self.$name += other.$name;)+)+
            }
        }
    };
    (@counts) => { false };
    (@levels) => { true };
}
use numbers;

/// A number with one writer.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: usize) {
        self.set(self.get() + amount as u64);
    }

    #[inline]
    pub fn sub(&self, amount: usize) {
        self.set(self.get() - amount as u64);
    }
}

macro_rules! stats {
    ($($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+) => {
        /// The live counters of one shard.
        #[derive(Debug, Default)]
        #[repr(align(128))]
        pub struct Counters {
            $($(pub(crate) $name: Counter,)+)+
            /// The small and the large engine of each pair.
            pub(crate) pairs: OnceLock<Vec<[Arc<EngineCounters>; 2]>>,
            /// The threads that read the shard directly count their own hits and misses.
            pub(crate) readers: OnceLock<Arc<Readers>>,
        }

        numbers! {
            /// What a cache, or one of its shards, holds now and has done since it was opened.
            ///
            /// Fields named `lost_…` count what left without being removed or replaced, by cause.
            /// Those for flash count copies on flash, whether or not DRAM holds the item too.
            pub struct Stats {
                /// Keys looked up: `hits + misses`.
                pub gets: u64,
                /// Keys found: `dram_hits + flash_hits`.
                pub hits: u64,
                /// Each pair of flash engines, by its number. Without flash there is none.
                pub flash_pairs: Vec<PairStats>,
            }
            $($kind { $($(#[doc = $doc])+ $name,)+ })+
            counts {
                /// Items that it took from DRAM.
                flash_items_admitted,
                /// Items pushed out by newer ones: `lost_flash_reclaimed + lost_flash_index`.
                flash_evictions,
            }
            levels {
                /// The space that its engines have.
                flash_capacity_bytes,
            }
        }

        impl Counters {
            /// The sum of the counters of `shards`.
            pub fn sum<'a>(shards: impl IntoIterator<Item = &'a Self>) -> Stats {
                let mut stats = Stats::default();
                for shard in shards {
                    $($(stats.$name += shard.$name.get();)+)+
                    let [hits, misses] = shard.readers.get().map_or([0; 2], |readers| readers.totals());
                    stats.dram_hits += hits;
                    stats.misses += misses;
                    shard.add_pairs_to(&mut stats.flash_pairs);
                }
                stats.derive();
                stats
            }
        }
    };
}

impl Counters {
    fn add_pairs_to(&self, sums: &mut Vec<PairStats>) {
        let pairs = self.pairs.get().map_or(&[][..], Vec::as_slice);
        sums.resize_with(pairs.len().max(sums.len()), PairStats::default);
        for ([small, large], sum) in pairs.iter().zip(sums) {
            small.add_to(&mut sum.small);
            large.add_to(&mut sum.large);
        }
    }
}

impl Stats {
    /// Sets the fields that follow from others.
    fn derive(&mut self) {
        let engines = || (self.flash_pairs.iter()).flat_map(|pair| [&pair.small, &pair.large]);
        self.flash_items_admitted = engines().map(|engine| engine.items_admitted).sum();
        self.flash_capacity_bytes = engines().map(|engine| engine.capacity_bytes).sum();
        self.flash_evictions = self.lost_flash_reclaimed + self.lost_flash_index;
        self.hits = self.dram_hits + self.flash_hits;
        self.gets = self.hits + self.misses;
    }

    fn add(&mut self, other: &Self) {
        self.add_numbers(other);
        self.flash_pairs
            .resize_with(other.flash_pairs.len(), PairStats::default);
        for (sum, pair) in self.flash_pairs.iter_mut().zip(&other.flash_pairs) {
            sum.small.add(&pair.small);
            sum.large.add(&pair.large);
        }
        self.derive();
    }
}

stats! {
    counts {
        /// Keys found in DRAM.
        dram_hits,
        /// Keys found on flash, or in a buffer on its way there.
        flash_hits,
        /// Keys not found.
        misses,
        /// Items stored or changed.
        inserts,
        /// Inserts that failed, each of which removed its key.
        failed_inserts,
        /// Removes, of present and absent keys alike.
        removes,
        /// Items that entered DRAM, by a write or from flash. Each piece of a chain counts as one.
        dram_items_admitted,
        /// Items evicted from DRAM, whether to flash or for good.
        dram_evictions,
        /// Slabs that were emptied, for another class or pool, for the index or for the kernel.
        slabs_released,
        /// Items that were moved out of those slabs rather than evicted.
        items_moved,
        /// Reads sent to the device, for gets, merges and reclaim.
        flash_reads,
        /// Bytes of those reads.
        flash_bytes_read,
        /// Writes sent to the device.
        flash_writes,
        /// Bytes of those writes.
        flash_bytes_written,
        /// Transfers that failed, timed out or brought back damaged bytes.
        flash_errors,
        /// Evicted from DRAM with no flash to go to.
        lost_evicted,
        /// Found to have outlived their TTL.
        lost_expired,
        /// Evicted from DRAM, and not admitted to flash.
        lost_rejected,
        /// Evicted from DRAM when the write budget was spent.
        lost_over_budget,
        /// Dropped because flash could not keep up.
        lost_flash_busy,
        /// Too large for this cache's flash.
        lost_flash_too_large,
        /// Pushed off flash by newer items.
        lost_flash_reclaimed,
        /// Displaced from the flash index, because it was full or by a key with the same hash.
        lost_flash_index,
        /// Lost to a failed, stalled or damaged transfer, or to flash being switched off.
        lost_flash_error,
    }
    levels {
        /// Items in DRAM now.
        dram_items,
        /// Bytes of their keys and values.
        dram_item_bytes,
        /// Bytes of memory that slabs and the DRAM index have now.
        dram_bytes,
        /// Items on flash now, with outdated small ones whose bucket is yet to be rewritten. Here and
        /// among losses, each piece of a chain counts as one.
        flash_items,
        /// Shards that have switched flash off because the device kept failing.
        flash_shards_off,
    }
}
