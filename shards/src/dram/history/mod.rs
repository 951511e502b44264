//! What a pool remembers of keys, whether or not it holds them: ghosts of evicted keys, and a
//! sketch of how often keys are used. Each of the two tables has one set for each line of the
//! pool's index, and grows and shrinks with the index.

mod ghosts;
mod sketch;

use std::io;

use zerocopy::{FromBytes, IntoBytes};

pub use ghosts::{Ghost, Ghosts};
pub use sketch::Sketch;

use super::index::SEGMENT_LINES;
use crate::raw::{PageSizes, Table, prefetch};

/// Which of the tables a pool must keep.
#[derive(Clone, Copy, Default)]
pub struct HistoryNeeds {
    pub ghosts: bool,
    pub sketch: bool,
}

pub struct History {
    pub ghosts: Option<Ghosts>,
    pub sketch: Option<Sketch>,
}

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C, align(32))]
struct HistorySet([u16; 16]);

impl History {
    pub fn new(needs: HistoryNeeds, max_lines: usize, pages: PageSizes) -> io::Result<Self> {
        let table = |is_needed: bool| {
            is_needed
                .then(|| Table::growing(max_lines, pages))
                .transpose()
        };
        Ok(Self {
            ghosts: table(needs.ghosts)?.map(Ghosts::new),
            sketch: table(needs.sketch)?.map(Sketch::new),
        })
    }

    #[inline]
    fn tables(&self) -> impl Iterator<Item = &Table<HistorySet>> {
        let ghosts = self.ghosts.iter().map(|ghosts| &ghosts.sets);
        ghosts.chain(self.sketch.iter().map(|sketch| &sketch.sets))
    }

    fn tables_mut(&mut self) -> impl Iterator<Item = &mut Table<HistorySet>> {
        let ghosts = self.ghosts.iter_mut().map(|ghosts| &mut ghosts.sets);
        ghosts.chain(self.sketch.iter_mut().map(|sketch| &mut sketch.sets))
    }

    pub fn resident_bytes(&self, lines: usize) -> usize {
        self.tables().map(|table| table.resident_bytes(lines)).sum()
    }

    #[inline]
    pub fn prefetch(&self, line: usize) {
        self.tables()
            .for_each(|sets| prefetch(sets.as_ptr().wrapping_add(line)));
    }

    /// Follows the growth of an empty index to `lines`.
    pub fn presize(&self, lines: usize) {
        self.tables().for_each(|table| table.note_growth(0..lines));
    }

    /// Follows a split of the index. A set does not say which half each of its keys belongs to, so
    /// both halves get a copy.
    pub fn split(&mut self, first: usize, twin: usize) {
        for table in self.tables_mut() {
            table.note_growth(twin..twin + SEGMENT_LINES);
            table.copy_within(first..first + SEGMENT_LINES, twin);
        }
    }

    /// Follows a merge that left the index with `lines`. The history of the last segment is
    /// forgotten.
    pub fn merge(&mut self, lines: usize) {
        for table in self.tables_mut() {
            table.release(lines..lines + SEGMENT_LINES);
        }
    }
}
