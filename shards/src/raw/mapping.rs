//! Address space that is reserved once and becomes resident only where it is written: plain
//! memory, or a file that outlasts the process.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate, fstatfs};
use rustix::io::Errno;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The magic numbers of tmpfs and hugetlbfs.
const MEMORY_FILE_SYSTEMS: [u32; 2] = [0x0102_1994, 0x9584_58f6];
const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// A file to map, and the lock that keeps other processes from using it meanwhile.
pub(crate) struct Backing {
    pub file: File,
    pub _lock: Arc<dyn AsFd + Send + Sync>,
}

/// Memory that is aligned for huge pages. It starts as zeros, or as what its file holds.
pub(super) struct Mapping {
    reserved: *mut u8,
    reserved_bytes: usize,
    base: NonNull<u8>,
    len: usize,
    huge: bool,
    backing: Option<Backing>,
}

// SAFETY: a mapping only owns addresses. Whoever turns them into references answers for that.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// An `align` of zero asks for no more than the start of a page.
    pub fn aligned(len: usize, align: usize, huge: bool) -> io::Result<Self> {
        let (flags, reserved_bytes) = (MapFlags::PRIVATE | MapFlags::NORESERVE, len + align);
        // SAFETY: the kernel picks an unused range.
        let reserved: *mut u8 =
            unsafe { mmap_anonymous(ptr::null_mut(), reserved_bytes, ACCESS, flags) }?.cast();
        let base = reserved.map_addr(|address| address.next_multiple_of(align.max(1)));
        Ok(Self {
            reserved,
            reserved_bytes,
            base: NonNull::new(base).expect("a mapping is not at address zero"),
            len,
            huge,
            backing: None,
        })
    }

    pub fn new(len: usize, huge: bool) -> io::Result<Self> {
        let mapping = Self::aligned(len, HUGE_PAGE_BYTES, huge)?;
        mapping.use_huge_pages(0..len, true);
        mapping.move_to_local_node();
        Ok(mapping)
    }

    /// Sets the length of the file of `backing` to `len`, and maps it. No part may be touched
    /// before it is [reserved](Self::reserve), or a full file system would kill the process.
    pub fn of_file(backing: Backing, len: usize, huge: bool) -> io::Result<Self> {
        // On hugetlbfs a block is a huge page, and a file must be a whole number of blocks.
        let file_system = fstatfs(&backing.file)?;
        let block_bytes = (file_system.f_bsize as usize).max(1);
        let is_in_memory = MEMORY_FILE_SYSTEMS.contains(&(file_system.f_type as u32));
        let len = len.next_multiple_of(block_bytes);
        backing.file.set_len(len as u64)?;
        let mut mapping = Self::aligned(
            len,
            block_bytes.next_power_of_two().max(HUGE_PAGE_BYTES),
            huge && is_in_memory,
        )?;
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: this replaces a range that we have just reserved. The lock keeps other caches
        // from the file, and only its owner may open it.
        let mapped = unsafe {
            mmap(
                mapping.base.as_ptr().cast(),
                len,
                ACCESS,
                flags,
                &backing.file,
                0,
            )
        };
        if let Err(errno) = mapped {
            // The range may be unmapped by now, and another thread's: it must not be unmapped
            // again.
            std::mem::forget(mapping);
            return Err(errno.into());
        }
        mapping.backing = Some(backing);
        if !is_in_memory {
            // Read-ahead and huge pages cache a file in large folios, and writing one byte of a
            // folio allocates disk blocks for all of it, in the holes between slabs too. SAFETY:
            // this advice leaves the contents alone.
            let _ = unsafe { mapping.advise(0..len, Advice::Random) };
        }
        mapping.use_huge_pages(0..len, true);
        mapping.move_to_local_node();
        Ok(mapping)
    }

    /// Maps a file as [`of_file`](Self::of_file) does, and reserves all of it.
    pub fn reserved_in(backing: Backing, len: usize) -> io::Result<Self> {
        let mapping = Self::of_file(backing, len, false)?;
        mapping.reserve(0..mapping.len)?;
        mapping.read_ahead(0..mapping.len);
        Ok(mapping)
    }

    /// Makes sure that the file, if there is one, has space for `range`.
    pub fn reserve(&self, range: Range<usize>) -> io::Result<()> {
        let Some(Backing { file, .. }) = &self.backing else {
            return Ok(());
        };
        let allocate = || {
            fallocate(
                file,
                FallocateFlags::empty(),
                range.start as u64,
                range.len() as u64,
            )
        };
        match rustix::io::retry_on_intr(allocate) {
            Err(Errno::OPNOTSUPP) => self.populate(range),
            result => Ok(result?),
        }
    }

    /// Starts reading `range` of the file from the disk, in large transfers, and nothing beyond it.
    pub fn read_ahead(&self, range: Range<usize>) {
        // SAFETY: this advice leaves the contents alone. Without it, pages are read one at a time.
        let _ = unsafe { self.advise(range, Advice::WillNeed) };
    }

    /// Faults `range` in, which is several times faster than a page at a time.
    pub fn populate(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: this advice leaves the contents alone.
        unsafe { self.advise(range, Advice::LinuxPopulateWrite) }
    }

    /// Waits until the file, if there is one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        (self.backing.as_ref()).map_or(Ok(()), |backing| backing.file.sync_data())
    }

    /// Moves the resident pages to the NUMA node of this thread's processor, and asks that new
    /// pages come from that node while it has room, whichever thread touches them first. If the
    /// kernel refuses, each page comes from the node that first touches it.
    pub fn move_to_local_node(&self) {
        const MPOL_MF_MOVE: u64 = 2;
        const NODE_WORDS: usize = 16;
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

    pub fn is_file(&self) -> bool {
        self.backing.is_some()
    }

    pub fn is_huge(&self) -> bool {
        self.huge
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn base(&self) -> NonNull<u8> {
        self.base
    }

    /// Asks for huge pages in `range`, or refuses them. Refusing matters on hosts that give huge
    /// pages unasked, which would make a sparsely used range resident beyond its budget.
    pub fn use_huge_pages(&self, range: Range<usize>, wanted: bool) {
        let advice = if wanted && self.huge {
            Advice::LinuxHugepage
        } else {
            Advice::LinuxNoHugepage
        };
        // SAFETY: this advice leaves the contents alone. It fails on kernels without huge pages,
        // where there is nothing to choose.
        let _ = unsafe { self.advise(range, advice) };
    }

    /// Asks the kernel to split the huge page that `range` is a part of. Releasing that part would
    /// otherwise free nothing until memory runs out.
    pub fn split_huge_page(&self, range: Range<usize>) {
        if self.huge && self.backing.is_none() {
            // SAFETY: this advice leaves the contents alone.
            let _ = unsafe { self.advise(range, Advice::LinuxCold) };
        }
    }

    /// Gives the pages of `range` back to the kernel. They read as zeros afterwards.
    ///
    /// # Safety
    /// No reference into `range` may be in use, other than to atomics.
    pub unsafe fn release(&self, range: Range<usize>) -> io::Result<()> {
        let advice = self
            .backing
            .as_ref()
            .map_or(Advice::LinuxDontNeed, |_| Advice::LinuxRemove);
        // SAFETY: passed on to the caller.
        unsafe { self.advise(range, advice) }
    }

    /// # Safety
    /// If `advice` changes memory, no reference into `range` may be in use, other than to atomics.
    unsafe fn advise(&self, range: Range<usize>, advice: Advice) -> io::Result<()> {
        assert!(range.start <= range.end && range.end <= self.len);
        // The kernel would round the length up, into memory that is not part of `range`.
        if !range.len().is_multiple_of(rustix::param::page_size()) && range.end != self.len {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        // SAFETY: the range is inside the mapping, and the caller answers for references.
        unsafe {
            madvise(
                self.base.add(range.start).as_ptr().cast(),
                range.len(),
                advice,
            )
        }
        .map_err(io::Error::from)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `aligned` mapped, and its users hold the mapping alive.
        let _ = unsafe { munmap(self.reserved.cast(), self.reserved_bytes) };
    }
}
