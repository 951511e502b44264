//! An in-memory copy of one node: its level, a 4-byte slot for each cell, and the cells packed in
//! key order. Cells are validated on access, so a search pays only for the cells that it compares.

use std::cmp::Ordering;
use std::ops::Range;

use super::pages::{self, LINK_BYTES, PAGE_BYTES, Page, ROOT, ROOT_OFFSET};
use crate::structured::{Invalid, ValueReader, ValueWriter, read_checked, require};

/// The longest key of a map. Inserting a longer key fails, and looking one up finds nothing.
pub const MAX_KEY_BYTES: usize = u8::MAX as usize;

/// Every node leaves room for the tree's header, so that any node can become the root.
const NODE_BYTES: usize = PAGE_BYTES - ROOT_OFFSET;
const NODE_HEADER_BYTES: usize = 3;
pub(super) const SLOT_BYTES: usize = 4;
/// The room in a node for cells and their slots.
pub(super) const CAPACITY_BYTES: usize = NODE_BYTES - NODE_HEADER_BYTES;
/// The largest cell, including its slot. A full node plus one such cell can always be split into
/// two nodes that fit.
pub(super) const MAX_CELL_BYTES: usize = CAPACITY_BYTES / 2;

const _: () = assert!(MAX_CELL_BYTES == 504);
const _: () = assert!(3 * (SLOT_BYTES + MAX_KEY_BYTES + LINK_BYTES) <= CAPACITY_BYTES);

/// A key with its value in a leaf, or with the page of its child in a branch.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub key: &'a [u8],
    /// Whether the payload refers to overflow pages, instead of being the whole value.
    pub has_overflow: bool,
    pub payload: &'a [u8],
}

impl<'a> Cell<'a> {
    pub fn branch(key: &'a [u8], child: &'a [u8]) -> Self {
        Self {
            key,
            has_overflow: false,
            payload: child,
        }
    }

    /// The cell's size, including its slot.
    pub fn bytes(self) -> usize {
        SLOT_BYTES + self.key.len() + self.payload.len()
    }
}

/// `bytes` always contains all the slots, and ends with the last cell. A node may be larger than a
/// page until it is split.
pub(super) struct Node {
    bytes: Vec<u8>,
}

impl Node {
    pub fn new(level: u8) -> Self {
        Self {
            bytes: vec![level, 0, 0],
        }
    }

    pub fn load<S: ValueReader>(source: &mut S, page: Page) -> Result<Self, S::Error> {
        let offset = Self::offset(page);
        let stored_bytes = source
            .size()
            .saturating_sub(offset)
            .clamp(NODE_HEADER_BYTES, NODE_BYTES);
        let mut node = Self {
            bytes: vec![0; stored_bytes],
        };
        read_checked(source, offset, &mut node.bytes)?;
        require(node.cells_offset() <= stored_bytes)?;
        let end = node.cells_offset() + node.cell_start(node.len());
        require(end <= stored_bytes)?;
        node.bytes.truncate(end);
        Ok(node)
    }

    pub fn store<S: ValueWriter>(&self, sink: &mut S, page: Page) -> Result<(), S::Error> {
        require(self.fits())?;
        sink.write(Self::offset(page), &self.bytes)
    }

    pub fn store_new<S: ValueWriter>(&self, sink: &mut S) -> Result<Page, S::Error> {
        require(self.fits())?;
        pages::allocate(sink, 0, &self.bytes)
    }

    /// The offset in the whole value of the node on `page`.
    pub fn offset(page: Page) -> usize {
        if page == ROOT {
            ROOT_OFFSET
        } else {
            page.offset()
        }
    }

    /// Zero for a leaf, and for a branch one more than its children's.
    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn len(&self) -> usize {
        self.field(1)
    }

    pub fn used_bytes(&self) -> usize {
        self.bytes.len() - NODE_HEADER_BYTES
    }

    pub fn fits(&self) -> bool {
        self.used_bytes() <= CAPACITY_BYTES
    }

    /// The byte range of a cell within the node.
    pub fn span(&self, index: usize) -> Result<Range<usize>, Invalid> {
        require(index < self.len())?;
        let start = self.cells_offset() + self.cell_start(index);
        let end = self.cells_offset() + self.cell_start(index + 1);
        require(start <= end && end <= self.bytes.len())?;
        Ok(start..end)
    }

    pub fn cell(&self, index: usize) -> Result<Cell<'_>, Invalid> {
        let stored = &self.bytes[self.span(index)?];
        let slot = Self::slot_offset(index);
        let (key_bytes, has_overflow) = (usize::from(self.bytes[slot + 2]), self.bytes[slot + 3]);
        require(key_bytes <= stored.len() && has_overflow <= 1)?;
        let (key, payload) = stored.split_at(key_bytes);
        Ok(Cell {
            key,
            has_overflow: has_overflow == 1,
            payload,
        })
    }

    /// The index that `key` has or would have, and whether it is there.
    pub fn search(&self, key: &[u8]) -> Result<(usize, bool), Invalid> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.cell(middle)?.key.cmp(key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok((middle, true)),
                Ordering::Greater => high = middle,
            }
        }
        Ok((low, false))
    }

    /// Loads a child of this branch. Levels must descend, so no path can be a cycle.
    pub fn child<S: ValueReader>(
        &self,
        source: &mut S,
        index: usize,
    ) -> Result<(Page, Self), S::Error> {
        let link = self.cell(index)?.payload.try_into();
        let link = link.map_err(|_| Invalid::NotThisStructure)?;
        let page = Page::linked(source, u32::from_le_bytes(link))?;
        let child = Self::load(source, page)?;
        require(self.level().checked_sub(1) == Some(child.level()) && child.len() > 0)?;
        Ok((page, child))
    }

    pub fn insert(&mut self, index: usize, cell: Cell) -> Result<(), Invalid> {
        require(index <= self.len() && cell.bytes() <= MAX_CELL_BYTES)?;
        let start = self.cell_start(index);
        let (offset, old_end) = (self.cells_offset() + start, self.bytes.len());
        require(offset <= old_end)?;
        let slot = Self::slot_offset(index);
        self.bytes.resize(old_end + cell.bytes(), 0);
        self.bytes
            .copy_within(offset..old_end, offset + cell.bytes());
        self.bytes.copy_within(slot..offset, slot + SLOT_BYTES);

        let stored = &mut self.bytes[offset + SLOT_BYTES..offset + cell.bytes()];
        let (key, payload) = stored.split_at_mut(cell.key.len());
        key.copy_from_slice(cell.key);
        payload.copy_from_slice(cell.payload);
        self.set_field(slot, start);
        self.bytes[slot + 2] = cell.key.len() as u8;
        self.bytes[slot + 3] = cell.has_overflow.into();
        self.set_field(1, self.len() + 1);
        self.move_ends(index, (cell.bytes() - SLOT_BYTES) as i16);
        Ok(())
    }

    pub fn push(&mut self, cell: Cell) -> Result<(), Invalid> {
        self.insert(self.len(), cell)
    }

    pub fn remove(&mut self, index: usize) -> Result<(), Invalid> {
        let span = self.span(index)?;
        let slot = Self::slot_offset(index);
        self.move_ends(index, -(span.len() as i16));
        self.bytes.drain(span);
        self.bytes.drain(slot..slot + SLOT_BYTES);
        self.set_field(1, self.len() - 1);
        Ok(())
    }

    /// Replaces the key of the first cell of a branch, which is stored empty.
    pub fn set_first_key(&mut self, key: &[u8]) -> Result<(), Invalid> {
        let child = self.cell(0)?.payload.to_vec();
        self.remove(0)?;
        self.insert(0, Cell::branch(key, &child))
    }

    /// Appends the given `cells` of `other` to this node.
    pub fn append(&mut self, other: &Self, mut cells: Range<usize>) -> Result<(), Invalid> {
        cells.try_for_each(|index| self.push(other.cell(index)?))
    }

    /// Shifts the recorded ends of the cells from `index` on. An end can wrap only in a damaged
    /// node.
    fn move_ends(&mut self, index: usize, distance: i16) {
        let slots = Self::slot_offset(index)..self.cells_offset();
        for [low, high, ..] in self.bytes[slots].as_chunks_mut::<SLOT_BYTES>().0 {
            let end = u16::from_le_bytes([*low, *high]).wrapping_add_signed(distance);
            [*low, *high] = end.to_le_bytes();
        }
    }

    fn slot_offset(index: usize) -> usize {
        NODE_HEADER_BYTES + index * SLOT_BYTES
    }

    fn cells_offset(&self) -> usize {
        Self::slot_offset(self.len())
    }

    /// The cell's offset from the first cell. Each cell starts where the previous cell ends.
    fn cell_start(&self, index: usize) -> usize {
        let before = index.checked_sub(1);
        before.map_or(0, |before| self.field(Self::slot_offset(before)))
    }

    fn field(&self, offset: usize) -> usize {
        u16::from_le_bytes([self.bytes[offset], self.bytes[offset + 1]]).into()
    }

    fn set_field(&mut self, offset: usize, number: usize) {
        self.bytes[offset..offset + 2].copy_from_slice(&(number as u16).to_le_bytes());
    }
}
