//! The counters of a whole shard, and their sum over a cache. They are declared at the end of this
//! file.

use std::sync::{Arc, OnceLock};

use super::counter::Counter;
use super::engines::{EngineCounters, PairStats};
use super::metric::metrics;
use crate::raw::Readers;

/// Declares [`Counters`] and [`Stats`] from one list of fields.
macro_rules! stats {
    ($($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+) => {
        /// The live counters of one shard. Only the shard writes them, and any thread may read
        /// them.
        #[derive(Debug, Default)]
        #[repr(align(128))]
        pub struct Counters {
            $($(pub(crate) $name: Counter,)+)+
            /// The small and the large engine of each pair.
            pub(crate) pairs: OnceLock<Vec<[Arc<EngineCounters>; 2]>>,
            /// Threads that make direct reads count their hits and misses here.
            pub(crate) readers: OnceLock<Arc<Readers>>,
        }

        metrics! {
            /// The statistics of a cache, or of one of its shards: current amounts, and counts
            /// since the cache was opened. `Cache::stats` returns them.
            ///
            /// The `lost_…` fields count, by cause, the items that left without being removed or
            /// replaced. Those for flash count flash copies, whether or not DRAM also holds the
            /// item, and count each piece of a large value as one item.
            ///
            /// Not every loss is counted. Flash identifies a key by a hash or a short tag, so a
            /// write to one key can, rarely, invalidate the flash copy of another. No field counts
            /// that copy.
            ///
            /// # Examples
            /// ```
            /// # use slabtier_shards as slabtier;
            /// /// The hit ratio between two calls of `Cache::stats`.
            /// fn hit_ratio(before: &slabtier::Stats, after: &slabtier::Stats) -> f64 {
            ///     (after.hits - before.hits) as f64 / (after.gets - before.gets).max(1) as f64
            /// }
            /// ```
            #[doc(alias = "GlobalCacheStats", alias = "Statistics")]
            pub struct Stats {
                /// Keys looked up: `hits + misses`.
                pub gets: u64,
                /// Keys found: `dram_hits + flash_hits`.
                pub hits: u64,
                /// The statistics of each pair of flash engines, by pair number. Empty without
                /// flash.
                pub flash_pairs: Vec<PairStats>,
            }
            $($kind { $($(#[doc = $doc])+ $name,)+ })+
            counters {
                /// Items that flash accepted from DRAM.
                flash_items_admitted,
                /// Items pushed off flash by newer ones: `lost_flash_reclaimed + lost_flash_index`.
                flash_evictions,
            }
            gauges {
                /// Bytes of device space that the flash engines can store items in.
                flash_capacity_bytes,
            }
        }

        impl Counters {
    /// Records that the shard runs on the portable backend.
    pub fn mark_without_io_uring(&self) {
        self.shards_without_io_uring.set(1);
    }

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
    /// Computes the fields that are sums of other fields.
    fn derive(&mut self) {
        let engines = || (self.flash_pairs.iter()).flat_map(|pair| [&pair.small, &pair.large]);
        self.flash_items_admitted = engines().map(|engine| engine.items_admitted).sum();
        self.flash_capacity_bytes = engines().map(|engine| engine.capacity_bytes).sum();
        self.flash_evictions = self.lost_flash_reclaimed + self.lost_flash_index;
        self.hits = self.dram_hits + self.flash_hits;
        self.gets = self.hits + self.misses;
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.add_metrics(other);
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
    counters {
        /// Keys found in DRAM.
        dram_hits,
        /// Keys found on flash, or in a buffer waiting to be written to flash.
        flash_hits,
        /// Keys not found in any tier.
        misses,
        /// Items stored or changed.
        inserts,
        /// Inserts that a shard could not store. Each one removed its key.
        failed_inserts,
        /// Removes, whether or not the key was present.
        removes,
        /// Items that entered DRAM, by a write or from flash. Each piece of a large value counts as
        /// one item.
        dram_items_admitted,
        /// Items evicted from DRAM, whether or not flash accepted them.
        dram_evictions,
        /// Slabs emptied to give their memory to another size class or pool, the index, or the
        /// kernel.
        slabs_released,
        /// Items moved out of a slab that was being emptied, instead of being evicted.
        items_moved,
        /// Reads sent to the flash device, for gets, merges and reclaiming.
        flash_reads,
        /// Bytes read from the flash device.
        flash_bytes_read,
        /// Writes sent to the flash device.
        flash_writes,
        /// Bytes written to the flash device.
        flash_bytes_written,
        /// Flash reads and writes that failed, timed out or returned damaged data.
        flash_errors,
        /// Times that a shard has switched flash on again, because the device works again.
        flash_shards_restored,
        /// Items evicted from DRAM with no flash to go to.
        lost_evicted,
        /// Items dropped because their TTL had passed.
        lost_expired,
        /// Items evicted from DRAM that the admission policy rejected.
        lost_rejected,
        /// Items evicted from DRAM and dropped because the write budget was spent.
        lost_over_budget,
        /// Items dropped because flash could not keep up with writes.
        lost_flash_busy,
        /// Items dropped because they are too large for this cache's flash regions.
        lost_flash_too_large,
        /// Items pushed off flash because newer items needed the space.
        lost_flash_reclaimed,
        /// Items displaced from the flash index, because it was full or another item with the same
        /// hash was written to flash.
        lost_flash_index,
        /// Items lost to a failed, stalled or damaged flash transfer, or because flash was switched
        /// off.
        lost_flash_error,
    }
    gauges {
        /// Items in DRAM now. A large value counts as one item, however many pieces it has.
        dram_items,
        /// Bytes of the keys and values in DRAM now.
        dram_item_bytes,
        /// Bytes of memory that the slabs and the DRAM index use now.
        dram_bytes,
        /// Items on flash now. This includes invalidated small items whose bucket has not been
        /// rewritten yet. Each piece of a large value counts as one item.
        flash_items,
        /// Shards whose flash is switched off now, because the device kept failing.
        flash_shards_off,
        /// Shards that run on the portable backend, because the host refuses io_uring or has no
        /// locked memory left for it.
        shards_without_io_uring,
    }
}
