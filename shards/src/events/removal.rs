//! The removal listener, and what it receives when an item leaves the cache.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::loss::Loss;

/// Why an item left the cache, from [`Removal::cause`].
#[doc(alias = "RemovalCause", alias = "DestructorContext")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The item was removed by a call, including `clear`, or by a failed write to its key.
    Removed,
    /// Another value was stored under the item's key.
    Replaced,
    /// The cache found that the item's TTL had passed.
    Expired,
    /// The item was dropped to make room, and no tier kept it. This includes items that were not
    /// admitted to flash.
    Evicted,
    /// The item was lost to an error of the flash device.
    Failed,
}

impl Cause {
    pub(crate) fn of(loss: Loss) -> Self {
        match loss {
            Loss::Cleared => Self::Removed,
            Loss::Expired => Self::Expired,
            Loss::FlashError => Self::Failed,
            Loss::Evicted
            | Loss::Rejected
            | Loss::OverBudget
            | Loss::FlashBusy
            | Loss::FlashTooLarge
            | Loss::FlashReclaimed
            | Loss::FlashIndex => Self::Evicted,
        }
    }
}

/// What the listener given to `Builder::on_removal` receives: an item that has left the cache
/// altogether, or a loss of items whose keys are unknown. A move from DRAM to flash is not a
/// removal.
#[derive(Clone, Copy, Debug)]
pub struct Removal<'a> {
    /// The name of the item's pool, and its key.
    item: Option<(&'a str, &'a [u8])>,
    cause: Cause,
}

impl<'a> Removal<'a> {
    pub(crate) fn of(item: Option<(&'a str, &'a [u8])>, cause: Cause) -> Self {
        Self { item, cause }
    }

    /// The item's key.
    ///
    /// This is `None` if part of flash was lost without being read, such as a damaged bucket or a
    /// dead device. Every item that was stored only there has then left the cache.
    pub fn key(&self) -> Option<&'a [u8]> {
        self.item.map(|(_, key)| key)
    }

    /// The name of the item's pool, or `None` if [`key`](Self::key) is `None`.
    pub fn pool(&self) -> Option<&'a str> {
        self.item.map(|(pool, _)| pool)
    }

    /// Why the item left the cache.
    pub fn cause(&self) -> Cause {
        self.cause
    }
}

/// The user's removal listener. Its panics are caught and logged.
#[derive(Clone)]
pub struct Listener(pub Arc<dyn Fn(&Removal<'_>) + Send + Sync>);

impl Listener {
    pub(crate) fn notify(&self, removal: &Removal<'_>) {
        if catch_unwind(AssertUnwindSafe(|| self.0(removal))).is_err() {
            tracing::warn!("the removal listener panicked");
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Listener")
    }
}
