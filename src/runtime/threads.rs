//! Starting the executors' threads, and stopping them within a deadline.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle, Thread, ThreadId};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_setaffinity};

use super::Executor;
use crate::transport::lanes::drop_returned_wakers;
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

/// How an executor says whether it has all that it needs.
pub(crate) struct Ready(pub(super) Sender<io::Result<()>>);

impl Ready {
    pub fn report<T>(self, made: io::Result<T>) -> Option<T> {
        let (made, report) = match made {
            Ok(made) => (Some(made), Ok(())),
            Err(error) => (None, Err(error)),
        };
        let _ = self.0.send(report);
        made
    }
}

struct Running {
    /// An application's executor has none.
    handle: Option<JoinHandle<()>>,
    /// Whether it left no I/O in flight, sent as its last act.
    ended: Receiver<bool>,
}

#[derive(Default)]
struct State {
    running: Vec<Running>,
    outcome: Option<Result<()>>,
}

/// The executors of one cache. Dropping this stops them.
pub(crate) struct Threads {
    pub router: Arc<Router>,
    deadline: Duration,
    state: Mutex<State>,
    /// The threads that must not wait for the cache to close.
    own: Mutex<Vec<ThreadId>>,
}

impl Threads {
    pub fn new(router: Arc<Router>, deadline: Duration) -> Self {
        Self {
            router,
            // Long enough to be for ever, and short enough to add to the time.
            deadline: deadline.min(Duration::from_secs(u32::MAX.into())),
            state: Mutex::default(),
            own: Mutex::default(),
        }
    }

    /// Runs `main` on an executor on a new thread, confined to `cpus`, and waits until it is ready.
    pub fn start(
        &mut self,
        name: String,
        cpus: &[usize],
        doorbell_fd: Arc<OwnedFd>,
        main: impl AsyncFnOnce(Executor, Ready) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let (ready, readiness) = mpsc::channel();
        self.spawn(name, cpus, move |pinned| {
            let inner = Ready(ready.clone());
            let main = async |executor: Executor| main(executor, inner).await;
            let outcome = pinned.and_then(|()| Executor::run(doorbell_fd, main));
            Ready(ready).report(outcome).unwrap_or(true)
        })?;
        let panicked = |_| io::Error::other("an executor panicked as it started");
        readiness.recv().map_err(panicked)?
    }

    /// Runs the memory monitor's `main` on a new thread, which is unparked when the cache closes.
    pub fn start_monitor(
        &mut self,
        cpus: &[usize],
        main: impl FnOnce(&Router) + Send + 'static,
    ) -> io::Result<()> {
        let router = self.router.clone();
        let thread = self.spawn("slabtier-memory".into(), cpus, move |_| {
            main(&router);
            true
        })?;
        self.router.monitor.get_or_init(|| thread);
        Ok(())
    }

    /// `main` is told whether its thread could be confined to `cpus`, and says if it ended cleanly.
    fn spawn(
        &mut self,
        name: String,
        cpus: &[usize],
        main: impl FnOnce(io::Result<()>) -> bool + Send + 'static,
    ) -> io::Result<Thread> {
        let (end, ended) = mpsc::channel();
        let mut cpu_set = CpuSet::new();
        cpus.iter().for_each(|&cpu| cpu_set.set(cpu));
        let handle = thread::Builder::new().name(name).spawn(move || {
            let _ = end.send(main(
                sched_setaffinity(None, &cpu_set).map_err(io::Error::from),
            ));
        })?;
        let thread = handle.thread().clone();
        self.adopt(thread.id());
        self.add(Some(handle), ended);
        Ok(thread)
    }

    fn add(&mut self, handle: Option<JoinHandle<()>>, ended: Receiver<bool>) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        state.running.push(Running { handle, ended });
    }

    /// Has closing wait for an application's executor, which says on this if it ended cleanly.
    pub fn expect_guest(&mut self) -> Sender<bool> {
        let (end, ended) = mpsc::channel();
        self.add(None, ended);
        end
    }

    /// Counts `thread` among the cache's own.
    pub fn adopt(&self, thread: ThreadId) {
        self.own
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(thread);
    }

    /// Tells the executors to stop. They give up on the device a little before the deadline.
    pub fn start_closing(&self) {
        let margin = (self.deadline / 4).min(Duration::from_secs(1));
        self.router
            .start_closing(Instant::now() + self.deadline - margin);
    }

    /// Stops the executors and waits for them, up to the deadline. Later calls repeat the result.
    pub fn close(&self) -> Result<()> {
        let deadline = Instant::now() + self.deadline;
        self.start_closing();
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut is_clean = true;
        for Running { handle, ended } in std::mem::take(&mut state.running) {
            match ended.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Err(mpsc::RecvTimeoutError::Timeout) => is_clean = false,
                ended => {
                    let _ = handle.map(JoinHandle::join);
                    is_clean &= ended != Ok(false);
                }
            }
        }
        drop_returned_wakers();
        let outcome = state.outcome.get_or_insert_with(|| match is_clean {
            true => {
                tracing::info!("the cache is closed");
                Ok(())
            }
            false => Err(self.timed_out()),
        });
        outcome.clone()
    }

    fn timed_out(&self) -> Error {
        let message = format!(
            "the cache did not close within {:?}: the flash device is stalled, or a task given \
             to spawn_on does not yield",
            self.deadline
        );
        tracing::warn!("{message}");
        Error::new(ErrorKind::TimedOut, message)
    }

    fn is_own_thread(&mut self) -> bool {
        let own = self.own.get_mut().unwrap_or_else(PoisonError::into_inner);
        own.contains(&thread::current().id())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if self.is_own_thread() {
            self.start_closing();
        } else {
            // A timeout has been traced, and there is nobody to return it to.
            let _ = self.close();
        }
    }
}
