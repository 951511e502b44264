//! The crate's error type, and the formatting of sizes in its messages.

use std::fmt;
use std::sync::Arc;

use slabtier_shards::structured::{Invalid, tree};

/// The result of a call that can fail with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The category of an [`Error`], which tells the caller what to do next. Each call lists the kinds
/// that it can return.
///
/// | kinds | meaning | what to do |
/// |---|---|---|
/// | [`TooLarge`](Self::TooLarge), [`Pinned`](Self::Pinned), [`NoSpace`](Self::NoSpace) from a write | A write found no room, and removed its key. | Carry on without caching the value. |
/// | [`InvalidInput`](Self::InvalidInput), [`WrongType`](Self::WrongType), [`NoSuchPool`](Self::NoSuchPool), [`WouldDeadlock`](Self::WouldDeadlock) | The call was refused. | Correct the call. Repeating it does not help. |
/// | [`Loader`](Self::Loader), [`Panicked`](Self::Panicked) | Your own code failed. | Handle that failure. The cache is unharmed, unless an attached executor's main task panicked. |
/// | [`TooManyTasks`](Self::TooManyTasks) | A core is overloaded. | Try again when some tasks have ended. |
/// | [`Closed`](Self::Closed), [`ShardFailed`](Self::ShardFailed), [`TimedOut`](Self::TimedOut) | The cache, or part of it, has stopped. | Serve from the source of the data, or open the cache again. |
/// | [`Config`](Self::Config), [`Host`](Self::Host), [`InUse`](Self::InUse), [`Foreign`](Self::Foreign), [`WrongKey`](Self::WrongKey), [`NoSpace`](Self::NoSpace), [`Io`](Self::Io) | The cache could not be opened or reconfigured. | Show the message, which says what to change. |
///
/// A write that fails with `TooLarge`, `Pinned` or `NoSpace` removes its key, so that the older
/// value is not served. After any other error the older value may remain, and a warm restart may
/// serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The settings of the cache or of a pool are invalid or cannot be met, or a call needs a
    /// setting that is off. Change the setting that the message names.
    Config,
    /// The host does not provide something that the cache needs: a CPU, address space, file
    /// descriptors or threads; or io_uring and locked memory, if a setting requires them. Raise the limit that the message
    /// names.
    Host,
    /// Another cache has the flash file, the device or the state directory open, or the device is
    /// mounted. Items that are still held from a closed cache also keep its state directory in use.
    /// Stop the other user or drop the items, and open again.
    InUse,
    /// A flash file, a device or a state directory holds something else or a newer format, or a
    /// member of a stripe is in the wrong position. Nothing was changed. Check the path; to destroy
    /// the contents of flash, use [`Flash::overwrite`](crate::Flash::overwrite).
    Foreign,
    /// Flash is encrypted, and the key is missing or wrong. Nothing was changed. Supply the right
    /// key, or discard the contents with [`Flash::overwrite`](crate::Flash::overwrite).
    WrongKey,
    /// The file system has no room for a flash file or a state directory, or a device is too small.
    /// Free some space, or make the cache smaller.
    ///
    /// From a write, it means that the state directory is full, and that the memory which the cache
    /// already has cannot hold the item. The key was removed. The write can succeed once the file
    /// system has space again.
    NoSpace,
    /// A flash file, a device or a state directory could not be opened or prepared, or a change of
    /// pools could not be recorded in the state directory. Check the path, its permissions and the
    /// disk.
    Io,
    /// An argument is invalid, such as an empty or overlong key, an offset past the end of a value,
    /// or the number of a shard that does not exist. Correct the argument.
    InvalidInput,
    /// No pool has that name, or the handle's pool has been removed. Add the pool and get a new
    /// handle on it: a handle on a removed pool never works again.
    NoSuchPool,
    /// A value does not have the size or the structure that the call expects. The item is
    /// unchanged. Read it as the type that it was written as, or replace it.
    WrongType,
    /// The loader passed to [`get_or_load`](crate::Cache::get_or_load) returned an error, which is
    /// this error's [`source`](std::error::Error::source). Nothing was cached, and the next call
    /// runs its own loader.
    Loader,
    /// An item would exceed [`max_item_bytes`](crate::Cache::max_item_bytes), or one edit of a map
    /// or a record buffer would write too much. The key was removed. Leave the value uncached, or
    /// give its pool more DRAM in each shard; if fewer [`shards`](crate::Builder::shards) would
    /// make the value fit, the message says how many.
    TooLarge,
    /// Items and drafts that are still held fill so much of the pool, in the key's shard, that a write
    /// does not fit beside them. The key was removed. The write can succeed once some of them have
    /// been dropped.
    Pinned,
    /// A core already has its limit of 65,536 tasks and pending gets. Try again when some have
    /// ended.
    TooManyTasks,
    /// A blocking call was made on a thread that runs shards, where waiting could deadlock. The
    /// call did nothing. Await the same call on [`Local`](crate::Local) instead.
    ///
    /// From [`get_or_load`](crate::Cache::get_or_load), it can also mean that loaders load each other's
    /// keys in a circle.
    WouldDeadlock,
    /// A loader, a task or an attached executor's main task panicked. The message includes the
    /// panic's own. The cache goes on serving, except that the panic of a main task closes it.
    Panicked,
    /// A core has stopped after a panic inside the cache, which is a bug. Calls to its shards fail,
    /// while other cores go on serving. Close the cache and open it again.
    ShardFailed,
    /// The cache has been closed, or is closing. Its handles never work again; open a new cache.
    Closed,
    /// Closing reached the [deadline](crate::Builder::close_deadline) while flash I/O or a task was
    /// still running. The cache is closed all the same, but its flash may stay locked until the I/O
    /// ends, and the next start may be cold.
    TimedOut,
}

/// An error from the cache. Match on its [`kind`](Self::kind) to decide what to do. Its message
/// names the cause and, where there is one, the remedy.
///
/// A flash device that fails while the cache is serving causes misses, not errors.
///
/// # Examples
/// ```
/// use slabtier::{Cache, ErrorKind, MIB};
///
/// let cache = Cache::new(4 * MIB)?.blocking();
/// cache.insert("report", "old")?;
///
/// match cache.insert("report", vec![0; cache.max_item_bytes()]) {
///     // The value is not cached, and the old one is gone, so nothing stale can be served.
///     Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Pinned | ErrorKind::NoSpace) => {}
///     result => result?,
/// }
/// assert!(cache.get("report")?.is_none());
/// # Ok::<(), slabtier::Error>(())
/// ```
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

    /// Returns the category of the error, which says what the caller can do about it.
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

/// Displays a number of bytes in the largest binary unit that fits, such as `1.50 GiB`.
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
