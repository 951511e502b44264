//! Stores the value of a map entry. A short value is in its cell. A long value is in a linked list
//! of overflow pages, with its tail in the cell whenever that saves a page.

use std::borrow::Cow;
use std::ops::Range;

use super::node::{Cell, MAX_CELL_BYTES, SLOT_BYTES};
use super::pages::{self, LINK_BYTES, PAGE_BYTES, Page};
use crate::structured::{Invalid, ValueReader, ValueWriter, read_u32, require, to_field};

/// How much of a value one overflow page holds.
const PART_BYTES: usize = PAGE_BYTES - LINK_BYTES;
/// A cell's reference to overflow pages: the bytes in them, and the number of the first page.
const REFERENCE_BYTES: usize = 4 + LINK_BYTES;

/// Writes the part of `value` that does not fit in a cell to overflow pages. Returns whether there
/// was such a part, and the payload for the cell.
pub(super) fn store<'a, S: ValueWriter>(
    sink: &mut S,
    key_bytes: usize,
    value: &'a [u8],
) -> Result<(bool, Cow<'a, [u8]>), S::Error> {
    let room_bytes = MAX_CELL_BYTES - SLOT_BYTES - key_bytes;
    if value.len() <= room_bytes {
        return Ok((false, value.into()));
    }
    let odd_bytes = value.len() % PART_BYTES;
    let tail_bytes = if REFERENCE_BYTES + odd_bytes <= room_bytes {
        odd_bytes
    } else {
        0
    };
    let (overflow, tail) = value.split_at(value.len() - tail_bytes);
    let mut payload = to_field(overflow.len())?.to_vec();
    let mut previous: Option<Page> = None;
    for part in overflow.chunks(PART_BYTES) {
        let page = pages::allocate(sink, LINK_BYTES, part)?;
        match previous.replace(page) {
            Some(previous) => sink.write(previous.offset(), &page.link())?,
            None => payload.extend(page.link()),
        }
    }
    payload.extend(tail);
    Ok((true, payload.into()))
}

/// The location of a value: first its overflow pages, if any, and then its tail in the cell.
pub(super) struct StoredValue<'a> {
    overflow_bytes: usize,
    first_page: u32,
    tail: &'a [u8],
}

impl<'a> StoredValue<'a> {
    pub fn of(cell: Cell<'a>) -> Result<Self, Invalid> {
        let mut tail = cell.payload;
        let mut field = || {
            let (field, rest) = tail.split_first_chunk().ok_or(Invalid::NotThisStructure)?;
            tail = rest;
            Ok::<_, Invalid>(u32::from_le_bytes(*field))
        };
        let (overflow_bytes, first_page) = if cell.has_overflow {
            (field()?, field()?)
        } else {
            (0, 0)
        };
        Ok(Self {
            overflow_bytes: overflow_bytes as usize,
            first_page,
            tail,
        })
    }

    pub fn len(&self) -> usize {
        self.overflow_bytes.saturating_add(self.tail.len())
    }

    pub fn read<S: ValueReader>(&self, source: &mut S) -> Result<Vec<u8>, S::Error> {
        require(self.len() <= source.size())?;
        let mut value = vec![0; self.len()];
        self.for_each_page(source, |source, page, part| {
            source.read(page.offset() + LINK_BYTES, &mut value[part])
        })?;
        value[self.overflow_bytes..].copy_from_slice(self.tail);
        Ok(value)
    }

    /// Overwrites the stored value with a `value` of the same size. `cell_end` is the offset at
    /// which the value's cell ends.
    pub fn overwrite<S: ValueWriter>(
        &self,
        sink: &mut S,
        cell_end: usize,
        value: &[u8],
    ) -> Result<(), S::Error> {
        self.for_each_page(sink, |sink, page, part| {
            sink.write(page.offset() + LINK_BYTES, &value[part])
        })?;
        sink.write(cell_end - self.tail.len(), &value[self.overflow_bytes..])
    }

    /// Frees the value's overflow pages.
    pub fn release<S: ValueWriter>(&self, sink: &mut S) -> Result<(), S::Error> {
        let mut ends = None;
        self.for_each_page(sink, |_, page, _| {
            ends.get_or_insert((page, page)).1 = page;
            Ok(())
        })?;
        ends.map_or(Ok(()), |(first, last)| {
            pages::release_list(sink, first, last)
        })
    }

    /// Visits each overflow page, with the range of the value that it holds. The stored size ends
    /// the loop, so the last link is never read and a cycle does no harm.
    fn for_each_page<S: ValueReader>(
        &self,
        source: &mut S,
        mut visit: impl FnMut(&mut S, Page, Range<usize>) -> Result<(), S::Error>,
    ) -> Result<(), S::Error> {
        require(self.len() <= source.size())?;
        let mut number = self.first_page;
        for start in (0..self.overflow_bytes).step_by(PART_BYTES) {
            let page = Page::linked(source, number)?;
            let end = self.overflow_bytes.min(start + PART_BYTES);
            visit(source, page, start..end)?;
            if end < self.overflow_bytes {
                number = read_u32(source, page.offset())?;
            }
        }
        Ok(())
    }
}
