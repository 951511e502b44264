//! Latencies as percentiles, for each kind of call that was made.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::driver::{CallKind, Recorder};
use crate::units::{format_count, format_duration};

pub const PERCENTILE_NAMES: [&str; 6] = ["p50", "p90", "p99", "p99.9", "p99.99", "max"];

#[derive(Serialize)]
pub struct Latency {
    count: u64,
    p50_ns: u64,
    p90_ns: u64,
    pub p99_ns: u64,
    p999_ns: u64,
    p9999_ns: u64,
    max_ns: u64,
}

impl Latency {
    fn new(histogram: &Histogram<u64>) -> Self {
        Self {
            count: histogram.len(),
            p50_ns: histogram.value_at_quantile(0.5),
            p90_ns: histogram.value_at_quantile(0.9),
            p99_ns: histogram.value_at_quantile(0.99),
            p999_ns: histogram.value_at_quantile(0.999),
            p9999_ns: histogram.value_at_quantile(0.9999),
            max_ns: histogram.max(),
        }
    }

    /// The percentiles, in the order of [`PERCENTILE_NAMES`].
    pub fn nanos(&self) -> [f64; 6] {
        [
            self.p50_ns,
            self.p90_ns,
            self.p99_ns,
            self.p999_ns,
            self.p9999_ns,
            self.max_ns,
        ]
        .map(|nanos| nanos as f64)
    }
}

pub fn by_kind(recorder: &Recorder) -> BTreeMap<CallKind, Latency> {
    let histograms = CallKind::ALL.into_iter().zip(&recorder.latencies);
    histograms
        .filter(|(_, histogram)| !histogram.is_empty())
        .map(|(kind, histogram)| (kind, Latency::new(histogram)))
        .collect()
}

/// A header, and a row for each kind.
pub fn table(latencies: &BTreeMap<CallKind, Latency>) -> Vec<Vec<String>> {
    let header = ["latency", "calls"].iter().chain(&PERCENTILE_NAMES);
    let mut rows = vec![header.map(|name| name.to_string()).collect()];
    for (kind, latency) in latencies {
        let start = [kind.label().to_owned(), format_count(latency.count)];
        rows.push(
            start
                .into_iter()
                .chain(latency.nanos().map(format_duration))
                .collect(),
        );
    }
    rows
}
