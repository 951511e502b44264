//! memcached's atomic operations on one key, shared by the classic and the meta commands.

use slabtier::{Local, Result, Update};

use crate::counters::{Counter, ShardCounters};
use crate::entry::{Entry, Header, new_cas};

/// Runs one connection's operations against the cache, and counts them.
pub struct KeyOps<'a> {
    pub cache: Local,
    /// The shard whose core serves the connection.
    pub shard: usize,
    pub max_value_bytes: usize,
    pub counters: &'a ShardCounters,
}

#[derive(Clone, Copy, PartialEq)]
pub enum WriteMode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub mode: WriteMode,
    pub flags: u32,
    pub expiry_millis: Option<u64>,
    /// The CAS value that the item must have.
    pub cas: Option<u64>,
    /// If `cas` is older than the item's CAS value, store the data as stale instead of rejecting
    /// it.
    pub accepts_older_cas: bool,
    pub data: &'a [u8],
}

/// An `incr`, `decr` or `ma` command.
#[derive(Clone, Copy)]
pub struct Arithmetic {
    pub is_increment: bool,
    pub delta: u64,
    pub cas: Option<u64>,
    /// A new expiry time for the item. `None` keeps the old one, and `Some(None)` means never.
    pub expiry_millis: Option<Option<u64>>,
    /// The value and expiry time of the item to create if the key is absent.
    pub initial: Option<(u64, Option<u64>)>,
}

/// Why an operation left the key unchanged.
#[derive(Clone, Copy, PartialEq)]
pub enum Rejection {
    NotStored,
    Exists,
    NotFound,
    NotANumber,
}

pub type OpResult<T> = std::result::Result<T, Rejection>;

/// Parses the number at the start of `data`, which must be followed by white space or the end.
fn parse_number(data: &[u8]) -> Option<u64> {
    let token = data
        .trim_ascii_start()
        .split(u8::is_ascii_whitespace)
        .next()?;
    str::from_utf8(token).ok()?.parse().ok()
}

fn check_cas(old: &Entry<'_>, cas: Option<u64>) -> OpResult<()> {
    cas.is_none_or(|cas| cas == old.header.cas)
        .then_some(())
        .ok_or(Rejection::Exists)
}

impl KeyOps<'_> {
    pub fn new_header(&self, flags: u32, expiry_millis: Option<u64>) -> Header {
        Header {
            cas: new_cas(self.shard),
            flags,
            expiry_millis,
            ..Header::default()
        }
    }

    /// Atomically applies the update that `decide` chooses from the key's current entry, and
    /// returns the other value that `decide` returned.
    pub async fn update<T>(
        &self,
        key: &[u8],
        mut decide: impl FnMut(Option<Entry<'_>>) -> OpResult<(Update, T)>,
    ) -> Result<OpResult<T>> {
        let mut result = Err(Rejection::NotFound);
        let change = |old: Option<&[u8]>| {
            let update;
            (update, result) = match decide(old.and_then(Entry::decode)) {
                Ok((update, value)) => (update, Ok(value)),
                Err(rejection) => (Update::Keep, Err(rejection)),
            };
            update
        };
        // Boxed, because this large future would otherwise enlarge every connection's task.
        Box::pin(self.cache.update(key, change)).await?;
        Ok(result)
    }

    /// Runs a storage command, and returns the item's new CAS value.
    pub async fn write(&self, key: &[u8], write: Write<'_>) -> Result<OpResult<u64>> {
        let header = self.new_header(write.flags, write.expiry_millis);
        let result = match (write.mode, write.cas) {
            (WriteMode::Set, None) => {
                match header.store_or_remove(&[write.data]) {
                    Update::SetWithTtl(value, ttl) => {
                        self.cache.insert_with_ttl(key, value, ttl).await?
                    }
                    _ => self.cache.remove(key).await?,
                }
                Ok(())
            }
            _ => {
                self.update(key, |old| Ok((self.decide_write(write, header, old)?, ())))
                    .await?
            }
        };
        self.counters.add(Counter::Sets, 1);
        self.counters.add(Counter::Stored, result.is_ok().into());
        match (write.cas, result) {
            (None, _) => {}
            (Some(_), Err(Rejection::Exists)) => self.counters.add(Counter::CasConflicts, 1),
            (Some(_), _) => self.counters.record_hit_or_miss(
                result.is_ok(),
                Counter::CasHits,
                Counter::CasMisses,
            ),
        }
        Ok(result.map(|()| header.cas))
    }

    fn decide_write(
        &self,
        write: Write<'_>,
        new: Header,
        old: Option<Entry<'_>>,
    ) -> OpResult<Update> {
        let old = match (write.mode, old) {
            (WriteMode::Add, None) => return Ok(new.store_or_remove(&[write.data])),
            (WriteMode::Set | WriteMode::Replace, None) if write.cas.is_some() => {
                return Err(Rejection::NotFound);
            }
            (WriteMode::Add, Some(_)) | (_, None) => return Err(Rejection::NotStored),
            (_, Some(old)) => old,
        };
        let parts = match write.mode {
            WriteMode::Append => [old.data, write.data],
            WriteMode::Prepend => [write.data, old.data],
            _ if write.accepts_older_cas && write.cas.is_some_and(|cas| cas < old.header.cas) => {
                let stale = Header {
                    expiry_millis: old.header.expiry_millis,
                    is_stale: true,
                    is_claimed: old.header.is_claimed,
                    ..new
                };
                return Ok(stale.store_or_remove(&[write.data]));
            }
            _ => return check_cas(&old, write.cas).map(|()| new.store_or_remove(&[write.data])),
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
            .store_or_remove(&parts)
        })
        .ok_or(Rejection::NotStored)
    }

    /// Removes the item. If `mark_stale` is given, marks the item as stale instead, and sets the
    /// expiry time inside `mark_stale` if there is one.
    pub async fn delete(
        &self,
        key: &[u8],
        cas: Option<u64>,
        mark_stale: Option<Option<Option<u64>>>,
    ) -> Result<OpResult<()>> {
        let decide = |old: Option<Entry<'_>>| {
            let old = old.ok_or(Rejection::NotFound)?;
            check_cas(&old, cas)?;
            let mark = |expiry_millis: Option<Option<u64>>| Header {
                cas: new_cas(self.shard),
                expiry_millis: expiry_millis.unwrap_or(old.header.expiry_millis),
                is_stale: true,
                is_claimed: false,
                ..old.header
            };
            Ok((
                mark_stale.map_or(Update::Remove, |expiry| {
                    mark(expiry).store_or_remove(&[old.data])
                }),
                (),
            ))
        };
        let result = self.update(key, decide).await?;
        self.counters.record_hit_or_miss(
            result.is_ok(),
            Counter::DeleteHits,
            Counter::DeleteMisses,
        );
        Ok(result)
    }

    /// Calls `inspect` on the item and, unless that fails, sets the item's expiry time. Returns the
    /// result of `inspect`, or `None` if the key is absent.
    pub async fn touch<T, E>(
        &self,
        key: &[u8],
        expiry_millis: Option<u64>,
        inspect: impl Fn(Entry<'_>) -> Result<T, E>,
    ) -> Result<Option<Result<T, E>>> {
        let decide = |old: Option<Entry<'_>>| {
            let old = old.ok_or(Rejection::NotFound)?;
            let (header, inspected) = (
                Header {
                    expiry_millis,
                    ..old.header
                },
                inspect(old),
            );
            Ok((
                inspected
                    .as_ref()
                    .map_or(Update::Keep, |_| header.store_or_remove(&[old.data])),
                inspected,
            ))
        };
        let found = self.update(key, decide).await?.ok();
        if let Some(Err(_)) = found {
            return Ok(found);
        }
        self.counters.add(Counter::Touches, 1);
        self.counters
            .record_hit_or_miss(found.is_some(), Counter::TouchHits, Counter::TouchMisses);
        Ok(found)
    }

    /// Increments the item's number with wrap-around, or decrements it no further than zero.
    /// Returns the new number and header.
    pub async fn arithmetic(
        &self,
        key: &[u8],
        arithmetic: Arithmetic,
    ) -> Result<OpResult<(u64, Header)>> {
        let decide = |old: Option<Entry<'_>>| {
            let (number, header) = match (old, arithmetic.initial) {
                (None, None) => return Err(Rejection::NotFound),
                (None, Some((number, expiry_millis))) => {
                    (number, self.new_header(0, expiry_millis))
                }
                (Some(old), _) => {
                    // memcached reports an empty item as non-numeric without checking its CAS
                    // value.
                    check_cas(&old, arithmetic.cas.filter(|_| !old.data.is_empty()))?;
                    let number = parse_number(old.data).ok_or(Rejection::NotANumber)?;
                    let number = match arithmetic.is_increment {
                        true => number.wrapping_add(arithmetic.delta),
                        false => number.saturating_sub(arithmetic.delta),
                    };
                    let cas = new_cas(self.shard);
                    (number, Header { cas, ..old.header })
                }
            };
            let expiry_millis = arithmetic.expiry_millis.unwrap_or(header.expiry_millis);
            let header = Header {
                expiry_millis,
                ..header
            };
            Ok((
                header.store_or_remove(&[number.to_string().as_bytes()]),
                (number, header),
            ))
        };
        let result = self.update(key, decide).await?;
        let is_hit = result != Err(Rejection::NotFound);
        match arithmetic.is_increment {
            true => {
                self.counters
                    .record_hit_or_miss(is_hit, Counter::IncrHits, Counter::IncrMisses)
            }
            false => {
                self.counters
                    .record_hit_or_miss(is_hit, Counter::DecrHits, Counter::DecrMisses)
            }
        }
        Ok(result)
    }
}
