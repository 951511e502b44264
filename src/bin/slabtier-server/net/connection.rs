//! A connection's input and output buffers. Each may grow to `UNRESERVED_BYTES` freely, and beyond
//! that only with a reservation from the shared [`BufferBudget`].

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use futures_lite::future::yield_now;

use super::buffer_budget::{BufferBudget, Reservation};
use super::poller::{Socket, sleep};
use crate::counters::{Counter, ShardCounters};

const READ_BYTES: usize = 16 << 10;
const UNRESERVED_BYTES: usize = 64 << 10;
/// How long a connection that the server is closing stays open for the client to read the last
/// reply.
const LINGER: Duration = Duration::from_secs(1);

/// What the two directions of a connection share.
pub struct Connection<'a> {
    socket: Socket,
    budget: &'a BufferBudget,
    counters: &'a ShardCounters,
    input_reservation: RefCell<Option<Reservation<'a>>>,
    output_reservation: RefCell<Option<Reservation<'a>>>,
}

impl<'a> Connection<'a> {
    pub fn new(socket: Socket, budget: &'a BufferBudget, counters: &'a ShardCounters) -> Self {
        Self {
            socket,
            budget,
            counters,
            input_reservation: RefCell::default(),
            output_reservation: RefCell::default(),
        }
    }

    /// Waits for `transfer`, but fails if one of the connection's reservations is revoked first.
    #[inline]
    async fn unless_revoked(
        &self,
        transfer: impl Future<Output = io::Result<usize>>,
    ) -> io::Result<usize> {
        let reservations = [&self.input_reservation, &self.output_reservation].into_iter();
        let Some(since) = reservations
            .filter_map(|reservation| Some(reservation.borrow().as_ref()?.since))
            .min()
        else {
            return transfer.await;
        };
        let revoked = async {
            self.budget.until_revoked(since).await;
            let why = "it was too slow with memory that others need";
            Err(io::Error::new(io::ErrorKind::OutOfMemory, why))
        };
        transfer.or(Box::pin(revoked)).await
    }
}

pub struct Input<'a, 'b> {
    connection: &'a Connection<'b>,
    /// The bytes that have been received but not consumed are `buffer[start..end]`.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<'a, 'b> Input<'a, 'b> {
    pub fn new(connection: &'a Connection<'b>) -> Self {
        Self {
            connection,
            buffer: vec![0; READ_BYTES],
            start: 0,
            end: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Consumes `count` bytes, reading and discarding any that have not arrived yet.
    #[inline]
    pub async fn skip(&mut self, mut count: usize) -> io::Result<()> {
        while count > self.bytes().len() {
            count -= self.bytes().len();
            self.start = self.end;
            self.fill(1, 1).await?;
        }
        self.start += count;
        // Completing a request restarts the reservation's grace period.
        if let Some(reservation) = &mut *self.connection.input_reservation.borrow_mut() {
            reservation.since = Instant::now();
        }
        Ok(())
    }

    /// Reads more of a request of `len` bytes. Returns false if there is no memory for it. The
    /// client must fill the unreserved buffer first, so merely announcing a large request reserves
    /// nothing.
    pub async fn read_request(&mut self, len: usize) -> io::Result<bool> {
        let len = if self.bytes().len() < UNRESERVED_BYTES {
            len.min(UNRESERVED_BYTES)
        } else {
            len
        };
        if !self.make_room(len, len).await {
            return Ok(false);
        }
        self.fill(len, len).await.map(|()| true)
    }

    /// Makes the buffer hold at least `min_bytes`. If that needs a reservation, it reserves
    /// `max_bytes` at once. Returns false if there is no memory for that.
    async fn make_room(&mut self, min_bytes: usize, max_bytes: usize) -> bool {
        let len = match min_bytes <= UNRESERVED_BYTES {
            true => min_bytes.next_power_of_two().max(READ_BYTES),
            false => max_bytes,
        };
        if len > UNRESERVED_BYTES && len > self.buffer.len() {
            let Some(reservation) = self.connection.budget.reserve(len).await else {
                return false;
            };
            self.connection.input_reservation.replace(Some(reservation));
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if len > self.buffer.len()
            || (len <= UNRESERVED_BYTES && self.buffer.len() > UNRESERVED_BYTES)
        {
            let mut buffer = vec![0; len];
            buffer[..self.end].copy_from_slice(self.bytes());
            self.buffer = buffer;
            self.connection
                .input_reservation
                .borrow_mut()
                .take_if(|_| len <= UNRESERVED_BYTES);
        }
        true
    }

    /// Reads until the buffer holds `min_bytes` of a request that may be up to `max_bytes` long.
    pub async fn fill(&mut self, min_bytes: usize, max_bytes: usize) -> io::Result<()> {
        if !self.make_room(min_bytes, max_bytes).await {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        while self.end < min_bytes {
            let read = self.connection.socket.read(&mut self.buffer[self.end..]);
            match self.connection.unless_revoked(read).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => {
                    self.end += count;
                    self.connection.counters.add(Counter::BytesRead, count);
                }
            }
        }
        // Yield, so that a client that sends without pause cannot monopolize the core.
        if self.end == self.buffer.len() {
            yield_now().await;
        }
        Ok(())
    }

    /// Shuts down the sending side, and discards input for up to `LINGER`. Closing with unread
    /// input would reset the connection, and the client could lose the last reply.
    pub async fn close_gracefully(&mut self) -> io::Result<()> {
        self.connection.socket.shutdown_write()?;
        let give_up = async {
            sleep(LINGER).await;
            Ok(())
        };
        give_up.or(self.skip(usize::MAX)).await
    }
}

pub struct Output<'a, 'b> {
    connection: &'a Connection<'b>,
    buffer: Vec<u8>,
    reserved_bytes: usize,
}

impl<'a, 'b> Output<'a, 'b> {
    pub fn new(connection: &'a Connection<'b>) -> Self {
        Self {
            connection,
            buffer: Vec::new(),
            reserved_bytes: 0,
        }
    }

    #[inline]
    pub fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.buffer.extend_from_slice(bytes.as_ref());
        self
    }

    #[inline]
    pub fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.bytes(itoa::Buffer::new().format(number))
    }

    #[inline]
    pub fn line(&mut self, text: impl AsRef<[u8]>) {
        self.bytes(text).bytes("\r\n");
    }

    /// Whether a value of `bytes` may be added now.
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        self.buffer.len() + bytes <= UNRESERVED_BYTES.max(self.reserved_bytes)
    }

    /// Makes room for a value of `bytes`, by flushing and if necessary by reserving memory. Returns
    /// false if there is no memory for it.
    pub async fn make_room(&mut self, bytes: usize) -> io::Result<bool> {
        if !self.has_room(bytes) {
            self.flush().await?;
        }
        if bytes > UNRESERVED_BYTES {
            let Some(reservation) = self.connection.budget.reserve(bytes).await else {
                return Ok(false);
            };
            self.connection
                .output_reservation
                .replace(Some(reservation));
            self.buffer.reserve_exact(bytes + READ_BYTES);
            self.reserved_bytes = bytes;
        }
        Ok(true)
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let mut sent = 0;
        while sent < self.buffer.len() {
            let write = self.connection.socket.write(&self.buffer[sent..]);
            let outcome = self.connection.unless_revoked(write).await;
            // Report every error as a broken pipe, since no error line can follow half a reply.
            sent += outcome.map_err(|error| io::Error::new(io::ErrorKind::BrokenPipe, error))?;
        }
        self.connection.counters.add(Counter::BytesWritten, sent);
        self.buffer.clear();
        if self.connection.output_reservation.take().is_some() {
            (self.buffer, self.reserved_bytes) = (Vec::new(), 0);
        }
        // Yield, so that a client that reads large replies quickly cannot monopolize the core.
        if sent > READ_BYTES {
            yield_now().await;
        }
        Ok(())
    }
}
