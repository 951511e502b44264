//! Claims, checks and cleans the state directory, and reads and writes its run record.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::io::Errno;
use slabtier_shards::FORMAT_VERSION;
use slabtier_shards::persistence::{FoundRecord, RunRecord, RunRecordError, ShardDir, digest};

use crate::error::Size;
use crate::{Error, ErrorKind, Result};

const RUN_FILE: &str = "run";
/// The mode bit of folders such as `/tmp` and `/dev/shm`.
const STICKY: u32 = 0o1000;

/// A locked directory. It is unlocked explicitly on drop, because a child process that has not
/// called `exec` yet may share the descriptor.
struct DirLock(File);

impl AsFd for DirLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for DirLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// A state directory that this cache has locked.
pub(crate) struct StateDir {
    path: PathBuf,
    pub files: ShardDir,
    /// The run record that the directory held when it was claimed.
    pub found: FoundRecord,
    /// A digest of the machine's boot id and of the directory's device and inode.
    pub boot_digest: u64,
    /// The directory had no run record, and [`Self::keep`] has not been called. Dropping it then
    /// removes the cache's files, so that a failed open leaves nothing behind.
    is_new: AtomicBool,
    /// This cache created the directory itself.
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
            let remedy = match Errno::from_io_error(cause) {
                Some(Errno::MFILE | Errno::NFILE) => {
                    "raise the limit on open files with `ulimit -n`"
                }
                _ => {
                    "name a folder that this process can write, or one to be made in such a folder"
                }
            };
            error(
                path,
                ErrorKind::Io,
                format!("cannot be used: {cause}; {remedy}"),
            )
        }
    }
}

fn is_ours(name: &str) -> bool {
    name.strip_suffix(".new").unwrap_or(name) == RUN_FILE || ShardDir::split_name(name).is_some()
}

/// The name of each file in the directory at `path`, and the bytes that the file occupies.
pub(super) fn list(path: &Path) -> io::Result<Vec<(String, u64)>> {
    let entries = fs::read_dir(path)?.map(|entry| {
        let entry = entry?;
        Ok((
            entry.file_name().to_string_lossy().into_owned(),
            entry.metadata()?.blocks() * 512,
        ))
    });
    // A dedicated file system has `lost+found` in its root.
    entries
        .filter(|entry| !matches!(entry, Ok((name, _)) if name == "lost+found"))
        .collect()
}

/// Reads the run record of the directory at `path`. Fails if the directory holds another program's
/// files or a later format version.
pub(super) fn read_run(path: &Path) -> Result<FoundRecord> {
    let refuse = |holds: String, remedy: &str| {
        Err(error(
            path,
            ErrorKind::Foreign,
            format!("holds {holds}, and was left as it is; {remedy}"),
        ))
    };
    let mut bytes = Vec::new();
    let read = File::open(path.join(RUN_FILE)).and_then(|file| {
        file.take(RunRecord::MAX_BYTES as u64)
            .read_to_end(&mut bytes)
    });
    let found = match (read, RunRecord::decode(&bytes)) {
        (Err(cause), _) if cause.kind() == io::ErrorKind::NotFound => FoundRecord::Missing,
        (Err(cause), _) => return Err(unusable(path, &cause)),
        (_, Ok(run)) => FoundRecord::Valid(run),
        (_, Err(RunRecordError::Damaged)) => FoundRecord::Damaged,
        (_, Err(RunRecordError::Newer(version))) => {
            let holds =
                format!("format version {version}, newer than this release's {FORMAT_VERSION}");
            return refuse(holds, "use a newer release, or empty it");
        }
    };
    let files = list(path).map_err(|cause| unusable(path, &cause))?;
    let has_shards = files
        .iter()
        .any(|(name, _)| ShardDir::split_name(name).is_some());
    // A file named `run` without our signature, and with no shard files beside it, is not ours.
    let is_foreign =
        matches!(found, FoundRecord::Damaged) && !has_shards && !bytes.starts_with(b"slabtier");
    let mut names = files.iter().map(|(name, _)| name);
    match names
        .find(|name| !is_ours(name) || is_foreign)
        .filter(|_| !matches!(found, FoundRecord::Valid(_)))
    {
        Some(name) => refuse(
            format!("{name:?}, which is not slabtier's"),
            "name a folder that is new or empty",
        ),
        None => Ok(found),
    }
}

impl StateDir {
    /// Creates or opens the directory at `path`, and locks it. Nothing in it is changed.
    pub fn claim(path: &Path, boot_id: u64) -> Result<Self> {
        if !cfg!(target_os = "linux") {
            // Elsewhere a slab's space cannot be reserved, so a full disk would kill the process.
            let problem = "needs Linux; leave out `state_dir` on this host";
            return Err(error(path, ErrorKind::Host, problem));
        }
        let io_error = |cause: io::Error| unusable(path, &cause);
        let is_created = match DirBuilder::new().mode(0o700).create(path) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
            result => result.map(|()| true).map_err(io_error)?,
        };
        Self::lock(path, boot_id, is_created).inspect_err(|error| {
            if is_created && error.kind() != ErrorKind::InUse {
                let _ = fs::remove_dir(path);
            }
        })
    }

    fn lock(path: &Path, boot_id: u64, is_created: bool) -> Result<Self> {
        let io_error = |cause: io::Error| unusable(path, &cause);
        let folder = File::open(path).map_err(io_error)?;
        let metadata = folder.metadata().map_err(io_error)?;
        if !metadata.is_dir() {
            return Err(error(
                path,
                ErrorKind::Io,
                "is not a folder; name a folder, new or old",
            ));
        }
        // The owner could change the mapped files, and so the values that the cache serves.
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            let problem =
                "belongs to another user; name a new folder, which the cache makes for itself";
            return Err(error(path, ErrorKind::Foreign, problem));
        }
        if metadata.mode() & STICKY != 0 {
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
        let lock = Arc::new(DirLock(folder));
        let found = read_run(path)?;
        let absolute = std::path::absolute(path).map_err(io_error)?;
        Ok(Self {
            files: ShardDir::new(lock),
            path: absolute,
            is_new: AtomicBool::new(matches!(found, FoundRecord::Missing)),
            is_created,
            found,
            boot_digest: digest(&[boot_id, metadata.dev(), metadata.ino()]),
        })
    }

    pub fn unusable(&self, cause: &io::Error) -> Error {
        unusable(&self.path, cause)
    }

    /// The error for a write that found no memory, because the directory has no space for a slab.
    pub fn full(&self) -> Error {
        let problem = "is full, and the cache has no memory that could hold this item; free some \
                       space on its file system, or enlarge that";
        error(&self.path, ErrorKind::NoSpace, problem)
    }

    /// Fails unless the directory can grow to a total of `bytes`.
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
        // A file system without a size limit reports zero blocks.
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

    /// Makes the directory private to its owner, and removes the shard files for which
    /// `is_wanted(shard, name)` is false.
    pub fn prepare(&self, is_wanted: impl Fn(usize, &str) -> bool) -> io::Result<()> {
        fs::set_permissions(&self.path, Permissions::from_mode(0o700))?;
        let is_orphan = |name: &String| {
            ShardDir::split_name(name).is_some_and(|(shard, name)| !is_wanted(shard, name))
        };
        let names = list(&self.path)?.into_iter().map(|(name, _)| name);
        names
            .filter(is_orphan)
            .try_for_each(|name| fs::remove_file(self.path.join(name)))
    }

    pub fn write_run(&self, run: &RunRecord, is_durable: bool) -> io::Result<()> {
        self.files.replace(RUN_FILE, &run.encode(), is_durable)
    }

    /// Keeps a new directory and its files when this value is dropped.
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
