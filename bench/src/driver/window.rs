//! Serves one shard's requests with several in flight, so that flash reads overlap.
//! Requests start in order, and one waits for every earlier request with the same key.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use futures_util::future::try_join_all;
use slabtier::{Local, Result};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::batch::Batch;
use crate::value::Tally;
use crate::workload::{Op, Request};

pub struct Window {
    local: Local,
    workers: Vec<Worker>,
}

impl Window {
    pub fn new(local: Local, in_flight: usize) -> Self {
        Self {
            local,
            workers: (0..in_flight).map(|_| Worker::default()).collect(),
        }
    }

    pub async fn serve(&mut self, batch: &Batch) -> Result<()> {
        if let [worker] = self.workers.as_mut_slice() {
            for request in batch.iter() {
                worker.apply(&self.local, request).await?;
            }
            return Ok(());
        }
        let schedule = RefCell::new(Schedule::new(batch.iter()));
        let workers = self.workers.iter_mut().map(|worker| async {
            let mut finished = None;
            loop {
                let Some(request) = schedule.borrow_mut().next(finished) else {
                    return Ok(());
                };
                worker.apply(&self.local, request).await?;
                finished = Some(request.key);
            }
        });
        try_join_all(workers).await.map(drop)
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        self.workers
            .iter()
            .for_each(|worker| tally.add(worker.tally));
        tally
    }
}

/// Hands out requests so that no key is in flight twice.
struct Schedule<'a, I> {
    requests: I,
    /// Each key in flight, and the operations that came for it meanwhile.
    busy: HashMap<&'a [u8], VecDeque<Op>, Xxh3DefaultBuilder>,
}

impl<'a, I: Iterator<Item = Request<'a>>> Schedule<'a, I> {
    fn new(requests: I) -> Self {
        Self {
            requests,
            busy: HashMap::default(),
        }
    }

    /// The next request for a worker that has just `finished` one.
    fn next(&mut self, finished: Option<&'a [u8]>) -> Option<Request<'a>> {
        if let Some(key) = finished
            && let Entry::Occupied(mut waiting) = self.busy.entry(key)
        {
            match waiting.get_mut().pop_front() {
                Some(op) => return Some(Request { key, op }),
                None => waiting.remove(),
            };
        }
        for request in &mut self.requests {
            match self.busy.entry(request.key) {
                Entry::Occupied(mut waiting) => waiting.get_mut().push_back(request.op),
                Entry::Vacant(free) => {
                    free.insert(VecDeque::new());
                    return Some(request);
                }
            }
        }
        None
    }
}

#[derive(Default)]
struct Worker {
    buffer: Vec<u8>,
    tally: Tally,
}

impl Worker {
    async fn apply(&mut self, local: &Local, Request { key, op }: Request<'_>) -> Result<()> {
        let value = match op {
            Op::Remove => {
                self.tally.removes += 1;
                return local.remove(key).await;
            }
            Op::Insert(value) => value,
            Op::GetOrInsert(value) => {
                let found = local.get(key).await?;
                self.tally.check(value, found.as_deref());
                if found.is_some() {
                    return Ok(());
                }
                value
            }
        };
        let bytes = value.write(&mut self.buffer);
        self.tally.inserts += 1;
        self.tally.inserted_bytes += (key.len() + bytes.len()) as u64;
        local.insert(key, bytes).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_flight_holds_back_only_its_own_requests() {
        let keys: [&[u8]; 5] = [b"a", b"a", b"b", b"c", b"b"];
        let mut schedule = Schedule::new(keys.iter().map(|key| Request {
            key,
            op: Op::Remove,
        }));
        let mut next = |finished: Option<&'static str>| {
            schedule
                .next(finished.map(str::as_bytes))
                .map(|request| request.key[0])
        };
        assert_eq!(next(None), Some(b'a'));
        assert_eq!(next(None), Some(b'b'));
        assert_eq!(next(Some("b")), Some(b'c'));
        assert_eq!(next(Some("a")), Some(b'a'));
        assert_eq!(next(Some("a")), Some(b'b'));
        assert_eq!(next(Some("c")), None);
    }
}
