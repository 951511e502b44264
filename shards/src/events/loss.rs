//! The causes for which the cache drops items.

/// Why items left the cache without being removed or replaced. Each cause but `Cleared` has a
/// `lost_…` counter in [`Stats`](crate::Stats).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Evicted from DRAM with no flash to go to.
    Evicted,
    /// The TTL had passed.
    Expired,
    /// The admission policy rejected the item.
    Rejected,
    /// The write budget was spent.
    OverBudget,
    /// Flash could not keep up with writes.
    FlashBusy,
    /// The item does not fit in a region.
    FlashTooLarge,
    /// Newer items needed the space on flash.
    FlashReclaimed,
    /// Another item displaced this one from the flash index.
    FlashIndex,
    /// A transfer failed, or flash was switched off.
    FlashError,
    /// Removed by `clear`. This is not counted as a loss.
    Cleared,
}

impl Loss {
    /// The warning to log, for a loss that different settings would avoid.
    #[inline]
    pub(super) fn warning(self) -> Option<&'static str> {
        Some(match self {
            Self::FlashBusy => {
                "flash cannot keep up, and items are dropped; admit fewer, or use a faster device"
            }
            Self::OverBudget => {
                "the write budget is spent, and items are dropped; admit fewer, or raise it"
            }
            Self::FlashTooLarge => {
                "items are too large for flash, and are dropped; raise region_bytes"
            }
            _ => return None,
        })
    }
}
