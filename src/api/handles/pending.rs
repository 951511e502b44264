//! A get that goes on by itself, as a task on its key's shard.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_lite::FutureExt;

use crate::api::ops::pools::Scope;
use crate::api::{Blocking, Task};
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Item, Result};

type Got = Result<Option<Item>>;

/// A get that is under way, from `start_get`. It is a future that needs no polling to get on,
/// and it can be sent to any thread. It counts toward its core's limit on tasks.
#[derive(Debug)]
#[must_use]
pub struct PendingGet(Task<Got>);

/// Calls the callback with an error if it is dropped before it has been called.
struct Callback<F: FnOnce(Got)>(Option<F>);

impl<F: FnOnce(Got)> Callback<F> {
    fn call(&mut self, got: Got) {
        self.0
            .take()
            .into_iter()
            .zip([got])
            .for_each(|(callback, got)| callback(got));
    }
}

impl<F: FnOnce(Got)> Drop for Callback<F> {
    fn drop(&mut self) {
        if self.0.is_some() {
            let message = "the cache is closed, or the key's core takes no more tasks";
            self.call(Err(Error::new(ErrorKind::Closed, message)));
        }
    }
}

impl PendingGet {
    pub(crate) fn start(router: &Arc<Router>, shard: usize, scope: Scope, key: Vec<u8>) -> Self {
        Self(Task::spawn(router, shard, scope, |local| async move {
            Ok(local.get(key).await?.map(Item::from))
        }))
    }

    /// Whether the result is there, so that awaiting or waiting would return at once.
    pub fn is_ready(&self) -> bool {
        self.0.is_finished()
    }

    /// Blocks until the result is there. On a shard's thread it fails unless it already is.
    pub fn wait(self) -> Result<Option<Item>> {
        match self.is_ready() {
            true => futures_lite::future::block_on(self),
            false => Blocking::block_on(self),
        }
    }

    /// Has `callback` called once with the result: here and now if that is ready, and otherwise on
    /// the key's shard, where it must not block. A panic in it does not harm the shard.
    pub fn on_ready(self, callback: impl FnOnce(Result<Option<Item>>) + Send + 'static) {
        if self.is_ready() {
            return callback(self.wait());
        }
        let (router, shard, mut callback) = (
            self.0.router.clone(),
            self.0.shard,
            Callback(Some(callback)),
        );
        let scope = router.pools.default_pool().into();
        Task::spawn(&router, shard, scope, |_| async move {
            callback.call(self.await)
        });
    }
}

impl Future for PendingGet {
    type Output = Result<Option<Item>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Got> {
        self.0.poll(cx).map(|got| got?)
    }
}
