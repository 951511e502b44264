//! Queries and checks the host. The errors say how to fix it.

use std::path::Path;
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use slabtier_io::cgroup::Cgroups;
use slabtier_shards::persistence::digest;

use crate::runtime::{Backend, allowed_cpus};
use crate::{Builder, Error, ErrorKind, Result};

const MEMLOCK_REMEDY: &str = "each core takes about 256 KiB of it; lift it with `ulimit -l unlimited`, \
                            LimitMEMLOCK=infinity in a systemd unit, or `--ulimit memlock=-1` for Docker";

/// What the host and the process's control groups allow it to use.
pub(super) struct HostLimits {
    pub allowed_cpus: Vec<usize>,
    /// The CPU quota, rounded up to whole CPUs.
    pub quota_cpus: Option<usize>,
    /// The memory of the host, or the limit of a control group if that is less, with which of the two it is.
    pub memory: Option<(u64, &'static str)>,
    /// How many addresses a mapping may take that it has no memory for.
    pub address_bytes: u64,
}

impl HostLimits {
    /// Reads the control groups from the file system at `root`, which is `/` except in tests.
    pub fn read(root: &Path) -> Result<Self> {
        let (allowed_cpus, cgroups) = (allowed_cpus(), Cgroups::of_this_process(root));
        if allowed_cpus.is_empty() {
            return Err(Error::new(
                ErrorKind::Host,
                "cannot tell which cores this process may use",
            ));
        }
        let limits = [
            physical_memory_bytes().map(|bytes| (bytes, "this host has")),
            (cgroups.memory_limit_bytes()).map(|bytes| (bytes, "this process's cgroup allows")),
        ];
        Ok(Self {
            allowed_cpus,
            quota_cpus: cgroups
                .cpu_quota()
                .map(|cpus| (cpus.ceil() as usize).max(1)),
            memory: limits.into_iter().flatten().min(),
            address_bytes: address_limit_bytes(root),
        })
    }
}

/// The limit on the address space, or on the length of a file if that is less. Under strict overcommit,
/// every address counts as memory, so none is to spare.
fn address_limit_bytes(root: &Path) -> u64 {
    let overcommit = fs::read_to_string(root.join("proc/sys/vm/overcommit_memory"));
    let strict = overcommit.is_ok_and(|mode| mode.trim() == "2").then_some(0);
    let limits = [Resource::As, Resource::Fsize].map(|resource| getrlimit(resource).current);
    limits
        .into_iter()
        .chain([strict])
        .flatten()
        .min()
        .unwrap_or(u64::MAX)
}

#[cfg(target_os = "linux")]
fn physical_memory_bytes() -> Option<u64> {
    let info = rustix::system::sysinfo();
    Some(info.totalram * u64::from(info.mem_unit))
}

#[cfg(not(target_os = "linux"))]
fn physical_memory_bytes() -> Option<u64> {
    None
}

pub(super) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    #[cfg(target_os = "linux")]
    let filled = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
    #[cfg(not(target_os = "linux"))]
    let filled = fs::File::open("/dev/urandom")
        .and_then(|mut file| io::Read::read_exact(&mut file, &mut bytes));
    filled.map_err(|error| {
        Error::new(
            ErrorKind::Host,
            format!("no random seed to be had: {error}"),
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

/// The backend that a cache with these settings starts with.
pub(super) fn choose_backend(builder: &Builder) -> Result<Backend> {
    let backend = Backend::new(builder.requires_io_uring);
    if builder.is_inline {
        return Ok(backend);
    }
    match find_io_uring_obstacle()? {
        Some((obstacle, remedy)) if builder.requires_io_uring || builder.is_attached => {
            return Err(Error::new(ErrorKind::Host, format!("{obstacle}; {remedy}")));
        }
        Some((obstacle, _)) => backend.fall_back(obstacle),
        None => {}
    }
    Ok(backend)
}

/// What keeps this process from using io_uring, if anything does, and the remedy.
#[cfg(target_os = "linux")]
fn find_io_uring_obstacle() -> Result<Option<(String, &'static str)>> {
    use crate::error::Size;

    /// glommio refuses to start with less.
    const MIN_MEMLOCK_BYTES: u64 = 512 * crate::KIB;

    if let Some(limit) = getrlimit(Resource::Memlock)
        .current
        .filter(|&limit| limit < MIN_MEMLOCK_BYTES)
    {
        let (limit, least) = (Size(limit), Size(MIN_MEMLOCK_BYTES));
        let obstacle = format!("the memlock limit is {limit}, and io_uring needs at least {least}");
        return Ok(Some((obstacle, MEMLOCK_REMEDY)));
    }
    match slabtier_io::probe_uring() {
        Ok(()) => Ok(None),
        Err(error) if crate::runtime::is_shortage(&error) => Err(start_failed(&error)),
        Err(error) if Errno::from_io_error(&error) == Some(Errno::NOMEM) => Ok(Some((
            "the memlock limit is used up, and io_uring needs some".into(),
            MEMLOCK_REMEDY,
        ))),
        Err(error) => Ok(Some((
            format!("io_uring is blocked or missing ({error})"),
            "use Linux 5.8 or later, set the sysctl kernel.io_uring_disabled to 0, and in a container use a \
             seccomp profile that allows io_uring_setup, io_uring_enter and io_uring_register",
        ))),
    }
}

#[cfg(not(target_os = "linux"))]
fn find_io_uring_obstacle() -> Result<Option<(String, &'static str)>> {
    Ok(Some((
        "only Linux has io_uring".into(),
        "do not call `require_io_uring` on this system",
    )))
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
