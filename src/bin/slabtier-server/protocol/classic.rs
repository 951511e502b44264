//! The classic commands that change one key: the storage commands, `incr`, `decr`, `touch` and
//! `delete`.

use super::error::{BAD_EXPIRY, BAD_FORMAT, CommandError, CommandResult, NOT_A_NUMBER};
use super::session::Session;
use super::tokens::{self, Request, Tokens};
use crate::key_ops::{Arithmetic, OpResult, Rejection, Write, WriteMode};

fn reply_classic(
    session: &mut Session<'_, '_>,
    request: &Request<'_>,
    result: OpResult<impl AsRef<[u8]>>,
) -> CommandResult {
    match result {
        Ok(line) => session.reply(request, line),
        Err(Rejection::NotStored) => session.reply(request, "NOT_STORED"),
        Err(Rejection::Exists) => session.reply(request, "EXISTS"),
        Err(Rejection::NotFound) => session.reply(request, "NOT_FOUND"),
        Err(Rejection::NotANumber) => Err(NOT_A_NUMBER),
    }
}

pub async fn set(
    session: &mut Session<'_, '_>,
    mode: WriteMode,
    has_cas: bool,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [key, flags, expiry, len] = tokens.expect(1 + usize::from(has_cas), request)?;
    let cas = has_cas
        .then(|| tokens.next().ok_or(CommandError::UnknownCommand))
        .transpose()?;
    let key = tokens::key(key)?;
    let replaces = (mode == WriteMode::Set && !has_cas).then_some(key);
    let write = Write {
        mode,
        flags: tokens::number(flags).ok_or(BAD_FORMAT)?,
        expiry_millis: tokens::expiry_millis(expiry).ok_or(BAD_FORMAT)?,
        cas: cas
            .map(|cas| tokens::number(cas).ok_or(BAD_FORMAT))
            .transpose()?,
        accepts_older_cas: false,
        data: session
            .data_block(request, tokens::length(len)?, replaces)
            .await?,
    };
    let result = session.ops.write(key, write).await?;
    reply_classic(session, request, result.map(|_| "STORED"))
}

pub async fn arithmetic(
    session: &mut Session<'_, '_>,
    is_increment: bool,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [key, delta] = tokens.expect(1, request)?;
    let key = tokens::key(key)?;
    let arithmetic = Arithmetic {
        is_increment,
        delta: tokens::number(delta)
            .ok_or(CommandError::Client("invalid numeric delta argument"))?,
        cas: None,
        expiry_millis: None,
        initial: None,
    };
    let result = session.ops.arithmetic(key, arithmetic).await?;
    reply_classic(
        session,
        request,
        result.map(|(number, _)| number.to_string()),
    )
}

pub async fn touch(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [key, expiry] = tokens.expect(1, request)?;
    let (key, expiry_millis) = (
        tokens::key(key)?,
        tokens::expiry_millis(expiry).ok_or(BAD_EXPIRY)?,
    );
    let found = session
        .ops
        .touch(key, expiry_millis, |_| Ok("TOUCHED"))
        .await?;
    reply_classic(session, request, found.unwrap_or(Err(Rejection::NotFound)))
}

pub async fn delete(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [key] = tokens.expect(2, request)?;
    // Old clients send a delay, which must be zero.
    if !matches!(
        (tokens.next(), tokens.next()),
        (None | Some(b"0" | b"noreply"), None) | (Some(b"0"), Some(b"noreply"))
    ) {
        return Err(CommandError::Client(
            "bad command line format.  Usage: delete <key> [noreply]",
        ));
    }
    let result = session.ops.delete(tokens::key(key)?, None, None).await?;
    reply_classic(session, request, result.map(|()| "DELETED"))
}
