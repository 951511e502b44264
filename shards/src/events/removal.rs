//! What the user's listener is told when an item leaves the cache.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::Loss;

/// Why an item left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// It was removed: by a call, by `clear`, or by a write that failed.
    Removed,
    /// Another value was stored under its key.
    Replaced,
    /// It was found to have outlived its TTL.
    Expired,
    /// There was no room for it in any tier.
    Evicted,
    /// The flash device failed.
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

/// An item that has left the cache as a whole, or a loss of items whose keys cannot be known.
#[derive(Clone, Copy, Debug)]
pub struct Removal<'a> {
    /// Its pool's name and its key.
    item: Option<(&'a str, &'a [u8])>,
    cause: Cause,
}

impl<'a> Removal<'a> {
    pub(crate) fn of(item: Option<(&'a str, &'a [u8])>, cause: Cause) -> Self {
        Self { item, cause }
    }

    /// The item's key. It is `None` where part of flash was lost unread, such as a damaged bucket
    /// or a dead device; any item that was only there has then left.
    pub fn key(&self) -> Option<&'a [u8]> {
        self.item.map(|(_, key)| key)
    }

    /// The name of the item's pool, if its key is known.
    pub fn pool(&self) -> Option<&'a str> {
        self.item.map(|(pool, _)| pool)
    }

    /// Why it left.
    pub fn cause(&self) -> Cause {
        self.cause
    }
}

/// The user's function.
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
