//! Running the shards on an application's own glommio executors.
//!
//! The cache then starts no thread but the flush executor, and each executor's tasks reach its
//! shards in place.
//!
//! ```
//! use slabtier::attach::glommio::{LocalExecutorBuilder, Placement};
//! use slabtier::{Cache, MIB};
//!
//! # let set = rustix::thread::sched_getaffinity(None)?;
//! # let cores: Vec<usize> = (0..1024).filter(|&core| set.is_set(core)).take(2).collect();
//! let cache = Cache::builder().dram(64 * MIB).cores(cores.clone()).attachable()?;
//! let mut executors = Vec::new();
//! for core in cores {
//!     let cache = cache.clone();
//!     executors.push(LocalExecutorBuilder::new(Placement::Fixed(core)).spawn(move || {
//!         cache.attach(async move |_cache, local| local.insert(format!("core:{core}"), "here").await)
//!     })?);
//! }
//! for executor in executors {
//!     executor.join().expect("no executor panics")??;
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::panic::AssertUnwindSafe;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::{fmt, io};

use futures_lite::FutureExt;
/// The glommio that the cache is built with. Another version has executors of its own, to which the
/// cache cannot attach. Its API is glommio's to keep, and no promise of this crate's.
#[doc(no_inline)]
pub use glommio;

use crate::runtime::{Attachment, EventLoop, Executor, Threads, is_on_cpu};
use crate::startup::{Opening, Started, UnstartedCore};
use crate::transport::lanes::Latch;
use crate::transport::router::Router;
use crate::{Cache, Error, ErrorKind, Local, Result};

/// A cache that waits for its executors, from [`Builder::attachable`](crate::Builder::attachable).
/// Give each a clone. If the last is dropped before all have attached, opening fails.
#[derive(Clone)]
pub struct Attachable(Arc<Vacancies>);

struct Vacancies {
    places: Mutex<Vec<Place>>,
    meeting: Arc<Meeting>,
}

/// What one executor takes. The handle is last, since dropping that waits for the rest to go.
struct Place {
    berth: UnstartedCore,
    ended: Sender<bool>,
    cache: Cache,
}

/// Where the executors wait for each other. The last to have recovered opens the cache.
struct Meeting {
    router: Arc<Router>,
    /// With the number of executors that are still to come.
    opening: Mutex<Option<(Opening, usize)>>,
    outcome: Latch<Result<()>>,
}

impl Meeting {
    fn report(&self, recovered: io::Result<()>) {
        let mut state = self.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let is_last = |(_, left): &mut (Opening, usize)| {
            *left -= 1;
            *left == 0 || recovered.is_err()
        };
        if let Some((opening, _)) = state.take_if(is_last) {
            self.outcome.set(opening.finish(&self.router, recovered));
        }
    }
}

impl Drop for Vacancies {
    fn drop(&mut self) {
        let vacant = self
            .places
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
            .len();
        if vacant > 0 {
            let cores = self.meeting.router.cores.len();
            let message = format!(
                "the cache has {cores} cores, and {vacant} got no executor; attach one for each"
            );
            self.meeting
                .opening
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .take();
            self.meeting
                .outcome
                .set(Err(Error::new(ErrorKind::Config, message)));
        }
    }
}

/// A cache cannot go on without one of its executors.
struct CloseOnDrop(Weak<Threads>);

impl CloseOnDrop {
    fn dismiss(mut self) {
        self.0 = Weak::new();
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|threads| threads.start_closing());
    }
}

impl Attachable {
    pub(crate) fn new(opening: Opening) -> Result<Self> {
        let started = opening.start()?;
        opening.let_recover(&started.threads.router)?;
        let Started {
            berths,
            mut threads,
        } = started;
        let guests: Vec<(UnstartedCore, Sender<bool>)> = berths
            .into_iter()
            .map(|berth| (berth, threads.expect_guest()))
            .collect();
        let cache = Cache::running_on(threads);
        let meeting = Arc::new(Meeting {
            router: cache.threads.router.clone(),
            opening: Mutex::new(Some((opening, guests.len()))),
            outcome: Latch::default(),
        });
        let place = |(berth, ended): (UnstartedCore, Sender<bool>)| Place {
            berth,
            ended,
            cache: cache.clone(),
        };
        let places = Mutex::new(guests.into_iter().map(place).collect());
        Ok(Self(Arc::new(Vacancies { places, meeting })))
    }

    fn take_place(self) -> Result<(Place, Arc<Meeting>)> {
        let mut places = self.0.places.lock().unwrap_or_else(PoisonError::into_inner);
        let (meeting, cores) = (self.0.meeting.clone(), &self.0.meeting.router.cores);
        if places.is_empty() {
            let message = format!("all {} cores of this cache have an executor", cores.len());
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let own = (places.iter()).position(|place| is_on_cpu(cores[place.berth.setup.core].cpu));
        let place = places.remove(own.unwrap_or(0));
        place.cache.threads.adopt(std::thread::current().id());
        Ok((place, meeting))
    }

    /// Runs one core's shards on the calling executor: those of its processor, if that is one of
    /// the cache's. When every executor has attached, `main` starts as a task beside them.
    ///
    /// This returns the result of `main` once that has ended and the cache has closed, which it does
    /// by [`Cache::close`] or when its last [`Cache`] is dropped. Until then the shards go on
    /// serving the other executors. Recovering and closing block this one.
    ///
    /// If `main` panics the cache closes, and the result is an error. If this future is dropped, the
    /// cache closes without saving this core's shards, and the next start is as after a kill.
    /// Await it or drop it before the executor ends: glommio leaks the tasks that it still has then,
    /// and calls to this core would never be answered.
    ///
    /// # Panics
    /// If it is not polled on an executor of [this glommio](glommio).
    pub async fn attach<T: 'static>(
        self,
        main: impl AsyncFnOnce(Cache, Local) -> T + 'static,
    ) -> Result<T> {
        let attachment = Attachment::take();
        let (
            Place {
                berth,
                ended,
                cache,
            },
            meeting,
        ) = self.take_place()?;
        let UnstartedCore { setup, doorbell_fd } = berth;
        let closers = [(); 2].map(|()| CloseOnDrop(Arc::downgrade(&cache.threads)));
        let [_if_dropped, if_panicked] = closers;

        let mut shards = Vec::new();
        let made = setup
            .make_devices()
            .and_then(|devices| setup.make_shards(devices));
        meeting.report(made.map(|made| shards = made));
        // From here on the lanes are closed, however this ends.
        let driver = EventLoop::new(&setup, Executor::attached(doorbell_fd, attachment), shards);
        meeting.outcome.wait().await?;

        let local = cache.local_on(driver.core.clone());
        let main = Executor::spawn_joined(async move {
            let outcome = AssertUnwindSafe(async { main(cache, local).await })
                .catch_unwind()
                .await;
            if outcome.is_ok() {
                if_panicked.dismiss();
            }
            outcome.map_err(|panic| Error::from_panic("the executor's main task", &*panic))
        });
        let is_clean = driver.run(&setup).await;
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
