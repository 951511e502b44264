//! The [`Device`] trait, which is the only interface between the cache and storage. A device never
//! blocks: it takes a transfer with its buffer, and returns both later, in any order.

use std::io;
use std::os::fd::BorrowedFd;

use crate::buffer::IoBuf;

/// Which way the bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the device into the buffer.
    Read,
    /// From the buffer onto the device.
    Write,
}

/// A read or write of `buf[..len]`. `offset` and `len` are multiples of the device's sector size.
#[derive(Debug)]
pub struct Io {
    /// Which way the bytes go.
    pub direction: Direction,
    /// Where on the device the transfer starts.
    pub offset: u64,
    /// How many bytes move.
    pub len: usize,
    /// The buffer, which the device owns until the transfer completes. Its contents are unspecified
    /// after a write.
    pub buf: IoBuf,
    /// A value that the submitter uses to recognise this transfer's completion.
    pub tag: usize,
}

/// A finished transfer. A transfer that moved fewer bytes than were asked for counts as failed.
#[derive(Debug)]
pub struct Completion {
    /// What was submitted.
    pub io: Io,
    /// What the device reported. A device can report success and return bad data, so readers must
    /// verify their checksums.
    pub result: io::Result<()>,
}

#[cfg(any(target_os = "linux", feature = "sim"))]
impl Completion {
    pub(crate) fn new(io: Io, moved: io::Result<usize>) -> Self {
        let result = match moved {
            Ok(bytes) if bytes == io.len => Ok(()),
            Ok(bytes) => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                format!("only {bytes} of {} bytes moved", io.len),
            )),
            Err(error) => Err(error),
        };
        Self { io, result }
    }
}

/// One thread's queue to a device.
pub trait Device {
    /// Queues a transfer. The caller must not have more transfers in flight than the depth that the
    /// queue was created with.
    fn submit(&mut self, io: Io);

    /// Starts all queued transfers. Completions may not reach [`poll`](Self::poll) until this is
    /// called again.
    fn start(&mut self);

    /// Takes one finished transfer, if there is any.
    fn poll(&mut self) -> Option<Completion>;

    /// A descriptor that becomes readable when [`poll`](Self::poll) has a completion. It may
    /// stay readable until `poll` has returned `None`, and only the device may read from it. If this
    /// returns `None`, the caller must keep polling while transfers are in flight.
    fn ready_fd(&self) -> Option<BorrowedFd<'_>>;
}
