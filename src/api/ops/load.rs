//! `get_or_load`. The first caller to miss leads: it runs its loader, on its own thread, and the
//! others wait for its result. If it goes away without one, they start over and one of them leads.

use std::future::{Future, ready};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_lite::FutureExt;
use slabtier_shards::{Access, Load, Stop, Ttl, Txn};

use crate::api::ops::conditional::payload;
use crate::api::ops::transact::{read_item, transact};
use crate::api::port::Port;
use crate::api::port::send::relayed;
use crate::api::{Blocking, Cache, Local};
use crate::error::BoxError;
use crate::transport::lanes::Latch;
use crate::{Error, ErrorKind, Item, LocalItem, Result};

/// The outcome of a load, which is `None` if its leader went away.
type Flight = Latch<Option<Result<Item>>>;

/// Lives inside the load, so that wherever that is dropped, nobody is left waiting.
struct LoadGuard(Arc<Flight>);

impl Drop for LoadGuard {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

enum Role {
    Hit(Item),
    Follow(Arc<Flight>),
    Lead(Lead),
}

fn take_role(txn: &mut Txn<'_>) -> Result<Role, Stop> {
    if let Some(item) = read_item(txn)? {
        return Ok(Role::Hit(item));
    }
    let flight = txn
        .find_load()
        .and_then(|load| Some(load.shared.downcast_ref::<LoadGuard>()?.0.clone()));
    if let Some(flight) = flight.filter(|flight| !flight.is_set()) {
        return Ok(Role::Follow(flight));
    }
    let flight = Arc::new(Flight::default());
    let load = txn.start_load(Box::new(LoadGuard(flight.clone())));
    Ok(Role::Lead(Lead(load, flight)))
}

/// A load that the caller leads. Dropping it makes the others start over.
pub(crate) struct Lead(Arc<Load>, Arc<Flight>);

pub(crate) enum Joined<T> {
    Done(T),
    Lead(Lead),
}

/// For a key that has just missed: its item if it has one now, or that of another caller's load.
pub(crate) async fn join<P: Port>(port: P, key: &[u8]) -> Result<Joined<P::Item>> {
    loop {
        let item = match transact(port, key, Access::Use, take_role).await? {
            Role::Hit(item) => Some(item),
            Role::Lead(lead) => return Ok(Joined::Lead(lead)),
            Role::Follow(flight) => relayed(port, flight.wait()).await.transpose()?,
        };
        if let Some(item) = item {
            return Ok(Joined::Done(P::item_from_reply(item)));
        }
    }
}

async fn run_loader<V: AsRef<[u8]>, E: Into<BoxError>, F: Future<Output = Result<V, E>>>(
    loader: impl FnOnce() -> F,
) -> Result<Item> {
    let run = async {
        match loader().await {
            Ok(value) => Ok(Item::copy_of(value.as_ref())),
            Err(error) => Err(Error::from_loader(error.into())),
        }
    };
    match AssertUnwindSafe(run).catch_unwind().await {
        Ok(loaded) => loaded,
        Err(panic) => Err(Error::from_panic("the loader", &*panic)),
    }
}

/// Stores what the leader has `loaded`, and shares the outcome with those who wait.
pub(crate) async fn finish<P: Port>(
    port: P,
    key: &[u8],
    lead: Lead,
    loaded: Result<Item>,
) -> Result<P::Item> {
    let outcome = match loaded {
        Ok(item) => store(port, key, lead.0.clone(), item).await,
        failed => failed,
    };
    lead.1.set(Some(outcome.clone()));
    outcome.map(P::item_from_reply)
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
            Joined::Lead(lead) => {
                let loaded = run_loader($loader).await;
                port.finish_load(key, lead, loaded).await
            }
        }
    }};
}

/// Stores what was loaded, and returns it; or what has been inserted since the load began.
async fn store<P: Port>(port: P, key: &[u8], load: Arc<Load>, loaded: Item) -> Result<Item> {
    let ttl = Ttl::Set(port.ttl());
    let newer = async {
        let early = load.clone();
        let mut payload =
            payload(port, key, &loaded, move |txn| Ok(txn.is_current(&early))).await?;
        let finish = move |txn: &mut Txn<'_>| {
            let stored = payload
                .as_mut()
                .map(|payload| txn.finish_load(&load, payload, ttl));
            match stored.transpose()? {
                Some(true) => Ok(None),
                _ => read_item(txn),
            }
        };
        transact(port, key, Access::Use, finish).await
    };
    match newer.await {
        Ok(newer) => Ok(newer.unwrap_or(loaded)),
        // The callers asked for the value, and can have it though the cache cannot.
        Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Pinned) => Ok(loaded),
        Err(error) => Err(error),
    }
}

impl Cache {
    /// Gets `key`, and if it is missing, inserts and returns what `loader` gives. Of all who ask
    /// for one missing key at once, on any handle, one runs its loader and the rest share the result.
    ///
    /// - If the loader fails or panics, they all get the error, and nothing is cached.
    /// - If its caller is cancelled, one of the others runs its own loader.
    /// - An insert or a remove during the load wins. The loader's value is then not cached, and
    ///   is returned only if the key has no other.
    /// - A value that the cache has no room for is returned all the same.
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

impl Local {
    /// As [`Cache::get_or_load`].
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

impl Blocking {
    /// As [`Cache::get_or_load`], with a loader that blocks.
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
