//! The value that belongs to a key in `compare`. A value is computed from its key, so checking it
//! reads no memory except the value itself.

/// The difference between consecutive words of a value. It is odd, so that no word repeats within a
/// value and shifted bytes are caught.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// A value, described by its first word and its length.
#[derive(Clone, Copy)]
pub struct ExpectedValue {
    seed: u64,
    len: usize,
}

impl ExpectedValue {
    /// `seed` should be a well-mixed word taken from the key.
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
    pub fn matches(self, found: &[u8]) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_caught() {
        for len in 0..=41 {
            let value = ExpectedValue::from_seed(7, len);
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
    fn another_key_or_length_is_caught() {
        let value = ExpectedValue::from_seed(7, 100);
        for (seed, len) in [(8, 100), (7, 96)] {
            assert!(!value.matches(ExpectedValue::from_seed(seed, len).write(&mut Vec::new())));
        }
    }
}
