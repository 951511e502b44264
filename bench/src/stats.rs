//! Arithmetic on measurements.

use std::time::Duration;

/// `part / whole`, or 0 if `whole` is 0.
pub fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}

/// `ops` for each second of `elapsed`, or 0 if no time has passed.
pub fn rate(ops: u64, elapsed: Duration) -> f64 {
    if elapsed.is_zero() {
        0.0
    } else {
        ops as f64 / elapsed.as_secs_f64()
    }
}

/// The middle figure, or the mean of the middle two. Panics if there are no figures.
pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut sorted = Vec::from_iter(figures);
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// Checks that each count is within five standard deviations of its share of their sum.
#[cfg(test)]
#[track_caller]
pub fn assert_follows(counts: &[u64], weights: &[f64]) {
    assert_eq!(counts.len(), weights.len());
    let (draws, total) = (counts.iter().sum::<u64>(), weights.iter().sum::<f64>());
    assert!(draws >= 1000, "only {draws} draws");
    for (count, weight) in counts.iter().zip(weights) {
        let expected = draws as f64 * weight / total;
        assert!(
            (*count as f64 - expected).abs() <= 5.0 * expected.sqrt(),
            "{count} for {expected}, in {counts:?}"
        );
    }
}
