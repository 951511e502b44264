//! A core's event loop. Each round serves a batch from the lanes, the control messages, and the reads and jobs
//! that have finished. With nothing to do the loop parks, after spinning if more work is likely to come.
//! It lends its shards to outside threads whenever it is not using them. However it ends, no caller is left waiting.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use futures_lite::FutureExt;
use slabtier_shards::{Blocked, Job, READS_PER_POLL, Shard};

use super::core::Core;
use super::executor::Executor;
use super::executor::{ReactorSchedule, Wakeups};
use super::role::CoreRole;
use super::setup::CoreSetup;
use super::spin::Spin;
use super::tasks::{Tasks, drop_quietly};
use crate::transport::borrow::ShardHolder;
use crate::transport::endpoint::{ControlMessage, Request};
use crate::transport::lanes::{Receiver, Shards};

const REQUESTS_PER_ROUND: usize = 32;
/// How long to spin before parking. A read is worth waiting for a little longer.
const SPIN_FOR: Duration = Duration::from_micros(50);
const SPIN_FOR_READ: Duration = Duration::from_micros(200);
/// For this many rounds after its tasks last ran, a core lends its shards only if it parks.
const ROUNDS_KEPT_FOR_TASKS: u64 = 256;
/// Where no DRAM hit waits for a round, finished reads are handled in batches. Their callers then
/// send the next ones together, which saves system calls and wake-ups.
const READS_PER_POLL_WHILE_LENDING: usize = 16;
/// A core with many shards checks its lanes again after polling this many shards.
const SHARDS_PER_LANE_CHECK: usize = 4;
/// The scheduler can move a core that is not pinned, even one that never parks.
const ROUNDS_PER_CPU_CHECK: u64 = 64;
const ROUNDS_PER_LANE_SWEEP: u64 = 1 << 16;
/// Blocked callers are released as room frees up, and in any case a few at this interval. Releasing
/// all at once would only block most of them again.
const ROUNDS_PER_TRICKLE: u64 = 256;
const TRICKLE_CALLERS: usize = 16;
/// While there is other work, the shards' workers get one step in this many rounds.
const BUSY_ROUNDS_PER_MAINTENANCE: u64 = 4;
/// A user's clock may jump, so a park that waits for a time on it lasts no longer than this.
const MAX_WORKER_WAIT_MILLIS: u64 = 1000;
const RESEND_AFTER: Duration = Duration::from_micros(200);

pub(crate) struct EventLoop {
    pub core: Rc<Core>,
    executor: Executor,
    /// `None` once the core takes no more requests.
    receiver: Option<Receiver<Request>>,
    pub(super) shards: Vec<usize>,
    /// Whether jobs go to the flush executor, or stay where they are.
    pub(super) sends_jobs: bool,
    tasks: Rc<Tasks>,
    batch: Vec<Request>,
    control_messages: VecDeque<ControlMessage>,
    jobs: VecDeque<Job>,
    rounds: u64,
    /// Until this round, the shards stay here between rounds.
    keeps_shards_until: u64,
    has_woken_tasks: bool,
    serves_neighbour: bool,
    /// The last requests included one from another core.
    serves_cores: bool,
    _role: CoreRole,
}

impl EventLoop {
    pub fn new(setup: &CoreSetup, executor: Executor, shards: Shards) -> Self {
        let (router, endpoint) = (&setup.router, &setup.router.cores[setup.core]);
        Self {
            core: Rc::new(Core::new(router.clone(), endpoint.clone(), shards)),
            executor,
            receiver: Some(Receiver::new(endpoint.inbox.clone())),
            shards: setup.shards.iter().map(|(shard, _)| *shard).collect(),
            sends_jobs: true,
            tasks: Rc::default(),
            batch: Vec::with_capacity(REQUESTS_PER_ROUND),
            control_messages: VecDeque::new(),
            jobs: VecDeque::new(),
            rounds: 0,
            keeps_shards_until: match setup.poll_mode || !router.settings.has_direct_reads {
                true => u64::MAX,
                false => 0,
            },
            serves_cores: false,
            _role: CoreRole::begin(router.id),
            has_woken_tasks: false,
            serves_neighbour: false,
        }
    }

    /// Runs until the cache closes or a shard panics. True if it left no I/O in flight.
    pub async fn run(mut self, setup: &CoreSetup) -> bool {
        let run = async {
            self.serve(setup).await;
            self.stop_taking_work();
            self.tasks.run_scheduled(&self.executor).await;
            self.save_shards(setup);
            self.wait_for_device()
        };
        let outcome = AssertUnwindSafe(run).catch_unwind().await;
        if outcome.is_err() || self.core.is_poisoned() {
            tracing::error!(shards = ?self.shards, "shards have stopped after a panic");
            self.core.poison();
            self.stop_taking_work();
            self.tasks.run_scheduled(&self.executor).await;
        }
        outcome.unwrap_or(true)
    }

    fn should_stop(&self) -> bool {
        self.core.router.give_up_at.get().is_some() || self.core.is_poisoned()
    }

    async fn serve(&mut self, setup: &CoreSetup) {
        let is_attached = self.executor.is_attached();
        let (mut spin, mut turns) = (Spin::default(), ReactorSchedule::new(is_attached));
        while !self.should_stop() {
            let is_busy = self.round();
            self.end_round();
            if std::mem::take(&mut self.has_woken_tasks) || is_attached {
                self.tasks.run_scheduled(&self.executor).await;
            }
            if self.shares_reactor() && turns.is_due(is_busy) {
                self.executor.run_reactor().await;
                turns.note_run();
            }
            let limit = if self.has_reads() {
                SPIN_FOR_READ
            } else {
                SPIN_FOR
            };
            if is_busy {
                spin = Spin::default();
            } else if !(self.spins(setup) && spin.pause(limit, self.serves_neighbour)) {
                match setup.poll_mode {
                    true => std::thread::yield_now(),
                    false => self.park().await,
                }
                spin = Spin::default();
            }
        }
    }

    /// Whether to spin before parking. Where callers serve themselves, few messages come, and spinning
    /// would only take the processor from those callers.
    fn spins(&self, setup: &CoreSetup) -> bool {
        setup.has_own_cpu
            || self.serves_cores
            || self.keeps_shards()
            || !self.core.router.settings.borrows
    }

    /// Whether other tasks on this thread may need glommio's reactor.
    fn shares_reactor(&self) -> bool {
        self.executor.is_attached() || (self.executor.reactor().is_some() && !self.tasks.is_empty())
    }

    fn has_reads(&self) -> bool {
        self.core.waiting.borrow().has_unanswered()
    }

    fn keeps_shards(&self) -> bool {
        self.rounds < self.keeps_shards_until
    }

    fn keep_shards_for_tasks(&mut self) {
        let until = self.rounds + ROUNDS_KEPT_FOR_TASKS;
        self.keeps_shards_until = self.keeps_shards_until.max(until);
        self.core.take_shards(ShardHolder::Executor);
    }

    fn end_round(&mut self) {
        match self.has_woken_tasks {
            true => self.keep_shards_for_tasks(),
            false if self.keeps_shards() => {}
            false => self.core.lend(Some(Duration::ZERO)),
        }
    }

    /// One bounded pass over all sources of work. True if it found any.
    fn round(&mut self) -> bool {
        self.rounds += 1;
        if self.rounds.is_multiple_of(ROUNDS_PER_CPU_CHECK) {
            self.core.endpoint.record_cpu();
        }
        match self.core.start_turn() {
            true => self.keep_shards_for_tasks(),
            false if self.keeps_shards() => self.core.take_shards(ShardHolder::Executor),
            false if self.has_reads() => self.core.take_shards(ShardHolder::ExecutorReading),
            false => self.core.take_shards(ShardHolder::ExecutorRound),
        }
        let mut is_busy = self
            .core
            .pending_replies
            .borrow_mut()
            .send(&self.core.router);
        is_busy |= self.serve_lanes();
        let has_woken =
            self.wake_yielded_tasks() | self.core.pending_replies.borrow_mut().check_replies(false);
        (is_busy, self.has_woken_tasks) = (is_busy | has_woken, self.has_woken_tasks | has_woken);
        let mut progress = self.finish_jobs() + self.read_control_messages();
        let maintains = self.receiver.is_some()
            && (!(is_busy || progress > 0)
                || self.rounds.is_multiple_of(BUSY_ROUNDS_PER_MAINTENANCE));
        let reads = match self.keeps_shards() {
            true => READS_PER_POLL,
            false => READS_PER_POLL_WHILE_LENDING,
        };
        for at in 0..self.shards.len() {
            if at > 0 && at.is_multiple_of(SHARDS_PER_LANE_CHECK) {
                is_busy |= self.serve_lanes();
            }
            let shard = self.shards[at];
            is_busy |= self.core.with_shard(shard, |shard| shard.poll(reads)) == Some(true);
            progress += self.core.deliver_answers(shard);
            // After the answers: a worker may evict what they have brought, or report its expiry.
            is_busy |= maintains && self.core.with_shard(shard, Shard::maintain) == Some(true);
            is_busy |= self.send_jobs(shard);
            is_busy |= self.release_waiters(shard, progress);
        }
        is_busy || progress > 0
    }

    fn serve_lanes(&mut self) -> bool {
        let Some(receiver) = &mut self.receiver else {
            return false;
        };
        if self.rounds.is_multiple_of(ROUNDS_PER_LANE_SWEEP) {
            receiver.retire_lanes();
        }
        receiver.receive(REQUESTS_PER_ROUND, |request| {
            request.prefetch();
            self.batch.push(request);
        });
        self.core.sync_pools();
        let (queue, served) = (&self.core.endpoint.lane_waiters, self.batch.len());
        let has_waiters = queue.has_waiters();
        if has_waiters {
            queue.wake(served.max(1));
        }
        if served > 0 {
            self.serves_neighbour = self.batch.iter().any(|request| request.is_from_neighbour);
            self.serves_cores = self.batch.iter().any(|request| request.is_from_core);
            self.core.serve_batch(&mut self.batch);
        }
        served > 0 || has_waiters
    }

    fn wake_yielded_tasks(&self) -> bool {
        let mut wakers = self.core.yielded.borrow_mut();
        let wakers = wakers.iter_mut().flat_map(|wakers| wakers.drain(..));
        wakers.map(Waker::wake).count() > 0
    }

    fn finish_jobs(&mut self) -> usize {
        self.core.endpoint.finished_jobs.collect(&mut self.jobs);
        let count = self.jobs.len();
        for job in self.jobs.drain(..) {
            (self.core).with_shard(job.shard, |shard| shard.finish_job(job));
        }
        count
    }

    fn read_control_messages(&mut self) -> usize {
        self.core
            .endpoint
            .mailbox
            .collect(&mut self.control_messages);
        let count = self.control_messages.len();
        if count > 0 {
            self.keep_shards_for_tasks();
            self.core.sync_pools();
        }
        while let Some(message) = self.control_messages.pop_front() {
            match message {
                ControlMessage::Wake(id) => {
                    self.tasks.wake(id);
                    (self.has_woken_tasks, self.serves_neighbour) = (true, false);
                }
                ControlMessage::RelayedWake(number) => {
                    self.core.pending_replies.borrow().wake(number);
                    (self.has_woken_tasks, self.serves_neighbour) = (true, false);
                }
                ControlMessage::Start(start) if self.receiver.is_none() => drop_quietly(start),
                ControlMessage::Start(start) => self.tasks.start(start, &self.core, &self.executor),
            }
        }
        count
    }

    fn send_jobs(&mut self, number: usize) -> bool {
        if self.core.router.flushers.is_empty() || !self.sends_jobs {
            return false;
        }
        self.core.with_shard(number, |shard| {
            self.jobs
                .extend(std::iter::from_fn(|| shard.next_job(number)));
        });
        let has_jobs = !self.jobs.is_empty();
        if has_jobs {
            self.core.router.send_jobs(number, self.jobs.drain(..));
        }
        has_jobs
    }

    fn release_waiters(&self, number: usize, progress: usize) -> bool {
        let trickles = self.rounds.is_multiple_of(ROUNDS_PER_TRICKLE);
        let count = 2 * progress + if trickles { TRICKLE_CALLERS } else { 0 };
        let mut has_released = false;
        for blocked in [Blocked::OnWaiters, Blocked::OnWrites, Blocked::OnTurn] {
            if let Some(queue) = self.core.router.shards[number].wait_queue(blocked)
                && count > 0
                && queue.has_waiters()
                && self
                    .core
                    .with_shard(number, |shard| shard.is_unblocked(blocked))
                    == Some(true)
            {
                queue.wake(count);
                has_released = true;
            }
        }
        has_released
    }

    fn wakeups(&self) -> Wakeups {
        let shards = self.core.shards.borrow();
        let busy = shards.iter().flatten().filter(|shard| !shard.is_idle());
        let mut wakeups = self
            .executor
            .wakeups(busy.filter_map(|shard| shard.device()));
        let works = shards
            .iter()
            .flatten()
            .filter_map(|shard| shard.millis_to_next_work());
        if let Some(millis) = works.min().filter(|_| self.receiver.is_some()) {
            wakeups.within(Duration::from_millis(
                millis.clamp(1, MAX_WORKER_WAIT_MILLIS),
            ));
        }
        if self.core.pending_replies.borrow().has_unsent() {
            wakeups.within(RESEND_AFTER);
        }
        wakeups
    }

    /// Arms the doorbell, and checks for work one last time. True if it is safe to sleep.
    pub(super) fn prepare_to_park(&mut self) -> bool {
        match &mut self.receiver {
            Some(receiver) => receiver.prepare_to_park(),
            None => self.core.endpoint.inbox.doorbell.arm(),
        }
        let has_woken = self.core.pending_replies.borrow_mut().check_replies(true);
        self.has_woken_tasks |= has_woken;
        // The last round must be one that releases blocked callers.
        self.rounds = (self.rounds + 1).next_multiple_of(ROUNDS_PER_TRICKLE) - 1;
        !(self.round() || has_woken)
    }

    async fn park(&mut self) {
        if self.prepare_to_park() && !self.should_stop() && !self.has_woken_tasks {
            let wakeups = self.wakeups();
            self.core.lend(wakeups.timeout);
            if self.core.router.settings.has_direct_reads {
                self.keeps_shards_until = 0;
            }
            match self.executor.reactor().filter(|_| self.shares_reactor()) {
                Some(reactor) => {
                    self.core
                        .park_loop(self.executor.park_task(reactor, wakeups))
                        .await
                }
                None => self.executor.park_thread(wakeups),
            }
            self.core.endpoint.record_cpu();
        } else {
            self.end_round();
        }
        self.core.endpoint.inbox.doorbell.disarm();
    }

    /// Fails the queued requests and all later ones, and cancels the tasks.
    fn stop_taking_work(&mut self) {
        (self.sends_jobs, self.keeps_shards_until) = (false, u64::MAX);
        self.core.router.stop_direct_reads(&self.core.endpoint);
        self.core.take_shards(ShardHolder::Executor);
        drop_quietly(self.receiver.take());
        drop_quietly(std::mem::take(&mut self.batch));
        self.core.endpoint.lane_waiters.wake(usize::MAX);
        for &shard in &self.shards {
            let endpoint = &self.core.router.shards[shard];
            endpoint.read_waiters.wake(usize::MAX);
            endpoint.write_waiters.wake(usize::MAX);
            endpoint.turn_waiters.wake(usize::MAX);
        }
        self.tasks.cancel_all();
        self.wake_yielded_tasks();
        self.core.yielded.take();
        let unsent = self
            .core
            .pending_replies
            .borrow_mut()
            .stop(&self.core.router);
        drop_quietly(unsent);
        self.core
            .endpoint
            .mailbox
            .collect_all(&mut self.control_messages);
        self.read_control_messages();
    }

    /// Blocks the thread for at most `time`, once it is [safe](Self::prepare_to_park) to.
    pub(super) fn park_thread(&self, time: Duration) {
        let mut wakeups = self.wakeups();
        wakeups.within(time);
        self.executor.park_thread(wakeups);
    }
}

impl Drop for EventLoop {
    fn drop(&mut self) {
        self.core.end_park();
        // An application can drop its executor at any moment.
        if self.receiver.is_some() {
            self.stop_taking_work();
        }
        let (requests, wakers) = self.core.waiting.borrow_mut().abort_all();
        drop_quietly(requests);
        drop_quietly(self.core.shards.take());
        wakers.into_iter().for_each(Waker::wake);
    }
}
