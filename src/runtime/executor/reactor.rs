//! All use of glommio: running an executor or attaching to an application's, spawning tasks, and waiting
//! on its reactor.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use glommio::io::{PollState, PollableFd};
use glommio::timer::{self, Timer};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use slab::Slab;

use crate::runtime::role::NoBlocking;
use crate::runtime::tasks::drop_quietly;

/// The smallest I/O buffer pool that glommio accepts. The cache's own I/O does not use it.
const IO_MEMORY_BYTES: usize = 64 << 10;
const RING_DEPTH: usize = 32;
/// The descriptors that must be free for an executor to start.
const EXECUTOR_FDS: usize = 4;
/// glommio 0.12 can park with runnable tasks, if its thread loses the processor for a whole
/// preemption period at the wrong moment. A watchdog timer then wakes it. There are two timers
/// because either may have just fired.
const WATCHDOG_PERIODS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(610)];
/// Longer than any process runs.
const NEVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A glommio executor that has been made on this thread, and does not run yet.
pub(super) struct Unstarted(LocalExecutor);

impl Unstarted {
    /// `any_fd` is used to check that descriptors are left.
    pub fn new(any_fd: BorrowedFd<'_>) -> io::Result<Self> {
        // glommio probes io_uring once per process and remembers a failure permanently, even one caused
        // by a brief lack of descriptors or locked memory. So check first that there are enough.
        let spare_fds: io::Result<Vec<OwnedFd>> = (0..EXECUTOR_FDS)
            .map(|_| any_fd.try_clone_to_owned())
            .collect();
        drop(spare_fds?);
        slabtier_io::probe_uring()?;
        let builder = LocalExecutorBuilder::new(Placement::Unbound);
        Ok(Self(
            builder
                .io_memory(IO_MEMORY_BYTES)
                .ring_depth(RING_DEPTH)
                .make()?,
        ))
    }

    /// Runs `main`, and leaves no thread of glommio's behind.
    pub fn run<T>(self, main: impl AsyncFnOnce(Reactor) -> T) -> T {
        let (result, helper) = self.0.run(async {
            let watchdogs = start_watchdogs();
            let helper = glommio::executor()
                .spawn_blocking(rustix::thread::gettid)
                .await;
            let result = main(Reactor { attachment: None }).await;
            for watchdog in watchdogs {
                watchdog.cancel().await;
            }
            (result, helper)
        });
        drop(self);
        // glommio's helper thread ends by itself now, and cannot be joined.
        let helper = PathBuf::from(format!("/proc/self/task/{}", helper.as_raw_nonzero()));
        let give_up_at = Instant::now() + Duration::from_secs(1);
        while helper.exists() && Instant::now() < give_up_at {
            std::thread::sleep(Duration::from_micros(50));
        }
        result
    }
}

fn start_watchdogs() -> [glommio::Task<()>; 2] {
    WATCHDOG_PERIODS.map(|period| {
        glommio::spawn_local(async move {
            loop {
                timer::sleep(period).await;
            }
        })
    })
}

/// The glommio executor that is running on this thread.
pub(crate) struct Reactor {
    /// What the cache keeps on an application's executor while it is attached.
    attachment: Option<([glommio::Task<()>; 2], NoBlocking)>,
}

impl Reactor {
    /// Attaches to the application's executor on this thread. Panics if the thread has none.
    pub fn attach() -> Self {
        Self {
            attachment: Some((start_watchdogs(), NoBlocking::begin())),
        }
    }

    pub(super) fn is_attached(&self) -> bool {
        self.attachment.is_some()
    }

    /// Spawns `task`, which must not panic. Dropping the returned future cancels the task.
    pub fn spawn_joined<T: 'static>(
        task: impl Future<Output = T> + 'static,
    ) -> impl Future<Output = T> {
        glommio::spawn_local(task)
    }

    /// Spawns `task`, which must not panic, and polls it once.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        glommio::spawn_local(task).detach();
    }

    /// Serves the timers and sockets of users' tasks, by awaiting a descriptor that is always writable. A
    /// short timer would not do: it would either expire before it was registered, or let the thread sleep.
    pub(super) async fn run(&self, writable: impl AsFd) {
        if let Ok(fd) = PollableFd::new(writable.as_fd().as_raw_fd()) {
            let mut state = PollState::default();
            let _ = poll_fn(|cx| fd.poll_writable(cx, &mut state)).await;
        }
    }

    /// Waits until one of `fds` is readable, or `timeout` has passed.
    pub(super) fn wait(
        &self,
        fds: Vec<RawFd>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = ()> + use<> {
        let readable = |fd: RawFd| async move {
            if let Ok(fd) = PollableFd::new(fd) {
                // Unlike `readable`, this does not keep the reactor alive, which would hide the executor's end.
                let mut state = PollState::default();
                let _ = poll_fn(|cx| fd.poll_readable(cx, &mut state)).await;
            }
        };
        let timeout = timeout.map(|timeout| timer::sleep(timeout).boxed_local());
        let events = fds
            .into_iter()
            .map(|fd| readable(fd).boxed_local())
            .chain(timeout);
        events
            .reduce(|first, second| first.or(second).boxed_local())
            .expect("the doorbell is among them")
    }
}

/// How to drop each future that is [tied to this thread's executor](drop_with_executor).
struct TiedFutures(RefCell<Slab<Box<dyn FnOnce()>>>);

/// Another leaked task can keep the reactor alive. The futures are then dropped when the thread ends.
impl Drop for TiedFutures {
    fn drop(&mut self) {
        self.0
            .get_mut()
            .drain()
            .for_each(|drop_future| drop_future());
    }
}

thread_local!(static TIED_FUTURES: TiedFutures = const { TiedFutures(RefCell::new(Slab::new())) });

/// The waker of a timer that never fires. It is dropped with the timer, or with the executor's reactor.
struct EndOfExecutor {
    thread: ThreadId,
    index: usize,
}

impl Wake for EndOfExecutor {
    fn wake(self: Arc<Self>) {}
}

impl Drop for EndOfExecutor {
    fn drop(&mut self) {
        if self.thread == std::thread::current().id() {
            let drop_future =
                TIED_FUTURES.try_with(|tied| tied.0.borrow_mut().try_remove(self.index));
            drop_future
                .into_iter()
                .flatten()
                .for_each(|drop_future| drop_future());
        }
    }
}

/// Awaits `future`, and drops it if the executor ends first. glommio itself leaks the tasks that outlive
/// their executor, so their destructors would never run.
pub(crate) async fn drop_with_executor<T: 'static>(future: impl Future<Output = T> + 'static) -> T {
    let future = Rc::new(RefCell::new(Some(future.boxed_local())));
    let tied = Rc::downgrade(&future);
    let drop_future = move || drop_quietly(tied.upgrade().and_then(|future| future.take()));
    let index = TIED_FUTURES.with(|tied| tied.0.borrow_mut().insert(Box::new(drop_future)));
    let thread = std::thread::current().id();
    let mut timer = Timer::new(NEVER);
    let waker = Waker::from(Arc::new(EndOfExecutor { thread, index }));
    let _ = Pin::new(&mut timer).poll(&mut Context::from_waker(&waker));
    drop(waker);
    poll_fn(|cx| {
        future
            .borrow_mut()
            .as_mut()
            .expect("the executor is running")
            .poll(cx)
    })
    .await
}
