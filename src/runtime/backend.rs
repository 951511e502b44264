//! The choice between the two backends: glommio and io_uring where the host allows them, and otherwise
//! plain threads, with a pool of threads for direct I/O.
//!
//! The host can also run out of locked memory halfway through `open`. So each executor and each device queue
//! tries io_uring for itself, and after the first refusal the rest use the portable backend.

use std::io;
use std::sync::OnceLock;

use rustix::io::Errno;
use slabtier_io::{Device, Volume};

pub(crate) struct Backend {
    requires_io_uring: bool,
    /// Why the portable backend is in use, once it is.
    fallback_reason: OnceLock<String>,
}

impl Backend {
    pub fn new(requires_io_uring: bool) -> Self {
        Self {
            requires_io_uring,
            fallback_reason: OnceLock::new(),
        }
    }

    pub fn fallback_reason(&self) -> Option<&str> {
        self.fallback_reason.get().map(String::as_str)
    }

    pub fn fall_back(&self, reason: impl ToString) {
        self.fallback_reason.get_or_init(|| reason.to_string());
    }

    /// What `make` makes with io_uring, or `None` if the caller must use the portable backend instead.
    pub fn try_io_uring<T>(&self, make: impl FnOnce() -> io::Result<T>) -> io::Result<Option<T>> {
        if self.fallback_reason().is_some() {
            return Ok(None);
        }
        match make() {
            Err(error) if !self.requires_io_uring && !is_shortage(&error) => {
                self.fall_back(error);
                Ok(None)
            }
            made => made.map(Some),
        }
    }

    /// Makes one thread's queue to `volume`, for up to `depth` transfers at once.
    pub fn device_queue(&self, volume: &Volume, depth: usize) -> io::Result<Box<dyn Device>> {
        #[cfg(target_os = "linux")]
        if let Some(queue) = self.try_io_uring(|| volume.queue(depth))? {
            return Ok(queue);
        }
        volume.threaded_queue(depth)
    }
}

/// Whether the process lacks descriptors or threads, which the portable backend needs too.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::AGAIN)
    )
}
