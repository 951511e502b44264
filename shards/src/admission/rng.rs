//! Admission's randomness, all of which follows from the shard's seed.

use xxhash_rust::xxh3::xxh3_64;

/// 64 bits that are independent of `bits`.
#[inline]
pub(super) fn mix(bits: u64) -> u64 {
    xxh3_64(&bits.to_le_bytes())
}

pub(super) struct Rng(pub u64);

impl Rng {
    /// A number from 0 up to, but short of, 1.
    pub fn roll(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(1);
        (mix(self.0) >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Dice whose rolls have nothing to do with these.
    pub fn split(&mut self) -> Self {
        Self(mix(self.roll().to_bits()))
    }
}
