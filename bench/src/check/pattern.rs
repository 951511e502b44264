//! The bytes of every value. Each is a slice of one repeating pattern, from a place that depends
//! on its key, its length and its version. So making a value costs nothing, whatever its size.

use crate::workload::{below, scramble};

/// A prime, so that no piece, page or slab of a cache is a multiple of it. A wrong value begins
/// at the right place once in this many times.
pub const PERIOD: usize = 65_521;

pub struct Pattern(Vec<u8>);

impl Pattern {
    /// A pattern that has values of at least `longest` bytes.
    pub fn new(longest: usize) -> Self {
        let byte = |at: usize| scramble(at as u64 + 1) as u8;
        let period: Vec<u8> = (0..PERIOD).map(byte).collect();
        Self(period.repeat(1 + longest.div_ceil(PERIOD).max(1)))
    }

    #[inline]
    pub fn longest(&self) -> usize {
        self.0.len() - PERIOD
    }

    /// `None` if `len` is over [`longest`](Self::longest).
    #[inline]
    pub fn value(&self, id: u64, len: usize, version: u32) -> Option<&[u8]> {
        (len <= self.longest()).then(|| &self.0[start(id, len, version)..][..len])
    }

    /// A value of any length, as a copy.
    pub fn to_vec(&self, id: u64, len: usize) -> Vec<u8> {
        let period = &self.0[start(id, len, 0)..][..PERIOD];
        period.iter().copied().cycle().take(len).collect()
    }

    /// Whether every byte of `found` is that of the key `id` at `version`.
    #[inline]
    pub fn matches(&self, id: u64, version: u32, found: &[u8]) -> bool {
        let expected = &self.0[start(id, found.len(), version)..];
        found.chunks(PERIOD).all(|part| expected.starts_with(part))
    }
}

/// Successive versions begin at successive places, so none is mistaken for a recent one.
#[inline]
fn start(id: u64, len: usize, version: u32) -> usize {
    const ONE_PLACE: u64 = u64::MAX / PERIOD as u64 + 1;
    let hash = scramble(id ^ (len as u64).rotate_left(36));
    below(
        PERIOD as u64,
        hash.wrapping_add(ONE_PLACE.wrapping_mul(version.into())),
    ) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_caught() {
        let pattern = Pattern::new(200_000);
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
        let pattern = Pattern::new(100);
        let value = pattern.value(7, 100, 1).unwrap();
        assert!(pattern.matches(7, 1, value));
        for (id, version, len) in [(8, 1, 100), (7, 0, 100), (7, 2, 100), (7, 1, 96)] {
            assert!(!pattern.matches(id, version, &value[..len]));
        }
    }
}
