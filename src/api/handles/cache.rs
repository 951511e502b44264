//! The handle for async code, which also starts tasks on the shards and closes the cache.

use std::future::Future;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use slabtier_shards::Clock;

use super::blocking::Blocking;
use super::local::Local;
use super::task::Task;
use crate::api::boxed::SendCall;
use crate::api::ops::pools::Scope;
use crate::api::port::ThreadPort;
use crate::runtime::{SpinPolicy, Threads};
use crate::transport::lanes::{RequestCell, drop_returned_wakers};
use crate::transport::router::Router;
use crate::{Builder, Error, ErrorKind, Result};

/// A handle on a cache, for async code on any runtime. Clones are cheap, and share the same cache.
///
/// A handle is on one [pool](Self::pool), at first the default pool, and has a
/// [TTL](Self::with_ttl) that it gives new items.
///
/// Dropping the last `Cache` or [`Blocking`] closes the cache. The drop blocks until closing is
/// done, unless it happens on one of the cache's own threads; await [`close`](Self::close) first to
/// avoid that.
///
/// # Examples
/// ```
/// use std::time::Duration;
///
/// # futures_lite::future::block_on(async {
/// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
/// let hourly = cache.with_ttl(Duration::from_secs(3600));
/// hourly.insert("user:1", "Ada").await?;
///
/// assert!(cache.get("user:1").await?.is_some());
/// assert!(cache.get("user:2").await?.is_none());
/// assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
/// cache.close().await?;
/// # Ok::<(), slabtier::Error>(()) }).unwrap();
/// ```
#[doc(alias = "CacheAllocator", alias = "HybridCache")]
#[derive(Clone)]
pub struct Cache {
    pub(crate) threads: Arc<Threads>,
    pub(crate) scope: Scope,
}

impl Cache {
    /// Returns a [`Builder`] with the default settings. Set at least [`dram`](Builder::dram), and
    /// then call [`open`](Builder::open).
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Opens a cache with a memory budget of `bytes`, no flash and the default settings. It is
    /// short for `Cache::builder().dram(bytes).open()`, and blocks while the cache's threads start.
    ///
    /// # Errors
    /// - [`Config`](ErrorKind::Config) if `bytes` is less than 1 MiB, or more than the
    ///   shards can manage, which is 1 TiB each.
    /// - [`Host`](ErrorKind::Host) if the host's limit on address space, open files or threads is too low.
    pub fn new(bytes: u64) -> Result<Self> {
        Self::builder().dram(bytes).open()
    }

    pub(crate) fn running_on(threads: Threads) -> Self {
        Self {
            scope: threads.router.pools.default_pool().into(),
            threads: Arc::new(threads),
        }
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn local_on(&self, core: std::rc::Rc<crate::runtime::Core>) -> Local {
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

    /// Returns the time on the clock that the cache's TTLs run on, in whole milliseconds. Use it
    /// for times that you store in values, so that they agree with the TTLs of their items.
    ///
    /// In a new cache, this time starts at the date. It then only runs forward, also while the
    /// machine is suspended and between warm restarts. Setting the date does not move it, so the
    /// two can differ. If you gave a [`Builder::clock`](crate::Builder::clock), it is that clock's
    /// time.
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.router().clock.now_millis())
    }

    /// Returns a handle for plain threads, whose calls block. It has this handle's pool and TTL.
    pub fn blocking(&self) -> Blocking {
        Blocking::new(self.clone())
    }

    /// Starts a task on the core that owns `shard`. The task receives a [`Local`] with this
    /// handle's pool and TTL, which calls that core's shards in place. It runs until it ends or the
    /// cache closes, whether or not the returned [`Task`] is awaited. The `Task` also delivers any
    /// failure to start.
    ///
    /// The core serves other callers only while the task is suspended, so the task must not block.
    /// Calls on its `Local` yield often enough by themselves. If the cache
    /// [has io_uring](Builder::require_io_uring), the task may use the timers and sockets of
    /// [glommio](crate::attach::glommio), whose version may change in any release.
    ///
    /// # Examples
    /// ```
    /// # futures_lite::future::block_on(async {
    /// let cache = slabtier::Cache::new(4 * slabtier::MIB)?;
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

    /// Closes the cache for all its handles. Later calls fail with
    /// [`Closed`](ErrorKind::Closed), and tasks from [`spawn_on`](Self::spawn_on) are
    /// dropped. Closing again returns the same result.
    ///
    /// When the call succeeds, the cache's threads have ended and its flash is unlocked. A cache
    /// with flash or a state directory has saved its items for the next run, unless
    /// [`warm_restart`](Builder::warm_restart) is off. Items that are still held stay valid, and
    /// keep a state directory locked.
    ///
    /// # Errors
    /// - [`TimedOut`](ErrorKind::TimedOut) if flash I/O or a task is still running at the
    ///   [deadline](Builder::close_deadline).
    /// - [`Host`](ErrorKind::Host) if no thread can be started to wait for the close. The
    ///   cache still closes.
    #[doc(alias = "shutDown")]
    pub async fn close(&self) -> Result<()> {
        self.boxed_close().await
    }

    #[inline(never)]
    fn boxed_close(&self) -> SendCall<'_, ()> {
        Box::pin(self.close_on_another_thread())
    }

    async fn close_on_another_thread(&self) -> Result<()> {
        if self.router().settings.is_inline {
            return self.threads.close();
        }
        self.threads.start_closing();
        let threads = self.threads.clone();
        let (pending, mut responder) = RequestCell::new(Ok(())).split();
        // Joining the cache's threads blocks, so it must not happen on the caller's runtime.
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
