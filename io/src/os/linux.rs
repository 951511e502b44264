//! Direct I/O, reserved space, block devices and processor affinity on Linux.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::buffer::PAGE_BYTES;

const TMPFS_MAGIC: u32 = 0x0102_1994;

/// Asks that I/O on a regular file bypass the page cache, and returns whether it will.
pub fn enable_direct_io(file: &File) -> io::Result<bool> {
    let flags = rustix::fs::fcntl_getfl(file)?;
    Ok(
        rustix::fs::fcntl_setfl(file, flags | OFlags::DIRECT).is_ok()
            && rustix::fs::fstatfs(file)?.f_type as u32 != TMPFS_MAGIC,
    )
}

/// The alignment that reads of a regular file need.
pub fn file_sector_bytes(file: &File) -> usize {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(stat) if stat.stx_dio_offset_align > 0 => {
            (stat.stx_dio_offset_align as usize).clamp(512, PAGE_BYTES)
        }
        _ => PAGE_BYTES,
    }
}

/// Allocates disk space for the first `bytes` of a file, without changing its length or contents.
/// Fails with `OPNOTSUPP` if the file system cannot.
pub fn allocate(file: &File, bytes: u64) -> Result<(), Errno> {
    rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, bytes)
}

/// Opens a block device for direct I/O, and returns it with the size of its sectors.
///
/// The kernel grants `O_EXCL` only if neither the device nor any of its partitions is mounted or
/// opened exclusively, and then lets nobody mount it.
pub fn open_block_device(path: &Path) -> io::Result<(File, usize)> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags((OFlags::EXCL | OFlags::DIRECT).bits() as i32)
        .open(path)?;
    let sector_bytes = rustix::fs::ioctl_blksszget(&file)? as usize;
    Ok((file, sector_bytes))
}

/// Zeros `len` bytes of a block device, from `offset`.
pub fn zero_device_range(device: &File, offset: u64, len: u64) -> io::Result<()> {
    let flags = FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::fs::fallocate(device, flags, offset, len)?)
}

/// The processors that the process may run on.
#[derive(Clone, Copy, Debug)]
pub struct AllowedCpus(CpuSet);

impl AllowedCpus {
    /// The calling thread may be pinned to fewer, so the main thread is asked too.
    pub fn now() -> Self {
        let mut all = CpuSet::new();
        for set in [None, Some(getpid())]
            .map(sched_getaffinity)
            .iter()
            .flatten()
        {
            let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu));
            cpus.for_each(|cpu| all.set(cpu));
        }
        Self(all)
    }

    /// If the kernel refuses, the thread keeps the processors that it inherited.
    pub fn apply_to_this_thread(&self) {
        let _ = sched_setaffinity(None, &self.0);
    }
}
