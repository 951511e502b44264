//! A value that is set once, and that any number of tasks can wait for.

use std::sync::OnceLock;

use event_listener::Event;

use super::waker::with_wrapped_waker;

pub(crate) struct Latch<T> {
    value: OnceLock<T>,
    was_set: Event,
}

impl<T> Default for Latch<T> {
    fn default() -> Self {
        Self {
            value: OnceLock::new(),
            was_set: Event::new(),
        }
    }
}

impl<T: Clone> Latch<T> {
    /// Sets the value and wakes the waiters. Later calls do not change the value.
    pub fn set(&self, value: T) {
        let _ = self.value.set(value);
        self.was_set.notify(usize::MAX);
    }

    pub fn is_set(&self) -> bool {
        self.value.get().is_some()
    }

    pub async fn wait(&self) -> T {
        loop {
            let was_set = self.was_set.listen();
            match self.value.get() {
                Some(value) => return value.clone(),
                None => with_wrapped_waker(was_set).await,
            }
        }
    }
}
