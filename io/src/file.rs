//! The flash file: opened for direct I/O, locked against other users, and grown to size. Opening
//! changes nothing in it, and a file made here is removed again unless it is kept.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::{IoBuf, PAGE_BYTES};

const TMPFS_MAGIC: u32 = 0x0102_1994;

/// Why a flash file cannot be used.
#[derive(Debug)]
pub enum OpenError {
    /// The folder that should hold it does not exist.
    NoFolder,
    /// It is a folder, a device or a pipe.
    NotAFile,
    /// Another cache has it locked.
    InUse,
    /// The file system cannot give it more than this many bytes.
    NoSpace {
        /// The largest size that would do.
        available_bytes: u64,
    },
    /// It would pass the process's limit on file size.
    SizeLimit {
        /// The limit.
        limit_bytes: u64,
    },
    /// Anything else.
    Io(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Errno> for OpenError {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}

/// An open, locked flash file.
#[derive(Debug)]
pub struct FlashFile {
    file: File,
    /// Set if we made the file, which is then removed on drop unless it `is_kept`.
    created: Option<PathBuf>,
    is_kept: AtomicBool,
    direct: bool,
    sector_bytes: usize,
    keep_lock: AtomicBool,
}

impl FlashFile {
    /// Opens or creates the file at `path` and takes its lock.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let existed = match fs::metadata(path) {
            Ok(metadata) if metadata.is_file() => true,
            Ok(_) => return Err(OpenError::NotAFile),
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(error) => return Err(error.into()),
        };
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(!existed)
            .mode(0o600)
            .open(path)
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => OpenError::NoFolder,
                _ => error.into(),
            })?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let created = !existed && file.metadata()?.len() == 0;
        let flags = rustix::fs::fcntl_getfl(&file)?;
        let direct = rustix::fs::fcntl_setfl(&file, flags | OFlags::DIRECT).is_ok()
            && rustix::fs::fstatfs(&file)?.f_type as u32 != TMPFS_MAGIC;
        Ok(Self {
            created: created.then(|| fs::canonicalize(path)).transpose()?,
            is_kept: AtomicBool::new(false),
            direct,
            sector_bytes: sector_bytes(&file),
            file,
            keep_lock: AtomicBool::new(false),
        })
    }

    /// Whether I/O bypasses the page cache. Some file systems, tmpfs among them, cannot.
    pub fn is_direct(&self) -> bool {
        self.direct
    }

    /// The alignment that reads need.
    pub fn sector_bytes(&self) -> usize {
        self.sector_bytes
    }

    /// The first page, or as much of it as the file has.
    pub fn read_head(&self) -> io::Result<Vec<u8>> {
        let mut page = IoBuf::new(PAGE_BYTES);
        let len = self.file.read_at(&mut page, 0)?;
        Ok(page[..len].to_vec())
    }

    /// Makes the file `bytes` long with all its space reserved, starting with the page `head`.
    /// If the space is not to be had, the contents stay as they were.
    pub fn format(&self, head: &[u8], bytes: u64) -> Result<(), OpenError> {
        self.reserve(bytes)?;
        let mut page = IoBuf::new(PAGE_BYTES);
        page[..head.len()].copy_from_slice(head);
        // The head goes first, so that a crash cannot leave a file of zeros that nobody claims.
        self.file.write_all_at(&page, 0)?;
        self.file.sync_data()?;
        Ok(self.file.set_len(bytes)?)
    }

    fn reserve(&self, bytes: u64) -> Result<(), OpenError> {
        // Passing this limit would raise SIGXFSZ, which kills the process.
        if let Some(limit_bytes) = getrlimit(Resource::Fsize).current
            && bytes > limit_bytes
        {
            return Err(OpenError::SizeLimit { limit_bytes });
        }
        let metadata = self.file.metadata()?;
        let space = rustix::fs::fstatvfs(&self.file)?;
        let available_bytes = space.f_bavail * space.f_frsize + metadata.blocks() * 512;
        // Asked first, because a doomed `fallocate` fills the disk before it fails.
        if space.f_blocks > 0 && bytes > available_bytes {
            return Err(OpenError::NoSpace { available_bytes });
        }
        match rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, 0, bytes) {
            // Where space cannot be reserved, a full disk shows later as write errors.
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => {
                // Gives back what was reserved past the end.
                self.file.set_len(metadata.len())?;
                Err(match errno {
                    Errno::NOSPC | Errno::DQUOT => OpenError::NoSpace { available_bytes },
                    other => other.into(),
                })
            }
        }
    }

    /// Keeps the file, even if [`open`](Self::open) created it.
    pub fn keep(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }

    /// Leaves the unlocking to the kernel, which waits for transfers that we gave up on.
    pub(crate) fn keep_lock(&self) {
        self.keep_lock.store(true, Ordering::Relaxed);
    }
}

fn sector_bytes(file: &File) -> usize {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(stat) if stat.stx_dio_offset_align > 0 => {
            (stat.stx_dio_offset_align as usize).clamp(512, PAGE_BYTES)
        }
        _ => PAGE_BYTES,
    }
}

impl AsFd for FlashFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for FlashFile {
    fn drop(&mut self) {
        if let Some(path) = &self.created
            && !*self.is_kept.get_mut()
        {
            let _ = fs::remove_file(path);
        }
        // Closing is not enough: a child between fork and exec shares the lock.
        if !*self.keep_lock.get_mut() {
            let _ = self.file.unlock();
        }
    }
}
