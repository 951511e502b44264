//! What only Linux does for a mapping: files whose space can be reserved and returned a page at a
//! time, huge pages, and placement on a NUMA node.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::ptr;

use rustix::fs::{FallocateFlags, fallocate, fstatfs};
use rustix::io::{Errno, retry_on_intr};
use rustix::mm::{Advice, MapFlags, madvise, mmap};

use super::{ACCESS, Backing, Mapping, PageSizes};

const TMPFS_MAGIC: u32 = 0x0102_1994;
const HUGETLBFS_MAGIC: u32 = 0x9584_58f6;

impl Backing {
    /// The size of the file's pages, if it is on hugetlbfs.
    pub fn hugetlb_page_bytes(&self) -> io::Result<Option<usize>> {
        let file_system = fstatfs(&self.file)?;
        Ok((file_system.f_type as u32 == HUGETLBFS_MAGIC).then_some(file_system.f_bsize as usize))
    }
}

impl Mapping {
    /// Sets the length of the file of `backing` to `len`, and maps it. No part may be touched
    /// before it is [reserved](Self::reserve), or a full file system would kill the process.
    pub fn of_file(backing: Backing, len: usize, pages: PageSizes) -> io::Result<Self> {
        // On hugetlbfs a block is a huge page, and a file must be a whole number of blocks.
        let file_system = fstatfs(&backing.file)?;
        let block_bytes = (file_system.f_bsize as usize).max(1);
        let (pages, is_on_disk) = match file_system.f_type as u32 {
            TMPFS_MAGIC => (pages, false),
            HUGETLBFS_MAGIC => {
                let (base_bytes, huge_bytes) = (block_bytes, None);
                (
                    PageSizes {
                        base_bytes,
                        huge_bytes,
                    },
                    false,
                )
            }
            _ => (pages.huge_if(false), true),
        };
        let len = len.next_multiple_of(block_bytes);
        backing.file.set_len(len as u64)?;
        let mut mapping = Self::unplaced(len, pages)?;
        let (base, flags) = (mapping.base.as_ptr(), MapFlags::SHARED | MapFlags::FIXED);
        // SAFETY: this replaces a range that we have just reserved. The lock keeps other caches
        // from the file, and only its owner may open it.
        let mapped = unsafe { mmap(base.cast(), len, ACCESS, flags, &backing.file, 0) };
        if let Err(errno) = mapped {
            // The range may be unmapped by now, and another thread's: it must not be unmapped
            // again.
            std::mem::forget(mapping);
            return Err(errno.into());
        }
        (mapping.backing, mapping.is_on_disk) = (Some(backing), is_on_disk);
        if is_on_disk {
            // Read-ahead and huge pages cache a file in large folios, and writing one byte of a
            // folio allocates disk blocks for all of it, in the holes between slabs too.
            // SAFETY: this advice leaves the contents alone.
            let _ = unsafe { mapping.advise(0..len, Advice::Random) };
        }
        mapping.use_huge_pages(0..len, true);
        mapping.move_to_local_node();
        Ok(mapping)
    }

    /// Allocates the space of `pages` in the mapping's `file`.
    pub(super) fn allocate(&self, file: &File, pages: Range<usize>) -> io::Result<()> {
        // On tmpfs, whichever call allocates a page also chooses its size. `fallocate` does not see
        // the mapping's advice, so it would take no huge page under `huge=advise`, and nothing else
        // under `huge=always`. It remains for kernels that cannot populate, and to name the error.
        if !self.is_on_disk && self.populate(pages.clone()).is_ok() {
            return Ok(());
        }
        let (offset, len) = (pages.start as u64, pages.len() as u64);
        match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), offset, len)) {
            Err(Errno::OPNOTSUPP) => self.populate(pages),
            result => Ok(result?),
        }
    }

    /// Faults `range` in for writing. Where a write would raise SIGBUS, this fails instead.
    pub(super) fn populate(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: this advice leaves the contents alone.
        match unsafe { self.advise(range, Advice::LinuxPopulateWrite) } {
            Err(Errno::FAULT) => Err(Errno::NOSPC.into()),
            result => Ok(result?),
        }
    }

    /// Starts reading `range` of the file from the disk, in large transfers, and nothing beyond it.
    pub(super) fn read_ahead(&self, range: Range<usize>) {
        // SAFETY: this advice leaves the contents alone. Without it, pages are read one at a time.
        let _ = unsafe { self.advise(range, Advice::WillNeed) };
    }

    /// Moves the resident pages to the NUMA node of this thread's processor, and asks that new
    /// pages come from that node while it has room, whichever thread touches them first. If the
    /// kernel refuses, each page comes from the node that first touches it.
    ///
    /// Does nothing on a thread that is not pinned, which the scheduler may move to another node.
    pub fn move_to_local_node(&self) {
        const MPOL_MF_MOVE: u64 = 2;
        const NODE_WORDS: usize = 16;
        if !rustix::thread::sched_getaffinity(None).is_ok_and(|cpus| cpus.count() == 1) {
            return;
        }
        let (mut node, nowhere) = (0u32, ptr::null_mut::<u32>());
        // SAFETY: the call writes one `u32`, to the one address that is not null.
        if unsafe { libc::syscall(libc::SYS_getcpu, nowhere, &raw mut node, nowhere) } != 0 {
            return;
        }
        let nodes: [u64; NODE_WORDS] =
            std::array::from_fn(|word| u64::from(word == node as usize / 64) << (node % 64));
        // SAFETY: the range is the mapping's own, and its contents stay as they are. The kernel
        // reads one bit fewer of `nodes` than it is told.
        unsafe {
            libc::syscall(
                libc::SYS_mbind,
                self.base.as_ptr(),
                self.len,
                libc::MPOL_PREFERRED as u64,
                nodes.as_ptr(),
                NODE_WORDS * 64 + 1,
                MPOL_MF_MOVE,
            )
        };
    }

    /// Asks for huge pages in `range`, or refuses them. Refusing matters on hosts that give huge
    /// pages unasked, which would make a sparsely used range resident beyond its budget.
    pub fn use_huge_pages(&self, range: Range<usize>, wanted: bool) {
        let advice = match wanted && self.pages.huge_bytes.is_some() {
            true => Advice::LinuxHugepage,
            false => Advice::LinuxNoHugepage,
        };
        // SAFETY: this advice leaves the contents alone. It fails on kernels without huge pages,
        // where there is nothing to choose.
        let _ = unsafe { self.advise(range, advice) };
    }

    /// Asks the kernel to split the huge page that `range` is a part of. Releasing that part would
    /// otherwise free nothing until memory runs out. Releasing a part of a file splits by itself.
    pub fn split_huge_page(&self, range: Range<usize>) {
        if !self.is_file() {
            // SAFETY: this advice leaves the contents alone.
            let _ = unsafe { self.advise(range, Advice::LinuxCold) };
        }
    }

    /// Puts `range`, which is in use, on huge pages. Before Linux 6.1, that happens only after a while.
    pub fn collapse(&self, range: Range<usize>) {
        const MADV_COLLAPSE: libc::c_int = 25;
        self.use_huge_pages(range.clone(), true);
        let pages = self.pages_around(range);
        // SAFETY: the pages are inside the mapping, and this advice leaves their contents alone.
        unsafe {
            libc::madvise(
                self.base.add(pages.start).as_ptr().cast(),
                pages.len(),
                MADV_COLLAPSE,
            )
        };
    }

    /// Frees `pages`, and their space in the file if there is one.
    ///
    /// # Safety
    /// `pages` are whole pages of the mapping. No reference into them may be in use, other than to
    /// atomics.
    pub(super) unsafe fn discard(&self, pages: Range<usize>) -> io::Result<()> {
        let advice = match self.is_file() {
            true => Advice::LinuxRemove,
            false => Advice::LinuxDontNeed,
        };
        // SAFETY: passed on to the caller.
        Ok(unsafe { self.advise(pages, advice) }?)
    }

    /// Gives `advice` for every page that `range` touches.
    ///
    /// # Safety
    /// If `advice` changes memory, no reference into those pages may be in use, other than to
    /// atomics.
    unsafe fn advise(&self, range: Range<usize>, advice: Advice) -> Result<(), Errno> {
        let pages = self.pages_around(range);
        // SAFETY: the pages are inside the mapping, and the caller answers for references.
        unsafe {
            madvise(
                self.base.add(pages.start).as_ptr().cast(),
                pages.len(),
                advice,
            )
        }
    }
}
