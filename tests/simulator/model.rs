//! What each key must hold. A hit must be the last value written, and unexpired. A miss of a
//! stored key must follow a loss that the shard recorded for that very item, and is final.

use std::collections::BTreeMap;
use std::ops::Range;

use slabtier_shards::{Event, KeyHash, Loss, Scope};

#[derive(Clone, Debug)]
pub struct Stored {
    /// Where the value is in the pool of random bytes.
    pub value: Range<usize>,
    pub expires_at: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Excuse {
    None,
    /// Good until the item is seen in DRAM again.
    Lost,
    /// Good until the item is written again: the shard cannot tell that this copy has gone.
    Hidden,
}

#[derive(Debug)]
struct KeyState {
    shard: usize,
    /// Another key has the same hash.
    is_shared: bool,
    stored: Option<Stored>,
    address: Option<u64>,
    excuse: Excuse,
}

pub struct Model {
    keys: Vec<KeyState>,
    by_hash: BTreeMap<KeyHash, Vec<usize>>,
}

impl Model {
    /// `keys` gives the shard and the hash of each.
    pub fn new(keys: &[(usize, KeyHash)]) -> Self {
        let mut by_hash: BTreeMap<KeyHash, Vec<usize>> = BTreeMap::new();
        for (key, (_, hash)) in keys.iter().enumerate() {
            by_hash.entry(*hash).or_default().push(key);
        }
        let new_state = |(shard, hash): &(usize, KeyHash)| KeyState {
            shard: *shard,
            is_shared: by_hash[hash].len() > 1,
            stored: None,
            address: None,
            excuse: Excuse::None,
        };
        Self {
            keys: keys.iter().map(new_state).collect(),
            by_hash,
        }
    }

    pub fn write(&mut self, key: usize, stored: Option<Stored>) {
        let state = &mut self.keys[key];
        (state.stored, state.address, state.excuse) = (stored, None, Excuse::None);
    }

    /// Checks that `key` may be found now, and returns what its value must be.
    pub fn hit(&mut self, key: usize, now_millis: u64, is_in_dram: bool) -> Stored {
        let state = &mut self.keys[key];
        let stored = state.stored.clone();
        let stored =
            stored.unwrap_or_else(|| panic!("key {key} came back after a remove or a miss"));
        assert!(
            stored.expires_at.is_none_or(|at| now_millis < at),
            "key {key} outlived its TTL"
        );
        if is_in_dram && state.excuse == Excuse::Lost {
            state.excuse = Excuse::None;
        }
        stored
    }

    pub fn miss(&mut self, key: usize, now_millis: u64) {
        let state = &mut self.keys[key];
        if let Some(stored) = state.stored.take() {
            let is_expired = stored.expires_at.is_some_and(|at| now_millis >= at);
            let is_excused = is_expired || state.excuse != Excuse::None;
            assert!(
                is_excused,
                "key {key} missed with no recorded cause: {stored:?}, {state:?}"
            );
        }
    }

    fn keys_in(&self, shard: usize, scope: Scope) -> Vec<usize> {
        let addresses = match scope {
            Scope::Item(hash) | Scope::Copy(hash) => return self.by_hash[&hash].clone(),
            Scope::Entry(address) => address..address + 1,
            Scope::Range(start, end) => start..end,
        };
        let is_inside = |state: &KeyState| state.address.is_some_and(|at| addresses.contains(&at));
        let keys = 0..self.keys.len();
        keys.filter(|&key| self.keys[key].shard == shard && is_inside(&self.keys[key]))
            .collect()
    }

    /// Takes in one event of `shard`.
    pub fn note(&mut self, shard: usize, event: Event, is_in_dram: impl Fn(usize) -> bool) {
        let (scope, excuse) = match event {
            Event::Placed(hash, address) => {
                for &key in &self.by_hash[&hash] {
                    let state = &mut self.keys[key];
                    state.address = Some(address);
                    // Flash holds one item for a hash, so this one may have displaced another.
                    state.excuse = if state.is_shared {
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
                (Scope::Item(hash), Excuse::Lost)
            }
            Event::Outdated(scope, hash) => {
                // A write excuses the loss of other keys that pass for its own, and no more.
                for key in self.keys_in(shard, scope) {
                    if self.keys[key].is_shared || self.by_hash[&hash] != [key] {
                        self.keys[key].excuse = Excuse::Hidden;
                    }
                }
                return;
            }
            // Only the clock excuses an expiry.
            Event::Lost(_, Loss::Expired) => return,
            Event::Lost(scope @ Scope::Range(..), Loss::FlashBusy | Loss::FlashError) => {
                (scope, Excuse::Hidden)
            }
            Event::Lost(scope, _) => (scope, Excuse::Lost),
        };
        for key in self.keys_in(shard, scope) {
            // An item in DRAM must outlive its flash copy.
            if excuse == Excuse::Hidden || !is_in_dram(key) {
                self.keys[key].excuse = self.keys[key].excuse.max(excuse);
            }
        }
    }
}
