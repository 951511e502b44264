//! The counters of each flash engine, and what they say about its settings.

use std::fmt;

use super::histogram::{Histogram, Recorder};
use super::{Counter, numbers};

/// The split is worth a change if an engine needs this many percent of the share that it has.
const CRAMPED_PERCENT: u64 = 130;
/// Advice leaves each engine this much, for the items that the past has not shown.
const MIN_SHARE: u64 = 2;

macro_rules! engine_stats {
    (
        numbers { $($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+ }
        histograms { $(#[doc = $help:literal] $histogram:ident,)+ }
    ) => {
        #[derive(Debug, Default)]
        pub(crate) struct EngineCounters {
            $($(pub $name: Counter,)+)+
            $(pub $histogram: Recorder,)+
        }

        numbers! {
            /// What one flash engine holds now and has done since the cache was opened.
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
                self.add_numbers(other);
                $(self.$histogram.add(&other.$histogram);)+
            }

            /// Each with its name and its description.
            pub(super) fn histograms(&self) -> impl Iterator<Item = (&str, &str, &Histogram)> {
                [$((stringify!($histogram), $help, &self.$histogram)),+].into_iter()
            }
        }
    };
}

engine_stats! {
    numbers {
        counts {
            /// Items that it took from DRAM.
            items_admitted,
            /// Bytes of their keys and values.
            bytes_admitted,
            /// Items written again when their region was reclaimed.
            items_reinserted,
            /// Items moved from the log to their bucket.
            items_merged,
            /// Bytes sent to the device.
            bytes_written,
            /// Bytes asked of the device, for any purpose.
            bytes_read,
            /// Reads that looked for a key.
            key_reads,
            /// Those that a filter or an index caused in error: the key was not there.
            false_positives,
            /// Items found to have expired while making room.
            lost_expired,
            /// Items dropped because it could not keep up.
            lost_busy,
            /// Items too large for it.
            lost_too_large,
            /// Items pushed out by newer ones.
            lost_reclaimed,
            /// Items displaced from its index.
            lost_index,
            /// Items lost to the device.
            lost_error,
        }
        levels {
            /// Its space on the device.
            capacity_bytes,
            /// The DRAM that says what it holds: index, filters and generations.
            index_bytes,
            /// How many items that is sized for.
            index_items,
            /// The most DRAM that its buffers take.
            buffer_bytes,
            /// Items on the device now, with outdated small ones whose bucket is yet to be rewritten.
            items,
        }
    }
    histograms {
        /// The sizes of admitted items, key and value together.
        item_bytes,
        /// How long reads that looked for a key took.
        read_micros,
        /// How long the device took over writes.
        write_micros,
    }
}

impl EngineStats {
    /// Bytes written for each byte admitted, or 0 if none was.
    pub fn write_amplification(&self) -> f64 {
        match self.bytes_admitted {
            0 => 0.0,
            admitted => self.bytes_written as f64 / admitted as f64,
        }
    }

    /// Whether it has taken in more than it can hold.
    fn has_filled(&self) -> bool {
        self.bytes_admitted > self.capacity_bytes
    }

    /// The mean size of its items, if they are so small that `percent` of its space would hold
    /// more than the index is sized for.
    fn size_that_overfills_index(&self, percent: u64) -> Option<usize> {
        let mean = self.bytes_admitted.checked_div(self.items_admitted)?;
        let is_short = mean * self.index_items < self.capacity_bytes / 100 * percent;
        (is_short && self.items_admitted > self.index_items).then_some(mean as usize)
    }
}

/// What one pair of flash engines holds now and has done since the cache was opened.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PairStats {
    /// The log and the buckets.
    pub small: EngineStats,
    /// The regions.
    pub large: EngineStats,
}

impl PairStats {
    /// The settings that do not suit the items admitted so far. It is empty until an engine or
    /// its index has filled, since until then they have cost nothing.
    pub fn advice(&self) -> Vec<Advice> {
        let Self { small, large } = self;
        let share = |small: u64, large: u64| {
            (u128::from(small) * 100 / (u128::from(small) + u128::from(large)).max(1)) as u64
        };
        // With space in proportion to what comes in, both engines keep an item equally long.
        let needed =
            share(small.bytes_admitted, large.bytes_admitted).clamp(MIN_SHARE, 100 - MIN_SHARE);
        let given = share(small.capacity_bytes, large.capacity_bytes);
        let is_cramped = |engine: &EngineStats, needed: u64, given: u64| {
            engine.has_filled() && needed > (given * CRAMPED_PERCENT / 100).max(given + MIN_SHARE)
        };
        let is_off =
            is_cramped(small, needed, given) || is_cramped(large, 100 - needed, 100 - given);
        let advice = [
            is_off.then_some(Advice::SmallPercent(needed as u32)),
            (small.size_that_overfills_index(75)).map(Advice::ExpectedSmallBytes),
            (large.size_that_overfills_index(90)).map(Advice::ExpectedLargeBytes),
        ];
        advice.into_iter().flatten().collect()
    }
}

/// A setting of a pair of engines, with the value that would suit the workload. It displays as a
/// sentence that says what is wrong and what to set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Advice {
    /// One engine turns over much faster than the other.
    SmallPercent(u32),
    /// Small items are smaller than expected, so filters err more and the log is merged early.
    ExpectedSmallBytes(usize),
    /// Large items are smaller than expected, so the index fills before the regions do.
    ExpectedLargeBytes(usize),
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SmallPercent(percent) => write!(
                f,
                "one engine turns over much faster than the other; set `small_percent({percent})`"
            ),
            Self::ExpectedSmallBytes(bytes) => write!(
                f,
                "small items are too many for their filters; set `expected_small_bytes({bytes})`"
            ),
            Self::ExpectedLargeBytes(bytes) => write!(
                f,
                "large items are too many for their index; set `expected_large_bytes({bytes})`"
            ),
        }
    }
}
