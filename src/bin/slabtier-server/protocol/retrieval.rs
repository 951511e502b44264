//! `get`, `gets`, `gat` and `gats`. Pipelined gets are looked up in one batch, so that their CPU
//! cache misses, their messages to other cores and their flash reads overlap.

use slabtier::LocalItem;
use smallvec::SmallVec;

use super::batch::KEYS_PER_BATCH;
use super::error::{BAD_EXPIRY, BAD_FORMAT, CommandError, CommandResult};
use super::session::Session;
use super::tokens::{self, Request, Tokens, first_line};
use crate::entry::{Entry, Header};
use crate::limits::{MAX_KEY_BYTES, MAX_LINE_BYTES};

/// A key, and whether it is the last of its command.
type BatchKey<'a> = (&'a [u8], bool);

fn check_keys(keys: &Tokens<'_>) -> CommandResult {
    match keys.clone().map(<[u8]>::len).max() {
        None => Err(CommandError::UnknownCommand),
        Some(..=MAX_KEY_BYTES) => Ok(()),
        Some(_) => Err(BAD_FORMAT),
    }
}

/// Returns the keys and the length of the command at the start of `bytes`, which must be a `name`.
fn parse_keys<'a>(name: &str, bytes: &'a [u8]) -> Result<(Tokens<'a>, usize), CommandError> {
    let (line, len) = first_line(bytes).ok_or(CommandError::UnknownCommand)?;
    let mut tokens = Tokens::of(line);
    (tokens.next() == Some(name.as_bytes()))
        .then_some(())
        .ok_or(CommandError::UnknownCommand)?;
    check_keys(&tokens).map(|()| (tokens, len))
}

/// Serves `request`, and extends it over the commands of the same `name` that are pipelined after
/// it.
pub async fn get(
    session: &mut Session<'_, '_>,
    name: &str,
    request: &mut Request<'_>,
) -> CommandResult {
    let (has_cas, mut batch) = (name == "gets", SmallVec::<[BatchKey<'_>; 8]>::new());
    let mut keys = parse_keys(name, request.bytes)?.0.peekable();
    while let Some(key) = keys.next() {
        batch.push((key, keys.peek().is_none()));
        if batch.len() == KEYS_PER_BATCH {
            send_values(session, &batch, has_cas, false).await?;
            batch.clear();
        }
    }
    // Add only complete, valid commands, so that a bad one cannot cost the others their replies.
    while !batch.is_empty() && batch.len() < KEYS_PER_BATCH {
        let rest = &request.bytes[request.len..];
        let Ok((keys, len)) = parse_keys(name, &rest[..rest.len().min(MAX_LINE_BYTES)]) else {
            break;
        };
        batch.extend(keys.map(|key| (key, false)));
        batch.last_mut().into_iter().for_each(|last| last.1 = true);
        request.len += len;
    }
    send_values(session, &batch, has_cas, true).await
}

/// Looks up `batch` and writes the replies. No item is held while waiting for the client, so a slow
/// client pins none of the cache's memory. If `is_last`, every command in the batch also ends in
/// it, so a command that finds no memory gets its own error line and the rest are still answered.
async fn send_values(
    session: &mut Session<'_, '_>,
    mut batch: &[BatchKey<'_>],
    has_cas: bool,
    is_last: bool,
) -> CommandResult {
    while !batch.is_empty() {
        let permit = session
            .batch_limit
            .permit(batch.len(), session.server.has_flash);
        let (keys, cache) = (&batch[..permit.keys], &session.ops.cache);
        let (sent, needed_bytes) = match keys {
            [(key, _)] => {
                let item = cache.get(key).await?;
                add_values(session, keys, &[item], has_cas)
            }
            _ => {
                let items = Box::pin(cache.get_many(keys.iter().map(|(key, _)| key))).await?;
                add_values(session, keys, &items, has_cas)
            }
        };
        drop(permit);
        session.batch_limit.adapt(sent, keys.len());
        batch = &batch[sent..];
        let Some(needed_bytes) = needed_bytes else {
            continue;
        };
        match session.make_room(needed_bytes).await {
            Err(CommandError::Server(why)) if is_last => {
                session.output.bytes("SERVER_ERROR ").line(why);
                batch = batch
                    .splitn(2, |(_, ends)| *ends)
                    .nth(1)
                    .unwrap_or_default();
            }
            made => made?,
        }
    }
    Ok(())
}

/// Writes replies while the output has room. Returns how many keys were answered, and the size of
/// the value that did not fit, if any.
fn add_values(
    session: &mut Session<'_, '_>,
    keys: &[BatchKey<'_>],
    items: &[Option<LocalItem>],
    has_cas: bool,
) -> (usize, Option<usize>) {
    let (mut sent, mut hits, mut needed_bytes) = (0, 0, None);
    for (&(key, ends), item) in keys.iter().zip(items) {
        if let Some(Entry { header, data }) = item.as_deref().and_then(Entry::decode) {
            if !session.output.has_room(data.len()) {
                needed_bytes = Some(data.len());
                break;
            }
            add_value(session, key, header, data, has_cas);
            hits += 1;
        }
        if ends {
            session.output.line("END");
        }
        sent += 1;
    }
    session.ops.counters.record_gets(sent, hits);
    (sent, needed_bytes)
}

#[inline]
fn add_value(
    session: &mut Session<'_, '_>,
    key: &[u8],
    header: Header,
    data: &[u8],
    has_cas: bool,
) {
    let output = session.output.bytes("VALUE ").bytes(key);
    output
        .bytes(" ")
        .number(header.flags)
        .bytes(" ")
        .number(data.len());
    if has_cas {
        output.bytes(" ").number(header.cas);
    }
    output.bytes("\r\n").line(data);
}

pub async fn get_and_touch(
    session: &mut Session<'_, '_>,
    has_cas: bool,
    mut tokens: Tokens<'_>,
) -> CommandResult {
    let expiry_millis = tokens::expiry_millis(tokens.next().ok_or(CommandError::UnknownCommand)?)
        .ok_or(BAD_EXPIRY)?;
    tokens
        .clone()
        .try_for_each(|key| tokens::key(key).map(drop))?;
    for key in tokens {
        let found = loop {
            let copy = |old: Entry<'_>| {
                session
                    .copy_if_room(old.data)
                    .map(|data| (old.header, data))
            };
            match session
                .ops
                .touch(key, expiry_millis, copy)
                .await?
                .transpose()
            {
                Ok(found) => break found,
                Err(needed_bytes) => session.make_room(needed_bytes).await?,
            }
        };
        session.ops.counters.record_gets(1, found.is_some().into());
        if let Some((header, data)) = found {
            add_value(session, key, header, &data, has_cas);
        }
    }
    session.output.line("END");
    Ok(())
}
