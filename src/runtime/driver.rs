//! A core's main loop. Each round takes a batch from the lanes, the mail, and what the device
//! has finished. With nothing to do it spins, then parks. However it ends, no caller is left
//! waiting.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use futures_lite::future::yield_now;
use slabtier_io::Device;
use slabtier_shards::restart::Resume;
use slabtier_shards::{Blocked, Job, Shard, ShardConfig};

use super::clock::{UserClock, new_clock};
use super::executor::Wakeups;
use super::spin::Spin;
use super::tasks::{Tasks, drop_quietly};
use super::{Core, DeviceMaker, Executor, Ready};
use crate::lanes::Receiver;
use crate::restart::Keeper;
use crate::router::{Mail, Request, Router};

const REQUESTS_PER_ROUND: usize = 32;
/// How long to spin before parking. A read is worth waiting for a little longer.
const SPIN_FOR: Duration = Duration::from_micros(50);
const SPIN_FOR_READ: Duration = Duration::from_micros(200);
const ROUNDS_PER_LANE_SWEEP: u64 = 1 << 16;
/// While there are tasks, how often glommio's reactor gets a turn.
const TURN_EVERY: Duration = Duration::from_micros(500);
/// Callers at a gate are let in as room frees up, and in any case a few at this pace. Letting
/// all in at once would only send most of them back.
const ROUNDS_PER_TRICKLE: u64 = 256;
const TRICKLE_CALLERS: usize = 16;
/// While there is other work, the shards' workers get one step in this many rounds.
const BUSY_ROUNDS_PER_TENDING: u64 = 4;
/// A user's clock may leap, so a park that waits for a time on it lasts no longer than this.
const MAX_WORKER_WAIT_MILLIS: u64 = 1000;

/// What a core's thread is given. The core counts as running until this is dropped.
pub(crate) struct CoreSetup {
    pub router: Arc<Router>,
    pub core: usize,
    /// The number and the sizes of each of its shards.
    pub shards: Vec<(usize, ShardConfig)>,
    pub device: Option<DeviceMaker>,
    pub clock: Option<UserClock>,
    pub poll_mode: bool,
    pub keeper: Arc<Keeper>,
    /// Where it says whether its shards could be made.
    pub recovered: Sender<io::Result<()>>,
}

pub(super) struct Driver {
    pub core: Rc<Core>,
    executor: Executor,
    /// `None` once the core takes no more requests.
    receiver: Option<Receiver<Request>>,
    pub shards: Vec<usize>,
    /// Whether jobs go to the flush executor, or stay where they are.
    pub sends_jobs: bool,
    tasks: Rc<Tasks>,
    batch: Vec<Request>,
    mail: VecDeque<Mail>,
    jobs: Vec<Job>,
    rounds: u64,
    has_woken_tasks: bool,
    serves_neighbour: bool,
}

/// Runs a core until the cache closes or a shard panics. True if it left no I/O in flight.
pub(crate) async fn run_core(setup: CoreSetup, executor: Executor, ready: Ready) -> bool {
    let post = setup.router.cores[setup.core].clone();
    let receiver = Receiver::new(post.inbox.clone());
    let Some(shards) = ready
        .report(make_devices(&setup))
        .and_then(|devices| recover(&setup, devices))
    else {
        return true;
    };
    let mut driver = Driver {
        core: Rc::new(Core::new(setup.router.clone(), post, shards)),
        executor,
        receiver: Some(receiver),
        shards: setup.shards.iter().map(|(shard, _)| *shard).collect(),
        sends_jobs: true,
        tasks: Rc::default(),
        batch: Vec::with_capacity(REQUESTS_PER_ROUND),
        mail: VecDeque::new(),
        jobs: Vec::new(),
        rounds: 0,
        has_woken_tasks: false,
        serves_neighbour: false,
    };
    let run = async {
        driver.serve(setup.poll_mode).await;
        driver.stop_taking_work().await;
        driver.save_shards(&setup);
        driver.wait_for_device()
    };
    let outcome = AssertUnwindSafe(run).catch_unwind().await;
    if outcome.is_err() || driver.core.is_poisoned.get() {
        tracing::error!(shards = ?driver.shards, "shards have stopped after a panic");
        driver.core.is_poisoned.set(true);
        driver.stop_taking_work().await;
    }
    drop_quietly(driver.core.waiting.take());
    drop_quietly(driver.core.shards.take());
    outcome.unwrap_or(true)
}

type Devices = Vec<Option<Box<dyn Device>>>;

fn make_devices(setup: &CoreSetup) -> io::Result<Devices> {
    let layouts = setup
        .shards
        .iter()
        .map(|(_, config)| config.flash.as_ref().zip(setup.device.as_ref()));
    layouts
        .map(|flash| flash.map(|(flash, make)| make(flash.reads)).transpose())
        .collect()
}

/// Makes the shards when it is told to, and returns them when they may serve.
fn recover(setup: &CoreSetup, devices: Devices) -> Option<Vec<Option<Box<Shard>>>> {
    let (router, clock) = (&setup.router, new_clock(setup.clock.clone()));
    router.may_recover.wait().then_some(())?;
    let mut shards: Vec<Option<Box<Shard>>> = router.shards.iter().map(|_| None).collect();
    let make_all = || {
        setup
            .shards
            .iter()
            .zip(devices)
            .try_for_each(|((number, config), device)| {
                let mut config = config.clone();
                config.dram.shares = router.budget.shares();
                let counters = router.shards[*number].counters.clone();
                let start = |resume: &Resume<'_>| {
                    Shard::resume(
                        &config,
                        router.hasher,
                        clock.clone(),
                        counters,
                        device,
                        resume,
                    )
                };
                shards[*number] = Some(Box::new(setup.keeper.resume(*number, &config, start)?));
                Ok(())
            })
    };
    let made = catch_unwind(AssertUnwindSafe(make_all));
    let _ = setup
        .recovered
        .send(made.unwrap_or_else(|_| Err(io::Error::other("a shard panicked as it recovered"))));
    router.recovery.wait().as_ref().map(|_| shards)
}

impl Driver {
    fn should_stop(&self) -> bool {
        self.core.router.give_up_at.get().is_some() || self.core.is_poisoned.get()
    }

    async fn serve(&mut self, poll_mode: bool) {
        let (mut spin, mut turned_at) = (Spin::default(), Instant::now());
        while !self.should_stop() {
            let is_busy = self.round();
            if std::mem::take(&mut self.has_woken_tasks) {
                yield_now().await;
            }
            if self.rounds.is_multiple_of(8)
                && !self.tasks.is_empty()
                && turned_at.elapsed() >= TURN_EVERY
            {
                self.executor.turn_reactor().await;
                turned_at = Instant::now();
            }
            let has_reads = !self.core.waiting.borrow().is_empty();
            let limit = if has_reads { SPIN_FOR_READ } else { SPIN_FOR };
            if is_busy {
                spin = Spin::default();
            } else if !spin.pause(limit, self.serves_neighbour) {
                match poll_mode {
                    true => std::thread::yield_now(),
                    false => self.park().await,
                }
                spin = Spin::default();
            }
        }
    }

    /// One bounded pass over all sources of work. True if it found any.
    fn round(&mut self) -> bool {
        self.rounds += 1;
        let mut is_busy = self.serve_lanes();
        let mut progress = self.read_mail();
        let tends = self.receiver.is_some()
            && (!(is_busy || progress > 0) || self.rounds.is_multiple_of(BUSY_ROUNDS_PER_TENDING));
        for at in 0..self.shards.len() {
            let shard = self.shards[at];
            is_busy |= self.core.with_shard(shard, Shard::poll) == Some(true);
            progress += self.core.deliver_answers(shard);
            // After the answers: a worker may evict what they have brought, or report its expiry.
            is_busy |= tends && self.core.with_shard(shard, Shard::tend) == Some(true);
            is_busy |= self.send_jobs(shard);
            is_busy |= self.open_gates(shard, progress);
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
        self.core.follow_budget();
        let (gate, served) = (&self.core.post.lane_gate, self.batch.len());
        let has_waiters = gate.has_waiters();
        if has_waiters {
            gate.admit(served.max(1));
        }
        if served > 0 {
            self.serves_neighbour = self.batch.iter().any(|request| request.is_from_neighbour);
            self.core.serve_batch(&mut self.batch);
        }
        served > 0 || has_waiters
    }

    fn read_mail(&mut self) -> usize {
        self.core.post.mailbox.collect(&mut self.mail);
        let count = self.mail.len();
        if count > 0 {
            self.core.follow_budget();
        }
        while let Some(mail) = self.mail.pop_front() {
            match mail {
                Mail::Done(job) => {
                    self.core
                        .with_shard(job.shard, |shard| shard.finish_job(job));
                }
                Mail::Wake(id) => {
                    self.tasks.wake(id);
                    (self.has_woken_tasks, self.serves_neighbour) = (true, false);
                }
                Mail::Start(start) if self.receiver.is_none() => drop_quietly(start),
                Mail::Start(start) => self.tasks.start(start, &self.core, &self.executor),
            }
        }
        count
    }

    fn send_jobs(&mut self, number: usize) -> bool {
        let Some(flusher) = self
            .core
            .router
            .flusher
            .as_ref()
            .filter(|_| self.sends_jobs)
        else {
            return false;
        };
        self.core.with_shard(number, |shard| {
            self.jobs
                .extend(std::iter::from_fn(|| shard.next_job(number)));
        });
        let has_jobs = !self.jobs.is_empty();
        if has_jobs {
            flusher.mailbox.post(self.jobs.drain(..), &flusher.doorbell);
        }
        has_jobs
    }

    fn open_gates(&self, number: usize, progress: usize) -> bool {
        let trickles = self.rounds.is_multiple_of(ROUNDS_PER_TRICKLE);
        let count = 2 * progress + if trickles { TRICKLE_CALLERS } else { 0 };
        let mut has_opened = false;
        for blocked in [Blocked::OnWaiters, Blocked::OnWrites] {
            if let Some(gate) = self.core.router.shards[number].gate(blocked)
                && count > 0
                && gate.has_waiters()
                && self
                    .core
                    .with_shard(number, |shard| shard.is_unblocked(blocked))
                    == Some(true)
            {
                gate.admit(count);
                has_opened = true;
            }
        }
        has_opened
    }

    fn with_wakeups<T>(&self, park: impl FnOnce(Wakeups<'_>) -> T) -> T {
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
        park(wakeups)
    }

    /// Arms the doorbell and takes the last look. True if it is safe to sleep.
    pub(super) fn prepare_to_park(&mut self) -> bool {
        match &mut self.receiver {
            Some(receiver) => receiver.prepare_to_park(),
            None => self.core.post.inbox.doorbell.arm(),
        }
        // The last round must be one that opens the gates.
        self.rounds = (self.rounds + 1).next_multiple_of(ROUNDS_PER_TRICKLE) - 1;
        !self.round()
    }

    async fn park(&mut self) {
        if self.prepare_to_park() && !self.should_stop() {
            if self.tasks.is_empty() {
                self.with_wakeups(|wakeups| self.executor.park_thread(wakeups));
            } else {
                self.with_wakeups(|wakeups| self.executor.park_task(wakeups))
                    .await;
            }
        }
        self.core.post.inbox.doorbell.disarm();
    }

    /// Fails what is queued and all that comes later, and drops the tasks.
    async fn stop_taking_work(&mut self) {
        self.sends_jobs = false;
        drop_quietly(self.receiver.take());
        drop_quietly(std::mem::take(&mut self.batch));
        self.core.post.lane_gate.admit(usize::MAX);
        for &shard in &self.shards {
            let post = &self.core.router.shards[shard];
            post.waiters_gate.admit(usize::MAX);
            post.writes_gate.admit(usize::MAX);
        }
        self.tasks.cancel_all().await;

        self.core.post.mailbox.collect_all(&mut self.mail);
        self.read_mail();
    }

    /// Blocks the thread for at most `time`, once it is [safe](Self::prepare_to_park) to.
    pub(super) fn park_thread(&self, time: Duration) {
        self.with_wakeups(|mut wakeups| {
            wakeups.within(time);
            self.executor.park_thread(wakeups);
        });
    }
}

impl Drop for CoreSetup {
    fn drop(&mut self) {
        self.router.running_cores.fetch_sub(1, Ordering::Release);
        self.router
            .flusher
            .iter()
            .for_each(|flusher| flusher.doorbell.ring());
    }
}
