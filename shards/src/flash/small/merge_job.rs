//! The job that rewrites a run of buckets, as the flush executor runs it. Each bucket keeps its old
//! records that are still current, gains its new records, and drops the oldest if they do not all
//! fit. An old record that has been read counts as the newest.

use std::ops::Range;

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::buckets::{BucketState, HitMask, hit_bit, state_bytes};
use super::log::PartitionSnapshot;
use super::rehash::Rehash;
use crate::events::Loss;
use crate::flash::config::SmallConfig;
use crate::flash::engine::{JobOutcome, JobRead, JobWrites};
use crate::flash::format::{self, ChecksumSeed, max_bucket_items};
use crate::item::record::Record;
use crate::{KeyHash, KeyHasher};

/// The most staged changes that one job takes.
const MAX_CHANGES: usize = 64;
/// A job ends early when it has dropped this many items, which bounds the shard's work on the
/// result.
const MAX_DROPPED_ITEMS: usize = 512;

/// Where a merge gets its changes from.
enum MergeSource {
    /// The staged changes of the job's one bucket.
    Staged {
        /// The hashes of all the changes, including tombstones.
        changed: Vec<KeyHash>,
        added: RecordList,
    },
    /// A closed partition of the log.
    Log(PartitionSnapshot),
}

/// Encoded records, with the hash and the length of each.
#[derive(Default)]
pub(in crate::flash) struct RecordList {
    bytes: Vec<u8>,
    parts: Vec<(KeyHash, usize)>,
}

impl RecordList {
    fn clear(&mut self) {
        self.bytes.clear();
        self.parts.clear();
    }

    fn push(&mut self, hash: KeyHash, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
        self.parts.push((hash, encoded.len()));
    }
}

/// What a job did to one bucket.
#[derive(Clone, Copy)]
pub(super) struct BucketResult {
    /// How many new records the bucket was given, including any that were then dropped.
    pub added_items: usize,
    /// The size of the records that the bucket has now.
    pub record_bytes: usize,
    /// The old records were lost to a failed read or a bad checksum.
    pub is_unreadable: bool,
    /// The bucket must be written.
    pub is_changed: bool,
}

/// The items that a job dropped because they had expired or did not fit.
#[derive(Default)]
struct DroppedItems {
    items: Vec<(KeyHash, Loss)>,
    /// Their encoded records, if a listener needs them.
    records: Vec<u8>,
    wants_records: bool,
}

impl DroppedItems {
    fn push(&mut self, hash: KeyHash, encoded: &[u8], loss: Loss) {
        self.items.push((hash, loss));
        if self.wants_records {
            self.records.extend_from_slice(encoded);
        }
    }
}

pub(in crate::flash) struct MergeJob {
    /// The buckets to rewrite. If the range is empty, the job loads a segment of the log instead.
    buckets: Range<u32>,
    /// The checksum seed of the first bucket. Each bucket's own generation is in `states`.
    seed: ChecksumSeed,
    now_millis: u64,
    buf: IoBuf,
    bucket_bytes: usize,
    state_bytes: usize,
    source: MergeSource,
    /// A copy of each bucket's state, which the job updates.
    states: Vec<u8>,
    hits: Vec<HitMask>,
    /// Has the old records if `is_move`. Otherwise they are in the buckets themselves.
    rehash: Rehash,
    is_move: bool,
    has_executed: bool,
    results: Vec<BucketResult>,
    dropped: DroppedItems,
}

impl MergeJob {
    /// The most memory that one job can use.
    pub fn bytes(config: &SmallConfig, has_listener: bool) -> usize {
        let (bucket_bytes, state_bytes) = (config.bucket_bytes, state_bytes(config));
        let (buckets, source_bytes, dropped) = match &config.log {
            // Runs of changed buckets are written from aligned copies.
            Some(log) => (
                log.merge_buckets,
                PartitionSnapshot::bytes(log, bucket_bytes) + log.merge_buckets * bucket_bytes,
                2 * MAX_DROPPED_ITEMS,
            ),
            None => (
                1,
                2 * bucket_bytes + MAX_CHANGES * 24,
                max_bucket_items(bucket_bytes),
            ),
        };
        let dropped_bytes = usize::from(has_listener) * 2 * buckets * bucket_bytes;
        buckets * (bucket_bytes + state_bytes + size_of::<BucketResult>())
            + PAGE_BYTES
            + source_bytes
            + dropped * size_of::<(KeyHash, Loss)>()
            + dropped_bytes
    }

    pub fn new(config: &SmallConfig, wants_records: bool) -> Self {
        let snapshot = |log| MergeSource::Log(PartitionSnapshot::new(log, config.bucket_bytes));
        Self {
            buckets: 0..0,
            seed: ChecksumSeed::default(),
            now_millis: 0,
            buf: IoBuf::default(),
            bucket_bytes: config.bucket_bytes,
            state_bytes: state_bytes(config),
            source: config.log.map(snapshot).unwrap_or(MergeSource::Staged {
                changed: Vec::new(),
                added: RecordList::default(),
            }),
            states: Vec::new(),
            hits: Vec::new(),
            rehash: Rehash::default(),
            is_move: false,
            has_executed: false,
            results: Vec::new(),
            dropped: DroppedItems {
                wants_records,
                ..DroppedItems::default()
            },
        }
    }

    /// Prepares the job to rewrite `buckets`, which lie side by side. `seed` is that of the first bucket.
    /// Each bucket must then be [added](Self::add_bucket).
    pub fn reset(&mut self, buckets: Range<u32>, seed: ChecksumSeed, now_millis: u64) {
        (self.buckets, self.seed, self.now_millis) = (buckets, seed, now_millis);
        (self.is_move, self.has_executed) = (false, false);
        self.states.clear();
        self.hits.clear();
        self.results.clear();
        self.dropped.items.clear();
        self.dropped.records.clear();
        if let MergeSource::Staged { changed, added } = &mut self.source {
            changed.clear();
            added.clear();
        }
    }

    /// Gives the job the `state` and the `hits` of its next bucket.
    pub(super) fn add_bucket(&mut self, state: &[u8], hits: HitMask) {
        self.states.extend_from_slice(state);
        self.hits.push(hits);
    }

    /// Makes the job's buckets those of a new run, which start empty in `generation`. Returns the source of
    /// their old records, for the caller to [reset](Rehash::reset).
    pub(super) fn start_move(&mut self, generation: u16) -> &mut Rehash {
        self.is_move = true;
        self.states.resize(self.buckets.len() * self.state_bytes, 0);
        self.hits.resize(self.buckets.len(), 0);
        (0..self.buckets.len()).for_each(|nth| self.state_mut(nth).set_generation(generation));
        &mut self.rehash
    }

    /// The source of the old records, if the job moves them to a new run.
    pub(super) fn rehash(&self) -> Option<&Rehash> {
        self.is_move.then_some(&self.rehash)
    }

    /// Adds a staged change. False if the job has no room for it. `record` is empty for a
    /// tombstone.
    pub fn add_change(&mut self, hash: KeyHash, record: &[u8]) -> bool {
        let MergeSource::Staged { changed, added } = &mut self.source else {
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

    pub fn buckets(&self) -> Range<u32> {
        self.buckets.clone()
    }

    /// One result for each bucket that the job reached, from the first.
    pub(super) fn results(&self) -> &[BucketResult] {
        &self.results
    }

    /// The hash of each dropped item and the cause, with the record if the job keeps records.
    pub fn dropped_items(&self) -> impl Iterator<Item = (KeyHash, Loss, Option<Record<'_>>)> {
        let mut records = format::records(&self.dropped.records).map(|(record, _)| record);
        (self.dropped.items.iter()).map(move |&(hash, loss)| (hash, loss, records.next()))
    }

    /// The job's copy of the log partition, unless it merges staged changes.
    pub(super) fn snapshot_mut(&mut self) -> Option<&mut PartitionSnapshot> {
        match &mut self.source {
            MergeSource::Log(snapshot) => Some(snapshot),
            MergeSource::Staged { .. } => None,
        }
    }

    /// The job's copy of the state of its `nth` bucket.
    pub(super) fn state_mut(&mut self, nth: usize) -> BucketState<&mut [u8]> {
        BucketState(&mut self.states[nth * self.state_bytes..][..self.state_bytes])
    }

    /// The snapshot, if this job loads a segment into it.
    fn snapshot_to_load(&mut self) -> Option<&mut PartitionSnapshot> {
        let is_load = self.buckets.is_empty();
        self.snapshot_mut().filter(|_| is_load)
    }

    /// The buffer that this job reads into and writes from.
    pub fn buffer(&mut self) -> &mut IoBuf {
        match &mut self.source {
            MergeSource::Log(snapshot) if self.buckets.is_empty() => snapshot.buffer(),
            _ if self.is_move && !self.has_executed => &mut self.rehash.buf,
            _ => &mut self.buf,
        }
    }

    /// Prepares the buffer, and returns the reads. There are none if the buckets are empty or the segment's pages are lost.
    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        if let Some(snapshot) = self.snapshot_to_load() {
            return snapshot.prepare_read();
        }
        if self.buf.len() < self.buckets.len() * self.bucket_bytes {
            self.buf = IoBuf::new(self.buckets.len() * self.bucket_bytes);
        }
        if self.is_move {
            return self.rehash.prepare_read();
        }
        let mut states = self.states.chunks(self.state_bytes);
        let last = states.rposition(|state| BucketState(state).items() > 0);
        last.map_or_else(Vec::new, |last| {
            JobRead::prefix(self.seed.address, (last + 1) * self.bucket_bytes)
        })
    }

    /// Loads the segment or rewrites the buckets, after the read.
    pub fn execute(
        &mut self,
        hasher: &KeyHasher,
        scratch: &mut RecordList,
        outcome: &mut JobOutcome,
    ) -> JobWrites {
        let (was_read, mut ranges) = (outcome.was_read(), Vec::<Range<usize>>::new());
        if let Some(snapshot) = self.snapshot_to_load() {
            outcome.is_damaged = snapshot.load(was_read, hasher);
        }
        self.has_executed = true;
        if self.is_move {
            outcome.is_damaged = self.rehash.load(was_read, self.buckets.start, hasher);
        }
        for nth in 0..self.buckets.len() {
            let result = self.rewrite_bucket(nth, was_read, hasher, scratch);
            outcome.is_damaged |= was_read && result.is_unreadable;
            self.results.push(result);
            let bytes = nth * self.bucket_bytes..(nth + 1) * self.bucket_bytes;
            match ranges.last_mut() {
                _ if !result.is_changed => {}
                Some(range) if range.end == bytes.start => range.end = bytes.end,
                _ => ranges.push(bytes),
            }
            let DroppedItems { items, records, .. } = &self.dropped;
            if items.len() >= MAX_DROPPED_ITEMS || records.len() >= self.buf.len() {
                break;
            }
        }
        JobWrites::Ranges {
            address: self.seed.address,
            ranges,
        }
    }

    fn rewrite_bucket(
        &mut self,
        nth: usize,
        was_read: bool,
        hasher: &KeyHasher,
        kept: &mut RecordList,
    ) -> BucketResult {
        let mut state = BucketState(&mut self.states[nth * self.state_bytes..][..self.state_bytes]);
        let page = &mut self.buf[nth * self.bucket_bytes..][..self.bucket_bytes];
        let mut seed = ChecksumSeed {
            generation: state.generation().into(),
            ..self.seed.offset_by(nth * self.bucket_bytes)
        };
        let old = match state.items() {
            0 => Some(&[][..]),
            _ => was_read
                .then(|| format::decode_bucket(page, seed))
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
        let (bucket, hits, mut added_items) = (self.buckets.start + nth as u32, self.hits[nth], 0);
        for wants_hit in [false, true] {
            let is_wanted = |place: usize| (hits & hit_bit(place, state.items()) != 0) == wants_hit;
            let own = (format::records(old).enumerate())
                .take_while(|_| !wants_hit || hits != 0)
                .filter(|(place, _)| is_wanted(*place))
                .map(|(_, (record, encoded))| (record.key(hasher).hash, encoded));
            let moved = (self
                .is_move
                .then(|| self.rehash.records_of(bucket, wants_hit)))
            .into_iter()
            .flatten();
            for (hash, encoded) in own
                .chain(moved)
                .filter(|(hash, _)| !self.source.overrides(*hash))
            {
                keep(hash, encoded);
            }
            if !wants_hit {
                self.source.take_records(bucket, |hash, encoded| {
                    added_items += 1;
                    keep(hash, encoded);
                });
            }
        }
        // Only reordering the records is not worth a write.
        let is_reordered =
            hits != 0 && added_items == 0 && kept.bytes.len() == old.len() && !old.is_empty();
        if is_reordered {
            return BucketResult {
                added_items,
                record_bytes: old.len(),
                is_unreadable,
                is_changed: false,
            };
        }

        let (mut records, mut parts) = (&kept.bytes[..], &kept.parts[..]);
        while let [(hash, bytes), later @ ..] = parts
            && (records.len() > format::bucket_room_bytes(self.bucket_bytes)
                || parts.len() > max_bucket_items(self.bucket_bytes))
        {
            dropped.push(*hash, &records[..*bytes], Loss::FlashReclaimed);
            (records, parts) = (&records[*bytes..], later);
        }
        state.set_items(parts.iter().map(|&(hash, _)| hash));

        // An empty bucket is never read, so it need not be written. A tombstone that came from a
        // false positive of the filter changes nothing.
        let is_changed = !records.is_empty() && records != old;
        if is_changed {
            state.set_generation(state.generation().wrapping_add(1));
            seed.generation = state.generation().into();
            format::encode_bucket(page, records, seed);
        }
        BucketResult {
            added_items,
            record_bytes: records.len(),
            is_unreadable,
            is_changed,
        }
    }
}

impl MergeSource {
    /// Whether a change makes the bucket's own record for `hash` out of date.
    fn overrides(&self, hash: KeyHash) -> bool {
        match self {
            Self::Staged { changed, .. } => changed.contains(&hash),
            Self::Log(snapshot) => snapshot.overrides(hash),
        }
    }

    /// Calls `take` for each new record of `bucket`, oldest first.
    fn take_records(&mut self, bucket: u32, mut take: impl FnMut(KeyHash, &[u8])) {
        match self {
            Self::Staged { added, .. } => {
                let records = added.parts.iter().zip(format::records(&added.bytes));
                records.for_each(|(&(hash, _), (_, encoded))| take(hash, encoded));
            }
            Self::Log(snapshot) => snapshot.take_records(bucket, take),
        }
    }
}
