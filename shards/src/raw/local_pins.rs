//! The pin counts in items' headers. Only the thread that has the shard uses them, so they are not
//! atomic.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use super::header::{ChunkLink, ChunkRef, Flag, HEADER_BYTES, Header};
use super::mapping::Mapping;
use super::reader_pins::ENTRIES_PER_CHUNK;
use super::remote_pins::{RemotePin, RemotePinIssuer};

/// The rest of the count's range is kept for the pins of direct readers, which cannot be refused.
const MAX_PINS: u16 = u16::MAX - ENTRIES_PER_CHUNK as u16;

/// The part of an arena that local handles share, so that they can be dropped without the shard.
pub(super) struct LocalPins {
    base: NonNull<u8>,
    len: usize,
    /// A chunk's offset is its reference shifted left by this.
    ref_shift: u32,
    /// A stack of detached chunks whose last handle has gone.
    unpinned: ChunkLink,
    /// Also keeps the mapping alive.
    issuer: RemotePinIssuer,
}

impl LocalPins {
    /// For an arena in the first `len` bytes of `mapping`.
    pub fn new(mapping: &Arc<Mapping>, len: usize, ref_shift: u32) -> Self {
        Self {
            base: mapping.base(),
            len,
            ref_shift,
            unpinned: ChunkLink::default(),
            issuer: RemotePinIssuer::new(mapping.clone()),
        }
    }

    #[inline(always)]
    pub fn base(&self) -> NonNull<u8> {
        self.base
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn ref_shift(&self) -> u32 {
        self.ref_shift
    }

    #[inline(always)]
    pub fn issuer(&self) -> &RemotePinIssuer {
        &self.issuer
    }

    #[inline]
    pub fn address(&self, chunk: ChunkRef, range: &Range<usize>) -> NonNull<u8> {
        let offset = (chunk.bits() as usize) << self.ref_shift;
        assert!(offset + range.end <= self.len);
        // SAFETY: the range ends inside the mapping, and `Shape` starts it no later.
        unsafe { self.base.add(offset + range.start) }
    }

    #[inline]
    pub fn header(&self, chunk: ChunkRef) -> &Header {
        // SAFETY: chunks are 8-aligned and any bytes are a valid header. Its fields are cells, to
        // which only whoever has the shard refers, and no reference to a key or a value overlaps
        // them.
        unsafe { self.address(chunk, &(0..HEADER_BYTES)).cast().as_ref() }
    }

    /// Turns one existing pin on `chunk` into a pin that another thread can hold. Returned pins are
    /// reused before new ones are allocated, so that they cannot pile up however fast they are
    /// issued.
    pub fn issue(&self, chunk: ChunkRef) -> RemotePin {
        if !self.issuer.has_spare() {
            self.issuer.collect(8, |chunk| self.unpin(chunk));
        }
        self.issuer.issue(chunk)
    }

    #[inline(always)]
    pub fn can_pin(&self, chunk: ChunkRef) -> bool {
        self.header(chunk).pins.get() < MAX_PINS
    }

    /// Adds a pin, unless the count is at its limit.
    #[inline]
    pub fn pin(&self, chunk: ChunkRef) -> bool {
        let pins = &self.header(chunk).pins;
        let has_room = pins.get() < MAX_PINS;
        if has_room {
            pins.set(pins.get() + 1);
        }
        has_room
    }

    /// Removes a pin. If it was the last pin on a detached chunk, reports the chunk as unpinned.
    #[inline]
    pub fn unpin(&self, chunk: ChunkRef) {
        let header = self.header(chunk);
        header.pins.set(header.pins.get() - 1);
        if header.is(Flag::Detached) && !header.is_pinned() && !header.is(Flag::Unpinned) {
            header.set(Flag::Unpinned, true);
            header.older.set(self.unpinned.get());
            self.unpinned.set(Some(chunk));
        }
    }

    #[inline]
    pub fn next_unpinned(&self) -> Option<ChunkRef> {
        let chunk = self.unpinned.get()?;
        let header = self.header(chunk);
        self.unpinned.set(header.older.get());
        header.set(Flag::Unpinned, false);
        Some(chunk)
    }
}
