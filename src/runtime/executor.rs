//! All use of glommio: an executor on the current thread, be it ours or an application's, its
//! tasks, and parking.
//!
//! Shards poll their lanes and their own io_uring, so glommio's reactor has work only if tasks
//! from users give it some. An executor without such tasks parks in `ppoll`, which wakes sooner
//! and, unlike the reactor, does not interrupt the process's other threads on its way to sleep.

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

use super::NoBlocking;
use crate::transport::lanes::Doorbell;

/// The least that glommio takes. The cache's own I/O does not use it.
const IO_MEMORY_BYTES: usize = 64 << 10;
const RING_DEPTH: usize = 32;
const EXECUTOR_FDS: usize = 4;
/// glommio 0.12 can park with runnable tasks, if its thread loses the processor for a whole
/// preemption period at the wrong moment. One of these timers then wakes it; there are two
/// because either may have just fired.
const BACKSTOPS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(610)];
/// How long to sleep while I/O is in flight, so that timeouts are noticed; and the same for a
/// device that has no descriptor to wake us.
const SUPERVISE_EVERY: Duration = Duration::from_millis(SUPERVISE_EVERY_MILLIS);
const POLL_DEVICE_EVERY: Duration = Duration::from_millis(1);

/// How often the reactor gets a turn from a busy loop, on an application's executor and on our own;
/// and from one that spins.
const TURN_ATTACHED: Duration = Duration::from_micros(200);
const TURN_OWN: Duration = Duration::from_micros(500);
const TURN_IDLE: Duration = Duration::from_micros(10);
const ROUNDS_PER_READING: u32 = 8;

/// The executor on this thread, from the inside.
pub(crate) struct Executor {
    doorbell_fd: Arc<OwnedFd>,
    attachment: Option<Attachment>,
}

/// Our use of an application's executor.
pub(crate) struct Attachment {
    _backstops: [glommio::Task<()>; 2],
    _no_blocking: NoBlocking,
}

impl Attachment {
    /// Panics unless the caller is on an executor.
    pub fn take() -> Self {
        Self {
            _backstops: start_backstops(),
            _no_blocking: NoBlocking::begin(),
        }
    }
}

fn start_backstops() -> [glommio::Task<()>; 2] {
    BACKSTOPS.map(|period| {
        glommio::spawn_local(async move {
            loop {
                timer::sleep(period).await;
            }
        })
    })
}

/// When a loop that shares its executor lets the reactor run, which takes several system calls.
pub(super) struct Turns {
    while_busy: Duration,
    rounds: u32,
    has_been_busy: bool,
    turned_at: Instant,
    quiet_since: Instant,
}

impl Turns {
    pub fn new(is_attached: bool) -> Self {
        Self {
            while_busy: if is_attached { TURN_ATTACHED } else { TURN_OWN },
            rounds: 0,
            has_been_busy: false,
            turned_at: Instant::now(),
            quiet_since: Instant::now(),
        }
    }

    #[inline]
    pub fn is_due(&mut self, is_busy: bool) -> bool {
        (self.rounds, self.has_been_busy) =
            (self.rounds.wrapping_add(1), self.has_been_busy | is_busy);
        if !self.rounds.is_multiple_of(ROUNDS_PER_READING) {
            return false;
        }
        let now = Instant::now();
        if std::mem::take(&mut self.has_been_busy) {
            self.quiet_since = now;
        }
        now - self.turned_at >= self.while_busy || now - self.quiet_since >= TURN_IDLE
    }

    pub fn note_turn(&mut self) {
        self.turned_at = Instant::now();
        self.quiet_since = self.turned_at;
    }
}

impl Executor {
    /// What an executor allocates: glommio's buffers and rings, and the stacks in use.
    pub const BYTES: usize = IO_MEMORY_BYTES + (96 << 10);

    /// Runs `main` on a new executor on this thread, and leaves no thread of glommio's behind.
    pub fn run<T>(doorbell_fd: Arc<OwnedFd>, main: impl AsyncFnOnce(Self) -> T) -> io::Result<T> {
        // For the rest of the thread's life, which includes dropping what its tasks left.
        std::mem::forget(NoBlocking::begin());
        // glommio probes io_uring once, and remembers a failure for good, even a passing lack of
        // descriptors. So make sure of those first.
        let spare_fds: io::Result<Vec<OwnedFd>> =
            (0..EXECUTOR_FDS).map(|_| doorbell_fd.try_clone()).collect();
        drop(spare_fds?);
        let executor = LocalExecutorBuilder::new(Placement::Unbound)
            .io_memory(IO_MEMORY_BYTES)
            .ring_depth(RING_DEPTH)
            .make()?;
        let (result, helper) = executor.run(async {
            let backstops = start_backstops();
            let helper = glommio::executor()
                .spawn_blocking(rustix::thread::gettid)
                .await;
            let result = main(Self {
                doorbell_fd,
                attachment: None,
            })
            .await;
            for backstop in backstops {
                backstop.cancel().await;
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

    /// Starts a task, which must not panic and ends if the result is dropped.
    pub fn spawn_joined<T: 'static>(
        task: impl Future<Output = T> + 'static,
    ) -> impl Future<Output = T> {
        glommio::spawn_local(task)
    }

    /// Starts a task, which must not panic, and polls it once.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        glommio::spawn_local(task).detach();
    }

    /// Lets the reactor see to the timers and sockets of users' tasks, by asking it what is always
    /// so. A short timer would either be over before it was registered, or let the thread sleep.
    pub async fn turn_reactor(&self) {
        if let Ok(fd) = PollableFd::new(self.doorbell_fd.as_raw_fd()) {
            let _ = fd.writable().await;
        }
    }

    /// What a park should wake for, given the devices that have I/O in flight.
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

    /// Blocks the whole thread until the doorbell rings or one of `wakeups` comes.
    pub fn park_thread(&self, wakeups: Wakeups) {
        Doorbell::sleep(&self.doorbell_fd, &wakeups.fds, wakeups.timeout);
    }

    /// The same, while the reactor runs. The devices must outlive the future.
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
            Doorbell::silence(&doorbell_fd);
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
    pub fn within(&mut self, timeout: Duration) {
        self.timeout = Some(self.timeout.map_or(timeout, |other| other.min(timeout)));
    }
}
