//! The arena as direct readers on other threads see it.
//!
//! A reader never makes a reference to memory that the shard may write. It copies what it needs
//! with [`racy`] loads, and believes the copy only if its [`SeqSnapshot`] is still
//! current. A value that is too large to copy is [pinned](super::reader_pins) first. This is sound
//! because the shard locks an item's segment before it changes the item or frees its chunk.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cpu::prefetch;
use super::header::{ChunkRef, Header, SHAPE_OFFSET, Shape};
use super::mapping::Mapping;
use super::racy;
use super::reader_pins::{ENTRIES_PER_CHUNK, PinTable, ReaderPins};
use super::readers::{ReaderSlot, Readers};
use super::seqlock::SeqSnapshot;
use super::table::AtomicWords;
use super::value::SharedValue;
use crate::Expiry;

/// A value up to this size is copied to a caller on another thread, which is cheaper than a pin.
pub const MAX_COPIED_BYTES: usize = 120;
/// The least and the most lines of the pin table.
const PIN_LINES: [usize; 2] = [16, 256];

pub(crate) struct ArenaView {
    /// The arena and its pins may be used only from an occupied slot.
    base: NonNull<u8>,
    pins: NonNull<PinTable>,
    len: usize,
    ref_shift: u32,
    slab_shift: u32,
    /// Touching a slab that has been given back would fill a hole in the file, or raise SIGBUS.
    is_file: bool,
    /// For each slab, the number of its size class within its pool.
    classes: AtomicWords,
    readers: Arc<Readers>,
}

// SAFETY: the pointers are followed only from an occupied slot, and by the protocol above.
unsafe impl Send for ArenaView {}
// SAFETY: as above.
unsafe impl Sync for ArenaView {}

/// The shard's side of direct reads. Dropping it ends them, so that a view keeps neither the arena
/// nor its file alive.
pub(super) struct DirectReads {
    pub view: Arc<ArenaView>,
    pub pins: ReaderPins,
}

impl DirectReads {
    pub fn new(
        mapping: &Arc<Mapping>,
        len: usize,
        [ref_shift, slab_shift]: [u32; 2],
        reader_slots: usize,
        max_pins: usize,
    ) -> io::Result<Self> {
        let pin_lines = (max_pins / ENTRIES_PER_CHUNK).clamp(PIN_LINES[0], PIN_LINES[1]);
        let pins = ReaderPins::new(pin_lines, mapping.clone())?;
        let view = Arc::new(ArenaView {
            base: mapping.base(),
            pins: pins.table().into(),
            len,
            ref_shift,
            slab_shift,
            is_file: mapping.is_file(),
            classes: AtomicWords::new(len >> slab_shift)?,
            readers: Arc::new(Readers::new(reader_slots)?),
        });
        Ok(Self { view, pins })
    }
}

impl Drop for DirectReads {
    fn drop(&mut self) {
        self.view.readers.close();
    }
}

/// Keeps the arena mapped, and a reader slot occupied, for the length of one direct read.
pub(crate) struct ReadGuard<'a> {
    view: &'a ArenaView,
    pub slot: ReaderSlot<'a>,
}

/// An item that a direct reader has found. What its methods return may be garbage, unless the item
/// [is current](Self::is_current) afterwards.
pub(crate) struct ItemView<'a> {
    view: &'a ArenaView,
    snapshot: SeqSnapshot<'a>,
    start: NonNull<u8>,
    pub chunk: ChunkRef,
    pub shape: Shape,
    /// The hits that its policy has counted.
    pub hits: u32,
}

impl ArenaView {
    #[inline(always)]
    pub fn readers(&self) -> &Arc<Readers> {
        &self.readers
    }

    #[inline(always)]
    fn offset_of(&self, chunk: ChunkRef) -> usize {
        (chunk.bits() as usize) << self.ref_shift
    }

    /// Tells readers which class a slab has, before any item is stored in it.
    pub fn set_class(&self, slab: usize, class: usize) {
        self.classes[slab].store(class as u64, Relaxed);
    }

    /// Whether a reader could still fault on the empty slab at `offset`, if its memory were
    /// returned now.
    pub(super) fn may_fault_on(&self, offset: usize) -> bool {
        self.is_file && self.readers.may_touch(offset >> self.slab_shift)
    }

    /// Starts loading the first three cache lines that `chunk` touches.
    #[inline(always)]
    pub fn prefetch(&self, chunk: ChunkRef) {
        let start = self.base.as_ptr().wrapping_add(self.offset_of(chunk));
        (0..3).for_each(|line| prefetch(start.wrapping_add(line * 64)));
    }

    /// Starts a read by the thread numbered `thread`, unless there is no slot for it.
    #[inline(always)]
    pub fn start_read(&self, thread: usize) -> Option<ReadGuard<'_>> {
        let slot = self.readers.occupy(thread)?;
        Some(ReadGuard { view: self, slot })
    }

    /// Starts a read by the thread numbered `thread`, if that thread's usual slot is free.
    #[inline(always)]
    pub fn start_read_in_usual_slot(&self, thread: usize) -> Option<ReadGuard<'_>> {
        let slot = self.readers.occupy_usual(thread)?;
        Some(ReadGuard { view: self, slot })
    }
}

impl ReadGuard<'_> {
    /// The item in `chunk`, which was found in the index segment of `snapshot`. `None` if the
    /// segment has changed. An item that this guard returned earlier must not be used again.
    #[inline(always)]
    pub fn item<'a>(&'a self, chunk: ChunkRef, snapshot: SeqSnapshot<'a>) -> Option<ItemView<'a>> {
        let (view, offset) = (self.view, self.view.offset_of(chunk));
        if view.is_file {
            self.slot.announce(offset >> view.slab_shift);
            snapshot.is_current().then_some(())?;
        }
        assert!(offset + size_of::<Header>() <= view.len);
        // SAFETY: the header is in the arena, which the slot keeps mapped.
        let (start, header) = unsafe {
            let start = view.base.add(offset);
            let bytes = racy::load(start.add(SHAPE_OFFSET).as_ptr());
            (start, Header::with_shape_bytes(bytes))
        };
        // Only the shape of a real item keeps the later loads inside its slab.
        snapshot.is_current().then_some(())?;
        debug_assert!(offset + header.shape().item_bytes() <= view.len);
        Some(ItemView {
            view,
            snapshot,
            start,
            chunk,
            shape: header.shape(),
            hits: header.hits(),
        })
    }
}

impl ItemView<'_> {
    /// The address of a part of the item. The header is before it, and is more than a word.
    #[inline(always)]
    fn address(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }

    #[inline(always)]
    pub fn has_key(&self, key: &[u8]) -> bool {
        let address = self.address(self.shape.key().start);
        // SAFETY: the item's key is mapped, and as long.
        self.shape.key_bytes == key.len() && unsafe { racy::equals(address, key) }
    }

    #[inline(always)]
    pub fn expiry(&self) -> Option<Expiry> {
        let address = self.address(self.shape.optional().start);
        // SAFETY: the expiry is the first optional field, and the item has it.
        self.shape.fields[0].then(|| Expiry::at(u64::from_le_bytes(unsafe { racy::load(address) })))
    }

    /// Whether the item's segment is unchanged, so that all that has been read of the item is
    /// valid.
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        self.snapshot.is_current()
    }

    /// The number of the item's size class within its pool.
    #[inline(always)]
    pub fn class(&self) -> usize {
        let slab = self.view.offset_of(self.chunk) >> self.view.slab_shift;
        self.view.classes[slab].load(Relaxed) as usize
    }

    /// Copies a value of at most [`MAX_COPIED_BYTES`] to the start of `buffer`.
    #[inline(always)]
    pub fn copy_value(&self, buffer: &mut [u8; MAX_COPIED_BYTES]) {
        let value = self.shape.value();
        // SAFETY: the item's value is mapped.
        unsafe { racy::copy(self.address(value.start), value.len(), buffer) }
    }

    /// A handle on a value of more than [`MAX_COPIED_BYTES`]. `None` if the value is smaller, the
    /// segment has changed, or there is no room for a pin.
    #[inline]
    pub fn pin_value(&self) -> Option<SharedValue> {
        let value = self.shape.value();
        // The shard looks for no pin on a small value.
        (value.len() > MAX_COPIED_BYTES).then_some(())?;
        // SAFETY: `DirectReads` waits for our slot before it drops the pins.
        let pin = unsafe { self.view.pins.as_ref().pin(self.chunk) }?;
        let bytes =
            NonNull::slice_from_raw_parts(NonNull::new(self.address(value.start))?, value.len());
        // SAFETY: the item was still in its chunk after the pin was taken, so the shard will find
        // the pin before it next writes there.
        (self.snapshot.is_current()).then(|| unsafe { SharedValue::pinned(bytes, pin) })
    }
}
