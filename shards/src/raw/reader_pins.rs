//! Pins that direct readers take for themselves. A reader cannot trust a chunk's header until it
//! has pinned the chunk, so these pins are counted in a table beside the arena, by chunk.
//!
//! Before the shard reuses or changes a chunk, it locks the chunk's index segment and then looks in
//! the table. The shard *adopts* any entry that it finds for the chunk: the entry counts as one pin
//! in the header, and the entry's last holder reports its release. Most entries are never adopted,
//! and cost the shard nothing.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::header::ChunkRef;
use super::mapping::Mapping;
use super::sync::{Arc, AtomicU64, AtomicWords, fence};

/// A chunk's entries are all in one line. The line's first word is the address of the table, which
/// is set before any of its entries is adopted.
const LINE_WORDS: usize = 8;
pub(super) const ENTRIES_PER_CHUNK: usize = LINE_WORDS - 1;

/// An entry is the chunk, above this flag, above the number of holders. It is free if it has
/// neither the flag nor a holder. An adopted entry owns one reference to the table.
const ADOPTED: u64 = 1 << 31;
const HOLDERS: u64 = ADOPTED - 1;
const MAX_HOLDERS: u64 = HOLDERS / 2;

pub(super) struct PinTable {
    words: AtomicWords,
    /// Bit `n` is set if a line whose number is `n` modulo 64 has an adopted entry that was
    /// released.
    released: AtomicU64,
    _mapping: std::sync::Arc<Mapping>,
}

fn chunk_in(entry: u64) -> Option<ChunkRef> {
    ChunkRef::from_bits((entry >> 32) as u32)
}

impl PinTable {
    fn lines(&self) -> usize {
        self.words.len() / LINE_WORDS
    }

    #[inline]
    fn line(&self, number: usize) -> &[AtomicU64] {
        &self.words[number * LINE_WORDS..][..LINE_WORDS]
    }

    #[inline]
    fn line_of(&self, chunk: ChunkRef) -> &[AtomicU64] {
        let mixed = u64::from(chunk.bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.line(((mixed * self.lines() as u64) >> 32) as usize)
    }

    /// Pins `chunk`, unless its line is full. The pin protects the chunk only if the index entry
    /// that led to the chunk is found to be current afterwards.
    ///
    /// # Safety
    /// The table's [`ReaderPins`] is not dropped during this call.
    #[inline]
    pub unsafe fn pin(&self, chunk: ChunkRef) -> Option<ReaderPin> {
        let line = self.line_of(chunk);
        let with_pin = |entry: u64| match entry & HOLDERS {
            0 => (entry & ADOPTED == 0).then_some(u64::from(chunk.bits()) << 32 | 1),
            holders => (chunk_in(entry) == Some(chunk) && holders < MAX_HOLDERS).then(|| entry + 1),
        };
        let is_taken = |&at: &usize| line[at].fetch_update(Acquire, Relaxed, with_pin).is_ok();
        let at = (1..LINE_WORDS).find(is_taken)?;
        // Pairs with the fence in `adopt`: the shard sees this pin, or we see its lock.
        fence(SeqCst);
        Some(ReaderPin {
            line: NonNull::from(line).cast(),
            at: at as u8,
        })
    }
}

/// One holder of an entry. It keeps the arena mapped. It is packed, to leave room for the tags of
/// the enums around it.
#[repr(C, packed)]
pub(super) struct ReaderPin {
    line: NonNull<[AtomicU64; LINE_WORDS]>,
    at: u8,
}

// SAFETY: holders share only atomics.
unsafe impl Send for ReaderPin {}
// SAFETY: as above.
unsafe impl Sync for ReaderPin {}

impl ReaderPin {
    #[inline]
    fn word(&self, at: usize) -> &AtomicU64 {
        // SAFETY: the shard's reference keeps the table, and the shard adopts every entry that has
        // a holder before it gives that reference up.
        unsafe { &{ self.line }.as_ref()[at] }
    }
}

impl Clone for ReaderPin {
    fn clone(&self) -> Self {
        // As `Arc` does: only forgetting a billion clones gets here, and the count must not wrap.
        if self.word(self.at.into()).fetch_add(1, Relaxed) & HOLDERS > MAX_HOLDERS * 3 / 2 {
            std::process::abort();
        }
        Self { ..*self }
    }
}

impl Drop for ReaderPin {
    #[inline]
    fn drop(&mut self) {
        // Release: our reads of the value come before the shard reuses its chunk.
        if self.word(self.at.into()).fetch_sub(1, AcqRel) & (ADOPTED | HOLDERS) != ADOPTED | 1 {
            return;
        }
        let address = self.word(0).load(Relaxed) as usize;
        // SAFETY: `adopt_entry` stored the address and left a reference for the last holder.
        let table = unsafe { Arc::from_raw(ptr::with_exposed_provenance::<PinTable>(address)) };
        let number = ({ self.line }.addr().get() - table.words.as_ptr().addr())
            / size_of::<[AtomicU64; LINE_WORDS]>();
        table.released.fetch_or(1 << (number % 64), Release);
    }
}

/// The shard's side: owns the table, adopts entries, and collects those that have been released.
pub(super) struct ReaderPins(Arc<PinTable>);

impl ReaderPins {
    pub fn new(lines: usize, mapping: std::sync::Arc<Mapping>) -> io::Result<Self> {
        Ok(Self(Arc::new(PinTable {
            words: AtomicWords::new(lines * LINE_WORDS)?,
            released: AtomicU64::new(0),
            _mapping: mapping,
        })))
    }

    pub fn table(&self) -> &PinTable {
        &self.0
    }

    /// Adopts the entries of `chunk`, and returns how many were new. If the chunk's segment is
    /// locked, or no index entry leads to the chunk any more, no other reader can come to hold it.
    #[inline]
    pub fn adopt(&self, chunk: ChunkRef) -> usize {
        fence(SeqCst);
        let line = self.0.line_of(chunk);
        let is_of_chunk = |entry: u64| chunk_in(entry) == Some(chunk);
        let adopted = (1..LINE_WORDS).filter(|&at| self.adopt_entry(line, at, is_of_chunk));
        adopted.count()
    }

    #[inline]
    fn adopt_entry(&self, line: &[AtomicU64], at: usize, is_wanted: impl Fn(u64) -> bool) -> bool {
        let is_new = |entry: u64| entry & HOLDERS != 0 && entry & ADOPTED == 0 && is_wanted(entry);
        if !is_new(line[at].load(Acquire)) {
            return false;
        }
        let table = Arc::into_raw(self.0.clone());
        line[0].store(table.expose_provenance() as u64, Relaxed);
        let adopt = |entry: u64| is_new(entry).then_some(entry | ADOPTED);
        let is_adopted = line[at].fetch_update(AcqRel, Acquire, adopt).is_ok();
        if !is_adopted {
            // SAFETY: the reference was made above, and no entry has taken it.
            drop(unsafe { Arc::from_raw(table) });
        }
        is_adopted
    }

    /// Frees the adopted entries that have been released, and passes their chunks to `unpin`.
    #[inline]
    pub fn collect(&self, mut unpin: impl FnMut(ChunkRef)) {
        if self.0.released.load(Relaxed) == 0 {
            return;
        }
        let released = self.0.released.swap(0, Acquire);
        let lines = (0..self.0.lines()).filter(|number| released >> (number % 64) & 1 != 0);
        for word in lines.flat_map(|number| &self.0.line(number)[1..]) {
            let entry = word.load(Acquire);
            if entry & (ADOPTED | HOLDERS) == ADOPTED {
                word.store(0, Release);
                chunk_in(entry).into_iter().for_each(&mut unpin);
            }
        }
    }
}

impl Drop for ReaderPins {
    /// Leaves the table and the arena to the pins that are still held.
    fn drop(&mut self) {
        for line in self.0.words.chunks(LINE_WORDS) {
            (1..LINE_WORDS).for_each(|at| _ = self.adopt_entry(line, at, |_| true));
        }
    }
}
