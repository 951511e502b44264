//! The handle for plain threads.

use std::future::Future;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use crate::api::Cache;
use crate::api::ops::pools::Scope;
use crate::api::port::ThreadPort;
use crate::runtime::{SpinPolicy, must_not_block};
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

/// A [`Cache`] whose calls block the thread. It keeps the cache open, as a `Cache` does.
///
/// On the thread of a shard of any cache, its calls fail with [`ErrorKind::WouldDeadlock`].
#[derive(Clone)]
pub struct Blocking(Cache);

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn new_waker() -> Waker {
    Arc::new(Unparker(thread::current())).into()
}

thread_local! {
    static WAKER: Waker = new_waker();
}

/// Unlike the usual `block_on`, this works in the destructors of an exiting thread too.
fn this_threads_waker() -> Waker {
    WAKER.try_with(Waker::clone).unwrap_or_else(|_| new_waker())
}

#[cold]
fn wait_for<T>(mut call: Pin<&mut dyn Future<Output = T>>) -> T {
    let waker = this_threads_waker();
    loop {
        match call.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::park(),
        }
    }
}

#[cold]
fn would_deadlock() -> Error {
    Error::new(
        ErrorKind::WouldDeadlock,
        "a blocking call on a shard's thread would deadlock; await the call on `Local` instead",
    )
}

impl Blocking {
    pub(crate) fn new(cache: Cache) -> Self {
        Self(cache)
    }

    #[inline]
    pub(crate) fn router(&self) -> &Arc<Router> {
        self.0.router()
    }

    #[inline]
    pub(crate) fn port(&self) -> ThreadPort<'_> {
        ThreadPort(&self.0, SpinPolicy::Long)
    }

    pub(crate) fn scope_mut(&mut self) -> &mut Scope {
        &mut self.0.scope
    }

    #[inline(always)]
    pub(crate) fn block_on<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
        if must_not_block() {
            return Err(would_deadlock());
        }
        // Most calls finish at once, and need no waker.
        let mut call = pin!(call);
        match call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => wait_for(call),
        }
    }

    /// As [`Cache::close`].
    pub fn close(&self) -> Result<()> {
        Self::block_on(async { self.0.threads.close() })
    }
}
