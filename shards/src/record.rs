//! An item as it passes between tiers, and its encoding inside buckets and regions.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Expiry, MAX_KEY_BYTES};

const KEY_BYTES_MASK: u16 = 0x1fff;
const HAS_EXPIRY: u16 = 1 << 13;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHeader {
    /// The key's length, and which optional fields follow.
    shape: U16,
    value_bytes: U32,
}

/// An item's contents, borrowed from wherever they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Option<Expiry>,
}

impl<'a> Record<'a> {
    /// The bytes of the key and the value.
    pub fn payload_bytes(&self) -> usize {
        self.key.len() + self.value.len()
    }

    pub fn encoded_bytes(&self) -> usize {
        let optional = self.expiry.map_or(0, |_| Expiry::BYTES);
        size_of::<RecordHeader>() + optional + self.payload_bytes()
    }

    /// Fills `out`, which is [`encoded_bytes`](Self::encoded_bytes) long.
    pub fn encode(&self, mut out: &mut [u8]) {
        let mut put = |bytes: &[u8]| {
            let field = out.split_off_mut(..bytes.len());
            field.expect("the record fits").copy_from_slice(bytes);
        };
        let header = RecordHeader {
            shape: U16::new(self.key.len() as u16 | self.expiry.map_or(0, |_| HAS_EXPIRY)),
            value_bytes: U32::new(self.value.len() as u32),
        };
        put(header.as_bytes());
        if let Some(expiry) = self.expiry {
            put(&expiry.millis().to_le_bytes());
        }
        put(self.key);
        put(self.value);
    }

    /// The record at the start of `bytes`, which may be anything.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (header, mut rest) = RecordHeader::ref_from_prefix(bytes).ok()?;
        let shape = header.shape.get();
        let key_bytes = usize::from(shape & KEY_BYTES_MASK);
        if shape & !(KEY_BYTES_MASK | HAS_EXPIRY) != 0 || !(1..=MAX_KEY_BYTES).contains(&key_bytes)
        {
            return None;
        }
        let mut expiry = None;
        if shape & HAS_EXPIRY != 0 {
            let millis = U64::read_from_bytes(rest.split_off(..Expiry::BYTES)?).ok()?;
            expiry = Some(Expiry::at(millis.get()));
        }
        Some(Self {
            key: rest.split_off(..key_bytes)?,
            value: rest.split_off(..header.value_bytes.get() as usize)?,
            expiry,
        })
    }
}
