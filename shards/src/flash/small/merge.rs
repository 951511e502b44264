//! The flush executor's part in rewriting a run of buckets: each keeps what is current of its old
//! records, takes its new ones, and drops the oldest that do not fit.

use std::ops::Range;

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::buckets::{HEADER_BYTES, State};
use super::log::Batch;
use super::max_items;
use crate::events::Loss;
use crate::flash::SmallConfig;
use crate::flash::format::{self, ChecksumSeed};
use crate::flash::job::Outcome;
use crate::item::record::Record;
use crate::{KeyHash, KeyHasher};

const MAX_CHANGES: usize = 64;
/// A job ends early when it has dropped this many, which bounds the step that takes it in.
const MAX_DROPPED: usize = 512;

/// Where a merge gets its changes from.
pub(super) enum Source {
    /// Those that were staged for its one bucket: their hashes, and the hash and the length of
    /// each record among them.
    Staged {
        changed: Vec<KeyHash>,
        added: Records,
    },
    Log(Batch),
}

/// Encoded records, with the hash and the length of each.
#[derive(Default)]
pub(in crate::flash) struct Records {
    bytes: Vec<u8>,
    parts: Vec<(KeyHash, usize)>,
}

impl Records {
    fn clear(&mut self) {
        self.bytes.clear();
        self.parts.clear();
    }

    fn push(&mut self, hash: KeyHash, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
        self.parts.push((hash, encoded.len()));
    }
}

/// What became of one bucket.
#[derive(Clone, Copy)]
pub(super) struct Rewrite {
    /// How many new records it was given.
    pub added: usize,
    pub is_unreadable: bool,
    pub is_changed: bool,
}

/// The items that left their bucket without being changed.
#[derive(Default)]
pub(super) struct Dropped {
    pub items: Vec<(KeyHash, Loss)>,
    /// Their records, if they are wanted.
    pub records: Vec<u8>,
    wants_records: bool,
}

impl Dropped {
    fn push(&mut self, hash: KeyHash, encoded: &[u8], loss: Loss) {
        self.items.push((hash, loss));
        if self.wants_records {
            self.records.extend_from_slice(encoded);
        }
    }
}

pub(in crate::flash) struct Merge {
    /// The buckets to rewrite. If there are none, the job loads a segment of the log.
    pub(super) buckets: Range<u32>,
    /// That of the first, but for its generation.
    seal: ChecksumSeed,
    now_millis: u64,
    buf: IoBuf,
    bucket_bytes: usize,
    state_bytes: usize,
    pub(super) source: Source,
    /// The state of each bucket: first as it is, and then as it has become.
    states: Vec<u8>,
    /// The result, for as many of the buckets as the job got to.
    pub(super) rewrites: Vec<Rewrite>,
    pub(super) dropped: Dropped,
}

impl Merge {
    /// All the memory that one can come to hold.
    pub fn bytes(config: &SmallConfig, has_listener: bool) -> usize {
        let (bucket_bytes, state_bytes) = (config.bucket_bytes, HEADER_BYTES + config.filter_bytes);
        let (buckets, source_bytes, dropped) = match &config.log {
            // Runs of changed buckets are written from copies, each with its alignment.
            Some(log) => (
                log.merge_buckets,
                Batch::bytes(log, bucket_bytes) + log.merge_buckets * bucket_bytes,
                2 * MAX_DROPPED,
            ),
            None => (
                1,
                2 * bucket_bytes + MAX_CHANGES * 24,
                max_items(bucket_bytes),
            ),
        };
        let dropped_bytes = usize::from(has_listener) * 2 * buckets * bucket_bytes;
        buckets * (bucket_bytes + state_bytes + size_of::<Rewrite>())
            + PAGE_BYTES
            + source_bytes
            + dropped * size_of::<(KeyHash, Loss)>()
            + dropped_bytes
    }

    pub fn new(config: &SmallConfig, wants_records: bool) -> Self {
        let batch = |log| Source::Log(Batch::new(log, config.bucket_bytes, config.buckets));
        Self {
            buckets: 0..0,
            seal: ChecksumSeed::default(),
            now_millis: 0,
            buf: IoBuf::default(),
            bucket_bytes: config.bucket_bytes,
            state_bytes: HEADER_BYTES + config.filter_bytes,
            source: config.log.map(batch).unwrap_or(Source::Staged {
                changed: Vec::new(),
                added: Records::default(),
            }),
            states: Vec::new(),
            rewrites: Vec::new(),
            dropped: Dropped {
                wants_records,
                ..Dropped::default()
            },
        }
    }

    /// Readies it for `buckets`, which have `states`, and the first of which has `seal`.
    pub fn reset(
        &mut self,
        buckets: Range<u32>,
        seal: ChecksumSeed,
        states: &[u8],
        now_millis: u64,
    ) {
        (self.buckets, self.seal, self.now_millis) = (buckets, seal, now_millis);
        states.clone_into(&mut self.states);
        self.rewrites.clear();
        self.dropped.items.clear();
        self.dropped.records.clear();
        if let Source::Staged { changed, added } = &mut self.source {
            changed.clear();
            added.clear();
        }
    }

    /// Takes a staged change along, if there is room. `record` is empty for a tombstone.
    pub fn add_change(&mut self, hash: KeyHash, record: &[u8]) -> bool {
        let Source::Staged { changed, added } = &mut self.source else {
            return false;
        };
        let fits = changed.len() < MAX_CHANGES
            && added.bytes.len() + record.len() <= format::bucket_room_bytes(self.bucket_bytes);
        if fits {
            changed.push(hash);
            if !record.is_empty() {
                added.push(hash, record);
            }
        }
        fits
    }

    pub(super) fn state(&mut self, nth: usize) -> State<&mut [u8]> {
        State(&mut self.states[nth * self.state_bytes..][..self.state_bytes])
    }

    fn batch_to_load(&mut self) -> Option<&mut Batch> {
        match &mut self.source {
            Source::Log(batch) if self.buckets.is_empty() => Some(batch),
            _ => None,
        }
    }

    /// The buffer that this job reads into, and writes from.
    pub fn buffer(&mut self) -> &mut IoBuf {
        match &mut self.source {
            Source::Log(batch) if self.buckets.is_empty() => batch.buffer(),
            _ => &mut self.buf,
        }
    }

    /// Readies that buffer, and returns the address and the length of what it needs to be read.
    pub fn prepare_read(&mut self) -> Option<(u64, usize)> {
        if let Some(batch) = self.batch_to_load() {
            return batch.prepare_read();
        }
        if self.buf.len() < self.buckets.len() * self.bucket_bytes {
            self.buf = IoBuf::new(self.buckets.len() * self.bucket_bytes);
        }
        let mut states = self.states.chunks(self.state_bytes);
        let last = states.rposition(|state| State(state).items() > 0)?;
        Some((self.seal.address, (last + 1) * self.bucket_bytes))
    }

    /// Does the job, once its read is over. Returns the runs of the buffer that need writing,
    /// and the address that the buffer's start belongs at.
    pub fn apply(
        &mut self,
        hasher: &KeyHasher,
        scratch: &mut Records,
        outcome: &mut Outcome,
    ) -> (Vec<Range<usize>>, u64) {
        let (was_read, mut runs) = (outcome.was_read(), Vec::<Range<usize>>::new());
        if let Some(batch) = self.batch_to_load() {
            outcome.is_damaged = batch.load(was_read, hasher);
        }
        for nth in 0..self.buckets.len() {
            let rewrite = self.rewrite(nth, was_read, hasher, scratch);
            outcome.is_damaged |= was_read && rewrite.is_unreadable;
            self.rewrites.push(rewrite);
            let bytes = nth * self.bucket_bytes..(nth + 1) * self.bucket_bytes;
            match runs.last_mut() {
                _ if !rewrite.is_changed => {}
                Some(run) if run.end == bytes.start => run.end = bytes.end,
                _ => runs.push(bytes),
            }
            let Dropped { items, records, .. } = &self.dropped;
            if items.len() >= MAX_DROPPED || records.len() >= self.buf.len() {
                break;
            }
        }
        (runs, self.seal.address)
    }

    fn rewrite(
        &mut self,
        nth: usize,
        was_read: bool,
        hasher: &KeyHasher,
        kept: &mut Records,
    ) -> Rewrite {
        let mut state = State(&mut self.states[nth * self.state_bytes..][..self.state_bytes]);
        let page = &mut self.buf[nth * self.bucket_bytes..][..self.bucket_bytes];
        let mut seal = ChecksumSeed {
            generation: state.generation().into(),
            ..(self.seal).at(self.seal.address + (nth * self.bucket_bytes) as u64)
        };
        let old = match state.items() {
            0 => Some(&[][..]),
            _ => was_read
                .then(|| format::decode_bucket(page, seal))
                .flatten(),
        };
        let (is_unreadable, old) = (old.is_none(), old.unwrap_or_default());

        kept.clear();
        let (dropped, now_millis) = (&mut self.dropped, self.now_millis);
        let mut keep = |hash: KeyHash, encoded: &[u8]| {
            let expiry = Record::decode(encoded).and_then(|record| record.meta.expiry);
            match expiry.is_some_and(|expiry| expiry.is_due(now_millis)) {
                true => dropped.push(hash, encoded, Loss::Expired),
                false => kept.push(hash, encoded),
            }
        };
        for (record, encoded) in format::records(old) {
            let hash = record.key(hasher).hash;
            if !self.source.outdates(hash) {
                keep(hash, encoded);
            }
        }
        let mut added = 0;
        let bucket = self.buckets.start + nth as u32;
        self.source.take_records(bucket, |hash, encoded| {
            added += 1;
            keep(hash, encoded);
        });

        let (mut records, mut parts) = (&kept.bytes[..], &kept.parts[..]);
        while let [(hash, bytes), later @ ..] = parts
            && (records.len() > format::bucket_room_bytes(self.bucket_bytes)
                || parts.len() > max_items(self.bucket_bytes))
        {
            dropped.push(*hash, &records[..*bytes], Loss::FlashReclaimed);
            (records, parts) = (&records[*bytes..], later);
        }
        state.set_items(parts.iter().map(|&(hash, _)| hash));

        // An empty bucket is never read. A tombstone that the filter caused in error changes nothing.
        let is_changed = !records.is_empty() && records != old;
        if is_changed {
            state.set_generation(state.generation().wrapping_add(1));
            seal.generation = state.generation().into();
            format::encode_bucket(page, records, seal);
        }
        Rewrite {
            added,
            is_unreadable,
            is_changed,
        }
    }
}

impl Source {
    /// Whether what a bucket holds for `hash` is out of date.
    fn outdates(&self, hash: KeyHash) -> bool {
        match self {
            Self::Staged { changed, .. } => changed.contains(&hash),
            Self::Log(batch) => batch.outdates(hash),
        }
    }

    /// Shows `take` the new records of `bucket`, oldest first.
    fn take_records(&mut self, bucket: u32, mut take: impl FnMut(KeyHash, &[u8])) {
        match self {
            Self::Staged { added, .. } => {
                let records = added.parts.iter().zip(format::records(&added.bytes));
                records.for_each(|(&(hash, _), (_, encoded))| take(hash, encoded));
            }
            Self::Log(batch) => batch.take_records(bucket, take),
        }
    }
}
