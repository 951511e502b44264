//! The slots of the threads that read a shard directly. A thread occupies a slot for the length of
//! one read, and nearly always gets the same slot, so a hit writes no cache line that others use.
//!
//! A slot counts its hits and misses, buffers hits for the eviction policy, and says which slab its
//! reader is about to touch. Closing the shard occupies every slot permanently.

#![forbid(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::BUFFERED_HITS;
use super::sync::{AtomicU64, AtomicUsize, AtomicWords, fence, yield_now};

/// The words of a slot. The shard polls only the buffer's positions, so they have their own line.
const STATE: usize = 0;
const HITS: usize = 1;
const MISSES: usize = 2;
const BUFFER_TAIL: usize = 8;
const BUFFER_HEAD: usize = 9;
const SLOT_WORDS: usize = 16;

/// The states of a slot. A reader of slab `n` has `OCCUPIED + n`, and slab 0 is never used.
const FREE: u64 = 0;
const CLOSED: u64 = 1;
const OCCUPIED: u64 = 2;

pub(crate) struct Readers {
    words: AtomicWords,
    /// The buffers of hits. They are apart from the slots, so that a buffer becomes resident only
    /// once its slot is used.
    buffers: AtomicWords,
    slots: usize,
    /// No slot from this one on has ever been occupied.
    used_slots: AtomicUsize,
}

/// An occupied slot.
pub(crate) struct ReaderSlot<'a> {
    words: &'a [AtomicU64; SLOT_WORDS],
    buffers: &'a AtomicWords,
    number: usize,
}

/// Adds one to a counter that only the occupant of a slot writes.
#[inline(always)]
pub(crate) fn count_one(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

impl Readers {
    /// `slots` is a power of two.
    pub fn new(slots: usize) -> io::Result<Self> {
        assert!(slots.is_power_of_two());
        Ok(Self {
            words: AtomicWords::new(slots * SLOT_WORDS)?,
            buffers: AtomicWords::new(slots * BUFFERED_HITS)?,
            slots,
            used_slots: AtomicUsize::new(0),
        })
    }

    #[inline(always)]
    fn slot(&self, number: usize) -> &[AtomicU64; SLOT_WORDS] {
        &self.words.as_chunks().0[number]
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    #[inline]
    pub fn used_slots(&self) -> usize {
        self.used_slots.load(Relaxed)
    }

    /// The slot that the thread numbered `thread` tries first.
    #[inline(always)]
    pub fn usual_slot(&self, thread: usize) -> usize {
        thread & (self.slots - 1)
    }

    /// Occupies the thread's usual slot for one read, if that slot is free.
    #[inline(always)]
    pub fn occupy_usual(&self, thread: usize) -> Option<ReaderSlot<'_>> {
        let number = self.usual_slot(thread);
        let words = self.slot(number);
        (words[STATE].compare_exchange(FREE, OCCUPIED, Acquire, Relaxed)).ok()?;
        if number >= self.used_slots() {
            self.used_slots.fetch_max(number + 1, Relaxed);
        }
        Some(ReaderSlot {
            words,
            buffers: &self.buffers,
            number,
        })
    }

    /// Occupies any slot for one read, unless all are occupied or closed.
    #[inline]
    pub fn occupy(&self, thread: usize) -> Option<ReaderSlot<'_>> {
        (0..self.slots).find_map(|step| self.occupy_usual(thread.wrapping_add(step)))
    }

    /// Whether a reader may still touch `slab`, to which no index entry leads any more.
    pub fn may_touch(&self, slab: usize) -> bool {
        // Pairs with the fence in `announce`: we see the reader, or it sees that its entry has
        // gone.
        fence(SeqCst);
        let state = OCCUPIED + slab as u64;
        (0..self.slots).any(|number| self.slot(number)[STATE].load(Acquire) == state)
    }

    /// Waits for the reads that are under way, each of which is a bounded step, and allows no more.
    pub fn close(&self) {
        for number in 0..self.slots {
            let state = &self.slot(number)[STATE];
            while let Err(OCCUPIED..) = state.compare_exchange(FREE, CLOSED, Acquire, Relaxed) {
                yield_now();
            }
        }
    }

    /// Takes the oldest hit out of the buffer of a slot. Only the shard calls this.
    #[inline]
    pub fn next_hit(&self, number: usize) -> Option<u64> {
        let words = self.slot(number);
        let head = words[BUFFER_HEAD].load(Relaxed);
        if head == words[BUFFER_TAIL].load(Acquire) {
            return None;
        }
        let hit =
            self.buffers[number * BUFFERED_HITS + head as usize % BUFFERED_HITS].load(Relaxed);
        words[BUFFER_HEAD].store(head + 1, Release);
        Some(hit)
    }

    /// The hits and the misses of all slots.
    pub fn totals(&self) -> [u64; 2] {
        let slots = || (0..self.used_slots()).map(|number| self.slot(number));
        [HITS, MISSES].map(|word| slots().map(|slot| slot[word].load(Relaxed)).sum())
    }
}

impl std::fmt::Debug for Readers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Readers").field(&self.totals()).finish()
    }
}

impl ReaderSlot<'_> {
    #[inline(always)]
    pub fn number(&self) -> usize {
        self.number
    }

    /// Keeps `slab` from being given back to the kernel, if the index entry that led to it is
    /// found to be current afterwards.
    #[inline]
    pub fn announce(&self, slab: usize) {
        self.words[STATE].store(OCCUPIED + slab as u64, Release);
        fence(SeqCst);
    }

    #[inline(always)]
    pub fn count_hit(&self) {
        count_one(&self.words[HITS]);
    }

    #[inline(always)]
    pub fn count_miss(&self) {
        count_one(&self.words[MISSES]);
    }

    /// Buffers `hit` for the shard. False if the buffer is full.
    #[inline(always)]
    pub fn buffer_hit(&self, hit: u64) -> bool {
        let tail = self.words[BUFFER_TAIL].load(Relaxed);
        let has_room = tail - self.words[BUFFER_HEAD].load(Acquire) < BUFFERED_HITS as u64;
        if has_room {
            self.buffers[self.number * BUFFERED_HITS + tail as usize % BUFFERED_HITS]
                .store(hit, Relaxed);
            self.words[BUFFER_TAIL].store(tail + 1, Release);
        }
        has_room
    }
}

impl Drop for ReaderSlot<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.words[STATE].store(FREE, Release);
    }
}
