//! A stored list of the writes that are in flight, so that recovery knows what it cannot trust.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::raw::{IndexStore, StoredTable};

/// A table of fixed size, in which the default value of `T` marks an unused slot.
pub(super) struct InFlightTable<T>(StoredTable<T>);

impl<T: Copy + Default + PartialEq + FromBytes + IntoBytes + Immutable> InFlightTable<T> {
    pub fn new(capacity: usize, store: &IndexStore) -> Self {
        Self(store.transient_table(capacity))
    }

    pub fn add(&mut self, write: T) {
        self.swap(T::default(), write);
    }

    pub fn remove(&mut self, write: T) {
        self.swap(write, T::default());
    }

    fn swap(&mut self, old: T, new: T) {
        let slot = self.0.iter().position(|&other| other == old);
        self.0.replace(slot.expect("each write has a slot"), new);
    }

    /// Yields every slot, used or not, and empties each as it is yielded.
    pub fn drain(&mut self) -> impl Iterator<Item = T> {
        (0..self.0.len()).map(|slot| self.0.replace(slot, T::default()))
    }
}
