//! Views that read an item as a plain type, an array, records or a map. A view shows the value as
//! it was when the item was returned, whatever has been written to the key since.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use bytemuck::{Pod, PodCastError};
use slabtier_shards::structured::tree::{self, MapKind};
use slabtier_shards::structured::{Invalid, ValueReader, records};

use super::{Item, LocalItem, ValueRef};
use crate::{Error, Result};

/// How many entries an iterator copies out of a map at a time.
const ENTRIES_PER_STEP: usize = 64;

impl ValueReader for ValueRef<'_> {
    type Error = Invalid;

    fn size(&self) -> usize {
        self.len()
    }

    fn read(&mut self, offset: usize, mut out: &mut [u8]) -> Result<(), Invalid> {
        let mut pieces = self.pieces_from(offset);
        while !out.is_empty() {
            let piece = pieces.next().ok_or(Invalid::NotThisStructure)?;
            let (filled, rest) = out.split_at_mut(piece.len().min(out.len()));
            filled.copy_from_slice(&piece[..filled.len()]);
            out = rest;
        }
        Ok(())
    }
}

impl<'a> ValueRef<'a> {
    /// Returns the bytes in `range`, copying them only if they span pieces.
    fn slice(mut self, range: Range<usize>) -> Result<Cow<'a, [u8]>, Invalid> {
        if let Some(bytes) = self
            .pieces_from(range.start)
            .next()
            .and_then(|piece| piece.get(..range.len()))
        {
            return Ok(Cow::Borrowed(bytes));
        }
        let mut bytes = vec![0; range.len()];
        self.read(range.start, &mut bytes)?;
        Ok(Cow::Owned(bytes))
    }
}

fn cast<T: Pod>(bytes: &[u8]) -> Result<Cow<'_, [T]>> {
    match bytemuck::try_cast_slice(bytes) {
        _ if size_of::<T>() == 0 || !bytes.len().is_multiple_of(size_of::<T>()) => {
            Err(Error::wrong_size(bytes.len()))
        }
        Ok(elements) => Ok(Cow::Borrowed(elements)),
        Err::<_, PodCastError>(_) => Ok(Cow::Owned(bytemuck::pod_collect_to_vec(bytes))),
    }
}

macro_rules! views {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// Reads the value as a `T`, such as one that
            /// [`insert_typed`](crate::Cache::insert_typed) stored. Only the size is checked.
            ///
            /// The result is borrowed if `T`'s alignment is at most 8, and may otherwise be a copy.
            /// A value in pieces is first copied together.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the value's length is not the size
            ///   of `T`.
            #[doc(alias = "TypedHandle")]
            pub fn typed<T: Pod>(&self) -> Result<Cow<'_, T>> {
                if self.len() != size_of::<T>() {
                    return Err(Error::wrong_size(self.len()));
                }
                let copy = |_| Cow::Owned(bytemuck::pod_read_unaligned(self));
                Ok(bytemuck::try_from_bytes(self).map_or_else(copy, Cow::Borrowed))
            }

            /// Reads the value as a slice of `T`, such as one that
            /// [`array_extend`](crate::Cache::array_extend) built.
            ///
            /// The result is borrowed if `T`'s alignment is at most 8, and may otherwise be a copy.
            /// A value in pieces is first copied together.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the value's length is not a multiple
            ///   of the size of `T`, or that size is zero.
            pub fn array<T: Pod>(&self) -> Result<Cow<'_, [T]>> {
                cast(self)
            }

            /// Iterates over the records that [`records_push`](crate::Cache::records_push) added,
            /// oldest first.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the value is neither empty nor a
            ///   record buffer.
            pub fn records(&self) -> Result<Records<'_>> {
                let mut value_ref = self.value_ref();
                let left = records::len(&mut value_ref).map_err(Error::from_invalid)?;
                Ok(Records { value_ref, cursor: records::Cursor::default(), left })
            }

            /// Reads the value as a map that [`map_insert`](crate::Cache::map_insert) built.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the value is neither empty nor a
            ///   map. An ordered map is another type.
            pub fn map(&self) -> Result<Map<'_>> {
                TreeView::open(self.value_ref(), MapKind::Map).map(Map)
            }

            /// Reads the value as an ordered map that
            /// [`ordered_insert`](crate::Cache::ordered_insert) built.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the value is neither empty nor an
            ///   ordered map.
            pub fn ordered_map(&self) -> Result<OrderedMap<'_>> {
                TreeView::open(self.value_ref(), MapKind::OrderedMap).map(OrderedMap)
            }
        }
    )+};
}

views!(Item, LocalItem);

/// An iterator over the records of an item, oldest first, from [`Item::records`]. A record is
/// borrowed from the item, unless it spans pieces and must be copied.
///
/// If the value has the header of a record buffer but is malformed further on, the iterator yields
/// a [`WrongType`](crate::ErrorKind::WrongType) error and ends.
#[doc(alias = "Buffer")]
#[derive(Clone)]
pub struct Records<'a> {
    value_ref: ValueRef<'a>,
    cursor: records::Cursor,
    left: usize,
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Cow<'a, [u8]>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let span = records::next(&mut self.value_ref, &mut self.cursor).transpose()?;
        let record = span.and_then(|span| self.value_ref.slice(span));
        Some(
            record
                .inspect_err(|_| self.left = 0)
                .map_err(Error::from_invalid),
        )
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.left))
    }
}

impl fmt::Debug for Records<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Records({} left)", self.left)
    }
}

type MapEntry<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

/// The B+tree in a value, which is how both kinds of map are stored.
#[derive(Clone, Copy)]
struct TreeView<'a> {
    value_ref: ValueRef<'a>,
    kind: MapKind,
    len: usize,
}

impl<'a> TreeView<'a> {
    fn open(mut value_ref: ValueRef<'a>, kind: MapKind) -> Result<Self> {
        let len = tree::len(&mut value_ref, kind).map_err(Error::from_invalid)?;
        Ok(Self {
            value_ref,
            kind,
            len,
        })
    }

    fn range(
        mut self,
        from: Bound<Vec<u8>>,
        to: Bound<Vec<u8>>,
    ) -> impl Iterator<Item = Result<MapEntry<'a>>> + use<'a> {
        let mut from = Some(from);
        let steps = std::iter::from_fn(move || {
            let start = from.take()?;
            let [start, end] = [&start, &to].map(|bound| bound.as_ref().map(Vec::as_slice));
            Some(
                match tree::range(&mut self.value_ref, self.kind, start, end, ENTRIES_PER_STEP) {
                    Ok(entries) => {
                        from = entries
                            .get(ENTRIES_PER_STEP - 1)
                            .map(|(last, _)| Bound::Excluded(last.clone()));
                        entries
                            .into_iter()
                            .map(|(field, value)| Ok((field.into(), value.into())))
                            .collect()
                    }
                    Err(invalid) => vec![Err(Error::from_invalid(invalid))],
                },
            )
        });
        // The header's count bounds the walk of a malformed map; one more lets an error through.
        steps.flatten().take(self.len + 1)
    }
}

/// A read-only view of the map in an item, from [`Item::map`]. It does not see later writes to the
/// key. [`map_insert`](crate::Cache::map_insert) has an example.
#[derive(Clone, Copy)]
pub struct Map<'a>(TreeView<'a>);

/// A read-only view of the ordered map in an item, from [`Item::ordered_map`]. Its fields are
/// sorted by their bytes, and it does not see later writes to the key.
///
/// # Examples
/// ```
/// let cache = slabtier::Cache::new(4 * slabtier::MIB)?.blocking();
/// for name in ["cherry", "apple", "banana"] {
///     cache.ordered_insert("fruit", name, "in stock")?;
/// }
///
/// let item = cache.get("fruit")?.unwrap();
/// let (first, _value) = item.ordered_map()?.range("b"..).next().unwrap()?;
/// assert_eq!(&*first, b"banana");
/// # Ok::<(), slabtier::Error>(())
/// ```
#[doc(alias = "RangeMap")]
#[derive(Clone, Copy)]
pub struct OrderedMap<'a>(TreeView<'a>);

macro_rules! maps {
    ($($map:ident: $order:literal),+) => {$(
        impl<'a> $map<'a> {
            /// Returns the number of fields.
            pub fn len(&self) -> usize {
                self.0.len
            }

            /// Returns whether the map has no fields.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// Returns a copy of the value of `field`, or `None` if the map has no such field.
            ///
            /// # Errors
            /// - [`WrongType`](crate::ErrorKind::WrongType) if the item has the header of a map but
            ///   is malformed further on.
            pub fn get(&self, field: impl AsRef<[u8]>) -> Result<Option<Cow<'a, [u8]>>> {
                let TreeView { mut value_ref, kind, .. } = self.0;
                let value = tree::get(&mut value_ref, kind, field.as_ref());
                Ok(value.map_err(Error::from_invalid)?.map(Cow::Owned))
            }

            #[doc = concat!(" Iterates over copies of all fields and their values, ", $order, ".")]
            ///
            /// If the map is malformed, the iterator yields a
            /// [`WrongType`](crate::ErrorKind::WrongType) error and ends.
            pub fn iter(&self) -> impl Iterator<Item = Result<(Cow<'a, [u8]>, Cow<'a, [u8]>)>> + use<'a> {
                self.0.range(Bound::Unbounded, Bound::Unbounded)
            }
        }

        impl fmt::Debug for $map<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({} fields)", stringify!($map), self.len())
            }
        }
    )+};
}

maps!(Map: "in no promised order", OrderedMap: "sorted by field");

impl<'a> OrderedMap<'a> {
    /// Iterates over copies of the fields in `range` and their values, sorted by field.
    ///
    /// If the map is malformed, the iterator yields a [`WrongType`](crate::ErrorKind::WrongType)
    /// error and ends.
    pub fn range<B: AsRef<[u8]>, R: RangeBounds<B>>(
        &self,
        range: R,
    ) -> impl Iterator<Item = Result<MapEntry<'a>>> + use<'a, B, R> {
        let own = |bound: Bound<&B>| bound.map(|field| field.as_ref().to_vec());
        self.0
            .range(own(range.start_bound()), own(range.end_bound()))
    }
}
