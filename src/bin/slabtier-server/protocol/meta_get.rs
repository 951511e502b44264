//! The `mg` command. Pipelined meta gets that only read are looked up in one batch.

use slabtier::Update;

use super::error::{CommandError, CommandResult};
use super::meta;
use super::meta_flags::MetaFlags;
use super::session::Session;
use super::tokens::{self, Request, Tokens, first_line};
use crate::clock::now_millis;
use crate::counters::Counter;
use crate::entry::{Entry, Header};
use crate::key_ops::{OpResult, Rejection};
use crate::limits::MAX_LINE_BYTES;

/// What a meta get reports about an item.
struct ItemInfo {
    header: Header,
    len: usize,
    /// This client gets the win token (`W`), and should reload the value.
    has_won: bool,
}

/// Returns the header that the item should have after this meta get, and what to report.
fn apply_get_flags(old: &Entry<'_>, flags: &MetaFlags<'_>) -> (Header, ItemInfo) {
    let is_due = old
        .header
        .expiry_millis
        .zip(flags.reload_before_millis)
        .is_some_and(|(at, before)| at < before);
    let has_won = !old.header.is_claimed && (old.header.is_stale || is_due);
    let expiry_millis = flags.expiry_millis.unwrap_or(old.header.expiry_millis);
    let header = Header {
        expiry_millis,
        ..old.header
    };
    let records_read = (flags.has(b'h') || flags.has(b'l')) && !flags.has(b'u');
    let stored = Header {
        is_claimed: header.is_claimed || has_won,
        read_millis: records_read.then(now_millis).or(header.read_millis),
        ..header
    };
    (
        stored,
        ItemInfo {
            header,
            len: old.data.len(),
            has_won,
        },
    )
}

/// An item's details with a copy of its data, or the data's size if the output has no room for it.
type CopiedItem = Result<(ItemInfo, Vec<u8>), usize>;

/// Why a plain lookup could not answer a meta get.
enum Retry {
    /// The get must change or create the item.
    WithUpdate,
    /// The output must first make room for this many bytes.
    WithRoom(usize),
}

/// Parses the `mg` at the start of `bytes`, and returns its flags and length. Returns `None` unless
/// the command is complete, valid and a plain read.
fn parse_read_only_get(bytes: &[u8]) -> Option<(MetaFlags<'_>, usize)> {
    let (line, len) = first_line(&bytes[..bytes.len().min(MAX_LINE_BYTES)])?;
    let mut tokens = Tokens::of(line.strip_prefix(b"mg ")?);
    let flags = MetaFlags::parse(tokens::key(tokens.next()?).ok()?, tokens).ok()?;
    (!b"hluNT".iter().any(|&letter| flags.has(letter))).then_some((flags, len))
}

/// Serves `request`, and may extend it over meta gets that are pipelined after it.
pub async fn meta_get(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    if request.bytes[request.len..].starts_with(b"mg ")
        && Box::pin(meta_get_batch(session, request)).await?
    {
        return Ok(());
    }
    let flags = MetaFlags::parse(meta::meta_key(session, &mut tokens)?, tokens)?;
    loop {
        let item = match flags.has(b'u') {
            true => Box::pin(session.ops.cache.peek(&flags.key)).await?,
            false => session.ops.cache.get(&flags.key).await?,
        };
        let answered = try_reply(session, &flags, item.as_deref());
        drop(item);
        match answered {
            Ok(()) => return Ok(()),
            Err(Retry::WithRoom(bytes)) => session.make_room(bytes).await?,
            Err(Retry::WithUpdate) => return Box::pin(get_and_update(session, &flags)).await,
        }
    }
}

/// Answers the run of read-only meta gets at the start of `request`, stopping at the first that
/// needs a retry. Returns false if it answered none.
async fn meta_get_batch(
    session: &mut Session<'_, '_>,
    request: &mut Request<'_>,
) -> Result<bool, CommandError> {
    let (mut gets, mut end, permit) = (
        Vec::new(),
        0,
        session
            .batch_limit
            .permit(usize::MAX, session.server.has_flash),
    );
    while gets.len() < permit.keys
        && let Some((flags, len)) = parse_read_only_get(&request.bytes[end..])
    {
        end += len;
        gets.push((flags, end));
    }
    let items = session
        .ops
        .cache
        .get_many(gets.iter().map(|(flags, _)| &flags.key))
        .await?;
    let mut answered = 0;
    for ((flags, end), item) in gets.iter().zip(&items) {
        if try_reply(session, flags, item.as_deref()).is_err() {
            break;
        }
        (answered, request.len) = (answered + 1, *end);
    }
    session.ops.counters.add(Counter::Metas, answered);
    session.batch_limit.adapt(answered, gets.len());
    Ok(answered > 0)
}

/// Writes the reply for the key's stored `value`, unless the get needs a retry.
fn try_reply(
    session: &mut Session<'_, '_>,
    flags: &MetaFlags<'_>,
    value: Option<&[u8]>,
) -> Result<(), Retry> {
    match value
        .and_then(Entry::decode)
        .map(|entry| (entry, apply_get_flags(&entry, flags)))
    {
        None if flags.new_expiry_millis.is_some() => return Err(Retry::WithUpdate),
        None => reply_miss(session, flags),
        Some((entry, (stored, _))) if stored != entry.header => return Err(Retry::WithUpdate),
        Some((_, (_, info))) if flags.has(b'v') && !session.output.has_room(info.len) => {
            return Err(Retry::WithRoom(info.len));
        }
        Some((entry, (_, info))) => reply_hit(session, flags, &info, entry.data),
    }
    Ok(())
}

fn reply_miss(session: &mut Session<'_, '_>, flags: &MetaFlags<'_>) {
    session.ops.counters.record_gets(1, 0);
    if !flags.has(b'q') {
        flags.reply(session.output.bytes("EN"), b"", &Header::default(), 0);
        session.output.line("");
    }
}

async fn get_and_update(session: &mut Session<'_, '_>, flags: &MetaFlags<'_>) -> CommandResult {
    loop {
        match session
            .ops
            .update(&flags.key, |old| decide_get(session, flags, old))
            .await?
        {
            Ok(Ok((info, data))) => reply_hit(session, flags, &info, &data),
            Ok(Err(needed_bytes)) => {
                session.make_room(needed_bytes).await?;
                continue;
            }
            Err(_) => reply_miss(session, flags),
        }
        return Ok(());
    }
}

fn decide_get(
    session: &Session<'_, '_>,
    flags: &MetaFlags<'_>,
    old: Option<Entry<'_>>,
) -> OpResult<(Update, CopiedItem)> {
    let Some(old) = old else {
        let expiry_millis = flags.new_expiry_millis.ok_or(Rejection::NotFound)?;
        let header = session.ops.new_header(0, expiry_millis);
        let (stored, info) = apply_get_flags(&Entry { header, data: b"" }, flags);
        let stored = Header {
            is_claimed: true,
            ..stored
        };
        return Ok((
            stored.store_or_remove(&[]),
            Ok((
                ItemInfo {
                    has_won: true,
                    ..info
                },
                Vec::new(),
            )),
        ));
    };
    let (stored, info) = apply_get_flags(&old, flags);
    Ok(
        match session.copy_if_room(if flags.has(b'v') { old.data } else { b"" }) {
            Ok(data) => (stored.store_or_remove(&[old.data]), Ok((info, data))),
            Err(needed_bytes) => (Update::Keep, Err(needed_bytes)),
        },
    )
}

fn reply_hit(session: &mut Session<'_, '_>, flags: &MetaFlags<'_>, info: &ItemInfo, data: &[u8]) {
    session.ops.counters.record_gets(1, 1);
    let output = match flags.has(b'v') {
        true => session.output.bytes("VA ").number(info.len),
        false => session.output.bytes("HD"),
    };
    flags.reply(output, b"cfhlst", &info.header, info.len);
    for (mark, is_set) in [
        (" Z", info.header.is_claimed),
        (" X", info.header.is_stale),
        (" W", info.has_won),
    ] {
        output.bytes(if is_set { mark } else { "" });
    }
    output.line("");
    if flags.has(b'v') {
        output.line(data);
    }
}
