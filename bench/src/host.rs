//! What the load generator asks of the operating system: its resident memory and its cores.

use std::{fs, panic, thread};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub fn resident_bytes() -> Result<u64> {
    status_bytes("VmRSS:")
}

/// The most that has been resident since the process started.
pub fn peak_resident_bytes() -> Result<u64> {
    status_bytes("VmHWM:")
}

fn status_bytes(field: &str) -> Result<u64> {
    let status =
        fs::read_to_string("/proc/self/status").context("cannot read /proc/self/status")?;
    let kib: u64 = status
        .lines()
        .find_map(|line| {
            line.strip_prefix(field)?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        })
        .with_context(|| format!("/proc/self/status has no {field} line"))?;
    Ok(kib * slabtier::KIB)
}

/// The cores that the calling thread may run on. There is at least one.
pub fn allowed_cores() -> Result<Vec<usize>> {
    let set = sched_getaffinity(None).context("cannot list the allowed cores")?;
    Ok((0..CpuSet::MAX_CPU)
        .filter(|core| set.is_set(*core))
        .collect())
}

/// Runs `work` on a new thread that is pinned to `core`, and waits for it.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || {
        let mut set = CpuSet::new();
        set.set(core);
        sched_setaffinity(None, &set).with_context(|| format!("cannot pin to core {core}"))?;
        work()
    };
    thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
