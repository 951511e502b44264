//! An item in a box that its thread reuses, so that a hit on another core allocates nothing.

use std::ops::Deref;

use super::Item;
use crate::spares::Spares;

thread_local!(static SPARE: Spares<Box<Option<Item>>> = const { Spares::new() });

/// The box is `None` only while this is being dropped.
#[derive(Clone)]
pub(super) struct BoxedItem(Option<Box<Option<Item>>>);

impl BoxedItem {
    #[inline]
    pub fn new(item: Item) -> Self {
        let mut boxed = Spares::take(&SPARE).unwrap_or_default();
        *boxed = Some(item);
        Self(Some(boxed))
    }

    pub fn into_item(mut self) -> Item {
        self.0
            .as_mut()
            .and_then(|boxed| boxed.take())
            .expect("it has its item")
    }
}

impl Deref for BoxedItem {
    type Target = Item;

    #[inline]
    fn deref(&self) -> &Item {
        self.0
            .as_deref()
            .and_then(Option::as_ref)
            .expect("it has its item")
    }
}

impl Drop for BoxedItem {
    fn drop(&mut self) {
        let Some(mut boxed) = self.0.take() else {
            return;
        };
        *boxed = None;
        Spares::keep(&SPARE, boxed);
    }
}
