//! Maps and record buffers that are read and changed in place, inside one cached value.
//! `docs/structured-format.md` specifies their layout.
//!
//! An empty value is an empty structure of any kind. Users can store any bytes where a structure is
//! expected, so no value may cause a panic, an endless loop or an access out of range. Every
//! operation fails with [`Invalid`] when it meets such bytes, and passes on the errors of its
//! [`ValueReader`] or [`ValueWriter`].

#![forbid(unsafe_code)]

mod header;
pub mod records;
#[cfg(test)]
mod tests;
pub mod tree;

/// The bytes are not the structure that was asked for, or an argument is beyond a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The value is something else, or is damaged.
    NotThisStructure,
    /// The value has a later format version.
    NewerFormat,
    /// The key is longer than [`tree::MAX_KEY_BYTES`].
    KeyTooLong,
    /// A size or a count would not fit in its 32-bit field.
    ValueTooLong,
}

/// Read access to the bytes of a value, however they are stored.
pub trait ValueReader {
    /// Why an operation stopped.
    type Error: From<Invalid>;

    /// The length of the value in bytes.
    fn size(&self) -> usize;

    /// Fills `out` with the bytes at `offset`. The caller ensures that
    /// `offset + out.len() <= self.size()`.
    fn read(&mut self, offset: usize, out: &mut [u8]) -> Result<(), Self::Error>;
}

/// Write access to a value. Reads see earlier writes. A failed operation leaves its work half done,
/// so the caller must then discard all of its writes.
pub trait ValueWriter: ValueReader {
    /// Stores `bytes` at `offset`, and grows the value if they pass its end. The caller ensures
    /// that `offset <= self.size()`.
    fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Self::Error>;
}

/// Checks an invariant of the format, which only damaged or foreign bytes can break.
fn require(holds: bool) -> Result<(), Invalid> {
    holds.then_some(()).ok_or(Invalid::NotThisStructure)
}

/// Reads at an offset that came from stored bytes, and may therefore be out of range.
fn read_checked<S: ValueReader>(
    source: &mut S,
    offset: usize,
    out: &mut [u8],
) -> Result<(), S::Error> {
    let room = source.size().checked_sub(offset);
    require(room.is_some_and(|room| out.len() <= room))?;
    source.read(offset, out)
}

fn read_u32<S: ValueReader>(source: &mut S, offset: usize) -> Result<u32, S::Error> {
    let mut bytes = [0; 4];
    read_checked(source, offset, &mut bytes)?;
    Ok(u32::from_le_bytes(bytes))
}

/// The stored form of a size or a count.
fn to_field(number: usize) -> Result<[u8; 4], Invalid> {
    let field = u32::try_from(number).map_err(|_| Invalid::ValueTooLong)?;
    Ok(field.to_le_bytes())
}
