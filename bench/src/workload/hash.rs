//! Cheap ways to make random-looking numbers from ids.

/// Mixes the bits of `word`. No two inputs give the same result.
#[inline]
pub fn mix_bits(word: u64) -> u64 {
    let word = (word ^ (word >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let word = (word ^ (word >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    word ^ (word >> 32)
}

/// Scales random bits to a number below `bound`, without a division.
#[inline]
pub fn scale_below(bound: u64, bits: u64) -> u64 {
    ((u128::from(bits) * u128::from(bound)) >> 64) as u64
}
