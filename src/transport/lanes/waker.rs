//! Leaving a caller's waker with another thread, without letting that thread drop it.
//!
//! Dropping a glommio waker on another thread races with the end of its task, and corrupts memory.
//! Waking it by reference is safe. Nothing tells a glommio waker from any other, so every waker that
//! leaves its thread is wrapped. The wrapper wakes by reference, and the thread keeps a reference to
//! the wrapper until no other thread has one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

/// More than one, so that wrappers are freed faster than they are made.
const LOOKS_PER_WAIT: usize = 2;

struct Confined(Waker);

impl Wake for Confined {
    fn wake(self: Arc<Self>) {
        self.0.wake_by_ref();
    }
}

type Wrappers = RefCell<VecDeque<Arc<Confined>>>;

thread_local! {
    /// When the thread exits it lets go of these, since it then runs no task to race with.
    static WRAPPERS: Wrappers = const { RefCell::new(VecDeque::new()) };
}

/// Looks at up to `count` of the oldest wrappers. Of those that no other thread has, it returns one
/// and drops the rest. Dropping a waker can run any code, so the list is not borrowed meanwhile.
fn sweep(wrappers: &Wrappers, count: usize) -> Option<Arc<Confined>> {
    let (mut spare, count) = (None, count.min(wrappers.borrow().len()));
    for _ in 0..count {
        let oldest = wrappers.borrow_mut().pop_front();
        match oldest {
            Some(wrapper) if Arc::strong_count(&wrapper) == 1 => spare = Some(wrapper),
            in_use => wrappers.borrow_mut().extend(in_use),
        }
    }
    spare
}

/// Drops the wakers that this thread has left with others, and that they are done with.
pub(crate) fn drop_returned_wakers() {
    drop(WRAPPERS.try_with(|wrappers| sweep(wrappers, usize::MAX)));
}

/// A waker that wakes `waker`, and that any thread may drop.
pub(super) fn confine(waker: &Waker) -> Waker {
    let wrap = |wrappers: &Wrappers| {
        let mut spare = sweep(wrappers, LOOKS_PER_WAIT);
        if let Some(Confined(old)) = spare.as_mut().and_then(Arc::get_mut) {
            old.clone_from(waker);
        }
        let wrapper = spare.unwrap_or_else(|| Arc::new(Confined(waker.clone())));
        wrappers.borrow_mut().push_back(wrapper.clone());
        Waker::from(wrapper)
    };
    WRAPPERS.try_with(wrap).unwrap_or_else(|_| waker.clone())
}

/// Awaits a `future` that leaves its waker with another thread.
pub(super) async fn confined<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    poll_fn(|cx| {
        let waker = confine(cx.waker());
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
    .await
}
