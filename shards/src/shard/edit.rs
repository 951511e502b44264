//! Reading and changing parts of a value. Writes are collected, and then committed in one step:
//! in place where nobody holds the chunk, and to a copy where somebody does.
//!
//! A value that grows past one piece becomes a chain, so that no change costs more than the
//! pieces that it touches.

use std::ops::Range;
use std::time::Duration;

use super::txn::{Head, Source as Place};
use super::{Blocked, Failure, Stop, Txn};
use crate::LocalValue;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta};
use crate::raw::{ChunkRef, Flag};
use crate::structured::{Sink, Source};

/// The writes of one attempt, in order.
#[derive(Default)]
struct Writes {
    bytes: Vec<u8>,
    /// The offset in the value, and the place in `bytes`.
    runs: Vec<(usize, Range<usize>)>,
}

impl Writes {
    /// Applies them to `window`, which is the value from `offset` on.
    fn apply(&self, offset: usize, window: &mut [u8]) {
        for (start, run) in &self.runs {
            let (from, to) = (
                offset.max(*start),
                (offset + window.len()).min(start + run.len()),
            );
            if from < to {
                window[from - offset..to - offset]
                    .copy_from_slice(&self.bytes[run.clone()][from - start..to - start]);
            }
        }
    }
}

/// A key's value as an array of bytes. That of an absent key is empty.
pub struct Editor<'t, 'a> {
    txn: &'t mut Txn<'a>,
    head: Option<Head>,
    /// The length before any write, and now.
    stored_len: usize,
    len: usize,
    writes: Writes,
    /// The piece that was last found in DRAM.
    recent: Option<(u32, ChunkRef)>,
}

impl<'a> Txn<'a> {
    /// Runs `change` on the key's value and commits what it writes. A write to an absent key
    /// stores a new item, with `ttl`.
    pub fn edit<T>(
        &mut self,
        ttl: Option<Duration>,
        change: impl FnOnce(&mut Editor<'_, 'a>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let head = self.head()?;
        let len_of = |head: &Head| {
            head.chain
                .map_or(self.bytes_of(&head.source).len(), |chain| chain.len)
        };
        let len = head.as_ref().map_or(0, len_of);
        let mut editor = Editor {
            txn: self,
            head,
            stored_len: len,
            len,
            writes: Writes::default(),
            recent: None,
        };
        let result = change(&mut editor)?;
        if !editor.writes.runs.is_empty() {
            editor.commit(ttl)?;
        }
        Ok(result)
    }
}

impl Source for Editor<'_, '_> {
    type Error = Stop;

    fn size(&self) -> usize {
        self.len
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> Result<(), Stop> {
        let stored = self.stored_len.saturating_sub(offset).min(out.len());
        match &self.head {
            Some(Head {
                chain: Some(chain), ..
            }) => {
                let (chain, mut done) = (*chain, 0);
                while done < stored {
                    let at = offset + done;
                    let run = &self.piece(chain, (at / chain.piece_bytes) as u32)?
                        [at % chain.piece_bytes..];
                    let len = run.len().min(stored - done);
                    out[done..done + len].copy_from_slice(&run[..len]);
                    done += len;
                }
            }
            Some(head) if stored > 0 => {
                out[..stored].copy_from_slice(&self.txn.bytes_of(&head.source)[offset..][..stored])
            }
            _ => {}
        }
        self.writes.apply(offset, out);
        Ok(())
    }
}

impl Sink for Editor<'_, '_> {
    fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Stop> {
        if offset > self.len {
            return Err(Stop::Failed(Failure::OutOfBounds(self.len)));
        }
        let (writes, config) = (&mut self.writes, &self.txn.shard.config);
        self.len = self.len.max(offset + bytes.len());
        if self.len + self.txn.key.bytes.len() > self.txn.shard.max_item_bytes(self.txn.key.pool)
            || writes.bytes.len() + bytes.len() > config.max_edit_bytes()
        {
            return Err(Stop::Failed(Failure::TooLarge));
        }
        writes
            .runs
            .push((offset, writes.bytes.len()..writes.bytes.len() + bytes.len()));
        writes.bytes.extend_from_slice(bytes);
        Ok(())
    }
}

/// One piece that a commit changes.
struct Change {
    nth: u32,
    /// What it starts from. Holding that keeps it from being evicted to make room for the others.
    base: Option<LocalValue>,
    /// Its chunk, if that can be written in place.
    in_place: Option<ChunkRef>,
}

impl Editor<'_, '_> {
    /// Whether the key has an item.
    pub fn exists(&self) -> bool {
        self.head.is_some()
    }

    /// The chunk of a piece in DRAM, or `None` once the session has the piece.
    fn find_piece(&mut self, chain: Manifest, nth: u32) -> Result<Option<ChunkRef>, Stop> {
        if let Some((_, chunk)) = self.recent.filter(|recent| recent.0 == nth) {
            return Ok(Some(chunk));
        }
        if self.txn.session.pieces.contains_key(&nth) {
            return Ok(None);
        }
        let key = self.txn.shard.piece_key(self.txn.key.pool, chain.id, nth);
        let Some(chunk) = self.txn.shard.dram.find(key.key()) else {
            // Bringing it back may evict anything, so the attempt starts over, holding the piece.
            self.txn.fetch_piece(&key, nth)?;
            return Err(Blocked::Briefly.into());
        };
        self.txn.touch(chunk, key.key().hash);
        self.recent = Some((nth, chunk));
        Ok(Some(chunk))
    }

    fn piece(&mut self, chain: Manifest, nth: u32) -> Result<&[u8], Stop> {
        Ok(match self.find_piece(chain, nth)? {
            Some(chunk) => self.txn.shard.dram.arena().value(chunk),
            None => &self.txn.session.pieces[&nth],
        })
    }

    fn commit(mut self, ttl: Option<Duration>) -> Result<(), Stop> {
        self.txn.begin_write()?;
        let shard = &mut *self.txn.shard;
        let meta = Meta {
            kind: Kind::Whole,
            expiry: self
                .head
                .as_ref()
                .map_or_else(|| shard.expiry_after(ttl), |head| head.meta.expiry),
            version: shard.next_version(),
        };
        let is_chain = self.head.as_ref().is_some_and(|head| head.chain.is_some());
        let unheld = shard
            .dram
            .find_unheld(self.txn.key)
            .filter(|_| self.len == self.stored_len);
        if let Some(chunk) = unheld.filter(|_| !is_chain) {
            let old = shard.dram.modify(
                chunk,
                meta,
                Some(|value: &mut [u8]| self.writes.apply(0, value)),
            );
            self.txn.end_write(Some(old), None, None);
        } else if is_chain || self.len > shard.config.piece_bytes() {
            self.commit_chain(Meta {
                kind: Kind::Chain,
                ..meta
            })?;
        } else {
            let mut value = vec![0; self.len];
            self.read(0, &mut value)?;
            let old = self.txn.store(&value, meta)?;
            self.txn.end_write(old, None, None);
        }
        self.txn.shard.events.counters.inserts.add(1);
        Ok(())
    }

    fn commit_chain(&mut self, meta: Meta) -> Result<(), Stop> {
        let earlier = self.head.as_ref().and_then(|head| head.chain);
        let revision = self.txn.shard.next_serial();
        let chain = Manifest {
            id: earlier.map_or_else(
                || *self.txn.session.new_chain_id.get_or_insert(revision),
                |chain| chain.id,
            ),
            revision,
            len: self.len,
            piece_bytes: earlier.map_or(self.txn.shard.config.piece_bytes(), |chain| {
                chain.piece_bytes
            }),
        };
        let head_in_place = self
            .txn
            .shard
            .dram
            .find_unheld(self.txn.key)
            .filter(|_| earlier.is_some());
        let head = self.head.as_ref().map(|head| self.txn.hold(&head.source));
        let changes = self.list_changes(chain, earlier)?;
        self.take_memory(chain, meta, &changes, head_in_place.is_some())?;

        // Nothing fails from here on.
        let Txn {
            shard,
            session,
            key,
            ..
        } = &mut *self.txn;
        for Change {
            nth,
            base,
            in_place,
        } in changes
        {
            let (piece_key, offset) = (
                shard.piece_key(key.pool, chain.id, nth),
                nth as usize * chain.piece_bytes,
            );
            let old = match in_place {
                Some(chunk) => {
                    drop(base);
                    Some(shard.dram.modify(
                        chunk,
                        Meta::PIECE,
                        Some(|piece: &mut [u8]| self.writes.apply(offset, piece)),
                    ))
                }
                None => {
                    let mut copy = session
                        .spares
                        .remove(&Some(nth))
                        .expect("its memory was taken");
                    let whole = head.as_deref().filter(|_| earlier.is_none());
                    let from = base
                        .as_deref()
                        .or(whole.and_then(|whole| whole.get(offset..)))
                        .unwrap_or_default();
                    let (kept, rest) = copy.split_at_mut(from.len().min(chain.piece_bytes));
                    kept.copy_from_slice(&from[..kept.len()]);
                    rest.fill(0);
                    self.writes.apply(offset, &mut copy);
                    shard.dram.publish(piece_key.key(), copy, Meta::PIECE)
                }
            };
            shard.outdate(piece_key.key(), old, None);
        }
        drop(head);
        let write_manifest = |value: &mut [u8]| value.copy_from_slice(&chain.encode());
        let old = match head_in_place {
            Some(chunk) => Some(shard.dram.modify(chunk, meta, Some(write_manifest))),
            None => {
                let mut copy = session.spares.remove(&None).expect("its memory was taken");
                write_manifest(&mut copy);
                shard.dram.publish(*key, copy, meta)
            }
        };
        self.txn.end_write(old, Some(chain), None);
        Ok(())
    }

    /// The pieces that the writes touch; or all, for a value that is not a chain yet.
    fn list_changes(
        &mut self,
        chain: Manifest,
        earlier: Option<Manifest>,
    ) -> Result<Vec<Change>, Stop> {
        let pieces_of = |(offset, run): &(usize, Range<usize>)| {
            (offset / chain.piece_bytes) as u32
                ..(offset + run.len()).div_ceil(chain.piece_bytes) as u32
        };
        let mut touched: Vec<u32> = match earlier {
            Some(_) => self.writes.runs.iter().flat_map(pieces_of).collect(),
            None => (0..chain.count()).collect(),
        };
        touched.sort_unstable();
        touched.dedup();
        let change = |nth: u32| {
            let Some(earlier) = earlier.filter(|earlier| nth < earlier.count()) else {
                return Ok(Change {
                    nth,
                    base: None,
                    in_place: None,
                });
            };
            let chunk = self.find_piece(earlier, nth)?;
            let in_place = chunk.filter(|&chunk| !self.txn.shard.dram.arena().is_held(chunk));
            let place = chunk.map_or_else(
                || Place::Copy(self.txn.session.pieces[&nth].clone()),
                Place::Chunk,
            );
            let base = Some(self.txn.hold(&place));
            Ok(Change {
                nth,
                base,
                in_place,
            })
        };
        touched.into_iter().map(change).collect()
    }

    /// Gets a chunk and a place in the index for all that cannot be written in place.
    fn take_memory(
        &mut self,
        chain: Manifest,
        meta: Meta,
        changes: &[Change],
        is_head_in_place: bool,
    ) -> Result<(), Stop> {
        let Txn {
            shard,
            session,
            key,
            ..
        } = &mut *self.txn;
        let copies = changes
            .iter()
            .filter(|change| change.in_place.is_none())
            .map(|change| Some(change.nth));
        for part in copies.chain((!is_head_in_place).then_some(None)) {
            let piece_key = part.map(|nth| shard.piece_key(key.pool, chain.id, nth));
            let (key, bytes, meta) = match &piece_key {
                Some(piece_key) => (piece_key.key(), chain.piece_bytes, Meta::PIECE),
                None => (*key, Manifest::BYTES, meta),
            };
            let (dram, mut lower) = shard.tiers();
            if !session
                .spares
                .get(&part)
                .is_some_and(|spare| dram.draft_fits(spare, key.bytes, bytes, meta))
            {
                session
                    .spares
                    .insert(part, dram.draft(key, bytes, meta, &mut lower)?);
            }
            dram.prepare_publish(key, meta.kind, &mut lower)?;
        }
        // Making room in the index evicts even what is held.
        let head = self.head.as_ref().and_then(|head| match head.source {
            Place::Chunk(chunk) => Some(chunk),
            Place::Copy(_) => None,
        });
        let header = |chunk: ChunkRef| shard.dram.arena().header(chunk);
        let mut in_place = changes.iter().filter_map(|change| change.in_place);
        let are_live = (in_place.clone().chain(head)).all(|chunk| header(chunk).is(Flag::Live));
        // Making room may also have found a reader's pin on a piece, beside that of its change.
        match are_live && in_place.all(|chunk| header(chunk).has_one_pin()) {
            true => Ok(()),
            false => Err(Blocked::Briefly.into()),
        }
    }
}
