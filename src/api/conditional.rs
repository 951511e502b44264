//! The calls that depend on what a key holds, and those that write a value in place.

use std::time::Duration;

use slabtier_shards::{Access, Condition, Payload, Stop, Ttl, Txn, Value};

use super::finite;
use super::port::Port;
use super::transact::{get_item, on_shard, read_item, transact};
use crate::{Draft, Error, ErrorKind, Result, Version};

/// What `update` is to do with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Leave it as it is.
    Keep,
    /// Store this value. The item keeps its TTL, and a new one gets the handle's.
    Set(Vec<u8>),
    /// Store this value with this TTL, which is none if it is [`Duration::MAX`].
    SetWithTtl(Vec<u8>, Duration),
    /// Remove it.
    Remove,
}

pub(super) async fn peek<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<Option<P::Item>> {
    let found = transact(port, key.as_ref(), Access::Peek, read_item).await?;
    Ok(found.map(P::item_from_reply))
}

pub(super) async fn could_exist<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<bool> {
    let (shard, key) = port.route(key.as_ref())?;
    on_shard(port, shard, Some(key), |shard, key, _| {
        Ok(shard.could_exist(key))
    })
    .await
}

pub(super) async fn ttl<P: Port>(port: P, key: impl AsRef<[u8]>) -> Result<Option<Duration>> {
    transact(port, key.as_ref(), Access::Peek, |txn| txn.ttl()).await
}

pub(super) async fn set_ttl<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    ttl: Duration,
) -> Result<bool> {
    transact(port, key.as_ref(), Access::Use, move |txn| {
        txn.set_ttl(finite(ttl))
    })
    .await
}

/// A copy of `value` for a write of `key`. One that is larger than a slab is copied here, by the
/// caller, straight into its pieces. Taking those evicts, and can fail, so it is done only while
/// the write `is_wanted`.
pub(super) async fn payload<P: Port>(
    port: P,
    key: &[u8],
    mut value: &[u8],
    mut is_wanted: impl FnMut(&mut Txn<'_>) -> Result<bool, Stop> + Send + 'static,
) -> Result<Option<Payload>> {
    let len = value.len();
    if key.len() + len <= port.router().settings.max_whole_bytes {
        return Ok(Some(Payload::Bytes(value.to_vec())));
    }
    let allocate =
        move |txn: &mut Txn<'_>| is_wanted(txn)?.then(|| txn.allocate(len, None)).transpose();
    let Some(mut draft) = transact(port, key, Access::Peek, allocate).await? else {
        return Ok(None);
    };
    for run in draft.runs_mut() {
        run.copy_from_slice(value.split_off(..run.len()).expect("the draft is as long"));
        if port.must_yield_to_copy(run.len()) {
            port.give_way().await;
        }
    }
    Ok(Some(Payload::Draft(draft)))
}

pub(super) async fn put<P: Port>(
    port: P,
    key: &[u8],
    value: &[u8],
    condition: Condition,
    ttl: Ttl,
) -> Result<bool> {
    let early = condition.clone();
    let Some(mut payload) = payload(port, key, value, move |txn| txn.holds(&early)).await? else {
        return Ok(false);
    };
    transact(port, key, Access::Peek, move |txn| {
        txn.put(&condition, &mut payload, ttl)
    })
    .await
}

pub(super) async fn insert_if_absent<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
) -> Result<bool> {
    put(
        port,
        key.as_ref(),
        value.as_ref(),
        Condition::Absent,
        Ttl::Set(port.ttl()),
    )
    .await
}

pub(super) async fn replace<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
) -> Result<bool> {
    put(
        port,
        key.as_ref(),
        value.as_ref(),
        Condition::Present,
        Ttl::Set(port.ttl()),
    )
    .await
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

pub(super) async fn get_with_version<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
) -> Result<Option<(P::Item, Version)>> {
    require_versions(port)?;
    let found = transact(port, key.as_ref(), Access::Use, get_item).await?;
    Ok(found.and_then(|(item, version)| Some((P::item_from_reply(item), version?))))
}

pub(super) async fn compare_and_swap<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    version: Version,
    value: impl AsRef<[u8]>,
) -> Result<bool> {
    require_versions(port)?;
    put(
        port,
        key.as_ref(),
        value.as_ref(),
        Condition::Version(version),
        Ttl::Set(port.ttl()),
    )
    .await
}

/// The write is on condition that the value is the same as was read, which needs no versions:
/// for a function of the value, one that changed and changed back is as good as unchanged.
pub(super) async fn update<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    mut change: impl FnMut(Option<&[u8]>) -> Update,
) -> Result<()> {
    let key = key.as_ref();
    loop {
        let old = transact(port, key, Access::Use, |txn| txn.read())
            .await?
            .map(|(value, _)| value);
        let update = change(old.as_ref().map(|value| match value {
            Value::Whole(value) => &value[..],
            Value::Chain(pieces) => pieces.joined(),
        }));
        let unchanged = Condition::unchanged(old);
        let is_done = match update {
            Update::Keep => true,
            Update::Set(value) => {
                put(port, key, &value, unchanged, Ttl::KeepOr(port.ttl())).await?
            }
            Update::SetWithTtl(value, ttl) => {
                put(port, key, &value, unchanged, Ttl::Set(finite(ttl))).await?
            }
            Update::Remove => {
                transact(port, key, Access::Peek, move |txn| txn.remove(&unchanged)).await?
            }
        };
        if is_done {
            return Ok(());
        }
    }
}

pub(super) async fn allocate<P: Port>(port: P, key: impl AsRef<[u8]>, len: usize) -> Result<Draft> {
    let (key, ttl) = (key.as_ref(), port.ttl());
    let mut memory = transact(port, key, Access::Peek, move |txn| txn.allocate(len, ttl)).await?;
    for run in memory.runs_mut() {
        run.fill(0);
        if port.must_yield_to_copy(run.len()) {
            port.give_way().await;
        }
    }
    Ok(Draft::new(
        memory,
        key,
        ttl,
        (port.router().id, port.pool()?),
    ))
}

pub(super) async fn publish<P: Port>(port: P, draft: Draft) -> Result<()> {
    let (memory, key, ttl) = draft.into_parts((port.router().id, port.pool()?))?;
    let mut payload = Payload::Draft(memory);
    let publish = move |txn: &mut Txn<'_>| txn.put(&Condition::Always, &mut payload, Ttl::Set(ttl));
    transact(port, &key, Access::Peek, publish).await.map(drop)
}
