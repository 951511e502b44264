//! The value that the server stores under a key: a header with memcached's metadata, followed by
//! the client's data. `docs/server.md` gives the layout.

use std::cell::Cell;
use std::time::Duration;

use slabtier::Update;

use crate::clock::{self, now_millis};

pub const MAX_HEADER_BYTES: usize = 29;

const FORMAT_VERSION: u8 = 1;
const VERSION_SHIFT: u32 = 5;
const HAS_FLAGS: u8 = 1;
const HAS_EXPIRY: u8 = 2;
const HAS_READ_TIME: u8 = 4;
const IS_STALE: u8 = 8;
const IS_CLAIMED: u8 = 16;

/// A CAS value is the time of the write in steps of this length, followed by `CAS_SHARD_BITS` bits
/// for the shard whose connection made the write.
const CAS_STEP_NANOS: u64 = 256;
const CAS_SHARD_BITS: u32 = 10;

/// Returns a CAS value that no other core and no earlier run has used, without any shared state.
pub fn new_cas(shard: usize) -> u64 {
    thread_local! {
        static LAST_STEP: Cell<u64> = const { Cell::new(0) };
    }
    LAST_STEP.set((LAST_STEP.get() + 1).max(clock::now().as_nanos() as u64 / CAS_STEP_NANOS));
    LAST_STEP.get() << CAS_SHARD_BITS | shard as u64
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Header {
    pub cas: u64,
    /// The opaque flags that the client stored with the item.
    pub flags: u32,
    pub expiry_millis: Option<u64>,
    /// When the item was last read by a meta get with the `h` or `l` flag.
    pub read_millis: Option<u64>,
    pub is_stale: bool,
    /// A client has been given the win token (`W`), so other clients need not reload the value.
    pub is_claimed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    pub header: Header,
    pub data: &'a [u8],
}

/// Takes an optional field from the front of `bytes`. The outer `None` means that `bytes` is too
/// short.
fn take_field<const N: usize>(bytes: &mut &[u8], is_present: bool) -> Option<Option<[u8; N]>> {
    if !is_present {
        return Some(None);
    }
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(Some(*field))
}

impl<'a> Entry<'a> {
    /// Returns `None` if `value` is not in this release's format.
    #[inline]
    pub fn decode(value: &'a [u8]) -> Option<Self> {
        let (&bits, mut data) = value
            .split_first()
            .filter(|(bits, _)| *bits >> VERSION_SHIFT == FORMAT_VERSION)?;
        let has = |bit: u8| bits & bit != 0;
        let header = Header {
            cas: u64::from_le_bytes(take_field(&mut data, true)??),
            flags: take_field(&mut data, has(HAS_FLAGS))?.map_or(0, u32::from_le_bytes),
            expiry_millis: take_field(&mut data, has(HAS_EXPIRY))?.map(u64::from_le_bytes),
            read_millis: take_field(&mut data, has(HAS_READ_TIME))?.map(u64::from_le_bytes),
            is_stale: has(IS_STALE),
            is_claimed: has(IS_CLAIMED),
        };
        Some(Self { header, data })
    }
}

impl Header {
    /// Encodes this header followed by the concatenation of `parts`.
    pub fn encode(&self, parts: &[&[u8]]) -> Vec<u8> {
        let bits = [
            (HAS_FLAGS, self.flags != 0),
            (HAS_EXPIRY, self.expiry_millis.is_some()),
            (HAS_READ_TIME, self.read_millis.is_some()),
            (IS_STALE, self.is_stale),
            (IS_CLAIMED, self.is_claimed),
        ];
        let bits = bits.into_iter().filter(|(_, is_set)| *is_set);
        let mut value = Vec::with_capacity(
            MAX_HEADER_BYTES + parts.iter().map(|part| part.len()).sum::<usize>(),
        );
        value.push(bits.fold(FORMAT_VERSION << VERSION_SHIFT, |all, (bit, _)| all | bit));
        value.extend(self.cas.to_le_bytes());
        if self.flags != 0 {
            value.extend(self.flags.to_le_bytes());
        }
        for millis in [self.expiry_millis, self.read_millis].into_iter().flatten() {
            value.extend(millis.to_le_bytes());
        }
        parts.iter().for_each(|part| value.extend_from_slice(part));
        value
    }

    /// The update that stores this header and `parts`, or that removes the key if the header's
    /// expiry time has already passed.
    pub fn store_or_remove(&self, parts: &[&[u8]]) -> Update {
        match self.expiry_millis.map(|at| at.saturating_sub(now_millis())) {
            Some(0) => Update::Remove,
            left => Update::SetWithTtl(
                self.encode(parts),
                left.map_or(Duration::MAX, Duration::from_millis),
            ),
        }
    }

    /// The remaining TTL, or -1 if the item never expires.
    pub fn seconds_left(&self) -> i64 {
        let left = |at: u64| at.saturating_sub(now_millis()).div_ceil(1000) as i64;
        self.expiry_millis.map_or(-1, left)
    }

    /// The time since the item's last recorded read, or since its write if no read was recorded.
    pub fn idle_seconds(&self) -> u64 {
        let written_millis = (self.cas >> CAS_SHARD_BITS) * CAS_STEP_NANOS / 1_000_000;
        now_millis().saturating_sub(self.read_millis.unwrap_or(written_millis)) / 1000
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_has_these_bytes() {
        let plain = Header {
            cas: 7,
            ..Header::default()
        };
        let full = Header {
            flags: 1,
            expiry_millis: Some(2),
            read_millis: Some(3),
            is_stale: true,
            is_claimed: true,
            ..plain
        };
        let values: [&[u8]; 2] = [
            b"\x20\x07\0\0\0\0\0\0\0data",
            b"\x3f\x07\0\0\0\0\0\0\0\x01\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0data",
        ];
        for (header, value) in [plain, full].into_iter().zip(values) {
            assert_eq!(header.encode(&[b"da", b"ta"]), value);
            assert_eq!(
                Entry::decode(value),
                Some(Entry {
                    header,
                    data: b"data"
                })
            );
            assert!((0..value.len() - 4).all(|len| Entry::decode(&value[..len]).is_none()));
        }
        assert_eq!(full.encode(&[]).len(), MAX_HEADER_BYTES);
        assert_eq!(Entry::decode(b"\x40\x07\0\0\0\0\0\0\0data"), None);
    }
}
