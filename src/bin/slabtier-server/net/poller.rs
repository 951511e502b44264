//! Non-blocking sockets and timers, with one epoll set for each core and a task that polls the set.
//!
//! Each wait on one of glommio's own sockets costs a turn of its reactor, which is several system
//! calls. Here one call polls all of a core's sockets, and the task waits only when they are all
//! idle.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_lite::future::yield_now;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use slab::Slab;

use super::timers::Timers;
use super::watcher::Watcher;

const EVENTS_PER_CALL: usize = 64;
/// The data of the timers' events. Any other event has the id of its socket.
const TIMERS_ID: u64 = u64::MAX;
const SPIN_TIME: Duration = Duration::from_micros(100);
const CLOSE_EVENTS: EventFlags = EventFlags::RDHUP
    .union(EventFlags::HUP)
    .union(EventFlags::ERR);

struct Readiness {
    /// The events that epoll has reported and that no transfer has used up since.
    events: EventFlags,
    /// The events that the socket's task is waiting for, and its waker.
    waiter: Option<(EventFlags, Waker)>,
}

struct Poller {
    epoll: OwnedFd,
    sockets: RefCell<Slab<Readiness>>,
    timers: Timers,
    is_watched: Cell<bool>,
}

/// Runs the calling core's poller. Returns only if polling fails.
pub async fn run_poller(has_io_uring: bool) -> io::Result<()> {
    Poller::of_this_core()?.watch(has_io_uring).await
}

/// Waits for `time`. Only the task of a [`Socket`] may call this.
pub async fn sleep(time: Duration) {
    let poller = Poller::of_this_core().expect("the socket has made the poller");
    poller.timers.sleep(time).await
}

impl Poller {
    fn of_this_core() -> io::Result<Rc<Self>> {
        thread_local! {
            static POLLER: RefCell<Option<Rc<Poller>>> = const { RefCell::new(None) };
        }
        POLLER.with_borrow_mut(|poller| match poller {
            Some(poller) => Ok(poller.clone()),
            None => {
                let new = Self {
                    epoll: epoll::create(CreateFlags::CLOEXEC)?,
                    sockets: RefCell::default(),
                    timers: Timers::new()?,
                    is_watched: Cell::new(false),
                };
                epoll::add(
                    &new.epoll,
                    &new.timers,
                    EventData::new_u64(TIMERS_ID),
                    EventFlags::IN,
                )?;
                Ok(poller.insert(Rc::new(new)).clone())
            }
        })
    }

    /// Polls the set and wakes the sockets' tasks. A core with several shards calls this once for
    /// each, and all calls but the first just wait for ever.
    async fn watch(&self, has_io_uring: bool) -> io::Result<()> {
        if self.is_watched.replace(true) {
            return std::future::pending().await;
        }
        let set = Watcher::new(self.epoll.as_fd(), has_io_uring)?;
        let (mut events, mut quiet_since) = (Vec::with_capacity(EVENTS_PER_CALL), None);
        loop {
            epoll::wait(
                &self.epoll,
                spare_capacity(&mut events),
                Some(&Timespec::default()),
            )?;
            if !events.is_empty() {
                quiet_since = None;
                events.drain(..).for_each(|event| match event.data.u64() {
                    TIMERS_ID => self.timers.wake_due(),
                    id => self.set_ready(id as usize, event.flags),
                });
            } else if quiet_since.get_or_insert_with(Instant::now).elapsed() < SPIN_TIME {
                // A client on this machine may need the processor for its next request.
                std::thread::yield_now();
            } else {
                set.readable().await?;
                quiet_since = None;
                continue;
            }
            yield_now().await;
        }
    }

    fn set_ready(&self, id: usize, events: EventFlags) {
        if let Some(socket) = self.sockets.borrow_mut().get_mut(id) {
            socket.events |= events;
            let waiter = socket
                .waiter
                .take_if(|(wanted, _)| events.intersects(*wanted));
            waiter.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

/// A connection, on the core that serves it.
pub struct Socket {
    stream: TcpStream,
    poller: Rc<Poller>,
    id: usize,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
        let poller = Poller::of_this_core()?;
        let id = poller.sockets.borrow_mut().insert(Readiness {
            events: EventFlags::IN | EventFlags::OUT,
            waiter: None,
        });
        let socket = Self { stream, poller, id };
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(
            &socket.poller.epoll,
            &socket.stream,
            EventData::new_u64(id as u64),
            events,
        )?;
        Ok(socket)
    }

    /// Returns the number of bytes read, which is zero at the end of the stream.
    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len();
        self.transfer(EventFlags::IN, CLOSE_EVENTS, len, |mut stream| {
            io::Read::read(&mut stream, buffer)
        })
        .await
    }

    pub async fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // A client that has shut down only its sending side may go on reading, however slowly.
        let close_events = CLOSE_EVENTS - EventFlags::RDHUP;
        self.transfer(EventFlags::OUT, close_events, bytes.len(), |mut stream| {
            io::Write::write(&mut stream, bytes)
        })
        .await
    }

    /// Runs `call`, which moves up to `len` bytes, once the socket has the `ready` event or one of
    /// `close_events`.
    async fn transfer(
        &self,
        ready: EventFlags,
        close_events: EventFlags,
        len: usize,
        mut call: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        poll_fn(|cx| {
            let state = &mut self.poller.sockets.borrow_mut()[self.id];
            if state.events.intersects(ready | close_events) {
                let moved = call(&self.stream);
                // A short transfer shows that the next call would block, which saves making that
                // call.
                state
                    .events
                    .set(ready, moved.as_ref().is_ok_and(|&moved| moved == len));
                if !moved
                    .as_ref()
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
                {
                    return Poll::Ready(moved);
                }
            }
            state.waiter = Some((ready | close_events, cx.waker().clone()));
            Poll::Pending
        })
        .await
    }

    pub fn shutdown_write(&self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Write)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.poller.sockets.borrow_mut().remove(self.id);
    }
}
