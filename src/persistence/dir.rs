//! The state directory: claiming it, its record of the last run, and the files that it may hold.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slabtier_shards::FORMAT_VERSION;
use slabtier_shards::persistence::{Half, Run, RunError, ShardDir, digest};

use crate::error::Size;
use crate::{Error, ErrorKind, Result};

const RUN_FILE: &str = "run";
/// The mode bit of folders such as `/tmp` and `/dev/shm`.
const STICKY: u32 = 0o1000;

/// Unlocks when it is dropped, though a child that is yet to `exec` may share the descriptor.
struct Lock(File);

impl AsFd for Lock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

pub(crate) struct StateDir {
    path: PathBuf,
    pub home: ShardDir,
    /// What it says of the last run.
    pub found: Half,
    /// A hash of the machine's boot id and the directory's identity.
    pub place: u64,
    /// Until it is [kept](Self::keep), dropping this removes what was made for it.
    is_new: AtomicBool,
    is_created: bool,
}

pub(super) fn error(path: &Path, kind: ErrorKind, problem: impl Display) -> Error {
    Error::new(
        kind,
        format!("state directory {} {problem}", path.display()),
    )
}

pub(super) fn unusable(path: &Path, cause: &io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            error(
                path,
                ErrorKind::NoSpace,
                format!("has no space: {cause}; free some, or use less dram"),
            )
        }
        io::ErrorKind::OutOfMemory => error(
            path,
            ErrorKind::NoSpace,
            format!(
                "cannot be mapped: {cause}; on hugetlbfs reserve more huge pages, or use less dram"
            ),
        ),
        _ => {
            let cure =
                "name a folder that this process can write, or one to be made in such a folder";
            error(
                path,
                ErrorKind::Io,
                format!("cannot be used: {cause}; {cure}"),
            )
        }
    }
}

fn is_ours(name: &str) -> bool {
    name.strip_suffix(".new").unwrap_or(name) == RUN_FILE || ShardDir::split_name(name).is_some()
}

/// The files in the folder at `path`, with the space that each takes.
pub(super) fn list(path: &Path) -> io::Result<Vec<(String, u64)>> {
    let entries = fs::read_dir(path)?.map(|entry| {
        let entry = entry?;
        Ok((
            entry.file_name().to_string_lossy().into_owned(),
            entry.metadata()?.blocks() * 512,
        ))
    });
    // A file system that is mounted for the purpose comes with this one.
    entries
        .filter(|entry| !matches!(entry, Ok((name, _)) if name == "lost+found"))
        .collect()
}

/// What the folder at `path` says of the last run. Anything but a state directory is refused.
pub(super) fn read_run(path: &Path) -> Result<Half> {
    let refuse = |holds: String, cure: &str| {
        Err(error(
            path,
            ErrorKind::Foreign,
            format!("holds {holds}, and was left as it is; {cure}"),
        ))
    };
    let mut bytes = Vec::new();
    let read = File::open(path.join(RUN_FILE))
        .and_then(|file| file.take(Run::MAX_BYTES as u64).read_to_end(&mut bytes));
    let found = match (read, Run::decode(&bytes)) {
        (Err(cause), _) if cause.kind() == io::ErrorKind::NotFound => Half::Empty,
        (Err(cause), _) => return Err(unusable(path, &cause)),
        (_, Ok(run)) => Half::Run(run),
        (_, Err(RunError::Damaged)) => Half::Damaged,
        (_, Err(RunError::Newer(version))) => {
            let holds =
                format!("format version {version}, newer than this release's {FORMAT_VERSION}");
            return refuse(holds, "use a newer release, or empty it");
        }
    };
    let files = list(path).map_err(|cause| unusable(path, &cause))?;
    let has_shards = files
        .iter()
        .any(|(name, _)| ShardDir::split_name(name).is_some());
    // With nothing of ours beside it, a file that only has our name for it is somebody else's.
    let is_stranger =
        matches!(found, Half::Damaged) && !has_shards && !bytes.starts_with(b"slabtier");
    let mut names = files.iter().map(|(name, _)| name);
    match names
        .find(|name| !is_ours(name) || is_stranger)
        .filter(|_| !matches!(found, Half::Run(_)))
    {
        Some(name) => refuse(
            format!("{name:?}, which is not slabtier's"),
            "name a folder that is new or empty",
        ),
        None => Ok(found),
    }
}

impl StateDir {
    /// Makes or opens the folder at `path`, and locks it. Nothing in it changes.
    pub fn claim(path: &Path) -> Result<Self> {
        let io_error = |cause: io::Error| unusable(path, &cause);
        let is_created = match DirBuilder::new().mode(0o700).create(path) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
            result => result.map(|()| true).map_err(io_error)?,
        };
        Self::lock(path, is_created).inspect_err(|error| {
            if is_created && error.kind() != ErrorKind::InUse {
                let _ = fs::remove_dir(path);
            }
        })
    }

    fn lock(path: &Path, is_created: bool) -> Result<Self> {
        let io_error = |cause: io::Error| unusable(path, &cause);
        let folder = File::open(path).map_err(io_error)?;
        let facts = folder.metadata().map_err(io_error)?;
        if !facts.is_dir() {
            return Err(error(
                path,
                ErrorKind::Io,
                "is not a folder; name a folder, new or old",
            ));
        }
        // Its owner could change what is mapped, and so what the cache serves.
        if facts.uid() != rustix::process::geteuid().as_raw() {
            let problem =
                "belongs to another user; name a new folder, which the cache makes for itself";
            return Err(error(path, ErrorKind::Foreign, problem));
        }
        if facts.mode() & STICKY != 0 {
            let problem = "is shared with other users; name a new folder inside it";
            return Err(error(path, ErrorKind::Foreign, problem));
        }
        folder.try_lock().map_err(|cause| match cause {
            TryLockError::Error(cause) => io_error(cause),
            TryLockError::WouldBlock => error(
                path,
                ErrorKind::InUse,
                "is in use by another cache, or items of a closed one are still held; close that or drop those",
            ),
        })?;
        let lock = Arc::new(Lock(folder));
        let found = read_run(path)?;
        let absolute = std::path::absolute(path).map_err(io_error)?;
        Ok(Self {
            home: ShardDir::new(lock),
            path: absolute,
            is_new: AtomicBool::new(matches!(found, Half::Empty)),
            is_created,
            found,
            place: digest(&[boot_id()?, facts.dev(), facts.ino()]),
        })
    }

    pub fn unusable(&self, cause: &io::Error) -> Error {
        unusable(&self.path, cause)
    }

    /// Fails unless its file system can hold `bytes` of it in all.
    pub fn check_space(&self, bytes: u64) -> Result<()> {
        let check = || Ok((rustix::fs::statvfs(&self.path)?, list(&self.path)?));
        let (system, files) = check().map_err(|cause| self.unusable(&cause))?;
        let own_bytes: u64 = files
            .iter()
            .filter(|(name, _)| is_ours(name))
            .map(|(_, bytes)| bytes)
            .sum();
        let room_bytes = system
            .f_bavail
            .saturating_mul(system.f_frsize)
            .saturating_add(own_bytes);
        let most_bytes = rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
        let [needs, room] = [bytes, room_bytes].map(Size);
        // A file system without a limit says that it has no blocks.
        let problem = if system.f_blocks != 0 && room_bytes < bytes {
            format!(
                "needs {needs}, and its file system has space for {room}; enlarge that, or use less dram"
            )
        } else if let Some(most) = most_bytes.filter(|&most| most < bytes).map(Size) {
            format!("needs {needs}, and this process may write files of {most}; raise `ulimit -f`")
        } else {
            return Ok(());
        };
        Err(error(&self.path, ErrorKind::NoSpace, problem))
    }

    /// Closes it to other users, and removes the shards' files that are not `wanted`.
    pub fn tidy(&self, is_wanted: impl Fn(usize, &str) -> bool) -> io::Result<()> {
        fs::set_permissions(&self.path, Permissions::from_mode(0o700))?;
        let is_orphan = |name: &String| {
            ShardDir::split_name(name).is_some_and(|(shard, name)| !is_wanted(shard, name))
        };
        let names = list(&self.path)?.into_iter().map(|(name, _)| name);
        names
            .filter(is_orphan)
            .try_for_each(|name| fs::remove_file(self.path.join(name)))
    }

    pub fn write_run(&self, run: &Run, must_last: bool) -> io::Result<()> {
        self.home.replace(RUN_FILE, &run.encode(), must_last)
    }

    pub fn keep(&self) {
        self.is_new.store(false, Relaxed);
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if *self.is_new.get_mut() {
            let files = list(&self.path).unwrap_or_default().into_iter();
            files
                .filter(|(name, _)| is_ours(name))
                .for_each(|(name, _)| _ = fs::remove_file(self.path.join(name)));
            if self.is_created {
                let _ = fs::remove_dir(&self.path);
            }
        }
    }
}

/// A hash of the kernel's id for this boot. Without one, nothing that was not closed is trusted.
fn boot_id() -> Result<u64> {
    match fs::read("/proc/sys/kernel/random/boot_id") {
        Ok(text) => Ok(digest(&text.into_iter().map(u64::from).collect::<Vec<_>>())),
        Err(_) => crate::startup::random(),
    }
}
