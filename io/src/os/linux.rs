//! Direct I/O, reserved space, block devices and processor affinity on Linux.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{Advice, AtFlags, FallocateFlags, IFlags, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::buffer::PAGE_BYTES;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const BTRFS_MAGIC: u32 = 0x9123_683e;
const EXT4_MAGIC: u32 = 0xef53;
const XFS_MAGIC: u32 = 0x5846_5342;

fn is_on(file: &File, file_system_magic: u32) -> Result<bool, Errno> {
    Ok(rustix::fs::fstatfs(file)?.f_type as u32 == file_system_magic)
}

/// Sets `flag` on an open file, and returns whether the kernel allowed it.
fn add_flag(file: &File, flag: OFlags) -> bool {
    let flags = rustix::fs::fcntl_getfl(file);
    flags.is_ok_and(|flags| rustix::fs::fcntl_setfl(file, flags | flag).is_ok())
}

/// The alignment of direct I/O on a regular file, which is zero if the file has no direct I/O.
/// Kernels before 6.1, and some file systems, do not say.
fn direct_io_alignment(file: &File) -> Option<usize> {
    let stat = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let is_known = stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0;
    is_known.then_some(stat.stx_dio_offset_align as usize)
}

/// Asks that I/O on a regular file bypass the page cache, and returns whether it will.
pub fn enable_direct_io(file: &File) -> io::Result<bool> {
    // tmpfs, and ext4 with `data=journal`, accept `O_DIRECT` and then ignore it.
    Ok(!is_on(file, TMPFS_MAGIC)?
        && direct_io_alignment(file).is_none_or(|bytes| (1..=PAGE_BYTES).contains(&bytes))
        && add_flag(file, OFlags::DIRECT))
}

/// Asks that a read of a regular file do nothing more than read its own bytes. Updating the access
/// time can wait for the file system's journal, and reading ahead fills the page cache. The kernel
/// may refuse either request.
pub fn disable_side_effects_of_reads(file: &File) {
    add_flag(file, OFlags::NOATIME);
    let _ = rustix::fs::fadvise(file, 0, None, Advice::Random);
}

/// Whether [`drop_cached_pages`] has any effect on `file`.
pub fn can_drop_cached_pages(file: &File) -> io::Result<bool> {
    Ok(!is_on(file, TMPFS_MAGIC)?)
}

/// Asks the kernel to drop the clean pages of `file` from the page cache.
pub fn drop_cached_pages(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// The alignment that reads of a regular file need.
pub fn file_sector_bytes(file: &File) -> usize {
    let alignment = direct_io_alignment(file).filter(|&bytes| bytes > 0);
    alignment.map_or(PAGE_BYTES, |bytes| bytes.clamp(512, PAGE_BYTES))
}

/// Makes btrfs write an empty file in place from now on. Otherwise it would put each overwrite in
/// new space, which nothing has reserved. If btrfs refuses, the file works as long as the disk has
/// room.
pub fn disable_copy_on_write(file: &File) {
    if is_on(file, BTRFS_MAGIC) == Ok(true)
        && let Ok(flags) = rustix::fs::ioctl_getflags(file)
    {
        // A file inherits compression from its folder, and must lose that first.
        let flags = flags.difference(IFlags::COMPRESSED);
        let _ = rustix::fs::ioctl_setflags(file, flags);
        let _ = rustix::fs::ioctl_setflags(file, flags | IFlags::NOCOW);
    }
}

/// Allocates disk space for `len` bytes of a file from `offset`, without changing its length or
/// contents. Fails with `OPNOTSUPP` if the file system cannot.
pub fn allocate(file: &File, offset: u64, len: u64) -> Result<(), Errno> {
    rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset, len)
}

/// Whether `file` keeps its allocated space whatever is written to it. On a file system such as
/// ZFS, the space depends on how well the data compresses.
pub fn keeps_allocated_space(file: &File) -> bool {
    let magics = [EXT4_MAGIC, XFS_MAGIC, BTRFS_MAGIC, TMPFS_MAGIC];
    magics
        .into_iter()
        .any(|magic| is_on(file, magic) == Ok(true))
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
