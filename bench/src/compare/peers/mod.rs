//! The peers' side of `compare`. Each is its thread-safe cache, set up as a byte cache:
//! keys and values of any length, foldhash, and no copy of a value on a hit.

mod hybrid;
mod memory;

use anyhow::Result;
use futures_lite::future::block_on;

use super::trial::{Cores, Sample, Stage, Trial};
use super::work::{Subject, Work};
use crate::host;

pub fn run_quick_cache(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    run_in_memory(trial, cores, memory::quick_cache)
}

pub fn run_moka(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    run_in_memory(trial, cores, memory::moka)
}

pub fn run_foyer(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    match trial.stage {
        Stage::Flash { value_bytes } => {
            host::on_core(cores.owner, || hybrid::run(trial, cores, value_bytes))
        }
        _ => run_in_memory(trial, cores, memory::foyer),
    }
}

fn run_in_memory<S: Subject + Sync>(
    trial: &Trial,
    cores: Cores,
    open: fn(u64) -> S,
) -> Result<Vec<Sample>> {
    let work = Work::new(trial)?;
    // Opened before pinning, because a peer may size itself by the cores that it sees.
    let peer = &open(if trial.stage == Stage::Memory {
        trial.items
    } else {
        trial.capacity()
    });
    host::on_core(cores.owner, move || {
        block_on(load_and_measure(trial, work, peer))
    })
}

async fn load_and_measure(trial: &Trial, work: Work, peer: &impl Subject) -> Result<Vec<Sample>> {
    work.load(peer).await?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        samples.push(work.measure(row, peer).await?);
    }
    Ok(samples)
}
