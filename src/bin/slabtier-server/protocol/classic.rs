//! The classic commands that change one key.

use super::words::{self, BAD_EXPIRY, Words};
use super::{BAD_FORMAT, Done, Request, Session, Stop};
use crate::store::{Mode, Step, Unmet, Verdict, Write};

pub const NOT_A_NUMBER: Stop = Stop::Client("cannot increment or decrement non-numeric value");

impl Session<'_, '_> {
    fn conclude(&mut self, request: &Request<'_>, verdict: Verdict<impl AsRef<[u8]>>) -> Done {
        match verdict {
            Ok(line) => self.say(request, line),
            Err(Unmet::NotStored) => self.say(request, "NOT_STORED"),
            Err(Unmet::Exists) => self.say(request, "EXISTS"),
            Err(Unmet::NotFound) => self.say(request, "NOT_FOUND"),
            Err(Unmet::NotANumber) => Err(NOT_A_NUMBER),
        }
    }

    pub(super) async fn set(
        &mut self,
        mode: Mode,
        has_cas: bool,
        mut words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        let [key, flags, expiry, len] = words.expect(1 + usize::from(has_cas), request)?;
        let cas = has_cas
            .then(|| words.next().ok_or(Stop::Unknown))
            .transpose()?;
        let key = words::key(key)?;
        let replaces = (mode == Mode::Set && !has_cas).then_some(key);
        let write = Write {
            mode,
            flags: words::number(flags).ok_or(BAD_FORMAT)?,
            expiry_millis: words::expiry_millis(expiry).ok_or(BAD_FORMAT)?,
            cas: cas
                .map(|cas| words::number(cas).ok_or(BAD_FORMAT))
                .transpose()?,
            accepts_older: false,
            data: self.data(request, words::length(len)?, replaces).await?,
        };
        let verdict = self.store.write(key, write).await?;
        self.conclude(request, verdict.map(|_| "STORED"))
    }

    pub(super) async fn count(
        &mut self,
        is_increment: bool,
        mut words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        let [key, delta] = words.expect(1, request)?;
        let key = words::key(key)?;
        let step = Step {
            is_increment,
            delta: words::number(delta).ok_or(Stop::Client("invalid numeric delta argument"))?,
            cas: None,
            expiry_millis: None,
            initial: None,
        };
        let verdict = self.store.count(key, step).await?;
        self.conclude(request, verdict.map(|(number, _)| number.to_string()))
    }

    pub(super) async fn touch(&mut self, mut words: Words<'_>, request: &mut Request<'_>) -> Done {
        let [key, expiry] = words.expect(1, request)?;
        let (key, expiry_millis) = (
            words::key(key)?,
            words::expiry_millis(expiry).ok_or(BAD_EXPIRY)?,
        );
        let found = self
            .store
            .touch(key, expiry_millis, |_| Ok("TOUCHED"))
            .await?;
        self.conclude(request, found.unwrap_or(Err(Unmet::NotFound)))
    }

    pub(super) async fn delete(&mut self, mut words: Words<'_>, request: &mut Request<'_>) -> Done {
        let [key] = words.expect(2, request)?;
        // Old clients send a delay, which must be zero.
        if !matches!(
            (words.next(), words.next()),
            (None | Some(b"0" | b"noreply"), None) | (Some(b"0"), Some(b"noreply"))
        ) {
            return Err(Stop::Client(
                "bad command line format.  Usage: delete <key> [noreply]",
            ));
        }
        let verdict = self.store.delete(words::key(key)?, None, None).await?;
        self.conclude(request, verdict.map(|()| "DELETED"))
    }
}
