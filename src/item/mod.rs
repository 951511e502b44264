//! The values that gets return: [`Item`] for any thread, and [`LocalItem`] for a task on a core.

mod boxed;
mod draft;
mod views;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use slabtier_shards::{LocalValue, MAX_COPIED_BYTES, Pieces, SharedValue, Txn, Value};

use boxed::BoxedItem;
pub use draft::Draft;
pub use views::{Map, OrderedMap, Records};

// Every hit moves an `Item` to its caller, so keep it to a tag, an inline value and a length.
const _: () = assert!(size_of::<Option<Item>>() == 136);

/// Room inside an [`Item`] for a copy of a small value.
#[derive(Clone)]
#[repr(align(8))]
pub(crate) struct InlineBytes(pub [u8; MAX_COPIED_BYTES]);

impl InlineBytes {
    pub const ZEROS: Self = Self([0; MAX_COPIED_BYTES]);
}

/// How an [`Item`] holds its value. Each variant's `bool` says whether the value came from flash.
/// The tag is a whole word, so that the moves on the way to the caller are aligned.
#[derive(Clone)]
#[repr(u64)]
enum Repr {
    /// A copy of a small value, with its length.
    Inline(InlineBytes, u32, bool),
    /// A pinned chunk, or a copy on the heap.
    Shared(SharedValue, bool),
    /// The pieces of a large value.
    Chain(Arc<Pieces>, bool),
}

/// A value from the cache, which dereferences to its bytes. Clones are cheap.
///
/// The bytes stay valid and unchanged even if the key is overwritten, removed or evicted, or the
/// cache is closed. A value of up to 120 bytes is a copy. A larger one normally pins its memory in
/// the cache until the item and all its clones are dropped, which any thread can do without
/// blocking. The cache cannot reuse the pages under a pinned value. While many items are held, a
/// value of under four pages (usually 16 KiB) may be a copy too, outside the cache's budget.
///
/// A value is stored in *pieces* if it is larger than a slab, which has 16 KiB to 4 MiB depending
/// on the cache's size. An edit may also split a smaller value into pieces, of at most 64 KiB each.
/// [`pieces`](Self::pieces) reads such a value without a copy. Dereferencing it copies the pieces
/// together, once, into memory outside the cache's budget.
///
/// # Examples
/// ```
/// let cache = slabtier::Cache::new(4 * slabtier::MIB)?.blocking();
/// cache.insert("video", vec![7; 500_000])?;
/// let video = cache.get("video")?.unwrap();
/// cache.remove("video")?;
///
/// assert_eq!(video.pieces().map(<[u8]>::len).sum::<usize>(), 500_000); // No copy.
/// assert_eq!(video[499_999], 7); // One copy of the whole value.
/// # Ok::<(), slabtier::Error>(())
/// ```
#[doc(alias = "ReadHandle", alias = "HybridCacheEntry")]
#[derive(Clone)]
pub struct Item(Repr);

impl Item {
    #[inline]
    pub(crate) fn inline(bytes: InlineBytes, len: usize) -> Self {
        Self(Repr::Inline(bytes, len as u32, false))
    }

    #[inline]
    pub(crate) fn shared(value: SharedValue) -> Self {
        Self(Repr::Shared(value, false))
    }

    pub(crate) fn chain(pieces: Arc<Pieces>) -> Self {
        Self(Repr::Chain(pieces, false))
    }

    /// Copies `value` if it is small, and otherwise keeps it pinned.
    #[inline]
    pub(crate) fn new(value: LocalValue) -> Self {
        match value.len() > MAX_COPIED_BYTES {
            true => Self::shared(value.into_shared()),
            false => Self::copy_of(&value),
        }
    }

    #[inline]
    pub(crate) fn copy_of(value: &[u8]) -> Self {
        if value.len() > MAX_COPIED_BYTES {
            return Self::shared(SharedValue::copy_of(value));
        }
        let mut bytes = InlineBytes::ZEROS;
        bytes.0[..value.len()].copy_from_slice(value);
        Self::inline(bytes, value.len())
    }

    pub(crate) fn of(value: Value) -> Self {
        match value {
            Value::Whole(value) if value.len() <= MAX_COPIED_BYTES => Self::copy_of(&value),
            Value::Whole(value) => Self::shared(value),
            Value::Chain(pieces) => Self::chain(pieces),
        }
    }

    /// Wraps a `value` that `txn` has read, and records whether `txn` used flash.
    pub(crate) fn read_by(txn: &Txn<'_>, value: Value) -> Self {
        Self::of(value).with_source(txn.has_used_flash())
    }

    pub(crate) fn with_source(mut self, is_from_flash: bool) -> Self {
        let (Repr::Inline(.., flag) | Repr::Shared(_, flag) | Repr::Chain(_, flag)) = &mut self.0;
        *flag = is_from_flash;
        self
    }

    /// Returns whether the call that returned this item had to fetch all or part of it from flash.
    /// For a get, this is what [`Stats::flash_hits`](crate::Stats::flash_hits) counts.
    pub fn is_from_flash(&self) -> bool {
        let (Repr::Inline(.., flag) | Repr::Shared(_, flag) | Repr::Chain(_, flag)) = &self.0;
        *flag
    }

    #[inline]
    fn value_ref(&self) -> ValueRef<'_> {
        match &self.0 {
            Repr::Chain(pieces, _) => ValueRef::Chain(pieces),
            _ => ValueRef::Whole(self),
        }
    }
}

/// A borrowed value, either contiguous or in pieces.
#[derive(Clone, Copy)]
enum ValueRef<'a> {
    Whole(&'a [u8]),
    Chain(&'a Pieces),
}

impl<'a> ValueRef<'a> {
    #[inline]
    fn len(self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Chain(pieces) => pieces.size(),
        }
    }

    /// Iterates over the value's contiguous parts from `offset` on. No part is empty.
    fn pieces_from(self, mut offset: usize) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let piece = match self {
                _ if offset >= self.len() => return None,
                Self::Whole(bytes) => &bytes[offset..],
                Self::Chain(pieces) => pieces.run_at(offset),
            };
            offset += piece.len();
            Some(piece)
        })
    }
}

impl Deref for Item {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline(bytes, len, _) => &bytes.0[..*len as usize],
            Repr::Shared(value, _) => value,
            Repr::Chain(pieces, _) => pieces.joined(),
        }
    }
}

#[derive(Clone)]
enum LocalRepr {
    /// A contiguous value that did not come from flash.
    Pinned(LocalValue),
    /// Any other item. The box keeps a [`LocalItem`] small, which speeds up hits on the core's own
    /// shards.
    Boxed(BoxedItem),
}

/// A value that a call on [`Local`](crate::Local) returned, which dereferences to its bytes. Like
/// an [`Item`], it stays valid and unchanged whatever happens to its key, and may pin memory in the
/// cache until it is dropped.
///
/// When [`get`](crate::Local::get) finds a value in the DRAM of the core's own shard, and the value
/// is not in pieces, then getting, cloning and dropping the item need no copy and no atomic
/// read-modify-write. In return it cannot leave its thread; convert it with `Item::from` to send
/// it. While many items are held, `get` may copy a small value, as it does for an [`Item`].
///
/// ```compile_fail
/// fn send(item: slabtier::LocalItem) -> impl Send { item }
/// ```
#[derive(Clone)]
pub struct LocalItem(LocalRepr);

impl LocalItem {
    #[inline]
    pub(crate) fn in_place(value: LocalValue) -> Self {
        Self(LocalRepr::Pinned(value))
    }

    pub(crate) fn routed(item: Item) -> Self {
        Self(match item.0 {
            Repr::Shared(value, false) => LocalRepr::Pinned(value.into()),
            _ => LocalRepr::Boxed(BoxedItem::new(item)),
        })
    }

    /// Returns whether the call that returned this item had to fetch all or part of it from flash.
    /// For a get, this is what [`Stats::flash_hits`](crate::Stats::flash_hits) counts.
    #[inline]
    pub fn is_from_flash(&self) -> bool {
        matches!(&self.0, LocalRepr::Boxed(item) if item.is_from_flash())
    }

    #[inline]
    fn value_ref(&self) -> ValueRef<'_> {
        match &self.0 {
            LocalRepr::Pinned(value) => ValueRef::Whole(value),
            LocalRepr::Boxed(item) => item.value_ref(),
        }
    }
}

impl Deref for LocalItem {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            LocalRepr::Pinned(value) => value,
            LocalRepr::Boxed(item) => item,
        }
    }
}

impl From<LocalItem> for Item {
    fn from(item: LocalItem) -> Self {
        match item.0 {
            LocalRepr::Pinned(value) => Self::new(value),
            LocalRepr::Boxed(item) => item.into_item(),
        }
    }
}

macro_rules! byte_accessors {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// Returns the value's length in bytes. Unlike dereferencing, this never copies the
            /// value.
            #[inline]
            pub fn len(&self) -> usize {
                self.value_ref().len()
            }

            /// Returns whether the value has no bytes.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// Iterates over the value's bytes in order, as contiguous slices, without copying
            /// them. A value that is not stored in pieces is one slice, or none if it is empty.
            #[doc(alias = "viewAsChainedAllocs")]
            pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
                self.value_ref().pieces_from(0)
            }
        }

        impl AsRef<[u8]> for $handle {
            fn as_ref(&self) -> &[u8] {
                self
            }
        }

        impl fmt::Debug for $handle {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({} bytes)", stringify!($handle), self.len())
            }
        }
    )+};
}

byte_accessors!(Item, LocalItem);
