//! The calls that read or change part of a value: as bytes, as an array, or as a structure.

use std::ops::Bound;

use slabtier_shards::structured::tree::{self, MapKind};
use slabtier_shards::structured::{ValueReader, ValueWriter, records};
use slabtier_shards::{Access, CallError, Editor, Failure};

use crate::api::ops::conditional::{Update, apply_update, read_to_update};
use crate::api::ops::transact::{read_item, transact};
use crate::api::port::Port;
use crate::{Error, ErrorKind, Result};

async fn edit<P: Port, T: Send + 'static>(
    port: P,
    key: &[u8],
    mut change: impl FnMut(&mut Editor<'_, '_>) -> Result<T, CallError> + Send + 'static,
) -> Result<T> {
    let ttl = port.ttl();
    transact(port, key, Access::Use, move |txn| {
        Editor::run(txn, ttl, &mut change)
    })
    .await
}

/// Fails in a write-once pool, where a restart could put together parts of a value from before and after a change.
fn check_changeable<P: Port>(port: P) -> Result<()> {
    let pool = &port.scope().pool;
    if pool.is_write_once {
        let message = format!(
            "pool {:?} is write-once, so its values cannot be changed; insert a whole value, or use another pool",
            pool.name
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}

/// Writes `bytes` at the offset that `place` returns, and nowhere if it returns `None`. `place` is given the
/// value's length, or `None` for an absent key. Returns the offset at which the write ended.
async fn write<P: Port>(
    port: P,
    key: &[u8],
    bytes: &[u8],
    place: impl Fn(Option<usize>) -> Result<Option<usize>, Failure> + Send + 'static,
) -> Result<Option<usize>> {
    check_changeable(port)?;
    let len = bytes.len();
    if len <= port.router().settings.max_edit_bytes {
        let bytes = bytes.to_vec();
        return edit(port, key, move |value| {
            let offset = place(value.exists().then(|| value.size())).map_err(CallError::Failed)?;
            offset
                .map(|offset| value.write(offset, &bytes).map(|()| offset + len))
                .transpose()
        })
        .await;
    }
    // The write is too large for one step of a shard, so the caller builds the whole new value.
    loop {
        let old = read_to_update(port, key).await?;
        let old_bytes = old.bytes();
        let offset = place(old_bytes.map(<[u8]>::len)).map_err(|failure| port.failed(failure))?;
        let (Some(offset), old_bytes) = (offset, old_bytes.unwrap_or_default()) else {
            return Ok(None);
        };
        let after = old_bytes.get(offset + len..).unwrap_or_default();
        let new = [&old_bytes[..offset], bytes, after].concat();
        if apply_update(port, key, old, Update::Set(new)).await? {
            return Ok(Some(offset + len));
        }
    }
}

pub(crate) async fn write_at<P: Port>(
    port: P,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
) -> Result<bool> {
    let place = move |len: Option<usize>| match len {
        Some(len) if offset > len => Err(Failure::OutOfBounds(len)),
        len => Ok(len.map(|_| offset)),
    };
    Ok(write(port, key, bytes, place).await?.is_some())
}

pub(crate) async fn append<P: Port>(port: P, key: &[u8], bytes: &[u8]) -> Result<bool> {
    Ok(write(port, key, bytes, Ok).await?.is_some())
}

fn check_element(bytes: usize) -> Result<usize> {
    match bytes {
        0 => Err(Error::new(
            ErrorKind::InvalidInput,
            "the elements of an array need a size",
        )),
        bytes => Ok(bytes),
    }
}

/// How many elements a value of `len` has.
fn count_elements(len: Option<usize>, element_bytes: usize) -> Result<usize, Failure> {
    let len = len.unwrap_or(0);
    len.is_multiple_of(element_bytes)
        .then(|| len / element_bytes)
        .ok_or(Failure::PartialElement(len))
}

pub(crate) async fn array_extend<P: Port>(
    port: P,
    key: &[u8],
    element_bytes: usize,
    elements: &[u8],
) -> Result<usize> {
    let size = check_element(element_bytes)?;
    let at_end = move |len: Option<usize>| Ok(Some(count_elements(len, size)? * size));
    Ok(write(port, key, elements, at_end).await?.unwrap_or(0) / size)
}

pub(crate) async fn array_set<P: Port>(
    port: P,
    key: &[u8],
    index: usize,
    element: &[u8],
) -> Result<bool> {
    let size = check_element(element.len())?;
    let place =
        move |len: Option<usize>| Ok((index < count_elements(len, size)?).then(|| index * size));
    Ok(write(port, key, element, place).await?.is_some())
}

pub(crate) async fn array_get<P: Port>(
    port: P,
    key: &[u8],
    index: usize,
    element_bytes: usize,
) -> Result<Option<Vec<u8>>> {
    let size = check_element(element_bytes)?;
    let read = move |array: &mut Editor<'_, '_>| {
        let count = count_elements(Some(array.size()), size).map_err(CallError::Failed)?;
        let mut bytes = vec![0; size];
        (index < count)
            .then(|| array.read(index * size, &mut bytes).map(|()| bytes))
            .transpose()
    };
    edit(port, key, read).await
}

pub(crate) async fn records_push<P: Port>(port: P, key: &[u8], record: &[u8]) -> Result<()> {
    check_changeable(port)?;
    let record = record.to_vec();
    edit(port, key, move |buffer| records::push(buffer, &record)).await
}

pub(crate) async fn tree_insert<P: Port>(
    port: P,
    kind: MapKind,
    key: &[u8],
    field: &[u8],
    value: &[u8],
) -> Result<bool> {
    check_changeable(port)?;
    let (field, value) = (field.to_vec(), value.to_vec());
    edit(port, key, move |map| {
        tree::insert(map, kind, &field, &value)
    })
    .await
}

pub(crate) async fn tree_get<P: Port>(
    port: P,
    kind: MapKind,
    key: &[u8],
    field: &[u8],
) -> Result<Option<Vec<u8>>> {
    let field = field.to_vec();
    edit(port, key, move |map| tree::get(map, kind, &field)).await
}

pub(crate) async fn tree_remove<P: Port>(
    port: P,
    kind: MapKind,
    key: &[u8],
    field: &[u8],
) -> Result<bool> {
    check_changeable(port)?;
    let field = field.to_vec();
    edit(port, key, move |map| tree::remove(map, kind, &field)).await
}

/// A longer range is read by the caller from the whole item, since a shard's steps are bounded.
const MAX_RANGE_ON_SHARD: usize = 256;

pub(crate) async fn ordered_range<P: Port>(
    port: P,
    key: &[u8],
    bounds: [Bound<&[u8]>; 2],
    limit: usize,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let [from, to] = bounds.map(|bound| bound.map(<[u8]>::to_vec));
    let bounds = (from.clone(), to.clone());
    let first = move |map: &mut Editor<'_, '_>| {
        let [from, to] = [&from, &to].map(|bound| bound.as_ref().map(Vec::as_slice));
        tree::range(
            map,
            MapKind::OrderedMap,
            from,
            to,
            limit.min(MAX_RANGE_ON_SHARD + 1),
        )
    };
    let entries = edit(port, key, first).await?;
    if entries.len() <= MAX_RANGE_ON_SHARD {
        return Ok(entries);
    }
    match transact(port, key, Access::Use, read_item).await? {
        Some(item) => {
            let entries = item.ordered_map()?.range(bounds).take(limit);
            entries
                .map(|entry| entry.map(|(field, value)| (field.into(), value.into())))
                .collect()
        }
        None => Ok(Vec::new()),
    }
}
