//! One file or block device of a volume, opened for direct I/O and locked against other users.
//! Opening does not change its contents, and a newly created file is removed on drop unless
//! [`Member::keep`] was called.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::buffer::{IoBuf, PAGE_BYTES};
use crate::device::Direction;
use crate::label::Label;
use crate::os;
use crate::page_cache::PageCacheUse;
use crate::truncation::{PreparedFile, allocated_bytes};

/// File systems, partition tables and volume managers keep their signatures within this many bytes
/// of the start or the end of a device.
const SIGNATURE_BYTES: u64 = 1 << 20;
/// A child process shares our descriptors between fork and exec, so a block device can stay busy
/// for a moment after a cache has closed it.
const CLAIM_ATTEMPTS: usize = 25;
const CLAIM_RETRY_DELAY: Duration = Duration::from_millis(10);
/// Reserving space fails once the file system has refused to allocate a range this short.
const MIN_ALLOCATION_BYTES: u64 = 1 << 20;

/// Why a file or a block device cannot be used.
#[derive(Debug)]
pub enum OpenError {
    /// The folder that should hold the file does not exist.
    NoFolder,
    /// A file was asked for, and it is a folder, a device or a pipe.
    NotAFile,
    /// A block device was asked for, and it is missing or something else.
    NotABlockDevice,
    /// A block device was asked for, and this operating system is not Linux.
    BlockDevicesUnsupported,
    /// The device's sectors are larger than a page.
    LargeSectors {
        /// The size of the device's sectors.
        sector_bytes: usize,
    },
    /// Another cache is using it, or the device is mounted or opened exclusively.
    InUse,
    /// The file system does not have enough space for the file.
    NoSpace {
        /// The largest file that would fit.
        available_bytes: u64,
    },
    /// The file would exceed the process's limit on file size.
    SizeLimit {
        /// The limit.
        limit_bytes: u64,
    },
    /// Any other I/O error.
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

/// An open file or block device, locked so that no other cache can use it.
#[derive(Debug)]
pub struct Member {
    file: File,
    is_block_device: bool,
    /// Set if opening created the file. The file is then removed on drop unless `is_kept` is set.
    created_path: Option<PathBuf>,
    is_kept: AtomicBool,
    page_cache: PageCacheUse,
    sector_bytes: usize,
    stays_locked: AtomicBool,
    /// Set once a regular file is ready for use.
    prepared: OnceLock<PreparedFile>,
}

impl Member {
    /// Opens or creates the file at `path` and locks it.
    ///
    /// # Errors
    ///
    /// Fails if the folder is missing, `path` is not a regular file, or another cache has locked
    /// it.
    pub fn file(path: &Path) -> Result<Self, OpenError> {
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
        let is_new = !existed && file.metadata()?.len() == 0;
        os::disable_side_effects_of_reads(&file);
        Ok(Self {
            is_block_device: false,
            created_path: is_new.then(|| fs::canonicalize(path)).transpose()?,
            is_kept: AtomicBool::new(false),
            page_cache: PageCacheUse::minimize(&file)?,
            sector_bytes: os::file_sector_bytes(&file),
            file,
            stays_locked: AtomicBool::new(false),
            prepared: OnceLock::new(),
        })
    }

    /// Opens the block device at `path` exclusively.
    ///
    /// # Errors
    ///
    /// Fails if `path` is not a block device, or the device is in use or has sectors larger than a
    /// page. Always fails on other systems than Linux.
    pub fn block_device(path: &Path) -> Result<Self, OpenError> {
        if cfg!(not(target_os = "linux")) {
            return Err(OpenError::BlockDevicesUnsupported);
        }
        match fs::metadata(path) {
            Ok(metadata) if metadata.file_type().is_block_device() => {}
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => return Err(OpenError::NotABlockDevice),
        }
        let (file, sector_bytes) = claim(path)?;
        if sector_bytes > PAGE_BYTES {
            return Err(OpenError::LargeSectors { sector_bytes });
        }
        Ok(Self {
            file,
            is_block_device: true,
            created_path: None,
            is_kept: AtomicBool::new(false),
            page_cache: PageCacheUse::Bypassed,
            sector_bytes,
            stays_locked: AtomicBool::new(false),
            prepared: OnceLock::new(),
        })
    }

    /// Whether `path` leads to this very file or device.
    pub fn is_at(&self, path: &Path) -> bool {
        let identity = |metadata: Metadata| match metadata.file_type().is_block_device() {
            true => (metadata.rdev(), None),
            false => (metadata.dev(), Some(metadata.ino())),
        };
        match (self.file.metadata(), fs::metadata(path)) {
            (Ok(ours), Ok(theirs)) => identity(ours) == identity(theirs),
            _ => false,
        }
    }

    /// Whether I/O bypasses the page cache. It does not on tmpfs, or on ext4 with `data=journal`.
    pub fn is_direct(&self) -> bool {
        matches!(self.page_cache, PageCacheUse::Bypassed)
    }

    /// Whether all I/O must go through [`transfer`](Self::transfer) to keep the page cache small.
    #[cfg(target_os = "linux")]
    pub(crate) fn needs_blocking_io(&self) -> bool {
        matches!(self.page_cache, PageCacheUse::Trimmed { .. })
    }

    /// The current length of the file or device.
    ///
    /// # Errors
    ///
    /// Fails if the kernel refuses to seek in it.
    pub fn bytes(&self) -> io::Result<u64> {
        // A block device's metadata has no length.
        (&self.file).seek(SeekFrom::End(0))
    }

    pub(crate) fn is_block_device(&self) -> bool {
        self.is_block_device
    }

    pub(crate) fn sector_bytes(&self) -> usize {
        self.sector_bytes
    }

    pub(crate) fn as_file(&self) -> &File {
        &self.file
    }

    /// Reads or writes all of `buf` at `offset`, blocking until done.
    pub(crate) fn transfer(
        &self,
        direction: Direction,
        buf: &mut [u8],
        offset: u64,
    ) -> io::Result<()> {
        match direction {
            Direction::Read => self.file.read_exact_at(buf, offset)?,
            Direction::Write => self.file.write_all_at(buf, offset)?,
        }
        self.page_cache.trim(&self.file, direction, buf.len())
    }

    /// Reads the first page, padded with zeros if the file is shorter.
    pub(crate) fn read_first_page(&self) -> io::Result<IoBuf> {
        let mut page = IoBuf::new(PAGE_BYTES);
        self.file.read_at(&mut page, 0)?;
        Ok(page)
    }

    /// Whether the member looks unused: an empty file, or a device with zeros at both ends.
    pub(crate) fn is_blank(&self) -> io::Result<bool> {
        let bytes = self.bytes()?;
        if !self.is_block_device {
            return Ok(bytes == 0);
        }
        let len = bytes.min(SIGNATURE_BYTES);
        let mut buf = IoBuf::new(len as usize);
        for offset in [0, bytes - len] {
            self.file.read_exact_at(&mut buf[..len as usize], offset)?;
            if buf.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Zeros both ends of a block device, so that tools no longer detect its previous contents.
    pub(crate) fn erase_signatures(&self) -> io::Result<()> {
        if self.is_block_device {
            let bytes = self.bytes()?;
            let len = bytes.min(SIGNATURE_BYTES);
            for offset in [0, bytes - len] {
                os::zero_device_range(&self.file, offset, len)?;
            }
        }
        Ok(())
    }

    /// Erases everything after the first page. A file also loses its reserved space.
    pub(crate) fn erase_after_label(&self) -> io::Result<()> {
        let (head, bytes) = (PAGE_BYTES as u64, self.bytes()?);
        match self.is_block_device {
            true => os::zero_device_range(&self.file, head, bytes - head)?,
            false => self.file.set_len(bytes.min(head))?,
        }
        self.file.sync_all()
    }

    /// Reserves space for a file to be `bytes` long. Its length and contents stay as they are.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<(), OpenError> {
        if self.is_block_device {
            return Ok(());
        }
        // Exceeding this limit would raise SIGXFSZ, which kills the process.
        if let Some(limit_bytes) = getrlimit(Resource::Fsize).current
            && bytes > limit_bytes
        {
            return Err(OpenError::SizeLimit { limit_bytes });
        }
        let space = rustix::fs::fstatvfs(&self.file)?;
        let metadata = self.file.metadata()?;
        let available_bytes = space.f_bavail * space.f_frsize + allocated_bytes(&metadata);
        // Checked first, because an `fallocate` that is too large fills the disk before it fails.
        if space.f_blocks > 0 && bytes > available_bytes {
            return Err(OpenError::NoSpace { available_bytes });
        }
        if metadata.len() == 0 {
            os::disable_copy_on_write(&self.file);
        }
        match self.allocate(bytes) {
            // Where space cannot be reserved, a full disk shows later as write errors.
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => {
                self.unreserve();
                Err(match errno {
                    Errno::NOSPC | Errno::DQUOT => OpenError::NoSpace { available_bytes },
                    other => other.into(),
                })
            }
        }
    }

    /// Allocates whatever the first `bytes` of a file lack.
    ///
    /// XFS and ZFS refuse a range that is longer than their free space, even if the file has all of
    /// that range already. So a file that lacks some space gets it in shorter ranges.
    fn allocate(&self, bytes: u64) -> Result<(), Errno> {
        let has_enough = || (self.file.metadata()).is_ok_and(|now| allocated_bytes(&now) >= bytes);
        let (mut offset, mut step_bytes) = (0, bytes);
        while offset < bytes {
            let len = step_bytes.min(bytes - offset);
            match os::allocate(&self.file, offset, len) {
                Ok(()) => offset += len,
                Err(Errno::NOSPC | Errno::DQUOT) if has_enough() => break,
                Err(Errno::NOSPC | Errno::DQUOT) if len > MIN_ALLOCATION_BYTES => {
                    step_bytes = (len / 2).next_multiple_of(MIN_ALLOCATION_BYTES);
                }
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }

    /// Frees the space that was reserved past the end of a file.
    pub(crate) fn unreserve(&self) {
        let _ = self.bytes().and_then(|bytes| self.resize(bytes));
    }

    /// Makes a file `bytes` long.
    pub(crate) fn resize(&self, bytes: u64) -> io::Result<()> {
        match self.is_block_device {
            true => Ok(()),
            false => self.file.set_len(bytes),
        }
    }

    /// Records that a file has `label` and its full length, so that dropping the member can detect
    /// that the file was truncated.
    pub(crate) fn mark_prepared(&self, label: Label) -> io::Result<()> {
        if !self.is_block_device {
            let _ = self.prepared.set(PreparedFile::new(&self.file, label)?);
        }
        Ok(())
    }

    /// Keeps the file, even if it was created here.
    pub(crate) fn keep(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }

    /// Skips the unlock on drop. The kernel then releases the lock only once the transfers that
    /// were abandoned in flight have ended.
    #[cfg(target_os = "linux")]
    pub(crate) fn keep_lock(&self) {
        self.stays_locked.store(true, Ordering::Relaxed);
    }
}

/// Opens a block device exclusively, and returns it with the size of its sectors.
fn claim(path: &Path) -> Result<(File, usize), OpenError> {
    for _ in 0..CLAIM_ATTEMPTS {
        match os::open_block_device(path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                std::thread::sleep(CLAIM_RETRY_DELAY);
            }
            opened => return Ok(opened?),
        }
    }
    Err(OpenError::InUse)
}

impl AsFd for Member {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if let Some(path) = &self.created_path
            && !*self.is_kept.get_mut()
        {
            let _ = fs::remove_file(path);
        } else if let Some(prepared) = self.prepared.get() {
            let _ = prepared.reset_if_truncated(&self.file);
        }
        // Closing is not enough: a child between fork and exec shares the lock.
        if !*self.stays_locked.get_mut() {
            let _ = self.file.unlock();
        }
    }
}
