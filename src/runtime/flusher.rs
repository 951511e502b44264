//! A flush executor's main loop, which takes jobs from its shards and returns the results to their
//! cores.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use slabtier_io::Device;
use slabtier_shards::Flusher;

use super::clock::SystemClock;
use super::executor::Executor;
use crate::transport::router::Router;

/// Runs flush executor `number` until every core has stopped. Returns true if it left no I/O in
/// flight.
///
/// A flush executor is not pinned and does not spin. No caller waits for an individual write, so it
/// leaves the processors to the shards and takes its jobs in batches.
pub(crate) fn run_flusher(
    router: &Router,
    number: usize,
    device: Option<Box<dyn Device>>,
    executor: &Executor,
) -> bool {
    let (Some(device), endpoint) = (device, &router.flushers[number]) else {
        return true;
    };
    let mut flusher = Flusher::new(device, router.hasher, Rc::new(SystemClock::new()));
    let shards = (number..router.shards.len()).step_by(router.flushers.len());
    let mut done: Vec<_> = shards.map(|shard| flusher.start_notice(shard)).collect();
    let mut jobs = VecDeque::new();
    loop {
        endpoint.doorbell.arm();
        let have_cores_stopped = router.running_cores.load(Ordering::Acquire) == 0;
        endpoint.mailbox.collect(&mut jobs);
        let has_jobs = !jobs.is_empty();
        if has_jobs {
            endpoint.doorbell.disarm();
        }
        jobs.drain(..).for_each(|job| flusher.accept(job));
        let is_busy = flusher.poll() | has_jobs;

        done.extend(std::iter::from_fn(|| flusher.next_done()));
        while let Some(core) = done.first().map(|job| router.shards[job.shard].core) {
            let finished = done.extract_if(.., |job| router.shards[job.shard].core == core);
            let core = &router.cores[core];
            core.finished_jobs.post(finished, &core.inbox.doorbell);
        }

        let give_up_at = router.give_up_at.get();
        let time_left = give_up_at.map(|at| at.saturating_duration_since(Instant::now()));
        if have_cores_stopped && (flusher.is_idle() || time_left.is_some_and(|left| left.is_zero()))
        {
            return flusher.is_idle();
        }
        if !is_busy {
            let mut wakeups = executor.wakeups((!flusher.is_idle()).then(|| flusher.device()));
            if let Some(time_left) = time_left.filter(|left| !left.is_zero()) {
                wakeups.within(time_left);
            }
            executor.park_thread(wakeups);
        }
    }
}
