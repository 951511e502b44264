//! The label in the first page of every member, laid out as in `docs/devices.md`. It records the
//! member's volume and position, and is the only page that is never encrypted.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::buffer::{IoBuf, PAGE_BYTES};
use crate::cipher::KeyCheck;
use crate::stripes::Stripes;

/// The format version that labels carry.
pub const LABEL_VERSION: u16 = 2;

const MAGIC: [u8; 8] = *b"slabtier";
const CHECKSUM_OFFSET: usize = PAGE_BYTES - 4;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredLabel {
    magic: [u8; 8],
    version: U16,
    reserved: U16,
    is_encrypted: U32,
    volume_id: U64,
    salt: U64,
    position: U32,
    members: U32,
    member_bytes: U64,
    stripe_bytes: U64,
    key_check: KeyCheck,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub version: u16,
    /// Identifies the volume. It is kept when the volume is relabelled, as long as any member is
    /// reused.
    pub volume_id: u64,
    /// Changes each time the volume's contents are given up, and is part of every encryption tweak.
    pub salt: u64,
    pub position: usize,
    pub stripes: Stripes,
    pub key_check: Option<KeyCheck>,
}

/// Why a page is not a label that this release can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LabelError {
    Foreign,
    Newer(u16),
    Damaged,
}

/// The checksum covers the whole page, since some tools write their signature into the first page
/// and leave the rest of it unchanged.
fn checksum(page: &IoBuf) -> [u8; 4] {
    crc32c::crc32c(&page[..CHECKSUM_OFFSET]).to_le_bytes()
}

impl Label {
    pub fn encode(&self) -> IoBuf {
        let stored = StoredLabel {
            magic: MAGIC,
            version: self.version.into(),
            reserved: U16::ZERO,
            is_encrypted: u32::from(self.key_check.is_some()).into(),
            volume_id: self.volume_id.into(),
            salt: self.salt.into(),
            position: (self.position as u32).into(),
            members: (self.stripes.members as u32).into(),
            member_bytes: self.stripes.member_bytes.into(),
            stripe_bytes: self.stripes.stripe_bytes.into(),
            key_check: self.key_check.unwrap_or_default(),
        };
        let mut page = IoBuf::new(PAGE_BYTES);
        page[..size_of::<StoredLabel>()].copy_from_slice(stored.as_bytes());
        let checksum = checksum(&page);
        page[CHECKSUM_OFFSET..].copy_from_slice(&checksum);
        page
    }

    pub fn decode(page: &IoBuf) -> Result<Self, LabelError> {
        let (stored, _) = StoredLabel::ref_from_prefix(page).map_err(|_| LabelError::Foreign)?;
        // The zeros in `reserved` distinguish a label from a text file that starts with "slabtier".
        if stored.magic != MAGIC || stored.reserved != 0 || stored.version == 0 {
            return Err(LabelError::Foreign);
        }
        if stored.version > LABEL_VERSION {
            return Err(LabelError::Newer(stored.version.get()));
        }
        if page[CHECKSUM_OFFSET..] != checksum(page) {
            return Err(LabelError::Damaged);
        }
        Ok(Self {
            version: stored.version.get(),
            volume_id: stored.volume_id.get(),
            salt: stored.salt.get(),
            position: stored.position.get() as usize,
            stripes: Stripes {
                members: stored.members.get() as usize,
                member_bytes: stored.member_bytes.get(),
                stripe_bytes: stored.stripe_bytes.get(),
            },
            key_check: (stored.is_encrypted != 0).then_some(stored.key_check),
        })
    }
}
