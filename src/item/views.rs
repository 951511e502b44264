//! Reading an item as a type or a structure, where it lies. A view shows the value as it was when
//! the item was got, whatever has been written since.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use bytemuck::{Pod, PodCastError};
use slabtier_shards::structured::tree::{self, Kind};
use slabtier_shards::structured::{Invalid, Source, records};

use super::{Item, LocalItem, Runs};
use crate::{Error, Result};

/// How many entries an iterator takes from a map at a time.
const ENTRIES_PER_STEP: usize = 64;

impl Source for Runs<'_> {
    type Error = Invalid;

    fn size(&self) -> usize {
        self.len()
    }

    fn read(&mut self, offset: usize, mut out: &mut [u8]) -> Result<(), Invalid> {
        let mut runs = self.from(offset);
        while !out.is_empty() {
            let run = runs.next().ok_or(Invalid::NotThisStructure)?;
            let (filled, rest) = out.split_at_mut(run.len().min(out.len()));
            filled.copy_from_slice(&run[..filled.len()]);
            out = rest;
        }
        Ok(())
    }
}

impl<'a> Runs<'a> {
    /// The bytes of `range`, which are copied only if they span pieces.
    fn slice(mut self, range: Range<usize>) -> Result<Cow<'a, [u8]>, Invalid> {
        if let Some(bytes) = self
            .from(range.start)
            .next()
            .and_then(|run| run.get(..range.len()))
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
            /// The value as a `T`, or an error if it has another size. It is borrowed where `T`
            /// is aligned to at most 8 bytes, and otherwise copied if need be.
            pub fn typed<T: Pod>(&self) -> Result<Cow<'_, T>> {
                if self.len() != size_of::<T>() {
                    return Err(Error::wrong_size(self.len()));
                }
                let copy = |_| Cow::Owned(bytemuck::pod_read_unaligned(self));
                Ok(bytemuck::try_from_bytes(self).map_or_else(copy, Cow::Borrowed))
            }

            /// The value as an array of `T`, or an error if it is no whole number of them. It is
            /// borrowed or copied as for [`typed`](Self::typed), and as for dereferencing.
            pub fn array<T: Pod>(&self) -> Result<Cow<'_, [T]>> {
                cast(self)
            }

            /// The records that `records_push` added, or an error if the value is something else.
            pub fn records(&self) -> Result<Records<'_>> {
                let mut runs = self.runs();
                let left = records::len(&mut runs).map_err(Error::from_invalid)?;
                Ok(Records { runs, cursor: records::Cursor::default(), left })
            }

            /// The map that `map_insert` made, or an error if the value is something else.
            pub fn map(&self) -> Result<Map<'_>> {
                Tree::open(self.runs(), Kind::Map).map(Map)
            }

            /// The map that `ordered_insert` made, or an error if the value is something else.
            pub fn ordered_map(&self) -> Result<OrderedMap<'_>> {
                Tree::open(self.runs(), Kind::OrderedMap).map(OrderedMap)
            }
        }
    )+};
}

views!(Item, LocalItem);

/// An iterator over the records of an item, oldest first. One that spans two pieces is a copy.
/// It gives an error, and ends, if the value only starts like a buffer of records.
#[derive(Clone)]
pub struct Records<'a> {
    runs: Runs<'a>,
    cursor: records::Cursor,
    left: usize,
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Cow<'a, [u8]>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let place = records::next(&mut self.runs, &mut self.cursor).transpose()?;
        let record = place.and_then(|place| self.runs.slice(place));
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

type Entry<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

#[derive(Clone, Copy)]
struct Tree<'a> {
    runs: Runs<'a>,
    kind: Kind,
    len: usize,
}

impl<'a> Tree<'a> {
    fn open(mut runs: Runs<'a>, kind: Kind) -> Result<Self> {
        let len = tree::len(&mut runs, kind).map_err(Error::from_invalid)?;
        Ok(Self { runs, kind, len })
    }

    fn range(
        mut self,
        from: Bound<Vec<u8>>,
        to: Bound<Vec<u8>>,
    ) -> impl Iterator<Item = Result<Entry<'a>>> + use<'a> {
        let mut from = Some(from);
        let steps = std::iter::from_fn(move || {
            let start = from.take()?;
            let [start, end] = [&start, &to].map(|bound| bound.as_ref().map(Vec::as_slice));
            Some(
                match tree::range(&mut self.runs, self.kind, start, end, ENTRIES_PER_STEP) {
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
        // One more than it says that it has, in case the value only starts like a map.
        steps.flatten().take(self.len + 1)
    }
}

/// An item's map. Its calls fail only if the value merely starts like one.
#[derive(Clone, Copy)]
pub struct Map<'a>(Tree<'a>);

/// An item's map whose fields are in the order of their bytes.
#[derive(Clone, Copy)]
pub struct OrderedMap<'a>(Tree<'a>);

macro_rules! maps {
    ($($map:ident: $order:literal),+) => {$(
        impl<'a> $map<'a> {
            /// How many fields it has.
            pub fn len(&self) -> usize {
                self.0.len
            }

            /// Whether it has none.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// The value of `field`.
            pub fn get(&self, field: impl AsRef<[u8]>) -> Result<Option<Cow<'a, [u8]>>> {
                let Tree { mut runs, kind, .. } = self.0;
                let value = tree::get(&mut runs, kind, field.as_ref());
                Ok(value.map_err(Error::from_invalid)?.map(Cow::Owned))
            }

            #[doc = concat!("Every field with its value, ", $order, ".")]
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

maps!(Map: "in no promised order", OrderedMap: "in order");

impl<'a> OrderedMap<'a> {
    /// The fields in `range` with their values, in order. [`iter`](Self::iter) gives them all.
    pub fn range<B: AsRef<[u8]>, R: RangeBounds<B>>(
        &self,
        range: R,
    ) -> impl Iterator<Item = Result<Entry<'a>>> + use<'a, B, R> {
        let own = |bound: Bound<&B>| bound.map(|field| field.as_ref().to_vec());
        self.0
            .range(own(range.start_bound()), own(range.end_bound()))
    }
}
