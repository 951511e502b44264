//! What runs on each of the cache's threads: a glommio executor, or on the portable backend the event loop
//! by itself.
//!
//! Shards poll their lanes and their own device queues, so glommio's reactor has work only if users' tasks
//! give it some. An executor without such tasks parks in `poll`. That wakes sooner than the reactor and,
//! unlike the reactor, does not interrupt the process's other threads on its way to sleep.

#[cfg_attr(not(target_os = "linux"), path = "no_reactor.rs")]
mod reactor;
mod schedule;

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use slabtier_io::{Device, EventFd};
use slabtier_shards::SUPERVISE_EVERY_MILLIS;

use super::backend::Backend;
use super::role::NoBlocking;
use crate::transport::lanes::Doorbell;
pub(crate) use reactor::Reactor;
#[cfg(target_os = "linux")]
pub(crate) use reactor::drop_with_executor;
pub(super) use schedule::ReactorSchedule;

/// The longest park while I/O is in flight, so that timeouts are noticed.
const SUPERVISE_EVERY: Duration = Duration::from_millis(SUPERVISE_EVERY_MILLIS);
/// The longest park while I/O is in flight on a device that has no descriptor to wait on.
const POLL_DEVICE_EVERY: Duration = Duration::from_millis(1);

/// A handle to the executor that is running on this thread.
pub(crate) struct Executor {
    doorbell_fd: Arc<EventFd>,
    /// `None` on a plain thread, where the event loop polls the users' tasks itself.
    reactor: Option<Reactor>,
}

impl Executor {
    /// What an executor allocates at most: glommio's buffers and rings, and the stacks in use.
    pub const BYTES: usize = 160 << 10;

    /// Runs `main` on this thread, on glommio if there is a `backend` and it can have io_uring.
    pub fn run<T>(
        doorbell_fd: Arc<EventFd>,
        backend: Option<&Backend>,
        main: impl AsyncFnOnce(Self) -> T,
    ) -> io::Result<T> {
        // Blocking calls stay forbidden for the rest of the thread's life, which includes dropping
        // whatever its tasks left behind.
        std::mem::forget(NoBlocking::begin());
        let glommio = backend
            .map(|backend| backend.try_io_uring(|| reactor::Unstarted::new(doorbell_fd.as_fd())));
        Ok(match glommio.transpose()?.flatten() {
            Some(glommio) => {
                glommio.run(async |reactor| main(Self::on(doorbell_fd, Some(reactor))).await)
            }
            None => futures_lite::future::block_on(main(Self::on(doorbell_fd, None))),
        })
    }

    pub fn on(doorbell_fd: Arc<EventFd>, reactor: Option<Reactor>) -> Self {
        Self {
            doorbell_fd,
            reactor,
        }
    }

    pub fn reactor(&self) -> Option<&Reactor> {
        self.reactor.as_ref()
    }

    pub fn is_attached(&self) -> bool {
        self.reactor.as_ref().is_some_and(Reactor::is_attached)
    }

    /// Lets the reactor, if there is one, serve the timers and sockets of users' tasks.
    pub async fn run_reactor(&self) {
        if let Some(reactor) = &self.reactor {
            reactor.run(&*self.doorbell_fd).await;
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
    /// the `reactor` keeps running. The devices must outlive the future.
    pub fn park_task(
        &self,
        reactor: &Reactor,
        mut wakeups: Wakeups,
    ) -> impl Future<Output = ()> + use<> {
        let doorbell_fd = self.doorbell_fd.clone();
        wakeups.fds.insert(0, doorbell_fd.as_fd().as_raw_fd());
        let woken = reactor.wait(wakeups.fds, wakeups.timeout);
        async move {
            woken.await;
            Doorbell::drain(&doorbell_fd);
        }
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
