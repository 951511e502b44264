//! What the tests of the structures share: a value in memory that counts the bytes touched,
//! and panics at any access that the traits forbid.

mod cost;
mod damage;
mod format;
mod model;

use std::ops::Bound::{Excluded, Unbounded};

use super::tree::{self, MapEntry, MapKind};
use super::{Invalid, ValueReader, ValueWriter, records};

#[derive(Clone, Default)]
struct Memory {
    bytes: Vec<u8>,
    read_bytes: usize,
    written_bytes: usize,
}

impl ValueReader for Memory {
    type Error = Invalid;

    fn size(&self) -> usize {
        self.bytes.len()
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> Result<(), Invalid> {
        self.read_bytes += out.len();
        out.copy_from_slice(&self.bytes[offset..offset + out.len()]);
        Ok(())
    }
}

impl ValueWriter for Memory {
    fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Invalid> {
        self.written_bytes += bytes.len();
        let (inside, beyond) = bytes.split_at(bytes.len().min(self.size() - offset));
        self.bytes[offset..offset + inside.len()].copy_from_slice(inside);
        self.bytes.extend(beyond);
        Ok(())
    }
}

impl Memory {
    fn holding(bytes: &[u8]) -> Self {
        Self {
            bytes: bytes.to_vec(),
            ..Self::default()
        }
    }

    /// Every entry, fetched a few at a time.
    fn entries(&mut self, kind: MapKind) -> Result<Vec<MapEntry>, Invalid> {
        let mut entries: Vec<MapEntry> = Vec::new();
        loop {
            let from = entries
                .last()
                .map_or(Unbounded, |(key, _)| Excluded(&key[..]));
            let step = tree::range(self, kind, from, Unbounded, 7)?;
            if step.is_empty() {
                return Ok(entries);
            }
            entries.extend(step);
        }
    }

    fn records(&mut self) -> Result<Vec<Vec<u8>>, Invalid> {
        let (mut cursor, mut found) = (records::Cursor::default(), Vec::new());
        while let Some(place) = records::next(self, &mut cursor)? {
            found.push(self.bytes[place].to_vec());
        }
        Ok(found)
    }
}

/// Distinct numbers in no order.
fn scatter(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (mixed ^ mixed >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// A byte pattern that reveals a misplaced part.
fn pattern(seed: u8, size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251) as u8 ^ seed).collect()
}

/// Keys whose long shared prefix makes a deep tree of a few entries.
fn long_key(number: u8) -> Vec<u8> {
    [&[b'k'; tree::MAX_KEY_BYTES - 1][..], &[number]].concat()
}
