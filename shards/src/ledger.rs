//! Where every loss is booked under its cause. Production keeps counts; a test can also keep a
//! journal that says which items each loss took.

use std::cell::RefCell;
use std::sync::Arc;

use crate::{Counters, KeyHash};

/// Why items left without being removed or replaced. [`Stats`](crate::Stats) describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Loss {
    Evicted,
    Expired,
    FlashBusy,
    FlashTooLarge,
    FlashReclaimed,
    FlashIndex,
    FlashError,
}

/// Which items an event is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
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
    Outdated(Scope, KeyHash),
    /// These items were lost.
    Lost(Scope, Loss),
}

pub(crate) struct Ledger {
    pub counters: Arc<Counters>,
    journal: Option<RefCell<Vec<Event>>>,
}

impl Ledger {
    pub fn new(counters: Arc<Counters>, journal: bool) -> Self {
        Self {
            counters,
            journal: journal.then(RefCell::default),
        }
    }

    #[inline]
    pub fn note(&self, event: Event) {
        if let Some(journal) = &self.journal {
            journal.borrow_mut().push(event);
        }
    }

    #[inline]
    pub fn lose(&self, scope: Scope, loss: Loss, items: usize) {
        let counters = &self.counters;
        let counter = match loss {
            Loss::Evicted => &counters.lost_evicted,
            Loss::Expired => &counters.lost_expired,
            Loss::FlashBusy => &counters.lost_flash_busy,
            Loss::FlashTooLarge => &counters.lost_flash_too_large,
            Loss::FlashReclaimed => &counters.lost_flash_reclaimed,
            Loss::FlashIndex => &counters.lost_flash_index,
            Loss::FlashError => &counters.lost_flash_error,
        };
        counter.add(items);
        self.note(Event::Lost(scope, loss));
    }

    pub fn take_journal(&self) -> Vec<Event> {
        self.journal.as_ref().map(RefCell::take).unwrap_or_default()
    }
}
