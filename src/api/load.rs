//! `get_or_load`. The first caller to miss leads: it runs its loader, on its own thread, and the
//! others wait for its result. If it goes away without one, they start over and one of them leads.

use std::future::{Future, ready};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_lite::FutureExt;
use slabtier_shards::{Access, Load, Stop, Ttl, Txn};

use super::conditional::payload;
use super::ops::get;
use super::port::{Port, relayed};
use super::transact::{read_item, transact};
use super::{Blocking, Cache, Local};
use crate::error::BoxError;
use crate::lanes::Latch;
use crate::{Error, ErrorKind, Item, LocalItem, Result};

/// The outcome of a load, which is `None` if its leader went away.
type Flight = Latch<Option<Result<Item>>>;

/// Lives inside the load, so that wherever that is dropped, nobody is left waiting.
struct Pilot(Arc<Flight>);

impl Drop for Pilot {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

enum Role {
    Hit(Item),
    Follow(Arc<Flight>),
    Lead(Arc<Load>, Arc<Flight>),
}

fn take_role(txn: &mut Txn<'_>) -> Result<Role, Stop> {
    if let Some(item) = read_item(txn)? {
        return Ok(Role::Hit(item));
    }
    let flight = txn
        .find_load()
        .and_then(|load| Some(load.shared.downcast_ref::<Pilot>()?.0.clone()));
    if let Some(flight) = flight.filter(|flight| !flight.is_set()) {
        return Ok(Role::Follow(flight));
    }
    let flight = Arc::new(Flight::default());
    Ok(Role::Lead(
        txn.start_load(Box::new(Pilot(flight.clone()))),
        flight,
    ))
}

async fn get_or_load<
    P: Port,
    V: AsRef<[u8]>,
    E: Into<BoxError>,
    F: Future<Output = Result<V, E>>,
>(
    port: P,
    key: &[u8],
    loader: impl FnOnce() -> F,
) -> Result<P::Item> {
    if let Some(item) = get(port, key).await? {
        return Ok(item);
    }
    let (load, flight) = loop {
        match transact(port, key, Access::Use, take_role).await? {
            Role::Hit(item) => return Ok(P::item_from_reply(item)),
            Role::Lead(load, flight) => break (load, flight),
            Role::Follow(flight) => {
                if let Some(outcome) = relayed(port, flight.wait()).await {
                    return outcome.map(P::item_from_reply);
                }
            }
        }
    };
    let run = async {
        let loaded = loader()
            .await
            .map_err(|error| Error::from_loader(error.into()))?;
        Ok(Item::copy_of(loaded.as_ref()))
    };
    let loaded = AssertUnwindSafe(run).catch_unwind().await;
    let outcome = match loaded.unwrap_or_else(|panic| Err(Error::from_panic("the loader", &*panic)))
    {
        Ok(item) => store(port, key, load.clone(), item).await,
        failed => failed,
    };
    flight.set(Some(outcome.clone()));
    outcome.map(P::item_from_reply)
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
        get_or_load(self.port(), key.as_ref(), loader).await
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
        get_or_load(self.port(), key.as_ref(), loader).await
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
        Self::block_on(get_or_load(self.port(), key.as_ref(), || ready(loader())))
    }
}
