//! The calls that read or change part of a value: as bytes, as an array, or as a structure.

use std::ops::{Bound, RangeBounds};

use bytemuck::Pod;
use slabtier_shards::structured::tree::{self, Kind};
use slabtier_shards::structured::{Sink, Source, records};
use slabtier_shards::{Access, Editor, Failure, Stop};

use super::conditional::{Update, update};
use super::ops::insert;
use super::port::Port;
use super::transact::{read_item, transact};
use crate::{Error, ErrorKind, Result};

async fn edit<P: Port, T: Send + 'static>(
    port: P,
    key: &[u8],
    mut change: impl FnMut(&mut Editor<'_, '_>) -> Result<T, Stop> + Send + 'static,
) -> Result<T> {
    let ttl = port.ttl();
    transact(port, key, Access::Use, move |txn| {
        txn.edit(ttl, &mut change)
    })
    .await
}

/// Writes `bytes` at the offset that `place` gives for the value's length, which is `None` for an
/// absent key; or nowhere. Returns where the write ended.
async fn write<P: Port>(
    port: P,
    key: &[u8],
    bytes: &[u8],
    place: impl Fn(Option<usize>) -> Result<Option<usize>, Failure> + Send + 'static,
) -> Result<Option<usize>> {
    let len = bytes.len();
    if len <= port.router().settings.max_edit_bytes {
        let bytes = bytes.to_vec();
        return edit(port, key, move |value| {
            let offset = place(value.exists().then(|| value.size())).map_err(Stop::Failed)?;
            offset
                .map(|offset| value.write(offset, &bytes).map(|()| offset + len))
                .transpose()
        })
        .await;
    }
    // Too much for one step of a shard, so the caller makes the whole new value.
    let mut outcome = Ok(None);
    let result = &mut outcome;
    let rewrite = move |old: Option<&[u8]>| {
        *result = place(old.map(<[u8]>::len));
        let (Ok(Some(offset)), old) = (*result, old.unwrap_or_default()) else {
            return Update::Keep;
        };
        Update::Set(
            [
                &old[..offset],
                bytes,
                old.get(offset + len..).unwrap_or_default(),
            ]
            .concat(),
        )
    };
    update(port, key, rewrite).await?;
    let offset = outcome.map_err(|failure| port.failed(failure))?;
    Ok(offset.map(|offset| offset + len))
}

pub(super) async fn write_at<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    offset: usize,
    bytes: impl AsRef<[u8]>,
) -> Result<bool> {
    let place = move |len: Option<usize>| match len {
        Some(len) if offset > len => Err(Failure::OutOfBounds(len)),
        len => Ok(len.map(|_| offset)),
    };
    Ok(write(port, key.as_ref(), bytes.as_ref(), place)
        .await?
        .is_some())
}

pub(super) async fn append<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    bytes: impl AsRef<[u8]>,
) -> Result<bool> {
    Ok(write(port, key.as_ref(), bytes.as_ref(), Ok)
        .await?
        .is_some())
}

pub(super) async fn insert_typed<P: Port, T: Pod>(
    port: P,
    key: impl AsRef<[u8]>,
    value: &T,
) -> Result<()> {
    insert(port, key, bytemuck::bytes_of(value)).await
}

fn element_bytes<T>() -> Result<usize> {
    match size_of::<T>() {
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
        .ok_or(Failure::Ragged(len))
}

pub(super) async fn array_extend<P: Port, T: Pod>(
    port: P,
    key: impl AsRef<[u8]>,
    elements: &[T],
) -> Result<usize> {
    let size = element_bytes::<T>()?;
    let at_end = move |len: Option<usize>| Ok(Some(count_elements(len, size)? * size));
    let end = write(port, key.as_ref(), bytemuck::cast_slice(elements), at_end).await?;
    Ok(end.unwrap_or(0) / size)
}

pub(super) async fn array_set<P: Port, T: Pod>(
    port: P,
    key: impl AsRef<[u8]>,
    index: usize,
    element: &T,
) -> Result<bool> {
    let size = element_bytes::<T>()?;
    let place =
        move |len: Option<usize>| Ok((index < count_elements(len, size)?).then(|| index * size));
    Ok(
        write(port, key.as_ref(), bytemuck::bytes_of(element), place)
            .await?
            .is_some(),
    )
}

pub(super) async fn array_get<P: Port, T: Pod>(
    port: P,
    key: impl AsRef<[u8]>,
    index: usize,
) -> Result<Option<T>> {
    let size = element_bytes::<T>()?;
    let read = move |array: &mut Editor<'_, '_>| {
        let count = count_elements(Some(array.size()), size).map_err(Stop::Failed)?;
        let mut bytes = vec![0; size];
        (index < count)
            .then(|| array.read(index * size, &mut bytes).map(|()| bytes))
            .transpose()
    };
    let bytes = edit(port, key.as_ref(), read).await?;
    Ok(bytes.map(|bytes| bytemuck::pod_read_unaligned(&bytes)))
}

pub(super) async fn records_push<P: Port>(
    port: P,
    key: impl AsRef<[u8]>,
    record: impl AsRef<[u8]>,
) -> Result<()> {
    let record = record.as_ref().to_vec();
    edit(port, key.as_ref(), move |buffer| {
        records::push(buffer, &record)
    })
    .await
}

macro_rules! tree_calls {
    ($kind:expr, $insert:ident, $get:ident, $remove:ident) => {
        pub(super) async fn $insert<P: Port>(
            port: P,
            key: impl AsRef<[u8]>,
            field: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
        ) -> Result<bool> {
            let (field, value) = (field.as_ref().to_vec(), value.as_ref().to_vec());
            edit(port, key.as_ref(), move |map| {
                tree::insert(map, $kind, &field, &value)
            })
            .await
        }

        pub(super) async fn $get<P: Port>(
            port: P,
            key: impl AsRef<[u8]>,
            field: impl AsRef<[u8]>,
        ) -> Result<Option<Vec<u8>>> {
            let field = field.as_ref().to_vec();
            edit(port, key.as_ref(), move |map| tree::get(map, $kind, &field)).await
        }

        pub(super) async fn $remove<P: Port>(
            port: P,
            key: impl AsRef<[u8]>,
            field: impl AsRef<[u8]>,
        ) -> Result<bool> {
            let field = field.as_ref().to_vec();
            edit(port, key.as_ref(), move |map| {
                tree::remove(map, $kind, &field)
            })
            .await
        }
    };
}

tree_calls!(Kind::Map, map_insert, map_get, map_remove);
tree_calls!(
    Kind::OrderedMap,
    ordered_insert,
    ordered_get,
    ordered_remove
);

/// A longer range is read by the caller from the whole item, since a shard's steps are bounded.
const MAX_RANGE_ON_SHARD: usize = 256;

pub(super) async fn ordered_range<P: Port, B: AsRef<[u8]>>(
    port: P,
    key: impl AsRef<[u8]>,
    range: impl RangeBounds<B>,
    limit: usize,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let own = |bound: Bound<&B>| bound.map(|field| field.as_ref().to_vec());
    let (key, bounds) = (
        key.as_ref(),
        (own(range.start_bound()), own(range.end_bound())),
    );
    let (from, to) = bounds.clone();
    let first = move |map: &mut Editor<'_, '_>| {
        let [from, to] = [&from, &to].map(|bound| bound.as_ref().map(Vec::as_slice));
        tree::range(
            map,
            Kind::OrderedMap,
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
