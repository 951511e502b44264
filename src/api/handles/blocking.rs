//! The handle for plain threads.

use std::future::Future;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::cache::Cache;
use crate::api::ops::pools::Scope;
use crate::api::port::ThreadPort;
use crate::runtime::{SpinPolicy, must_not_block};
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

/// A handle on a cache for plain threads, from [`Cache::blocking`]. It has the calls of [`Cache`],
/// and each blocks the thread until it is done. Like a `Cache`, it is cheap to clone and keeps the
/// cache open.
///
/// On a thread that runs the shards of any cache, its calls fail with [`ErrorKind::WouldDeadlock`].
///
/// # Examples
/// ```
/// let cache = slabtier::Cache::new(4 * slabtier::MIB)?.blocking();
/// let writer = cache.clone();
/// std::thread::spawn(move || writer.insert("k", "v")).join().unwrap()?;
/// assert_eq!(cache.get("k")?.as_deref(), Some(&b"v"[..]));
/// # Ok::<(), slabtier::Error>(())
/// ```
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

/// Returns a waker that unparks this thread. It also works in the destructors of an exiting thread,
/// where `WAKER` may be gone.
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

    /// Runs `call` to its end on this thread, or fails if this thread must not block.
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

    /// Closes the cache for all its handles. Later calls fail with
    /// [`Closed`](ErrorKind::Closed), and tasks from [`spawn_on`](Cache::spawn_on) are
    /// dropped. Closing again returns the same result.
    ///
    /// When the call succeeds, the cache's threads have ended and its flash is unlocked. A cache
    /// with flash or a state directory has saved its items for the next run, unless
    /// [`warm_restart`](crate::Builder::warm_restart) is off. Items that are still held stay valid,
    /// and keep a state directory locked.
    ///
    /// # Errors
    /// - [`TimedOut`](ErrorKind::TimedOut) if flash I/O or a task is still running at the
    ///   [deadline](crate::Builder::close_deadline).
    /// - [`WouldDeadlock`](ErrorKind::WouldDeadlock) on a thread that runs the shards of any
    ///   cache. The cache then stays open.
    #[doc(alias = "shutDown")]
    pub fn close(&self) -> Result<()> {
        Self::block_on(async { self.0.threads.close() })
    }
}
