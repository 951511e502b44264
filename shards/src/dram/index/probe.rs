//! Where the index looks for a hash. The shard and direct readers both search this way.

use crate::KeyHash;
use crate::raw::{ChunkRef, IndexLine};

pub const SEGMENT_LINES: usize = 128;

/// The byte of a hash that its entry stores. Zero marks an empty slot.
#[inline]
pub fn tag_of(hash: KeyHash) -> u8 {
    (hash.0 as u8).max(1)
}

/// The line to probe after the one at `at`.
#[inline(always)]
fn next_line(at: usize) -> usize {
    (at & !(SEGMENT_LINES - 1)) | ((at + 1) % SEGMENT_LINES)
}

/// The lines to probe from `home`, in order.
#[inline]
pub fn probe(home: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(home), |&at| Some(next_line(at))).take(SEGMENT_LINES)
}

/// The line at which the search for `hash` starts, in a table of `used_lines` with this `mask`.
#[inline(always)]
pub fn home_in(hash: KeyHash, used_lines: usize, mask: usize) -> usize {
    let line = (hash.0 >> 8) as usize & mask;
    std::hint::select_unpredictable(line < used_lines, line, line & (mask >> 1))
}

/// Probes from `home` for the first entry with the tag of `hash` for which `accept` returns `Some`.
/// Returns the entry's line, its slot, and that result.
#[inline(always)]
pub fn locate<T>(
    lines: &[IndexLine],
    home: usize,
    hash: KeyHash,
    mut accept: impl FnMut(ChunkRef) -> Option<T>,
) -> Option<(usize, usize, T)> {
    let mut at = home;
    loop {
        let line = &lines[at];
        for slot in line.slots_tagged(tag_of(hash)) {
            if let Some(chunk) = line.chunk(slot)
                && let Some(accepted) = accept(chunk)
            {
                return Some((at, slot, accepted));
            }
        }
        at = next_line(at);
        if line.overflows() == 0 || at == home {
            return None;
        }
    }
}
