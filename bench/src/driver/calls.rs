//! Turns one request into calls on the cache, and times, counts and checks each of them.

use std::time::Duration;

use slabtier::{ErrorKind, Result};

use super::batch::BatchedRequest;
use super::check::{self, CheckLevel, KeyHistory, PendingWrite};
use super::counts::OpCounts;
use super::recorder::{CallKind, Recorder, RecorderAccess};
use super::state::RunState;
use super::target::TargetPool;
use crate::request::Op;

/// Makes the calls of one request. For example, a get that misses may be followed by an insert.
pub struct RequestCalls<'a, T, M> {
    target: &'a T,
    history: Option<&'a KeyHistory>,
    state: &'a RunState,
    batched: BatchedRequest<'a>,
    /// When the current call started. One reading of the clock ends a call and starts the next.
    since_nanos: u64,
    recorder: M,
}

impl<'a, T: TargetPool, M: RecorderAccess> RequestCalls<'a, T, M> {
    /// The first call is timed from `since_nanos`.
    #[inline]
    pub fn new(
        pools: &'a [T],
        state: &'a RunState,
        batched: BatchedRequest<'a>,
        since_nanos: u64,
        recorder: M,
    ) -> Self {
        Self {
            target: &pools[usize::from(batched.request.pool)],
            history: state.history.of(batched.request.id),
            state,
            batched,
            since_nanos,
            recorder,
        }
    }

    /// Makes the calls, and returns the time when the last one ended.
    #[inline]
    pub async fn make(&mut self) -> Result<u64> {
        let request = self.batched.request;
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
        // All writes are awaited in this one place, so that the compiler inlines `write`.
        let mut writes = (insert.or(append), insert.and(append));
        while let Some(op) = writes.0 {
            self.write(op).await?;
            writes = (writes.1, None);
        }
        Ok(self.since_nanos)
    }

    /// Records the latency of the call that has just ended, and lets `count` update the counts.
    #[inline]
    fn record(&mut self, kind: CallKind, count: impl FnOnce(&mut OpCounts)) {
        let now_nanos = self.state.now_nanos();
        let nanos = now_nanos.saturating_sub(self.since_nanos);
        self.since_nanos = now_nanos;
        self.recorder.with(|recorder: &mut Recorder| {
            recorder.time(kind, nanos);
            count(&mut recorder.counts);
        });
    }

    /// Gets the key and checks the value. Returns true for a hit.
    #[inline]
    async fn get(&mut self) -> Result<bool> {
        let oldest = self.history.map(KeyHistory::oldest);
        let Some((kind, item)) = self.target.get(self.batched.key).await? else {
            self.record(CallKind::Miss, |counts| counts.gets += 1);
            return Ok(false);
        };
        self.record(kind, |counts| {
            counts.gets += 1;
            counts.hits += 1;
        });
        if self.state.check != CheckLevel::None {
            let versions = oldest.zip(self.history.map(KeyHistory::newest));
            if !check::is_valid_value(self.batched.pattern, self.batched.request, versions, &item) {
                self.recorder
                    .with(|recorder| recorder.counts.wrong_values += 1);
            }
            // Restart the clock, so that the check is not timed as part of the next call.
            self.since_nanos = self.state.now_nanos();
        }
        Ok(true)
    }

    #[inline]
    async fn write(&mut self, op: Op) -> Result<()> {
        let BatchedRequest { key, request, .. } = self.batched;
        let len = match op {
            Op::AppendTail => request.tail_bytes as usize,
            _ => request.value_bytes as usize,
        };
        let ttl = (request.ttl_secs > 0).then(|| Duration::from_secs(request.ttl_secs.into()));
        let write = self.start_write();
        let has_written = match self.batched.pattern.value(request.id, len, write.version) {
            Some(value) => unless_refused(self.target.write(op, key, value, ttl).await)?,
            // The value is too large for the cache. A refused write removes its key, so do that.
            None => self.target.remove(key).await.map(|()| None)?,
        };
        self.record(CallKind::Write, |counts| match op {
            Op::AppendTail => count_write(counts, |counts| &mut counts.appends, has_written, len),
            _ => count_write(
                counts,
                |counts| &mut counts.inserts,
                has_written,
                key.len() + len,
            ),
        });
        self.end_write(write, has_written != Some(false));
        Ok(())
    }

    /// Rewrites or lengthens a value. Only traces do this, so there is no history to update.
    async fn update(&mut self) -> Result<()> {
        let BatchedRequest {
            key,
            request,
            pattern,
            ..
        } = self.batched;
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
        self.record(CallKind::Write, |counts| {
            count_write(counts, |counts| &mut counts.appends, has_written, added);
        });
        Ok(())
    }

    async fn probe(&mut self) -> Result<()> {
        self.target.could_exist(self.batched.key).await?;
        self.recorder.with(|recorder| recorder.counts.probes += 1);
        self.since_nanos = self.state.now_nanos();
        Ok(())
    }

    #[inline]
    async fn remove(&mut self) -> Result<()> {
        let write = self.start_write();
        self.target.remove(self.batched.key).await?;
        self.record(CallKind::Write, |counts| counts.removes += 1);
        self.end_write(write, true);
        Ok(())
    }

    #[inline]
    fn start_write(&self) -> PendingWrite {
        self.history
            .map(|history| history.start_write(self.state.are_keys_shared))
            .unwrap_or_default()
    }

    #[inline]
    fn end_write(&self, write: PendingWrite, has_replaced: bool) {
        if let Some(history) = self.history {
            history.end_write(write, has_replaced, self.state.are_keys_shared);
        }
    }
}

/// Turns the error of a write that the cache refused into `None`, so that the run continues. The
/// cache has removed the key.
#[inline]
fn unless_refused(written: Result<bool>) -> Result<Option<bool>> {
    match written {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::TooLarge | ErrorKind::Pinned | ErrorKind::NoSpace
            ) =>
        {
            Ok(None)
        }
        written => written.map(Some),
    }
}

#[inline]
fn count_write(
    counts: &mut OpCounts,
    calls: impl FnOnce(&mut OpCounts) -> &mut u64,
    has_written: Option<bool>,
    bytes: usize,
) {
    *calls(counts) += 1;
    match has_written {
        Some(true) => counts.inserted_bytes += bytes as u64,
        Some(false) => {}
        None => counts.failed_writes += 1,
    }
}
