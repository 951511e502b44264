//! Starting a task on one of the cache's cores, and awaiting its result.

use std::fmt;
use std::future::Future;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use futures_lite::FutureExt;

use super::local::Local;
use crate::api::ops::pools::Scope;
use crate::transport::endpoint::ControlMessage;
use crate::transport::lanes::{Pending, RequestCell};
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

const MAX_TASKS_PER_CORE: usize = 1 << 16;

/// A future for the result of a task from [`Cache::spawn_on`](crate::Cache::spawn_on), which has an
/// example. Dropping it leaves the task running.
///
/// # Errors
/// - [`InvalidInput`](ErrorKind::InvalidInput) if the cache has no shard of that number.
/// - [`Config`](ErrorKind::Config) if the cache is [inline](crate::Builder::inline).
/// - [`TooManyTasks`](ErrorKind::TooManyTasks) if the shard's core already has 65,536 tasks
///   and pending gets.
/// - [`Panicked`](ErrorKind::Panicked) if the task panicked.
/// - [`Closed`](ErrorKind::Closed) if the cache closed before the task ended, or
///   [`ShardFailed`](ErrorKind::ShardFailed) if the core has stopped after a panic inside
///   the cache.
pub struct Task<T> {
    result: Pending<Option<Result<T>>>,
    pub(crate) router: Arc<Router>,
    pub(crate) shard: usize,
}

impl<T> Task<T> {
    /// Returns whether the task has ended or failed to start, so that awaiting it would return at
    /// once.
    pub fn is_finished(&self) -> bool {
        self.result.is_done()
    }
}

impl<T: Send + 'static> Task<T> {
    /// A task that has already ended with `output`.
    pub(crate) fn finished(router: &Arc<Router>, shard: usize, output: T) -> Self {
        let (result, _responder) = RequestCell::new(Some(Ok(output))).split();
        Self {
            result,
            router: router.clone(),
            shard,
        }
    }

    pub(crate) fn spawn<F: Future<Output = T> + 'static>(
        router: &Arc<Router>,
        shard: usize,
        scope: Scope,
        task: impl FnOnce(Local) -> F + Send + 'static,
    ) -> Self {
        let (result, mut responder) = RequestCell::new(None).split();
        match reserve_task(router, shard) {
            Err(error) => *responder = Some(Err(error)),
            Ok(()) => {
                let endpoint = router.core_of(shard);
                endpoint.post(ControlMessage::Start(Box::new(move |core| {
                    Box::pin(async move {
                        let run = async { task(Local::new(core, scope)).await };
                        let outcome = AssertUnwindSafe(run).catch_unwind().await;
                        *responder = Some(outcome.map_err(|p| Error::from_panic("the task", &*p)));
                        drop(responder);
                    })
                })));
                // A core empties its mailbox for the last time after it closes its inbox. A task
                // posted later would never be answered, so it is dropped here, which fails it.
                if endpoint.inbox.is_closed() {
                    endpoint
                        .mailbox
                        .discard(|message| matches!(message, ControlMessage::Start(_)));
                }
            }
        }
        Self {
            result,
            router: router.clone(),
            shard,
        }
    }
}

/// Counts one more task on the core of `shard`, unless that core cannot take it.
fn reserve_task(router: &Router, shard: usize) -> Result<()> {
    let count = router.shards.len();
    if shard >= count {
        let message = format!("there is no shard {shard}: this cache has {count}, numbered from 0");
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    if router.settings.is_inline {
        let message =
            "an inline cache has no core to run a task on; call the cache itself, or drop `inline`";
        return Err(Error::new(ErrorKind::Config, message));
    }
    let endpoint = router.core_of(shard);
    if endpoint.inbox.is_closed() {
        return Err(router.stopped(shard));
    }
    let one_more = |tasks: usize| (tasks < MAX_TASKS_PER_CORE).then_some(tasks + 1);
    match endpoint
        .tasks
        .fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more)
    {
        Ok(_) => Ok(()),
        Err(_) => Err(Error::new(
            ErrorKind::TooManyTasks,
            format!(
                "the core of shard {shard} has {MAX_TASKS_PER_CORE} tasks; wait for some to end"
            ),
        )),
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let outcome = ready!(self.result.poll(cx)).contents().take();
        Poll::Ready(outcome.unwrap_or_else(|| Err(self.router.stopped(self.shard))))
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Task");
        fields.field("shard", &self.shard).finish_non_exhaustive()
    }
}
