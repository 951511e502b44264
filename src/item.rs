//! The handles that a get returns.

use std::fmt;
use std::ops::Deref;

use slabtier_shards::{LocalValue, SharedValue};

/// Up to this size a value is cheaper copied into a reply than pinned and released. It makes an
/// `Item` two cache lines.
const INLINE_BYTES: usize = 120;
const _: () = assert!(size_of::<Option<Item>>() == 128);

#[derive(Clone)]
#[repr(align(8))]
struct InlineBytes([u8; INLINE_BYTES]);

#[derive(Clone)]
enum Held {
    Inline(u8, InlineBytes),
    Shared(SharedValue),
}

/// A value from the cache, which dereferences to its bytes.
///
/// The bytes stay valid and unchanged through eviction, replacement and `close`. A small value
/// is a copy. Any other keeps its chunk of the cache's memory from being reused until the item
/// and its clones are dropped, which any thread can do without blocking.
#[derive(Clone)]
pub struct Item(Held);

impl Item {
    #[inline]
    pub(crate) fn new(value: LocalValue) -> Self {
        if value.len() > INLINE_BYTES {
            return Self(Held::Shared(value.into_shared()));
        }
        let mut bytes = InlineBytes([0; INLINE_BYTES]);
        bytes.0[..value.len()].copy_from_slice(&value);
        Self(Held::Inline(value.len() as u8, bytes))
    }
}

impl Deref for Item {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Held::Inline(len, bytes) => &bytes.0[..usize::from(*len)],
            Held::Shared(value) => value,
        }
    }
}

#[derive(Clone)]
enum LocalHeld {
    InPlace(LocalValue),
    /// Boxed, to keep the handle small for the path that matters.
    Routed(Box<Item>),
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
            Held::Shared(value) => LocalHeld::InPlace(value.into()),
            Held::Inline(..) => LocalHeld::Routed(Box::new(item)),
        })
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
            LocalHeld::Routed(item) => *item,
        }
    }
}

macro_rules! byte_traits {
    ($($handle:ident),+) => {$(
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
