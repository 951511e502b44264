//! The meta commands that write: ms, md and ma.

use super::classic::NOT_A_NUMBER;
use super::meta_flags::Flags;
use super::words::{self, Words};
use super::{BAD_FORMAT, Done, Request, Session, Stop};
use crate::counters::Count;
use crate::entry::Header;
use crate::store::{Mode, Step, Unmet, Verdict, Write};

impl Session<'_, '_> {
    pub(super) fn key_of<'w>(&self, words: &mut Words<'w>) -> Result<&'w [u8], Stop> {
        self.store.counters.add(Count::Metas, 1);
        words::key(words.next().ok_or(Stop::Unknown)?)
    }

    /// For the commands that have one word for all that is wrong with their flags.
    fn flags_of<'w>(&self, mut words: Words<'w>) -> Result<Flags<'w>, Stop> {
        Flags::parse(self.key_of(&mut words)?, words)
            .map_err(|_| Stop::Client("invalid or duplicate flag"))
    }

    /// Replies with the code of `verdict`, and with those of `letters` that were asked for.
    fn conclude_meta(
        &mut self,
        flags: &Flags<'_>,
        letters: &[u8],
        verdict: Verdict<Header>,
    ) -> Done {
        let code = match verdict {
            Ok(_) if flags.has(b'q') => return Ok(()),
            Ok(_) => "HD",
            Err(Unmet::NotStored) => "NS",
            Err(Unmet::Exists) => "EX",
            Err(Unmet::NotFound) => "NF",
            Err(Unmet::NotANumber) => return Err(NOT_A_NUMBER),
        };
        flags.reply(
            self.output.bytes(code),
            letters,
            &verdict.unwrap_or_default(),
            0,
        );
        self.output.line("");
        Ok(())
    }

    pub(super) async fn meta_set(
        &mut self,
        mut words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        let key = words::key(words.next().ok_or(Stop::Unknown)?)?;
        let len = words::length(words.next().ok_or(BAD_FORMAT)?)?;
        let with_mode = |flags: &Flags<'_>| match flags.mode.unwrap_or(b'S') {
            b'S' => Ok(Mode::Set),
            b'E' => Ok(Mode::Add),
            b'R' => Ok(Mode::Replace),
            b'A' => Ok(Mode::Append),
            b'P' => Ok(Mode::Prepend),
            _ => Err(Stop::Client("invalid mode for ms M token")),
        };
        let parsed = Flags::parse(key, words).and_then(|flags| Ok((with_mode(&flags)?, flags)));
        // The length is known, so the data must not be taken for commands.
        let (mode, flags) = parsed.inspect_err(|_| request.len += len + 2)?;
        let replaces = (mode == Mode::Set && flags.cas.is_none()).then_some(&*flags.key);
        let write = Write {
            mode,
            flags: flags.client_flags,
            expiry_millis: flags.expiry_millis.flatten(),
            cas: flags.cas,
            accepts_older: flags.has(b'I'),
            data: self.data(request, len, replaces).await?,
        };
        self.store.counters.add(Count::Metas, 1);
        let verdict = self.store.write(&flags.key, write).await?;
        self.conclude_meta(
            &flags,
            b"c",
            verdict.map(|cas| Header {
                cas,
                ..Header::default()
            }),
        )
    }

    pub(super) async fn meta_delete(&mut self, words: Words<'_>) -> Done {
        let flags = self.flags_of(words)?;
        let stale = flags.has(b'I').then_some(flags.expiry_millis);
        let verdict = self.store.delete(&flags.key, flags.cas, stale).await?;
        self.conclude_meta(&flags, b"", verdict.map(|()| Header::default()))
    }

    pub(super) async fn meta_count(&mut self, words: Words<'_>) -> Done {
        let flags = self.flags_of(words)?;
        let step = Step {
            is_increment: match flags.mode.unwrap_or(b'I') {
                b'I' | b'+' => true,
                b'D' | b'-' => false,
                _ => return Err(Stop::Client("invalid mode for ma M token")),
            },
            delta: flags.delta,
            cas: flags.cas.filter(|&cas| cas != 0),
            expiry_millis: flags.expiry_millis,
            initial: flags
                .new_expiry_millis
                .map(|expiry| (flags.initial, expiry)),
        };
        match self.store.count(&flags.key, step).await? {
            Ok((number, header)) if flags.has(b'v') && !flags.has(b'q') => {
                let digits = number.to_string();
                flags.reply(
                    self.output.bytes("VA ").number(digits.len()),
                    b"ct",
                    &header,
                    0,
                );
                self.output.bytes("\r\n").line(digits);
                Ok(())
            }
            Ok((_, header)) => self.conclude_meta(&flags, b"ct", Ok(header)),
            Err(unmet) => self.conclude_meta(&flags, b"", Err(unmet)),
        }
    }
}
