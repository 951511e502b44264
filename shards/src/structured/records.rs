//! An append-only buffer of variable-size records, each stored after its 4-byte size. Records never
//! move, so their byte ranges and all cursors stay valid while more are pushed.

use std::ops::Range;

use super::header::{self, Structure};
use super::{ValueReader, ValueWriter, read_u32, require, to_field};

const SIZE_BYTES: usize = 4;

/// A position between records. The default is before the first.
#[derive(Clone, Debug, Default)]
pub struct Cursor {
    /// Zero until the header has been checked.
    offset: usize,
}

/// Appends `record`, which may be empty.
pub fn push<S: ValueWriter>(sink: &mut S, record: &[u8]) -> Result<(), S::Error> {
    let size = to_field(record.len())?;
    let count = len(sink)?;
    if sink.size() == 0 {
        header::create(sink, Structure::Records)?;
    }
    let end = sink.size();
    sink.write(end, &size)?;
    sink.write(end + SIZE_BYTES, record)?;
    header::set_count(sink, count + 1)
}

/// The number of records.
pub fn len<S: ValueReader>(source: &mut S) -> Result<usize, S::Error> {
    header::open(source, Structure::Records)
}

/// Returns the byte range of the record after `cursor` and advances the cursor, or returns `None`
/// at the end. On an error, the cursor does not move.
pub fn next<S: ValueReader>(
    source: &mut S,
    cursor: &mut Cursor,
) -> Result<Option<Range<usize>>, S::Error> {
    if cursor.offset == 0 {
        len(source)?;
    }
    let offset = cursor.offset.max(header::BYTES);
    if offset >= source.size() {
        return Ok(None);
    }
    let size = read_u32(source, offset)? as usize;
    let start = offset + SIZE_BYTES;
    require(size <= source.size() - start)?;
    cursor.offset = start + size;
    Ok(Some(start..cursor.offset))
}
