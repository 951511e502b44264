//! Reading and changing parts of a value. The writes are collected, and then committed in one step: in
//! place where a chunk is not pinned, and to a copy where it is.
//!
//! A value that grows past one piece becomes a chain, so that a change costs only the pieces that it touches.

use std::ops::Range;
use std::time::Duration;

use super::transaction::{CurrentItem, ItemBytes, Txn};
use crate::call::{Blocked, CallError, Failure};
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta};
use crate::raw::{ChunkRef, Flag, LocalValue, SharedValue};
use crate::structured::{ValueReader, ValueWriter};
use crate::tiers::Change;

/// The writes of one attempt, in order.
#[derive(Default)]
struct PendingWrites {
    bytes: Vec<u8>,
    /// For each write, its offset in the value and its range in `bytes`.
    runs: Vec<(usize, Range<usize>)>,
}

impl PendingWrites {
    /// Applies the writes to `window`, which holds the value from `offset` on.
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

/// A key's value as an array of bytes. The value of an absent key is empty.
pub struct Editor<'t, 'a> {
    txn: &'t mut Txn<'a>,
    item: Option<CurrentItem>,
    /// The length before any write.
    stored_len: usize,
    /// The length with the writes so far.
    len: usize,
    writes: PendingWrites,
    /// The piece that was last found in DRAM.
    recent: Option<(u32, ChunkRef)>,
}

impl<'t, 'a> Editor<'t, 'a> {
    /// Runs `change` on the value of the transaction's key, and commits what it writes. A write to an
    /// absent key stores a new item, with `ttl`.
    pub fn run<T>(
        txn: &'t mut Txn<'a>,
        ttl: Option<Duration>,
        change: impl FnOnce(&mut Self) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let item = txn.item()?;
        let len_of = |item: &CurrentItem| {
            item.chain
                .map_or(txn.bytes_of(&item.bytes).len(), |chain| chain.len)
        };
        let len = item.as_ref().map_or(0, len_of);
        let mut editor = Self {
            txn,
            item,
            stored_len: len,
            len,
            writes: PendingWrites::default(),
            recent: None,
        };
        let result = change(&mut editor)?;
        if !editor.writes.runs.is_empty() {
            editor.commit(ttl)?;
        }
        Ok(result)
    }
}

impl ValueReader for Editor<'_, '_> {
    type Error = CallError;

    fn size(&self) -> usize {
        self.len
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> Result<(), CallError> {
        let stored = self.stored_len.saturating_sub(offset).min(out.len());
        match &self.item {
            Some(CurrentItem {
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
            Some(item) if stored > 0 => {
                out[..stored].copy_from_slice(&self.txn.bytes_of(&item.bytes)[offset..][..stored])
            }
            _ => {}
        }
        self.writes.apply(offset, out);
        Ok(())
    }
}

impl ValueWriter for Editor<'_, '_> {
    fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), CallError> {
        if offset > self.len {
            return Err(CallError::Failed(Failure::OutOfBounds(self.len)));
        }
        let (writes, config) = (&mut self.writes, &self.txn.tiers.config);
        self.len = self.len.max(offset + bytes.len());
        if self.len + self.txn.key.bytes.len() > self.txn.tiers.max_item_bytes(self.txn.key.pool)
            || writes.bytes.len() + bytes.len() > config.max_edit_bytes()
        {
            return Err(CallError::Failed(Failure::TooLarge));
        }
        writes
            .runs
            .push((offset, writes.bytes.len()..writes.bytes.len() + bytes.len()));
        writes.bytes.extend_from_slice(bytes);
        Ok(())
    }
}

/// One piece that a commit changes.
struct PieceChange {
    nth: u32,
    /// The piece's old bytes. The pin keeps them from being evicted to make room for other pieces.
    base: Option<LocalValue>,
    /// The piece's chunk, if that can be written in place.
    in_place: Option<ChunkRef>,
}

impl Editor<'_, '_> {
    /// Whether the key has an item.
    pub fn exists(&self) -> bool {
        self.item.is_some()
    }

    /// The chunk of a piece in DRAM, or `None` if the call has fetched the piece from flash.
    fn find_piece(&mut self, chain: Manifest, nth: u32) -> Result<Option<ChunkRef>, CallError> {
        if let Some((_, chunk)) = self.recent.filter(|recent| recent.0 == nth) {
            return Ok(Some(chunk));
        }
        if self.txn.state.chain.get(nth).is_some() {
            return Ok(None);
        }
        let key = self.txn.tiers.piece_key(self.txn.key.pool, chain.id, nth);
        let Some(chunk) = self.txn.tiers.dram.find(key.key()) else {
            // Promoting the piece may evict any chunk, so the attempt starts over with the piece pinned.
            self.txn.fetch_piece(&key, nth)?;
            return Err(Blocked::Yield.into());
        };
        self.txn.touch(chunk, key.key().hash);
        self.recent = Some((nth, chunk));
        Ok(Some(chunk))
    }

    fn fetched_piece(&self, nth: u32) -> &SharedValue {
        self.txn
            .state
            .chain
            .get(nth)
            .expect("the piece has been fetched")
    }

    fn piece(&mut self, chain: Manifest, nth: u32) -> Result<&[u8], CallError> {
        Ok(match self.find_piece(chain, nth)? {
            Some(chunk) => self.txn.tiers.dram.arena().value(chunk),
            None => self.fetched_piece(nth),
        })
    }

    fn commit(mut self, ttl: Option<Duration>) -> Result<(), CallError> {
        self.txn.begin_write()?;
        let tiers = &mut *self.txn.tiers;
        let expiry =
            (self.item.as_ref()).map_or_else(|| tiers.expiry_after(ttl), |item| item.meta.expiry);
        let meta = tiers.new_meta(expiry);
        let is_chain = self.item.as_ref().is_some_and(|item| item.chain.is_some());
        let unpinned = tiers
            .dram
            .find_unheld(self.txn.key)
            .filter(|_| self.len == self.stored_len);
        if let Some(chunk) = unpinned.filter(|_| !is_chain) {
            let replaced = tiers.dram.modify(
                chunk,
                meta,
                Some(|value: &mut [u8]| self.writes.apply(0, value)),
            );
            self.txn.commit_edit(Some(replaced), None);
        } else if is_chain || self.len > tiers.config.piece_bytes() {
            self.commit_chain(Meta {
                kind: Kind::Chain,
                ..meta
            })?;
        } else {
            let mut value = vec![0; self.len];
            self.read(0, &mut value)?;
            let replaced = self.txn.tiers.store(self.txn.key, &value, meta)?;
            self.txn.commit_edit(replaced, None);
        }
        self.txn.tiers.events().counters.inserts.add(1);
        Ok(())
    }

    fn commit_chain(&mut self, meta: Meta) -> Result<(), CallError> {
        let earlier = self.item.as_ref().and_then(|item| item.chain);
        let revision = self.txn.tiers.next_serial();
        let chain = Manifest {
            id: earlier.map_or_else(
                || *self.txn.state.new_chain_id.get_or_insert(revision),
                |chain| chain.id,
            ),
            revision,
            len: self.len,
            piece_bytes: earlier.map_or(self.txn.tiers.config.piece_bytes(), |chain| {
                chain.piece_bytes
            }),
        };
        let manifest_in_place = self
            .txn
            .tiers
            .dram
            .find_unheld(self.txn.key)
            .filter(|_| earlier.is_some());
        let item = self.item.as_ref().map(|item| self.txn.pin(&item.bytes));
        let changes = self.list_changes(chain, earlier)?;
        self.reserve_memory(chain, meta, &changes, manifest_in_place.is_some())?;

        // Nothing fails from here on.
        let Txn {
            tiers, state, key, ..
        } = &mut *self.txn;
        for PieceChange {
            nth,
            base,
            in_place,
        } in changes
        {
            let (piece_key, offset) = (
                tiers.piece_key(key.pool, chain.id, nth),
                nth as usize * chain.piece_bytes,
            );
            let replaced = match in_place {
                Some(chunk) => {
                    drop(base);
                    Some(tiers.dram.modify(
                        chunk,
                        tiers.dram.arena().meta(chunk),
                        Some(|piece: &mut [u8]| self.writes.apply(offset, piece)),
                    ))
                }
                None => {
                    let mut copy = state
                        .reserved
                        .remove(&Some(nth))
                        .expect("its memory was reserved");
                    let whole = item.as_deref().filter(|_| earlier.is_none());
                    let from = base
                        .as_deref()
                        .or(whole.and_then(|whole| whole.get(offset..)))
                        .unwrap_or_default();
                    let (kept, rest) = copy.split_at_mut(from.len().min(chain.piece_bytes));
                    kept.copy_from_slice(&from[..kept.len()]);
                    rest.fill(0);
                    self.writes.apply(offset, &mut copy);
                    tiers
                        .dram
                        .publish(piece_key.key(), copy, Meta::piece_of(key.hash))
                }
            };
            let change = Change {
                replaced,
                ..Change::default()
            };
            tiers.commit(piece_key.key(), change, None);
        }
        drop(item);
        let write_manifest = |value: &mut [u8]| value.copy_from_slice(&chain.encode());
        let replaced = match manifest_in_place {
            Some(chunk) => Some(tiers.dram.modify(chunk, meta, Some(write_manifest))),
            None => {
                let mut copy = state
                    .reserved
                    .remove(&None)
                    .expect("its memory was reserved");
                write_manifest(&mut copy);
                tiers.dram.publish(*key, copy, meta)
            }
        };
        self.txn.commit_edit(replaced, Some(chain));
        Ok(())
    }

    /// The pieces that the writes touch, or all pieces if the value is not a chain yet.
    fn list_changes(
        &mut self,
        chain: Manifest,
        earlier: Option<Manifest>,
    ) -> Result<Vec<PieceChange>, CallError> {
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
                return Ok(PieceChange {
                    nth,
                    base: None,
                    in_place: None,
                });
            };
            let chunk = self.find_piece(earlier, nth)?;
            let in_place = chunk.filter(|&chunk| !self.txn.tiers.dram.arena().is_held(chunk));
            let place = chunk.map_or_else(
                || ItemBytes::Pinned(self.fetched_piece(nth).clone()),
                ItemBytes::Chunk,
            );
            let base = Some(self.txn.pin(&place));
            Ok(PieceChange {
                nth,
                base,
                in_place,
            })
        };
        touched.into_iter().map(change).collect()
    }

    /// Reserves a chunk and an index slot for each piece, and for the manifest, that cannot be written in place.
    fn reserve_memory(
        &mut self,
        chain: Manifest,
        meta: Meta,
        changes: &[PieceChange],
        is_manifest_in_place: bool,
    ) -> Result<(), CallError> {
        let Txn {
            tiers, state, key, ..
        } = &mut *self.txn;
        let copies = changes
            .iter()
            .filter(|change| change.in_place.is_none())
            .map(|change| Some(change.nth));
        for part in copies.chain((!is_manifest_in_place).then_some(None)) {
            let piece_key = part.map(|nth| tiers.piece_key(key.pool, chain.id, nth));
            let (key, bytes, meta) = match &piece_key {
                Some(piece_key) => (piece_key.key(), chain.piece_bytes, Meta::piece_of(key.hash)),
                None => (*key, Manifest::BYTES, meta),
            };
            let (dram, lower) = (&mut tiers.dram, &mut tiers.lower);
            if !state
                .reserved
                .get(&part)
                .is_some_and(|chunk| dram.draft_fits(chunk, key.bytes, bytes, meta))
            {
                state
                    .reserved
                    .insert(part, dram.draft(key, bytes, meta, lower)?);
            }
            dram.prepare_publish(key, meta.kind, lower)?;
        }
        // Making room in the index evicts even pinned items.
        let item = self.item.as_ref().and_then(|item| match item.bytes {
            ItemBytes::Chunk(chunk) => Some(chunk),
            ItemBytes::Pinned(_) => None,
        });
        let header = |chunk: ChunkRef| tiers.dram.arena().header(chunk);
        let mut in_place = changes.iter().filter_map(|change| change.in_place);
        let are_live = (in_place.clone().chain(item)).all(|chunk| header(chunk).is(Flag::Live));
        // Making room may also have found that a direct reader has pinned a piece, besides our own pin.
        match are_live && in_place.all(|chunk| header(chunk).has_one_pin()) {
            true => Ok(()),
            false => Err(Blocked::Yield.into()),
        }
    }
}
