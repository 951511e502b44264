//! The temporary flash file. It has no name in any folder, so the kernel frees it
//! however the process ends: normally, by an error, by Ctrl-C or by being killed.

use std::env;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use rustix::fs::StatFs;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;

/// An unnamed temporary file on a disk.
pub struct ScratchFile {
    file: File,
    folder: PathBuf,
}

impl ScratchFile {
    /// Creates an empty file in the first temporary folder that is on a disk and writable.
    ///
    /// # Errors
    /// Fails if none of `$TMPDIR`, `/var/tmp` and the current folder is suitable.
    pub fn create() -> Result<Self> {
        [env::temp_dir(), "/var/tmp".into(), ".".into()]
            .into_iter()
            .filter(|folder| is_on_disk(rustix::fs::statfs(folder)))
            .find_map(|folder| {
                Some(Self {
                    file: tempfile::tempfile_in(&folder).ok()?,
                    folder,
                })
            })
            .context("no writable folder on a disk for the flash file: point TMPDIR at one")
    }

    /// A path that opens the file for as long as `self` lives. Child processes can use it too.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd()).into()
    }

    /// Says where the file is, for reports and errors.
    pub fn describe(&self) -> String {
        format!("a temporary file in {}", self.folder.display())
    }
}

/// Whether a file system is on a disk. A flash file in memory would measure DRAM, not flash.
pub fn is_on_disk(file_system: rustix::io::Result<StatFs>) -> bool {
    file_system.is_ok_and(|stat| ![TMPFS_MAGIC, RAMFS_MAGIC].contains(&(stat.f_type as u32)))
}
