//! The memory of the flash tier's indexes: tables that can outlast their process, and whose changes
//! commit all together or not at all.
//!
//! The tables are in one mapping under one checksum. The checksum is a sum over their words, so
//! each change can update it. In a file, every change is first written to an undo log, and a commit
//! empties the log. The next open undoes what was not committed, and so sees the tables as they
//! were at a commit, wherever the process died.
//!
//! ```text
//! | header | persistent tables | sparse tables | transient tables | undo log |
//! ```
//!
//! Transient tables describe work in progress, and are all zeros after a clean close. Their sizes
//! may then differ in the next run. Sparse tables are persistent too, but take memory only where they
//! are in use: see `sparse.rs`.

mod sparse;

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::rc::Rc;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::persistence::{ColdReason, ImageReader, StateKeys};
use crate::raw::cpu::order_writes;
use crate::raw::mapping::{Backing, Mapping};
use crate::raw::pages::PageSizes;
use sparse::{Leaves, present_runs};

const WORD_BYTES: usize = 8;
/// Tables start on cache lines, so no word belongs to two.
pub(crate) const TABLE_ALIGN_BYTES: usize = 64;
const SHAPE_WORD: usize = 3;
const UNDO_WORD: usize = 4;
const SUM_WORD: usize = 5;
const HEADER_WORDS: usize = 8;
/// Stored in place of the undo log's length when the log has overflowed.
const OVERFLOWED: u32 = u32::MAX;

/// The sizes of a store's parts, each a multiple of [`TABLE_ALIGN_BYTES`].
#[derive(Clone, Copy)]
pub(crate) struct StoreSizes {
    /// Includes the header.
    pub persistent_bytes: usize,
    /// The address space of the sparse tables. If there is any, it and `persistent_bytes` are multiples
    /// of [`LEAF_BYTES`](Self::LEAF_BYTES), and the latter includes the
    /// [bitmap of leaves](Self::bitmap_bytes).
    pub sparse_bytes: usize,
    pub transient_bytes: usize,
    /// A hash of how the transient part is divided into tables.
    pub shape: u64,
    pub undo_bytes: usize,
}

struct StoreState {
    mapping: Mapping,
    /// Where each part ends, in words.
    durable_end: usize,
    sparse_end: usize,
    transient_end: usize,
    undo_end: usize,
    /// The first word that no table has yet, in the persistent, the sparse and the transient part.
    unused: [Cell<usize>; 3],
    leaves: RefCell<Leaves>,
    is_logged: bool,
    /// The checksum and the undo log's length, as of the last change, committed or not.
    sum: Cell<u64>,
    undo_words: Cell<u32>,
}

#[derive(Clone)]
pub(crate) struct IndexStore(Rc<StoreState>);

/// One table of an [`IndexStore`].
pub(crate) struct StoredTable<T> {
    first: NonNull<T>,
    len: usize,
    offset_bytes: usize,
    store: IndexStore,
}

/// What the word at `at` adds to the checksum. Zeros add nothing.
#[inline]
fn checksum_term(at: usize, word: u64) -> u64 {
    let mixed =
        u128::from(word ^ (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)) * 0xbf58_476d_1ce4_e5b9;
    let folded = (mixed as u64 ^ (mixed >> 64) as u64).wrapping_mul(0x94d0_49bb_1331_11eb);
    if word == 0 { 0 } else { folded ^ folded >> 29 }
}

/// What `words`, which start at `first`, add to the checksum.
#[inline]
fn checksum_of(first: usize, words: &[u64]) -> u64 {
    (first..).zip(words).fold(0, |sum, (at, &word)| {
        sum.wrapping_add(checksum_term(at, word))
    })
}

/// Encodes the undo log's length with a check of its own, so that a flipped bit cannot undo a
/// commit.
#[inline]
fn undo_word(len: u32) -> u64 {
    u64::from(len) | u64::from(len.wrapping_mul(0x9e37_79b1)) << 32
}

/// The first word of each part that a table can have.
fn first_table_words(durable_end: usize, sparse_end: usize) -> [Cell<usize>; 3] {
    let bitmap_bytes = StoreSizes::bitmap_bytes((sparse_end - durable_end) * WORD_BYTES);
    [
        HEADER_WORDS + bitmap_bytes / WORD_BYTES,
        durable_end,
        sparse_end,
    ]
    .map(Cell::new)
}

fn bytes_of(words: &Range<usize>) -> Range<usize> {
    words.start * WORD_BYTES..words.end * WORD_BYTES
}

/// Undoes the changes in the log at `log`, newest first. Each entry is the old words, and then one
/// word with their count above their position. `None` if the log is damaged or has overflowed.
fn roll_back(words: &mut [u64], log: Range<usize>) -> Option<()> {
    let len = words[UNDO_WORD] as u32;
    let mut end = log.start + len as usize;
    (words[UNDO_WORD] == undo_word(len) && end <= log.end).then_some(())?;
    while end > log.start {
        let (count, at) = (
            (words[end - 1] >> 40) as usize,
            words[end - 1] as usize % (1 << 40),
        );
        end = (end - 1)
            .checked_sub(count)
            .filter(|&end| end >= log.start)?;
        (at >= SUM_WORD && at + count <= log.start).then_some(())?;
        words.copy_within(end..end + count, at);
    }
    order_writes();
    words[UNDO_WORD] = 0;
    Some(())
}

impl IndexStore {
    /// Opens a store in `file`, or else in plain memory. It keeps the contents of `image`, or else
    /// of the file, if they are intact and from a run that `keys` trusts. Otherwise it is all
    /// zeros, and the reason is returned too.
    pub fn open(
        sizes: StoreSizes,
        file: Option<Backing>,
        image: Option<ImageReader<'_>>,
        keys: &StateKeys,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let is_logged = file.is_some();
        let durable_end = sizes.persistent_bytes / WORD_BYTES;
        let sparse_end = durable_end + sizes.sparse_bytes / WORD_BYTES;
        let transient_end = sparse_end + sizes.transient_bytes / WORD_BYTES;
        let undo_end = transient_end + usize::from(is_logged) * sizes.undo_bytes / WORD_BYTES;
        let pages = PageSizes::of_host().huge_if(false);
        let mapping = match file {
            Some(file) => Mapping::of_file(file, undo_end * WORD_BYTES, pages)?,
            None => Mapping::new(undo_end * WORD_BYTES, pages)?,
        };
        mapping.load(bytes_of(&(0..durable_end)))?;
        mapping.load(bytes_of(&(sparse_end..undo_end)))?;
        // SAFETY: the mapping is ours alone, aligned and this long, and any bytes are valid.
        let words: &mut [u64] =
            unsafe { std::slice::from_raw_parts_mut(mapping.base().cast().as_ptr(), undo_end) };
        let read = |words: &mut [u64], part: Range<usize>, offset: usize| {
            image.is_none_or(|read| read(offset as u64, words[part].as_mut_bytes()).is_ok())
        };
        let is_trusted = read(words, 0..durable_end, 0) && keys.matches(words);
        let is_same_shape = image.is_none() && words[SHAPE_WORD] == sizes.shape;
        let (end, log_end) = match is_same_shape {
            true => (transient_end, undo_end),
            false => (sparse_end, sparse_end),
        };
        let mut is_warm = is_trusted && roll_back(words, end..log_end).is_some();
        let mut runs = Vec::new();
        if is_warm {
            runs = present_runs(words, durable_end..sparse_end);
            let mut offset = sizes.persistent_bytes;
            for run in &runs {
                mapping.load(bytes_of(run))?;
                is_warm = is_warm && read(words, run.clone(), offset);
                offset += run.len() * WORD_BYTES;
            }
            let parts = [HEADER_WORDS..durable_end, sparse_end..end].into_iter();
            let sums =
                (parts.chain(runs.clone())).map(|part| checksum_of(part.start, &words[part]));
            is_warm &= sums.fold(0, u64::wrapping_add) == words[SUM_WORD];
        }
        // New plain memory is zeros already, and writing them would make it resident.
        if !is_warm && (is_logged || image.is_some()) {
            words[..durable_end].fill(0);
            runs.clear();
        }
        if is_logged && !(is_warm && is_same_shape) {
            words[sparse_end..transient_end].fill(0);
        }
        order_writes();
        words[SHAPE_WORD] = sizes.shape;
        keys.stamp(words);
        let state = StoreState {
            sum: Cell::new(words[SUM_WORD]),
            undo_words: Cell::new(0),
            unused: first_table_words(durable_end, sparse_end),
            leaves: RefCell::new(Leaves::new(durable_end..sparse_end, &runs)?),
            mapping,
            durable_end,
            sparse_end,
            transient_end,
            undo_end,
            is_logged,
        };
        let reason = match is_trusted && is_logged && !is_same_shape {
            true => ColdReason::Changed,
            false => ColdReason::Damaged,
        };
        let store = Self(Rc::new(state));
        store.discard_all_but(&runs);
        Ok((store, (!is_warm).then_some(reason)))
    }

    /// Allocates a table of `len` elements from the persistent part.
    pub fn persistent_table<T: FromBytes + IntoBytes + Immutable>(
        &self,
        len: usize,
    ) -> StoredTable<T> {
        self.table(&self.0.unused[0], self.0.durable_end, len)
    }

    /// Allocates a table of `len` elements from the transient part.
    pub fn transient_table<T: FromBytes + IntoBytes + Immutable>(
        &self,
        len: usize,
    ) -> StoredTable<T> {
        self.table(&self.0.unused[2], self.0.transient_end, len)
    }

    fn table<T>(&self, unused: &Cell<usize>, end: usize, len: usize) -> StoredTable<T> {
        let first = unused.get();
        unused.set(first + (len * size_of::<T>()).next_multiple_of(TABLE_ALIGN_BYTES) / WORD_BYTES);
        assert!(unused.get() <= end && align_of::<T>() <= TABLE_ALIGN_BYTES);
        StoredTable {
            first: self.word(first).cast(),
            len,
            offset_bytes: first * WORD_BYTES,
            store: self.clone(),
        }
    }

    #[inline]
    fn word(&self, at: usize) -> NonNull<u64> {
        assert!(at <= self.0.undo_end);
        // SAFETY: that is inside the mapping, or just past its end.
        unsafe { self.0.mapping.base().cast().add(at) }
    }

    /// Calls `look` on the words in `range`, none of which is being changed.
    #[inline]
    fn with_words<R>(&self, range: Range<usize>, look: impl FnOnce(&[u64]) -> R) -> R {
        assert!(range.end <= self.0.undo_end);
        // SAFETY: the range is mapped. Only `StoredTable::update` makes a `&mut` into it, for closures
        // that do not call the store.
        look(unsafe { std::slice::from_raw_parts(self.word(range.start).as_ptr(), range.len()) })
    }

    /// Sets a word of the header or of the undo log, after all earlier writes and before all later.
    #[inline]
    fn publish(&self, at: usize, word: u64) {
        assert!(at < HEADER_WORDS || (self.0.transient_end..self.0.undo_end).contains(&at));
        order_writes();
        // SAFETY: the word is mapped, and no table has it.
        unsafe { self.word(at).write_volatile(word) };
        order_writes();
    }

    fn sum(&self, range: Range<usize>) -> u64 {
        self.with_words(range.clone(), |words| checksum_of(range.start, words))
    }

    /// Copies the words in `range` to the undo log, before they change.
    fn log(&self, range: Range<usize>) {
        let state = &self.0;
        let start = state.transient_end + state.undo_words.get() as usize;
        let end = start + range.len() + 1;
        if state.undo_words.get() == OVERFLOWED || end > state.undo_end {
            // Until the next commit, a kill loses all the tables.
            state.undo_words.set(OVERFLOWED);
        } else {
            // SAFETY: both ranges are mapped, and no table overlaps the log.
            unsafe {
                self.word(start)
                    .copy_from_nonoverlapping(self.word(range.start), range.len())
            };
            self.publish(end - 1, (range.len() as u64) << 40 | range.start as u64);
            state.undo_words.set((end - state.transient_end) as u32);
        }
        self.publish(UNDO_WORD, undo_word(state.undo_words.get()));
    }

    /// Makes all changes so far survive a kill.
    #[inline]
    pub fn commit(&self) {
        if self.0.undo_words.get() != 0 {
            self.log(SUM_WORD..SUM_WORD + 1);
            self.publish(SUM_WORD, self.0.sum.get());
            self.publish(UNDO_WORD, 0);
            self.0.undo_words.set(0);
        }
    }

    /// Commits. If the store is in a file, also waits until it would outlast a crash of the
    /// machine.
    pub fn sync(&self) -> io::Result<()> {
        self.commit();
        self.0.mapping.sync()
    }

    /// Passes `write` each part of an image of the header and the persistent and sparse tables, with its
    /// offset in the image. Fails if the transient part is not all zeros, since the image would then be
    /// incomplete.
    pub fn save(&self, mut write: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let state = &self.0;
        if self.with_words(state.sparse_end..state.transient_end, |words| {
            words.iter().any(|&word| word != 0)
        }) {
            return Err(io::Error::other("changes still wait for the device"));
        }
        while self.trim_step() {}
        self.commit();
        let runs = self.present_runs();
        let sums = runs.iter().map(|run| self.sum(run.clone()));
        let sum = sums.fold(self.sum(HEADER_WORDS..state.durable_end), u64::wrapping_add);
        self.publish(SUM_WORD, sum);
        let mut offset = 0;
        for part in std::iter::once(0..state.durable_end).chain(runs) {
            // `write` comes from another crate, so it cannot change a table meanwhile.
            self.with_words(part.clone(), |words| write(offset, words.as_bytes()))?;
            offset += bytes_of(&part).len() as u64;
        }
        Ok(())
    }

    /// Zeroes the store, so that its tables can be allocated again. Panics if any table is in use.
    pub fn reset(&mut self) {
        let state = Rc::get_mut(&mut self.0).expect("no table is in use");
        let (durable_end, sparse_end) = (state.durable_end, state.sparse_end);
        state.unused = first_table_words(durable_end, sparse_end);
        state.leaves.get_mut().forget_all();
        for part in [SUM_WORD..durable_end, sparse_end..self.0.transient_end] {
            // SAFETY: the words are mapped, and there is no table to refer to them. A kill meanwhile
            // leaves them at odds with their sum.
            unsafe { self.word(part.start).write_bytes(0, part.len()) };
        }
        self.0.sum.set(0);
        self.discard_all_but(&[]);
    }
}

impl<T: FromBytes + IntoBytes + Immutable> StoredTable<T> {
    /// Calls `change` on the elements in `range`, and updates the undo log and the checksum.
    #[inline]
    pub fn update_range<R>(
        &mut self,
        range: Range<usize>,
        change: impl FnOnce(&mut [T]) -> R,
    ) -> R {
        assert!(range.start <= range.end && range.end <= self.len);
        let [start, end] =
            [range.start, range.end].map(|at| self.offset_bytes + at * size_of::<T>());
        let (words, store) = (start / WORD_BYTES..end.div_ceil(WORD_BYTES), &self.store);
        if store.0.is_logged {
            store.log(words.clone());
            store
                .0
                .sum
                .update(|sum| sum.wrapping_sub(store.sum(words.clone())));
        }
        // SAFETY: the elements are ours alone, as `&mut self` shows, and any bytes are a valid `T`.
        let result = change(unsafe {
            std::slice::from_raw_parts_mut(self.first.add(range.start).as_ptr(), range.len())
        });
        if store.0.is_logged {
            store.0.sum.update(|sum| sum.wrapping_add(store.sum(words)));
        }
        result
    }

    /// Calls `change` on one element, and updates the undo log and the checksum.
    #[inline]
    pub fn update<R>(&mut self, at: usize, change: impl FnOnce(&mut T) -> R) -> R {
        self.update_range(at..at + 1, |elements| change(&mut elements[0]))
    }

    /// Sets one element, and returns what it was.
    #[inline]
    pub fn replace(&mut self, at: usize, value: T) -> T {
        self.update(at, |element| std::mem::replace(element, value))
    }
}

impl<T: FromBytes + IntoBytes + Immutable> Deref for StoredTable<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the elements are mapped and aligned, only this table changes them, and any bytes
        // are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.first.as_ptr(), self.len) }
    }
}
