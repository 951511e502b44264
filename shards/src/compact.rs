//! One shard's part of a compact cache: fixed-size keys and values, packed in sets of a few cache
//! lines, with nothing else stored for them.
//!
//! A set keeps its entries in order of use, and a key of zeros marks where they end. That one key
//! has a place of its own.

use std::io;

use crate::Key;
use crate::key::scale;
use crate::memory::Table;

const LINE_BYTES: usize = 64;
const MIN_WAYS: usize = 4;
const SETS_PER_CLEAR_STEP: usize = 512;

/// The sizes of one shard's part of a compact cache.
#[derive(Clone, Copy, Debug)]
pub struct CompactConfig {
    /// At least 1.
    pub key_bytes: usize,
    /// May be 0.
    pub value_bytes: usize,
    /// The memory that it takes. At least [`set_bytes`](Self::set_bytes).
    pub bytes: usize,
}

impl CompactConfig {
    /// The fewest lines that hold four entries and waste at most a sixteenth.
    pub fn set_bytes(&self) -> usize {
        let entry_bytes = self.key_bytes + self.value_bytes;
        let least = (MIN_WAYS * entry_bytes).next_multiple_of(LINE_BYTES);
        let mut sizes = (least..).step_by(LINE_BYTES);
        sizes
            .find(|bytes| bytes % entry_bytes * 16 <= *bytes)
            .expect("waste is less than an entry")
    }
}

/// The entries.
pub struct CompactSets {
    sets: Table<u8>,
    count: usize,
    set_bytes: usize,
    key_bytes: usize,
    entry_bytes: usize,
    zero_key_value: Option<Box<[u8]>>,
}

#[inline]
fn is_zero(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte == 0)
}

impl CompactSets {
    pub(crate) fn new(config: &CompactConfig) -> io::Result<Self> {
        let set_bytes = config.set_bytes();
        let count = config.bytes / set_bytes;
        Ok(Self {
            // Huge pages stop at the table's end, so they cost nothing beyond it.
            sets: Table::new(count * set_bytes, true)?,
            count,
            set_bytes,
            key_bytes: config.key_bytes,
            entry_bytes: config.key_bytes + config.value_bytes,
            zero_key_value: None,
        })
    }

    /// The entries of the set of `key`, and where its own starts among them.
    #[inline(always)]
    fn find(&mut self, key: Key<'_>, entry_bytes: usize) -> (&mut [u8], Option<usize>) {
        assert_eq!(
            (key.bytes.len(), entry_bytes),
            (self.key_bytes, self.entry_bytes)
        );
        let start = scale(key.hash.position(), self.count) * self.set_bytes;
        let set = &mut self.sets[start..][..self.set_bytes / entry_bytes * entry_bytes];
        let way = set
            .chunks_exact(entry_bytes)
            .position(|entry| entry.starts_with(key.bytes));
        (set, way.map(|way| way * entry_bytes))
    }

    /// Copies the value of `key` to `value`. False if there is none.
    ///
    /// These calls are inlined so that the caller's types give the sizes.
    #[inline(always)]
    pub fn get(&mut self, key: Key<'_>, value: &mut [u8]) -> bool {
        if is_zero(key.bytes) {
            return self
                .zero_key_value
                .as_ref()
                .map(|own| value.copy_from_slice(own))
                .is_some();
        }
        let (set, Some(at)) = self.find(key, key.bytes.len() + value.len()) else {
            return false;
        };
        value.copy_from_slice(&set[at + key.bytes.len()..][..value.len()]);
        if at > 0 {
            put_first(set, at, key.bytes, value);
        }
        true
    }

    /// Stores `value`, in place of the set's least recently used entry if need be.
    #[inline(always)]
    pub fn insert(&mut self, key: Key<'_>, value: &[u8]) {
        if is_zero(key.bytes) {
            self.zero_key_value = Some(value.into());
            return;
        }
        let entry_bytes = key.bytes.len() + value.len();
        let (set, at) = self.find(key, entry_bytes);
        put_first(set, at.unwrap_or(set.len() - entry_bytes), key.bytes, value);
    }

    /// Removes `key`, if it is there.
    pub fn remove(&mut self, key: Key<'_>) {
        let entry_bytes = self.entry_bytes;
        if is_zero(key.bytes) {
            self.zero_key_value = None;
        } else if let (set, Some(at)) = self.find(key, entry_bytes) {
            set.copy_within(at + entry_bytes.., at);
            let last = set.len() - entry_bytes;
            set[last..].fill(0);
        }
    }

    /// Empties the sets of step `nth` of a clear. False if that is past the last.
    pub(crate) fn clear_step(&mut self, nth: usize) -> bool {
        self.zero_key_value.take_if(|_| nth == 0);
        let step = self
            .sets
            .chunks_mut(SETS_PER_CLEAR_STEP * self.set_bytes)
            .nth(nth);
        // Memory that was never written stays so.
        step.map(|sets| (!is_zero(sets)).then(|| sets.fill(0)))
            .is_some()
    }
}

/// Moves the entries before `at` back over the one there, and writes an entry first.
#[inline(always)]
fn put_first(set: &mut [u8], at: usize, key: &[u8], value: &[u8]) {
    set.copy_within(..at, key.len() + value.len());
    set[..key.len()].copy_from_slice(key);
    set[key.len()..][..value.len()].copy_from_slice(value);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::KeyHasher;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_set_is_an_exact_lru_and_the_zero_key_is_like_any_other(
            value_bytes in 0..40usize,
            ops in proptest::collection::vec((0..4u8, 0..24u8), 0..300),
        ) {
            let mut config = CompactConfig { key_bytes: 8, value_bytes, bytes: 0 };
            config.bytes = config.set_bytes();
            let ways = config.bytes / (8 + value_bytes);
            prop_assert!(ways >= 4 && config.bytes.is_multiple_of(64));
            let (mut sets, mut model) = (CompactSets::new(&config).unwrap(), Vec::<(u8, Vec<u8>)>::new());
            for (nth, (op, id)) in ops.into_iter().enumerate() {
                let bytes = u64::from(id).to_le_bytes();
                let (key, mut value) = (KeyHasher::new(1).key(&bytes), vec![nth as u8; value_bytes]);
                let old = model.iter().position(|entry| entry.0 == id).map(|at| model.remove(at));
                match op {
                    0 => sets.remove(key),
                    1 => {
                        prop_assert_eq!(sets.get(key, &mut value).then_some(&value), old.as_ref().map(|entry| &entry.1));
                        model.extend(old);
                    }
                    _ => {
                        sets.insert(key, &value);
                        model.push((id, value));
                    }
                }
                if model.iter().filter(|entry| entry.0 != 0).count() > ways {
                    model.remove(model.iter().position(|entry| entry.0 != 0).unwrap());
                }
            }
        }
    }
}
