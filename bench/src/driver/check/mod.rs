//! Checks the values that a cache returns. `pattern` defines the bytes of each value, and `history`
//! tracks which versions of a key are stale.

mod history;
mod pattern;

use clap::ValueEnum;
use serde::Serialize;

use self::history::{ALL_VERSIONS, version_before};
pub use self::history::{KeyHistory, MAX_WRITERS, PendingWrite, WriteHistory};
pub use self::pattern::ValuePattern;
use crate::request::Request;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CheckLevel {
    /// Do not read values
    None,
    /// Check that every byte is one that was written for the key
    Bytes,
    /// Check the bytes, and also that the value is not stale
    History,
}

/// Whether `found` was written for the key of `request`. If the key has a history, `versions` gives
/// the oldest and the newest version that the value may have.
#[inline]
pub fn is_valid_value(
    pattern: &ValuePattern,
    request: &Request,
    versions: Option<(u32, u32)>,
    found: &[u8],
) -> bool {
    if versions.is_none() && request.tail_bytes == 0 {
        return pattern.matches(request.id, 0, found);
    }
    let (oldest, newest) = versions.unwrap_or((0, 0));
    let is_within = |steps: u32, part: &[u8]| {
        (0..steps + 1).any(|step| pattern.matches(request.id, version_before(newest, step), part))
    };
    let is_fresh = |part: &[u8]| is_within(version_before(newest, oldest), part);
    let Some((base, tails)) = found.split_at_checked(request.value_bytes as usize) else {
        return false;
    };
    if tails.is_empty() {
        return is_fresh(base);
    }
    // Each append is a write with its own version. Only the last part must be a fresh version.
    let tail_bytes = request.tail_bytes as usize;
    if !tails.len().is_multiple_of(tail_bytes) {
        return false;
    }
    let (earlier, last) = tails.split_at(tails.len() - tail_bytes);
    let steps = versions.map_or(0, |_| ALL_VERSIONS);
    let mut parts = earlier.chunks(tail_bytes).chain([base]);
    is_fresh(last) && parts.all(|part| is_within(steps, part))
}
