//! Threads that read directly while others overwrite, edit, evict, move and release what they read.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use slabtier::{Blocking, Builder, ErrorKind, Item, MIB, Pool, Result};

use crate::support::*;

const KEYS: usize = 24;
const ROUNDS: u64 = 6;
/// Lengths in 8-byte words, for values that are copied, pinned, and stored in pieces.
const LENGTHS: [usize; 8] = [1, 6, 14, 15, 16, 100, 900, 20_000];

/// Every word of a value names its key and its write, so any mixture of two shows.
fn value_of(id: usize, write: u64, words: usize) -> Vec<u8> {
    (write << 8 | id as u64).to_le_bytes().repeat(words)
}

/// Checks that `item` is not torn, and returns the number of the write that stored it.
fn check(id: usize, item: &Item) -> u64 {
    let write = u64::from_le_bytes(item[..8].try_into().unwrap()) >> 8;
    assert!(
        **item == value_of(id, write, item.len() / 8),
        "key {id} is torn"
    );
    write
}

struct Race {
    cache: Blocking,
    /// For each key, the last write that has returned.
    writes: [AtomicU64; KEYS],
    /// The keys are never evicted, so a miss is a false one.
    keeps_keys: bool,
    is_over: AtomicBool,
}

impl Race {
    fn write(&self, id: usize, rng: &mut Rng) -> Result<()> {
        let (cache, write) = (&self.cache, self.writes[id].load(SeqCst) + 1);
        let words = match cache.peek(key(id))? {
            Some(item) if rng.u8(..3) > 0 => item.len() / 8,
            _ => LENGTHS[rng.usize(..LENGTHS.len())],
        };
        let new = value_of(id, write, words);
        let has_same_length = cache
            .peek(key(id))?
            .is_some_and(|old| old.len() == new.len());
        match rng.u8(..4) {
            0 if has_same_length => _ = cache.write_at(key(id), 0, new)?,
            1 => {
                let mut draft = cache.allocate(key(id), new.len())?;
                // No reader may ever see these bytes.
                draft.fill(0xff);
                draft.copy_from_slice(&new);
                cache.publish(draft)?;
            }
            2 => cache.insert_with_ttl(key(id), new, std::time::Duration::from_secs(3600))?,
            _ => cache.insert(key(id), new)?,
        }
        self.writes[id].store(write, SeqCst);
        Ok(())
    }

    fn read(&self, rng: &mut Rng, held: &mut Option<(usize, Item)>) -> Result<()> {
        let id = rng.usize(..KEYS);
        let least = self.writes[id].load(SeqCst);
        let found = match rng.bool() {
            true => self.cache.get(key(id))?,
            false => self.cache.try_get(key(id))?,
        };
        let Some(item) = found else {
            assert!(!self.keeps_keys, "key {id} is missed");
            return Ok(());
        };
        assert!(check(id, &item) >= least, "key {id} is stale");
        if rng.u8(..16) == 0 {
            held.replace((id, item))
                .inspect(|(id, item)| _ = check(*id, item));
        }
        Ok(())
    }

    /// Repeats `step` until the cache closes under it.
    fn repeat(&self, seed: u64, mut step: impl FnMut(&mut Rng) -> Result<()>) {
        let mut rng = Rng::with_seed(seed);
        let error = std::iter::repeat_with(|| step(&mut rng))
            .find_map(Result::err)
            .unwrap();
        assert!(
            error.kind() == ErrorKind::Closed && self.is_over.load(SeqCst),
            "{error}"
        );
    }
}

/// `disturb` runs beside two writers and four readers, and then the cache is closed under them.
fn race(builder: Builder, keeps_keys: bool, disturb: impl Fn(&Blocking, u64)) {
    let race = &Race {
        cache: builder.open().unwrap().blocking(),
        writes: Default::default(),
        keeps_keys,
        is_over: AtomicBool::new(false),
    };
    (0..KEYS).for_each(|id| race.write(id, &mut Rng::with_seed(id as u64)).unwrap());
    std::thread::scope(|scope| {
        for half in [0, 1] {
            let write = move |rng: &mut Rng| race.write(2 * rng.usize(..KEYS / 2) + half, rng);
            scope.spawn(move || race.repeat(half as u64, write));
        }
        for seed in 2..6 {
            let mut held = None;
            scope.spawn(move || race.repeat(seed, |rng| race.read(rng, &mut held)));
        }
        // If this panics, the others must still end.
        let rounds = || (0..ROUNDS).for_each(|round| disturb(&race.cache, round));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(rounds));
        race.is_over.store(true, SeqCst);
        race.cache.close().unwrap();
        outcome.unwrap();
    });
    assert!(race.cache.stats().dram_hits > 1000);
}

fn fillers(count: usize) -> impl Iterator<Item = String> {
    (KEYS..KEYS + count).map(key)
}

#[test]
fn no_key_is_missed_while_the_index_grows_and_shrinks() {
    let scratch = Scratch::new();
    let builder = dram_only().dram(128 * MIB).shards(1);
    for builder in [builder.clone(), builder.state_dir(scratch.state())] {
        race(builder, true, |cache, round| {
            let value = vec![1; 8 * round as usize];
            cache
                .insert_many(fillers(20_000).map(|key| (key, &value)))
                .unwrap();
            cache.remove_many(fillers(20_000)).unwrap();
            // Chunks that a reader is about to look at go to other pools, and to the kernel.
            cache.add_pool(Pool::new("passing", 8 * MIB)).unwrap();
            let passing = cache.pool("passing").unwrap();
            passing
                .insert_many(fillers(2000).map(|key| (key, [2; 1000])))
                .unwrap();
            cache.remove_pool("passing").unwrap();
        });
    }
}

#[test]
fn no_value_is_torn_or_stale_while_items_are_evicted_moved_and_released() {
    let scratch = Scratch::new();
    let builder = dram_only().dram(32 * MIB);
    for builder in [builder.clone(), builder.state_dir(scratch.state())] {
        race(builder, false, |cache, round| {
            let value = vec![1; 800 << (round % 3)];
            let count = 32 * MIB as usize / value.len();
            cache
                .insert_many(fillers(count).map(|key| (key, &value)))
                .unwrap();
            cache.resize_dram(16 * MIB).unwrap();
            cache.resize_dram(32 * MIB).unwrap();
            assert!(cache.stats().slabs_released > 0);
        });
    }
}
