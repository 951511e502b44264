//! Runs each trial in a process of its own, so that no cache inherits another's heap
//! or competes with another's polling threads. Trial and samples travel as JSON.

use std::env;
use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::ours;
use super::trial::{CacheName, Cores, Sample, Trial, name_of};

pub const CHILD_COMMAND: &str = "internal-trial";

pub fn run_in_child(trial: &Trial) -> Result<Vec<Sample>> {
    let output = Command::new(env::current_exe().context("cannot find this program's file")?)
        .args([CHILD_COMMAND, &serde_json::to_string(trial)?])
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start a child process")?;
    let rows: Vec<String> = trial.rows.iter().copied().map(name_of).collect();
    ensure!(
        output.status.success(),
        "measuring {} on {} failed ({})",
        rows.join(", "),
        name_of(trial.cache),
        output.status
    );
    // Only the last line is ours: foyer prints to standard output too.
    let samples = output
        .stdout
        .rsplit(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    serde_json::from_slice(samples).context("cannot read a child process's samples")
}

/// The child's side: runs the trial and writes its samples to `out`.
pub fn serve_child(trial: &str, out: &mut impl Write) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let trial: Trial = serde_json::from_str(trial)?;
    let cores = Cores::pick()?;
    let samples = match trial.cache {
        CacheName::Slabtier => ours::run(trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::QuickCache => super::peers::run_quick_cache(&trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::Moka => super::peers::run_moka(&trial, cores)?,
        #[cfg(feature = "peers")]
        CacheName::Foyer => super::peers::run_foyer(&trial, cores)?,
        #[cfg(not(feature = "peers"))]
        _ => anyhow::bail!(super::NO_PEERS),
    };
    write!(out, "\n{}", serde_json::to_string(&samples)?)?;
    Ok(out.flush()?)
}
