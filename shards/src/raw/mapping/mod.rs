//! Address space that is reserved once and becomes resident only where it is written: plain
//! memory, or a file that outlasts the process.
//!
//! This file has what every Unix does alike. `linux.rs` adds files, huge pages and NUMA placement,
//! and `portable.rs` has the same calls for hosts without them.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod portable;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::pages::PageSizes;

const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const PLAIN_MEMORY: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

/// A file to map, and the lock that keeps other processes from using it meanwhile.
pub(crate) struct Backing {
    pub file: File,
    pub _lock: Arc<dyn AsFd + Send + Sync>,
    /// While this is set, the file is treated as if its file system were full.
    pub acts_full: Option<Arc<AtomicBool>>,
}

/// Memory that is aligned for its pages. It starts as zeros, or as what its file holds.
pub(super) struct Mapping {
    reserved: *mut u8,
    reserved_bytes: usize,
    base: NonNull<u8>,
    len: usize,
    /// On hugetlbfs, the base page is the file system's huge page.
    pages: PageSizes,
    backing: Option<Backing>,
    /// The file is on a disk, rather than on tmpfs or hugetlbfs.
    is_on_disk: bool,
}

// SAFETY: a mapping only owns addresses. Whoever turns them into references answers for that.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Plain memory that stays on the NUMA node that first touches it.
    pub fn unplaced(len: usize, pages: PageSizes) -> io::Result<Self> {
        let align = pages.huge_bytes.unwrap_or(pages.base_bytes);
        let reserved_bytes = len.max(1) + align.saturating_sub(rustix::param::page_size());
        // SAFETY: the kernel picks an unused range.
        let reserved: *mut u8 =
            unsafe { mmap_anonymous(ptr::null_mut(), reserved_bytes, ACCESS, PLAIN_MEMORY) }?
                .cast();
        let base = reserved.map_addr(|address| address.next_multiple_of(align));
        let mapping = Self {
            reserved,
            reserved_bytes,
            base: NonNull::new(base).expect("a mapping is not at address zero"),
            len,
            pages,
            backing: None,
            is_on_disk: false,
        };
        mapping.use_huge_pages(0..len, true);
        Ok(mapping)
    }

    /// Plain memory on this thread's NUMA node.
    pub fn new(len: usize, pages: PageSizes) -> io::Result<Self> {
        let mapping = Self::unplaced(len, pages)?;
        mapping.move_to_local_node();
        Ok(mapping)
    }

    /// Maps a file as [`of_file`](Self::of_file) does, and reserves all of it.
    pub fn reserved_in(backing: Backing, len: usize) -> io::Result<Self> {
        let mapping = Self::of_file(backing, len, PageSizes::of_host().huge_if(false))?;
        mapping.reserve(0..mapping.len)?;
        mapping.read_ahead(0..mapping.len);
        Ok(mapping)
    }

    /// Makes sure that the file, if there is one, has space for every page that `range` touches.
    pub fn reserve(&self, range: Range<usize>) -> io::Result<()> {
        let Some(backing) = &self.backing else {
            return Ok(());
        };
        if (backing.acts_full.as_ref()).is_some_and(|acts_full| acts_full.load(Relaxed)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.allocate(&backing.file, self.pages_around(range))
    }

    /// Reserves `range` of the file and faults it in, which is several times faster than a page at
    /// a time.
    pub fn load(&self, range: Range<usize>) -> io::Result<()> {
        self.reserve(range.clone())?;
        if self.is_on_disk {
            self.read_ahead(range.clone());
            // Older kernels cannot, and fault it in a page at a time.
            let _ = self.populate(range);
        }
        Ok(())
    }

    /// Waits until the file, if there is one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        (self.backing.as_ref()).map_or(Ok(()), |backing| backing.file.sync_data())
    }

    pub fn is_file(&self) -> bool {
        self.backing.is_some()
    }

    pub fn pages(&self) -> PageSizes {
        self.pages
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn base(&self) -> NonNull<u8> {
        self.base
    }

    /// The pages that `range` touches. The last page of the mapping may be cut short.
    fn pages_around(&self, range: Range<usize>) -> Range<usize> {
        assert!(range.start <= range.end && range.end <= self.len);
        let page_bytes = self.pages.base_bytes;
        range.start / page_bytes * page_bytes..range.end.next_multiple_of(page_bytes).min(self.len)
    }

    /// Gives the pages that lie wholly in `range` back to the kernel. They read as zeros afterwards.
    ///
    /// # Safety
    /// No reference into `range` may be in use, other than to atomics.
    pub unsafe fn release(&self, range: Range<usize>) -> io::Result<()> {
        assert!(range.end <= self.len);
        let page_bytes = self.pages.base_bytes;
        let start = range.start.next_multiple_of(page_bytes);
        let end = match range.end == self.len {
            true => range.end,
            false => range.end / page_bytes * page_bytes,
        };
        match start < end {
            // SAFETY: these are whole pages of the mapping, and the caller answers for references.
            true => unsafe { self.discard(start..end) },
            false => Ok(()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `unplaced` mapped, and its users hold the mapping alive.
        let _ = unsafe { munmap(self.reserved.cast(), self.reserved_bytes) };
    }
}
