//! A one-shot channel that carries a request to a core and its reply back, in one reusable
//! allocation.
//!
//! The caller keeps a [`Pending`], and the core gets a [`Responder`]. The responder owns the
//! contents, and dropping it sends the reply. A core that stops, even by a panic, therefore answers
//! every request that it holds. Either end may be dropped first, on any thread, and the end that
//! finishes last owns the cell.

use std::future::Future;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::task::{Context, Poll, Waker};

use super::sync::{AtomicU32, UnsafeCell, yield_now};
use super::waker::wrap_waker;

/// The waker is set. The caller does not touch the waker until it has cleared this bit again.
const HAS_WAKER: u32 = 1;
/// The responder is taking the waker, and is about to set `DONE`.
const WAKING: u32 = 2;
/// The responder has been dropped.
const DONE: u32 = 4;
/// The caller has dropped its `Pending`.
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
        // SAFETY: `&mut self` exists only while the cell is not split.
        self.contents.with_mut(|contents| unsafe { &mut *contents })
    }

    #[inline]
    pub fn split(self: Box<Self>) -> (Pending<T>, Responder<T>) {
        self.state.store(0, Relaxed);
        let cell = NonNull::from(Box::leak(self));
        (Pending(Some(cell)), Responder(cell))
    }
}

/// The caller's end: a future that returns the cell once the responder has been dropped.
pub(crate) struct Pending<T>(Option<NonNull<RequestCell<T>>>);

// SAFETY: the contents belong to one end at a time, and are handed over through `state`.
unsafe impl<T: Send> Send for Pending<T> {}
// SAFETY: a shared `Pending` only reads `state`.
unsafe impl<T: Send> Sync for Pending<T> {}

impl<T> Pending<T> {
    #[inline]
    fn cell(&self) -> &RequestCell<T> {
        // SAFETY: the cell is not freed before this end has taken or abandoned it.
        unsafe { self.0.expect("the cell has not been taken").as_ref() }
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.0.is_none() || self.cell().state.load(Acquire) & DONE != 0
    }

    /// The contents, if the responder has been dropped.
    #[inline]
    pub fn peek(&mut self) -> Option<&T> {
        let is_ours = self.0.is_some() && self.is_done();
        // SAFETY: the responder has been dropped, so only this end can reach the contents.
        is_ours.then(|| self.cell().contents.with(|contents| unsafe { &*contents }))
    }

    /// Stores `waker` for the responder to wake. The responder's thread may drop the waker. Returns
    /// false if the responder is already waking or done.
    pub fn register(&mut self, waker: &Waker) -> bool {
        let cell = self.cell();
        let change = |from, to| {
            cell.state
                .compare_exchange(from, to, AcqRel, Acquire)
                .is_ok()
        };
        let state = cell.state.load(Acquire);
        if state != 0 && !change(HAS_WAKER, 0) {
            return false;
        }
        // SAFETY: the responder touches the waker only while `HAS_WAKER` is set.
        cell.waker
            .with_mut(|stored| unsafe { *stored = Some(waker.clone()) });
        if change(0, HAS_WAKER) {
            return true;
        }
        // SAFETY: `HAS_WAKER` was not set, so the responder does not touch the waker.
        cell.waker.with_mut(|stored| unsafe { *stored = None });
        false
    }
}

impl<T> Future for Pending<T> {
    type Output = Box<RequestCell<T>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !self.is_done() && self.register(&wrap_waker(cx.waker())) {
            return Poll::Pending;
        }
        if !self.is_done() {
            // The responder is waking an earlier waker, which may not be this task's.
            yield_now();
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let cell = self.0.take().expect("polled after it was ready");
        // SAFETY: the pointer came from the box in `split`, and the responder has been dropped.
        Poll::Ready(unsafe { Box::from_raw(cell.as_ptr()) })
    }
}

impl<T> Drop for Pending<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(cell) = self.0
            && self.cell().state.fetch_or(ABANDONED, AcqRel) & DONE != 0
        {
            // SAFETY: the pointer came from the box in `split`, and the responder has been dropped.
            drop(unsafe { Box::from_raw(cell.as_ptr()) });
        }
    }
}

/// The core's end, which dereferences to the contents. Dropping it sends the reply.
pub(crate) struct Responder<T>(NonNull<RequestCell<T>>);

// SAFETY: the contents belong to one end at a time, and are handed over through `state`.
unsafe impl<T: Send> Send for Responder<T> {}

impl<T> Responder<T> {
    #[inline]
    fn cell(&self) -> &RequestCell<T> {
        // SAFETY: the cell is not freed before this end has set `DONE`.
        unsafe { self.0.as_ref() }
    }

    /// Whether the caller has dropped its future. This is certain to be true if the drop happened
    /// before the sending of any message that this thread has since received.
    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.cell().state.load(Acquire) & ABANDONED != 0
    }
}

impl<T> Deref for Responder<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this end owns the contents until it is dropped.
        self.cell().contents.with(|contents| unsafe { &*contents })
    }
}

impl<T> DerefMut for Responder<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this end owns the contents until it is dropped.
        self.cell()
            .contents
            .with_mut(|contents| unsafe { &mut *contents })
    }
}

impl<T> Drop for Responder<T> {
    #[inline]
    fn drop(&mut self) {
        let state = &self.cell().state;
        if state.compare_exchange(0, DONE, AcqRel, Relaxed).is_ok() {
            return;
        }
        // Take the waker first: once `DONE` is set, the caller may reuse or free the cell.
        let mut waker = None;
        if state.fetch_or(WAKING, AcqRel) & HAS_WAKER != 0 {
            // SAFETY: with `WAKING` set, the caller can no longer take the waker back.
            waker = self
                .cell()
                .waker
                .with_mut(|stored| unsafe { (*stored).take() });
        }
        if state.fetch_or(DONE, AcqRel) & ABANDONED != 0 {
            // SAFETY: the pointer came from the box in `split`, and the caller has abandoned the
            // cell.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        } else if let Some(waker) = waker {
            waker.wake();
        }
    }
}
