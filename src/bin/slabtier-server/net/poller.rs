//! One epoll set for each core, and a task that watches it.
//!
//! glommio's own sockets cost a turn of its reactor, which is several system calls, for each wait.
//! Here one call serves all of a core's sockets, and glommio is asked to wait only when they are quiet.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::mpsc::Sender;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_lite::future::yield_now;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use slab::Slab;

use slabtier::attach::glommio::io::PollableFd;

use crate::server::{Order, Server};

const EVENTS_PER_CALL: usize = 64;
const SPIN_FOR: Duration = Duration::from_micros(100);
const ENDS: EventFlags = EventFlags::RDHUP
    .union(EventFlags::HUP)
    .union(EventFlags::ERR);

struct Readiness {
    /// What has been reported, and not found to be over since.
    events: EventFlags,
    /// What the task waits for.
    waiter: Option<(EventFlags, Waker)>,
}

struct Poller {
    epoll: OwnedFd,
    sockets: RefCell<Slab<Readiness>>,
    is_watched: Cell<bool>,
}

struct Alarm(Sender<Order>);

impl Drop for Alarm {
    fn drop(&mut self) {
        let _ = self.0.send(Order::Fail);
    }
}

/// Has each of the cache's cores watch its sockets, and the main thread told if one stops.
pub fn start_pollers(server: &Server) {
    for shard in 0..server.cache.shard_count() {
        let alarm = Alarm(server.orders.clone());
        server.cache.spawn_on(shard, |_| async {
            let _alarm = alarm;
            if let Err(error) = async { Poller::of_this_core()?.watch().await }.await {
                tracing::error!("a core cannot watch its connections: {error}");
            }
        });
    }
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
                    is_watched: Cell::new(false),
                };
                Ok(poller.insert(Rc::new(new)).clone())
            }
        })
    }

    /// Only waits, if another task does this.
    async fn watch(&self) -> io::Result<()> {
        if self.is_watched.replace(true) {
            return std::future::pending().await;
        }
        let set = PollableFd::new(self.epoll.as_raw_fd())?;
        let (mut events, mut quiet_since) = (Vec::with_capacity(EVENTS_PER_CALL), None);
        loop {
            epoll::wait(
                &self.epoll,
                spare_capacity(&mut events),
                Some(&Timespec::default()),
            )?;
            if !events.is_empty() {
                quiet_since = None;
                events
                    .drain(..)
                    .for_each(|event| self.report(event.data.u64() as usize, event.flags));
            } else if quiet_since.get_or_insert_with(Instant::now).elapsed() < SPIN_FOR {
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

    fn report(&self, id: usize, events: EventFlags) {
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

    /// Zero at the end of the stream.
    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len();
        self.transfer(EventFlags::IN, ENDS, len, |mut stream| {
            io::Read::read(&mut stream, buffer)
        })
        .await
    }

    pub async fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // A client that has only stopped sending may be slow to read for a long time yet.
        let ends = ENDS - EventFlags::RDHUP;
        self.transfer(EventFlags::OUT, ends, bytes.len(), |mut stream| {
            io::Write::write(&mut stream, bytes)
        })
        .await
    }

    /// Makes `call`, which moves up to `len` bytes, when the socket is `ready` or at one of its `ends`.
    async fn transfer(
        &self,
        ready: EventFlags,
        ends: EventFlags,
        len: usize,
        mut call: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        poll_fn(|cx| {
            let state = &mut self.poller.sockets.borrow_mut()[self.id];
            if state.events.intersects(ready | ends) {
                let moved = call(&self.stream);
                // A short transfer says as much as a further call that fails would.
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
            state.waiter = Some((ready | ends, cx.waker().clone()));
            Poll::Pending
        })
        .await
    }

    pub fn stop_writing(&self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Write)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.poller.sockets.borrow_mut().remove(self.id);
    }
}
