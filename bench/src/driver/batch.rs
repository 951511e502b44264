//! A run of requests for one shard, packed so that handing it over costs no allocation per key.

use std::ops::Range;

use crate::workload::{Op, Request};

/// A shard finishes a batch before it starts the next, so this also bounds reordering.
const MAX_REQUESTS: usize = 1024;
/// Long keys end a batch early.
const MAX_KEYS_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Batch {
    keys: Vec<u8>,
    requests: Vec<(Range<usize>, Op)>,
}

impl Batch {
    pub fn push(&mut self, request: Request<'_>) {
        let start = self.keys.len();
        self.keys.extend_from_slice(request.key);
        self.requests.push((start..self.keys.len(), request.op));
    }

    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_REQUESTS || self.keys.len() >= MAX_KEYS_BYTES
    }

    pub fn iter(&self) -> impl Iterator<Item = Request<'_>> {
        self.requests.iter().map(|(key, op)| Request {
            key: &self.keys[key.clone()],
            op: *op,
        })
    }
}
