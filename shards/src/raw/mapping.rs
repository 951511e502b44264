//! Address space that is reserved once and becomes resident only where it is written: plain
//! memory, or a file that outlasts the process.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use rustix::fs::{FallocateFlags, fallocate, fstatfs};
use rustix::io::Errno;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use zerocopy::{FromBytes, IntoBytes};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The magic numbers of tmpfs and hugetlbfs.
const MEMORY_FILE_SYSTEMS: [u32; 2] = [0x0102_1994, 0x9584_58f6];
const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// A file to map, and what keeps every other process from using it meanwhile.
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
    fn aligned(len: usize, align: usize, huge: bool) -> io::Result<Self> {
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
        mapping.keep_local();
        Ok(mapping)
    }

    /// The file of `backing`, made `len` long. No part may be touched before it is
    /// [reserved](Self::reserve), or a full file system would kill the process.
    pub fn of_file(backing: Backing, len: usize, huge: bool) -> io::Result<Self> {
        // On hugetlbfs a block is a huge page, and a file must be whole ones.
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
        // SAFETY: this replaces a range that we have just reserved. The lock keeps other caches from
        // the file, and only its owner may open it.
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
            // The range may be unmapped by now, and another thread's: it must not be unmapped again.
            std::mem::forget(mapping);
            return Err(errno.into());
        }
        mapping.backing = Some(backing);
        if !is_in_memory {
            // Read-ahead and huge pages cache a file in large folios, and writing one byte of a folio
            // allocates disk blocks for all of it, in the holes between slabs too.
            // SAFETY: this advice leaves the contents alone.
            let _ = unsafe { mapping.advise(0..len, Advice::Random) };
        }
        mapping.use_huge_pages(0..len, true);
        mapping.keep_local();
        Ok(mapping)
    }

    /// The same, with all of it reserved.
    pub fn reserved_in(backing: Backing, len: usize) -> io::Result<Self> {
        let mapping = Self::of_file(backing, len, false)?;
        mapping.reserve(0..mapping.len)?;
        mapping.read_ahead(0..mapping.len);
        Ok(mapping)
    }

    /// Makes sure that its file, if it has one, has space for `range`.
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

    /// Starts reading `range` of its file from the disk, in large transfers and no further.
    pub fn read_ahead(&self, range: Range<usize>) {
        // SAFETY: this advice leaves the contents alone. Without it, pages are read one at a time.
        let _ = unsafe { self.advise(range, Advice::WillNeed) };
    }

    /// Faults `range` in, which is several times faster than a page at a time.
    pub fn populate(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: this advice leaves the contents alone.
        unsafe { self.advise(range, Advice::LinuxPopulateWrite) }
    }

    /// Waits until its file, if it has one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        (self.backing.as_ref()).map_or(Ok(()), |backing| backing.file.sync_data())
    }

    /// Has its pages come from the NUMA node of this thread's processor while that has room,
    /// whichever thread touches them first, and moves there those that are mapped already. Where
    /// the kernel refuses, a page comes from the node that first touches it.
    pub fn keep_local(&self) {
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

    pub fn base(&self) -> NonNull<u8> {
        self.base
    }

    /// Refusing huge pages matters on hosts that give them unasked, which would make a sparsely
    /// used range resident beyond its budget.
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

    /// Has the kernel split the huge page that `range` is a part of. Releasing that part would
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

/// An array that starts as zeros and costs memory only as far as it is used; or one in a file.
pub(crate) struct Table<T> {
    mapping: Mapping,
    len: usize,
    element: PhantomData<T>,
}

impl<T: FromBytes + IntoBytes> Table<T> {
    pub fn new(len: usize, huge: bool) -> io::Result<Self> {
        Ok(Self {
            mapping: Mapping::new(len * size_of::<T>(), huge)?,
            len,
            element: PhantomData,
        })
    }

    /// The first `len` elements of a file, which is made that long.
    pub fn in_file(backing: Backing, len: usize) -> io::Result<Self> {
        let bytes = len * size_of::<T>();
        let mapping = Mapping::reserved_in(backing, bytes)?;
        // SAFETY: the rest of the last block is mapped and reserved, and nothing refers to it. What a
        // longer table left there must not come back if this one grows again.
        unsafe { mapping.base.add(bytes).write_bytes(0, mapping.len - bytes) };
        Ok(Self {
            mapping,
            len,
            element: PhantomData,
        })
    }

    /// Waits until its file, if it has one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.mapping.sync()
    }

    /// The memory that using the first `len` elements makes resident.
    pub fn resident_bytes(&self, len: usize) -> usize {
        let page_bytes = if self.mapping.huge {
            HUGE_PAGE_BYTES
        } else {
            1
        };
        (len * size_of::<T>()).next_multiple_of(page_bytes)
    }

    /// Gives the kernel the pages that only the last elements in use, `range`, had needed. What
    /// those elements hold afterwards is as it was, or zeros.
    pub fn release(&mut self, range: Range<usize>) {
        // SAFETY: `&mut self` rules out references.
        unsafe { self.release_unchecked(range) }
    }

    /// # Safety
    /// The elements from the start of `range` on may change under any reference to them.
    pub(super) unsafe fn release_unchecked(&self, range: Range<usize>) {
        let page_bytes = rustix::param::page_size();
        let [start, end] = [range.start, range.end].map(|len| {
            self.resident_bytes(len)
                .next_multiple_of(page_bytes)
                .min(self.mapping.len)
        });
        if start < end {
            // SAFETY: passed on to the caller. A failure leaves the pages resident.
            let _ = unsafe { self.mapping.release(start..end) };
        }
    }
}

impl<T: FromBytes + IntoBytes> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: only this table reaches the mapping, which is aligned and `len` elements long, and any bytes are
        // a valid `T`.
        unsafe { std::slice::from_raw_parts(self.mapping.base.cast().as_ptr(), self.len) }
    }
}

impl<T: FromBytes + IntoBytes> DerefMut for Table<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` makes the borrow unique.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.base.cast().as_ptr(), self.len) }
    }
}

/// Words that threads share. They start as zeros, and cost memory only as far as they are written.
pub(crate) struct Words(Table<AtomicU64>);

impl Words {
    pub fn new(len: usize) -> io::Result<Self> {
        let page_bytes = rustix::param::page_size();
        let bytes = (len * size_of::<AtomicU64>()).next_multiple_of(page_bytes);
        let mapping = Mapping::aligned(bytes, 0, false)?;
        mapping.use_huge_pages(0..bytes, false);
        Ok(Self(Table {
            mapping,
            len,
            element: PhantomData,
        }))
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}
