//! A get that makes progress without being polled, because it runs as a task on its key's core.

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_lite::FutureExt;

use super::blocking::Blocking;
use super::task::Task;
use crate::api::ops::get::{Fallback, finish_get};
use crate::api::port::Port;
use crate::runtime::drop_quietly;
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Item, Result};

type GetResult = Result<Option<Item>>;

/// A get that is under way, from [`start_get`](crate::Cache::start_get). It runs as a task on its
/// key's core, so it makes progress without being polled. Await it, [`wait`](Self::wait) for it or
/// give it a [callback](Self::on_ready), on any thread.
///
/// # Errors
/// - [`InvalidInput`](ErrorKind::InvalidInput) if the key is empty or longer than
///   [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
/// - [`NoSuchPool`](ErrorKind::NoSuchPool) if the handle's pool has been removed.
/// - [`TooManyTasks`](ErrorKind::TooManyTasks) if the key's core already has 65,536 tasks
///   and pending gets.
/// - [`Closed`](ErrorKind::Closed) if the cache has been closed, or
///   [`ShardFailed`](ErrorKind::ShardFailed) if the key's shard has stopped after a panic.
///
/// # Examples
/// ```
/// let cache = slabtier::Cache::new(4 * slabtier::MIB)?.blocking();
/// cache.insert("k", "v")?;
///
/// let (hit, miss) = (cache.start_get("k"), cache.start_get("other"));
/// assert_eq!(hit.wait()?.as_deref(), Some(&b"v"[..]));
///
/// let (send, receive) = std::sync::mpsc::channel();
/// miss.on_ready(move |result| send.send(result).unwrap());
/// assert!(receive.recv().unwrap()?.is_none());
/// # Ok::<(), slabtier::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct PendingGet(Task<GetResult>);

/// The user's callback, which runs exactly once: with an error, if this is dropped before the
/// result arrives.
struct ReadyCallback<F: FnOnce(GetResult)>(Option<F>);

impl<F: FnOnce(GetResult)> ReadyCallback<F> {
    /// A panic in the callback ends here. It could otherwise come out of a destructor, or out of another
    /// caller's call that drops this callback because the core has stopped.
    fn call(&mut self, result: GetResult) {
        if let Some(callback) = self.0.take() {
            drop_quietly(catch_unwind(AssertUnwindSafe(|| callback(result))));
        }
    }
}

impl<F: FnOnce(GetResult)> Drop for ReadyCallback<F> {
    fn drop(&mut self) {
        if self.0.is_some() {
            let message = "the cache is closed, or the key's core takes no more tasks";
            self.call(Err(Error::new(ErrorKind::Closed, message)));
        }
    }
}

impl PendingGet {
    pub(crate) fn start<P: Port>(port: P, router: &Arc<Router>, shard: usize, key: &[u8]) -> Self
    where
        P::Item: Into<Item>,
    {
        if router.settings.is_inline {
            let get = finish_get(port.without_spinning(), key, Fallback::Resend);
            let result = Blocking::block_on(async { Ok(get.await?.map(Into::into)) });
            return Self(Task::finished(router, shard, result));
        }
        let key = key.to_vec();
        Self(Task::spawn(
            router,
            shard,
            port.scope().clone(),
            |local| async move { Ok(local.get(key).await?.map(Item::from)) },
        ))
    }

    /// Returns whether the get has finished, so that awaiting it or calling [`wait`](Self::wait)
    /// would return at once.
    #[doc(alias = "isReady", alias = "need_await")]
    pub fn is_ready(&self) -> bool {
        self.0.is_finished()
    }

    /// Blocks until the get has finished, and returns the key's value, or `None` for a miss.
    ///
    /// # Errors
    /// - [`InvalidInput`](ErrorKind::InvalidInput) if the key is empty or longer than
    ///   [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
    /// - [`NoSuchPool`](ErrorKind::NoSuchPool) if the handle's pool has been removed.
    /// - [`TooManyTasks`](ErrorKind::TooManyTasks) if the key's core already has 65,536
    ///   tasks and pending gets.
    /// - [`Closed`](ErrorKind::Closed) if the cache has been closed, or
    ///   [`ShardFailed`](ErrorKind::ShardFailed) if the key's shard has stopped after a
    ///   panic.
    /// - [`WouldDeadlock`](ErrorKind::WouldDeadlock) if the get has not finished and this
    ///   thread runs the shards of any cache.
    pub fn wait(self) -> Result<Option<Item>> {
        match self.is_ready() {
            true => futures_lite::future::block_on(self),
            false => Blocking::block_on(self),
        }
    }

    /// Calls `callback` exactly once with the result of the get.
    ///
    /// If the get has finished, `callback` runs at once on this thread. Otherwise it runs later on
    /// the key's core, where it must not block. If that core has stopped or has too many tasks, `callback`
    /// receives [`Closed`](ErrorKind::Closed), on any thread. Wherever it runs, a panic in it is caught.
    #[doc(alias = "toSemiFuture")]
    pub fn on_ready(self, callback: impl FnOnce(Result<Option<Item>>) + Send + 'static) {
        let mut callback = ReadyCallback(Some(callback));
        if self.is_ready() {
            return callback.call(self.wait());
        }
        let (router, shard) = (self.0.router.clone(), self.0.shard);
        let scope = router.pools.default_pool().into();
        Task::spawn(&router, shard, scope, |_| async move {
            callback.call(self.await)
        });
    }
}

impl Future for PendingGet {
    type Output = Result<Option<Item>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<GetResult> {
        self.0.poll(cx).map(|result| result?)
    }
}
