//! The one error type. Its message names the cause and, where there is one, the cure.

use std::fmt;
use std::sync::Arc;

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for code that acts on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The builder's settings cannot be met.
    Config,
    /// The host withholds something that the cache needs: io_uring, locked memory, a core,
    /// address space or threads.
    Host,
    /// The flash file is in use by another cache.
    InUse,
    /// The flash file holds something else, or a newer format. It was left as it was.
    Foreign,
    /// There is no space for the flash file.
    NoSpace,
    /// The flash file could not be opened or prepared.
    Io,
    /// A key is empty or too long, or there is no such shard.
    InvalidInput,
    /// An item is larger than the cache takes. Its key was removed.
    TooLarge,
    /// Items that are still held keep all the memory that an insert could use. Its key was
    /// removed.
    Pinned,
    /// A core already has as many tasks as it takes.
    TooManyTasks,
    /// A blocking call was made on a shard's thread, where it would deadlock.
    WouldDeadlock,
    /// The code given to the cache panicked.
    Panicked,
    /// The shard that owns the key has stopped because of a bug.
    ShardFailed,
    /// The cache has been closed.
    Closed,
    /// Closing met its deadline with I/O or a task still running.
    TimedOut,
}

/// An error from the cache. A failing flash device causes none: it costs hits.
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
}

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Arc::new(Details { kind, message }))
    }

    pub(crate) fn from_panic(what: &str, payload: &(dyn std::any::Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied());
        let text = text.unwrap_or("(no message)");
        Self::new(ErrorKind::Panicked, format!("{what} panicked: {text}"))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

/// Shows a size the way that people write them.
pub(crate) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
        match units.into_iter().find(|(shift, _)| self.0 >> shift > 0) {
            None => write!(f, "{} bytes", self.0),
            Some((shift, unit)) if self.0.is_multiple_of(1 << shift) => {
                write!(f, "{} {unit}", self.0 >> shift)
            }
            Some((shift, unit)) => {
                write!(f, "{:.2} {unit}", self.0 as f64 / (1u64 << shift) as f64)
            }
        }
    }
}
