//! What each key must hold. A hit must be the last value written, and unexpired. A miss of a
//! stored key must follow a loss that the shard recorded for that very item, and is final.

use std::collections::BTreeMap;
use std::rc::Rc;

use slabtier_shards::{Cause, Event, EventScope, KeyHash, Loss, Version};

#[derive(Clone)]
pub struct Stored {
    pub value: Rc<[u8]>,
    pub expires_at: Option<u64>,
    /// If it may be a chain, the step at which its first piece may have been stored.
    pub chain_since: Option<u64>,
    /// The version, once a read has shown it.
    pub version: Option<Version>,
}

impl Stored {
    fn is_expired(&self, now_millis: u64) -> bool {
        self.expires_at.is_some_and(|at| now_millis >= at)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Excuse {
    None,
    /// The loss excuses a miss until the item is seen in DRAM again.
    Lost,
    /// The loss excuses a miss until the item is written again, because the shard cannot tell that this copy has gone.
    Hidden,
}

struct KeyState {
    shard: usize,
    /// Another key has the same hash.
    is_shared: bool,
    stored: Option<Stored>,
    /// Every item that the key has had, any of which a checkpoint may bring back.
    history: Vec<Stored>,
    address: Option<u64>,
    excuse: Excuse,
    written_at: u64,
    /// The last write left the key without an item.
    is_removed: bool,
    /// A clear has been under way since the item was written.
    may_be_cleared: bool,
    newest_version: u64,
}

#[derive(Default)]
struct ShardState {
    /// The last step at which a piece may have been lost.
    piece_lost_at: u64,
    clears: usize,
    clear_started_at: u64,
}

pub struct Model {
    keys: Vec<KeyState>,
    by_hash: BTreeMap<KeyHash, Vec<usize>>,
    shards: [ShardState; 3],
    /// The number of attempts so far, which serves as logical time.
    pub step: u64,
    has_listener: bool,
    has_pieces: bool,
    /// The last step at which the listener was told of a loss without keys.
    unknown_loss_at: u64,
}

impl Model {
    /// `keys` gives the shard and the hash of each key.
    pub fn new(keys: &[(usize, KeyHash)], has_listener: bool, has_pieces: bool) -> Self {
        let mut by_hash: BTreeMap<KeyHash, Vec<usize>> = BTreeMap::new();
        for (key, (_, hash)) in keys.iter().enumerate() {
            by_hash.entry(*hash).or_default().push(key);
        }
        let new_state = |(shard, hash): &(usize, KeyHash)| KeyState {
            shard: *shard,
            is_shared: by_hash[hash].len() > 1,
            stored: None,
            history: Vec::new(),
            address: None,
            excuse: Excuse::None,
            written_at: 0,
            is_removed: false,
            may_be_cleared: false,
            newest_version: 0,
        };
        Self {
            keys: keys.iter().map(new_state).collect(),
            by_hash,
            shards: Default::default(),
            step: 1,
            has_listener,
            has_pieces,
            unknown_loss_at: 0,
        }
    }

    pub fn stored(&self, key: usize) -> Option<Stored> {
        self.keys[key].stored.clone()
    }

    /// Records a write that replaces or removes the key's item.
    pub fn write(&mut self, key: usize, stored: Option<Stored>) {
        self.check_told(key);
        self.change(key, stored);
    }

    /// Records an edit, after which the key still has the same item.
    pub fn change(&mut self, key: usize, stored: Option<Stored>) {
        let state = &mut self.keys[key];
        state.is_removed = stored.is_none();
        state.history.extend(stored.clone());
        (state.stored, state.address, state.excuse) = (stored, None, Excuse::None);
        (state.written_at, state.may_be_cleared) = (self.step, self.shards[state.shard].clears > 0);
    }

    /// Whether the key has been written, or its shard cleared, since `step`.
    pub fn is_written_since(&self, key: usize, step: u64) -> bool {
        let state = &self.keys[key];
        state
            .written_at
            .max(self.shards[state.shard].clear_started_at)
            > step
    }

    /// Checks that `key` may be found now, and returns what it must hold.
    pub fn hit(&mut self, key: usize, now_millis: u64, is_in_dram: bool) -> Stored {
        let state = &mut self.keys[key];
        let stored = state.stored.clone();
        let stored = stored.unwrap_or_else(|| panic!("key {key} came back after it had gone"));
        assert!(!stored.is_expired(now_millis), "key {key} outlived its TTL");
        if is_in_dram && state.excuse == Excuse::Lost {
            state.excuse = Excuse::None;
        }
        stored
    }

    /// Checks the version that a hit has: the same as before, or for a new value a new one.
    pub fn saw_version(&mut self, key: usize, version: Version) {
        let state = &mut self.keys[key];
        match state.stored.as_mut().unwrap().version.replace(version) {
            Some(before) => assert_eq!(version, before, "key {key} changed its version"),
            None => assert!(
                u64::from(version) > state.newest_version,
                "key {key} reused a version"
            ),
        }
        state.newest_version = version.into();
    }

    /// Checks that `key` was not removed for good before `step`.
    pub fn check_not_removed(&self, key: usize, step: u64) {
        let state = &self.keys[key];
        assert!(
            !state.is_removed || state.written_at >= step,
            "key {key} is listed after its removal"
        );
    }

    /// Checks that `key` may be missing now.
    pub fn check_absent(&self, key: usize, now_millis: u64) {
        let state = &self.keys[key];
        if let Some(stored) = &state.stored {
            let piece_lost_at = self.shards[state.shard].piece_lost_at;
            let is_excused = stored.is_expired(now_millis)
                || state.excuse != Excuse::None
                || state.may_be_cleared
                || stored
                    .chain_since
                    .is_some_and(|since| piece_lost_at >= since);
            assert!(is_excused, "key {key} missed with no recorded cause");
        }
    }

    pub fn miss(&mut self, key: usize, now_millis: u64) {
        self.check_absent(key, now_millis);
        self.check_told(key);
        self.keys[key].stored = None;
    }

    /// Checks that the listener knows that the key's item has gone.
    fn check_told(&self, key: usize) {
        let state = &self.keys[key];
        let may_be_unknown =
            self.unknown_loss_at >= state.written_at || state.excuse == Excuse::Hidden;
        assert!(
            !self.has_listener || state.stored.is_none() || may_be_unknown,
            "nobody was told that key {key} left"
        );
    }

    /// Records a notification. The item must be gone, and must not be reported twice.
    pub fn notified(&mut self, key: Option<usize>, cause: Cause, now_millis: u64) {
        let Some(key) = key else {
            self.unknown_loss_at = self.step;
            return;
        };
        let stored = self.keys[key].stored.take();
        let stored = stored
            .unwrap_or_else(|| panic!("told that key {key} left ({cause:?}), which was not there"));
        assert!(cause != Cause::Expired || stored.is_expired(now_millis));
    }

    fn keys_of(&mut self, shard: usize) -> impl Iterator<Item = &mut KeyState> {
        self.keys
            .iter_mut()
            .filter(move |state| state.shard == shard)
    }

    /// Records the start of a clear. It drops items itself only if there is no listener.
    pub fn start_clear(&mut self, shard: usize) {
        self.shards[shard].clear_started_at = self.step;
        if !self.has_listener {
            self.shards[shard].clears += 1;
            self.keys_of(shard)
                .for_each(|state| state.may_be_cleared = true);
        }
    }

    /// No clear outlasts its process, and the listener is told nothing while that ends.
    pub fn end_process(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.clears = 0);
        self.unknown_loss_at = self.step;
    }

    /// Lets `key` have any of its earlier items, until it is [recalled](Self::recall).
    pub fn doubt(&mut self, key: usize) {
        self.change(key, None);
        let state = &mut self.keys[key];
        // An expired item may miss, and the listener may hear of it for any cause.
        state.stored = state.history.last().map(|last| Stored {
            expires_at: Some(0),
            ..last.clone()
        });
        (state.newest_version, state.is_removed) = (0, false);
    }

    /// Checks the value and the expiry that were `found` for a key in [doubt](Self::doubt), and keeps to them.
    pub fn recall(&mut self, key: usize, found: Option<(&[u8], Option<u64>)>) {
        let state = &mut self.keys[key];
        assert!(
            found.is_none() || state.stored.is_some(),
            "key {key} came back after it had gone"
        );
        state.stored = found.map(|found| {
            let mut history = state.history.iter();
            let earlier =
                history.rfind(|earlier| (&earlier.value[..], earlier.expires_at) == found);
            earlier
                .unwrap_or_else(|| panic!("key {key} never had this item"))
                .clone()
        });
        self.excuse(key);
    }

    /// Lets `key` miss until it is written again.
    pub fn excuse(&mut self, key: usize) {
        self.keys[key].excuse = Excuse::Hidden;
    }

    /// Lets every present chain miss until it is written again.
    pub fn excuse_pieces(&mut self) {
        self.shards
            .iter_mut()
            .for_each(|shard| shard.piece_lost_at = self.step);
    }

    pub fn end_clear(&mut self, shard: usize, started_at: u64) {
        self.shards[shard].clears -= 1;
        let older = self
            .keys_of(shard)
            .filter(|state| state.written_at < started_at);
        older.for_each(|state| state.stored = None);
    }

    /// The keys of `shard` that have not been written since `step`.
    pub fn settled_keys(&self, shard: usize, step: u64) -> impl Iterator<Item = usize> {
        (0..self.keys.len())
            .filter(move |&key| self.keys[key].shard == shard && self.keys[key].written_at < step)
    }

    fn keys_in(&self, shard: usize, scope: EventScope) -> Vec<usize> {
        let addresses = match scope {
            EventScope::Item(hash) | EventScope::Copy(hash) => {
                return self.by_hash.get(&hash).cloned().unwrap_or_default();
            }
            EventScope::Entry(address) => address..address + 1,
            EventScope::Range(start, end) => start..end,
        };
        let is_inside = |state: &KeyState| state.address.is_some_and(|at| addresses.contains(&at));
        let keys = 0..self.keys.len();
        keys.filter(|&key| self.keys[key].shard == shard && is_inside(&self.keys[key]))
            .collect()
    }

    /// Records one event of `shard`.
    pub fn note(&mut self, shard: usize, event: Event, is_in_dram: impl Fn(usize) -> bool) {
        // Pieces have keys of the shard's own, so the model follows them only as a whole.
        let is_piece = |hash: KeyHash| !self.by_hash.contains_key(&hash);
        let collides = self.by_hash.len() < self.keys.len();
        let may_cost_a_piece = match event {
            Event::Lost(EventScope::Item(hash) | EventScope::Copy(hash), _) => {
                collides || is_piece(hash)
            }
            Event::Lost(..) | Event::Invalidated(EventScope::Entry(_), _) => true,
            Event::Placed(..) | Event::Kept(..) | Event::Invalidated(..) => collides,
        };
        if may_cost_a_piece {
            self.shards[shard].piece_lost_at = self.step;
        }
        // So a key can also share its hash with a piece.
        let has_pieces = self.has_pieces;
        let is_shared = |state: &KeyState| state.is_shared || (collides && has_pieces);
        let (scope, excuse) = match event {
            Event::Placed(hash, _) | Event::Kept(hash, _) if is_piece(hash) => return,
            Event::Placed(hash, address) => {
                for &key in &self.by_hash[&hash] {
                    let state = &mut self.keys[key];
                    state.address = Some(address);
                    // Flash holds one item for a hash, so this one may have displaced another.
                    state.excuse = if is_shared(state) {
                        Excuse::Hidden
                    } else {
                        Excuse::None
                    };
                }
                return;
            }
            Event::Kept(hash, address) => {
                let is_its_own = |&key: &usize| self.keys[key].address == Some(address);
                if self.by_hash[&hash].iter().all(is_its_own) {
                    return;
                }
                (EventScope::Item(hash), Excuse::Lost)
            }
            Event::Invalidated(scope, hash) => {
                // A write excuses the loss of the keys that flash confuses with its own, and of no others.
                for key in self.keys_in(shard, scope) {
                    if is_shared(&self.keys[key])
                        || self.by_hash.get(&hash).is_none_or(|keys| *keys != [key])
                    {
                        self.keys[key].excuse = Excuse::Hidden;
                    }
                }
                return;
            }
            // Only the clock excuses an expiry.
            Event::Lost(_, Loss::Expired) => return,
            // The shard knows that switching flash off has cost every copy.
            Event::Lost(scope @ EventScope::Range(0, u64::MAX), _) => (scope, Excuse::Lost),
            Event::Lost(
                scope @ EventScope::Range(..),
                Loss::FlashBusy | Loss::FlashError | Loss::FlashIndex,
            ) => (scope, Excuse::Hidden),
            Event::Lost(scope, _) => (scope, Excuse::Lost),
        };
        for key in self.keys_in(shard, scope) {
            // An item in DRAM must outlive its flash copy.
            if excuse == Excuse::Hidden || matches!(scope, EventScope::Item(_)) || !is_in_dram(key)
            {
                self.keys[key].excuse = self.keys[key].excuse.max(excuse);
            }
        }
    }
}
