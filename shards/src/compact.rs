//! One shard's part of a compact cache: fixed-size keys and values, packed in sets of a few cache
//! lines, with nothing else stored for them.
//!
//! A set keeps its entries with the most recently used first, and a key of all zeros marks where
//! they end. So the value of the all-zero key itself is kept apart from the sets.

use std::io;

use xxhash_rust::xxh3::xxh3_64;

use crate::Key;
use crate::item::key::scale;
use crate::persistence::{RecoveryContext, ShardDir, digest};
use crate::raw::Table;

/// The version of the layout of a compact cache's file.
const TRAILER_VERSION: u16 = 1;
const LINE_BYTES: usize = 64;
const MIN_WAYS: usize = 4;
const SETS_PER_CLEAR_STEP: usize = 512;
/// In a file the sets are followed by a checksum, the format version, whether the key of zeros has
/// a value, and that value.
const TRAILER_BYTES: usize = 11;
const HAS_ZERO_KEY_AT: usize = 10;

/// The sizes of one shard's part of a compact cache.
#[derive(Clone, Copy, Debug)]
pub struct CompactConfig {
    /// Identifies the compact cache, in this run and in later runs.
    pub id: u64,
    /// The length of every key. At least 1.
    pub key_bytes: usize,
    /// The length of every value. May be 0.
    pub value_bytes: usize,
    /// The memory that this part takes. At least [`set_bytes`](Self::set_bytes).
    pub bytes: usize,
}

impl CompactConfig {
    /// The id of the compact cache called `name`.
    pub fn id_of(name: &str) -> u64 {
        xxh3_64(name.as_bytes())
    }

    /// The name of this part's file in its shard's state directory.
    pub fn file_name(&self) -> String {
        format!("compact-{:016x}", self.id)
    }

    /// The size of a set: the fewest cache lines that hold four entries and waste at most a
    /// sixteenth.
    pub fn set_bytes(&self) -> usize {
        let entry_bytes = self.key_bytes + self.value_bytes;
        let least = (MIN_WAYS * entry_bytes).next_multiple_of(LINE_BYTES);
        let mut sizes = (least..).step_by(LINE_BYTES);
        sizes
            .find(|bytes| bytes % entry_bytes * 16 <= *bytes)
            .expect("waste is less than an entry")
    }
}

/// The entries of one shard's part of a compact cache.
pub struct CompactSets {
    sets: Table<u8>,
    count: usize,
    set_bytes: usize,
    key_bytes: usize,
    entry_bytes: usize,
    zero_key_value: Option<Box<[u8]>>,
    /// If the sets are in a file, the number that ties their checksum to this run.
    run_key: Option<u64>,
}

#[inline]
fn is_zero(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte == 0)
}

impl CompactSets {
    /// Opens the sets, with their old entries if a run that `resume` trusts saved them. Nothing in
    /// a set says whether it was completely written, so after a kill the sets are empty.
    pub(crate) fn open(config: &CompactConfig, resume: &RecoveryContext<'_>) -> io::Result<Self> {
        let set_bytes = config.set_bytes();
        let count = config.bytes / set_bytes;
        let len = count * set_bytes;
        let file = resume
            .dir
            .as_ref()
            .map(|home| home.open(&config.file_name()))
            .transpose()?;
        let facts = [config.key_bytes, config.value_bytes, count].map(|number| number as u64);
        let dir_id = resume.dir.as_ref().map_or(0, ShardDir::id);
        let keys = resume.keys(&[digest(&facts), config.id, dir_id]);
        let mut sets = Self {
            run_key: file.as_ref().map(|_| keys.new),
            sets: match file {
                Some(file) => Table::in_file(file, len + TRAILER_BYTES + config.value_bytes)?,
                // Huge pages stop at the table's end, so they cost nothing beyond it.
                None => Table::new(len, true)?,
            },
            count,
            set_bytes,
            key_bytes: config.key_bytes,
            entry_bytes: config.key_bytes + config.value_bytes,
            zero_key_value: None,
        };
        if sets.run_key.is_some() {
            sets.recover(&keys.trusted);
        }
        Ok(sets)
    }

    fn checksum(&self, key: u64) -> [u8; 8] {
        let (len, sets) = (self.count * self.set_bytes, &self.sets);
        let parts = [&sets[..len], &sets[len + 8..]].map(xxh3_64);
        digest(&[key, parts[0], parts[1]]).to_le_bytes()
    }

    /// Keeps the file's entries if they were saved under one of `keys`. Then erases the checksum,
    /// so that the file is not trusted again until the next save.
    fn recover(&mut self, keys: &[u64]) {
        let len = self.count * self.set_bytes;
        if !keys
            .iter()
            .any(|&key| self.sets[len..len + 8] == self.checksum(key))
        {
            self.sets.fill(0);
        }
        self.zero_key_value = (self.sets[len + HAS_ZERO_KEY_AT] != 0)
            .then(|| self.sets[len + TRAILER_BYTES..].into());
        self.sets[len..len + 8].fill(0);
    }

    /// If the sets are in a file, writes their checksum and syncs the file.
    pub(crate) fn save(&mut self) -> io::Result<()> {
        let (Some(key), len) = (self.run_key, self.count * self.set_bytes) else {
            return Ok(());
        };
        let trailer = &mut self.sets[len..];
        trailer[8..HAS_ZERO_KEY_AT].copy_from_slice(&TRAILER_VERSION.to_le_bytes());
        trailer[HAS_ZERO_KEY_AT] = self.zero_key_value.is_some().into();
        if let Some(value) = &self.zero_key_value {
            trailer[TRAILER_BYTES..].copy_from_slice(value);
        }
        let checksum = self.checksum(key);
        self.sets[len..len + 8].copy_from_slice(&checksum);
        self.sets.sync()
    }

    /// The entries of the set that `key` belongs to, and the offset of the key's entry if it has
    /// one.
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
    /// This and `insert` are inlined, so that the sizes are constants from the caller's types.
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
        let step = self.sets[..self.count * self.set_bytes]
            .chunks_mut(SETS_PER_CLEAR_STEP * self.set_bytes)
            .nth(nth);
        // Memory that was never written stays so.
        step.map(|sets| (!is_zero(sets)).then(|| sets.fill(0)))
            .is_some()
    }
}

/// Overwrites the entry at `at` by shifting the entries before it, and writes a new first entry.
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
            let mut config = CompactConfig { id: 0, key_bytes: 8, value_bytes, bytes: 0 };
            config.bytes = config.set_bytes();
            let ways = config.bytes / (8 + value_bytes);
            prop_assert!(ways >= 4 && config.bytes.is_multiple_of(64));
            let (mut sets, mut model) = (CompactSets::open(&config, &RecoveryContext::default()).unwrap(), Vec::<(u8, Vec<u8>)>::new());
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
