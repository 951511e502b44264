//! Maps from byte keys to variable-size values, as a B+tree of 1 KiB pages in key order.
//! An operation touches the pages on one path from the root, their siblings and its own value.

mod balance;
mod node;
mod pages;
mod path;
mod value;

use std::ops::{Bound, RangeBounds};

pub use self::node::MAX_KEY_BYTES;
use self::node::{Cell, Node};
use self::path::Path;
use self::value::StoredValue;
use super::header::{self, Structure};
use super::{Invalid, ValueReader, ValueWriter, require};

/// The type of a map. Both types have the same layout, but a value of one type cannot be opened as
/// the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    /// A map that promises its users no order.
    Map,
    /// A map in the lexicographic order of its keys.
    OrderedMap,
}

impl From<MapKind> for Structure {
    fn from(kind: MapKind) -> Self {
        match kind {
            MapKind::Map => Self::Map,
            MapKind::OrderedMap => Self::OrderedMap,
        }
    }
}

/// A key and its value.
pub type MapEntry = (Vec<u8>, Vec<u8>);

/// The number of entries.
pub fn len<S: ValueReader>(source: &mut S, kind: MapKind) -> Result<usize, S::Error> {
    header::open(source, kind.into())
}

/// A copy of the value of `key`.
pub fn get<S: ValueReader>(
    source: &mut S,
    kind: MapKind,
    key: &[u8],
) -> Result<Option<Vec<u8>>, S::Error> {
    if len(source, kind)? == 0 {
        return Ok(None);
    }
    let (path, found) = Path::seek(source, key)?;
    if !found {
        return Ok(None);
    }
    StoredValue::of(path.leaf.cell()?)?.read(source).map(Some)
}

/// Sets the value of `key`, and returns whether the key is new. Replacing a value with another of
/// the same size writes nothing but the value.
pub fn insert<S: ValueWriter>(
    sink: &mut S,
    kind: MapKind,
    key: &[u8],
    value: &[u8],
) -> Result<bool, S::Error> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Invalid::KeyTooLong.into());
    }
    let count = len(sink, kind)?;
    if sink.size() == 0 {
        header::create(sink, kind.into())?;
        pages::create(sink)?;
        Node::new(0).store(sink, pages::ROOT)?;
    }
    let (mut path, found) = Path::seek(sink, key)?;
    let leaf = &mut path.leaf;
    let mut old_bytes = 0;
    if found {
        let cell = leaf.cell()?;
        let old = StoredValue::of(cell)?;
        if old.len() == value.len() {
            old.overwrite(sink, leaf.cell_end()?, value)?;
            return Ok(false);
        }
        old.release(sink)?;
        old_bytes = cell.bytes();
        leaf.node.remove(leaf.index)?;
    } else {
        header::set_count(sink, count + 1)?;
    }
    let (has_overflow, payload) = value::store(sink, key.len(), value)?;
    let cell = Cell {
        key,
        has_overflow,
        payload: &payload,
    };
    leaf.node.insert(leaf.index, cell)?;
    if cell.bytes() < old_bytes {
        balance::store_shrunk(sink, path)?;
    } else {
        balance::store_grown(sink, path)?;
    }
    Ok(!found)
}

/// Removes `key`, and returns whether it was present. The freed space is kept for later inserts.
pub fn remove<S: ValueWriter>(sink: &mut S, kind: MapKind, key: &[u8]) -> Result<bool, S::Error> {
    let count = len(sink, kind)?;
    if count == 0 {
        return Ok(false);
    }
    let (mut path, found) = Path::seek(sink, key)?;
    if found {
        StoredValue::of(path.leaf.cell()?)?.release(sink)?;
        path.leaf.node.remove(path.leaf.index)?;
        balance::store_shrunk(sink, path)?;
        header::set_count(sink, count - 1)?;
    }
    Ok(found)
}

/// Copies of the first `limit` entries between `from` and `to`, in key order for both types of map.
/// An inverted range is empty. To continue, call again with `from` excluding the last key returned.
pub fn range<S: ValueReader>(
    source: &mut S,
    kind: MapKind,
    from: Bound<&[u8]>,
    to: Bound<&[u8]>,
    limit: usize,
) -> Result<Vec<MapEntry>, S::Error> {
    let mut entries: Vec<MapEntry> = Vec::new();
    if len(source, kind)? == 0 {
        return Ok(entries);
    }
    let start = match from {
        Bound::Included(key) | Bound::Excluded(key) => key,
        Bound::Unbounded => &[],
    };
    let (mut path, found) = Path::seek(source, start)?;
    if found && matches!(from, Bound::Excluded(_)) {
        path.leaf.index += 1;
    }
    // Forged cells could all point to the same overflow pages, and so yield far more bytes than are
    // stored.
    let mut unread_bytes = source.size();
    while entries.len() < limit && path.advance_to_entry(source)? {
        let cell = path.leaf.cell()?;
        // Requiring ascending keys makes this loop, and the caller's, end even on forged bytes.
        let after = entries.last().map_or(from, |(key, _)| Bound::Excluded(key));
        require((after, Bound::Unbounded).contains(&cell.key))?;
        if !(Bound::Unbounded, to).contains(&cell.key) {
            break;
        }
        let stored = StoredValue::of(cell)?;
        let rest = unread_bytes.checked_sub(cell.key.len().saturating_add(stored.len()));
        unread_bytes = rest.ok_or(Invalid::NotThisStructure)?;
        entries.push((cell.key.to_vec(), stored.read(source)?));
        path.leaf.index += 1;
    }
    Ok(entries)
}
