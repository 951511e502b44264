//! Lets a task wait until a descriptor is readable, on either of the cache's backends.

use std::future::poll_fn;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::task::{Poll, Waker};
use std::{io, thread};

use rustix::event::{PollFd, PollFlags, poll};
use slabtier::attach::glommio::io::PollableFd;

pub enum Watcher {
    /// The core's executor waits for the descriptor through io_uring.
    Glommio(PollableFd<i32>),
    /// The portable backend cannot wait for descriptors. For each waker that is sent here, a thread
    /// waits for the descriptor and then wakes the waker.
    Thread(SyncSender<Waker>),
}

impl Watcher {
    /// Watches `fd` for one task of the calling core. `fd` must outlive the watcher.
    pub fn new(fd: BorrowedFd<'_>, has_io_uring: bool) -> io::Result<Self> {
        if has_io_uring {
            return Ok(Self::Glommio(PollableFd::new(fd.as_raw_fd())?));
        }
        let (fd, (sender, wakers)) = (fd.try_clone_to_owned()?, mpsc::sync_channel::<Waker>(1));
        thread::Builder::new().name("watch".into()).spawn(move || {
            for waker in wakers {
                // After an error, such as an interruption by a signal, the task just waits again.
                let _ = poll(&mut [PollFd::new(&fd, PollFlags::IN)], None);
                waker.wake();
            }
        })?;
        Ok(Self::Thread(sender))
    }

    /// Waits until the descriptor is readable. It may also return early.
    pub async fn readable(&self) -> io::Result<()> {
        let sender = match self {
            Self::Glommio(fd) => return Ok(fd.readable().await?),
            Self::Thread(sender) => sender,
        };
        let mut has_waited = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut has_waited, true) {
                return Poll::Ready(Ok(()));
            }
            match sender.try_send(cx.waker().clone()) {
                Err(TrySendError::Disconnected(_)) => {
                    Poll::Ready(Err(io::Error::other("its watching thread has ended")))
                }
                // A full channel holds this task's waker from a wait that returned early.
                Ok(()) | Err(TrySendError::Full(_)) => Poll::Pending,
            }
        })
        .await
    }
}
