//! The calls of `linux.rs` on other systems, where flash is always a regular file that is sized but
//! not preallocated.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::buffer::PAGE_BYTES;

/// Asks that I/O on a regular file bypass the page cache, and returns whether it will.
#[cfg(target_vendor = "apple")]
pub fn enable_direct_io(file: &File) -> io::Result<bool> {
    Ok(rustix::fs::fcntl_nocache(file, true).is_ok())
}

/// Returns false, because I/O on this system always goes through the page cache.
#[cfg(not(target_vendor = "apple"))]
pub fn enable_direct_io(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// Does nothing, because this system has no such settings for one file.
pub fn disable_side_effects_of_reads(_: &File) {}

/// Does nothing, because this system has no such setting for one file.
pub fn disable_copy_on_write(_: &File) {}

/// Returns false, because this system cannot be asked to.
pub fn can_drop_cached_pages(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// Does nothing, as [`can_drop_cached_pages`] says.
pub fn drop_cached_pages(_: &File) {}

/// The alignment that reads of a regular file need.
pub fn file_sector_bytes(_: &File) -> usize {
    PAGE_BYTES
}

/// Always fails with `OPNOTSUPP`.
pub fn allocate(_: &File, _offset: u64, _len: u64) -> Result<(), Errno> {
    Err(Errno::OPNOTSUPP)
}

/// Returns false, because [`allocate`] reserves none.
pub fn keeps_allocated_space(_: &File) -> bool {
    false
}

/// Always fails as unsupported, because only Linux can tell whether a block device is in use.
pub fn open_block_device(_: &Path) -> io::Result<(File, usize)> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Always fails as unsupported, as [`open_block_device`] does.
pub fn zero_device_range(_: &File, _offset: u64, _len: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The processors that the process may run on. Threads are never pinned on this system, so every
/// new thread has them all.
#[derive(Clone, Copy, Debug)]
pub struct AllowedCpus;

impl AllowedCpus {
    pub fn now() -> Self {
        Self
    }

    pub fn apply_to_this_thread(&self) {}
}
