//! Running the shards on an application's own glommio executors.
//!
//! The cache then starts no executors for its shards, and each executor's tasks call that
//! executor's shards in place. The only threads that the cache starts are the flush executors, if
//! it has flash, the memory monitor, if it has one, and one that syncs flash for write-once pools.
//!
//! ```
//! use slabtier::attach::glommio::{LocalExecutorBuilder, Placement};
//! use slabtier::{Cache, MIB};
//!
//! # let set = rustix::thread::sched_getaffinity(None)?;
//! # let cores: Vec<usize> = (0..1024).filter(|&core| set.is_set(core)).take(2).collect();
//! let cache = Cache::builder().dram(16 * MIB).cores(cores.clone()).attachable()?;
//! let mut executors = Vec::new();
//! for core in cores {
//!     let cache = cache.clone();
//!     executors.push(LocalExecutorBuilder::new(Placement::Fixed(core)).spawn(move || {
//!         cache.attach(async move |_cache, local| {
//!             let key = format!("core:{core}");
//!             local.insert(&key, "here").await?;
//!             local.get(&key).await.map(|item| item.is_some())
//!         })
//!     })?);
//! }
//! for executor in executors {
//!     assert!(executor.join().expect("no executor panics")??);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::panic::AssertUnwindSafe;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::{fmt, io};

use futures_lite::FutureExt;
/// The glommio that the cache is built with. The cache cannot attach to the executors of another
/// version. This version may change in any release, so its API is not part of this crate's stable
/// API.
#[doc(no_inline)]
pub use glommio;

use crate::runtime::{EventLoop, Executor, Reactor, Threads, drop_with_executor};
use crate::startup::{PendingOpen, StartedThreads, UnstartedCore};
use crate::transport::lanes::Latch;
use crate::transport::router::Router;
use crate::{Cache, Error, ErrorKind, Local, Result};

/// A cache that is waiting for its executors, from
/// [`Builder::attachable`](crate::Builder::attachable).
///
/// Give each executor a clone, and call [`attach`](Self::attach) there. If the last clone is
/// dropped before every core has an executor, opening fails. The [module](self) has an example.
#[derive(Clone)]
pub struct Attachable(Arc<Unattached>);

/// The cores that have no executor yet. If any are left when this is dropped, opening fails.
struct Unattached {
    assignments: Mutex<Vec<CoreAssignment>>,
    rendezvous: Arc<Rendezvous>,
}

/// What one executor needs to run a core. `cache` must be dropped last: dropping the last handle
/// waits until `core` and `ended` are gone.
struct CoreAssignment {
    core: UnstartedCore,
    /// Tells the thread that closes the cache whether this core ended with no I/O in flight.
    ended: Sender<bool>,
    cache: Cache,
}

/// Where the executors wait for each other. The last one to recover its shards finishes opening the
/// cache.
struct Rendezvous {
    router: Arc<Router>,
    /// The unfinished opening, and the number of executors that have yet to report.
    opening: Mutex<Option<(PendingOpen, usize)>>,
    outcome: Latch<Result<()>>,
}

impl Rendezvous {
    /// Records how one executor's recovery went. The last report, or the first failure, sets
    /// `outcome`.
    fn report(&self, recovered: io::Result<()>) {
        let mut state = self.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let is_last = |(_, left): &mut (PendingOpen, usize)| {
            *left -= 1;
            *left == 0 || recovered.is_err()
        };
        if let Some((opening, _)) = state.take_if(is_last) {
            self.outcome.set(opening.finish(&self.router, recovered));
        }
    }
}

impl Drop for Unattached {
    fn drop(&mut self) {
        let unattached = self
            .assignments
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
            .len();
        if unattached > 0 {
            let cores = self.rendezvous.router.cores.len();
            let message = format!(
                "the cache has {cores} cores, and {unattached} got no executor; attach one for each"
            );
            self.rendezvous
                .opening
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .take();
            self.rendezvous
                .outcome
                .set(Err(Error::new(ErrorKind::Config, message)));
        }
    }
}

/// Closes the cache when dropped, because the cache cannot serve without one of its executors.
struct CloseOnDrop(Weak<Threads>);

impl CloseOnDrop {
    fn disarm(mut self) {
        self.0 = Weak::new();
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|threads| threads.start_closing());
    }
}

impl Attachable {
    pub(crate) fn new(opening: PendingOpen) -> Result<Self> {
        let started = opening.start()?;
        opening.allow_recovery(&started.threads.router)?;
        let StartedThreads {
            unstarted_cores,
            mut threads,
        } = started;
        let cores: Vec<(UnstartedCore, Sender<bool>)> = unstarted_cores
            .into_iter()
            .map(|core| (core, threads.expect_attached()))
            .collect();
        let cache = Cache::running_on(threads);
        let rendezvous = Arc::new(Rendezvous {
            router: cache.threads.router.clone(),
            opening: Mutex::new(Some((opening, cores.len()))),
            outcome: Latch::default(),
        });
        let assignment = |(core, ended): (UnstartedCore, Sender<bool>)| CoreAssignment {
            core,
            ended,
            cache: cache.clone(),
        };
        let assignments = Mutex::new(cores.into_iter().map(assignment).collect());
        Ok(Self(Arc::new(Unattached {
            assignments,
            rendezvous,
        })))
    }

    /// Takes the core for the calling thread's processor if that core is free, and otherwise any
    /// free core.
    fn take_assignment(self) -> Result<(CoreAssignment, Arc<Rendezvous>)> {
        let mut assignments = self
            .0
            .assignments
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let (rendezvous, cores) = (self.0.rendezvous.clone(), &self.0.rendezvous.router.cores);
        if assignments.is_empty() {
            let message = format!("all {} cores of this cache have an executor", cores.len());
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let on_this_cpu = (assignments.iter())
            .position(|assignment| cores[assignment.core.setup.core].is_on_this_cpu());
        let assignment = assignments.remove(on_this_cpu.unwrap_or(0));
        assignment
            .cache
            .threads
            .mark_as_own(std::thread::current().id());
        Ok((assignment, rendezvous))
    }

    /// Runs one core's shards on the calling executor. It picks the core for the executor's
    /// processor if there is one, and otherwise any core that is left. Once every executor has
    /// attached, `main` starts as a task on this executor.
    ///
    /// Returns the result of `main` when `main` has ended and the cache has closed. The cache
    /// closes on [`Cache::close`], or when its last [`Cache`] is dropped; until then the shards go
    /// on serving the other executors. Recovery at the start and saving at the end both block the
    /// executor.
    ///
    /// Dropping the future closes the cache without saving this core's shards, and the next start is like one
    /// after a kill. The same happens if the future is in a detached task, and the executor is dropped.
    ///
    /// # Errors
    /// - [`InvalidInput`](ErrorKind::InvalidInput) if every core already has an executor.
    /// - [`Config`](ErrorKind::Config) if the last `Attachable` is dropped before every core
    ///   has an executor.
    /// - [`Host`](ErrorKind::Host), [`Io`](ErrorKind::Io) or
    ///   [`NoSpace`](ErrorKind::NoSpace) if a shard cannot start, or flash or the state
    ///   directory cannot be prepared.
    /// - [`Panicked`](ErrorKind::Panicked) if `main` panics, which also closes the cache.
    ///
    /// # Panics
    /// If the future is not polled on an executor of [this crate's glommio](glommio).
    pub async fn attach<T: 'static>(
        self,
        main: impl AsyncFnOnce(Cache, Local) -> T + 'static,
    ) -> Result<T> {
        drop_with_executor(self.run(main)).await
    }

    async fn run<T: 'static>(
        self,
        main: impl AsyncFnOnce(Cache, Local) -> T + 'static,
    ) -> Result<T> {
        let reactor = Reactor::attach();
        let (CoreAssignment { core, ended, cache }, rendezvous) = self.take_assignment()?;
        let UnstartedCore { setup, doorbell_fd } = core;
        let closers = [(); 2].map(|()| CloseOnDrop(Arc::downgrade(&cache.threads)));
        let [_if_dropped, if_panicked] = closers;

        let mut shards = Vec::new();
        let recovered = setup
            .make_devices()
            .and_then(|devices| setup.make_shards(devices));
        rendezvous.report(recovered.map(|recovered| shards = recovered));
        // The event loop is created before the wait, because dropping it closes the core's lanes.
        let event_loop = EventLoop::new(&setup, Executor::on(doorbell_fd, Some(reactor)), shards);
        rendezvous.outcome.wait().await?;

        let local = cache.local_on(event_loop.core.clone());
        let main = Reactor::spawn_joined(async move {
            let outcome = AssertUnwindSafe(async { main(cache, local).await })
                .catch_unwind()
                .await;
            if outcome.is_ok() {
                if_panicked.disarm();
            }
            outcome.map_err(|panic| Error::from_panic("the executor's main task", &*panic))
        });
        let is_clean = event_loop.run(&setup).await;
        drop(setup);
        let _ = ended.send(is_clean);
        main.await
    }
}

impl fmt::Debug for Attachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attachable").finish_non_exhaustive()
    }
}
