//! Reads the machine's description, its memory and its cores, and pins threads.

use std::path::Path;
use std::{fs, panic, thread};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;
use slabtier_io::cgroup::Cgroups;

/// The machine and the build that a report's figures come from.
#[derive(Clone, Serialize)]
pub struct Machine {
    pub cpu: String,
    /// The number of cores that the process may run on.
    pub cores: usize,
    pub memory_bytes: u64,
    pub kernel: String,
    /// The version of this program.
    pub version: &'static str,
    pub debug_build: bool,
}

impl Machine {
    pub fn this() -> Result<Self> {
        let system = rustix::system::uname();
        let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = |line: &str| {
            Some(
                line.strip_prefix("model name")?
                    .split_once(':')?
                    .1
                    .trim()
                    .to_owned(),
            )
        };
        Ok(Self {
            cpu: (processors.lines().find_map(model))
                .unwrap_or_else(|| system.machine().to_string_lossy().into()),
            cores: allowed_cores()?.len(),
            memory_bytes: proc_field_bytes("/proc/meminfo", "MemTotal:")?,
            kernel: system.release().to_string_lossy().into(),
            version: env!("CARGO_PKG_VERSION"),
            debug_build: cfg!(debug_assertions),
        })
    }
}

pub fn resident_bytes() -> Result<u64> {
    proc_field_bytes("/proc/self/status", "VmRSS:")
}

/// Resets the peak of resident memory, if the kernel allows that, and returns the bytes resident
/// now.
pub fn start_measuring_memory() -> Result<u64> {
    const RESET_PEAK: &str = "5";
    let _ = fs::write("/proc/self/clear_refs", RESET_PEAK);
    resident_bytes()
}

pub fn peak_resident_bytes() -> Result<u64> {
    proc_field_bytes("/proc/self/status", "VmHWM:")
}

/// The machine's available memory, or the limit of this process's cgroups if that is lower.
pub fn available_memory_bytes() -> Result<u64> {
    let available = proc_field_bytes("/proc/meminfo", "MemAvailable:")?;
    let limit = Cgroups::of_this_process(Path::new("/")).memory_limit_bytes();
    Ok(limit.map_or(available, |limit| limit.min(available)))
}

/// Reads a field that the kernel gives in KiB, and returns it in bytes.
fn proc_field_bytes(file: &str, field: &str) -> Result<u64> {
    Ok(proc_field(file, field)? * slabtier::KIB)
}

/// Reads the number on the line of `file` that starts with `field`.
fn proc_field(file: &str, field: &str) -> Result<u64> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let number = |line: &str| {
        line.strip_prefix(field)?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    text.lines()
        .find_map(number)
        .with_context(|| format!("{file} has no {field} line"))
}

/// The cores that the calling thread may run on. There is at least one.
///
/// # Errors
/// Fails if the kernel does not return the thread's affinity.
pub fn allowed_cores() -> Result<Vec<usize>> {
    let set = sched_getaffinity(None).context("cannot list the allowed cores")?;
    Ok((0..CpuSet::MAX_CPU)
        .filter(|core| set.is_set(*core))
        .collect())
}

/// Whether the host lets this process use io_uring.
pub fn has_io_uring() -> bool {
    slabtier_io::probe_uring().is_ok()
}

/// Confines the calling thread to `cores`.
pub fn confine_to(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).with_context(|| format!("cannot pin to cores {cores:?}"))
}

/// Runs `work` on a new thread that is pinned to `core`, and waits for it.
///
/// # Errors
/// Fails if the thread cannot be pinned, or if `work` fails.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || confine_to(&[core]).and_then(|()| work());
    propagate_panic(thread::scope(|scope| scope.spawn(pinned).join()))
}

/// Takes the result of joining a thread, and continues the thread's panic if it had one.
pub fn propagate_panic<T>(joined: thread::Result<T>) -> T {
    joined.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// The bytes that this process has sent to storage, as the kernel counts them.
///
/// # Errors
/// Fails if the kernel does not keep that count.
pub fn kernel_bytes_written() -> Result<u64> {
    proc_field("/proc/self/io", "write_bytes:")
}
