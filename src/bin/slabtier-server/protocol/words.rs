//! The words of a command line, and what they stand for.

use std::str::FromStr;

use super::{BAD_FORMAT, MAX_KEY_BYTES, Request, Stop};
use crate::entry::now_millis;

/// A greater expiry time is a date.
const MAX_RELATIVE_SECONDS: u64 = 30 * 24 * 3600;
pub const BAD_EXPIRY: Stop = Stop::Client("invalid exptime argument");

/// The first line without its end, and its length with it.
#[inline]
pub fn first_line(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let line = &bytes[..memchr::memchr(b'\n', bytes)?];
    Some((line.strip_suffix(b"\r").unwrap_or(line), line.len() + 1))
}

#[derive(Clone)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        Some(word)
    }
}

impl<'a> Words<'a> {
    #[inline]
    pub fn of(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// The `N` words that a command needs, which up to `more` may follow. Notes whether the last
    /// of all is `noreply`.
    pub(super) fn expect<const N: usize>(
        &mut self,
        more: usize,
        request: &mut Request<'_>,
    ) -> Result<[&'a [u8]; N], Stop> {
        let needed: [&[u8]; N] = std::array::from_fn(|_| self.next().unwrap_or_default());
        if needed.last().is_some_and(|word| word.is_empty()) || self.clone().nth(more).is_some() {
            return Err(Stop::Unknown);
        }
        request.is_silent = self
            .clone()
            .last()
            .or(needed.last().copied().filter(|_| N > 1))
            == Some(b"noreply");
        Ok(needed)
    }
}

pub fn key(word: &[u8]) -> Result<&[u8], Stop> {
    (word.len() <= MAX_KEY_BYTES)
        .then_some(word)
        .ok_or(BAD_FORMAT)
}

pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// The length of a data block.
pub fn length(word: &[u8]) -> Result<usize, Stop> {
    number::<i32>(word)
        .and_then(|len| len.try_into().ok())
        .ok_or(BAD_FORMAT)
}

/// When an item with this expiry time expires, if ever, in milliseconds since the Unix epoch.
pub fn expiry_millis(word: &[u8]) -> Option<Option<u64>> {
    Some(match u64::try_from(number::<i64>(word)?) {
        Err(_) => Some(0),
        Ok(0) => None,
        Ok(seconds @ ..=MAX_RELATIVE_SECONDS) => Some(now_millis() + seconds * 1000),
        Ok(date) => Some(date.min(u32::MAX.into()) * 1000),
    })
}
