//! The protocols between a shard and the threads that read its memory or hold its items.
//!
//! A chunk is a loom cell wherever the real one is read by reference, so loom fails a model in
//! which such a read is not ordered with a write. Where the real read is a racy copy, it is a
//! relaxed atomic.

#[expect(dead_code, reason = "the model has no header to count pins in")]
#[path = "../../shards/src/raw/reader_pins.rs"]
mod reader_pins;
#[expect(dead_code, reason = "the model counts no misses")]
#[path = "../../shards/src/raw/readers.rs"]
mod readers;
#[expect(dead_code, reason = "the model has no drafts")]
#[path = "../../shards/src/raw/remote_pins.rs"]
mod remote_pins;
#[path = "../../shards/src/raw/seqlock.rs"]
mod seqlock;

mod sync {
    pub use loom::sync::Arc;
    pub use loom::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

    pub use crate::sync::{fence, yield_now};

    pub struct AtomicWords(Vec<AtomicU64>);

    impl AtomicWords {
        pub fn new(len: usize) -> std::io::Result<Self> {
            Ok(Self((0..len).map(|_| AtomicU64::new(0)).collect()))
        }
    }

    impl std::ops::Deref for AtomicWords {
        type Target = [AtomicU64];

        fn deref(&self) -> &[AtomicU64] {
            &self.0
        }
    }
}

mod mapping {
    /// An arena of one chunk. Unmapping it counts as a write.
    #[derive(Default)]
    pub struct Mapping(loom::cell::UnsafeCell<()>);

    // SAFETY: the cell holds nothing, and is there for loom to check the order of its uses.
    unsafe impl Sync for Mapping {}

    impl Mapping {
        pub fn read(&self) {
            self.0.with(|_| ());
        }

        pub fn write(&self) {
            self.0.with_mut(|_| ());
        }
    }
}

mod header {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct ChunkRef(pub u32);

    impl ChunkRef {
        pub fn from_bits(bits: u32) -> Option<Self> {
            (bits != 0).then_some(Self(bits))
        }

        pub fn bits(self) -> u32 {
            self.0
        }
    }
}

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, Mutex};

use loom::thread;

use self::header::ChunkRef;
use self::mapping::Mapping;
use self::reader_pins::ReaderPins;
use self::readers::Readers;
use self::remote_pins::RemotePinIssuer;
use self::seqlock::SeqLocks;
use self::sync::AtomicU64;
use crate::check;

const BUFFERED_HITS: usize = 2;
const CHUNK: ChunkRef = ChunkRef(7);

thread_local!(static SWAPS_THREADS: Cell<bool> = const { Cell::new(false) });

/// Checks `model` with each side of its [`race`] on the first thread, since loom tries more stale
/// reads on the later one.
fn check_race(model: fn()) {
    for swaps in [false, true] {
        SWAPS_THREADS.set(swaps);
        check(model);
    }
}

/// Runs `owner` and `reader` on two threads, and returns what they shared.
fn race<T: Send + Sync + 'static>(shared: T, mut owner: fn(&T), mut reader: fn(&T)) -> T {
    if SWAPS_THREADS.get() {
        std::mem::swap(&mut owner, &mut reader);
    }
    let shared = Arc::new(shared);
    let other = shared.clone();
    let thread = thread::spawn(move || reader(&other));
    owner(&shared);
    thread.join().unwrap();
    Arc::into_inner(shared).unwrap()
}

/// Repeats `step` until it is done. loom fails a model in which that never is.
fn repeat_until(mut step: impl FnMut() -> bool) {
    while !step() {
        thread::yield_now();
    }
}

#[test]
fn a_copy_that_is_current_is_never_torn() {
    check_race(|| {
        race(
            (SeqLocks::new(1).unwrap(), [0, 0].map(AtomicU64::new)),
            |(seqlocks, value)| {
                let outer = seqlocks.lock(0);
                for word in value {
                    let inner = seqlocks.lock(0);
                    word.store(1, Relaxed);
                    seqlocks.unlock(inner);
                }
                seqlocks.unlock(outer);
            },
            |(seqlocks, value)| {
                if let Some((_, snapshot)) = seqlocks.snapshot(&AtomicU64::new(0), |_| 0) {
                    let [first, second] = value.each_ref().map(|word| word.load(Relaxed));
                    assert!(!snapshot.is_current() || first == second, "it is torn");
                }
            },
        );
    });
}

#[test]
fn a_key_that_a_split_moves_is_never_missed() {
    check_race(|| {
        let (home, entries) = (AtomicU64::new(0), [1, 0].map(AtomicU64::new));
        race(
            (SeqLocks::new(2).unwrap(), home, entries),
            |(seqlocks, home, entries)| {
                let locks = [0, 1].map(|segment| seqlocks.lock(segment));
                home.store(1, Release);
                entries[0].store(0, Relaxed);
                entries[1].store(1, Relaxed);
                locks.into_iter().for_each(|lock| seqlocks.unlock(lock));
            },
            |(seqlocks, home, entries)| {
                if let Some((segment, snapshot)) = seqlocks.snapshot(home, |home| home as usize) {
                    let is_found = entries[segment as usize].load(Relaxed) == 1;
                    assert!(is_found || !snapshot.is_current(), "it is a false miss");
                }
            },
        );
    });
}

fn new_pins() -> (Arc<Mapping>, ReaderPins) {
    let arena = Arc::new(Mapping::default());
    (arena.clone(), ReaderPins::new(1, arena).unwrap())
}

#[test]
fn an_edit_in_place_never_meets_a_reader_that_has_pinned_the_value() {
    check_race(|| {
        race(
            (SeqLocks::new(1).unwrap(), new_pins()),
            |(seqlocks, (arena, pins))| {
                let lock = seqlocks.lock(0);
                if pins.adopt(CHUNK) == 0 {
                    arena.write();
                }
                seqlocks.unlock(lock);
            },
            |(seqlocks, (arena, pins))| {
                if let Some((_, snapshot)) = seqlocks.snapshot(&AtomicU64::new(0), |_| 0) {
                    // SAFETY: `pins` outlives this thread.
                    let _pin = unsafe { pins.table().pin(CHUNK) }.unwrap();
                    if snapshot.is_current() {
                        arena.read();
                    }
                }
            },
        );
    });
}

#[test]
fn an_edit_of_a_piece_never_meets_a_reader_whose_manifest_is_unchanged() {
    fn read_revision(seqlocks: &SeqLocks, revision: &AtomicU64) -> Option<u64> {
        let (_, snapshot) = seqlocks.snapshot(&AtomicU64::new(0), |_| 0)?;
        Some(revision.load(Relaxed)).filter(|_| snapshot.is_current())
    }
    check_race(|| {
        race(
            (SeqLocks::new(1).unwrap(), AtomicU64::new(0), new_pins()),
            |(seqlocks, revision, (piece, pins))| {
                let lock = seqlocks.lock(0);
                if pins.adopt(CHUNK) == 0 {
                    piece.write();
                }
                revision.store(1, Relaxed);
                seqlocks.unlock(lock);
            },
            |(seqlocks, revision, (piece, pins))| {
                let first = read_revision(seqlocks, revision);
                // SAFETY: `pins` outlives this thread.
                let _pin = unsafe { pins.table().pin(CHUNK) }.unwrap();
                if first.is_some() && read_revision(seqlocks, revision) == first {
                    piece.read();
                }
            },
        );
    });
}

#[test]
fn a_pinned_chunk_comes_back_once_and_after_its_last_reader() {
    for is_cloned in [true, false] {
        check(move || {
            let (arena, pins) = new_pins();
            // SAFETY: `pins` is there.
            let pin = || unsafe { pins.table().pin(CHUNK) }.unwrap();
            let (first, mut held) = (pin(), pins.adopt(CHUNK));
            // SAFETY: as above.
            let other = || unsafe { pins.table().pin(ChunkRef(8)) }.unwrap();
            let second = if is_cloned { first.clone() } else { other() };
            held += pins.adopt(ChunkRef(8));
            let readers = [hold(&arena, first), hold(&arena, second)];
            thread::yield_now();
            pins.collect(|_| held -= 1);
            if held == 0 {
                arena.write();
            }
            readers
                .into_iter()
                .for_each(|reader| reader.join().unwrap());
            pins.collect(|_| held -= 1);
            assert_eq!(held, 0, "a chunk is never freed");
            pins.collect(|_| panic!("it comes back twice"));
        });
    }
}

#[test]
fn a_pin_keeps_the_arena_after_its_shard_has_gone_and_no_longer() {
    check(|| {
        let (arena, pins) = new_pins();
        // SAFETY: `pins` is there.
        let pin = unsafe { pins.table().pin(CHUNK) }.unwrap();
        let weak = Arc::downgrade(&arena);
        drop(arena);
        let reader = thread::spawn(move || {
            thread::yield_now();
            assert_eq!(weak.strong_count(), 1, "the arena is unmapped");
            drop(pin);
            weak
        });
        drop(pins);
        assert_eq!(reader.join().unwrap().strong_count(), 0);
    });
}

fn one_slot() -> Readers {
    Readers::new(1).unwrap()
}

#[test]
fn a_slab_is_never_given_back_under_a_late_reader() {
    const SLAB: usize = 3;
    check_race(|| {
        let entry = AtomicU64::new(1);
        race(
            (
                SeqLocks::new(1).unwrap(),
                entry,
                one_slot(),
                Mapping::default(),
            ),
            |(seqlocks, entry, readers, slab)| {
                let lock = seqlocks.lock(0);
                entry.store(0, Relaxed);
                seqlocks.unlock(lock);
                if !readers.may_touch(SLAB) {
                    slab.write();
                }
            },
            |(seqlocks, entry, readers, slab)| {
                let slot = readers.occupy(0).unwrap();
                if let Some((_, snapshot)) = seqlocks.snapshot(&AtomicU64::new(0), |_| 0)
                    && entry.load(Relaxed) == 1
                {
                    slot.announce(SLAB);
                    if snapshot.is_current() {
                        slab.read();
                    }
                }
            },
        );
    });
}

#[test]
fn closing_waits_for_a_read_and_allows_no_more() {
    check_race(|| {
        race(
            (one_slot(), Mapping::default()),
            |(readers, arena)| {
                readers.close();
                arena.write();
            },
            |(readers, arena)| {
                if let Some(_slot) = readers.occupy(0) {
                    arena.read();
                }
            },
        );
    });
}

#[test]
fn threads_that_share_a_slot_lose_no_count() {
    fn count_a_hit((readers, served): &(Readers, AtomicU64)) {
        if let Some(slot) = readers.occupy(0) {
            slot.count_hit();
            served.fetch_add(1, Relaxed);
        }
    }
    check_race(|| {
        let (readers, served) = race((one_slot(), AtomicU64::new(0)), count_a_hit, count_a_hit);
        assert_eq!(readers.totals(), [served.load(Relaxed), 0]);
    });
}

#[test]
fn buffered_hits_arrive_once_and_in_order() {
    check_race(|| {
        let lists = [(); 2].map(|()| Mutex::new(Vec::new()));
        let (readers, lists) = race(
            (one_slot(), lists),
            |(readers, [taken, _])| {
                let hits: Vec<u64> = (0..2).filter_map(|_| readers.next_hit(0)).collect();
                *taken.lock().unwrap() = hits;
            },
            |(readers, [_, buffered])| {
                let slot = readers.occupy(0).unwrap();
                let hits: Vec<u64> = (1..=3).filter(|&hit| slot.buffer_hit(hit)).collect();
                *buffered.lock().unwrap() = hits;
            },
        );
        let [mut taken, buffered] = lists.map(|list| list.into_inner().unwrap());
        taken.extend(std::iter::from_fn(|| readers.next_hit(0)));
        assert!(buffered.len() >= BUFFERED_HITS);
        assert_eq!(taken, buffered);
    });
}

/// Spawns a thread that reads the chunk and then drops `pin`.
fn hold(arena: &Arc<Mapping>, pin: impl Send + 'static) -> thread::JoinHandle<()> {
    let arena = arena.clone();
    thread::spawn(move || {
        arena.read();
        drop(pin);
    })
}

#[test]
fn a_remotely_pinned_chunk_comes_back_once_and_after_its_last_holder() {
    for is_cloned in [true, false] {
        check(move || {
            let arena = Arc::new(Mapping::default());
            let issuer = RemotePinIssuer::new(arena.clone());
            let first = issuer.issue(CHUNK);
            let (second, mut held) = match is_cloned {
                true => (first.clone(), 1),
                false => (issuer.issue(CHUNK), 2),
            };
            let holders = [first, second].map(|pin| hold(&arena, pin));
            repeat_until(|| {
                issuer.collect(2, |_| held -= 1);
                held == 0
            });
            arena.write();
            holders
                .into_iter()
                .for_each(|holder| holder.join().unwrap());
            issuer.collect(2, |_| panic!("it comes back twice"));
        });
    }
}

#[test]
fn a_remote_pin_that_races_with_the_end_of_its_shard_frees_the_arena() {
    check(|| {
        let arena = Arc::new(Mapping::default());
        let issuer = RemotePinIssuer::new(arena.clone());
        let holder = hold(&arena, issuer.issue(CHUNK));
        drop(issuer);
        holder.join().unwrap();
        assert_eq!(Arc::strong_count(&arena), 1);
    });
}
