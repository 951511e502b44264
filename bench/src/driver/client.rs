//! A client takes batches from the generators and serves their requests, each when it is due.
//! However it ends, the watcher hears of it.

use std::cell::RefCell;

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_channel::{Receiver, Sender};
use futures_lite::future::{block_on, yield_now};
use futures_timer::Delay;

use super::batch::{Batch, Order};
use super::load::Pace;
use super::meter::{LiveTally, Meter, Metered};
use super::serve::Calls;
use super::shared::Shared;
use super::target::Target;
use super::window;
use crate::check::Check;

const LOOK_AHEAD: usize = 16;
/// Calls that are served on the calling thread never wait, so a tokio task gives way by itself.
const REQUESTS_PER_YIELD: usize = 256;
/// A sleeper looks this often whether the run was stopped.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// Sleeps end late, which would count as latency. So they end this much early, and the client
/// spins for the rest.
const THREAD_SLEEP_MARGIN: Duration = Duration::from_micros(200);
const TASK_SLEEP_MARGIN: Duration = Duration::from_millis(1);

pub struct Client {
    pub number: usize,
    pub shared: Arc<Shared>,
    pub batches: Receiver<Batch>,
    /// Where batches go back to, for each generator.
    pub returns: Vec<Sender<Batch>>,
    pub live: LiveTally,
    /// `None` once the meter has been handed in.
    pub results: Option<mpsc::Sender<Meter>>,
}

impl Client {
    pub fn work_on_a_thread<T: Target + Send + 'static>(self, pools: Vec<T>) -> Result<()> {
        thread::Builder::new()
            .name("bench-client".into())
            .spawn(move || block_on(self.work(pools)))
            .map(drop)
            .context("cannot start a client's thread: lower --clients")
    }

    /// Serves one request at a time.
    pub async fn work<T: Target>(self, pools: Vec<T>) {
        let mut meter = Meter::new(self.live.clone());
        let served = self.serve_in_order(&pools, &mut meter).await;
        self.finish(served, meter);
    }

    /// Serves up to `in_flight` requests at a time. With `keeps_order`, never two for one key.
    pub async fn work_overlapped<T: Target>(
        self,
        pools: Vec<T>,
        in_flight: usize,
        keeps_order: bool,
    ) {
        let meter = RefCell::new(Meter::new(self.live.clone()));
        let served = window::serve_all(&self, &pools, &meter, in_flight, keeps_order).await;
        self.finish(served, meter.into_inner());
    }

    async fn serve_in_order<T: Target>(
        &self,
        pools: &[T],
        meter: &mut Meter,
    ) -> slabtier::Result<()> {
        let shared = &*self.shared;
        while let Some(batch) = self.next_batch(&mut *meter).await {
            let mut now_nanos = shared.now_nanos();
            for at in 0..batch.len() {
                if T::MUST_YIELD && at % REQUESTS_PER_YIELD == 0 {
                    tokio::task::yield_now().await;
                    now_nanos = shared.now_nanos();
                }
                self.look_ahead(&batch, at);
                if !matches!(shared.pace, Pace::Closed) {
                    now_nanos = self.wait_until_due(batch.order(at), T::MAY_BLOCK).await;
                }
                if shared.is_stopped() {
                    return Ok(());
                }
                meter.start_request(now_nanos);
                let since_nanos = self.timed_from(batch.order(at), now_nanos);
                now_nanos = Calls::new(pools, shared, batch.order(at), since_nanos, &mut *meter)
                    .make()
                    .await?;
            }
            self.give_back(batch);
        }
        Ok(())
    }

    /// `None` at the end.
    pub async fn next_batch(&self, mut meter: impl Metered) -> Option<Batch> {
        let asked_at = self.shared.now_nanos();
        meter.with(|meter| meter.publish());
        let batch = self.batches.recv().await.ok()?;
        meter.with(|meter| {
            meter.starved_nanos += self.shared.now_nanos().saturating_sub(asked_at);
            if batch.is_warm {
                meter.warm_from(self.shared.warmup_nanos);
            }
        });
        Some(batch)
    }

    /// Starts loading the history of a request that is soon to come, so that waiting for it is no
    /// part of any latency.
    #[inline]
    pub fn look_ahead(&self, batch: &Batch, at: usize) {
        if self.shared.check == Check::History && at + LOOK_AHEAD < batch.len() {
            self.shared
                .history
                .prefetch(batch.request(at + LOOK_AHEAD).id);
        }
    }

    pub fn give_back(&self, batch: Batch) {
        // A generator that has ended needs none.
        let _ = self.returns[batch.generator].try_send(batch);
    }

    /// When the latency of `order` begins, if it is started now.
    #[inline]
    pub fn timed_from(&self, order: Order<'_>, now_nanos: u64) -> u64 {
        match self.shared.pace {
            Pace::Open(_) => self.shared.due_nanos(order.due_nanos),
            Pace::Closed | Pace::Limited(_) => now_nanos,
        }
    }

    /// Returns the time. It is early only if the run was stopped.
    pub async fn wait_until_due(&self, order: Order<'_>, may_block: bool) -> u64 {
        let due_nanos = self.shared.due_nanos(order.due_nanos);
        let margin = match self.shared.pace {
            Pace::Open(_) if may_block => THREAD_SLEEP_MARGIN,
            Pace::Open(_) => TASK_SLEEP_MARGIN,
            Pace::Closed | Pace::Limited(_) => Duration::ZERO,
        };
        loop {
            let now_nanos = self.shared.now_nanos();
            if now_nanos >= due_nanos || self.shared.is_stopped() {
                return now_nanos;
            }
            let left = Duration::from_nanos(due_nanos - now_nanos);
            match (left.checked_sub(margin), may_block) {
                (Some(nap), true) => thread::sleep(nap.min(LONGEST_SLEEP)),
                (Some(nap), false) => Delay::new(nap.min(LONGEST_SLEEP)).await,
                (None, true) => thread::yield_now(),
                (None, false) => {
                    // The generator or the flush executor may be waiting for this processor.
                    thread::yield_now();
                    yield_now().await;
                }
            }
        }
    }

    fn finish(mut self, served: slabtier::Result<()>, meter: Meter) {
        if let Err(error) = served {
            self.shared.fail(error.into());
        }
        meter.publish();
        if let Some(results) = self.results.take() {
            let _ = results.send(meter);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.results.is_some() {
            let number = self.number;
            self.shared
                .fail(anyhow!("client {number} ended before its work did"));
        }
    }
}
