//! A batch of requests for one client. The client returns the batch to its generator, which fills
//! it again, so a run in its steady state allocates nothing.

use std::sync::Arc;

use super::check::ValuePattern;
use crate::request::Request;

/// A batch is full when its keys take this many bytes, however few requests it has.
const MAX_KEYS_BYTES: usize = 128 * 1024;

pub struct Batch {
    keys: Vec<u8>,
    entries: Vec<BatchEntry>,
    /// Supplies the values of these requests, except values too large for the cache.
    pub pattern: Arc<ValuePattern>,
    /// Whether these requests come after the warm-up's requests.
    pub is_measured: bool,
    /// The number of the generator to return this batch to.
    pub generator: usize,
}

struct BatchEntry {
    request: Request,
    key_start: u32,
    key_end: u32,
    due_nanos: u64,
}

/// A request in a batch, with everything that a client needs to serve it.
#[derive(Clone, Copy)]
pub struct BatchedRequest<'a> {
    pub key: &'a [u8],
    pub request: &'a Request,
    pub pattern: &'a ValuePattern,
    /// How long after the first request this one is due, in a run with a rate.
    pub due_nanos: u64,
}

impl Batch {
    pub fn new(generator: usize, pattern: Arc<ValuePattern>) -> Self {
        Self {
            keys: Vec::new(),
            entries: Vec::new(),
            pattern,
            is_measured: false,
            generator,
        }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], request: Request, due_nanos: u64) {
        let key_start = self.keys.len() as u32;
        self.keys.extend_from_slice(key);
        self.entries.push(BatchEntry {
            request,
            key_start,
            key_end: self.keys.len() as u32,
            due_nanos,
        });
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.entries.clear();
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.keys.len() >= MAX_KEYS_BYTES
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn request(&self, at: usize) -> &Request {
        &self.entries[at].request
    }

    #[inline]
    pub fn get(&self, at: usize) -> BatchedRequest<'_> {
        let entry = &self.entries[at];
        BatchedRequest {
            key: &self.keys[entry.key_start as usize..entry.key_end as usize],
            request: &entry.request,
            pattern: &self.pattern,
            due_nanos: entry.due_nanos,
        }
    }
}
