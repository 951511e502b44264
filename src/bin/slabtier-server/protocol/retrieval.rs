//! get, gets, gat and gats. Gets that a client has sent together are looked up together, so that
//! their cache misses, their trips to other cores and their reads of flash overlap.

use slabtier::LocalItem;
use smallvec::SmallVec;

use super::words::{self, BAD_EXPIRY, Words, first_line};
use super::{BAD_FORMAT, Done, MAX_KEY_BYTES, MAX_LINE_BYTES, Request, Session, Stop};
use crate::entry::{Entry, Header};

pub const KEYS_PER_BATCH: usize = 64;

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
            let (keys, cache) = (
                &batch[..batch.len().min(self.gets_at_once)],
                &self.store.cache,
            );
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

    /// What was `asked` for and not `answered` is looked up again, so large values go in small batches.
    pub(super) fn note_answered(&mut self, answered: usize, asked: usize) {
        self.gets_at_once = match answered == asked {
            true => KEYS_PER_BATCH.min(self.gets_at_once + 1),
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

    pub(super) async fn get_and_touch(&mut self, has_cas: bool, mut words: Words<'_>) -> Done {
        let expiry_millis =
            words::expiry_millis(words.next().ok_or(Stop::Unknown)?).ok_or(BAD_EXPIRY)?;
        words
            .clone()
            .try_for_each(|key| words::key(key).map(drop))?;
        for key in words {
            let found = self
                .store
                .touch(key, expiry_millis, |old| (old.header, old.data.to_vec()))
                .await?;
            self.store.counters.gets(1, found.is_some().into());
            if let Some((header, data)) = found {
                self.make_room(data.len()).await?;
                self.add_value(key, header, &data, has_cas);
            }
        }
        self.output.line("END");
        Ok(())
    }
}
