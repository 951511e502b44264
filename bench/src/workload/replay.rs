//! The workload of a trace. It reads the files one after another, repeats each row by its count,
//! and keeps a clock that never goes back.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Result, ensure};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::hash::mix_bits;
use super::stream::{KeyedRequest, Workload};
use crate::input::archive::is_stdin;
use crate::input::trace::{Record, TraceArgs, TraceFile, TraceFormat};
use crate::request::{Op, Request};

const DEFAULT_VALUE_BYTES: u32 = 100;
const DIGEST_BYTES: usize = 16;

/// What to replay, and how.
#[derive(Clone)]
pub struct ReplaySpec {
    /// The trace's files. There is at least one.
    pub files: Vec<PathBuf>,
    pub args: TraceArgs,
    /// The size of every value, which overrides the trace's sizes.
    pub value_bytes: Option<u32>,
    /// Whether to give all items one size, so that they share a size class and an eviction order.
    pub is_uniform: bool,
    /// Whether a get that misses is followed by an insert.
    pub inserts_after_miss: bool,
    /// The operation to use for the trace's sets.
    pub set: Op,
    pub ignores_counts: bool,
    /// Whether the replay starts again after the last file.
    pub repeats: bool,
    /// The share of the keys to keep.
    pub sample: f64,
    /// Each request is repeated for this many variants of its key, which is CacheBench's
    /// `ampFactor`.
    pub copies: u32,
}

impl ReplaySpec {
    pub fn new(files: Vec<PathBuf>, args: TraceArgs) -> Self {
        Self {
            files,
            args,
            value_bytes: None,
            is_uniform: false,
            inserts_after_miss: true,
            set: Op::Insert,
            ignores_counts: false,
            repeats: false,
            sample: 1.0,
            copies: 1,
        }
    }

    /// The length of all the files, unless one is a pipe or is missing.
    pub fn file_bytes(&self) -> Option<u64> {
        let len = |path: &PathBuf| {
            let file = fs::metadata(path).ok()?;
            (file.is_file() && !is_stdin(path)).then_some(file.len())
        };
        self.files.iter().map(len).sum()
    }
}

pub struct ReplayWorkload {
    replay: ReplaySpec,
    /// The index of the file that `trace` is reading.
    file: usize,
    trace: TraceFile,
    bytes_read: Arc<AtomicU64>,
    /// How many requests the current record has produced.
    emitted: u64,
    /// Whether this pass over the files has produced any request.
    has_emitted: bool,
    key: Vec<u8>,
    clock: ReplayClock,
}

impl ReplayWorkload {
    /// `bytes_read` counts the bytes that are read from the files.
    pub fn open(replay: ReplaySpec, bytes_read: Arc<AtomicU64>) -> Result<Self> {
        // Check the later files now, so that a missing one is not discovered after hours.
        for path in replay.files[1..].iter().filter(|path| !is_stdin(path)) {
            let name = path.display();
            ensure!(path.exists(), "{name}: cannot open the trace: no such file");
        }
        let trace = TraceFile::open(&replay.files[0], &replay.args, bytes_read.clone())?;
        Ok(Self {
            clock: ReplayClock::starting_at(trace.record()),
            replay,
            file: 0,
            trace,
            bytes_read,
            emitted: 0,
            has_emitted: false,
            key: Vec::new(),
        })
    }

    pub fn format(&self) -> TraceFormat {
        self.trace.format()
    }

    pub fn has_clock(&self) -> bool {
        self.trace.record().time_secs.is_some()
    }

    /// The length of every value, unless the trace gives each its own.
    pub fn value_bytes(&self) -> Option<u32> {
        let has_own = self.trace.record().value_bytes.is_some() && !self.replay.is_uniform;
        (self.replay.value_bytes).or((!has_own).then_some(DEFAULT_VALUE_BYTES))
    }

    /// The length of a key, or a guess at it.
    pub fn key_bytes(&self) -> usize {
        self.format().key_bytes().unwrap_or(DIGEST_BYTES)
    }

    fn requests_in_record(&self) -> u64 {
        let (record, replay) = (self.trace.record(), &self.replay);
        let is_sampled = replay.sample >= 1.0
            || (mix_bits(xxh3_64(&record.key)) as f64) < replay.sample * u64::MAX as f64;
        let count = if replay.ignores_counts {
            1
        } else {
            record.count
        };
        u64::from(is_sampled) * count * u64::from(replay.copies)
    }

    /// Moves to the next record, in the next file if necessary. Returns false at the end.
    fn advance(&mut self) -> Result<bool> {
        self.emitted = 0;
        if self.trace.advance()? {
            return Ok(true);
        }
        self.file = (self.file + 1) % self.replay.files.len();
        if self.file == 0 {
            ensure!(
                std::mem::take(&mut self.has_emitted),
                "no request is left of the trace: its counts are 0, or the sample is too small"
            );
            if !self.replay.repeats {
                return Ok(false);
            }
        }
        let path = &self.replay.files[self.file];
        self.trace = TraceFile::open(path, &self.replay.args, self.bytes_read.clone())?;
        self.clock.start_file(self.trace.record());
        Ok(true)
    }
}

impl Workload for ReplayWorkload {
    fn next_request(&mut self) -> Result<Option<KeyedRequest<'_>>> {
        while self.emitted == self.requests_in_record() {
            if !self.advance()? {
                return Ok(None);
            }
        }
        let (record, replay) = (self.trace.record(), &self.replay);
        self.key.clone_from(&record.key);
        if replay.copies > 1 {
            let copy = (self.emitted % u64::from(replay.copies)) as u32;
            self.key.extend_from_slice(&copy.to_be_bytes());
        }
        if replay.is_uniform && self.trace.format().key_bytes().is_none() {
            let digest = xxh3_128(&self.key).to_le_bytes();
            self.key.clear();
            self.key.extend_from_slice(&digest);
        }
        (self.emitted, self.has_emitted) = (self.emitted + 1, true);

        let narrow = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        let value_bytes = self.value_bytes();
        let op = match record.op {
            Op::GetOrInsert if !replay.inserts_after_miss => Op::Get,
            Op::Insert => replay.set,
            Op::Grow if value_bytes.is_some() => Op::Rewrite,
            op => op,
        };
        let value_bytes = value_bytes.or(record.value_bytes.map(narrow));
        Ok(Some(KeyedRequest {
            key: &self.key,
            request: Request {
                ttl_secs: narrow(record.ttl_secs),
                ..Request::new(op, xxh3_64(&self.key), value_bytes.unwrap_or(0))
            },
            time_secs: self.clock.read(record),
        }))
    }
}

/// Counts seconds since the first record. If a file starts earlier than the time already reached,
/// as a repeated file does, its times are shifted to start at that time.
struct ReplayClock {
    /// The time of the current file's first record, and this clock's reading at that record.
    anchor: (u64, u64),
    now_secs: u64,
}

impl ReplayClock {
    fn starting_at(first: &Record) -> Self {
        Self {
            anchor: (first.time_secs.unwrap_or(0), 0),
            now_secs: 0,
        }
    }

    fn start_file(&mut self, first: &Record) {
        self.anchor = (first.time_secs.unwrap_or(0), self.read(first));
    }

    fn read(&mut self, record: &Record) -> u64 {
        let since_anchor = record.time_secs.unwrap_or(0).saturating_sub(self.anchor.0);
        self.now_secs = self
            .now_secs
            .max(self.anchor.1.saturating_add(since_anchor));
        self.now_secs
    }
}
