//! Measures a peer from the calling thread.

use anyhow::Result;

use crate::commands::compare::cache::ComparedCache;
use crate::commands::compare::measure::measure_row;
use crate::commands::compare::trial::{Sample, Trial};
use crate::commands::compare::workload::TrialWorkload;

/// Loads `peer`, and measures each row of `trial` on it.
pub async fn run_on_this_thread(
    trial: &Trial,
    workload: TrialWorkload,
    peer: &impl ComparedCache,
) -> Result<Vec<Sample>> {
    workload.load(peer).await?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        samples.push(measure_row(row, &workload, peer).await?);
    }
    Ok(samples)
}
