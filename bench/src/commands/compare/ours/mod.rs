//! slabtier's side of `compare`. `defaults` runs the concurrent rows, and `pinned` the others.

mod defaults;
mod handles;
mod open;
mod pinned;

use anyhow::Result;

use super::fixture::Fixture;
use super::trial::{Sample, Trial, TrialCores};

pub fn run(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    match trial.fixture {
        Fixture::Concurrent(contents) => defaults::run(trial, contents),
        _ => pinned::run(trial, cores),
    }
}
