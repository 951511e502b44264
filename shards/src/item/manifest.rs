//! The manifest of a chain. A large value is stored as pieces, and the item under its key holds
//! only this description of them, in both tiers.

use crate::item::record::Kind;

/// The largest piece of a chain, including the piece's key and header.
pub(crate) const MAX_PIECE_BYTES: usize = 64 << 10;

/// Stored as four little-endian numbers of 8 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    /// Part of the key of each piece.
    pub id: u64,
    /// Changes with every edit of the value.
    pub revision: u64,
    /// The length of the whole value.
    pub len: usize,
    /// Every piece is this long, including the last.
    pub piece_bytes: usize,
}

impl Manifest {
    pub const BYTES: usize = 32;

    /// Decodes the `value` of an item of `kind`. `None` unless it is a valid manifest.
    #[inline]
    pub fn of(kind: Kind, value: &[u8]) -> Option<Self> {
        let (Kind::Chain, &[id, revision, len, piece_bytes]) = (kind, value.as_chunks().0) else {
            return None;
        };
        let [len, piece_bytes] = [len, piece_bytes].map(|size| u64::from_le_bytes(size) as usize);
        let is_sane = piece_bytes > 0 && u32::try_from(len.div_ceil(piece_bytes)).is_ok();
        is_sane.then(|| Self {
            id: u64::from_le_bytes(id),
            revision: u64::from_le_bytes(revision),
            len,
            piece_bytes,
        })
    }

    pub fn encode(self) -> [u8; Self::BYTES] {
        let numbers = [
            self.id,
            self.revision,
            self.len as u64,
            self.piece_bytes as u64,
        ];
        zerocopy::transmute!(numbers.map(u64::to_le_bytes))
    }

    /// The number of pieces.
    pub fn count(self) -> u32 {
        self.len.div_ceil(self.piece_bytes) as u32
    }
}
