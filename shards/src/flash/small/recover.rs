//! Taking up the small items of an earlier run, which may have died with changes on their way.

use std::ops::Range;

use super::Small;
use crate::flash::Sequence;
use crate::raw::IndexStore;

impl Small {
    /// Notes for a later run that a merge of `buckets` is out, or with `is_out` false that it is back.
    pub(super) fn note_merge(&mut self, buckets: Range<u32>, is_out: bool) {
        let (ends, none) = ([buckets.start, buckets.end], [0; 2]);
        let (old, new) = if is_out { (none, ends) } else { (ends, none) };
        let at = self.stored_merging.iter().position(|&other| other == old);
        self.stored_merging
            .replace(at.expect("each merge has a place"), new);
    }

    /// Gives up the buckets and pages that were being written, and stages again what was staged.
    pub fn recover(&mut self, store: &IndexStore, sequence: &mut Sequence) {
        for at in 0..self.stored_merging.len() {
            let [start, end] = self.stored_merging.replace(at, [0; 2]);
            (start..end).for_each(|bucket| self.buckets.abandon_merge(bucket, self.log.is_some()));
            store.commit();
        }
        let in_log = self.log.as_mut().map_or(0, |log| log.recover());
        self.metrics.add_items(self.buckets.count_items() + in_log);
        self.staging.recover(store, sequence);
    }
}
