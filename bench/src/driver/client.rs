//! A client takes batches from the generators and serves each request when it is due. When a client
//! ends, it sends its results to the main thread or fails the run.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_channel::{Receiver, Sender};
use futures_lite::future::{block_on, yield_now};
use futures_timer::Delay;

use super::batch::{Batch, BatchedRequest};
use super::calls::RequestCalls;
use super::check::CheckLevel;
use super::load::Pace;
use super::recorder::{LiveCounts, Recorder, RecorderAccess};
use super::state::RunState;
use super::target::TargetPool;
use super::window::InFlightWindow;

/// How many requests ahead a key's write history is prefetched.
const PREFETCH_DISTANCE: usize = 16;
/// A call that is served on the calling thread never yields, so a tokio task must yield by itself.
const REQUESTS_PER_YIELD: usize = 256;
/// A sleeping client wakes at least this often to check whether the run was stopped.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// A sleep tends to end late, which would count as latency. So a client wakes this much early, and
/// spins until the request is due.
const THREAD_SLEEP_MARGIN: Duration = Duration::from_micros(200);
const TASK_SLEEP_MARGIN: Duration = Duration::from_millis(1);

pub struct Client {
    pub number: usize,
    pub state: Arc<RunState>,
    pub batches: Receiver<Batch>,
    /// For each generator, the channel that returns its batches.
    pub returns: Vec<Sender<Batch>>,
    pub live: LiveCounts,
    /// Where to send the recorder at the end. `None` once it has been sent.
    pub results: Option<mpsc::Sender<Recorder>>,
}

impl Client {
    pub fn serve_on_a_thread<T: TargetPool + Send + 'static>(self, pools: Vec<T>) -> Result<()> {
        thread::Builder::new()
            .name("bench-client".into())
            .spawn(move || block_on(self.serve(pools)))
            .map(drop)
            .context("cannot start a client's thread: lower --clients")
    }

    /// Serves one request at a time.
    pub async fn serve<T: TargetPool>(self, pools: Vec<T>) {
        let mut recorder = Recorder::new(self.live.clone());
        let served = self.in_order_loop(&pools, &mut recorder).await;
        self.finish(served, recorder);
    }

    /// Serves up to `in_flight` requests at a time. With `keeps_order`, never two for one key.
    pub async fn serve_with_overlap<T: TargetPool>(
        self,
        pools: Vec<T>,
        in_flight: usize,
        keeps_order: bool,
    ) {
        let recorder = RefCell::new(Recorder::new(self.live.clone()));
        let served = self
            .overlapped_loop(&pools, &recorder, in_flight, keeps_order)
            .await;
        self.finish(served, recorder.into_inner());
    }

    async fn in_order_loop<T: TargetPool>(
        &self,
        pools: &[T],
        recorder: &mut Recorder,
    ) -> slabtier::Result<()> {
        let state = &*self.state;
        while let Some(batch) = self.next_batch(&mut *recorder).await {
            let mut now_nanos = state.now_nanos();
            for at in 0..batch.len() {
                if T::MUST_YIELD && at % REQUESTS_PER_YIELD == 0 {
                    tokio::task::yield_now().await;
                    now_nanos = state.now_nanos();
                }
                self.prefetch_history(&batch, at);
                if !matches!(state.pace, Pace::Closed) {
                    now_nanos = self.wait_until_due(batch.get(at), T::MAY_BLOCK).await;
                }
                if state.is_stopped() {
                    return Ok(());
                }
                recorder.start_request(now_nanos);
                let since_nanos = self.latency_start_nanos(batch.get(at), now_nanos);
                now_nanos =
                    RequestCalls::new(pools, state, batch.get(at), since_nanos, &mut *recorder)
                        .make()
                        .await?;
            }
            self.return_batch(batch);
        }
        Ok(())
    }

    async fn overlapped_loop<T: TargetPool>(
        &self,
        pools: &[T],
        recorder: &RefCell<Recorder>,
        in_flight: usize,
        keeps_order: bool,
    ) -> slabtier::Result<()> {
        let state = &*self.state;
        let mut window = InFlightWindow::new(
            in_flight,
            keeps_order,
            |(batch, at): (Rc<Batch>, usize)| async move {
                let (batched, now_nanos) = (batch.get(at), state.now_nanos());
                recorder.borrow_mut().start_request(now_nanos);
                RequestCalls::new(
                    pools,
                    state,
                    batched,
                    self.latency_start_nanos(batched, now_nanos),
                    recorder,
                )
                .make()
                .await?;
                Rc::into_inner(batch)
                    .into_iter()
                    .for_each(|batch| self.return_batch(batch));
                Ok(())
            },
        );
        'batches: while let Some(batch) = window.while_serving(self.next_batch(recorder)).await? {
            let len = batch.len();
            // The last request to end gives the batch back, so no other reference to it is kept.
            for (at, batch) in std::iter::repeat_n(Rc::new(batch), len).enumerate() {
                self.prefetch_history(&batch, at);
                let batched = batch.get(at);
                if !matches!(state.pace, Pace::Closed) {
                    window
                        .while_serving(self.wait_until_due(batched, false))
                        .await?;
                }
                if state.is_stopped() {
                    break 'batches;
                }
                window.start(batched.request.id, (batch, at)).await?;
            }
        }
        window.drain().await
    }

    /// Waits for the next batch, and records the wait as idle time. Returns `None` at the end.
    async fn next_batch(&self, mut recorder: impl RecorderAccess) -> Option<Batch> {
        let asked_at = self.state.now_nanos();
        recorder.with(|recorder| recorder.publish());
        let batch = self.batches.recv().await.ok()?;
        recorder.with(|recorder| {
            recorder.idle_nanos += self.state.now_nanos().saturating_sub(asked_at);
            if batch.is_measured {
                recorder.end_warmup_at(self.state.warmup_nanos);
            }
        });
        Some(batch)
    }

    /// Prefetches the write history of an upcoming request, so that a CPU cache miss on the history
    /// does not count as latency.
    #[inline]
    fn prefetch_history(&self, batch: &Batch, at: usize) {
        if self.state.check == CheckLevel::History && at + PREFETCH_DISTANCE < batch.len() {
            self.state
                .history
                .prefetch(batch.request(at + PREFETCH_DISTANCE).id);
        }
    }

    fn return_batch(&self, batch: Batch) {
        // The send fails only if the generator has ended, and then it needs no more batches.
        let _ = self.returns[batch.generator].try_send(batch);
    }

    /// The time from which a request that starts now is timed. In an open loop, that is its due
    /// time.
    #[inline]
    fn latency_start_nanos(&self, batched: BatchedRequest<'_>, now_nanos: u64) -> u64 {
        match self.state.pace {
            Pace::Open(_) => self.state.due_nanos(batched.due_nanos),
            Pace::Closed | Pace::Limited(_) => now_nanos,
        }
    }

    /// Waits until the request is due or the run is stopped, and returns the current time.
    async fn wait_until_due(&self, batched: BatchedRequest<'_>, may_block: bool) -> u64 {
        let due_nanos = self.state.due_nanos(batched.due_nanos);
        let margin = match self.state.pace {
            Pace::Open(_) if may_block => THREAD_SLEEP_MARGIN,
            Pace::Open(_) => TASK_SLEEP_MARGIN,
            Pace::Closed | Pace::Limited(_) => Duration::ZERO,
        };
        loop {
            let now_nanos = self.state.now_nanos();
            if now_nanos >= due_nanos || self.state.is_stopped() {
                return now_nanos;
            }
            let left = Duration::from_nanos(due_nanos - now_nanos);
            match (left.checked_sub(margin), may_block) {
                (Some(sleep), true) => thread::sleep(sleep.min(LONGEST_SLEEP)),
                (Some(sleep), false) => Delay::new(sleep.min(LONGEST_SLEEP)).await,
                (None, true) => thread::yield_now(),
                (None, false) => {
                    // The generator or the flush executor may be waiting for this processor.
                    thread::yield_now();
                    yield_now().await;
                }
            }
        }
    }

    fn finish(mut self, served: slabtier::Result<()>, recorder: Recorder) {
        if let Err(error) = served {
            self.state.fail(error.into());
        }
        recorder.publish();
        if let Some(results) = self.results.take() {
            let _ = results.send(recorder);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.results.is_some() {
            let number = self.number;
            self.state
                .fail(anyhow!("client {number} ended before its work did"));
        }
    }
}
