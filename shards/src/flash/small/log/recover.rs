//! Taking up the log of an earlier run.

use super::{LOST, Log};

impl Log {
    pub(super) fn swap_writing(&mut self, old: u64, new: u64) {
        let at = self.stored_writing.iter().position(|&other| other == old);
        self.stored_writing
            .replace(at.expect("each page has a place"), new);
    }

    /// Gives up the pages that were being written, finds the free segments and the partitions that
    /// wait for their merge, and returns how many items there are.
    pub fn recover(&mut self) -> usize {
        for at in 0..self.stored_writing.len() {
            if let Some(number) = self.stored_writing.replace(at, 0).checked_sub(1) {
                self.pages.replace(number as usize, LOST);
            }
        }
        let (mut is_taken, mut items) = (vec![false; self.config.segments], 0);
        for (number, partition) in self.partitions.iter().enumerate() {
            for &segment in partition.segments() {
                is_taken[segment as usize] = true;
                items += self.items_in(segment);
            }
            match (partition.is_closed, partition.merged_buckets) {
                (0, _) => {}
                (_, 0) => self.closed.push_back((number, 0)),
                _ => self.closed.push_front((number, 0)),
            }
        }
        self.free.retain(|&segment| !is_taken[segment as usize]);
        items
    }
}
