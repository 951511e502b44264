//! Leaving a caller's waker with another thread, without letting that thread drop it.
//!
//! Dropping a glommio waker on another thread races with the end of its task, and corrupts memory.
//! Waking it by reference is safe. Nothing tells a glommio waker from any other, so every waker that
//! leaves its thread is wrapped: the wrapper wakes by reference, and returns the waker to the thread
//! that it came from, which drops it at its next wait.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};

/// The wakers that other threads have returned to one thread. `None` once that thread has exited.
struct Returned(Mutex<Option<Vec<Waker>>>);

impl Returned {
    /// Applies `change` to the list. Whatever `change` returns is dropped outside the lock, since
    /// dropping a waker can run any code.
    fn update<T>(&self, change: impl FnOnce(&mut Option<Vec<Waker>>) -> T) -> T {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

struct ThisThread(Arc<Returned>);

impl Drop for ThisThread {
    fn drop(&mut self) {
        drop(self.0.update(Option::take));
    }
}

thread_local! {
    static THIS_THREAD: ThisThread = ThisThread(Arc::new(Returned(Mutex::new(Some(Vec::new())))));
}

struct Confined {
    waker: Waker,
    origin: Arc<Returned>,
}

impl Wake for Confined {
    fn wake(self: Arc<Self>) {
        self.waker.wake_by_ref();
    }
}

impl Drop for Confined {
    fn drop(&mut self) {
        if THIS_THREAD.try_with(|this| Arc::ptr_eq(&this.0, &self.origin)) != Ok(true) {
            let waker = std::mem::replace(&mut self.waker, Waker::noop().clone());
            // A thread that has exited runs no task that the drop could race with.
            drop(self.origin.update(|returned| match returned {
                Some(wakers) => {
                    wakers.push(waker);
                    None
                }
                None => Some(waker),
            }));
        }
    }
}

/// Drops the wakers that other threads have returned to this one.
pub(crate) fn drop_returned_wakers() {
    let take = |returned: &mut Option<Vec<Waker>>| returned.as_mut().map(std::mem::take);
    drop(THIS_THREAD.try_with(|this| this.0.update(take)));
}

/// A waker that wakes `waker`, and that any thread may drop.
pub(super) fn confine(waker: &Waker) -> Waker {
    drop_returned_wakers();
    let waker = waker.clone();
    match THIS_THREAD.try_with(|this| this.0.clone()) {
        Ok(origin) => Arc::new(Confined { waker, origin }).into(),
        // The thread is exiting, so its executor has ended.
        Err(_) => waker,
    }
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
