//! What a call keeps between its attempts. The state travels with the call's request, and dropping it on
//! any thread releases all that it holds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::chain::PartialChain;
use super::draft::Draft;
use crate::call::{Answer, AnswerContent, CallId, Found, Purpose};
use crate::flash::{ChecksumSeed, WalkTarget};
use crate::item::key::PoolId;
use crate::item::record::{Meta, StoredKey};
use crate::raw::{DraftChunk, SharedValue};
use crate::tiers::{DramCopy, ItemCopy, Turn};

/// A call that may take several attempts: its number, and its state.
pub struct Caller<'a> {
    /// The number that the call's answers will carry.
    pub id: CallId,
    /// What the call keeps between attempts.
    pub state: &'a mut CallState,
}

/// One range of a walk, while its places on flash are being read.
pub(crate) struct WalkStep {
    pub pool: PoolId,
    pub positions: RangeInclusive<u64>,
    /// The places on flash that may have keys of the range.
    pub places: Vec<ChecksumSeed>,
    /// Those that are still to be read, and the keys of those that have just been read.
    pub targets: Vec<WalkTarget>,
    pub read: Vec<(ChecksumSeed, Vec<StoredKey>)>,
    pub started_millis: u64,
    /// How many jobs the small-item engines had finished then.
    pub small_jobs: u64,
    /// Whether each key was unexpired when the step started, or `None` if its records do not tell.
    pub keys: BTreeMap<Vec<u8>, Option<bool>>,
}

impl WalkStep {
    /// Adds one record of a key. An older record of the key may still be on flash too.
    pub fn add(&mut self, key: StoredKey) {
        if key.pool == self.pool {
            let is_fresh = Some(key.expiry.is_none_or(|at| !at.is_due(self.started_millis)));
            let known = self.keys.entry(key.bytes).or_insert(is_fresh);
            known.take_if(|known| Some(*known) != is_fresh);
        }
    }
}

/// The state of one call.
#[derive(Default)]
pub struct CallState {
    /// How many of the call's waits have not been answered.
    pub(crate) waits: usize,
    /// What a read has just found for the key. Only the very next attempt may use it.
    pub(super) read_result: Option<Option<(SharedValue, Meta)>>,
    pub(super) has_used_flash: bool,
    pub(super) chain: PartialChain,
    /// The memory that an edit has reserved: for pieces by their number, and under `None` for the manifest.
    pub(super) reserved: BTreeMap<Option<u32>, DraftChunk>,
    /// The id of the chain that an edit turns its value into.
    pub(super) new_chain_id: Option<u64>,
    /// A draft that has only some of its pieces so far.
    pub(super) draft: Option<Draft>,
    /// The call's place among the updates of its key, until it has read the value.
    pub(super) update_turn: Option<Turn>,
    pub(crate) item_copy: ItemCopy,
    pub(crate) dram_copy: Option<DramCopy>,
    pub(crate) walk: Option<WalkStep>,
    /// Once the call's clear has started: whether the clear drops the items itself.
    pub(crate) clear_drops_items: Option<bool>,
}

impl CallState {
    /// Stores the answer to one of the call's waits. True if that was the last one.
    pub(crate) fn accept(&mut self, answer: Answer) -> bool {
        match (answer.waiter.purpose, answer.content) {
            (Purpose::Item, AnswerContent::Item(_, found)) => {
                self.read_result = Some(found.map(|found| (found.value.into_shared(), found.meta)));
            }
            (Purpose::Piece(nth), AnswerContent::Item(_, found)) => self.add_piece(nth, found),
            (Purpose::Keys, AnswerContent::Keys(place, keys)) => {
                if let Some(step) = &mut self.walk {
                    step.read.push((place, keys));
                }
            }
            (Purpose::Keys, _) => self.walk = None,
            _ => {}
        }
        self.waits -= 1;
        self.waits == 0
    }

    pub(super) fn add_piece(&mut self, nth: u32, found: Option<Found>) {
        self.chain
            .add(nth, found.map(|found| found.value.into_shared()));
    }
}
