//! State keys, which tie a saved file or table to the run that wrote it.
//!
//! A state key is a digest of a run's token and of every setting that affects the meaning of the
//! saved bytes. Saved state is used only if it carries an expected key.

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

/// The version of the header that every file of a shard starts with. The state key covers the layout of
/// the rest.
const HEADER_VERSION: u64 = 1;
/// The first two words of every file of a shard, and of its saved flash index.
const SIGNATURE: [u64; 2] = [u64::from_le_bytes(*b"slabtier"), HEADER_VERSION];
/// The index of the word that holds the state key.
const KEY_WORD: usize = 2;

/// A hash of `numbers`.
pub fn digest(numbers: &[u64]) -> u64 {
    xxh3_64(numbers.as_bytes())
}

/// The state keys for one saved file or table.
pub(crate) struct StateKeys {
    /// The saved state is valid if it carries one of these keys.
    pub trusted: Vec<u64>,
    /// The key that this run writes.
    pub new: u64,
}

impl StateKeys {
    /// Whether `words` start with the signature and a trusted key.
    pub fn matches(&self, words: &[u64]) -> bool {
        words.starts_with(&SIGNATURE) && self.trusted.contains(&words[KEY_WORD])
    }

    /// Writes the signature and this run's key at the start of `words`. Call it last, once the rest
    /// of the state is valid.
    pub fn stamp(&self, words: &mut [u64]) {
        crate::raw::order_writes();
        words[..KEY_WORD].copy_from_slice(&SIGNATURE);
        words[KEY_WORD] = self.new;
    }
}
