//! get, gets, gat and gats. Gets that a client has sent together are looked up together, so that
//! their cache misses, their trips to other cores and their reads of flash overlap.

use std::cell::Cell;

use slabtier::LocalItem;
use smallvec::SmallVec;

use super::words::{self, BAD_EXPIRY, Words, first_line};
use super::{BAD_FORMAT, Done, MAX_KEY_BYTES, MAX_LINE_BYTES, Request, Session, Stop};
use crate::entry::{Entry, Header};

const KEYS_PER_BATCH: usize = 64;

thread_local! {
    static KEYS_IN_BATCHES: Cell<usize> = const { Cell::new(0) };
}

/// The right to look up so many keys together. What flash returns takes memory before its size is
/// known, so with flash a core's connections share one batch's worth.
pub struct Turn {
    pub keys: usize,
}

impl Drop for Turn {
    fn drop(&mut self) {
        KEYS_IN_BATCHES.set(KEYS_IN_BATCHES.get() - self.keys);
    }
}

/// A key, and whether it is the last of its command.
type Wanted<'a> = (&'a [u8], bool);

fn check_keys(keys: &Words<'_>) -> Done {
    match keys.clone().map(<[u8]>::len).max() {
        None => Err(Stop::Unknown),
        Some(..=MAX_KEY_BYTES) => Ok(()),
        Some(_) => Err(BAD_FORMAT),
    }
}

/// The keys of the command `name` at the start of `bytes`, and its length.
fn keys_of<'a>(name: &str, bytes: &'a [u8]) -> Result<(Words<'a>, usize), Stop> {
    let (line, len) = first_line(bytes).ok_or(Stop::Unknown)?;
    let mut words = Words::of(line);
    (words.next() == Some(name.as_bytes()))
        .then_some(())
        .ok_or(Stop::Unknown)?;
    check_keys(&words).map(|()| (words, len))
}

impl Session<'_, '_> {
    /// Serves `request`, and takes into it the commands of the same `name` that follow it.
    pub(super) async fn get(&mut self, name: &str, request: &mut Request<'_>) -> Done {
        let (has_cas, mut batch) = (name == "gets", SmallVec::<[Wanted<'_>; 8]>::new());
        let mut keys = keys_of(name, request.bytes)?.0.peekable();
        while let Some(key) = keys.next() {
            batch.push((key, keys.peek().is_none()));
            if batch.len() == KEYS_PER_BATCH {
                self.send_values(&batch, has_cas, false).await?;
                batch.clear();
            }
        }
        // Only whole commands are added, so that one that fails leaves the others to be answered.
        while !batch.is_empty() && batch.len() < KEYS_PER_BATCH {
            let rest = &request.bytes[request.len..];
            let Ok((keys, len)) = keys_of(name, &rest[..rest.len().min(MAX_LINE_BYTES)]) else {
                break;
            };
            batch.extend(keys.map(|key| (key, false)));
            batch.last_mut().into_iter().for_each(|last| last.1 = true);
            request.len += len;
        }
        self.send_values(&batch, has_cas, true).await
    }

    /// No item is held while the client is waited for, so a slow one pins none of the cache's memory.
    /// If the batch `is_last`, every command in it ends there, and is told of its own failure.
    async fn send_values(
        &mut self,
        mut batch: &[Wanted<'_>],
        has_cas: bool,
        is_last: bool,
    ) -> Done {
        while !batch.is_empty() {
            let turn = self.take_turn(batch.len());
            let (keys, cache) = (&batch[..turn.keys], &self.store.cache);
            let (sent, needed_bytes) = match keys {
                [(key, _)] => {
                    let item = cache.get(key).await?;
                    self.add_values(keys, &[item], has_cas)
                }
                _ => {
                    let items = Box::pin(cache.get_many(keys.iter().map(|(key, _)| key))).await?;
                    self.add_values(keys, &items, has_cas)
                }
            };
            drop(turn);
            self.note_answered(sent, keys.len());
            batch = &batch[sent..];
            let Some(needed_bytes) = needed_bytes else {
                continue;
            };
            match self.make_room(needed_bytes).await {
                Err(Stop::Server(why)) if is_last => {
                    self.output.bytes("SERVER_ERROR ").line(why);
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

    pub(super) fn take_turn(&self, wanted: usize) -> Turn {
        let taken = if self.server.has_flash {
            KEYS_IN_BATCHES.get()
        } else {
            0
        };
        let keys = wanted
            .min(self.gets_at_once)
            .min(KEYS_PER_BATCH.saturating_sub(taken).max(1));
        KEYS_IN_BATCHES.set(KEYS_IN_BATCHES.get() + keys);
        Turn { keys }
    }

    /// What was `asked` for and not `answered` is looked up again, so large values go in small batches.
    pub(super) fn note_answered(&mut self, answered: usize, asked: usize) {
        self.gets_at_once = match answered == asked {
            true => KEYS_PER_BATCH.min(self.gets_at_once.max(2 * answered)),
            false => answered.max(1),
        };
    }

    /// Adds replies while there is room. Gives how many, and the size of a value that did not fit.
    fn add_values(
        &mut self,
        keys: &[Wanted<'_>],
        items: &[Option<LocalItem>],
        has_cas: bool,
    ) -> (usize, Option<usize>) {
        let (mut sent, mut hits, mut needed_bytes) = (0, 0, None);
        for (&(key, ends), item) in keys.iter().zip(items) {
            if let Some(Entry { header, data }) = item.as_deref().and_then(Entry::decode) {
                if !self.output.has_room(data.len()) {
                    needed_bytes = Some(data.len());
                    break;
                }
                self.add_value(key, header, data, has_cas);
                hits += 1;
            }
            if ends {
                self.output.line("END");
            }
            sent += 1;
        }
        self.store.counters.gets(sent, hits);
        (sent, needed_bytes)
    }

    #[inline]
    fn add_value(&mut self, key: &[u8], header: Header, data: &[u8], has_cas: bool) {
        let output = self.output.bytes("VALUE ").bytes(key);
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

    /// A copy of `data` for a reply, or its size if that must first be made room for.
    pub(super) fn copy_if_room(&self, data: &[u8]) -> Result<Vec<u8>, usize> {
        self.output
            .has_room(data.len())
            .then(|| data.to_vec())
            .ok_or(data.len())
    }

    pub(super) async fn get_and_touch(&mut self, has_cas: bool, mut words: Words<'_>) -> Done {
        let expiry_millis =
            words::expiry_millis(words.next().ok_or(Stop::Unknown)?).ok_or(BAD_EXPIRY)?;
        words
            .clone()
            .try_for_each(|key| words::key(key).map(drop))?;
        for key in words {
            let found = loop {
                let copy =
                    |old: Entry<'_>| self.copy_if_room(old.data).map(|data| (old.header, data));
                match self
                    .store
                    .touch(key, expiry_millis, copy)
                    .await?
                    .transpose()
                {
                    Ok(found) => break found,
                    Err(needed_bytes) => self.make_room(needed_bytes).await?,
                }
            };
            self.store.counters.gets(1, found.is_some().into());
            if let Some((header, data)) = found {
                self.add_value(key, header, &data, has_cas);
            }
        }
        self.output.line("END");
        Ok(())
    }
}
