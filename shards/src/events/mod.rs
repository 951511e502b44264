//! Where every loss is booked under its cause. It keeps counts, tells the user's listener if there
//! is one, and for a test keeps a journal that says which items each loss took.

pub mod pool_names;
pub mod removal;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use crate::events::pool_names::PoolNames;
use crate::events::removal::{Cause, Listener, Removal};
use crate::item::record::{Kind, Record};
use crate::{Counters, KeyHash, PoolId};

/// Why items left without being removed or replaced. [`Stats`](crate::Stats) describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Loss {
    Evicted,
    Expired,
    Rejected,
    OverBudget,
    FlashBusy,
    FlashTooLarge,
    FlashReclaimed,
    FlashIndex,
    FlashError,
    /// Not a loss at all, but what a `clear` took.
    Cleared,
}

impl Loss {
    /// What an operator is told, of a loss that a change of settings would avoid.
    #[inline]
    fn cure(self) -> Option<&'static str> {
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

/// Whether a count has reached 1, or another power of 32. So a fault is traced at once, and then
/// ever more rarely.
#[inline]
fn is_milestone(before: u64, after: u64) -> bool {
    before.checked_ilog(32) != after.checked_ilog(32)
}

#[cold]
fn warn(in_this_shard: u64, message: &str) {
    tracing::warn!(in_this_shard, "{message}");
}

/// Which items an event is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventScope {
    /// The item with this hash.
    Item(KeyHash),
    /// The flash copy with this hash.
    Copy(KeyHash),
    /// The flash copy at this address in the regions.
    Entry(u64),
    /// The flash copies in this range of addresses: a region or a bucket.
    Range(u64, u64),
}

/// One line of the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The item with this hash was given this flash address.
    Placed(KeyHash, u64),
    /// The clean item with this hash was not written, on the word of the entry at this address.
    Kept(KeyHash, u64),
    /// This flash copy was taken to be outdated by a write to a key with this hash.
    Outdated(EventScope, KeyHash),
    /// These items were lost.
    Lost(EventScope, Loss),
}

pub(crate) struct ShardEvents {
    pub counters: Arc<Counters>,
    pub pools: PoolNames,
    journal: Option<RefCell<Vec<Event>>>,
    listener: Option<Listener>,
    /// While a shard starts and closes, no item is leaving as far as the listener is concerned.
    is_silent: Cell<bool>,
}

impl ShardEvents {
    pub fn new(counters: Arc<Counters>, journal: bool, listener: Option<Listener>) -> Self {
        Self {
            counters,
            pools: PoolNames::default(),
            listener,
            is_silent: Cell::new(false),
            journal: journal.then(RefCell::default),
        }
    }

    #[inline]
    pub fn note(&self, event: Event) {
        if let Some(journal) = &self.journal {
            journal.borrow_mut().push(event);
        }
    }

    pub fn set_silent(&self, is_silent: bool) {
        self.is_silent.set(is_silent);
    }

    #[inline]
    fn listener(&self) -> Option<&Listener> {
        self.listener.as_ref().filter(|_| !self.is_silent.get())
    }

    #[inline]
    pub fn has_listener(&self) -> bool {
        self.listener.is_some()
    }

    /// Tells the listener that the item with `key` has left the cache.
    #[inline]
    pub fn notify(&self, pool: PoolId, key: &[u8], cause: Cause) {
        if let Some(listener) = self.listener()
            && let Some(pool) = self.pools.name(pool)
        {
            listener.notify(&Removal::of(Some((&pool, key)), cause));
        }
    }

    /// Tells the listener that `record` has left the cache, unless it is only a piece.
    #[inline]
    pub fn notify_of(&self, record: &Record<'_>, loss: Loss) {
        if record.meta.kind != Kind::Piece {
            self.notify(record.pool, record.key, Cause::of(loss));
        }
    }

    /// Books the loss of items whose keys are not known.
    pub fn lose(&self, scope: EventScope, loss: Loss, items: usize) {
        self.count(scope, loss, items);
        if items > 0 {
            self.notify_of_unknown(loss);
        }
    }

    /// Tells the listener that items have left whose keys are not known.
    pub fn notify_of_unknown(&self, loss: Loss) {
        if let Some(listener) = self.listener() {
            listener.notify(&Removal::of(None, Cause::of(loss)));
        }
    }

    /// Books a loss, of which the caller tells the listener if need be.
    #[inline]
    pub fn count(&self, scope: EventScope, loss: Loss, items: usize) {
        let counters = &self.counters;
        let counter = match loss {
            Loss::Evicted => &counters.lost_evicted,
            Loss::Expired => &counters.lost_expired,
            Loss::Rejected => &counters.lost_rejected,
            Loss::OverBudget => &counters.lost_over_budget,
            Loss::FlashBusy => &counters.lost_flash_busy,
            Loss::FlashTooLarge => &counters.lost_flash_too_large,
            Loss::FlashReclaimed => &counters.lost_flash_reclaimed,
            Loss::FlashIndex => &counters.lost_flash_index,
            Loss::FlashError => &counters.lost_flash_error,
            Loss::Cleared => return,
        };
        let before = counter.get();
        counter.add(items);
        if let Some(cure) = loss.cure()
            && is_milestone(before, counter.get())
        {
            warn(counter.get(), cure);
        }
        self.note(Event::Lost(scope, loss));
    }

    /// Books an insert that failed, and so removed its key.
    pub fn count_failed_insert(&self) {
        let counter = &self.counters.failed_inserts;
        counter.add(1);
        if is_milestone(counter.get() - 1, counter.get()) {
            warn(
                counter.get(),
                "inserts fail, since items are too large or held ones pin the memory",
            );
        }
    }

    pub fn take_journal(&self) -> Vec<Event> {
        self.journal.as_ref().map(RefCell::take).unwrap_or_default()
    }
}
