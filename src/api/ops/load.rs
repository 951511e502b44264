//! `get_or_load`. The first caller to miss becomes the leader: it runs its loader on its own thread, and the
//! other callers wait for its result. If the leader is dropped first, they start over and one of them leads.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_lite::FutureExt;
use slabtier_shards::{Access, CallError, Load, Ttl, Txn};

use crate::api::ops::conditional::payload;
use crate::api::ops::load_graph::{LoadOutcome, Wait, run_as};
use crate::api::ops::transact::{read_item, transact};
use crate::api::port::Port;
use crate::api::port::send::relayed;
use crate::error::BoxError;
use crate::{Error, ErrorKind, Item, Result};

/// Is stored inside the load, and wakes the waiting callers on whichever thread the load is dropped.
struct LoadGuard(Arc<LoadOutcome>);

impl Drop for LoadGuard {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

enum LoadRole {
    Hit(Item),
    Follower(Arc<LoadOutcome>),
    Leader(Arc<Load>, Arc<LoadOutcome>),
}

fn take_role(txn: &mut Txn<'_>) -> Result<LoadRole, CallError> {
    if let Some(item) = read_item(txn)? {
        return Ok(LoadRole::Hit(item));
    }
    let outcome = txn
        .find_load()
        .and_then(|load| Some(load.shared.downcast_ref::<LoadGuard>()?.0.clone()));
    if let Some(outcome) = outcome.filter(|outcome| !outcome.is_set()) {
        return Ok(LoadRole::Follower(outcome));
    }
    let outcome = Arc::new(LoadOutcome::default());
    let load = txn.start_load(Box::new(LoadGuard(outcome.clone())));
    Ok(LoadRole::Leader(load, outcome))
}

/// A load that the caller leads. Dropping it makes the others start over.
pub(crate) struct Leader {
    load: Arc<Load>,
    outcome: Arc<LoadOutcome>,
    _wait: Option<Wait>,
}

pub(crate) enum Joined<T> {
    Done(T),
    Leader(Leader),
}

/// For a key that has just missed: returns its item if it has one now, or waits for another caller's load.
/// If there is no load, the caller becomes the leader of a new one.
pub(crate) async fn join<P: Port>(port: P, key: &[u8]) -> Result<Joined<P::Item>> {
    loop {
        let item = match transact(port, key, Access::Use, take_role).await? {
            LoadRole::Hit(item) => Some(item),
            LoadRole::Leader(load, outcome) => {
                let _wait = Wait::for_load(&outcome)?;
                return Ok(Joined::Leader(Leader {
                    load,
                    outcome,
                    _wait,
                }));
            }
            LoadRole::Follower(outcome) => {
                let _wait = Wait::for_load(&outcome)?;
                relayed(port, outcome.wait()).await.transpose()?
            }
        };
        if let Some(item) = item {
            return Ok(Joined::Done(P::item_from_reply(item)));
        }
    }
}

/// Runs the user's loader, and turns its error or panic into an [`Error`].
pub(crate) async fn run_loader<
    V: AsRef<[u8]>,
    E: Into<BoxError>,
    F: Future<Output = Result<V, E>>,
>(
    leader: &Leader,
    loader: impl FnOnce() -> F,
) -> Result<Item> {
    let run = async {
        match loader().await {
            Ok(value) => Ok(Item::copy_of(value.as_ref())),
            Err(error) => Err(Error::from_loader(error.into())),
        }
    };
    match run_as(&leader.outcome, AssertUnwindSafe(run).catch_unwind()).await {
        Ok(loaded) => loaded,
        Err(panic) => Err(Error::from_panic("the loader", &*panic)),
    }
}

/// Stores what the leader has `loaded`, and shares the outcome with the callers that wait.
pub(crate) async fn finish<P: Port>(
    port: P,
    key: &[u8],
    leader: Leader,
    loaded: Result<Item>,
) -> Result<P::Item> {
    let result = match loaded {
        Ok(item) => store(port, key, leader.load.clone(), item).await,
        failed => failed,
    };
    leader.outcome.set(Some(result.clone()));
    result.map(P::item_from_reply)
}

/// Stores and returns the loaded item, unless a newer one has been inserted since the load began.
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
        // The callers asked for the value, and get it even if the cache has no room for it.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::TooLarge | ErrorKind::Pinned | ErrorKind::NoSpace
            ) =>
        {
            port.scope().pool.warn_of_uncached_load(&error);
            Ok(loaded)
        }
        Err(error) => Err(error),
    }
}
