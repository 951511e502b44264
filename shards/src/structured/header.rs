//! The eight-byte header of every structure: its type, its format version and its number of
//! entries.

use super::{Invalid, ValueReader, ValueWriter, read_checked, require, to_field};

pub(super) const BYTES: usize = 8;

/// No UTF-8 text starts with these bytes.
const MAGIC: [u8; 2] = [0xF5, b'S'];
const VERSION: u8 = 1;
const COUNT_OFFSET: usize = 4;
/// Every entry of every structure has this many bytes of size fields.
const MIN_ENTRY_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub(super) enum Structure {
    Records = 1,
    Map = 2,
    OrderedMap = 3,
}

/// Writes the header of an empty `structure`.
pub(super) fn create<S: ValueWriter>(sink: &mut S, structure: Structure) -> Result<(), S::Error> {
    sink.write(
        0,
        &[MAGIC[0], MAGIC[1], structure as u8, VERSION, 0, 0, 0, 0],
    )
}

/// Checks that the value is a `structure`, and returns its number of entries.
pub(super) fn open<S: ValueReader>(
    source: &mut S,
    structure: Structure,
) -> Result<usize, S::Error> {
    if source.size() == 0 {
        return Ok(0);
    }
    let mut stored = [0; BYTES];
    read_checked(source, 0, &mut stored)?;
    let [first, second, kind, version, count @ ..] = stored;
    require([first, second] == MAGIC && kind == structure as u8 && version != 0)?;
    if version > VERSION {
        return Err(Invalid::NewerFormat.into());
    }
    // Callers size their collections by the count, so it must be one that the value can hold.
    let count = u32::from_le_bytes(count) as usize;
    require(count <= (source.size() - BYTES) / MIN_ENTRY_BYTES)?;
    Ok(count)
}

pub(super) fn set_count<S: ValueWriter>(sink: &mut S, count: usize) -> Result<(), S::Error> {
    sink.write(COUNT_OFFSET, &to_field(count)?)
}
