//! Sparse tables: address space for the largest that a table can become, of which only the parts in use
//! take memory.
//!
//! The sparse part of a store is divided into *leaves*. A leaf is *present* while a table *holds* an
//! element in it. A bitmap after the store's header says which leaves are present, and only those count
//! toward the checksum or are saved. An absent leaf must not be touched, because it may be a hole in a file.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use bitvec::prelude::{BitSlice, Lsb0};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    HEADER_WORDS, IndexStore, StoreSizes, StoredTable, TABLE_ALIGN_BYTES, WORD_BYTES, bytes_of,
};
use crate::raw::Table;

const LEAF_WORDS: usize = StoreSizes::LEAF_BYTES / WORD_BYTES;
const TRIMMED_LEAVES_PER_STEP: usize = 32;

impl StoreSizes {
    pub const LEAF_BYTES: usize = 4096;

    /// The size of the bitmap of leaves, for this many `sparse_bytes`.
    pub fn bitmap_bytes(sparse_bytes: usize) -> usize {
        ((sparse_bytes / Self::LEAF_BYTES).div_ceil(8)).next_multiple_of(TABLE_ALIGN_BYTES)
    }
}

/// The words of each run of present leaves in `sparse`, according to the bitmap in `words`.
pub(super) fn present_runs(words: &[u64], sparse: Range<usize>) -> Vec<Range<usize>> {
    let leaves = sparse.len() / LEAF_WORDS;
    let bitmap = &words[HEADER_WORDS..][..leaves.div_ceil(64)];
    let mut runs: Vec<Range<usize>> = Vec::new();
    for leaf in BitSlice::<u64, Lsb0>::from_slice(bitmap)[..leaves].iter_ones() {
        let start = sparse.start + leaf * LEAF_WORDS;
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += LEAF_WORDS,
            _ => runs.push(start..start + LEAF_WORDS),
        }
    }
    runs
}

/// What this run knows about the leaves, besides the stored bitmap.
pub(super) struct Leaves {
    /// For each leaf, how many held ranges touch it.
    holders: Table<u16>,
    /// Runs of leaves that may be present with no holder.
    to_trim: VecDeque<Range<usize>>,
    present: usize,
    max_present: usize,
}

impl Leaves {
    /// The leaves in the words `sparse`. Those of `present_runs` are trimmed unless they are held again.
    pub fn new(sparse: Range<usize>, present_runs: &[Range<usize>]) -> io::Result<Self> {
        let leaf_at = |word: usize| (word - sparse.start) / LEAF_WORDS;
        let to_trim: VecDeque<Range<usize>> = (present_runs.iter())
            .map(|run| leaf_at(run.start)..leaf_at(run.end))
            .collect();
        Ok(Self {
            holders: Table::new(leaf_at(sparse.end), false)?,
            present: to_trim.iter().map(Range::len).sum(),
            to_trim,
            max_present: usize::MAX,
        })
    }

    /// Treats every leaf as absent. None may be held.
    pub fn forget_all(&mut self) {
        self.to_trim.clear();
        self.present = 0;
    }
}

impl IndexStore {
    /// Allocates a table of `len` elements from the sparse part. Only the elements that it
    /// [holds](StoredTable::hold) may be used.
    pub fn sparse_table<T: FromBytes + IntoBytes + Immutable>(&self, len: usize) -> StoredTable<T> {
        let unused = &self.0.unused[1];
        unused.update(|word| word.next_multiple_of(LEAF_WORDS));
        self.table(unused, self.0.sparse_end, len)
    }

    /// The memory that the sparse tables take now.
    #[inline]
    pub fn sparse_bytes(&self) -> usize {
        self.0.leaves.borrow().present * StoreSizes::LEAF_BYTES
    }

    /// Makes [`StoredTable::hold`] refuse to take the sparse tables beyond `bytes`.
    pub fn limit_sparse_bytes(&self, bytes: usize) {
        self.0.leaves.borrow_mut().max_present = bytes / StoreSizes::LEAF_BYTES;
    }

    pub(super) fn present_runs(&self) -> Vec<Range<usize>> {
        let sparse = self.0.durable_end..self.0.sparse_end;
        self.with_words(0..sparse.start, |words| present_runs(words, sparse))
    }

    fn words_of(&self, leaves: Range<usize>) -> Range<usize> {
        let first = self.0.durable_end;
        first + leaves.start * LEAF_WORDS..first + leaves.end * LEAF_WORDS
    }

    fn bitmap(&self) -> StoredTable<u64> {
        StoredTable {
            first: self.word(HEADER_WORDS).cast(),
            len: ((self.0.sparse_end - self.0.durable_end) / LEAF_WORDS).div_ceil(64),
            offset_bytes: HEADER_WORDS * WORD_BYTES,
            store: self.clone(),
        }
    }

    fn is_present(&self, leaf: usize) -> bool {
        self.bitmap()[leaf / 64] >> (leaf % 64) & 1 == 1
    }

    fn flip_presence(&self, leaf: usize) {
        (self.bitmap()).update(leaf / 64, |word| *word ^= 1 << (leaf % 64));
    }

    /// Gives the memory of `words`, which are absent leaves, back to the kernel.
    fn discard(&self, words: Range<usize>) {
        // SAFETY: nothing reads or writes an absent leaf. A failure leaves the pages resident.
        let _ = unsafe { self.0.mapping.release(bytes_of(&words)) };
    }

    /// Frees whatever an earlier run left outside the `runs` of present leaves.
    pub(super) fn discard_all_but(&self, runs: &[Range<usize>]) {
        let mut start = self.0.durable_end;
        for run in runs {
            self.discard(start..run.start);
            start = run.end;
        }
        self.discard(start..self.0.sparse_end);
    }

    /// Commits, and frees a bounded number of the leaves that nothing holds. True if there may be more.
    pub fn trim_step(&self) -> bool {
        let leaves = &mut *self.0.leaves.borrow_mut();
        let Some(run) = leaves.to_trim.front_mut() else {
            return false;
        };
        // Steps end on multiples, so that they do not divide a host's page that has several leaves.
        let step_end = (run.start + 1).next_multiple_of(TRIMMED_LEAVES_PER_STEP);
        let step = run.start..run.end.min(step_end);
        run.start = step.end;
        if run.start == run.end {
            leaves.to_trim.pop_front();
        }

        let unheld: Vec<usize> = step
            .filter(|&leaf| leaves.holders[leaf] == 0 && self.is_present(leaf))
            .collect();
        for &leaf in &unheld {
            if self.0.is_logged {
                let leaf_sum = self.sum(self.words_of(leaf..leaf + 1));
                self.0.sum.update(|sum| sum.wrapping_sub(leaf_sum));
            }
            self.flip_presence(leaf);
        }
        leaves.present -= unheld.len();
        // Until the commit, a kill would bring the leaves back.
        self.commit();
        for run in unheld.chunk_by(|leaf, next| leaf + 1 == *next) {
            self.discard(self.words_of(run[0]..run[0] + run.len()));
        }
        !leaves.to_trim.is_empty()
    }
}

impl<T> StoredTable<T> {
    /// The leaves that the elements in `range` touch. There are none unless the table is sparse.
    fn leaves_of(&self, range: Range<usize>) -> Range<usize> {
        assert!(range.end <= self.len);
        let sparse = bytes_of(&(self.store.0.durable_end..self.store.0.sparse_end));
        if range.is_empty() || !sparse.contains(&self.offset_bytes) {
            return 0..0;
        }
        let [start, end] = [range.start, range.end]
            .map(|at| self.offset_bytes - sparse.start + at * size_of::<T>());
        start / StoreSizes::LEAF_BYTES..end.div_ceil(StoreSizes::LEAF_BYTES)
    }

    /// Makes the elements in `range` usable until they are [released](Self::release). Each is then
    /// zeros, or what it was when it was last held. False if there is no memory for them.
    #[must_use]
    pub fn hold(&mut self, range: Range<usize>) -> bool {
        let (range, store) = (self.leaves_of(range), &self.store);
        let leaves = &mut *store.0.leaves.borrow_mut();
        let absent = range.clone().filter(|&leaf| !store.is_present(leaf));
        let (added, bytes) = (
            absent.clone().count(),
            bytes_of(&store.words_of(range.clone())),
        );
        if added > 0
            && (leaves.present + added > leaves.max_present
                || store.0.mapping.reserve(bytes).is_err())
        {
            return false;
        }
        for leaf in absent {
            let words = store.words_of(leaf..leaf + 1);
            // SAFETY: the leaf is mapped and reserved. It is part of this table alone, and `&mut self`
            // rules out references.
            unsafe { store.word(words.start).write_bytes(0, LEAF_WORDS) };
            store.flip_presence(leaf);
        }
        leaves.present += added;
        range.for_each(|leaf| leaves.holders[leaf] += 1);
        true
    }

    /// Ends one [`hold`](Self::hold) of `range`. [`IndexStore::trim_step`] then frees the memory.
    pub fn release(&mut self, range: Range<usize>) {
        let (range, leaves) = (
            self.leaves_of(range),
            &mut *self.store.0.leaves.borrow_mut(),
        );
        range.clone().for_each(|leaf| leaves.holders[leaf] -= 1);
        match leaves.to_trim.back_mut() {
            _ if range.is_empty() => {}
            Some(run) if (run.start..=run.end).contains(&range.start) => {
                run.end = run.end.max(range.end)
            }
            _ => leaves.to_trim.push_back(range),
        }
    }
}
