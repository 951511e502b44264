//! A run of requests for one client. It goes back to its generator to be filled again, so a run
//! in its stride allocates nothing.

use std::sync::Arc;

use crate::check::Pattern;
use crate::workload::Request;

/// Long keys end a batch early.
const MAX_KEYS_BYTES: usize = 128 * 1024;

pub struct Batch {
    keys: Vec<u8>,
    entries: Vec<Entry>,
    /// Has the values of all these requests, but for those that the cache would refuse.
    pub pattern: Arc<Pattern>,
    /// Whether these requests come after those of the warm-up.
    pub is_warm: bool,
    pub generator: usize,
}

struct Entry {
    request: Request,
    key_start: u32,
    key_end: u32,
    due_nanos: u64,
}

/// A request, with all that serving it needs.
#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub key: &'a [u8],
    pub request: &'a Request,
    pub pattern: &'a Pattern,
    /// How long after the first request this one is due, in a run with a rate.
    pub due_nanos: u64,
}

impl Batch {
    pub fn new(generator: usize, pattern: Arc<Pattern>) -> Self {
        Self {
            keys: Vec::new(),
            entries: Vec::new(),
            pattern,
            is_warm: false,
            generator,
        }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], request: Request, due_nanos: u64) {
        let key_start = self.keys.len() as u32;
        self.keys.extend_from_slice(key);
        self.entries.push(Entry {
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
    pub fn order(&self, at: usize) -> Order<'_> {
        let entry = &self.entries[at];
        Order {
            key: &self.keys[entry.key_start as usize..entry.key_end as usize],
            request: &entry.request,
            pattern: &self.pattern,
            due_nanos: entry.due_nanos,
        }
    }
}
