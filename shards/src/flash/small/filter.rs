//! The Bloom filter of one bucket. It is rebuilt whenever the bucket is written.

use crate::KeyHash;
use crate::item::key::Salt;

const PROBES: u32 = 4;

/// The byte offset and the mask of each bit that `hash` sets, in a filter of `bytes`.
#[inline]
fn bits(hash: KeyHash, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let mixed = hash.mixed(Salt::Filter);
    (0..PROBES).map(move |probe| {
        let bit = (usize::from((mixed >> (16 * probe)) as u16) * bytes * 8) >> 16;
        (bit / 8, 1 << (bit % 8))
    })
}

pub(super) fn add(filter: &mut [u8], hash: KeyHash) {
    bits(hash, filter.len()).for_each(|(byte, mask)| filter[byte] |= mask);
}

#[inline]
pub(super) fn may_hold(filter: &[u8], hash: KeyHash) -> bool {
    bits(hash, filter.len()).fold(true, |all, (byte, mask)| all & (filter[byte] & mask != 0))
}
