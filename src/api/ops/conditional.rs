//! The calls that depend on what a key holds, and those that write a value in place.

use std::time::Duration;

use slabtier_shards::{Access, CallError, Condition, Payload, Ttl, Turn, Txn, Value};

use crate::api::finite;
use crate::api::ops::transact::{get_item, on_shard, read_item, transact};
use crate::api::port::Port;
use crate::{Draft, Error, ErrorKind, Result, Version};

/// What [`update`](crate::Cache::update) does with a key, as returned by the caller's function.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Leave the key as it is.
    Keep,
    /// Store this value. An existing item keeps its TTL, and a new item gets the handle's TTL.
    Set(Vec<u8>),
    /// Store this value with this TTL. [`Duration::MAX`] means no TTL.
    SetWithTtl(Vec<u8>, Duration),
    /// Remove the key.
    Remove,
}

pub(crate) async fn peek<P: Port>(port: P, key: &[u8]) -> Result<Option<P::Item>> {
    let found = transact(port, key, Access::Peek, read_item).await?;
    Ok(found.map(P::item_from_reply))
}

pub(crate) async fn could_exist<P: Port>(port: P, key: &[u8]) -> Result<bool> {
    let (shard, key) = port.route(key)?;
    on_shard(port, shard, Some(key), |shard, key, _| {
        Ok(shard.could_exist(key))
    })
    .await
}

pub(crate) async fn ttl<P: Port>(port: P, key: &[u8]) -> Result<Option<Duration>> {
    transact(port, key, Access::Peek, |txn| txn.ttl()).await
}

pub(crate) async fn set_ttl<P: Port>(port: P, key: &[u8], ttl: Duration) -> Result<bool> {
    transact(port, key, Access::Use, move |txn| txn.set_ttl(finite(ttl))).await
}

/// A copy of `value` for a write of `key`. A value that is larger than a slab is copied here, on the
/// caller's thread, straight into its pieces. Allocating the pieces evicts items and can fail, so it is
/// done only while the write `is_wanted`, and the result is otherwise `None`.
pub(crate) async fn payload<P: Port>(
    port: P,
    key: &[u8],
    mut value: &[u8],
    mut is_wanted: impl FnMut(&mut Txn<'_>) -> Result<bool, CallError> + Send + 'static,
) -> Result<Option<Payload>> {
    let len = value.len();
    if key.len() + len <= port.router().settings.max_whole_bytes {
        return Ok(Some(Payload::Bytes(value.to_vec())));
    }
    let allocate =
        move |txn: &mut Txn<'_>| is_wanted(txn)?.then(|| txn.allocate(len, None)).transpose();
    let draft = transact(port, key, Access::Peek, allocate).await;
    let Some(mut draft) = draft.map_err(|error| with_size(port, error, key.len() + len))? else {
        return Ok(None);
    };
    for run in draft.runs_mut() {
        run.copy_from_slice(value.split_off(..run.len()).expect("the draft is as long"));
        if port.must_yield_to_copy(run.len()) {
            port.yield_now().await;
        }
    }
    Ok(Some(Payload::Draft(draft)))
}

/// Gives the error of an item of `item_bytes` that is too large the setting that makes the item fit.
fn with_size<P: Port>(port: P, error: Error, item_bytes: usize) -> Error {
    match error.kind() {
        ErrorKind::TooLarge => (port.router()).too_large(&port.scope().pool, Some(item_bytes)),
        _ => error,
    }
}

pub(crate) async fn put<P: Port>(
    port: P,
    key: &[u8],
    value: &[u8],
    condition: Condition,
    ttl: Ttl,
) -> Result<bool> {
    put_in_turn(port, key, value, (condition, None), ttl).await
}

/// As [`put`]. Any turn ends on the shard, which then starts the next at once.
async fn put_in_turn<P: Port>(
    port: P,
    key: &[u8],
    value: &[u8],
    (condition, mut turn): (Condition, Option<Turn>),
    ttl: Ttl,
) -> Result<bool> {
    let early = condition.clone();
    let Some(mut payload) = payload(port, key, value, move |txn| txn.holds(&early)).await? else {
        return Ok(false);
    };
    transact(port, key, Access::Peek, move |txn| {
        txn.put(&condition, &mut payload, ttl)
            .inspect(|_| drop(turn.take()))
    })
    .await
}

pub(crate) async fn insert_if_absent<P: Port>(port: P, key: &[u8], value: &[u8]) -> Result<bool> {
    put(port, key, value, Condition::Absent, Ttl::Set(port.ttl())).await
}

pub(crate) async fn replace<P: Port>(port: P, key: &[u8], value: &[u8]) -> Result<bool> {
    put(port, key, value, Condition::Present, Ttl::Set(port.ttl())).await
}

fn require_versions<P: Port>(port: P) -> Result<()> {
    let missing = || {
        Error::new(
            ErrorKind::Config,
            "items have no versions; call `versions(true)` on the builder",
        )
    };
    port.router()
        .settings
        .has_versions
        .then_some(())
        .ok_or_else(missing)
}

pub(crate) async fn get_with_version<P: Port>(
    port: P,
    key: &[u8],
) -> Result<Option<(P::Item, Version)>> {
    require_versions(port)?;
    let found = transact(port, key, Access::Use, get_item).await?;
    Ok(found.and_then(|(item, version)| Some((P::item_from_reply(item), version?))))
}

pub(crate) async fn compare_and_swap<P: Port>(
    port: P,
    key: &[u8],
    version: Version,
    value: &[u8],
) -> Result<bool> {
    require_versions(port)?;
    put(
        port,
        key,
        value,
        Condition::Version(version),
        Ttl::Set(port.ttl()),
    )
    .await
}

/// The value that an update has read.
pub(crate) struct OldValue {
    value: Option<Value>,
    /// For a large value. Other updates of the key wait until it is dropped.
    turn: Option<Turn>,
}

impl OldValue {
    pub fn bytes(&self) -> Option<&[u8]> {
        self.value.as_ref().map(Value::joined)
    }
}

/// The first half of an update, which reads the old value.
pub(crate) async fn read_to_update<P: Port>(port: P, key: &[u8]) -> Result<OldValue> {
    let found = transact(port, key, Access::Use, |txn| txn.read_to_update()).await?;
    let (value, turn) = found.map_or((None, None), |(value, _, turn)| (Some(value), turn));
    Ok(OldValue { value, turn })
}

/// The second half of an update. False if the value is no longer `old`, so that the update has to start
/// over. Comparing values is enough: to a function of the value, a value that has changed and changed back
/// is the same as an unchanged one.
pub(crate) async fn apply_update<P: Port>(
    port: P,
    key: &[u8],
    old: OldValue,
    update: Update,
) -> Result<bool> {
    let unchanged = Condition::unchanged(old.value);
    let (value, ttl) = match update {
        Update::Keep => return Ok(true),
        Update::Remove => {
            return transact(port, key, Access::Peek, move |txn| txn.remove(&unchanged)).await;
        }
        Update::Set(value) => (value, Ttl::KeepOr(port.ttl())),
        Update::SetWithTtl(value, ttl) => (value, Ttl::Set(finite(ttl))),
    };
    put_in_turn(port, key, &value, (unchanged, old.turn), ttl).await
}

pub(crate) async fn allocate<P: Port>(port: P, key: &[u8], len: usize) -> Result<Draft> {
    let ttl = port.ttl();
    let allocate = move |txn: &mut Txn<'_>| {
        let mut memory = txn.allocate(len, ttl)?;
        memory.end_turn();
        Ok(memory)
    };
    let memory = transact(port, key, Access::Peek, allocate).await;
    let mut memory =
        memory.map_err(|error| with_size(port, error, key.len().saturating_add(len)))?;
    for run in memory.runs_mut() {
        run.fill(0);
        if port.must_yield_to_copy(run.len()) {
            port.yield_now().await;
        }
    }
    Ok(Draft::new(
        memory,
        key,
        ttl,
        (port.router().id, port.pool()?),
    ))
}

pub(crate) async fn publish<P: Port>(port: P, draft: Draft) -> Result<()> {
    let (memory, key, ttl) = draft.into_parts((port.router().id, port.pool()?))?;
    let mut payload = Payload::Draft(memory);
    let publish = move |txn: &mut Txn<'_>| txn.put(&Condition::Always, &mut payload, Ttl::Set(ttl));
    transact(port, &key, Access::Peek, publish).await.map(drop)
}
