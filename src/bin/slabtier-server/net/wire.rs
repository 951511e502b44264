//! A connection's two buffers. Each may grow to a fixed size, and beyond that only on a lease.

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use futures_lite::future::yield_now;
use slabtier::attach::glommio::timer::sleep;

use super::buffers::Lease;
use super::{Buffers, Socket};
use crate::counters::{Count, Row};

const READ_BYTES: usize = 16 << 10;
const OWN_BYTES: usize = 64 << 10;
/// How long a client that has been sent away has to read why.
const LINGER: Duration = Duration::from_secs(1);

/// What the two directions of a connection share.
pub struct Wire<'a> {
    socket: Socket,
    buffers: &'a Buffers,
    counters: &'a Row,
    input_lease: RefCell<Option<Lease<'a>>>,
    output_lease: RefCell<Option<Lease<'a>>>,
}

impl<'a> Wire<'a> {
    pub fn new(socket: Socket, buffers: &'a Buffers, counters: &'a Row) -> Self {
        Self {
            socket,
            buffers,
            counters,
            input_lease: RefCell::default(),
            output_lease: RefCell::default(),
        }
    }

    /// Waits for `transfer`, unless the connection's leases are recalled first.
    #[inline]
    async fn unless_recalled(
        &self,
        transfer: impl Future<Output = io::Result<usize>>,
    ) -> io::Result<usize> {
        let leases = [&self.input_lease, &self.output_lease].into_iter();
        let Some(since) = leases
            .filter_map(|lease| Some(lease.borrow().as_ref()?.since))
            .min()
        else {
            return transfer.await;
        };
        let recalled = async {
            self.buffers.until_recalled(since).await;
            let why = "it was too slow with memory that others need";
            Err(io::Error::new(io::ErrorKind::OutOfMemory, why))
        };
        transfer.or(Box::pin(recalled)).await
    }
}

pub struct Input<'a, 'b> {
    wire: &'a Wire<'b>,
    /// What has come and not been used is `start..end`.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<'a, 'b> Input<'a, 'b> {
    pub fn new(wire: &'a Wire<'b>) -> Self {
        Self {
            wire,
            buffer: vec![0; READ_BYTES],
            start: 0,
            end: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Passes over `count` bytes, of which some may be yet to come.
    #[inline]
    pub async fn skip(&mut self, mut count: usize) -> io::Result<()> {
        while count > self.bytes().len() {
            count -= self.bytes().len();
            self.start = self.end;
            self.fill(1, 1).await?;
        }
        self.start += count;
        // A client that finishes its requests is not dawdling.
        if let Some(lease) = &mut *self.wire.input_lease.borrow_mut() {
            lease.since = Instant::now();
        }
        Ok(())
    }

    /// Reads more of a request of `len` bytes. False if there is no memory for it. A client must have
    /// filled its own buffer before it gets a lease.
    pub async fn read_request(&mut self, len: usize) -> io::Result<bool> {
        let len = if self.bytes().len() < OWN_BYTES {
            len.min(OWN_BYTES)
        } else {
            len
        };
        if !self.make_room(len, len).await {
            return Ok(false);
        }
        self.fill(len, len).await.map(|()| true)
    }

    /// Makes the buffer large enough for a request of up to `most` bytes. False if there is no
    /// memory for that.
    async fn make_room(&mut self, least: usize, most: usize) -> bool {
        let len = match least <= OWN_BYTES {
            true => least.next_power_of_two().max(READ_BYTES),
            false => most,
        };
        if len > OWN_BYTES && len > self.buffer.len() {
            let Some(lease) = self.wire.buffers.lease(len).await else {
                return false;
            };
            self.wire.input_lease.replace(Some(lease));
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if len > self.buffer.len() || (len <= OWN_BYTES && self.buffer.len() > OWN_BYTES) {
            let mut buffer = vec![0; len];
            buffer[..self.end].copy_from_slice(self.bytes());
            self.buffer = buffer;
            self.wire
                .input_lease
                .borrow_mut()
                .take_if(|_| len <= OWN_BYTES);
        }
        true
    }

    /// Reads until it has `least` bytes of a request that may have `most`.
    pub async fn fill(&mut self, least: usize, most: usize) -> io::Result<()> {
        if !self.make_room(least, most).await {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        while self.end < least {
            let read = self.wire.socket.read(&mut self.buffer[self.end..]);
            match self.wire.unless_recalled(read).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => {
                    self.end += count;
                    self.wire.counters.add(Count::BytesRead, count);
                }
            }
        }
        // A client that never pauses must not have the core to itself.
        if self.end == self.buffer.len() {
            yield_now().await;
        }
        Ok(())
    }

    /// Ends the connection so that what was sent arrives. Closing with unread bytes would reset it.
    pub async fn hang_up(&mut self) -> io::Result<()> {
        self.wire.socket.stop_writing()?;
        let give_up = async {
            sleep(LINGER).await;
            Ok(())
        };
        give_up.or(self.skip(usize::MAX)).await
    }
}

pub struct Output<'a, 'b> {
    wire: &'a Wire<'b>,
    buffer: Vec<u8>,
    leased_bytes: usize,
}

impl<'a, 'b> Output<'a, 'b> {
    pub fn new(wire: &'a Wire<'b>) -> Self {
        Self {
            wire,
            buffer: Vec::new(),
            leased_bytes: 0,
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
        self.buffer.len() + bytes <= OWN_BYTES.max(self.leased_bytes)
    }

    /// Sees that a value of `bytes` may be added. False if there is no memory for it.
    pub async fn make_room(&mut self, bytes: usize) -> io::Result<bool> {
        if !self.has_room(bytes) {
            self.flush().await?;
        }
        if bytes > OWN_BYTES {
            let Some(lease) = self.wire.buffers.lease(bytes).await else {
                return Ok(false);
            };
            self.wire.output_lease.replace(Some(lease));
            self.buffer.reserve_exact(bytes + READ_BYTES);
            self.leased_bytes = bytes;
        }
        Ok(true)
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let mut sent = 0;
        while sent < self.buffer.len() {
            let write = self.wire.socket.write(&self.buffer[sent..]);
            let outcome = self.wire.unless_recalled(write).await;
            // Nothing more can be said in the middle of a reply.
            sent += outcome.map_err(|error| io::Error::new(io::ErrorKind::BrokenPipe, error))?;
        }
        self.wire.counters.add(Count::BytesWritten, sent);
        self.buffer.clear();
        if self.wire.output_lease.take().is_some() {
            (self.buffer, self.leased_bytes) = (Vec::new(), 0);
        }
        // A client that reads as fast as it is sent to must not have the core to itself either.
        if sent > READ_BYTES {
            yield_now().await;
        }
        Ok(())
    }
}
