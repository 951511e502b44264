//! All use of glommio: running an executor or attaching to an application's, spawning tasks, and
//! parking.
//!
//! Shards poll their lanes and their own io_uring, so glommio's reactor has work only if users'
//! tasks give it some. An executor without such tasks parks in `ppoll`. That wakes sooner than the
//! reactor and, unlike the reactor, does not interrupt the process's other threads on its way to
//! sleep.

use std::future::Future;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use glommio::io::PollableFd;
use glommio::{LocalExecutorBuilder, Placement, timer};
use slabtier_io::Device;
use slabtier_shards::SUPERVISE_EVERY_MILLIS;

use super::role::NoBlocking;
use crate::transport::lanes::Doorbell;

/// The smallest I/O buffer pool that glommio accepts. The cache's own I/O does not use it.
const IO_MEMORY_BYTES: usize = 64 << 10;
const RING_DEPTH: usize = 32;
/// The descriptors that must be free for an executor to start.
const EXECUTOR_FDS: usize = 4;
/// glommio 0.12 can park with runnable tasks, if its thread loses the processor for a whole
/// preemption period at the wrong moment. A watchdog timer then wakes it. There are two timers
/// because either may have just fired.
const WATCHDOG_PERIODS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(610)];
/// The longest park while I/O is in flight, so that timeouts are noticed.
const SUPERVISE_EVERY: Duration = Duration::from_millis(SUPERVISE_EVERY_MILLIS);
/// The longest park while I/O is in flight on a device that has no descriptor to wait on.
const POLL_DEVICE_EVERY: Duration = Duration::from_millis(1);

/// How often a busy loop runs the reactor of an application's executor.
const REACTOR_PERIOD_ATTACHED: Duration = Duration::from_micros(200);
/// How often a busy loop runs the reactor of one of the cache's own executors.
const REACTOR_PERIOD_OWN: Duration = Duration::from_micros(500);
/// How often a loop that is spinning without work runs the reactor.
const REACTOR_PERIOD_IDLE: Duration = Duration::from_micros(10);
const ROUNDS_PER_CLOCK_READ: u32 = 8;

/// A handle to the executor that is running on this thread.
pub(crate) struct Executor {
    doorbell_fd: Arc<OwnedFd>,
    attachment: Option<Attachment>,
}

/// What the cache keeps on an application's executor while it is attached.
pub(crate) struct Attachment {
    _watchdogs: [glommio::Task<()>; 2],
    _no_blocking: NoBlocking,
}

impl Attachment {
    /// Attaches to the current executor. Panics if this thread has none.
    pub fn take() -> Self {
        Self {
            _watchdogs: start_watchdogs(),
            _no_blocking: NoBlocking::begin(),
        }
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

/// Decides when an event loop that shares its executor with users' tasks lets glommio's reactor
/// run. Each run costs several system calls.
pub(super) struct ReactorSchedule {
    busy_period: Duration,
    rounds: u32,
    has_been_busy: bool,
    last_run_at: Instant,
    idle_since: Instant,
}

impl ReactorSchedule {
    pub fn new(is_attached: bool) -> Self {
        Self {
            busy_period: if is_attached {
                REACTOR_PERIOD_ATTACHED
            } else {
                REACTOR_PERIOD_OWN
            },
            rounds: 0,
            has_been_busy: false,
            last_run_at: Instant::now(),
            idle_since: Instant::now(),
        }
    }

    /// Whether the reactor should run now. Call it once per round of the loop.
    #[inline]
    pub fn is_due(&mut self, is_busy: bool) -> bool {
        (self.rounds, self.has_been_busy) =
            (self.rounds.wrapping_add(1), self.has_been_busy | is_busy);
        if !self.rounds.is_multiple_of(ROUNDS_PER_CLOCK_READ) {
            return false;
        }
        let now = Instant::now();
        if std::mem::take(&mut self.has_been_busy) {
            self.idle_since = now;
        }
        now - self.last_run_at >= self.busy_period || now - self.idle_since >= REACTOR_PERIOD_IDLE
    }

    pub fn note_run(&mut self) {
        self.last_run_at = Instant::now();
        self.idle_since = self.last_run_at;
    }
}

impl Executor {
    /// What an executor allocates: glommio's buffers and rings, and the stacks in use.
    pub const BYTES: usize = IO_MEMORY_BYTES + (96 << 10);

    /// Runs `main` on a new executor on this thread, and leaves no thread of glommio's behind.
    pub fn run<T>(doorbell_fd: Arc<OwnedFd>, main: impl AsyncFnOnce(Self) -> T) -> io::Result<T> {
        // Blocking calls stay forbidden for the rest of the thread's life, which includes dropping
        // whatever its tasks left behind.
        std::mem::forget(NoBlocking::begin());
        // glommio probes io_uring once per process and remembers a failure permanently, even one
        // caused by a brief lack of descriptors. So check first that there are enough.
        let spare_fds: io::Result<Vec<OwnedFd>> =
            (0..EXECUTOR_FDS).map(|_| doorbell_fd.try_clone()).collect();
        drop(spare_fds?);
        let executor = LocalExecutorBuilder::new(Placement::Unbound)
            .io_memory(IO_MEMORY_BYTES)
            .ring_depth(RING_DEPTH)
            .make()?;
        let (result, helper) = executor.run(async {
            let watchdogs = start_watchdogs();
            let helper = glommio::executor()
                .spawn_blocking(rustix::thread::gettid)
                .await;
            let result = main(Self {
                doorbell_fd,
                attachment: None,
            })
            .await;
            for watchdog in watchdogs {
                watchdog.cancel().await;
            }
            (result, helper)
        });
        drop(executor);
        // glommio's helper thread ends by itself now, and cannot be joined.
        let helper = PathBuf::from(format!("/proc/self/task/{}", helper.as_raw_nonzero()));
        let give_up_at = Instant::now() + Duration::from_secs(1);
        while helper.exists() && Instant::now() < give_up_at {
            std::thread::sleep(Duration::from_micros(50));
        }
        Ok(result)
    }

    pub fn attached(doorbell_fd: Arc<OwnedFd>, attachment: Attachment) -> Self {
        let attachment = Some(attachment);
        Self {
            doorbell_fd,
            attachment,
        }
    }

    pub fn is_attached(&self) -> bool {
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

    /// Lets the reactor serve the timers and sockets of users' tasks, by awaiting a descriptor that
    /// is always writable. A short timer would not do: it would either expire before it was
    /// registered, or let the thread sleep.
    pub async fn run_reactor(&self) {
        if let Ok(fd) = PollableFd::new(self.doorbell_fd.as_raw_fd()) {
            let _ = fd.writable().await;
        }
    }

    /// The events that should end a park, given the devices that have I/O in flight.
    pub fn wakeups<'a>(&self, busy: impl IntoIterator<Item = &'a dyn Device>) -> Wakeups {
        let mut wakeups = Wakeups {
            fds: Vec::new(),
            timeout: None,
        };
        for device in busy {
            let fd = device.ready_fd();
            let period = fd.map_or(POLL_DEVICE_EVERY, |_| SUPERVISE_EVERY);
            wakeups.within(period);
            wakeups.fds.extend(fd.map(|fd| fd.as_raw_fd()));
        }
        wakeups
    }

    /// Blocks the whole thread until the doorbell rings or one of `wakeups` occurs.
    pub fn park_thread(&self, wakeups: Wakeups) {
        Doorbell::park(&self.doorbell_fd, &wakeups.fds, wakeups.timeout);
    }

    /// Suspends only the calling task until the doorbell rings or one of `wakeups` occurs, so that
    /// the reactor keeps running. The devices must outlive the future.
    pub fn park_task(&self, wakeups: Wakeups) -> impl Future<Output = ()> + use<> {
        let doorbell_fd = self.doorbell_fd.clone();
        let Wakeups { fds, timeout } = wakeups;
        async move {
            let mut woken = readable(doorbell_fd.as_raw_fd()).boxed_local();
            for fd in fds {
                woken = woken.or(readable(fd)).boxed_local();
            }
            if let Some(timeout) = timeout {
                woken = woken.or(timer::sleep(timeout)).boxed_local();
            }
            woken.await;
            Doorbell::drain(&doorbell_fd);
        }
    }
}

async fn readable(fd: RawFd) {
    if let Ok(fd) = PollableFd::new(fd) {
        let _ = fd.readable().await;
    }
}

/// What ends a park, besides the doorbell.
pub(crate) struct Wakeups {
    fds: Vec<RawFd>,
    pub timeout: Option<Duration>,
}

impl Wakeups {
    /// Makes the park end no later than `timeout`.
    pub fn within(&mut self, timeout: Duration) {
        self.timeout = Some(self.timeout.map_or(timeout, |other| other.min(timeout)));
    }
}
