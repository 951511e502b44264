//! An engine's handle for reporting events. It updates both the shard's counters and the engine's
//! own.
//!
//! Switching flash off reports the loss of every item at once. What the engines do with those items
//! while flash is off is therefore not reported.

use std::rc::Rc;
use std::sync::Arc;

use crate::events::{Event, EventScope, Loss, ShardEvents};
use crate::stats::EngineCounters;

#[derive(Clone)]
pub(super) struct EngineMetrics {
    events: Rc<ShardEvents>,
    pub counters: Arc<EngineCounters>,
}

impl EngineMetrics {
    pub fn new(events: Rc<ShardEvents>) -> Self {
        Self {
            events,
            counters: Arc::default(),
        }
    }

    #[inline]
    fn is_on(&self) -> bool {
        self.events.counters.flash_shards_off.get() == 0
    }

    #[inline]
    pub fn note(&self, event: Event) {
        if self.is_on() {
            self.events.note(event);
        }
    }

    #[inline]
    pub fn has_listener(&self) -> bool {
        self.events.has_listener()
    }

    pub fn add_items(&self, items: usize) {
        if self.is_on() {
            self.events.counters.flash_items.add(items);
            self.counters.items.add(items);
        }
    }

    pub fn sub_items(&self, items: usize) {
        if self.is_on() {
            self.events.counters.flash_items.sub(items);
            self.counters.items.sub(items);
        }
    }

    /// Counts the loss of items whose keys are not known, and notifies the listener.
    pub fn lose(&self, scope: EventScope, loss: Loss, items: usize) {
        if self.is_on() {
            self.events.lose(scope, loss, items);
            self.count_for_engine(loss, items);
        }
    }

    /// Notifies the listener now of a loss whose items will be counted later.
    pub fn notify_before_count(&self, loss: Loss) {
        if self.is_on() {
            self.events.notify_unknown(loss);
        }
    }

    /// Counts a loss. The caller notifies the listener if necessary.
    pub fn count(&self, scope: EventScope, loss: Loss, items: usize) {
        if self.is_on() {
            self.events.count(scope, loss, items);
            self.count_for_engine(loss, items);
        }
    }

    /// Counts a loss for the engine only, because the caller counts it for the shard.
    pub fn count_for_engine(&self, loss: Loss, items: usize) {
        let counters = &self.counters;
        match loss {
            Loss::Expired => counters.lost_expired.add(items),
            Loss::FlashBusy => counters.lost_busy.add(items),
            Loss::FlashTooLarge => counters.lost_too_large.add(items),
            Loss::FlashReclaimed => counters.lost_reclaimed.add(items),
            Loss::FlashIndex => counters.lost_index.add(items),
            Loss::FlashError => counters.lost_error.add(items),
            _ => {}
        }
    }
}
