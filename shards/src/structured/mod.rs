//! Structures that are read and changed in place inside one cached value, as
//! `docs/structured-format.md` lays them out. An empty value is an empty structure of any kind,
//! and no bytes at all can cause a panic, an endless loop or an access out of range.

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

/// The bytes of a value, wherever they are kept.
pub trait Source {
    /// Why an operation stopped.
    type Error: From<Invalid>;

    /// The length of the value in bytes.
    fn size(&self) -> usize;

    /// Fills `out` from `offset` on. The caller keeps `offset + out.len() <= size`.
    fn read(&mut self, offset: usize, out: &mut [u8]) -> Result<(), Self::Error>;
}

/// A value that is being changed. Reads see earlier writes. An operation that fails leaves its
/// work half done, so the owner of the sink must then discard all of its writes.
pub trait Sink: Source {
    /// Stores `bytes` at `offset`, growing the value if they pass its end. The caller keeps
    /// `offset <= size`.
    fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Self::Error>;
}

/// Checks something that is true of every structure that this module wrote.
fn require(holds: bool) -> Result<(), Invalid> {
    holds.then_some(()).ok_or(Invalid::NotThisStructure)
}

/// Reads from an offset that came out of stored bytes, and so may be anywhere.
fn read_checked<S: Source>(source: &mut S, offset: usize, out: &mut [u8]) -> Result<(), S::Error> {
    let room = source.size().checked_sub(offset);
    require(room.is_some_and(|room| out.len() <= room))?;
    source.read(offset, out)
}

fn read_u32<S: Source>(source: &mut S, offset: usize) -> Result<u32, S::Error> {
    let mut bytes = [0; 4];
    read_checked(source, offset, &mut bytes)?;
    Ok(u32::from_le_bytes(bytes))
}

/// The stored form of a size or a count.
fn to_field(number: usize) -> Result<[u8; 4], Invalid> {
    let field = u32::try_from(number).map_err(|_| Invalid::ValueTooLong)?;
    Ok(field.to_le_bytes())
}
