//! The handles that a get returns.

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

// Every hit moves an `Item` to its caller: a tag, a copied value, and its length.
const _: () = assert!(size_of::<Option<Item>>() == 136);

#[derive(Clone)]
#[repr(align(8))]
pub(crate) struct InlineBytes(pub [u8; MAX_COPIED_BYTES]);

impl InlineBytes {
    pub const ZEROS: Self = Self([0; MAX_COPIED_BYTES]);
}

/// Each kind has a flag for whether it came from flash. The tag is a whole word, so that the moves on
/// the way to the caller are aligned.
#[derive(Clone)]
#[repr(u64)]
enum Held {
    Inline(InlineBytes, u32, bool),
    Shared(SharedValue, bool),
    Chain(Arc<Pieces>, bool),
}

/// A value from the cache, which dereferences to its bytes.
///
/// The bytes stay valid and unchanged through eviction, replacement and `close`. A small value
/// is a copy. Any other keeps its chunk of the cache's memory from being reused until the item
/// and its clones are dropped, which any thread can do without blocking.
///
/// A value larger than a slab is in pieces, which [`pieces`](Self::pieces) gives without a copy.
/// Dereferencing it copies them together, once; that copy is the caller's memory, outside the
/// cache's budget.
#[derive(Clone)]
pub struct Item(Held);

impl Item {
    #[inline]
    pub(crate) fn inline(bytes: InlineBytes, len: usize) -> Self {
        Self(Held::Inline(bytes, len as u32, false))
    }

    #[inline]
    pub(crate) fn shared(value: SharedValue) -> Self {
        Self(Held::Shared(value, false))
    }

    pub(crate) fn chain(pieces: Arc<Pieces>) -> Self {
        Self(Held::Chain(pieces, false))
    }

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

    /// The value that `txn` has read.
    pub(crate) fn read_by(txn: &Txn<'_>, value: Value) -> Self {
        Self::of(value).with_source(txn.has_used_flash())
    }

    pub(crate) fn with_source(mut self, is_from_flash: bool) -> Self {
        let (Held::Inline(.., mark) | Held::Shared(_, mark) | Held::Chain(_, mark)) = &mut self.0;
        *mark = is_from_flash;
        self
    }

    /// Whether the call that returned it had to fetch it from flash, in whole or in part. For a get,
    /// that is what [`Stats::flash_hits`](crate::Stats::flash_hits) counts.
    pub fn is_from_flash(&self) -> bool {
        let (Held::Inline(.., mark) | Held::Shared(_, mark) | Held::Chain(_, mark)) = &self.0;
        *mark
    }

    #[inline]
    fn runs(&self) -> Runs<'_> {
        match &self.0 {
            Held::Chain(pieces, _) => Runs::Chain(pieces),
            _ => Runs::Whole(self),
        }
    }
}

/// A value as it lies in memory.
#[derive(Clone, Copy)]
enum Runs<'a> {
    Whole(&'a [u8]),
    Chain(&'a Pieces),
}

impl<'a> Runs<'a> {
    #[inline]
    fn len(self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Chain(pieces) => pieces.size(),
        }
    }

    /// The runs from `offset` on, of which none is empty.
    fn from(self, mut offset: usize) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let run = match self {
                _ if offset >= self.len() => return None,
                Self::Whole(bytes) => &bytes[offset..],
                Self::Chain(pieces) => pieces.run_at(offset),
            };
            offset += run.len();
            Some(run)
        })
    }
}

impl Deref for Item {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Held::Inline(bytes, len, _) => &bytes.0[..*len as usize],
            Held::Shared(value, _) => value,
            Held::Chain(pieces, _) => pieces.joined(),
        }
    }
}

#[derive(Clone)]
enum LocalHeld {
    InPlace(LocalValue),
    /// Boxed, to keep the handle small for the path that matters.
    Routed(BoxedItem),
}

/// An [`Item`] that stays on its shard's thread. For a key of that shard, getting, cloning and
/// dropping it involve no copy and no atomic operation.
///
/// ```compile_fail
/// fn send(item: slabtier::LocalItem) -> impl Send { item }
/// ```
#[derive(Clone)]
pub struct LocalItem(LocalHeld);

impl LocalItem {
    #[inline]
    pub(crate) fn in_place(value: LocalValue) -> Self {
        Self(LocalHeld::InPlace(value))
    }

    pub(crate) fn routed(item: Item) -> Self {
        Self(match item.0 {
            Held::Shared(value, false) => LocalHeld::InPlace(value.into()),
            _ => LocalHeld::Routed(BoxedItem::new(item)),
        })
    }

    /// As [`Item::is_from_flash`].
    #[inline]
    pub fn is_from_flash(&self) -> bool {
        matches!(&self.0, LocalHeld::Routed(item) if item.is_from_flash())
    }

    #[inline]
    fn runs(&self) -> Runs<'_> {
        match &self.0 {
            LocalHeld::InPlace(value) => Runs::Whole(value),
            LocalHeld::Routed(item) => item.runs(),
        }
    }
}

impl Deref for LocalItem {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            LocalHeld::InPlace(value) => value,
            LocalHeld::Routed(item) => item,
        }
    }
}

impl From<LocalItem> for Item {
    fn from(item: LocalItem) -> Self {
        match item.0 {
            LocalHeld::InPlace(value) => Self::new(value),
            LocalHeld::Routed(item) => item.into_item(),
        }
    }
}

macro_rules! byte_traits {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// The value's length. Unlike dereferencing, this never copies.
            #[inline]
            pub fn len(&self) -> usize {
                self.runs().len()
            }

            /// Whether the value has no bytes.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// The value's bytes in order, a run at a time, without a copy.
            pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
                self.runs().from(0)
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

byte_traits!(Item, LocalItem);
