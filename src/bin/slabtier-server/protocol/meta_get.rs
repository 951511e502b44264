//! mg. Those that a client has sent together, and that only read, are looked up together.

use slabtier::Update;

use super::meta_flags::Flags;

use super::words::{self, Words, first_line};
use super::{Done, MAX_LINE_BYTES, Request, Session, Stop};
use crate::counters::Count;
use crate::entry::{Entry, Header, now_millis};
use crate::store::{Unmet, Verdict};

/// What a meta get says of an item.
struct Seen {
    header: Header,
    len: usize,
    /// This client is the one to load the value again.
    has_won: bool,
}

/// What a meta get makes of `old`: the header to store, and what to say.
fn look_at(old: &Entry<'_>, flags: &Flags<'_>) -> (Header, Seen) {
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
    let notes_use = (flags.has(b'h') || flags.has(b'l')) && !flags.has(b'u');
    let stored = Header {
        is_claimed: header.is_claimed || has_won,
        read_millis: notes_use.then(now_millis).or(header.read_millis),
        ..header
    };
    (
        stored,
        Seen {
            header,
            len: old.data.len(),
            has_won,
        },
    )
}

/// That with the data, or the size of data that there is no room for yet.
type Copied = Result<(Seen, Vec<u8>), usize>;

/// What a meta get needs that a look at its key cannot give.
enum Need {
    Change,
    Room(usize),
}

/// The mg at the start of `bytes` and its length, if it is whole, sound, and asks for a plain read.
fn plain_get(bytes: &[u8]) -> Option<(Flags<'_>, usize)> {
    let (line, len) = first_line(&bytes[..bytes.len().min(MAX_LINE_BYTES)])?;
    let mut words = Words::of(line.strip_prefix(b"mg ")?);
    let flags = Flags::parse(words::key(words.next()?).ok()?, words).ok()?;
    (!b"hluNT".iter().any(|&letter| flags.has(letter))).then_some((flags, len))
}

impl Session<'_, '_> {
    /// Serves `request`, and may take into it some of the meta gets that follow it.
    pub(super) async fn meta_get(
        &mut self,
        mut words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        if request.bytes[request.len..].starts_with(b"mg ")
            && Box::pin(self.get_together(request)).await?
        {
            return Ok(());
        }
        let flags = Flags::parse(self.key_of(&mut words)?, words)?;
        loop {
            let item = match flags.has(b'u') {
                true => Box::pin(self.store.cache.peek(&flags.key)).await?,
                false => self.store.cache.get(&flags.key).await?,
            };
            let answered = self.answer(&flags, item.as_deref());
            drop(item);
            match answered {
                Ok(()) => return Ok(()),
                Err(Need::Room(bytes)) => self.make_room(bytes).await?,
                Err(Need::Change) => return Box::pin(self.get_and_change(&flags)).await,
            }
        }
    }

    /// Answers plain gets from the start of `request`, up to one that needs more. False if it has
    /// answered none.
    async fn get_together(&mut self, request: &mut Request<'_>) -> Result<bool, Stop> {
        let (mut gets, mut end, turn) = (Vec::new(), 0, self.take_turn(usize::MAX));
        while gets.len() < turn.keys
            && let Some((flags, len)) = plain_get(&request.bytes[end..])
        {
            end += len;
            gets.push((flags, end));
        }
        let items = self
            .store
            .cache
            .get_many(gets.iter().map(|(flags, _)| &flags.key))
            .await?;
        let mut answered = 0;
        for ((flags, end), item) in gets.iter().zip(&items) {
            if self.answer(flags, item.as_deref()).is_err() {
                break;
            }
            (answered, request.len) = (answered + 1, *end);
        }
        self.store.counters.add(Count::Metas, answered);
        self.note_answered(answered, gets.len());
        Ok(answered > 0)
    }

    /// Replies, given the key's `value`.
    fn answer(&mut self, flags: &Flags<'_>, value: Option<&[u8]>) -> Result<(), Need> {
        match value
            .and_then(Entry::decode)
            .map(|entry| (entry, look_at(&entry, flags)))
        {
            None if flags.new_expiry_millis.is_some() => return Err(Need::Change),
            None => self.miss(flags),
            Some((entry, (stored, _))) if stored != entry.header => return Err(Need::Change),
            Some((_, (_, seen))) if flags.has(b'v') && !self.output.has_room(seen.len) => {
                return Err(Need::Room(seen.len));
            }
            Some((entry, (_, seen))) => self.describe(flags, &seen, entry.data),
        }
        Ok(())
    }

    fn miss(&mut self, flags: &Flags<'_>) {
        self.store.counters.gets(1, 0);
        if !flags.has(b'q') {
            flags.reply(self.output.bytes("EN"), b"", &Header::default(), 0);
            self.output.line("");
        }
    }

    async fn get_and_change(&mut self, flags: &Flags<'_>) -> Done {
        loop {
            match self
                .store
                .change(&flags.key, |old| self.decide(flags, old))
                .await?
            {
                Ok(Ok((seen, data))) => self.describe(flags, &seen, &data),
                Ok(Err(needed_bytes)) => {
                    self.make_room(needed_bytes).await?;
                    continue;
                }
                Err(_) => self.miss(flags),
            }
            return Ok(());
        }
    }

    fn decide(&self, flags: &Flags<'_>, old: Option<Entry<'_>>) -> Verdict<(Update, Copied)> {
        let Some(old) = old else {
            let expiry_millis = flags.new_expiry_millis.ok_or(Unmet::NotFound)?;
            let header = self.store.new_header(0, expiry_millis);
            let (stored, seen) = look_at(&Entry { header, data: b"" }, flags);
            let stored = Header {
                is_claimed: true,
                ..stored
            };
            return Ok((
                stored.put(&[]),
                Ok((
                    Seen {
                        has_won: true,
                        ..seen
                    },
                    Vec::new(),
                )),
            ));
        };
        let (stored, seen) = look_at(&old, flags);
        Ok(
            match self.copy_if_room(if flags.has(b'v') { old.data } else { b"" }) {
                Ok(data) => (stored.put(&[old.data]), Ok((seen, data))),
                Err(needed_bytes) => (Update::Keep, Err(needed_bytes)),
            },
        )
    }

    fn describe(&mut self, flags: &Flags<'_>, seen: &Seen, data: &[u8]) {
        self.store.counters.gets(1, 1);
        let output = match flags.has(b'v') {
            true => self.output.bytes("VA ").number(seen.len),
            false => self.output.bytes("HD"),
        };
        flags.reply(output, b"cfhlst", &seen.header, seen.len);
        for (mark, is_so) in [
            (" Z", seen.header.is_claimed),
            (" X", seen.header.is_stale),
            (" W", seen.has_won),
        ] {
            output.bytes(if is_so { mark } else { "" });
        }
        output.line("");
        if flags.has(b'v') {
            output.line(data);
        }
    }
}
