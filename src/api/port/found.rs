//! Turning what a shard has found into the items that users hold.

use slabtier_shards::{Found, Lookup};

use crate::{Item, LocalItem};

impl Item {
    #[inline]
    pub(crate) fn from_found(found: Found) -> Self {
        Self::new(found.value).with_source(found.is_from_flash)
    }

    /// The result of a get, or `None` if the get must go on: it was blocked, or its item is a chain.
    #[inline]
    pub(crate) fn from_lookup(lookup: Lookup) -> Option<Option<Self>> {
        Some(final_result(lookup)?.map(Self::from_found))
    }
}

impl LocalItem {
    /// The result of a get, or `None` if the get must go on: it was blocked, or its item is a chain.
    #[inline]
    pub(crate) fn from_lookup(lookup: Lookup) -> Option<Option<Self>> {
        Some(
            final_result(lookup)?.map(|found| match found.is_from_flash {
                true => Self::routed(Item::from_found(found)),
                false => Self::in_place(found.value),
            }),
        )
    }
}

#[inline]
fn final_result(lookup: Lookup) -> Option<Option<Found>> {
    (lookup.ok()).filter(|found| !found.as_ref().is_some_and(Found::is_chain))
}
