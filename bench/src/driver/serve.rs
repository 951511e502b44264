//! Turns one request into calls on the cache, and times, counts and checks each of them.

use std::time::Duration;

use slabtier::{ErrorKind, Result};

use super::batch::Order;
use super::meter::{Kind, Meter, Metered};
use super::shared::Shared;
use super::target::Target;
use crate::check::{self, Check, KeyHistory, Write};
use crate::tally::Tally;
use crate::workload::Op;

/// The calls of one request.
pub struct Calls<'a, T, M> {
    target: &'a T,
    history: Option<&'a KeyHistory>,
    shared: &'a Shared,
    order: Order<'a>,
    /// One reading of the clock ends a call and starts the next.
    since_nanos: u64,
    meter: M,
}

impl<'a, T: Target, M: Metered> Calls<'a, T, M> {
    /// The first call is timed from `since_nanos`.
    #[inline]
    pub fn new(
        pools: &'a [T],
        shared: &'a Shared,
        order: Order<'a>,
        since_nanos: u64,
        meter: M,
    ) -> Self {
        Self {
            target: &pools[usize::from(order.request.pool)],
            history: shared.history.of(order.request.id),
            shared,
            order,
            since_nanos,
            meter,
        }
    }

    /// Returns the time when the last call ended.
    #[inline]
    pub async fn make(&mut self) -> Result<u64> {
        let request = self.order.request;
        let insert = match request.op {
            Op::Get | Op::GetOrInsert | Op::AppendTail => {
                let is_hit = self.get().await?;
                (!is_hit && request.op != Op::Get).then_some(Op::Insert)
            }
            Op::Insert | Op::InsertIfAbsent | Op::Replace => Some(request.op),
            Op::Grow | Op::Rewrite => self.update().await.map(|()| None)?,
            Op::CouldExist => self.probe().await.map(|()| None)?,
            Op::Remove => self.remove().await.map(|()| None)?,
        };
        let append = (request.op == Op::AppendTail).then_some(Op::AppendTail);
        // One place that awaits a write lets the compiler inline it.
        let mut writes = (insert.or(append), insert.and(append));
        while let Some(op) = writes.0 {
            self.write(op).await?;
            writes = (writes.1, None);
        }
        Ok(self.since_nanos)
    }

    /// Ends a call.
    #[inline]
    fn record(&mut self, kind: Kind, count: impl FnOnce(&mut Tally)) {
        let now_nanos = self.shared.now_nanos();
        let nanos = now_nanos.saturating_sub(self.since_nanos);
        self.since_nanos = now_nanos;
        self.meter.with(|meter: &mut Meter| {
            meter.time(kind, nanos);
            count(&mut meter.tally);
        });
    }

    /// True for a hit.
    #[inline]
    async fn get(&mut self) -> Result<bool> {
        let oldest = self.history.map(KeyHistory::oldest);
        let Some((kind, item)) = self.target.get(self.order.key).await? else {
            self.record(Kind::Miss, |tally| tally.gets += 1);
            return Ok(false);
        };
        self.record(kind, |tally| {
            tally.gets += 1;
            tally.hits += 1;
        });
        if self.shared.check != Check::None {
            let versions = oldest.zip(self.history.map(KeyHistory::newest));
            if !check::is_right(self.order.pattern, self.order.request, versions, &item) {
                self.meter.with(|meter| meter.tally.wrong_values += 1);
            }
            // The check is no part of the next call.
            self.since_nanos = self.shared.now_nanos();
        }
        Ok(true)
    }

    #[inline]
    async fn write(&mut self, op: Op) -> Result<()> {
        let Order { key, request, .. } = self.order;
        let len = match op {
            Op::AppendTail => request.tail_bytes as usize,
            _ => request.value_bytes as usize,
        };
        let ttl = (request.ttl_secs > 0).then(|| Duration::from_secs(request.ttl_secs.into()));
        let write = self.start_write();
        let has_written = match self.order.pattern.value(request.id, len, write.version) {
            Some(value) => unless_refused(self.target.write(op, key, value, ttl).await)?,
            // The cache would refuse it, and remove its key.
            None => self.target.remove(key).await.map(|()| None)?,
        };
        self.record(Kind::Write, |tally| match op {
            Op::AppendTail => count_write(tally, |tally| &mut tally.appends, has_written, len),
            _ => count_write(
                tally,
                |tally| &mut tally.inserts,
                has_written,
                key.len() + len,
            ),
        });
        self.end_write(write, has_written != Some(false));
        Ok(())
    }

    /// Only traces do this, and their keys have no history.
    async fn update(&mut self) -> Result<()> {
        let Order {
            key,
            request,
            pattern,
            ..
        } = self.order;
        let added = match request.op {
            Op::Grow => request.value_bytes as usize,
            _ => 0,
        };
        let has_written = if added <= pattern.longest() {
            let change = move |len: usize| pattern.to_vec(request.id, len + added);
            unless_refused(self.target.update(key, change).await)?
        } else {
            self.target.remove(key).await.map(|()| None)?
        };
        self.record(Kind::Write, |tally| {
            count_write(tally, |tally| &mut tally.appends, has_written, added);
        });
        Ok(())
    }

    async fn probe(&mut self) -> Result<()> {
        self.target.could_exist(self.order.key).await?;
        self.meter.with(|meter| meter.tally.probes += 1);
        self.since_nanos = self.shared.now_nanos();
        Ok(())
    }

    #[inline]
    async fn remove(&mut self) -> Result<()> {
        let write = self.start_write();
        self.target.remove(self.order.key).await?;
        self.record(Kind::Write, |tally| tally.removes += 1);
        self.end_write(write, true);
        Ok(())
    }

    #[inline]
    fn start_write(&self) -> Write {
        self.history
            .map(|history| history.start_write(self.shared.are_keys_shared))
            .unwrap_or_default()
    }

    #[inline]
    fn end_write(&self, write: Write, has_replaced: bool) {
        if let Some(history) = self.history {
            history.end_write(write, has_replaced, self.shared.are_keys_shared);
        }
    }
}

/// `None` for a write that the cache refused. That removes its key, and the run goes on.
#[inline]
fn unless_refused(written: Result<bool>) -> Result<Option<bool>> {
    match written {
        Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Pinned) => Ok(None),
        written => written.map(Some),
    }
}

#[inline]
fn count_write(
    tally: &mut Tally,
    calls: impl FnOnce(&mut Tally) -> &mut u64,
    has_written: Option<bool>,
    bytes: usize,
) {
    *calls(tally) += 1;
    match has_written {
        Some(true) => tally.inserted_bytes += bytes as u64,
        Some(false) => {}
        None => tally.failed_writes += 1,
    }
}
