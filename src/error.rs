//! The one error type. Its message names the cause and, where there is one, the cure.

use std::fmt;
use std::sync::Arc;

use slabtier_shards::structured::{Invalid, tree};

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for code that acts on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Settings cannot be met: the builder's, a pool's, or a new size.
    Config,
    /// The host withholds something that the cache needs: io_uring, locked memory, a core,
    /// address space or threads.
    Host,
    /// A flash file or device is in use by another cache, or the device is mounted; or a state
    /// directory is in use, by another cache or by items that are still held.
    InUse,
    /// A flash file, a device or a state directory holds something else or a newer format, or is
    /// not in its place among the members of a stripe. It was left as it was.
    Foreign,
    /// Flash is encrypted, and the key is missing or another one. It was left as it was.
    WrongKey,
    /// There is no space for a flash file or a state directory, or a device is too small.
    NoSpace,
    /// A flash file, a device or a state directory could not be opened or prepared.
    Io,
    /// An argument is out of range: a key is empty or too long, say, or there is no such shard.
    InvalidInput,
    /// There is no pool of that name, or the handle's pool has been removed.
    NoSuchPool,
    /// A value is not of the type or the structure that was asked for.
    WrongType,
    /// The loader given to `get_or_load` failed. Its error is the source of this one.
    Loader,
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
    source: Option<BoxError>,
}

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Arc::new(Details {
            kind,
            message,
            source: None,
        }))
    }

    pub(crate) fn from_loader(error: BoxError) -> Self {
        Self(Arc::new(Details {
            kind: ErrorKind::Loader,
            message: format!("the loader failed: {error}"),
            source: Some(error),
        }))
    }

    pub(crate) fn from_invalid(invalid: Invalid) -> Self {
        let (kind, message) = match invalid {
            Invalid::NotThisStructure => (
                ErrorKind::WrongType,
                "the value is not this kind of structure".into(),
            ),
            Invalid::NewerFormat => (
                ErrorKind::WrongType,
                "the value is a structure from a newer release".into(),
            ),
            Invalid::KeyTooLong => (
                ErrorKind::InvalidInput,
                format!("a key in a map has at most {} bytes", tree::MAX_KEY_BYTES),
            ),
            Invalid::ValueTooLong => (
                ErrorKind::InvalidInput,
                "the value is too long for its structure".to_owned(),
            ),
        };
        Self::new(kind, message)
    }

    pub(crate) fn wrong_size(len: usize) -> Self {
        let message = format!(
            "the value has {len} bytes, which does not fit the size of the type that was asked for"
        );
        Self::new(ErrorKind::WrongType, message)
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

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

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
