//! Handles on a value's bytes, which stay valid and unchanged for as long as the handle lives.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;

use super::header::ChunkRef;
use super::local_pins::LocalPins;
use super::reader_pins::ReaderPin;
use super::remote_pins::RemotePin;

/// The tag is a whole word, so that the moves on the way to the caller are aligned.
#[repr(u64)]
enum LocalOwner {
    Pin(Rc<LocalPins>, ChunkRef),
    Shared(SharedOwner),
}

#[derive(Clone)]
enum SharedOwner {
    Remote(#[expect(dead_code, reason = "held for its drop")] RemotePin),
    Reader(#[expect(dead_code, reason = "held for its drop")] ReaderPin),
    /// Whole words, so that a copy is as well aligned as a chunk.
    Copy(#[expect(dead_code, reason = "held for its drop")] Arc<Vec<u64>>),
}

/// A handle on a value, which stays on the thread that got it. If the value is in that thread's own
/// shard, the handle costs no atomic operation.
pub struct LocalValue {
    bytes: NonNull<[u8]>,
    owner: LocalOwner,
}

impl LocalValue {
    /// # Safety
    /// `bytes` lie in `chunk`, and the caller hands over one pin on it.
    #[inline]
    pub(super) unsafe fn pinned(
        bytes: NonNull<[u8]>,
        pins: Rc<LocalPins>,
        chunk: ChunkRef,
    ) -> Self {
        Self {
            bytes,
            owner: LocalOwner::Pin(pins, chunk),
        }
    }

    #[cold]
    pub(crate) fn copy_of(value: &[u8]) -> Self {
        SharedValue::copy_of(value).into()
    }

    /// Converts this into a handle that any thread may hold, without a copy.
    pub fn into_shared(self) -> SharedValue {
        let this = ManuallyDrop::new(self);
        // SAFETY: `this` is never dropped, so its owner is moved out once, with its pin.
        let owner = match unsafe { std::ptr::read(&this.owner) } {
            LocalOwner::Pin(pins, chunk) => SharedOwner::Remote(pins.issue(chunk)),
            LocalOwner::Shared(owner) => owner,
        };
        SharedValue {
            bytes: this.bytes,
            owner,
        }
    }
}

impl Clone for LocalValue {
    fn clone(&self) -> Self {
        let owner = match &self.owner {
            LocalOwner::Pin(pins, chunk) if pins.pin(*chunk) => {
                LocalOwner::Pin(pins.clone(), *chunk)
            }
            LocalOwner::Pin(..) => return Self::copy_of(self),
            LocalOwner::Shared(owner) => LocalOwner::Shared(owner.clone()),
        };
        Self {
            bytes: self.bytes,
            owner,
        }
    }
}

impl From<SharedValue> for LocalValue {
    fn from(value: SharedValue) -> Self {
        Self {
            bytes: value.bytes,
            owner: LocalOwner::Shared(value.owner),
        }
    }
}

impl Deref for LocalValue {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the owner keeps the bytes alive and unchanged.
        unsafe { self.bytes.as_ref() }
    }
}

impl Drop for LocalValue {
    #[inline]
    fn drop(&mut self) {
        if let LocalOwner::Pin(pins, chunk) = &self.owner {
            pins.unpin(*chunk);
        }
    }
}

/// A handle on a value, which any thread may hold.
#[derive(Clone)]
pub struct SharedValue {
    bytes: NonNull<[u8]>,
    owner: SharedOwner,
}

// SAFETY: the bytes are immutable, and every kind of owner is `Send` and `Sync`.
unsafe impl Send for SharedValue {}
// SAFETY: as above.
unsafe impl Sync for SharedValue {}

impl SharedValue {
    /// # Safety
    /// `pin` keeps `bytes` from being written or unmapped.
    #[inline]
    pub(super) unsafe fn pinned(bytes: NonNull<[u8]>, pin: ReaderPin) -> Self {
        let owner = SharedOwner::Reader(pin);
        Self { bytes, owner }
    }

    /// A copy of `value` on the heap.
    pub fn copy_of(value: &[u8]) -> Self {
        Self::filled(value.len(), |bytes| bytes.copy_from_slice(value))
    }

    /// A value of `len` bytes on the heap. `fill` is passed zeros, and writes the value.
    pub fn filled(len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        use zerocopy::IntoBytes;
        let mut words = vec![0u64; len.div_ceil(8)];
        fill(&mut words.as_mut_bytes()[..len]);
        let words = Arc::new(words);
        Self {
            bytes: words.as_bytes()[..len].into(),
            owner: SharedOwner::Copy(words),
        }
    }
}

impl Deref for SharedValue {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the owner keeps the bytes alive and unchanged.
        unsafe { self.bytes.as_ref() }
    }
}

/// The value of an item that is not published yet. It may be sent to any thread, and written there.
pub struct DraftChunk {
    bytes: NonNull<[u8]>,
    pin: RemotePin,
}

// SAFETY: it is like a `Box<[u8]>`: the only way to its bytes.
unsafe impl Send for DraftChunk {}
// SAFETY: as above.
unsafe impl Sync for DraftChunk {}

impl DraftChunk {
    /// # Safety
    /// `pin` is on the chunk of `bytes`, and nothing else uses them while this lives.
    pub(super) unsafe fn new(bytes: NonNull<[u8]>, pin: RemotePin) -> Self {
        Self { bytes, pin }
    }

    pub(super) fn pin(&self) -> &RemotePin {
        &self.pin
    }

    pub(super) fn into_pin(self) -> RemotePin {
        self.pin
    }
}

impl Deref for DraftChunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the pin keeps the bytes alive, and they are ours alone.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for DraftChunk {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { self.bytes.as_mut() }
    }
}
