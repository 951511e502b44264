//! Distributions in bins that widen with the value, so that each is within an eighth of it.

use std::fmt;

use super::Counter;

const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;
/// Greater values count as this one.
pub(super) const MAX_VALUE: u64 = (1 << 26) - 1;
const BINS: usize = bin_of(MAX_VALUE) + 1;

const fn bin_of(value: u64) -> usize {
    let shift = (value | STEPS as u64).ilog2() - STEP_BITS;
    shift as usize * STEPS + (value >> shift) as usize
}

fn greatest_in(bin: usize) -> u64 {
    let shift = (bin / STEPS).saturating_sub(1);
    (((bin - shift * STEPS) as u64 + 1) << shift) - 1
}

/// A distribution with one writer.
#[derive(Debug)]
pub(crate) struct Recorder([Counter; BINS]);

impl Default for Recorder {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl Recorder {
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

/// A distribution of sizes or of times. The values that it gives are rounded up, by at most an
/// eighth.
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

    /// How many values it has.
    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The value that `percent` of them do not pass, such as 99.9. It is 0 if there are none.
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

    /// The greatest value and the count of each bin that is not empty, in rising order.
    pub fn bins(&self) -> impl Iterator<Item = (u64, u64)> {
        let bins = self.0.iter().enumerate().filter(|(_, count)| **count > 0);
        bins.map(|(bin, &count)| (greatest_in(bin), count))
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
            assert!((value..=value + value / 8).contains(&greatest_in(bin_of(value))));
        }
    }

    #[test]
    fn percentiles_are_those_of_the_values() {
        let (recorder, mut histogram) = (Recorder::default(), Histogram::default());
        assert_eq!(histogram.percentile(50.0), 0);
        (1..=10).for_each(|value| recorder.record(value));
        recorder.add_to(&mut histogram);
        let percentiles = [0.0, 50.0, 91.0, 200.0].map(|percent| histogram.percentile(percent));
        assert_eq!((histogram.count(), percentiles), (10, [1, 5, 10, 10]));
    }
}
