//! One request and its reply, in one allocation that goes to a core and comes back.
//!
//! The caller keeps a [`Pending`] and the core gets a [`Responder`], which has the contents until
//! it is dropped. Dropping it is what replies, so a core that stops, even by a panic, answers all
//! that it holds. Either end may go first, on any thread, and the later one frees the slot.

use std::future::Future;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::task::{Context, Poll, Waker};

use super::sync::{AtomicU32, UnsafeCell, yield_now};
use super::waker::confine;

/// The waker is set, and the caller leaves it alone until it has cleared this again.
const HAS_WAKER: u32 = 1;
/// The responder is taking the waker, and will be done in a moment.
const WAKING: u32 = 2;
/// The responder has gone.
const DONE: u32 = 4;
/// The caller has gone.
const ABANDONED: u32 = 8;

#[repr(C, align(64))]
pub(crate) struct RequestCell<T> {
    state: AtomicU32,
    contents: UnsafeCell<T>,
    waker: UnsafeCell<Option<Waker>>,
}

impl<T> RequestCell<T> {
    pub fn new(contents: T) -> Box<Self> {
        Box::new(Self {
            state: AtomicU32::new(0),
            contents: UnsafeCell::new(contents),
            waker: UnsafeCell::new(None),
        })
    }

    #[inline]
    pub fn contents(&mut self) -> &mut T {
        // SAFETY: `&mut self` exists only while the slot is not split.
        self.contents.with_mut(|contents| unsafe { &mut *contents })
    }

    #[inline]
    pub fn split(self: Box<Self>) -> (Pending<T>, Responder<T>) {
        self.state.store(0, Relaxed);
        let slot = NonNull::from(Box::leak(self));
        (Pending(Some(slot)), Responder(slot))
    }
}

/// The caller's end: a future of the slot, once the responder is done with it.
pub(crate) struct Pending<T>(Option<NonNull<RequestCell<T>>>);

// SAFETY: the contents belong to one end at a time, handed over through `state`.
unsafe impl<T: Send> Send for Pending<T> {}
// SAFETY: a shared `Pending` only reads `state`.
unsafe impl<T: Send> Sync for Pending<T> {}

impl<T> Pending<T> {
    #[inline]
    fn slot(&self) -> &RequestCell<T> {
        // SAFETY: the slot is not freed before this end has taken or abandoned it.
        unsafe { self.0.expect("the slot has not been taken").as_ref() }
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.0.is_none() || self.slot().state.load(Acquire) & DONE != 0
    }

    /// The contents, once the responder is done with them.
    #[inline]
    pub fn peek(&mut self) -> Option<&T> {
        let is_ours = self.0.is_some() && self.is_done();
        // SAFETY: the responder has gone, and only this end can reach them.
        is_ours.then(|| self.slot().contents.with(|contents| unsafe { &*contents }))
    }

    /// Leaves `waker` for the responder, whose thread may drop it. False if it is too late for that.
    pub fn register(&mut self, waker: &Waker) -> bool {
        let slot = self.slot();
        let change = |from, to| {
            slot.state
                .compare_exchange(from, to, AcqRel, Acquire)
                .is_ok()
        };
        let state = slot.state.load(Acquire);
        if state != 0 && !change(HAS_WAKER, 0) {
            return false;
        }
        // SAFETY: the responder touches the waker only while `HAS_WAKER` is set.
        slot.waker
            .with_mut(|cell| unsafe { *cell = Some(waker.clone()) });
        if change(0, HAS_WAKER) {
            return true;
        }
        // SAFETY: as above.
        slot.waker.with_mut(|cell| unsafe { *cell = None });
        false
    }
}

impl<T> Future for Pending<T> {
    type Output = Box<RequestCell<T>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !self.is_done() && self.register(&confine(cx.waker())) {
            return Poll::Pending;
        }
        if !self.is_done() {
            // The responder is waking an earlier waker, which may not be this task's.
            yield_now();
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let slot = self.0.take().expect("polled after it was ready");
        // SAFETY: it came from a box, and the responder has gone.
        Poll::Ready(unsafe { Box::from_raw(slot.as_ptr()) })
    }
}

impl<T> Drop for Pending<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = self.0
            && self.slot().state.fetch_or(ABANDONED, AcqRel) & DONE != 0
        {
            // SAFETY: it came from a box, and the responder has gone.
            drop(unsafe { Box::from_raw(slot.as_ptr()) });
        }
    }
}

/// The core's end, which dereferences to the contents.
pub(crate) struct Responder<T>(NonNull<RequestCell<T>>);

// SAFETY: as for `Pending`.
unsafe impl<T: Send> Send for Responder<T> {}

impl<T> Responder<T> {
    #[inline]
    fn slot(&self) -> &RequestCell<T> {
        // SAFETY: the slot is not freed before this end is done.
        unsafe { self.0.as_ref() }
    }

    /// Whether the caller has dropped its future. If that happened before anything else that
    /// this thread has received, the answer is yes.
    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.slot().state.load(Acquire) & ABANDONED != 0
    }
}

impl<T> Deref for Responder<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the contents are this end's until it is dropped.
        self.slot().contents.with(|contents| unsafe { &*contents })
    }
}

impl<T> DerefMut for Responder<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        self.slot()
            .contents
            .with_mut(|contents| unsafe { &mut *contents })
    }
}

impl<T> Drop for Responder<T> {
    #[inline]
    fn drop(&mut self) {
        let state = &self.slot().state;
        if state.compare_exchange(0, DONE, AcqRel, Relaxed).is_ok() {
            return;
        }
        // The waker comes out first: once the slot is done, the caller may reuse or free it.
        let mut waker = None;
        if state.fetch_or(WAKING, AcqRel) & HAS_WAKER != 0 {
            // SAFETY: with `WAKING` set, the caller can no longer take the waker back.
            waker = self.slot().waker.with_mut(|cell| unsafe { (*cell).take() });
        }
        if state.fetch_or(DONE, AcqRel) & ABANDONED != 0 {
            // SAFETY: it came from a box, and the caller has gone.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        } else if let Some(waker) = waker {
            waker.wake();
        }
    }
}
