//! memcached's operations on one key, each atomic, for its classic and its meta commands alike.

use slabtier::{Local, Result, Update};

use crate::counters::{Count, Row};
use crate::entry::{Entry, Header, new_cas};

pub struct Store<'a> {
    pub cache: Local,
    /// The one whose core serves the connection.
    pub shard: usize,
    pub max_value_bytes: usize,
    pub counters: &'a Row,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub mode: Mode,
    pub flags: u32,
    pub expiry_millis: Option<u64>,
    /// The CAS value that the item must have.
    pub cas: Option<u64>,
    /// With an older CAS value than the item's, store it as stale rather than not at all.
    pub accepts_older: bool,
    pub data: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct Step {
    pub is_increment: bool,
    pub delta: u64,
    pub cas: Option<u64>,
    /// A new expiry for the item.
    pub expiry_millis: Option<Option<u64>>,
    /// The number and the expiry of the item to make, if there is none.
    pub initial: Option<(u64, Option<u64>)>,
}

/// Why nothing was changed.
#[derive(Clone, Copy, PartialEq)]
pub enum Unmet {
    NotStored,
    Exists,
    NotFound,
    NotANumber,
}

pub type Verdict<T> = std::result::Result<T, Unmet>;

/// The number at the start of `data`, which only white space may follow directly.
fn number_in(data: &[u8]) -> Option<u64> {
    let word = data
        .trim_ascii_start()
        .split(u8::is_ascii_whitespace)
        .next()?;
    str::from_utf8(word).ok()?.parse().ok()
}

fn check_cas(old: &Entry<'_>, cas: Option<u64>) -> Verdict<()> {
    cas.is_none_or(|cas| cas == old.header.cas)
        .then_some(())
        .ok_or(Unmet::Exists)
}

impl Store<'_> {
    pub fn new_header(&self, flags: u32, expiry_millis: Option<u64>) -> Header {
        Header {
            cas: new_cas(self.shard),
            flags,
            expiry_millis,
            ..Header::default()
        }
    }

    /// Does what `decide` makes of the key's entry, and returns what else it gave.
    pub async fn change<T>(
        &self,
        key: &[u8],
        mut decide: impl FnMut(Option<Entry<'_>>) -> Verdict<(Update, T)>,
    ) -> Result<Verdict<T>> {
        let mut verdict = Err(Unmet::NotFound);
        let change = |old: Option<&[u8]>| {
            let update;
            (update, verdict) = match decide(old.and_then(Entry::decode)) {
                Ok((update, result)) => (update, Ok(result)),
                Err(unmet) => (Update::Keep, Err(unmet)),
            };
            update
        };
        // Boxed, since every connection's task would otherwise have room for it.
        Box::pin(self.cache.update(key, change)).await?;
        Ok(verdict)
    }

    /// Gives the item's new CAS value.
    pub async fn write(&self, key: &[u8], write: Write<'_>) -> Result<Verdict<u64>> {
        let header = self.new_header(write.flags, write.expiry_millis);
        let verdict = match (write.mode, write.cas) {
            (Mode::Set, None) => {
                match header.put(&[write.data]) {
                    Update::SetWithTtl(value, ttl) => {
                        self.cache.insert_with_ttl(key, value, ttl).await?
                    }
                    _ => self.cache.remove(key).await?,
                }
                Ok(())
            }
            _ => {
                self.change(key, |old| Ok((self.decide(write, header, old)?, ())))
                    .await?
            }
        };
        self.counters.add(Count::Sets, 1);
        self.counters.add(Count::Stored, verdict.is_ok().into());
        match (write.cas, verdict) {
            (None, _) => {}
            (Some(_), Err(Unmet::Exists)) => self.counters.add(Count::CasConflicts, 1),
            (Some(_), _) => self
                .counters
                .either(verdict.is_ok(), Count::CasHits, Count::CasMisses),
        }
        Ok(verdict.map(|()| header.cas))
    }

    fn decide(&self, write: Write<'_>, new: Header, old: Option<Entry<'_>>) -> Verdict<Update> {
        let old = match (write.mode, old) {
            (Mode::Add, None) => return Ok(new.put(&[write.data])),
            (Mode::Set | Mode::Replace, None) if write.cas.is_some() => {
                return Err(Unmet::NotFound);
            }
            (Mode::Add, Some(_)) | (_, None) => return Err(Unmet::NotStored),
            (_, Some(old)) => old,
        };
        let parts = match write.mode {
            Mode::Append => [old.data, write.data],
            Mode::Prepend => [write.data, old.data],
            _ if write.accepts_older && write.cas.is_some_and(|cas| cas < old.header.cas) => {
                let stale = Header {
                    expiry_millis: old.header.expiry_millis,
                    is_stale: true,
                    is_claimed: old.header.is_claimed,
                    ..new
                };
                return Ok(stale.put(&[write.data]));
            }
            _ => return check_cas(&old, write.cas).map(|()| new.put(&[write.data])),
        };
        check_cas(&old, write.cas)?;
        let Header {
            flags,
            expiry_millis,
            ..
        } = old.header;
        let fits = old.data.len() + write.data.len() <= self.max_value_bytes;
        fits.then(|| {
            Header {
                flags,
                expiry_millis,
                ..new
            }
            .put(&parts)
        })
        .ok_or(Unmet::NotStored)
    }

    /// Removes the item. With a `stale` expiry, which may be the one that it has, marks it instead.
    pub async fn delete(
        &self,
        key: &[u8],
        cas: Option<u64>,
        stale: Option<Option<Option<u64>>>,
    ) -> Result<Verdict<()>> {
        let decide = |old: Option<Entry<'_>>| {
            let old = old.ok_or(Unmet::NotFound)?;
            check_cas(&old, cas)?;
            let mark = |expiry_millis: Option<Option<u64>>| Header {
                cas: new_cas(self.shard),
                expiry_millis: expiry_millis.unwrap_or(old.header.expiry_millis),
                is_stale: true,
                is_claimed: false,
                ..old.header
            };
            Ok((
                stale.map_or(Update::Remove, |expiry| mark(expiry).put(&[old.data])),
                (),
            ))
        };
        let verdict = self.change(key, decide).await?;
        self.counters
            .either(verdict.is_ok(), Count::DeleteHits, Count::DeleteMisses);
        Ok(verdict)
    }

    /// Returns what `look` makes of the item, and unless that is an error gives it a new expiry.
    pub async fn touch<T, E>(
        &self,
        key: &[u8],
        expiry_millis: Option<u64>,
        look: impl Fn(Entry<'_>) -> Result<T, E>,
    ) -> Result<Option<Result<T, E>>> {
        let decide = |old: Option<Entry<'_>>| {
            let old = old.ok_or(Unmet::NotFound)?;
            let (header, seen) = (
                Header {
                    expiry_millis,
                    ..old.header
                },
                look(old),
            );
            Ok((
                seen.as_ref()
                    .map_or(Update::Keep, |_| header.put(&[old.data])),
                seen,
            ))
        };
        let found = self.change(key, decide).await?.ok();
        if let Some(Err(_)) = found {
            return Ok(found);
        }
        self.counters.add(Count::Touches, 1);
        self.counters
            .either(found.is_some(), Count::TouchHits, Count::TouchMisses);
        Ok(found)
    }

    /// Counts up, wrapping, or down, as far as zero. Gives the item's new number and header.
    pub async fn count(&self, key: &[u8], step: Step) -> Result<Verdict<(u64, Header)>> {
        let decide = |old: Option<Entry<'_>>| {
            let (number, header) = match (old, step.initial) {
                (None, None) => return Err(Unmet::NotFound),
                (None, Some((number, expiry_millis))) => {
                    (number, self.new_header(0, expiry_millis))
                }
                (Some(old), _) => {
                    // memcached calls an empty item no number, whatever its CAS value.
                    check_cas(&old, step.cas.filter(|_| !old.data.is_empty()))?;
                    let number = number_in(old.data).ok_or(Unmet::NotANumber)?;
                    let number = match step.is_increment {
                        true => number.wrapping_add(step.delta),
                        false => number.saturating_sub(step.delta),
                    };
                    let cas = new_cas(self.shard);
                    (number, Header { cas, ..old.header })
                }
            };
            let expiry_millis = step.expiry_millis.unwrap_or(header.expiry_millis);
            let header = Header {
                expiry_millis,
                ..header
            };
            Ok((
                header.put(&[number.to_string().as_bytes()]),
                (number, header),
            ))
        };
        let verdict = self.change(key, decide).await?;
        let is_hit = verdict != Err(Unmet::NotFound);
        match step.is_increment {
            true => self
                .counters
                .either(is_hit, Count::IncrHits, Count::IncrMisses),
            false => self
                .counters
                .either(is_hit, Count::DecrHits, Count::DecrMisses),
        }
        Ok(verdict)
    }
}
