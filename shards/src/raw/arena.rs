//! The memory that one shard's items live in, and the pins that keep them from being reused.
//!
//! References into the arena are sound because of two rules, which the slab allocator and `dram`'s
//! writes keep, and the arena asserts where it can. The value in a pinned chunk is never written,
//! except through a draft, which is its only handle. And a [`ChunkRef`] names the start of a chunk
//! in a slab that has its memory, chunks in use do not overlap, and a pinned chunk is never freed.
//! Pins that readers take count too: [`Arena::is_held`] is asked, with the chunk's index segment
//! locked or its entry gone, before a value is changed or a chunk is freed.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;

use super::DraftChunk;
use super::header::Link;
use super::lease::{Lease, Lender};
use super::mapping::{Backing, Mapping};
use super::reader_pins::ENTRIES_PER_CHUNK;
use super::view::Sharing;
use super::{
    ArenaView, ChunkRef, Flag, HEADER_BYTES, HUGE_PAGE_BYTES, Header, LocalValue, MAX_COPIED_BYTES,
    SEAL_BYTES, Shape, copy_value, keep_order, prefetch,
};
use crate::PoolId;
use crate::item::record::{FIELD_BYTES, Meta, Record};

/// The rest of the count is kept for the pins of readers, which cannot be refused.
const MAX_PINS: u16 = u16::MAX - ENTRIES_PER_CHUNK as u16;

/// What handles share with the arena, so that they can be dropped without the shard.
pub(super) struct Pins {
    base: NonNull<u8>,
    len: usize,
    /// A chunk's offset is its reference shifted left by this.
    ref_shift: u32,
    /// A stack of detached chunks whose last handle has gone.
    released: Link,
    /// Keeps the mapping alive.
    lender: Lender,
}

impl Pins {
    #[inline]
    fn address(&self, chunk: ChunkRef, range: &Range<usize>) -> NonNull<u8> {
        let offset = (chunk.bits() as usize) << self.ref_shift;
        assert!(offset + range.end <= self.len);
        // SAFETY: the range ends inside the mapping, and `Shape` starts it no later.
        unsafe { self.base.add(offset + range.start) }
    }

    #[inline]
    fn header(&self, chunk: ChunkRef) -> &Header {
        // SAFETY: chunks are 8-aligned and any bytes are a valid header. Its fields are cells,
        // to which only whoever has the shard refers, and no reference to a key or a value overlaps them.
        unsafe { self.address(chunk, &(0..HEADER_BYTES)).cast().as_ref() }
    }

    /// Hands one pin on `chunk` to another thread. Returned leases are reused before new ones are
    /// made, so that they cannot pile up however fast they are lent.
    pub fn lend(&self, chunk: ChunkRef) -> Lease {
        if !self.lender.has_spare() {
            self.lender.collect(8, |chunk| self.unpin(chunk));
        }
        self.lender.lend(chunk)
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

    #[inline]
    pub fn unpin(&self, chunk: ChunkRef) {
        let header = self.header(chunk);
        header.pins.set(header.pins.get() - 1);
        if header.is(Flag::Detached) && !header.is_pinned() && !header.is(Flag::Released) {
            header.set(Flag::Released, true);
            header.older.set(self.released.get());
            self.released.set(Some(chunk));
        }
    }
}

pub(crate) struct Arena {
    pins: Rc<Pins>,
    /// If other threads read it directly.
    sharing: Option<Sharing>,
    mapping: Arc<Mapping>,
}

impl Arena {
    pub fn new(len: usize, huge: bool, file: Option<Backing>) -> io::Result<Self> {
        let mapping = Arc::new(match file {
            Some(file) => Mapping::of_file(file, len, huge)?,
            None => Mapping::new(len, huge)?,
        });
        let pins = Rc::new(Pins {
            base: mapping.base(),
            len,
            ref_shift: Self::granule_bytes(len).ilog2(),
            released: Link::default(),
            lender: Lender::new(mapping.clone()),
        });
        Ok(Self {
            pins,
            sharing: None,
            mapping,
        })
    }

    /// Lets up to `reader_slots` other threads at once read it, through its [`view`](Self::view).
    pub fn share(&mut self, reader_slots: usize, slab_bytes: usize) -> io::Result<()> {
        let shifts = [self.pins.ref_shift, slab_bytes.ilog2()];
        self.sharing = Some(Sharing::new(
            &self.mapping,
            self.pins.len,
            shifts,
            reader_slots,
        )?);
        Ok(())
    }

    #[inline]
    pub fn view(&self) -> Option<&Arc<ArenaView>> {
        self.sharing.as_ref().map(|sharing| &sharing.view)
    }

    /// Whether any handle is on the item in `chunk`, which is live or has just ceased to be. A reader
    /// may take one at any moment, so "no" lasts only if the item's segment is locked or its entry
    /// has gone.
    #[inline(always)]
    pub fn is_held(&self, chunk: ChunkRef) -> bool {
        let header = self.header(chunk);
        if header.shape().value_bytes > MAX_COPIED_BYTES
            && let Some(sharing) = &self.sharing
        {
            let adopted = sharing.pins.adopt(chunk) as u16;
            header.pins.set(header.pins.get() + adopted);
        }
        header.is_pinned()
    }

    /// Whether a [`LocalValue`] pins any chunk, which ties the arena to its thread.
    pub fn has_local_handles(&self) -> bool {
        Rc::strong_count(&self.pins) > 1
    }

    /// What chunk sizes must be a multiple of, for 32 bits to reach all of `len` bytes.
    pub fn granule_bytes(len: usize) -> usize {
        len.div_ceil(1 << 32).next_power_of_two().max(8)
    }

    #[inline]
    pub fn offset_of(&self, chunk: ChunkRef) -> usize {
        (chunk.bits() as usize) << self.pins.ref_shift
    }

    #[inline]
    pub fn chunk_at(&self, offset: usize) -> ChunkRef {
        ChunkRef::from_bits((offset >> self.pins.ref_shift) as u32).expect("offset 0 is not used")
    }

    #[inline]
    pub fn header(&self, chunk: ChunkRef) -> &Header {
        self.pins.header(chunk)
    }

    /// Starts loading the first `lines` cache lines that `chunk` touches.
    #[inline]
    pub fn prefetch(&self, chunk: ChunkRef, lines: usize) {
        let start = self.pins.base.as_ptr().wrapping_add(self.offset_of(chunk));
        for line in 0..lines {
            prefetch(start.wrapping_add(line * 64));
        }
    }

    #[inline]
    fn bytes(&self, chunk: ChunkRef, range: Range<usize>) -> &[u8] {
        let start = self.pins.address(chunk, &range);
        // SAFETY: the range is mapped and past the header. Writing it takes `&mut self` or a draft,
        // and the value of a draft, which is not live, is never asked for here.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), range.len()) }
    }

    #[inline]
    fn bytes_mut(&mut self, chunk: ChunkRef, range: Range<usize>) -> &mut [u8] {
        let header = self.header(chunk);
        let is_in_value = range.end > header.shape().value().start;
        assert!(
            !(is_in_value && header.is_pinned()),
            "a held value never changes"
        );
        let start = self.pins.address(chunk, &range);
        // SAFETY: the range is mapped and past the header. No handle refers to it, and `&mut
        // self` rules out references from `bytes`.
        unsafe { std::slice::from_raw_parts_mut(start.as_ptr(), range.len()) }
    }

    #[inline]
    pub fn key(&self, chunk: ChunkRef) -> &[u8] {
        self.bytes(chunk, self.header(chunk).shape().key())
    }

    #[inline]
    pub fn meta(&self, chunk: ChunkRef) -> Meta {
        let shape = self.header(chunk).shape();
        let mut fields = self.bytes(chunk, shape.optional());
        Meta::read(shape.kind, shape.fields, &mut fields).expect("the shape has the fields")
    }

    #[inline]
    pub fn value(&self, chunk: ChunkRef) -> &[u8] {
        self.bytes(chunk, self.header(chunk).shape().value())
    }

    #[inline(always)]
    pub fn record(&self, pool: PoolId, chunk: ChunkRef) -> Record<'_> {
        Record {
            pool,
            key: self.key(chunk),
            value: self.value(chunk),
            meta: self.meta(chunk),
        }
    }

    /// All that follows the header of the item in `chunk`.
    #[inline]
    pub fn body(&self, chunk: ChunkRef) -> &[u8] {
        self.bytes(chunk, HEADER_BYTES..self.header(chunk).shape().item_bytes())
    }

    /// The word after the item in `chunk`, which has room for one.
    #[inline]
    fn seal_address(&self, chunk: ChunkRef) -> NonNull<u64> {
        let end = self.header(chunk).shape().item_bytes();
        self.pins.address(chunk, &(end..end + SEAL_BYTES)).cast()
    }

    #[inline]
    pub fn seal(&self, chunk: ChunkRef) -> u64 {
        // SAFETY: the word is mapped and aligned, and only whoever has the shard uses it.
        unsafe { self.seal_address(chunk).read() }
    }

    /// Sets that word, after all earlier writes and before all later ones.
    #[inline]
    pub fn set_seal(&mut self, chunk: ChunkRef, seal: u64) {
        keep_order();
        // SAFETY: as in `seal`. No handle reaches past the value.
        unsafe { self.seal_address(chunk).write_volatile(seal) };
        keep_order();
    }

    /// The value in `chunk`, which nobody holds.
    #[inline]
    pub fn value_mut(&mut self, chunk: ChunkRef) -> &mut [u8] {
        self.bytes_mut(chunk, self.header(chunk).shape().value())
    }

    /// Changes the optional fields, of which `meta` has the same ones as the chunk.
    #[inline]
    pub fn set_meta(&mut self, chunk: ChunkRef, meta: Meta) {
        let shape = self.header(chunk).shape();
        debug_assert_eq!(shape.fields, Shape::new(&[], 0, meta).fields);
        let slots = self
            .bytes_mut(chunk, shape.optional())
            .as_chunks_mut::<FIELD_BYTES>()
            .0;
        slots
            .iter_mut()
            .zip(meta.fields())
            .for_each(|(slot, field)| *slot = field);
    }

    /// Lays out an item in `chunk`, which is free and large enough, and leaves its value unwritten.
    #[inline(always)]
    pub fn start(&mut self, chunk: ChunkRef, key: &[u8], value_bytes: usize, meta: Meta) {
        let shape = Shape::new(key, value_bytes, meta);
        self.header(chunk).reset(shape);
        self.bytes_mut(chunk, shape.key()).copy_from_slice(key);
        self.set_meta(chunk, meta);
    }

    /// Stores `record` in `chunk`, which is free and large enough.
    #[inline(always)]
    pub fn write(&mut self, chunk: ChunkRef, record: &Record<'_>) {
        self.start(chunk, record.key, record.value.len(), record.meta);
        copy_value(self.value_mut(chunk), record.value);
    }

    /// Makes `to`, which is free and large enough, a copy of the item in `from` that nobody holds.
    pub fn copy(&mut self, from: ChunkRef, to: ChunkRef) {
        assert_ne!(from, to);
        self.header(to).copy_from(self.header(from));
        let body = HEADER_BYTES..self.header(from).shape().item_bytes();
        let source = self.pins.address(from, &body);
        let target = self.bytes_mut(to, body);
        // SAFETY: the source is mapped, and as long as the target. Chunks do not overlap, and
        // other threads only read the value of an item.
        target
            .copy_from_slice(unsafe { std::slice::from_raw_parts(source.as_ptr(), target.len()) });
    }

    /// Lends out the value in `chunk` for writing. Until that comes back, nothing here reads it:
    /// the index does not lead to the chunk.
    pub fn draft(&mut self, chunk: ChunkRef) -> DraftChunk {
        let value = NonNull::from(self.value_mut(chunk));
        assert!(self.pins.pin(chunk));
        // SAFETY: nobody held the chunk, and this lease is now its one pin.
        unsafe { DraftChunk::new(value, self.pins.lend(chunk)) }
    }

    /// The chunk of a draft that this arena lent out.
    pub fn chunk_of(&self, draft: &DraftChunk) -> ChunkRef {
        self.pins.lender.chunk_of(draft.lease())
    }

    /// Ends a draft, and returns its chunk, unpinned.
    pub fn end_draft(&mut self, draft: DraftChunk) -> ChunkRef {
        let chunk = self.pins.lender.take_back(draft.into_lease());
        self.header(chunk).pins.set(0);
        chunk
    }

    /// A handle on the value in `chunk`. Beyond 65,528 on one item, a handle is a copy.
    #[inline(always)]
    pub fn pin(&self, chunk: ChunkRef) -> LocalValue {
        (self.try_pin(chunk)).unwrap_or_else(|| LocalValue::copy_of(self.value(chunk)))
    }

    #[inline(always)]
    pub fn can_pin(&self, chunk: ChunkRef) -> bool {
        self.header(chunk).pins.get() < MAX_PINS
    }

    /// As [`pin`](Self::pin), but never a copy.
    #[inline(always)]
    pub fn try_pin(&self, chunk: ChunkRef) -> Option<LocalValue> {
        let value = self.value(chunk);
        self.pins.pin(chunk).then_some(())?;
        // SAFETY: `value` is in `chunk`, which was just pinned for this handle.
        Some(unsafe { LocalValue::pinned(value.into(), self.pins.clone(), chunk) })
    }

    /// Unpins up to `limit` chunks whose handles other threads dropped. True if more are left.
    pub fn collect_leases(&self, limit: usize) -> bool {
        let pins = &self.pins;
        if let Some(sharing) = &self.sharing {
            sharing.pins.collect(|chunk| pins.unpin(chunk));
        }
        pins.lender.collect(limit, |chunk| pins.unpin(chunk))
    }

    /// Takes one chunk that was reported as released. It may have been pinned again since.
    #[inline]
    pub fn next_released(&self) -> Option<ChunkRef> {
        let chunk = self.pins.released.get()?;
        let header = self.header(chunk);
        self.pins.released.set(header.older.get());
        header.set(Flag::Released, false);
        Some(chunk)
    }

    /// The first words of the first slab, which holds no chunk.
    pub fn label(&mut self) -> io::Result<&mut [u64; 3]> {
        self.mapping.reserve(0..rustix::param::page_size())?;
        // SAFETY: they are mapped, reserved and aligned, and only this borrow reaches them.
        Ok(unsafe { self.pins.base.cast().as_mut() })
    }

    /// Readies the slab at `range` for use.
    pub fn commit(&mut self, range: Range<usize>) -> io::Result<()> {
        if range.len() < HUGE_PAGE_BYTES {
            self.mapping.use_huge_pages(range.clone(), true);
        }
        self.mapping.reserve(range)
    }

    /// Readies a slab that is about to be read whole.
    pub fn load(&mut self, range: Range<usize>) -> io::Result<()> {
        self.mapping.reserve(range.clone())?;
        self.mapping.read_ahead(range.clone());
        // Older kernels cannot, and fault it in a page at a time.
        let _ = self.mapping.populate(range);
        Ok(())
    }

    /// Moves what has been [loaded](Self::load) to this thread's NUMA node. An earlier run may have
    /// had it on another.
    pub fn keep_local(&self) {
        self.mapping.keep_local();
    }

    /// Waits until its file, if it has one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.mapping.sync()
    }

    /// Whether the empty slab at `range` has to stay for now, because a late reader may touch it.
    pub fn is_being_read(&self, range: &Range<usize>) -> bool {
        self.view()
            .is_some_and(|view| view.may_fault_on(range.start))
    }

    /// Gives the slab at `range`, in which no chunk is taken, back to the kernel.
    pub fn release(&mut self, range: Range<usize>) -> io::Result<()> {
        if range.len() < HUGE_PAGE_BYTES {
            self.mapping.split_huge_page(range.clone());
            // Otherwise the kernel would fill the hole again to make a huge page.
            self.mapping.use_huge_pages(range.clone(), false);
        }
        // SAFETY: only slabs with no chunk in use are released, no handle refers to a free chunk,
        // and `&mut self` rules out other references.
        unsafe { self.mapping.release(range) }
    }
}
