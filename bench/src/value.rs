//! The bytes that belong to a key, and the check of what a cache gives back.
//! A value is computed from its key and version, so checking needs no copy of it.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Odd, so that no word repeats within a value and shifted bytes are caught.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// A value, described by its first word and its length.
#[derive(Clone, Copy)]
pub struct Value {
    seed: u64,
    len: usize,
}

impl Value {
    /// The value of `key` at `version`.
    pub fn of(key: &[u8], version: u32, len: usize) -> Self {
        Self::from_seed(xxh3_64_with_seed(key, version.into()), len)
    }

    /// For callers whose keys already hold a well-mixed word of their own.
    pub fn from_seed(seed: u64, len: usize) -> Self {
        Self { seed, len }
    }

    /// Writes the value into `buffer` and returns it.
    #[inline]
    pub fn write(self, buffer: &mut Vec<u8>) -> &[u8] {
        buffer.resize(self.len.next_multiple_of(8), 0);
        let mut word = self.seed;
        for chunk in buffer.as_chunks_mut::<8>().0 {
            *chunk = word.to_le_bytes();
            word = word.wrapping_add(STEP);
        }
        &buffer[..self.len]
    }

    /// Compares every byte. There is no early exit, so that the loop vectorizes.
    #[inline]
    fn matches(self, found: &[u8]) -> bool {
        if found.len() != self.len {
            return false;
        }
        let (chunks, tail) = found.as_chunks::<8>();
        let mut word = self.seed;
        let mut difference = 0;
        for chunk in chunks {
            difference |= u64::from_le_bytes(*chunk) ^ word;
            word = word.wrapping_add(STEP);
        }
        for (byte, expected) in tail.iter().zip(word.to_le_bytes()) {
            difference |= u64::from(byte ^ expected);
        }
        difference == 0
    }
}

/// What the load generator itself saw, whatever the cache's statistics say.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub gets: u64,
    pub hits: u64,
    pub wrong_values: u64,
    pub inserts: u64,
    pub inserted_bytes: u64,
    pub removes: u64,
}

impl Tally {
    /// Counts one get, and checks its answer if it has one.
    #[inline]
    pub fn check(&mut self, expected: Value, found: Option<&[u8]>) {
        self.gets += 1;
        if let Some(found) = found {
            self.hits += 1;
            self.wrong_values += u64::from(!expected.matches(found));
        }
    }

    pub fn add(&mut self, other: Self) {
        self.gets += other.gets;
        self.hits += other.hits;
        self.wrong_values += other.wrong_values;
        self.inserts += other.inserts;
        self.inserted_bytes += other.inserted_bytes;
        self.removes += other.removes;
    }

    /// Calls made to the cache.
    pub fn ops(&self) -> u64 {
        self.gets + self.inserts + self.removes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_caught() {
        for len in 0..=41 {
            let value = Value::of(b"key", 0, len);
            let mut bytes = value.write(&mut Vec::new()).to_vec();
            assert!(value.matches(&bytes));
            for at in 0..len {
                bytes[at] ^= 0x10;
                assert!(!value.matches(&bytes), "byte {at} of {len}");
                bytes[at] ^= 0x10;
            }
        }
    }

    #[test]
    fn another_key_version_or_length_is_caught() {
        let value = Value::of(b"key", 1, 100);
        for (key, version, len) in [(b"kez", 1, 100), (b"key", 0, 100), (b"key", 1, 96)] {
            assert!(!value.matches(Value::of(key, version, len).write(&mut Vec::new())));
        }
    }
}
