//! Log-linear histograms: each power of two is divided into eight bins.

use std::fmt;

use super::counter::Counter;

const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;
/// Larger values are recorded as this value.
pub(super) const MAX_VALUE: u64 = (1 << 26) - 1;
const BINS: usize = bin_of(MAX_VALUE) + 1;

const fn bin_of(value: u64) -> usize {
    let shift = (value | STEPS as u64).ilog2() - STEP_BITS;
    shift as usize * STEPS + (value >> shift) as usize
}

fn upper_bound(bin: usize) -> u64 {
    let shift = (bin / STEPS).saturating_sub(1);
    (((bin - shift * STEPS) as u64 + 1) << shift) - 1
}

/// The live form of a [`Histogram`], which has one writer at a time.
#[derive(Debug)]
pub(crate) struct LiveHistogram([Counter; BINS]);

impl Default for LiveHistogram {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl LiveHistogram {
    #[inline]
    pub fn record(&self, value: u64) {
        self.0[bin_of(value.min(MAX_VALUE))].add(1);
    }

    pub(super) fn add_to(&self, sum: &mut Histogram) {
        sum.0.resize(BINS, 0);
        for (sum, bin) in sum.0.iter_mut().zip(&self.0) {
            *sum += bin.get();
        }
    }
}

/// A distribution of sizes or latencies in [`EngineStats`](crate::EngineStats). The name of the
/// field gives the unit: bytes or microseconds.
///
/// Values are rounded up by at most an eighth, and capped at 2²⁶ − 1.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Histogram(Vec<u64>);

impl Histogram {
    pub(super) fn add(&mut self, other: &Self) {
        self.0.resize(BINS, 0);
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(sum, bin)| *sum += bin);
    }

    /// The number of values recorded.
    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The smallest value that at least `percent` of the recorded values do not exceed, or 0 if the
    /// histogram is empty. `percent` is from 0 to 100, such as 99.9.
    pub fn percentile(&self, percent: f64) -> u64 {
        let count = self.count();
        let mut left = ((count as f64 * percent / 100.0).ceil() as u64).min(count);
        let mut bins = self.bins();
        let bin = bins.find(|&(_, count)| {
            left = left.saturating_sub(count);
            left == 0
        });
        bin.map_or(0, |(value, _)| value)
    }

    /// The inclusive upper bound and the count of each non-empty bin, in ascending order.
    pub fn bins(&self) -> impl Iterator<Item = (u64, u64)> {
        let bins = self.0.iter().enumerate().filter(|(_, count)| **count > 0);
        bins.map(|(bin, &count)| (upper_bound(bin), count))
    }
}

impl fmt::Debug for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Histogram")
            .field("count", &self.count())
            .field("p50", &self.percentile(50.0))
            .field("p99", &self.percentile(99.0))
            .field("max", &self.percentile(100.0))
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_rounded_up_by_at_most_an_eighth() {
        for value in (0..5000).chain([1 << 20, MAX_VALUE]) {
            assert!((value..=value + value / 8).contains(&upper_bound(bin_of(value))));
        }
    }

    #[test]
    fn percentiles_are_those_of_the_values() {
        let (live, mut histogram) = (LiveHistogram::default(), Histogram::default());
        assert_eq!(histogram.percentile(50.0), 0);
        (1..=10).for_each(|value| live.record(value));
        live.add_to(&mut histogram);
        let percentiles = [0.0, 50.0, 91.0, 200.0].map(|percent| histogram.percentile(percent));
        assert_eq!((histogram.count(), percentiles), (10, [1, 5, 10, 10]));
    }
}
