//! Starts the cache's threads, and stops them within a deadline.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle, Thread, ThreadId};
use std::time::{Duration, Instant};

use slabtier_io::EventFd;

use super::backend::Backend;
use super::cpu::confine_to;
use super::event_loop::EventLoop;
use super::executor::Executor;
use super::setup::CoreSetup;
use crate::transport::lanes::drop_returned_wakers;
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

/// How long a thread that has returned is given to exit, even if the deadline is that close.
const MIN_JOIN_TIME: Duration = Duration::from_millis(100);

/// The channel on which a starting executor reports whether a step succeeded.
pub(crate) struct StartReporter(Sender<io::Result<()>>);

impl StartReporter {
    /// Sends the success or the error of `made`, and returns its value.
    pub fn report<T>(self, made: io::Result<T>) -> Option<T> {
        let (made, report) = match made {
            Ok(made) => (Some(made), Ok(())),
            Err(error) => (None, Err(error)),
        };
        let _ = self.0.send(report);
        made
    }
}

struct RunningThread {
    /// `None` for an application's executor.
    handle: Option<JoinHandle<()>>,
    /// Just before it ends, the thread sends whether it left no I/O in flight.
    ended: Receiver<bool>,
}

#[derive(Default)]
struct CloseState {
    running: Vec<RunningThread>,
    outcome: Option<Result<()>>,
}

/// The threads of one cache. Dropping this stops them.
pub(crate) struct Threads {
    pub router: Arc<Router>,
    deadline: Duration,
    state: Mutex<CloseState>,
    /// The threads that closing waits for. They must not wait for the cache to close themselves.
    own_threads: Mutex<Vec<ThreadId>>,
}

impl Threads {
    pub fn new(router: Arc<Router>, deadline: Duration) -> Self {
        Self {
            router,
            // The cap is practically forever, but can be added to an `Instant` without overflow.
            deadline: deadline.min(Duration::from_secs(u32::MAX.into())),
            state: Mutex::default(),
            own_threads: Mutex::default(),
        }
    }

    /// Runs `main` on a new thread that is confined to `cpus`, and waits until it is ready. The thread runs
    /// glommio only if it is given a `backend` that has io_uring.
    pub fn start(
        &mut self,
        (name, cpus): (String, &[usize]),
        backend: Option<Arc<Backend>>,
        doorbell_fd: Arc<EventFd>,
        main: impl AsyncFnOnce(Executor, StartReporter) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let (ready, readiness) = mpsc::channel();
        self.spawn(name, cpus, move |confined| {
            let inner = StartReporter(ready.clone());
            let main = async |executor: Executor| main(executor, inner).await;
            let outcome =
                confined.and_then(|()| Executor::run(doorbell_fd, backend.as_deref(), main));
            StartReporter(ready).report(outcome).unwrap_or(true)
        })?;
        let panicked = |_| io::Error::other("an executor panicked as it started");
        readiness.recv().map_err(panicked)?
    }

    /// Starts a thread for the core of `setup`, and waits until it has its device queues. Unless the core is
    /// pinned, it may run on all `allowed_cpus`. It reports on `recovered` when it has made its shards.
    pub fn start_core(
        &mut self,
        setup: CoreSetup,
        allowed_cpus: &[usize],
        doorbell_fd: Arc<EventFd>,
        recovered: Sender<io::Result<()>>,
    ) -> io::Result<()> {
        let (pinned_cpu, backend) = (
            self.router.cores[setup.core].pinned_cpu,
            setup.backend.clone(),
        );
        let name = format!("slabtier-{}", pinned_cpu.unwrap_or(setup.core));
        let cpus = pinned_cpu
            .as_ref()
            .map_or(allowed_cpus, std::slice::from_ref);
        let main = async |executor: Executor, started: StartReporter| {
            run_core(setup, executor, started, StartReporter(recovered)).await
        };
        self.start((name, cpus), Some(backend), doorbell_fd, main)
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

    /// Spawns a thread for `main`, which receives the result of confining the thread to `cpus`, and
    /// returns whether it ended cleanly.
    fn spawn(
        &mut self,
        name: String,
        cpus: &[usize],
        main: impl FnOnce(io::Result<()>) -> bool + Send + 'static,
    ) -> io::Result<Thread> {
        let (end, ended) = mpsc::channel();
        let cpus = cpus.to_vec();
        let handle = thread::Builder::new()
            .name(name)
            .spawn(move || _ = end.send(main(confine_to(&cpus))))?;
        let thread = handle.thread().clone();
        self.mark_as_own(thread.id());
        self.add(Some(handle), ended);
        Ok(thread)
    }

    fn add(&mut self, handle: Option<JoinHandle<()>>, ended: Receiver<bool>) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        state.running.push(RunningThread { handle, ended });
    }

    /// Makes closing wait for one of the application's executors. That executor must send, on the
    /// returned channel, whether it ended cleanly.
    #[cfg(target_os = "linux")]
    pub fn expect_attached(&mut self) -> Sender<bool> {
        let (end, ended) = mpsc::channel();
        self.add(None, ended);
        end
    }

    /// Marks `thread` as one of the cache's own. Dropping the cache there starts closing it, but
    /// does not wait.
    pub fn mark_as_own(&self, thread: ThreadId) {
        self.own_threads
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
        if self.router.settings.is_inline {
            self.router.stop_inline();
        }
        let (mut is_clean, mut ended_threads) = (true, Vec::new());
        for RunningThread { handle, ended } in std::mem::take(&mut state.running) {
            match ended.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Err(mpsc::RecvTimeoutError::Timeout) | Ok(false) => is_clean = false,
                Err(mpsc::RecvTimeoutError::Disconnected) | Ok(true) => {
                    ended_threads.extend(handle)
                }
            }
        }
        match self.router.flushers.is_empty() {
            true => join_all(ended_threads),
            false => is_clean &= join_all_until(ended_threads, deadline),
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
        let own_threads = self
            .own_threads
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        own_threads.contains(&thread::current().id())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if self.is_own_thread() {
            self.start_closing();
        } else {
            // A timeout has been logged already, and there is no caller to return it to.
            let _ = self.close();
        }
    }
}

fn join_all(threads: Vec<JoinHandle<()>>) {
    threads.into_iter().for_each(|thread| _ = thread.join());
}

/// Joins `threads`, unless that takes past the `deadline`. The kernel does not let a thread exit while its
/// io_uring has a transfer in flight, so even a thread that has returned can wait for a stalled device.
fn join_all_until(threads: Vec<JoinHandle<()>>, deadline: Instant) -> bool {
    let (done, is_done) = mpsc::channel();
    let joiner = thread::Builder::new()
        .name("slabtier-join".into())
        .spawn(move || {
            join_all(threads);
            _ = done.send(());
        });
    // Without a joiner, the threads exit by themselves. They have released all that they held.
    let Ok(joiner) = joiner else {
        return true;
    };
    let time_left = deadline
        .saturating_duration_since(Instant::now())
        .max(MIN_JOIN_TIME);
    is_done.recv_timeout(time_left).is_ok() && joiner.join().is_ok()
}

/// The main function of a core on one of the cache's own threads. It reports that it has started,
/// makes its shards once recovery is allowed, reports the result, and serves once the cache is open.
/// Returns true if it left no I/O in flight.
async fn run_core(
    setup: CoreSetup,
    executor: Executor,
    started: StartReporter,
    recovered: StartReporter,
) -> bool {
    let make_event_loop = |devices| {
        let event_loop = EventLoop::new(&setup, executor, setup.make_shards(devices)?);
        // Lend at once, so that the first calls after `open` need not wait for this thread to run.
        if !setup.poll_mode {
            event_loop.core.lend(Some(Duration::ZERO));
        }
        Ok(event_loop)
    };
    let event_loop = (started.report(setup.make_devices()))
        .filter(|_| *setup.router.may_recover.wait())
        .and_then(|devices| recovered.report(make_event_loop(devices)))
        .filter(|_| setup.router.recovery.wait().is_some());
    match event_loop {
        Some(event_loop) => event_loop.run(&setup).await,
        None => true,
    }
}
