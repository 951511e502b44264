//! Mappings on hosts other than Linux. They are always plain memory on base pages, and the kernel
//! places them, so there is no advice to give.

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::mm::{MapFlags, mmap_anonymous};

use super::{ACCESS, Backing, Mapping, PLAIN_MEMORY, PageSizes};

/// Without a way to reserve a part of a file, a full disk would kill the process that writes to it.
fn no_files() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "mapped files need Linux")
}

impl Backing {
    pub fn hugetlb_page_bytes(&self) -> io::Result<Option<usize>> {
        Ok(None)
    }
}

impl Mapping {
    pub fn of_file(_backing: Backing, _len: usize, _pages: PageSizes) -> io::Result<Self> {
        Err(no_files())
    }

    pub(super) fn allocate(&self, _file: &File, _pages: Range<usize>) -> io::Result<()> {
        Err(no_files())
    }

    pub(super) fn populate(&self, _range: Range<usize>) -> io::Result<()> {
        Err(no_files())
    }

    pub(super) fn read_ahead(&self, _range: Range<usize>) {}

    pub fn move_to_local_node(&self) {}

    pub fn use_huge_pages(&self, _range: Range<usize>, _wanted: bool) {}

    pub fn collapse(&self, _range: Range<usize>) {}

    pub fn split_huge_page(&self, _range: Range<usize>) {}

    /// Maps new pages over `pages`, in one step. Outside Linux, `MADV_DONTNEED` is only a hint,
    /// which neither frees nor zeroes them.
    ///
    /// # Safety
    /// `pages` are whole pages of the mapping. No reference into them may be in use, other than to
    /// atomics.
    pub(super) unsafe fn discard(&self, pages: Range<usize>) -> io::Result<()> {
        // SAFETY: this replaces only pages of our own, and the caller answers for references.
        unsafe {
            let start = self.base.add(pages.start).as_ptr().cast();
            mmap_anonymous(start, pages.len(), ACCESS, PLAIN_MEMORY | MapFlags::FIXED)?;
        }
        Ok(())
    }
}
