//! What lets a shard start warm: the record of a run, the rules that say whether what an earlier
//! run left can be trusted, and the files in which a shard's state lives.
//!
//! Every run has a random token. Each thing that is kept carries a key that is made from the token
//! and from all that gives its bytes their meaning, and is used only if that key is the expected one.

mod run;
mod shard_dir;
#[cfg(test)]
mod tests;
mod verdict;

use std::io;

pub use run::{Run, RunError, SavedPool};
pub use shard_dir::ShardDir;
pub use verdict::{ColdReason, Half, Verdict};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

use crate::FORMAT_VERSION;

/// The first two words of every file of a shard, and of its saved flash index.
pub(crate) const SIGNATURE: [u64; 2] = [u64::from_le_bytes(*b"slabtier"), FORMAT_VERSION as u64];
/// The word that follows them.
pub(crate) const KEY_WORD: usize = 2;

/// A hash of `numbers`.
pub fn digest(numbers: &[u64]) -> u64 {
    xxh3_64(numbers.as_bytes())
}

/// Fills its argument with a shard's saved flash index.
pub type ImageReader<'a> = &'a dyn Fn(&mut [u8]) -> io::Result<()>;

/// How one shard starts. By default that is empty, and nothing is kept.
#[derive(Clone, Default)]
pub struct Resume<'a> {
    /// Where its state lives, if in files.
    pub home: Option<ShardDir>,
    /// The tokens under which what it finds is good.
    pub trusted: &'a [u64],
    /// That of this run.
    pub token: u64,
    /// Random, and new at each attempt to start.
    pub nonce: u64,
    /// Tells its slice of the device from any other, and from what that was before a new label.
    pub slice_id: u64,
    /// Where its flash index is, if that was saved on the device.
    pub image: Option<ImageReader<'a>>,
    /// No earlier run has used a version or a chain's id from here on.
    pub first_serial: u64,
}

/// The keys that one kept thing may have, and the one that it is to have.
pub(crate) struct Keys {
    pub trusted: Vec<u64>,
    pub new: u64,
}

impl Resume<'_> {
    /// The keys of a thing whose bytes mean what they do because of `facts`.
    pub(crate) fn keys(&self, facts: &[u64]) -> Keys {
        let key = |token: &u64| digest(&[*token, digest(facts)]);
        Keys {
            trusted: self.trusted.iter().map(key).collect(),
            new: key(&self.token),
        }
    }
}

impl Keys {
    /// Whether `words` start with the signature and a trusted key.
    pub fn fit(&self, words: &[u64]) -> bool {
        words.starts_with(&SIGNATURE) && self.trusted.contains(&words[KEY_WORD])
    }

    /// Claims `words` for this run, once all else in them is as it should be.
    pub fn stamp(&self, words: &mut [u64]) {
        crate::raw::keep_order();
        words[..KEY_WORD].copy_from_slice(&SIGNATURE);
        words[KEY_WORD] = self.new;
    }
}

/// What a tier started with.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TierRecovery {
    /// The items that came back, counted as [`Stats`](crate::Stats) counts them.
    pub items: u64,
    /// Why some or all did not, other than the few that a kill catches on their way.
    pub cold: Option<ColdReason>,
}
