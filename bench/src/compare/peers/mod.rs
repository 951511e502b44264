//! The peers' side of `compare`. Each is set up as a byte cache:
//! keys and values of any length, foldhash, and no copy of a value on a hit.

mod hybrid;
mod memory;

use std::sync::Arc;
use std::{panic, thread};

use anyhow::Result;
use futures_lite::future::block_on;

use super::concurrent::{self, SharedSubject};
use super::row::Row;
use super::stage::Stage;
use super::subject::Subject;
use super::trial::{Cores, Sample, Trial};
use super::work::Work;
use crate::host;

pub fn run_quick_cache(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    match trial.stage {
        Stage::Concurrent(_) => run_concurrent(trial, memory::quick_cache),
        Stage::Unsync => host::on_core(cores.owner, || {
            let (work, peer) = (
                Work::of(trial)?,
                memory::unsync_quick_cache(max_items(trial)),
            );
            block_on(load_and_measure(trial, work, &peer))
        }),
        _ => run_in_memory(trial, cores, memory::quick_cache),
    }
}

pub fn run_moka(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    run_in_memory(trial, cores, memory::moka)
}

pub fn run_foyer(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    match (trial.stage, trial.stage.flash_value_bytes()) {
        (Stage::Concurrent(_), Some(value_bytes)) => hybrid::run_concurrent(trial, value_bytes),
        (Stage::Concurrent(_), None) => run_concurrent(trial, memory::foyer::<Arc<[u8]>>),
        (_, Some(value_bytes)) => {
            host::on_core(cores.owner, || hybrid::run(trial, cores, value_bytes))
        }
        (_, None) => run_in_memory(trial, cores, memory::foyer::<Box<[u8]>>),
    }
}

fn max_items(trial: &Trial) -> u64 {
    trial.items_when_full().unwrap_or(trial.capacity())
}

fn run_concurrent<S: SharedSubject>(trial: &Trial, open: fn(u64) -> S) -> Result<Vec<Sample>> {
    let (work, peer) = (Work::of(trial)?, Arc::new(open(max_items(trial))));
    concurrent::load_and_measure(&concurrent::runtime()?, &trial.rows, &work, &peer)
}

fn run_in_memory<S: Subject + Sync>(
    trial: &Trial,
    cores: Cores,
    open: fn(u64) -> S,
) -> Result<Vec<Sample>> {
    let work = Work::in_dram(trial)?;
    // Opened before pinning, because a peer may size itself by the cores that it sees.
    let peer = &open(max_items(trial));
    if trial.stage != Stage::TwoCores {
        return host::on_core(cores.owner, move || {
            block_on(load_and_measure(trial, work, peer))
        });
    }
    block_on(work.load(peer))?;
    trial
        .rows
        .iter()
        .map(|&row| measure_on_two(row, cores, &work, peer))
        .collect()
}

fn measure_on_two(
    row: Row,
    cores: Cores,
    work: &Work,
    peer: &(impl Subject + Sync),
) -> Result<Sample> {
    let parts = [(0, cores.owner), (1, cores.other)].map(|(nth, core)| {
        (
            core,
            work.part(nth, |key| {
                row != Row::TwoOwn || usize::from(key[0] % 2) == nth
            }),
        )
    });
    let [one, other] = thread::scope(|scope| {
        let threads = parts.map(|(core, work)| {
            scope.spawn(move || host::on_core(core, move || block_on(work.measure(row, peer))))
        });
        threads.map(|thread| {
            thread
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause))
        })
    });
    Ok(one?.beside(other?))
}

async fn load_and_measure(trial: &Trial, work: Work, peer: &impl Subject) -> Result<Vec<Sample>> {
    work.load(peer).await?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        samples.push(work.measure(row, peer).await?);
    }
    Ok(samples)
}
