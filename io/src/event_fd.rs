//! A descriptor through which one thread wakes another from `poll`: an eventfd on Linux, and a pipe
//! elsewhere.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

/// A descriptor that is readable from a [`signal`](Self::signal) until the next
/// [`drain`](Self::drain). Neither call blocks.
#[derive(Debug)]
pub struct EventFd {
    reader: OwnedFd,
    /// The other end of a pipe. An eventfd has only one end.
    writer: Option<OwnedFd>,
}

impl EventFd {
    /// Creates a descriptor that has not been signalled.
    ///
    /// # Errors
    ///
    /// Fails if the process may open no more descriptors.
    pub fn new() -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            use rustix::event::{EventfdFlags, eventfd};
            Ok(Self {
                reader: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
                writer: None,
            })
        }
        #[cfg(not(target_os = "linux"))]
        Self::pipe()
    }

    #[cfg(any(test, not(target_os = "linux")))]
    fn pipe() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        rustix::io::ioctl_fionbio(&writer, true)?;
        Ok(Self {
            reader: reader.into(),
            writer: Some(writer.into()),
        })
    }

    /// Makes the descriptor readable.
    pub fn signal(&self) {
        // The write fails only if the counter or the pipe is full, and then the descriptor is
        // readable anyway.
        let writer = self.writer.as_ref().unwrap_or(&self.reader);
        let _ = rustix::io::write(writer, &1u64.to_ne_bytes());
    }

    /// Clears all signals, and returns whether there were any.
    pub fn drain(&self) -> bool {
        let (mut buf, mut was_signalled) = ([0; 256], false);
        while let Ok(bytes) = rustix::io::read(&self.reader, &mut buf) {
            was_signalled = true;
            if bytes < buf.len() {
                break;
            }
        }
        was_signalled
    }
}

impl AsFd for EventFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}

impl AsRawFd for EventFd {
    fn as_raw_fd(&self) -> RawFd {
        self.reader.as_raw_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::tests::is_readable_within;

    #[test]
    fn one_drain_clears_any_number_of_signals() {
        for fd in [EventFd::new().unwrap(), EventFd::pipe().unwrap()] {
            // The last number is more than a pipe holds.
            for signals in [0, 1, 32, 33, 20_000] {
                (0..signals).for_each(|_| fd.signal());
                assert_eq!(is_readable_within(fd.as_fd(), Duration::ZERO), signals > 0);
                assert_eq!(fd.drain(), signals > 0);
                assert!(!is_readable_within(fd.as_fd(), Duration::ZERO));
            }
        }
    }
}
