//! Runs each trial in its own process, so that no cache inherits another's heap or competes with
//! another's polling threads. The trial and its samples are passed as JSON.

use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::fixture::Fixture;
use super::row::{CacheName, flag_name};
use super::trial::{Sample, Trial, TrialCores};
use super::{fio, ours, timing};
use crate::system::{allocator, host, interrupt};

pub const NO_PEERS: &str = "this build has no peer caches; to get them, run \
    `cargo build --release -p slabtier-bench --features peers`";
pub const CHILD_COMMAND: &str = "internal-trial";
/// How often the parent checks whether the child has ended or the user has pressed Ctrl-C.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Runs `trial` in a child process and returns its samples, or `None` after Ctrl-C.
pub fn run_in_child(trial: &Trial) -> Result<Option<Vec<Sample>>> {
    let heap_options: &[_] = if trial.fixture.measures_memory() {
        &allocator::EXACT_HEAP
    } else {
        &[]
    };
    let mut child = Command::new(env::current_exe().context("cannot find this program's file")?)
        .args([CHILD_COMMAND, &serde_json::to_string(trial)?])
        .envs(heap_options.iter().copied())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start a child process")?;
    let mut pipe = child
        .stdout
        .take()
        .context("a child process has no output")?;
    let reader = thread::spawn(move || {
        let mut printed = Vec::new();
        pipe.read_to_end(&mut printed).map(|_| printed)
    });
    let status = loop {
        thread::sleep(POLL_INTERVAL);
        let status = child.try_wait()?;
        if interrupt::is_requested() {
            child.kill().and_then(|()| child.wait())?;
            return Ok(None);
        }
        if let Some(status) = status {
            break status;
        }
    };
    let rows: Vec<String> = trial.rows.iter().copied().map(flag_name).collect();
    ensure!(
        status.success(),
        "measuring {} on {} failed ({})",
        rows.join(", "),
        flag_name(trial.cache),
        status
    );
    let printed = host::propagate_panic(reader.join())?;
    // The samples are the last line. foyer may print to standard output before that.
    let samples = printed
        .rsplit(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    serde_json::from_slice(samples)
        .map(Some)
        .context("cannot read a child process's samples")
}

/// The child's side: runs the trial and writes its samples to `out`.
pub fn serve_child(trial: &str, out: &mut impl Write) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let trial: Trial = serde_json::from_str(trial)?;
    let cores = TrialCores::pick()?;
    let samples = match trial.cache {
        _ if trial.fixture == Fixture::NoCache => vec![timing::round_trip(trial.duration, cores)?],
        CacheName::Slabtier => ours::run(&trial, cores)?,
        CacheName::Fio => fio::run(&trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::QuickCache => super::peers::run_quick_cache(&trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::Moka => super::peers::run_moka(&trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::Foyer => super::peers::run_foyer(&trial, cores)?,
        #[cfg(not(feature = "peers"))]
        _ => anyhow::bail!(NO_PEERS),
    };
    write!(out, "\n{}", serde_json::to_string(&samples)?)?;
    Ok(out.flush()?)
}
