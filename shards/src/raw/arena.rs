//! The memory that one shard's items live in.
//!
//! References into the arena are sound because of two rules. `dram` keeps them, and the arena
//! asserts them where it can.
//!
//! 1. The value in a pinned chunk is never written, except through a draft, which is its only handle.
//! 2. A [`ChunkRef`] names the start of a chunk that has its memory, chunks in use do not
//!    overlap, and a pinned chunk is never freed.
//!
//! Pins that direct readers take count too. So before `dram` changes a value or frees a chunk, it
//! calls [`Arena::is_held`], with the chunk's index segment locked or its index entry removed.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;

use super::cpu::{copy_value, order_writes, prefetch};
use super::header::{COMMIT_MARKER_BYTES, ChunkRef, HEADER_BYTES, Header, Shape};
use super::local_pins::LocalPins;
use super::mapping::{Backing, Mapping};
use super::pages::PageSizes;
use super::value::{DraftChunk, LocalValue};
use super::view::{ArenaView, DirectReads, MAX_COPIED_BYTES};
use crate::PoolId;
use crate::item::record::{FIELD_BYTES, Meta, Record};

pub(crate) struct Arena {
    pins: Rc<LocalPins>,
    /// Present if other threads read the arena directly.
    direct_reads: Option<DirectReads>,
    mapping: Arc<Mapping>,
}

impl Arena {
    /// An arena of `len` addresses, none of which has memory. Its chunks start at multiples of
    /// `granule_bytes`.
    pub fn new(
        len: usize,
        granule_bytes: usize,
        pages: PageSizes,
        file: Option<Backing>,
    ) -> io::Result<Self> {
        assert!(granule_bytes >= Self::granule_bytes(len));
        let mapping = Arc::new(match file {
            Some(file) => Mapping::of_file(file, len, pages)?,
            None => Mapping::new(len, pages)?,
        });
        mapping.use_huge_pages(0..mapping.len(), false);
        let ref_shift = granule_bytes.ilog2();
        Ok(Self {
            pins: Rc::new(LocalPins::new(&mapping, len, ref_shift)),
            direct_reads: None,
            mapping,
        })
    }

    /// Lets up to `reader_slots` other threads at once read the arena, through its
    /// [`view`](Self::view), and hold about `max_pins` of its values.
    pub fn allow_direct_reads(
        &mut self,
        reader_slots: usize,
        slab_bytes: usize,
        max_pins: usize,
    ) -> io::Result<()> {
        let shifts = [self.pins.ref_shift(), slab_bytes.ilog2()];
        self.direct_reads = Some(DirectReads::new(
            &self.mapping,
            self.pins.len(),
            shifts,
            reader_slots,
            max_pins,
        )?);
        Ok(())
    }

    #[inline]
    pub fn view(&self) -> Option<&Arc<ArenaView>> {
        self.direct_reads
            .as_ref()
            .map(|direct_reads| &direct_reads.view)
    }

    /// Whether any handle holds the item in `chunk`, which is live or has just been unlinked. A
    /// direct reader may pin the item at any moment, so `false` stays valid only if the item's
    /// index segment is locked or its entry has been removed.
    #[inline(always)]
    pub fn is_held(&self, chunk: ChunkRef) -> bool {
        let header = self.header(chunk);
        if header.shape().value_bytes > MAX_COPIED_BYTES
            && let Some(direct_reads) = &self.direct_reads
        {
            let adopted = direct_reads.pins.adopt(chunk) as u16;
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
        (chunk.bits() as usize) << self.pins.ref_shift()
    }

    #[inline]
    pub fn chunk_at(&self, offset: usize) -> ChunkRef {
        ChunkRef::from_bits((offset >> self.pins.ref_shift()) as u32).expect("offset 0 is not used")
    }

    #[inline]
    pub fn header(&self, chunk: ChunkRef) -> &Header {
        self.pins.header(chunk)
    }

    /// Starts loading the first `lines` cache lines that `chunk` touches.
    #[inline]
    pub fn prefetch(&self, chunk: ChunkRef, lines: usize) {
        let start = self
            .pins
            .base()
            .as_ptr()
            .wrapping_add(self.offset_of(chunk));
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

    /// The word after the item in `chunk`. The chunk must have room for that word.
    #[inline]
    fn commit_marker_address(&self, chunk: ChunkRef) -> NonNull<u64> {
        let end = self.header(chunk).shape().item_bytes();
        self.pins
            .address(chunk, &(end..end + COMMIT_MARKER_BYTES))
            .cast()
    }

    #[inline]
    pub fn commit_marker(&self, chunk: ChunkRef) -> u64 {
        // SAFETY: the word is mapped and aligned, and only whoever has the shard uses it.
        unsafe { self.commit_marker_address(chunk).read() }
    }

    /// Writes the item's commit marker, after all earlier writes and before all later writes.
    #[inline]
    pub fn set_commit_marker(&mut self, chunk: ChunkRef, marker: u64) {
        order_writes();
        // SAFETY: as in `commit_marker`. No handle reaches past the value.
        unsafe { self.commit_marker_address(chunk).write_volatile(marker) };
        order_writes();
    }

    /// The value in `chunk`, which nobody holds.
    #[inline]
    pub fn value_mut(&mut self, chunk: ChunkRef) -> &mut [u8] {
        self.bytes_mut(chunk, self.header(chunk).shape().value())
    }

    /// Sets the optional fields. `meta` must have the same fields present as the item in `chunk`.
    #[inline]
    pub fn set_meta(&mut self, chunk: ChunkRef, meta: Meta) {
        let shape = self.header(chunk).shape();
        debug_assert_eq!(shape.fields, Shape::new(&[], 0, meta).fields);
        let fields = self
            .bytes_mut(chunk, shape.optional())
            .as_chunks_mut::<FIELD_BYTES>()
            .0;
        (fields.iter_mut().zip(meta.fields())).for_each(|(stored, field)| *stored = field);
    }

    /// Lays out an item in `chunk`, which is free and large enough, and leaves its value unwritten.
    #[inline(always)]
    pub fn start_item(&mut self, chunk: ChunkRef, key: &[u8], value_bytes: usize, meta: Meta) {
        let shape = Shape::new(key, value_bytes, meta);
        self.header(chunk).reset(shape);
        self.bytes_mut(chunk, shape.key()).copy_from_slice(key);
        self.set_meta(chunk, meta);
    }

    /// Stores `record` in `chunk`, which is free and large enough.
    #[inline(always)]
    pub fn write(&mut self, chunk: ChunkRef, record: &Record<'_>) {
        self.start_item(chunk, record.key, record.value.len(), record.meta);
        copy_value(self.value_mut(chunk), record.value);
    }

    /// Copies the item in `from` to `to`, which is free and large enough. The copy has no pins.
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

    /// Returns the value in `chunk` as a draft for writing. Until the draft ends, nothing else
    /// reads the value, because the index has no entry for the chunk.
    pub fn draft(&mut self, chunk: ChunkRef) -> DraftChunk {
        let value = NonNull::from(self.value_mut(chunk));
        assert!(self.pins.pin(chunk));
        // SAFETY: nobody held the chunk, and this is now its only pin.
        unsafe { DraftChunk::new(value, self.pins.issue(chunk)) }
    }

    /// The chunk of a draft. Panics if the draft is of another arena.
    pub fn chunk_of(&self, draft: &DraftChunk) -> ChunkRef {
        self.pins.issuer().chunk_of(draft.pin())
    }

    /// Ends a draft, and returns its chunk, unpinned.
    pub fn end_draft(&mut self, draft: DraftChunk) -> ChunkRef {
        let chunk = self.pins.issuer().take_back(draft.into_pin());
        self.header(chunk).pins.set(0);
        chunk
    }

    /// A handle on the value in `chunk`. If the item has 65,528 pins already, the handle is a copy.
    #[inline(always)]
    pub fn pin(&self, chunk: ChunkRef) -> LocalValue {
        (self.try_pin(chunk)).unwrap_or_else(|| LocalValue::copy_of(self.value(chunk)))
    }

    /// How many pins the shard has given out and not yet got back.
    #[inline(always)]
    pub fn pins_given_out(&self) -> usize {
        Rc::strong_count(&self.pins) - 1 + self.pins.issuer().issued()
    }

    #[inline(always)]
    pub fn can_pin(&self, chunk: ChunkRef) -> bool {
        self.pins.can_pin(chunk)
    }

    /// A handle on the value in `chunk`, unless the item's count of pins is at its limit.
    #[inline(always)]
    pub fn try_pin(&self, chunk: ChunkRef) -> Option<LocalValue> {
        let value = self.value(chunk);
        self.pins.pin(chunk).then_some(())?;
        // SAFETY: `value` is in `chunk`, which was just pinned for this handle.
        Some(unsafe { LocalValue::pinned(value.into(), self.pins.clone(), chunk) })
    }

    /// Removes the pins that other threads have dropped: those of direct readers, and up to `limit`
    /// remote pins. True if more may be left.
    pub fn collect_dropped_pins(&self, limit: usize) -> bool {
        let pins = &self.pins;
        if let Some(direct_reads) = &self.direct_reads {
            direct_reads.pins.collect(|chunk| pins.unpin(chunk));
        }
        pins.issuer().collect(limit, |chunk| pins.unpin(chunk))
    }

    /// Takes one detached chunk whose last pin has gone. The chunk may have been pinned again
    /// since.
    #[inline]
    pub fn next_unpinned(&self) -> Option<ChunkRef> {
        self.pins.next_unpinned()
    }

    /// The words that say which run wrote the arena's file. They are in slab 0, which holds no
    /// chunk.
    pub fn label(&mut self) -> io::Result<&mut [u64; 3]> {
        self.mapping.reserve(0..size_of::<[u64; 3]>())?;
        // SAFETY: they are mapped, reserved and aligned, and only this borrow reaches them.
        Ok(unsafe { self.pins.base().cast().as_mut() })
    }

    /// The size of the huge pages that the arena can be on.
    pub fn huge_page_bytes(&self) -> Option<usize> {
        self.mapping.pages().huge_bytes
    }

    /// Lets the kernel put `range` on huge pages. All of each page becomes resident at once.
    pub fn prefer_huge_pages(&self, range: Range<usize>) {
        if self.huge_page_bytes().is_some() {
            self.mapping.use_huge_pages(range, true);
        }
    }

    /// Prepares `range`, which has no memory, for use. In a file, this reserves its space.
    pub fn reserve(&mut self, range: Range<usize>, is_on_huge_pages: bool) -> io::Result<()> {
        if is_on_huge_pages {
            self.prefer_huge_pages(range.clone());
        }
        let reserved = self.mapping.reserve(range.clone());
        // A part of the range is of no use, and would keep the file system full.
        reserved.inspect_err(|_| _ = self.release(range.clone(), [range]))
    }

    /// Reserves and reads in a slab of an earlier run, which is about to be read whole.
    pub fn load_slab(&mut self, range: Range<usize>) -> io::Result<()> {
        self.mapping.load(range)
    }

    /// Moves the [loaded](Self::load_slab) slabs to this thread's NUMA node. An earlier run may
    /// have had them on another node.
    pub fn move_to_local_node(&self) {
        self.mapping.move_to_local_node();
    }

    /// Waits until the arena's file, if there is one, would outlast a crash of the machine.
    pub fn sync(&self) -> io::Result<()> {
        self.mapping.sync()
    }

    /// Whether the slab at `range` must keep all its memory for now, because a direct reader that
    /// found an item there earlier may still touch it.
    pub fn is_being_read(&self, range: &Range<usize>) -> bool {
        self.view()
            .is_some_and(|view| view.may_fault_on(range.start))
    }

    /// Returns `parts` of the slabs at `range` to the kernel. No chunk may be allocated in those
    /// parts. A base page that they share with other memory stays.
    pub fn release(
        &mut self,
        range: Range<usize>,
        parts: impl IntoIterator<Item = Range<usize>>,
    ) -> io::Result<()> {
        let huge_bytes = self.huge_page_bytes();
        if huge_bytes.is_some() {
            // Otherwise the kernel would fill the holes again to make a huge page.
            self.mapping.use_huge_pages(range, false);
        }
        parts.into_iter().try_for_each(|part| {
            if huge_bytes.is_some_and(|bytes| !(part.start | part.end).is_multiple_of(bytes)) {
                self.mapping.split_huge_page(part.clone());
            }
            // SAFETY: no chunk in the part is in use, no handle refers to a free chunk, and
            // `&mut self` rules out other references.
            unsafe { self.mapping.release(part) }
        })
    }
}
