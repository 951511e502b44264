//! Admission's random numbers, which are all derived from the shard's seed.

use xxhash_rust::xxh3::xxh3_64;

/// Hashes `bits`, so that the result is independent of any table position taken from them.
#[inline]
pub(super) fn mix(bits: u64) -> u64 {
    xxh3_64(&bits.to_le_bytes())
}

pub(super) struct Rng(pub u64);

impl Rng {
    /// A uniform number in `0.0..1.0`.
    pub fn next_f64(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(1);
        (mix(self.0) >> 11) as f64 / (1u64 << 53) as f64
    }

    /// A new generator whose output is independent of this one's.
    pub fn split(&mut self) -> Self {
        Self(mix(self.next_f64().to_bits()))
    }
}
