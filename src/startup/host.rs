//! Queries and checks the host. The errors say how to fix it.

use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Resource, getpid, getrlimit};
use rustix::rand::{GetRandomFlags, getrandom};
use rustix::thread::{CpuSet, sched_getaffinity};
use slabtier_shards::persistence::digest;

use crate::error::Size;
use crate::{Error, ErrorKind, KIB, Result};

/// glommio refuses to start with less.
const MIN_MEMLOCK_BYTES: u64 = 512 * KIB;
const MEMLOCK_REMEDY: &str = "each core takes about 256 KiB of it; lift it with `ulimit -l unlimited`, \
                            LimitMEMLOCK=infinity in a systemd unit, or `--ulimit memlock=-1` for Docker";

/// The processors that this process may run on. The calling thread may itself be pinned to
/// fewer, so the main thread is asked too.
pub(super) fn allowed_cpus() -> Result<Vec<usize>> {
    let sets = [None, Some(getpid())].map(sched_getaffinity);
    let is_allowed = |&cpu: &usize| sets.iter().flatten().any(|set| set.is_set(cpu));
    let cpus: Vec<usize> = (0..CpuSet::MAX_CPU).filter(is_allowed).collect();
    match cpus.is_empty() {
        true => Err(Error::new(
            ErrorKind::Host,
            "cannot tell which cores this process may use",
        )),
        false => Ok(cpus),
    }
}

pub(super) fn memory_bytes() -> u64 {
    let info = rustix::system::sysinfo();
    info.totalram * u64::from(info.mem_unit)
}

pub(super) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    getrandom(&mut bytes, GetRandomFlags::empty()).map_err(|errno| {
        Error::new(
            ErrorKind::Host,
            format!("no random seed to be had: {errno}"),
        )
    })?;
    Ok(u64::from_le_bytes(bytes))
}

/// A digest of the kernel's id for this boot. If there is no id, the result is random, so that only
/// a closed run can be recovered.
pub(super) fn boot_id() -> Result<u64> {
    match fs::read("/proc/sys/kernel/random/boot_id") {
        Ok(text) => Ok(digest(&text.into_iter().map(u64::from).collect::<Vec<_>>())),
        Err(_) => random(),
    }
}

pub(super) fn check_io_uring() -> Result<()> {
    if let Some(limit) = getrlimit(Resource::Memlock).current
        && limit < MIN_MEMLOCK_BYTES
    {
        let (limit, least) = (Size(limit), Size(MIN_MEMLOCK_BYTES));
        let message = format!(
            "the memlock limit is {limit}, and io_uring needs at least {least}; {MEMLOCK_REMEDY}"
        );
        return Err(Error::new(ErrorKind::Host, message));
    }
    slabtier_io::probe_uring().map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::PERM | Errno::ACCESS | Errno::NOSYS) => Error::new(
            ErrorKind::Host,
            format!(
                "io_uring is blocked or missing ({error}); use Linux 5.8 or later, set the sysctl \
                 kernel.io_uring_disabled to 0, and in a container use a seccomp profile that \
                 allows io_uring_setup, io_uring_enter and io_uring_register"
            ),
        ),
        _ => start_failed(&error),
    })
}

/// The error for an executor that could not start.
pub(super) fn start_failed(error: &io::Error) -> Error {
    let remedy = match Errno::from_io_error(error) {
        Some(Errno::NOMEM) => &format!(
            "; lower `dram` or lift the limit on address space, or if the memlock limit is used \
             up, {MEMLOCK_REMEDY}"
        ),
        Some(Errno::MFILE | Errno::NFILE) => "; raise the limit on open files with `ulimit -n`",
        Some(Errno::AGAIN) => "; raise the limit on threads with `ulimit -u`",
        _ => "",
    };
    Error::new(
        ErrorKind::Host,
        format!("an executor could not start: {error}{remedy}"),
    )
}
