//! Chooses the processors, and the numbers of shards and flush executors.

use super::host::HostLimits;
use crate::{Builder, Error, ErrorKind, MIB, Result};

/// By default, each core gets at least this much DRAM, flash and `max_items`. With less, another
/// core costs more in routing and overhead than it gains.
const DRAM_BYTES_PER_CORE: u64 = 32 * MIB;
const FLASH_BYTES_PER_CORE: u64 = 16 * MIB;
const ITEMS_PER_CORE: u64 = 10_000;
const CORES_PER_FLUSHER: usize = 8;
const MAX_SHARDS: usize = 1024;

/// An error in the settings.
pub(super) fn invalid(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, message)
}

pub(super) fn count_flushers(builder: &Builder, cores: usize, shards: usize) -> Result<usize> {
    match builder.flash.as_ref().map(|flash| flash.flush_executors) {
        None => Ok(0),
        Some(Some(0)) => Err(invalid("flush_executors is 0, and must be at least 1")),
        Some(count) => Ok(count
            .unwrap_or(cores.div_ceil(CORES_PER_FLUSHER))
            .min(shards)),
    }
}

/// The CPU that each core is pinned to, if it is, and the number of shards.
pub(super) fn choose_cores(
    builder: &Builder,
    dram_bytes: u64,
    host: &HostLimits,
) -> Result<(Vec<Option<usize>>, usize)> {
    let allowed = &host.allowed_cpus;
    if builder.threads == Some(0) {
        return Err(invalid("threads is 0, and must be at least 1"));
    }
    let mut cpus = match &builder.cores {
        Some(_) if builder.threads.is_some() => {
            return Err(invalid(
                "cores already sets the number of threads; drop `cores` or `threads`",
            ));
        }
        Some(cores) => check_cores(cores, allowed).map(|()| cores.clone())?,
        None if builder.is_attached => {
            return Err(invalid(
                "name the processors of the executors that will attach; call `cores` on the builder",
            ));
        }
        None if builder.is_inline => vec![allowed[0]],
        None => {
            let flash_bytes = builder.flash.as_ref().map_or(u64::MAX, |flash| flash.bytes);
            let useful_cores = (dram_bytes / DRAM_BYTES_PER_CORE)
                .min(flash_bytes / FLASH_BYTES_PER_CORE)
                .min(builder.max_items.unwrap_or(u64::MAX) / ITEMS_PER_CORE)
                .min(host.quota_cpus.map_or(u64::MAX, |cpus| cpus as u64));
            let count = builder
                .threads
                .or(builder.shards)
                .unwrap_or(useful_cores.max(1) as usize);
            allowed.iter().copied().take(count).collect()
        }
    };
    let shards = builder.shards.unwrap_or(cpus.len());
    if !(1..=MAX_SHARDS).contains(&shards) {
        return Err(invalid(format!(
            "shards is {shards}, and must be from 1 to {MAX_SHARDS}"
        )));
    }
    if let Some(items) = builder.max_items.filter(|&items| items < shards as u64) {
        let message =
            format!("max_items is {items}, and must be at least the number of shards, {shards}");
        return Err(invalid(message));
    }
    // An executor that is left without a shard still routes its calls.
    if !builder.is_attached {
        cpus.truncate(shards);
    }
    // Pinning by default would put the first core of every cache on the host on the same CPU.
    let is_pinned = builder.cores.is_some() || builder.poll_mode;
    Ok((
        cpus.into_iter()
            .map(|cpu| is_pinned.then_some(cpu))
            .collect(),
        shards,
    ))
}

fn check_cores(cores: &[usize], allowed: &[usize]) -> Result<()> {
    if cores.is_empty() {
        return Err(invalid(
            "cores is empty; name at least one, or leave it unset",
        ));
    }
    for (at, core) in cores.iter().enumerate() {
        if !allowed.contains(core) {
            let message = format!(
                "core {core} is not available to this process; choose from {allowed:?}, or widen its CPU affinity"
            );
            return Err(Error::new(ErrorKind::Host, message));
        }
        if cores[..at].contains(core) {
            let message =
                format!("core {core} is named twice; use `shards` for several shards on one core");
            return Err(invalid(message));
        }
    }
    Ok(())
}
