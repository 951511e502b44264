//! The meta commands that write: ms, md and ma.

use super::error::{BAD_FORMAT, CommandError, CommandResult, NOT_A_NUMBER};
use super::meta_flags::MetaFlags;
use super::session::Session;
use super::tokens::{self, Request, Tokens};
use crate::counters::Counter;
use crate::entry::Header;
use crate::key_ops::{Arithmetic, OpResult, Rejection, Write, WriteMode};

/// Counts a meta command, and takes its key from `tokens`.
pub fn meta_key<'w>(
    session: &Session<'_, '_>,
    tokens: &mut Tokens<'w>,
) -> Result<&'w [u8], CommandError> {
    session.ops.counters.add(Counter::Metas, 1);
    tokens::key(tokens.next().ok_or(CommandError::UnknownCommand)?)
}

/// Parses the key and flags of `md` or `ma`, which report every bad flag with the same message.
fn parse_flags<'w>(
    session: &Session<'_, '_>,
    mut tokens: Tokens<'w>,
) -> Result<MetaFlags<'w>, CommandError> {
    MetaFlags::parse(meta_key(session, &mut tokens)?, tokens)
        .map_err(|_| CommandError::Client("invalid or duplicate flag"))
}

/// Replies with the status code for `result`, and with those of `letters` that the client asked
/// for.
fn reply_meta(
    session: &mut Session<'_, '_>,
    flags: &MetaFlags<'_>,
    letters: &[u8],
    result: OpResult<Header>,
) -> CommandResult {
    let code = match result {
        Ok(_) if flags.has(b'q') => return Ok(()),
        Ok(_) => "HD",
        Err(Rejection::NotStored) => "NS",
        Err(Rejection::Exists) => "EX",
        Err(Rejection::NotFound) => "NF",
        Err(Rejection::NotANumber) => return Err(NOT_A_NUMBER),
    };
    flags.reply(
        session.output.bytes(code),
        letters,
        &result.unwrap_or_default(),
        0,
    );
    session.output.line("");
    Ok(())
}

pub async fn meta_set(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let key = tokens::key(tokens.next().ok_or(CommandError::UnknownCommand)?)?;
    let len = tokens::length(tokens.next().ok_or(BAD_FORMAT)?)?;
    let with_mode = |flags: &MetaFlags<'_>| match flags.mode.unwrap_or(b'S') {
        b'S' => Ok(WriteMode::Set),
        b'E' => Ok(WriteMode::Add),
        b'R' => Ok(WriteMode::Replace),
        b'A' => Ok(WriteMode::Append),
        b'P' => Ok(WriteMode::Prepend),
        _ => Err(CommandError::Client("invalid mode for ms M token")),
    };
    let parsed = MetaFlags::parse(key, tokens).and_then(|flags| Ok((with_mode(&flags)?, flags)));
    // After a bad flag, skip the data block so that it is not parsed as commands.
    let (mode, flags) = parsed.inspect_err(|_| request.len += len + 2)?;
    let replaces = (mode == WriteMode::Set && flags.cas.is_none()).then_some(&*flags.key);
    let write = Write {
        mode,
        flags: flags.client_flags,
        expiry_millis: flags.expiry_millis.flatten(),
        cas: flags.cas,
        accepts_older_cas: flags.has(b'I'),
        data: session.data_block(request, len, replaces).await?,
    };
    session.ops.counters.add(Counter::Metas, 1);
    let result = session.ops.write(&flags.key, write).await?;
    reply_meta(
        session,
        &flags,
        b"c",
        result.map(|cas| Header {
            cas,
            ..Header::default()
        }),
    )
}

pub async fn meta_delete(session: &mut Session<'_, '_>, tokens: Tokens<'_>) -> CommandResult {
    let flags = parse_flags(session, tokens)?;
    let stale = flags.has(b'I').then_some(flags.expiry_millis);
    let result = session.ops.delete(&flags.key, flags.cas, stale).await?;
    reply_meta(session, &flags, b"", result.map(|()| Header::default()))
}

pub async fn meta_arithmetic(session: &mut Session<'_, '_>, tokens: Tokens<'_>) -> CommandResult {
    let flags = parse_flags(session, tokens)?;
    let arithmetic = Arithmetic {
        is_increment: match flags.mode.unwrap_or(b'I') {
            b'I' | b'+' => true,
            b'D' | b'-' => false,
            _ => return Err(CommandError::Client("invalid mode for ma M token")),
        },
        delta: flags.delta,
        cas: flags.cas.filter(|&cas| cas != 0),
        expiry_millis: flags.expiry_millis,
        initial: flags
            .new_expiry_millis
            .map(|expiry| (flags.initial, expiry)),
    };
    match session.ops.arithmetic(&flags.key, arithmetic).await? {
        Ok((number, header)) if flags.has(b'v') && !flags.has(b'q') => {
            let digits = number.to_string();
            flags.reply(
                session.output.bytes("VA ").number(digits.len()),
                b"ct",
                &header,
                0,
            );
            session.output.bytes("\r\n").line(digits);
            Ok(())
        }
        Ok((_, header)) => reply_meta(session, &flags, b"ct", Ok(header)),
        Err(rejection) => reply_meta(session, &flags, b"", Err(rejection)),
    }
}
