//! Suggests flash settings from the statistics of an engine pair.

use std::fmt;

use super::engines::{EngineStats, PairStats};

/// A new split is suggested when an engine needs more than this percentage of its current share.
const UNDERSIZED_PERCENT: u64 = 130;
/// A suggested split leaves each engine at least this share, for item sizes not seen so far.
const MIN_SHARE_PERCENT: u64 = 2;

impl EngineStats {
    /// Whether the engine has admitted more bytes than it can hold.
    fn has_filled(&self) -> bool {
        self.bytes_admitted > self.capacity_bytes
    }

    /// The mean item size in bytes, if items are so small that the index fills before `percent` of
    /// the engine's space does.
    fn size_that_overfills_index(&self, percent: u64) -> Option<usize> {
        let mean = self.bytes_admitted.checked_div(self.items_admitted)?;
        let is_short = mean * self.index_items < self.capacity_bytes / 100 * percent;
        (is_short && self.items_admitted > self.index_items).then_some(mean as usize)
    }
}

impl PairStats {
    /// Suggests new values for the settings that do not suit the items admitted so far.
    ///
    /// The list is empty until an engine or its index has filled, because a poor setting costs
    /// nothing before then.
    pub fn advice(&self) -> Vec<Advice> {
        let Self { small, large } = self;
        let share = |small: u64, large: u64| {
            (u128::from(small) * 100 / (u128::from(small) + u128::from(large)).max(1)) as u64
        };
        // If each engine's space is proportional to its admitted bytes, both keep items equally
        // long.
        let needed = share(small.bytes_admitted, large.bytes_admitted)
            .clamp(MIN_SHARE_PERCENT, 100 - MIN_SHARE_PERCENT);
        let given = share(small.capacity_bytes, large.capacity_bytes);
        let is_undersized = |engine: &EngineStats, needed: u64, given: u64| {
            engine.has_filled()
                && needed > (given * UNDERSIZED_PERCENT / 100).max(given + MIN_SHARE_PERCENT)
        };
        let is_fixed = small.max_capacity_bytes + large.max_capacity_bytes
            == small.capacity_bytes + large.capacity_bytes;
        let is_unbalanced = is_fixed
            && (is_undersized(small, needed, given)
                || is_undersized(large, 100 - needed, 100 - given));
        // An index that grows may be short only for the moment.
        let is_index_short = is_fixed || large.lost_index > large.lost_reclaimed;
        let advice = [
            is_unbalanced.then_some(Advice::SmallPercent(needed as u32)),
            (small.size_that_overfills_index(75)).map(Advice::ExpectedSmallBytes),
            (large
                .size_that_overfills_index(90)
                .filter(|_| is_index_short))
            .map(Advice::ExpectedLargeBytes),
        ];
        advice.into_iter().flatten().collect()
    }
}

/// A suggested value for one setting of a pair of flash engines, from [`PairStats::advice`]. It
/// displays as a sentence that says what is wrong and what to set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Advice {
    /// Set `small_percent` to this percentage, because one engine replaces its items much faster
    /// than the other.
    SmallPercent(u32),
    /// Set `expected_small_bytes` to this size. Small items are smaller than expected, so filters
    /// give more false positives and the log is merged early.
    ExpectedSmallBytes(usize),
    /// Set `expected_large_bytes` to this size. Large items are smaller than expected, so the index
    /// fills before the regions do.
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
