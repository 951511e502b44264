//! RAID0 striping: maps each offset in a volume to a member and an offset on that member.

use crate::buffer::PAGE_BYTES;

const LABEL_BYTES: u64 = PAGE_BYTES as u64;

/// The shape of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripes {
    /// How many members there are, at least 1.
    pub members: usize,
    /// How many bytes of each member are used, including its label.
    pub member_bytes: u64,
    /// How many consecutive bytes of the volume lie on one member: whole pages, at least one.
    pub stripe_bytes: u64,
}

/// A contiguous range of bytes on one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberRange {
    pub member: usize,
    pub offset: u64,
    pub len: usize,
}

impl Stripes {
    /// The whole pages that a member has after its label.
    fn data_bytes_per_member(&self) -> u64 {
        self.member_bytes.saturating_sub(LABEL_BYTES) / PAGE_BYTES as u64 * PAGE_BYTES as u64
    }

    /// The size of the volume.
    pub fn usable_bytes(&self) -> u64 {
        self.data_bytes_per_member()
            .saturating_mul(self.members as u64)
    }

    /// Locates the `len` bytes at `offset` in the volume. If they cross a stripe boundary, the
    /// result covers only the part in the first stripe.
    #[inline]
    pub(crate) fn locate(&self, offset: u64, len: usize) -> MemberRange {
        if self.members == 1 {
            return MemberRange {
                member: 0,
                offset: LABEL_BYTES + offset,
                len,
            };
        }
        // A row is one stripe from each member. The stripes of the last row may be shorter.
        let row_bytes = self.stripe_bytes * self.members as u64;
        let (row_start, in_row) = (offset / row_bytes * self.stripe_bytes, offset % row_bytes);
        let stripe_bytes = self
            .stripe_bytes
            .min(self.data_bytes_per_member() - row_start);
        let in_stripe = in_row % stripe_bytes;
        MemberRange {
            member: (in_row / stripe_bytes) as usize,
            offset: LABEL_BYTES + row_start + in_stripe,
            len: len.min((stripe_bytes - in_stripe) as usize),
        }
    }
}
