//! Feeds a workload to a cache: the calling thread sorts requests by shard, and a task on
//! each shard serves its share. Shards share nothing, so only the order within one matters.

mod batch;
mod window;

use std::mem;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_channel::{Receiver, Sender};
use futures_lite::future::block_on;
use slabtier::{Cache, Local, MIB, Stats};

use self::batch::Batch;
use self::window::Window;
use crate::setup::Setup;
use crate::value::Tally;
use crate::workload::Workload;

/// When a shard has this many batches waiting, the workload waits for it.
const QUEUED_BATCHES: usize = 4;
/// Requests in flight on a shard that has flash.
const MAX_IN_FLIGHT: usize = 64;
/// Large values get fewer requests in flight, so that their buffers stay near this per shard.
const IN_FLIGHT_BYTES: usize = MIB as usize;

pub struct Outcome {
    pub tally: Tally,
    pub stats: Stats,
    pub elapsed: Duration,
}

/// Serves the whole workload, waits for flash, and closes the cache.
pub fn drive(setup: &Setup, workload: &mut impl Workload) -> Result<Outcome> {
    let cache = &setup.cache;
    let in_flight = match setup.flash_bytes {
        0 => 1,
        _ => (IN_FLIGHT_BYTES / setup.value_bytes.max(1)).clamp(1, MAX_IN_FLIGHT),
    };
    let started = Instant::now();
    let (queues, tasks): (Vec<_>, Vec<_>) = (0..cache.shard_count())
        .map(|shard| {
            let (queue, batches) = async_channel::bounded(QUEUED_BATCHES);
            (
                queue,
                cache.spawn_on(shard, move |local| serve(local, batches, in_flight)),
            )
        })
        .unzip();

    let dispatched = dispatch(cache, workload, queues);
    let mut tally = Tally::default();
    for (shard, task) in tasks.into_iter().enumerate() {
        tally.add(
            block_on(task)
                .flatten()
                .with_context(|| format!("on shard {shard}"))?,
        );
    }
    dispatched?;
    let elapsed = started.elapsed();

    block_on(cache.flush()).context("cannot flush the cache")?;
    let stats = cache.stats();
    block_on(cache.close()).context("cannot close the cache")?;
    Ok(Outcome {
        tally,
        stats,
        elapsed,
    })
}

/// Stops early if a shard's task has ended: the task's result says why.
fn dispatch(cache: &Cache, workload: &mut impl Workload, queues: Vec<Sender<Batch>>) -> Result<()> {
    let mut batches: Vec<Batch> = queues.iter().map(|_| Batch::default()).collect();
    while let Some(request) = workload.next_request()? {
        let shard = cache.shard_of(request.key);
        let batch = &mut batches[shard];
        batch.push(request);
        if batch.is_full() && queues[shard].send_blocking(mem::take(batch)).is_err() {
            return Ok(());
        }
    }
    for (queue, batch) in queues.iter().zip(batches) {
        if queue.send_blocking(batch).is_err() {
            break;
        }
    }
    Ok(())
}

async fn serve(
    local: Local,
    batches: Receiver<Batch>,
    in_flight: usize,
) -> slabtier::Result<Tally> {
    let mut window = Window::new(local, in_flight);
    while let Ok(batch) = batches.recv().await {
        window.serve(&batch).await?;
    }
    Ok(window.tally())
}
