//! The peers' side of `compare`. Each peer is set up as a byte cache: it takes keys and values of
//! any length, hashes with foldhash, and does not copy a value on a hit.

mod hybrid;
mod memory;
mod single;

use std::sync::Arc;
use std::thread;

use anyhow::Result;
use futures_lite::future::block_on;

use self::single::run_on_this_thread;
use super::cache::ComparedCache;
use super::concurrent::{self, SharedCache};
use super::fixture::Fixture;
use super::measure::measure_row;
use super::row::Row;
use super::trial::{Sample, Trial, TrialCores};
use super::workload::TrialWorkload;
use crate::system::host;

pub fn run_quick_cache(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    match trial.fixture {
        Fixture::Concurrent(_) => run_concurrent(trial, memory::quick_cache),
        Fixture::Unsync => host::on_core(cores.owner, || {
            let (workload, peer) = (
                TrialWorkload::of(trial)?,
                memory::unsync_quick_cache(max_items(trial)),
            );
            block_on(run_on_this_thread(trial, workload, &peer))
        }),
        _ => run_in_memory(trial, cores, memory::quick_cache),
    }
}

pub fn run_moka(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    run_in_memory(trial, cores, memory::moka)
}

pub fn run_foyer(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    match (trial.fixture, trial.fixture.flash_value_bytes()) {
        (Fixture::Concurrent(_), Some(value_bytes)) => hybrid::run_concurrent(trial, value_bytes),
        (Fixture::Concurrent(_), None) => run_concurrent(trial, memory::foyer::<Arc<[u8]>>),
        (_, Some(value_bytes)) => {
            host::on_core(cores.owner, || hybrid::run(trial, cores, value_bytes))
        }
        (_, None) => run_in_memory(trial, cores, memory::foyer::<Box<[u8]>>),
    }
}

fn max_items(trial: &Trial) -> u64 {
    trial.items_when_full().unwrap_or(trial.capacity())
}

fn run_concurrent<S: SharedCache>(trial: &Trial, open: fn(u64) -> S) -> Result<Vec<Sample>> {
    let (workload, peer) = (TrialWorkload::of(trial)?, Arc::new(open(max_items(trial))));
    concurrent::load_and_measure(&concurrent::runtime()?, &trial.rows, &workload, &peer)
}

fn run_in_memory<S: ComparedCache + Sync>(
    trial: &Trial,
    cores: TrialCores,
    open: fn(u64) -> S,
) -> Result<Vec<Sample>> {
    let workload = TrialWorkload::in_dram(trial)?;
    // Open the peer before pinning, because it may size itself by the number of cores that it sees.
    let peer = &open(max_items(trial));
    if trial.fixture != Fixture::TwoCores {
        return host::on_core(cores.owner, move || {
            block_on(run_on_this_thread(trial, workload, peer))
        });
    }
    block_on(workload.load(peer))?;
    trial
        .rows
        .iter()
        .map(|&row| measure_on_two(row, cores, &workload, peer))
        .collect()
}

fn measure_on_two(
    row: Row,
    cores: TrialCores,
    workload: &TrialWorkload,
    peer: &(impl ComparedCache + Sync),
) -> Result<Sample> {
    let parts = [(0, cores.owner), (1, cores.other)].map(|(nth, core)| {
        (
            core,
            workload.for_thread(nth, |key| {
                row != Row::TwoOwn || usize::from(key[0] % 2) == nth
            }),
        )
    });
    let [one, other] = thread::scope(|scope| {
        let threads = parts.map(|(core, workload)| {
            scope.spawn(move || {
                host::on_core(core, move || block_on(measure_row(row, &workload, peer)))
            })
        });
        threads.map(|thread| host::propagate_panic(thread.join()))
    });
    Ok(one?.merge_parallel(other?))
}
