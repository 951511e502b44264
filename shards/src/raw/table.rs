//! Large arrays, each in a mapping of its own.

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::AtomicU64;

use zerocopy::{FromBytes, IntoBytes};

use super::mapping::{Backing, Mapping};
use super::pages::PageSizes;

/// An array in a mapping. In plain memory it starts as zeros, and costs memory only as far as it is
/// used. In a file it starts as the file's contents.
pub(crate) struct Table<T> {
    mapping: Mapping,
    len: usize,
    /// The table is on base pages while no more than this much of it is in use.
    small_bytes: usize,
    element: PhantomData<T>,
}

impl<T: FromBytes + IntoBytes> Table<T> {
    /// A table in plain memory, which is on the host's huge pages if `huge`.
    pub fn new(len: usize, huge: bool) -> io::Result<Self> {
        Self::with_pages(len, PageSizes::of_host().huge_if(huge))
    }

    /// A table in plain memory, which is on huge pages if `pages` has them.
    pub fn with_pages(len: usize, pages: PageSizes) -> io::Result<Self> {
        Ok(Self {
            mapping: Mapping::new(len * size_of::<T>(), pages)?,
            len,
            small_bytes: 0,
            element: PhantomData,
        })
    }

    /// A table that is used from its start, and moves to the huge pages of `pages` only once it has
    /// [grown](Self::note_growth) to a quarter of one.
    pub fn growing(len: usize, pages: PageSizes) -> io::Result<Self> {
        let table = Self {
            small_bytes: pages.huge_bytes.unwrap_or_default() / 4,
            ..Self::with_pages(len, pages)?
        };
        table.mapping.use_huge_pages(table.first_huge_page(), false);
        Ok(table)
    }

    fn first_huge_page(&self) -> Range<usize> {
        0..(self.mapping.pages().huge_bytes.unwrap_or_default()).min(self.mapping.len())
    }

    /// Whether the table is on base pages with the start of `range` in use, and not with its end.
    fn changes_pages_in(&self, range: &Range<usize>) -> bool {
        let [start, end] = [range.start, range.end].map(|len| len * size_of::<T>());
        self.small_bytes > 0 && (start..end).contains(&self.small_bytes)
    }

    /// Records that the elements in `range` have come into use.
    pub fn note_growth(&self, range: Range<usize>) {
        if self.changes_pages_in(&range) {
            self.mapping.collapse(self.first_huge_page());
        }
    }

    /// The first `len` elements of a file, which is made that long.
    pub fn in_file(backing: Backing, len: usize) -> io::Result<Self> {
        let bytes = len * size_of::<T>();
        let mapping = Mapping::reserved_in(backing, bytes)?;
        // SAFETY: the rest of the last block is mapped and reserved, and nothing refers to it. What
        // a longer table left there must not come back if this one grows again.
        unsafe {
            mapping
                .base()
                .add(bytes)
                .write_bytes(0, mapping.len() - bytes)
        };
        Ok(Self {
            mapping,
            len,
            small_bytes: 0,
            element: PhantomData,
        })
    }

    /// Waits until the file, if there is one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.mapping.sync()
    }

    /// The memory that using the first `len` elements makes resident.
    pub fn resident_bytes(&self, len: usize) -> usize {
        let bytes = len * size_of::<T>();
        let huge_bytes = (self.mapping.pages().huge_bytes).filter(|_| bytes > self.small_bytes);
        bytes.next_multiple_of(huge_bytes.unwrap_or(1))
    }

    /// Returns to the kernel the pages that only `range` needed, which must be the last elements in
    /// use. Afterwards, each of those elements is either unchanged or zeros.
    pub fn release(&mut self, range: Range<usize>) {
        // SAFETY: `&mut self` rules out references.
        unsafe { self.release_unchecked(range) }
    }

    /// # Safety
    /// The elements from the start of `range` on may change under any reference to them.
    pub(super) unsafe fn release_unchecked(&self, range: Range<usize>) {
        let page_bytes = self.mapping.pages().base_bytes;
        let [start, end] = [range.start, range.end].map(|len| {
            self.resident_bytes(len)
                .next_multiple_of(page_bytes)
                .min(self.mapping.len())
        });
        if self.changes_pages_in(&range) {
            self.mapping.use_huge_pages(self.first_huge_page(), false);
            self.mapping.split_huge_page(start..end);
        }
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
        // SAFETY: only this table reaches the mapping, which is aligned and `len` elements long,
        // and any bytes are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.mapping.base().cast().as_ptr(), self.len) }
    }
}

impl<T: FromBytes + IntoBytes> DerefMut for Table<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` makes the borrow unique.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.base().cast().as_ptr(), self.len) }
    }
}

/// An array of words that threads share. They start as zeros, and cost memory only as far as they
/// are written.
pub(crate) struct AtomicWords(Table<AtomicU64>);

impl AtomicWords {
    pub fn new(len: usize) -> io::Result<Self> {
        let pages = PageSizes::of_host().huge_if(false);
        let mapping = Mapping::unplaced(len * size_of::<AtomicU64>(), pages)?;
        Ok(Self(Table {
            mapping,
            len,
            small_bytes: 0,
            element: PhantomData,
        }))
    }
}

impl Deref for AtomicWords {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}
