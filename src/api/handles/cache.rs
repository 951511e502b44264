//! The handle for async code, which also starts tasks on the shards and closes the cache.

use std::future::Future;
use std::rc::Rc;
use std::sync::Arc;

use crate::api::boxed::SendCall;
use crate::api::ops::pools::Scope;
use crate::api::port::ThreadPort;
use crate::api::{Blocking, Local, Task};
use crate::runtime::{Core, SpinPolicy, Threads};
use crate::transport::lanes::{RequestCell, drop_returned_wakers};
use crate::transport::router::Router;
use crate::{Builder, Error, ErrorKind, Result};

/// A cache. Its calls work on any async runtime, and clones are handles on the same cache.
///
/// Dropping the last handle closes it, and waits for that unless the drop is on one of the
/// cache's own threads.
#[derive(Clone)]
pub struct Cache {
    pub(crate) threads: Arc<Threads>,
    pub(crate) scope: Scope,
}

impl Cache {
    /// The settings of a new cache.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Opens a cache of `bytes` in DRAM, with default settings. It is short for
    /// `Cache::builder().dram(bytes).open()`.
    ///
    /// # Errors
    /// If `bytes` is less than 1 MiB, or the host cannot run the cache's threads.
    pub fn new(bytes: u64) -> Result<Self> {
        Self::builder().dram(bytes).open()
    }

    pub(crate) fn running_on(threads: Threads) -> Self {
        Self {
            scope: threads.router.pools.default_pool().into(),
            threads: Arc::new(threads),
        }
    }

    pub(crate) fn local_on(&self, core: Rc<Core>) -> Local {
        Local::new(core, self.scope.clone())
    }

    #[inline]
    pub(crate) fn router(&self) -> &Arc<Router> {
        &self.threads.router
    }

    #[inline]
    pub(crate) fn port(&self) -> ThreadPort<'_> {
        ThreadPort(self, SpinPolicy::Brief)
    }

    pub(crate) fn scope_mut(&mut self) -> &mut Scope {
        &mut self.scope
    }

    /// The same calls for plain threads.
    pub fn blocking(&self) -> Blocking {
        Blocking::new(self.clone())
    }

    /// Starts a task on the core of `shard`, where the keys of that core's shards are served in
    /// place. The task runs whether or not the returned future is awaited, until the cache closes.
    ///
    /// The core serves its other callers only while the task awaits, so the task must not block.
    /// Calls on its [`Local`] yield often enough by themselves. It may use the timers and the
    /// sockets of [glommio](crate::attach::glommio), whose version may change in any release.
    ///
    /// ```
    /// # futures_lite::future::block_on(async {
    /// let cache = slabtier::Cache::builder().dram(16 * slabtier::MIB).open()?;
    /// let length = cache.spawn_on(cache.shard_of("k"), |local| async move {
    ///     local.insert("k", "value").await?;
    ///     local.get("k").await.map(|item| item.map(|value| value.len()))
    /// });
    /// assert_eq!(length.await??, Some(5));
    /// # Ok::<(), slabtier::Error>(()) }).unwrap();
    /// ```
    pub fn spawn_on<T, F>(
        &self,
        shard: usize,
        task: impl FnOnce(Local) -> F + Send + 'static,
    ) -> Task<T>
    where
        F: Future<Output = T> + 'static,
        T: Send + 'static,
    {
        Task::spawn(self.router(), shard, self.scope.clone(), task)
    }

    /// Closes the cache for all its handles: later calls fail, and tasks are dropped. When this
    /// returns, its items are kept for the next run, its threads have ended and its flash is
    /// unlocked. Items still held stay valid, and keep a state directory locked.
    ///
    /// It fails if that takes longer than [`Builder::close_deadline`].
    pub async fn close(&self) -> Result<()> {
        self.boxed_close().await
    }

    #[inline(never)]
    fn boxed_close(&self) -> SendCall<'_, ()> {
        Box::pin(self.close_on_another_thread())
    }

    async fn close_on_another_thread(&self) -> Result<()> {
        self.threads.start_closing();
        let threads = self.threads.clone();
        let (pending, mut responder) = RequestCell::new(Ok(())).split();
        // Joining threads blocks, which the caller's runtime must not.
        let closer = std::thread::Builder::new()
            .name("slabtier-close".into())
            .spawn(move || *responder = threads.close())
            .map_err(|error| {
                let message =
                    format!("the cache is closing, but no thread could wait for it: {error}");
                Error::new(ErrorKind::Host, message)
            })?;
        let outcome = pending.await.contents().clone();
        let _ = closer.join();
        drop_returned_wakers();
        outcome
    }
}
