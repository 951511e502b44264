//! An item as it passes between tiers, and its encoding inside buckets and regions.

use std::num::NonZeroU32;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::raw::copy_value;
use crate::{Expiry, Key, KeyHash, KeyHasher, MAX_KEY_BYTES, PoolId};

const KEY_BYTES_MASK: u16 = 0x1fff;
const HAS_EXPIRY: u16 = 1 << 13;
const HAS_VERSION: u16 = 1 << 14;
const HAS_POOL: u16 = 1 << 15;
const POOL_BYTES: usize = 4;
const KIND_SHIFT: u32 = 24;
/// The size of each optional field.
pub(crate) const FIELD_BYTES: usize = 8;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordPrefix {
    /// The key's length, and which optional fields follow.
    shape: U16,
    /// The value's length, and above it the kind.
    value: U32,
}

impl RecordPrefix {
    fn key_bytes(&self) -> usize {
        usize::from(self.shape.get() & KEY_BYTES_MASK)
    }

    fn value_bytes(&self) -> usize {
        self.value.get() as usize % (1 << KIND_SHIFT)
    }
}

/// What a record's value is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An item's whole value.
    #[default]
    Whole,
    /// The manifest of an item whose value is in pieces.
    Chain,
    /// One piece of a chain, under a key that the shard makes.
    Piece,
}

/// Identifies one write of one key. No earlier or later write of that key has the same version.
#[doc(alias = "cas")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(u64);

impl From<Version> for u64 {
    fn from(version: Version) -> Self {
        version.0
    }
}

impl From<u64> for Version {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

/// All that a record has besides its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meta {
    pub kind: Kind,
    pub expiry: Option<Expiry>,
    pub version: Option<Version>,
}

impl Meta {
    /// For a piece of the chain whose key has the hash `owner`. A piece has no version, so that field
    /// holds the hash.
    pub fn piece_of(owner: KeyHash) -> Self {
        Self {
            kind: Kind::Piece,
            expiry: None,
            version: Some(Version(owner.0)),
        }
    }

    /// For a piece, the hash of its chain's key. The pieces of format 1 do not have it.
    #[inline]
    pub fn owner(self) -> Option<KeyHash> {
        (self.version.filter(|_| self.kind == Kind::Piece)).map(|version| KeyHash(version.0))
    }

    /// The optional fields that are present, in their stored order.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = [u8; FIELD_BYTES]> {
        let fields = [self.expiry.map(Expiry::millis), self.version.map(u64::from)];
        fields.into_iter().flatten().map(u64::to_le_bytes)
    }

    /// Reads the optional fields from the start of `bytes`, and advances `bytes` past them.
    #[inline]
    pub fn read(
        kind: Kind,
        [has_expiry, has_version]: [bool; 2],
        bytes: &mut &[u8],
    ) -> Option<Self> {
        let mut field = |is_present: bool| match is_present {
            true => Some(Some(u64::from_le_bytes(
                bytes.split_off(..FIELD_BYTES)?.try_into().ok()?,
            ))),
            false => Some(None),
        };
        Some(Self {
            kind,
            expiry: field(has_expiry)?.map(Expiry::at),
            version: field(has_version)?.map(Version),
        })
    }
}

/// An item's contents, borrowed from wherever they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub pool: PoolId,
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub meta: Meta,
}

impl<'a> Record<'a> {
    /// Hashes the record's key.
    #[inline]
    pub fn key(&self, hasher: &KeyHasher) -> Key<'a> {
        hasher.key_in(self.pool, self.key)
    }

    #[inline]
    pub fn is_of(&self, key: Key<'_>) -> bool {
        self.pool == key.pool && self.key == key.bytes
    }

    /// The encoded id of the pool. Records of the default pool store none.
    fn stored_pool(&self) -> Option<[u8; POOL_BYTES]> {
        (self.pool != PoolId::DEFAULT).then(|| self.pool.0.to_le_bytes())
    }

    /// The bytes of the key and the value.
    pub fn payload_bytes(&self) -> usize {
        self.key.len() + self.value.len()
    }

    pub fn encoded_bytes(&self) -> usize {
        size_of::<RecordPrefix>()
            + self.stored_pool().map_or(0, |_| POOL_BYTES)
            + self.meta.fields().count() * FIELD_BYTES
            + self.payload_bytes()
    }

    /// Fills `out`, which is [`encoded_bytes`](Self::encoded_bytes) long.
    pub fn encode(&self, mut out: &mut [u8]) {
        let mut put = |bytes: &[u8]| {
            let field = out.split_off_mut(..bytes.len());
            field.expect("the record fits").copy_from_slice(bytes);
        };
        let optional = self.meta.expiry.map_or(0, |_| HAS_EXPIRY)
            | self.meta.version.map_or(0, |_| HAS_VERSION)
            | self.stored_pool().map_or(0, |_| HAS_POOL);
        let header = RecordPrefix {
            shape: U16::new(self.key.len() as u16 | optional),
            value: U32::new(self.value.len() as u32 | (self.meta.kind as u32) << KIND_SHIFT),
        };
        put(header.as_bytes());
        self.stored_pool().iter().for_each(|pool| put(pool));
        self.meta.fields().for_each(|field| put(&field));
        put(self.key);
        copy_value(out, self.value);
    }

    pub fn to_encoded(self) -> Vec<u8> {
        let mut encoded = vec![0; self.encoded_bytes()];
        self.encode(&mut encoded);
        encoded
    }

    /// The length of the record at the start of `bytes` according to its header, which is not
    /// checked.
    pub fn claimed_bytes(bytes: &[u8]) -> Option<usize> {
        let (header, _) = RecordPrefix::ref_from_prefix(bytes).ok()?;
        let fields = (header.shape.get() & (HAS_EXPIRY | HAS_VERSION)).count_ones() as usize;
        Some(
            size_of::<RecordPrefix>()
                + usize::from(header.shape.get() & HAS_POOL != 0) * POOL_BYTES
                + fields * FIELD_BYTES
                + header.key_bytes()
                + header.value_bytes(),
        )
    }

    /// Decodes the record at the start of `bytes`, which may be anything. `None` if it is not
    /// valid.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (header, mut rest) = RecordPrefix::ref_from_prefix(bytes).ok()?;
        let shape = header.shape.get();
        let pool = match shape & HAS_POOL {
            0 => PoolId::DEFAULT,
            _ => PoolId(
                NonZeroU32::new(
                    U32::read_from_bytes(rest.split_off(..POOL_BYTES)?)
                        .ok()?
                        .get(),
                )?
                .get(),
            ),
        };
        if !(1..=MAX_KEY_BYTES).contains(&header.key_bytes()) {
            return None;
        }
        let kind = *[Kind::Whole, Kind::Chain, Kind::Piece]
            .get((header.value.get() >> KIND_SHIFT) as usize)?;
        Some(Self {
            pool,
            meta: Meta::read(
                kind,
                [HAS_EXPIRY, HAS_VERSION].map(|bit| shape & bit != 0),
                &mut rest,
            )?,
            key: rest.split_off(..header.key_bytes())?,
            value: rest.split_off(..header.value_bytes())?,
        })
    }
}

/// What a walk needs of a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoredKey {
    pub pool: PoolId,
    pub bytes: Vec<u8>,
    pub expiry: Option<Expiry>,
}

impl From<Record<'_>> for StoredKey {
    fn from(record: Record<'_>) -> Self {
        Self {
            pool: record.pool,
            bytes: record.key.to_vec(),
            expiry: record.meta.expiry,
        }
    }
}
