//! The value of an entry. A short one is in its cell. A long one is in a chain of pages, with
//! its tail in the cell whenever that saves a page.

use std::borrow::Cow;
use std::ops::Range;

use super::node::{Cell, MAX_CELL_BYTES, SLOT_BYTES};
use super::pages::{self, LINK_BYTES, PAGE_BYTES, Page};
use crate::structured::{Invalid, Sink, Source, read_u32, require, to_field};

/// How much of a value one page of a chain holds.
const PIECE_BYTES: usize = PAGE_BYTES - LINK_BYTES;
/// The size of a chain and its first page.
const REFERENCE_BYTES: usize = 4 + LINK_BYTES;

/// Writes whatever of `value` needs a chain. Gives whether any did, and the payload for its cell.
pub(super) fn store<'a, S: Sink>(
    sink: &mut S,
    key_bytes: usize,
    value: &'a [u8],
) -> Result<(bool, Cow<'a, [u8]>), S::Error> {
    let room_bytes = MAX_CELL_BYTES - SLOT_BYTES - key_bytes;
    if value.len() <= room_bytes {
        return Ok((false, value.into()));
    }
    let odd_bytes = value.len() % PIECE_BYTES;
    let tail_bytes = if REFERENCE_BYTES + odd_bytes <= room_bytes {
        odd_bytes
    } else {
        0
    };
    let (chain, tail) = value.split_at(value.len() - tail_bytes);
    let mut payload = to_field(chain.len())?.to_vec();
    let mut previous: Option<Page> = None;
    for piece in chain.chunks(PIECE_BYTES) {
        let page = pages::allocate(sink, LINK_BYTES, piece)?;
        match previous.replace(page) {
            Some(previous) => sink.write(previous.offset(), &page.link())?,
            None => payload.extend(page.link()),
        }
    }
    payload.extend(tail);
    Ok((true, payload.into()))
}

/// Where the bytes of a stored value are: first in its chain, if it has one, then in its cell.
pub(super) struct Stored<'a> {
    chain_bytes: usize,
    first_page: u32,
    tail: &'a [u8],
}

impl<'a> Stored<'a> {
    pub fn of(cell: Cell<'a>) -> Result<Self, Invalid> {
        let mut tail = cell.payload;
        let mut field = || {
            let (field, rest) = tail.split_first_chunk().ok_or(Invalid::NotThisStructure)?;
            tail = rest;
            Ok::<_, Invalid>(u32::from_le_bytes(*field))
        };
        let (chain_bytes, first_page) = if cell.chained {
            (field()?, field()?)
        } else {
            (0, 0)
        };
        Ok(Self {
            chain_bytes: chain_bytes as usize,
            first_page,
            tail,
        })
    }

    pub fn len(&self) -> usize {
        self.chain_bytes.saturating_add(self.tail.len())
    }

    pub fn read<S: Source>(&self, source: &mut S) -> Result<Vec<u8>, S::Error> {
        require(self.len() <= source.size())?;
        let mut value = vec![0; self.len()];
        self.walk(source, |source, page, piece| {
            source.read(page.offset() + LINK_BYTES, &mut value[piece])
        })?;
        value[self.chain_bytes..].copy_from_slice(self.tail);
        Ok(value)
    }

    /// Replaces it with a `value` of the same size. Its cell ends at the offset `cell_end`.
    pub fn overwrite<S: Sink>(
        &self,
        sink: &mut S,
        cell_end: usize,
        value: &[u8],
    ) -> Result<(), S::Error> {
        self.walk(sink, |sink, page, piece| {
            sink.write(page.offset() + LINK_BYTES, &value[piece])
        })?;
        sink.write(cell_end - self.tail.len(), &value[self.chain_bytes..])
    }

    /// Frees its chain.
    pub fn release<S: Sink>(&self, sink: &mut S) -> Result<(), S::Error> {
        let mut ends = None;
        self.walk(sink, |_, page, _| {
            ends.get_or_insert((page, page)).1 = page;
            Ok(())
        })?;
        ends.map_or(Ok(()), |(first, last)| {
            pages::release_chain(sink, first, last)
        })
    }

    /// Visits each page of the chain with the part of the value that it holds. The size ends
    /// the walk, so the last link is never read and a cycle does no harm.
    fn walk<S: Source>(
        &self,
        source: &mut S,
        mut visit: impl FnMut(&mut S, Page, Range<usize>) -> Result<(), S::Error>,
    ) -> Result<(), S::Error> {
        require(self.len() <= source.size())?;
        let mut number = self.first_page;
        for start in (0..self.chain_bytes).step_by(PIECE_BYTES) {
            let page = Page::linked(source, number)?;
            let end = self.chain_bytes.min(start + PIECE_BYTES);
            visit(source, page, start..end)?;
            if end < self.chain_bytes {
                number = read_u32(source, page.offset())?;
            }
        }
        Ok(())
    }
}
