//! Where a shard reports what happens to its items. [`ShardEvents`] counts losses by cause, logs
//! warnings, notifies the removal listener, and in the simulator keeps a journal.

mod journal;
mod loss;
pub mod pool_names;
pub mod removal;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

pub use journal::{Event, EventScope};
pub use loss::Loss;
use pool_names::PoolNames;
use removal::{Cause, Listener, Removal};

use crate::PoolId;
use crate::item::record::{Kind, Record};
use crate::stats::Counters;

/// Whether a count has just reached 1 or another power of 32. A problem is thus logged at once, and
/// then more and more rarely.
#[inline]
fn should_warn(before: u64, after: u64) -> bool {
    before.checked_ilog(32) != after.checked_ilog(32)
}

#[cold]
fn warn(in_this_shard: u64, message: &str) {
    tracing::warn!(in_this_shard, "{message}");
}

/// The counters, listener and journal that all parts of one shard share.
pub(crate) struct ShardEvents {
    pub counters: Arc<Counters>,
    pub pools: PoolNames,
    journal: Option<RefCell<Vec<Event>>>,
    listener: Option<Listener>,
    /// Suppresses notifications while the shard starts and closes. The listener is not told of
    /// items that are dropped then.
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

    /// Appends `event` to the journal, if there is one.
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

    /// Notifies the listener that the item with `key` has left the cache.
    #[inline]
    pub fn notify(&self, pool: PoolId, key: &[u8], cause: Cause) {
        if let Some(listener) = self.listener()
            && let Some(pool) = self.pools.name(pool)
        {
            listener.notify(&Removal::of(Some((&pool, key)), cause));
        }
    }

    /// Notifies the listener that `record` has left the cache, unless it is a piece of a chain.
    #[inline]
    pub fn notify_record(&self, record: &Record<'_>, loss: Loss) {
        if record.meta.kind != Kind::Piece {
            self.notify(record.pool, record.key, Cause::of(loss));
        }
    }

    /// Counts the loss of items whose keys are unknown, and notifies the listener.
    pub fn lose(&self, scope: EventScope, loss: Loss, items: usize) {
        self.count(scope, loss, items);
        if items > 0 {
            self.notify_unknown(loss);
        }
    }

    /// Notifies the listener that items with unknown keys have left the cache.
    pub fn notify_unknown(&self, loss: Loss) {
        if let Some(listener) = self.listener() {
            listener.notify(&Removal::of(None, Cause::of(loss)));
        }
    }

    /// Counts a loss and adds it to the journal. Notifying the listener is left to the caller.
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
        if let Some(warning) = loss.warning()
            && should_warn(before, counter.get())
        {
            warn(counter.get(), warning);
        }
        self.note(Event::Lost(scope, loss));
    }

    /// Counts an insert that the shard could not store, and that therefore removed its key.
    pub fn count_failed_insert(&self) {
        let counter = &self.counters.failed_inserts;
        counter.add(1);
        if should_warn(counter.get() - 1, counter.get()) {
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
