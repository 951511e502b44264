//! Splits a request's command line into tokens, and parses keys, numbers and expiry times.

use std::str::FromStr;

use super::error::{BAD_FORMAT, CommandError};
use crate::clock::{millis_at_date, now_millis};
use crate::limits::MAX_KEY_BYTES;

/// An expiry time above this is a Unix timestamp rather than a TTL.
const MAX_RELATIVE_SECONDS: u64 = 30 * 24 * 3600;

/// One command, at the start of the bytes that have been received.
pub struct Request<'a> {
    pub bytes: &'a [u8],
    /// The command's length as far as it is known, which may exceed what has been received.
    pub len: usize,
    /// The command has `noreply`, which also suppresses error replies.
    pub is_noreply: bool,
    /// No buffer could be reserved for the whole command.
    pub is_out_of_memory: bool,
}

/// Returns the first line without its terminator, and the line's length with the terminator.
#[inline]
pub fn first_line(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let line = &bytes[..memchr::memchr(b'\n', bytes)?];
    Some((line.strip_suffix(b"\r").unwrap_or(line), line.len() + 1))
}

#[derive(Clone)]
pub struct Tokens<'a>(&'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let token;
        (token, self.0) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        Some(token)
    }
}

impl<'a> Tokens<'a> {
    #[inline]
    pub fn of(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// Takes a command's `N` required tokens, and checks that at most `more` follow. Records in
    /// `request` whether the line ends with `noreply`.
    pub fn expect<const N: usize>(
        &mut self,
        more: usize,
        request: &mut Request<'_>,
    ) -> Result<[&'a [u8]; N], CommandError> {
        let needed: [&[u8]; N] = std::array::from_fn(|_| self.next().unwrap_or_default());
        if needed.last().is_some_and(|token| token.is_empty()) || self.clone().nth(more).is_some() {
            return Err(CommandError::UnknownCommand);
        }
        request.is_noreply = self
            .clone()
            .last()
            .or(needed.last().copied().filter(|_| N > 1))
            == Some(b"noreply");
        Ok(needed)
    }
}

pub fn key(token: &[u8]) -> Result<&[u8], CommandError> {
    (token.len() <= MAX_KEY_BYTES)
        .then_some(token)
        .ok_or(BAD_FORMAT)
}

pub fn number<T: FromStr>(token: &[u8]) -> Option<T> {
    str::from_utf8(token).ok()?.parse().ok()
}

/// The length of a data block.
pub fn length(token: &[u8]) -> Result<usize, CommandError> {
    number::<i32>(token)
        .and_then(|len| len.try_into().ok())
        .ok_or(BAD_FORMAT)
}

/// Parses an expiry time into milliseconds on the cache's clock. `Some(None)` means never, and
/// `None` that the token is not a number.
pub fn expiry_millis(token: &[u8]) -> Option<Option<u64>> {
    Some(match u64::try_from(number::<i64>(token)?) {
        Err(_) => Some(0),
        Ok(0) => None,
        Ok(seconds @ ..=MAX_RELATIVE_SECONDS) => Some(now_millis() + seconds * 1000),
        Ok(date) => Some(millis_at_date(date.min(u32::MAX.into()) * 1000)),
    })
}
