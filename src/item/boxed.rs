//! An item in a box that its thread reuses, so that a hit on another core allocates nothing.

use std::cell::RefCell;
use std::ops::Deref;

use super::Item;

const SPARE_BOXES: usize = 128;

thread_local! {
    #[expect(clippy::vec_box, reason = "it is the boxes that are kept")]
    static SPARE: RefCell<Vec<Box<Option<Item>>>> = const { RefCell::new(Vec::new()) };
}

/// The box is there until this is dropped.
#[derive(Clone)]
pub(super) struct BoxedItem(Option<Box<Option<Item>>>);

impl BoxedItem {
    #[inline]
    pub fn new(item: Item) -> Self {
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop());
        let mut boxed = spare.ok().flatten().unwrap_or_default();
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
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < SPARE_BOXES {
                spare.push(boxed);
            }
        });
    }
}
