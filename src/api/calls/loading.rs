//! `get_or_load`, whose loader is async on two of the handles and blocking on the third.

use std::future::ready;

use crate::api::ops::load::{Joined, run_loader};
use crate::{Blocking, Cache, Item, Local, LocalItem, Result};

macro_rules! get_or_load_doc {
    () => {
        concat!(
            " Returns the item of `key`. If the key is missing, this runs `loader`, inserts its value with \
             the handle's TTL, and returns that. Of all callers that ask for the same missing key at once, \
             on any handle, one runs its loader and the others share the result.\n\n",
            " - If the caller whose loader runs is cancelled, one of the others runs its own loader.\n",
            " - An insert or a remove during the load wins. The loader's value is then not cached, and is \
             returned only if the key has no other value.\n",
            " - A value that the cache has no room for is returned without being cached, and a warning is logged.\n\n",
            " # Errors\n",
            " - [`Loader`](crate::ErrorKind::Loader) if the loader fails, or \
             [`Panicked`](crate::ErrorKind::Panicked) if it panics. Every caller that shares the load gets \
             the error, and nothing is cached.\n",
            " - [`WouldDeadlock`](crate::ErrorKind::WouldDeadlock) if a loader makes this call, and the key's \
             load waits for that loader, directly or through other loads. A circle that passes through a task \
             or a thread which a loader has spawned is not detected.\n",
            shared_errors!(key, pool),
            calls!(@stopped),
        )
    };
}

/// The body of `get_or_load`, over the boxed calls of either port.
macro_rules! get_or_load {
    ($port:expr, $key:expr, $loader:expr) => {{
        let (port, key) = ($port, $key);
        if let Some(item) = port.quick_hit(key) {
            return Ok(item);
        }
        if let Some(item) = port.get(key).await? {
            return Ok(item);
        }
        match port.join_load(key).await? {
            Joined::Done(item) => Ok(item),
            Joined::Leader(leader) => {
                let loaded = run_loader(&leader, $loader).await;
                port.finish_load(key, leader, loaded).await
            }
        }
    }};
}

/// # Loading
impl Cache {
    #[doc = get_or_load_doc!()]
    ///
    /// # Examples
    /// ```
    /// # futures_lite::future::block_on(async {
    /// let cache = slabtier::Cache::new(16 * slabtier::MIB)?;
    /// let load = || async { Ok::<_, std::io::Error>("Ada") };
    /// assert_eq!(&*cache.get_or_load("user:1", load).await?, b"Ada");
    ///
    /// // The key is cached now, so this loader does not run.
    /// let load = || async { Ok::<_, std::io::Error>("Grace") };
    /// assert_eq!(&*cache.get_or_load("user:1", load).await?, b"Ada");
    /// # Ok::<(), slabtier::Error>(()) }).unwrap();
    /// ```
    #[doc(
        alias = "get_with",
        alias = "try_get_with",
        alias = "fetch",
        alias = "get_or_fetch"
    )]
    pub async fn get_or_load<V, E, F>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> F,
    ) -> Result<Item>
    where
        V: AsRef<[u8]>,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
        F: Future<Output = Result<V, E>>,
    {
        get_or_load!(self.port(), key.as_ref(), loader)
    }
}

/// # Loading
impl Local {
    #[doc = get_or_load_doc!()]
    #[doc(
        alias = "get_with",
        alias = "try_get_with",
        alias = "fetch",
        alias = "get_or_fetch"
    )]
    pub async fn get_or_load<V, E, F>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> F,
    ) -> Result<LocalItem>
    where
        V: AsRef<[u8]>,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
        F: Future<Output = Result<V, E>>,
    {
        get_or_load!(self.port(), key.as_ref(), loader)
    }
}

/// # Loading
impl Blocking {
    #[doc = get_or_load_doc!()]
    #[doc = calls!(@would_deadlock)]
    #[doc(
        alias = "get_with",
        alias = "try_get_with",
        alias = "fetch",
        alias = "get_or_fetch"
    )]
    pub fn get_or_load<V, E>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Item>
    where
        V: AsRef<[u8]>,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        Self::block_on(async { get_or_load!(self.port(), key.as_ref(), || ready(loader())) })
    }
}
