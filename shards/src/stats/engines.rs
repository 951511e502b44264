//! The counters of each flash engine.

use super::counter::Counter;
use super::histogram::{Histogram, LiveHistogram};
use super::metric::metrics;

/// Declares [`EngineCounters`] and [`EngineStats`] from one list of fields.
macro_rules! engine_stats {
    (
        metrics { $($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+ }
        histograms { $(#[doc = $help:literal] $histogram:ident,)+ }
    ) => {
        #[derive(Debug, Default)]
        pub(crate) struct EngineCounters {
            $($(pub $name: Counter,)+)+
            $(pub $histogram: LiveHistogram,)+
        }

        metrics! {
            /// The statistics of one flash engine: current amounts, and counts since the cache was
            /// opened. It is part of a [`PairStats`].
            pub struct EngineStats {
                $(#[doc = $help] pub $histogram: Histogram,)+
            }
            $($kind { $($(#[doc = $doc])+ $name,)+ })+
        }

        impl EngineCounters {
            pub(super) fn add_to(&self, sum: &mut EngineStats) {
                $($(sum.$name += self.$name.get();)+)+
                $(self.$histogram.add_to(&mut sum.$histogram);)+
            }
        }

        impl EngineStats {
            pub(super) fn add(&mut self, other: &Self) {
                self.add_metrics(other);
                $(self.$histogram.add(&other.$histogram);)+
            }

            /// The name, the HELP text and the contents of each histogram.
            pub(super) fn histograms(&self) -> impl Iterator<Item = (&str, &str, &Histogram)> {
                [$((stringify!($histogram), $help, &self.$histogram)),+].into_iter()
            }
        }
    };
}

engine_stats! {
    metrics {
        counters {
            /// Items that the engine accepted from DRAM.
            items_admitted,
            /// Bytes of the keys and values that the engine accepted from DRAM.
            bytes_admitted,
            /// Items written again when their region was reclaimed.
            items_reinserted,
            /// Items moved from the log to their bucket.
            items_merged,
            /// Extents of device space that the engine gave up, for the other engine to use.
            extents_freed,
            /// Times that the engine's index, or a partition of its buckets, changed its size or place.
            index_resizes,
            /// Bytes that the engine wrote to the device.
            bytes_written,
            /// Bytes that the engine read from the device, for any purpose.
            bytes_read,
            /// Device reads that looked for a key.
            key_reads,
            /// Device reads that did not find their key, after a false match in a filter or an
            /// index.
            false_positives,
            /// Expired items that the engine dropped while making room.
            lost_expired,
            /// Items dropped because the engine could not keep up with writes.
            lost_busy,
            /// Items dropped because they are too large for the engine.
            lost_too_large,
            /// Items pushed out because newer items needed the space.
            lost_reclaimed,
            /// Items displaced from the engine's index.
            lost_index,
            /// Items lost to errors of the device.
            lost_error,
        }
        gauges {
            /// Bytes of device space that the engine has now. Free space that either engine may take
            /// counts as the large-item engine's.
            capacity_bytes,
            /// The most bytes of device space that the engine can have. This is more than it has now
            /// if space follows the traffic.
            max_capacity_bytes,
            /// Bytes of DRAM that the engine's index, filters and generation numbers use.
            index_bytes,
            /// The number of items that the engine's index and filters are sized for.
            index_items,
            /// The most bytes of DRAM that the engine's buffers can use.
            buffer_bytes,
            /// Items on the device now. This includes invalidated small items whose bucket has not
            /// been rewritten yet.
            items,
        }
    }
    histograms {
        /// The sizes of admitted items in bytes, key and value together.
        item_bytes,
        /// The latency of device reads that looked for a key.
        read_micros,
        /// The latency of device writes.
        write_micros,
    }
}

impl EngineStats {
    /// Bytes written to the device per byte of admitted keys and values, or 0 if nothing has been
    /// admitted.
    pub fn write_amplification(&self) -> f64 {
        match self.bytes_admitted {
            0 => 0.0,
            admitted => self.bytes_written as f64 / admitted as f64,
        }
    }
}

/// The statistics of one pair of flash engines, from
/// [`Stats::flash_pairs`](crate::Stats::flash_pairs).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PairStats {
    /// The engine for small items, which has a log and buckets.
    pub small: EngineStats,
    /// The engine for large items, which has regions.
    pub large: EngineStats,
}
