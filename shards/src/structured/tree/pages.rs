//! Allocates a tree's pages, and keeps the list of free pages. Page 0 holds the header and the
//! root. Until there is a second page, page 0 is only as long as they have needed.

use crate::structured::{Invalid, ValueReader, ValueWriter, header, read_u32, require};

/// Small enough to copy whole at each level, and large enough for three of the longest keys.
pub(super) const PAGE_BYTES: usize = 1024;
/// Free pages and overflow pages both start with the number of the next page.
pub(super) const LINK_BYTES: usize = 4;
pub(super) const ROOT: Page = Page(0);
pub(super) const ROOT_OFFSET: usize = FREE_LIST_OFFSET + LINK_BYTES;

const FREE_LIST_OFFSET: usize = header::BYTES;
const NO_PAGE: u32 = 0;
const ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// A page that is known to be inside the value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Page(u32);

impl Page {
    /// The page that a stored number names. Nothing links to the root.
    pub fn linked(source: &impl ValueReader, number: u32) -> Result<Self, Invalid> {
        require((1..source.size() / PAGE_BYTES).contains(&(number as usize)))?;
        Ok(Self(number))
    }

    pub fn link(self) -> [u8; LINK_BYTES] {
        self.0.to_le_bytes()
    }

    pub fn offset(self) -> usize {
        self.0 as usize * PAGE_BYTES
    }
}

/// Starts the free list of a new tree.
pub(super) fn create<S: ValueWriter>(sink: &mut S) -> Result<(), S::Error> {
    sink.write(FREE_LIST_OFFSET, &NO_PAGE.to_le_bytes())
}

/// Takes a free page, or else adds one, and writes `bytes` at `offset` within it.
pub(super) fn allocate<S: ValueWriter>(
    sink: &mut S,
    offset: usize,
    bytes: &[u8],
) -> Result<Page, S::Error> {
    let free = read_u32(sink, FREE_LIST_OFFSET)?;
    if free != NO_PAGE {
        let page = Page::linked(sink, free)?;
        let next = read_u32(sink, page.offset())?;
        sink.write(FREE_LIST_OFFSET, &next.to_le_bytes())?;
        sink.write(page.offset() + offset, bytes)?;
        return Ok(page);
    }
    let number = sink.size().div_ceil(PAGE_BYTES);
    let page = Page(u32::try_from(number).map_err(|_| Invalid::ValueTooLong)?);
    pad(sink, page.offset())?;
    pad(sink, page.offset() + offset)?;
    sink.write(page.offset() + offset, bytes)?;
    pad(sink, page.offset() + PAGE_BYTES)?;
    Ok(page)
}

fn pad<S: ValueWriter>(sink: &mut S, end: usize) -> Result<(), S::Error> {
    let size = sink.size();
    if size < end {
        sink.write(size, &ZEROS[..end - size])?;
    }
    Ok(())
}

pub(super) fn release<S: ValueWriter>(sink: &mut S, page: Page) -> Result<(), S::Error> {
    release_list(sink, page, page)
}

/// Frees the pages that are already linked from `first` to `last`.
pub(super) fn release_list<S: ValueWriter>(
    sink: &mut S,
    first: Page,
    last: Page,
) -> Result<(), S::Error> {
    let free = read_u32(sink, FREE_LIST_OFFSET)?;
    sink.write(last.offset(), &free.to_le_bytes())?;
    sink.write(FREE_LIST_OFFSET, &first.link())
}
