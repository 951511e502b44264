//! Chooses how to measure a row that has one caller for each core.

use anyhow::Result;

use super::cache::ComparedCache;
use super::row::{Row, Unit};
use super::timing;
use super::trial::Sample;
use super::workload::TrialWorkload;

/// Measures `row` on a cache that is already loaded.
pub async fn measure_row(
    row: Row,
    workload: &TrialWorkload,
    cache: &impl ComparedCache,
) -> Result<Sample> {
    match row.unit() {
        Unit::OpsPerSec => workload.measure_rate(row, cache).await,
        Unit::BytesPerItem => workload.measure_memory(row, cache).await,
        Unit::BytesPerSec => workload.measure_fill(cache).await,
        Unit::Nanoseconds => timing::time_gets(row, workload, cache).await,
        Unit::ShareOfCore => timing::idle_cpu(workload.duration),
    }
}
