//! The bytes of every value. A value is a slice of one repeating pattern, at an offset that depends
//! on the value's key, length and version. So making a value costs nothing, whatever its size.

use crate::workload::{mix_bits, scale_below};

/// The pattern repeats after this many bytes. It is a prime, so that no piece, page or slab of a
/// cache is a multiple of it. One wrong value in this many has the right offset by chance.
pub const PERIOD: usize = 65_521;

pub struct ValuePattern(Vec<u8>);

impl ValuePattern {
    /// Makes a pattern that can supply values of up to `longest` bytes, or more.
    pub fn new(longest: usize) -> Self {
        let byte = |at: usize| mix_bits(at as u64 + 1) as u8;
        let period: Vec<u8> = (0..PERIOD).map(byte).collect();
        Self(period.repeat(1 + longest.div_ceil(PERIOD).max(1)))
    }

    #[inline]
    pub fn longest(&self) -> usize {
        self.0.len() - PERIOD
    }

    /// The value of the key `id` at `version`, or `None` if `len` is over
    /// [`longest`](Self::longest).
    #[inline]
    pub fn value(&self, id: u64, len: usize, version: u32) -> Option<&[u8]> {
        (len <= self.longest()).then(|| &self.0[offset_of(id, len, version)..][..len])
    }

    /// Copies out version 0 of the key `id`. Any length is allowed.
    pub fn to_vec(&self, id: u64, len: usize) -> Vec<u8> {
        let period = &self.0[offset_of(id, len, 0)..][..PERIOD];
        period.iter().copied().cycle().take(len).collect()
    }

    /// Whether every byte of `found` is that of the key `id` at `version`.
    #[inline]
    pub fn matches(&self, id: u64, version: u32, found: &[u8]) -> bool {
        let expected = &self.0[offset_of(id, found.len(), version)..];
        found.chunks(PERIOD).all(|part| expected.starts_with(part))
    }
}

/// A value's offset in the pattern. Consecutive versions have consecutive offsets, so that a stale
/// version cannot be mistaken for a recent one.
#[inline]
fn offset_of(id: u64, len: usize, version: u32) -> usize {
    const ONE_OFFSET: u64 = u64::MAX / PERIOD as u64 + 1;
    let hash = mix_bits(id ^ (len as u64).rotate_left(36));
    scale_below(
        PERIOD as u64,
        hash.wrapping_add(ONE_OFFSET.wrapping_mul(version.into())),
    ) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_caught() {
        let pattern = ValuePattern::new(200_000);
        for len in (1..=41).chain([200_000]) {
            let mut bytes = pattern.value(7, len, 0).unwrap().to_vec();
            assert_eq!(bytes, pattern.to_vec(7, len));
            assert!(pattern.matches(7, 0, &bytes));
            for at in (0..len).rev().step_by(1 + len / 50) {
                bytes[at] ^= 0x10;
                assert!(!pattern.matches(7, 0, &bytes), "byte {at} of {len}");
                bytes[at] ^= 0x10;
            }
        }
    }

    #[test]
    fn another_key_version_or_length_is_caught() {
        let pattern = ValuePattern::new(100);
        let value = pattern.value(7, 100, 1).unwrap();
        assert!(pattern.matches(7, 1, value));
        for (id, version, len) in [(8, 1, 100), (7, 0, 100), (7, 2, 100), (7, 1, 96)] {
            assert!(!pattern.matches(id, version, &value[..len]));
        }
    }
}
