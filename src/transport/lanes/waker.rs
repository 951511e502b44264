//! Lets another thread hold and wake a caller's waker, without ever dropping it there.
//!
//! Dropping a glommio waker on another thread races with the end of its task, and corrupts memory.
//! Waking it by reference is safe. A glommio waker cannot be told from any other, so every waker
//! that leaves its thread is wrapped. The wrapper wakes by reference, and the waker's own thread
//! keeps a reference to the wrapper until no other thread has one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

/// How many old wrappers are checked for each new one. It is more than one, so that wrappers are
/// freed faster than they are made.
const SWEPT_PER_WRAP: usize = 2;

struct WakerWrapper(Waker);

impl Wake for WakerWrapper {
    fn wake(self: Arc<Self>) {
        self.0.wake_by_ref();
    }
}

type Wrappers = RefCell<VecDeque<Arc<WakerWrapper>>>;

thread_local! {
    /// The wrappers that this thread has made, oldest first. The thread may release them when it
    /// exits, because it then has no task for a drop to race with.
    static WRAPPERS: Wrappers = const { RefCell::new(VecDeque::new()) };
}

/// Checks up to `count` of the oldest wrappers. Of those that no other thread holds, one is
/// returned for reuse and the rest are dropped. Dropping a waker can run any code, so the `RefCell`
/// is not borrowed during a drop.
fn sweep(wrappers: &Wrappers, count: usize) -> Option<Arc<WakerWrapper>> {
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

/// Drops this thread's wrapped wakers that no other thread holds any more.
pub(crate) fn drop_returned_wakers() {
    drop(WRAPPERS.try_with(|wrappers| sweep(wrappers, usize::MAX)));
}

/// A waker that wakes `waker`, and that any thread may drop.
pub(super) fn wrap_waker(waker: &Waker) -> Waker {
    let wrap = |wrappers: &Wrappers| {
        let mut spare = sweep(wrappers, SWEPT_PER_WRAP);
        if let Some(WakerWrapper(old)) = spare.as_mut().and_then(Arc::get_mut) {
            old.clone_from(waker);
        }
        let wrapper = spare.unwrap_or_else(|| Arc::new(WakerWrapper(waker.clone())));
        wrappers.borrow_mut().push_back(wrapper.clone());
        Waker::from(wrapper)
    };
    WRAPPERS.try_with(wrap).unwrap_or_else(|_| waker.clone())
}

/// Awaits a `future` that hands its waker to another thread.
pub(super) async fn with_wrapped_waker<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    poll_fn(|cx| {
        let waker = wrap_waker(cx.waker());
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
    .await
}
