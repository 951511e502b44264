//! The layout of an item in its chunk. The parts marked `?` are optional.
//!
//! ```text
//! | header | key | expiry? | version? | padding | value | commit marker? |
//! ```
//!
//! Only the shard writes a header or refers to one. Other threads copy its shape, in `view.rs`.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::num::NonZeroU32;
use std::ops::Range;

use zerocopy::{FromBytes, FromZeros, KnownLayout};

use super::racy;
use crate::item::record::{FIELD_BYTES, Kind, Meta};

pub(crate) const HEADER_BYTES: usize = 20;
const _: () = assert!(size_of::<Header>() == HEADER_BYTES);

/// Where the 8 bytes start that hold an item's shape and hits.
pub(super) const SHAPE_OFFSET: usize = std::mem::offset_of!(Header, state);
/// In an arena that is a file, each complete item is followed by a checksum, its commit marker.
pub(crate) const COMMIT_MARKER_BYTES: usize = 8;

/// How many eviction queues a class may have.
pub(crate) const QUEUES: usize = 4;
/// Where an item's count of hits saturates.
pub(crate) const MAX_HITS: u32 = 3;

const VALUE_BYTES_MASK: u32 = (1 << 22) - 1;
const QUEUE_SHIFT: u32 = 22;
const HITS_SHIFT: u32 = 24;
const KEY_BYTES_MASK: u16 = (1 << 13) - 1;
const HAS_EXPIRY: u16 = 1 << 13;
const HAS_VERSION: u16 = 1 << 14;
const IS_CHAIN: u16 = 1 << 15;
const IS_PIECE: u32 = 1 << 31;

/// A chunk's offset in its shard's arena. It is not a pointer, so it stays valid across a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChunkRef(NonZeroU32);

impl ChunkRef {
    #[inline]
    pub fn from_bits(bits: u32) -> Option<Self> {
        NonZeroU32::new(bits).map(Self)
    }

    #[inline]
    pub fn bits(self) -> u32 {
        self.0.get()
    }
}

/// A reference to another chunk, or to none.
#[derive(Default, FromBytes, KnownLayout)]
#[repr(transparent)]
pub(crate) struct ChunkLink(Cell<u32>);

impl ChunkLink {
    #[inline]
    pub fn get(&self) -> Option<ChunkRef> {
        ChunkRef::from_bits(self.0.get())
    }

    #[inline]
    pub fn set(&self, chunk: Option<ChunkRef>) {
        self.0.set(chunk.map_or(0, ChunkRef::bits));
    }
}

/// One fact about a chunk.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Flag {
    /// The index has an entry for the chunk.
    Live = 1 << 26,
    /// The chunk is allocated but in no eviction queue, because a handle holds it. The last handle
    /// to go pushes the chunk on the stack of unpinned chunks.
    Detached = 1 << 27,
    /// The chunk is on the stack of unpinned chunks.
    Unpinned = 1 << 28,
    /// Flash may hold a copy of this item.
    OnFlash = 1 << 29,
    /// Flash had a copy of this item, and DRAM has not heard that the copy is gone.
    Clean = 1 << 30,
}

/// The sizes of an item's parts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape {
    pub key_bytes: usize,
    pub value_bytes: usize,
    /// Whether the item has an expiry, and whether it has a version.
    pub fields: [bool; 2],
    pub kind: Kind,
}

impl Shape {
    #[inline]
    pub fn new(key: &[u8], value_bytes: usize, meta: Meta) -> Self {
        Self {
            key_bytes: key.len(),
            value_bytes,
            fields: [meta.expiry.is_some(), meta.version.is_some()],
            kind: meta.kind,
        }
    }

    #[inline]
    pub fn key(self) -> Range<usize> {
        HEADER_BYTES..HEADER_BYTES + self.key_bytes
    }

    #[inline]
    pub fn optional(self) -> Range<usize> {
        let count = usize::from(self.fields[0]) + usize::from(self.fields[1]);
        self.key().end..self.key().end + count * FIELD_BYTES
    }

    /// A value ends on a multiple of 8, which aligns it for any type of its size, up to 8, and
    /// costs nothing that the chunk's own rounding would not.
    #[inline]
    pub fn value(self) -> Range<usize> {
        self.item_bytes() - self.value_bytes..self.item_bytes()
    }

    /// The bytes of the key and the value.
    #[inline]
    pub fn payload_bytes(self) -> usize {
        self.key_bytes + self.value_bytes
    }

    #[inline]
    pub fn item_bytes(self) -> usize {
        (self.optional().end + self.value_bytes + 7) & !7
    }
}

#[derive(FromBytes, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    /// The neighbour toward the head of the item's queue.
    pub newer: ChunkLink,
    /// The neighbour toward the tail of the queue, or the next chunk in a stack of free or unpinned
    /// chunks.
    pub older: ChunkLink,
    /// Its pool's logical time when the item was last put at the head of a queue.
    pub stamp: Cell<u32>,
    /// The value's length, the queue, the hits and the flags.
    state: Cell<u32>,
    /// The key's length, which optional fields follow it, and whether the item is a chain.
    key: Cell<u16>,
    pub(super) pins: Cell<u16>,
}

impl Header {
    /// Builds a header from a copy of the 8 bytes at [`SHAPE_OFFSET`] of another header.
    #[inline(always)]
    pub(super) fn with_shape_bytes([a, b, c, d, e, f, ..]: [u8; 8]) -> Self {
        let header = Self::new_zeroed();
        header.state.set(u32::from_ne_bytes([a, b, c, d]));
        header.key.set(u16::from_ne_bytes([e, f]));
        header
    }

    /// Starts the header of a new item: no flags, hits or pins.
    #[inline]
    pub(super) fn reset(&self, shape: Shape) {
        assert!(shape.value_bytes <= VALUE_BYTES_MASK as usize);
        assert!(shape.key_bytes <= usize::from(KEY_BYTES_MASK));
        let bit = |is_set: bool, bit: u16| if is_set { bit } else { 0 };
        let optional = bit(shape.fields[0], HAS_EXPIRY) | bit(shape.fields[1], HAS_VERSION);
        let piece = if shape.kind == Kind::Piece {
            IS_PIECE
        } else {
            0
        };
        self.state.set(shape.value_bytes as u32 | piece);
        self.key
            .set(shape.key_bytes as u16 | optional | bit(shape.kind == Kind::Chain, IS_CHAIN));
        self.pins.set(0);
    }

    /// Starts the header of a moved item: a copy of `other`, without its pins and their flags.
    pub(super) fn copy_from(&self, other: &Self) {
        self.newer.set(other.newer.get());
        self.older.set(other.older.get());
        self.stamp.set(other.stamp.get());
        self.state
            .set(other.state.get() & !(Flag::Detached as u32 | Flag::Unpinned as u32));
        self.key.set(other.key.get());
        self.pins.set(0);
    }

    /// Resets the pins and flags in a header of an earlier run. The header's own flag cannot be
    /// trusted to say whether flash has a copy, so if flash has kept its items, it is assumed to
    /// have one.
    pub fn recover(&self, is_live: bool, has_flash: bool) {
        self.pins.set(0);
        self.set(Flag::Detached, false);
        self.set(Flag::Unpinned, false);
        self.set(Flag::Live, is_live);
        self.set(Flag::OnFlash, has_flash);
        self.set(Flag::Clean, has_flash && self.is(Flag::Clean));
    }

    /// The bits that encode the item's [`Shape`].
    #[inline]
    pub fn shape_bits(&self) -> u64 {
        u64::from(self.key.get()) << 32
            | u64::from(self.state.get() & (VALUE_BYTES_MASK | IS_PIECE))
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        Shape {
            key_bytes: usize::from(self.key.get() & KEY_BYTES_MASK),
            value_bytes: (self.state.get() & VALUE_BYTES_MASK) as usize,
            fields: [
                self.key.get() & HAS_EXPIRY != 0,
                self.key.get() & HAS_VERSION != 0,
            ],
            kind: match (self.key.get() & IS_CHAIN, self.state.get() & IS_PIECE) {
                (0, 0) => Kind::Whole,
                (0, _) => Kind::Piece,
                _ => Kind::Chain,
            },
        }
    }

    /// Whether a get can return the value with no further check: the item is no chain, and never
    /// expires.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.key.get() & (HAS_EXPIRY | IS_CHAIN) == 0
    }

    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.pins.get() != 0
    }

    pub fn has_one_pin(&self) -> bool {
        self.pins.get() == 1
    }

    #[inline]
    pub fn is(&self, flag: Flag) -> bool {
        self.state.get() & flag as u32 != 0
    }

    #[inline]
    pub fn set(&self, flag: Flag, on: bool) {
        self.set_bits(flag as u32, if on { flag as u32 } else { 0 });
    }

    #[inline]
    pub fn queue(&self) -> usize {
        (self.state.get() >> QUEUE_SHIFT) as usize % QUEUES
    }

    #[inline]
    pub fn set_queue(&self, queue: usize) {
        debug_assert!(queue < QUEUES);
        self.set_bits(3 << QUEUE_SHIFT, (queue as u32) << QUEUE_SHIFT);
    }

    #[inline]
    pub fn hits(&self) -> u32 {
        (self.state.get() >> HITS_SHIFT) & MAX_HITS
    }

    #[inline]
    pub fn set_hits(&self, hits: u32) {
        self.set_bits(MAX_HITS << HITS_SHIFT, hits.min(MAX_HITS) << HITS_SHIFT);
    }

    #[inline]
    fn set_bits(&self, mask: u32, bits: u32) {
        racy::store(&self.state, self.state.get() & !mask | bits);
    }
}
