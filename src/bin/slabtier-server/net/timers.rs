//! One core's timers. They share one timerfd, which the core's poller watches with its sockets.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

/// A deadline, and a number that distinguishes timers with the same deadline.
type TimerKey = (Instant, u64);

pub struct Timers {
    /// Is readable once the earliest deadline in `wakers` has come, and may be readable sooner.
    timerfd: OwnedFd,
    wakers: RefCell<BTreeMap<TimerKey, Waker>>,
    last_number: Cell<u64>,
}

/// Removes a timer when its sleep ends or is cancelled.
struct TimerGuard<'a>(&'a Timers, TimerKey);

impl Drop for TimerGuard<'_> {
    fn drop(&mut self) {
        self.0.wakers.borrow_mut().remove(&self.1);
    }
}

impl AsFd for Timers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timerfd.as_fd()
    }
}

impl Timers {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            timerfd: timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?,
            wakers: RefCell::default(),
            last_number: Cell::new(0),
        })
    }

    pub async fn sleep(&self, time: Duration) {
        self.last_number.update(|number| number + 1);
        let key = (Instant::now() + time, self.last_number.get());
        let _guard = TimerGuard(self, key);
        poll_fn(|cx| {
            if key.0 <= Instant::now() {
                return Poll::Ready(());
            }
            let mut wakers = self.wakers.borrow_mut();
            let is_new = wakers.insert(key, cx.waker().clone()).is_none();
            if is_new && wakers.keys().next() == Some(&key) {
                self.arm(Some(key.0));
            }
            Poll::Pending
        })
        .await
    }

    /// Wakes the sleeps whose deadlines have come. Call it whenever the timerfd is readable.
    pub fn wake_due(&self) {
        let (mut wakers, now) = (self.wakers.borrow_mut(), Instant::now());
        while let Some(due) = wakers.first_entry().filter(|first| first.key().0 <= now) {
            due.remove().wake();
        }
        self.arm(wakers.keys().next().map(|key| key.0));
    }

    /// Makes the timerfd unreadable until `deadline`, or for good if there is none.
    fn arm(&self, deadline: Option<Instant>) {
        // A time of zero disarms a timerfd.
        let left =
            |at: Instant| at.saturating_duration_since(Instant::now()) + Duration::from_nanos(1);
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            it_value: (deadline.map_or(Duration::ZERO, left).try_into()).expect("sleeps are short"),
        };
        timerfd_settime(&self.timerfd, TimerfdTimerFlags::empty(), &setting)
            .expect("the descriptor and the time are valid");
    }
}
