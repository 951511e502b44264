//! The threads that do a volume's blocking transfers, and the requests that wait for them.
//!
//! A thread that finishes a transfer takes the next request without sleeping. Only a few sleeping
//! threads are woken at a time, and each wakes more if requests still wait when it runs. So when
//! the processors are busy, most requests cost no wake-up.
//!
//! The pool grows from its own threads: the last one to become busy first starts a spare. A
//! submitter therefore never waits for a thread to be created.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use super::completions::CompletionQueue;
use crate::device::{Completion, Direction, Io};
use crate::os::AllowedCpus;
use crate::striped_members::StripedMembers;

/// The limit on a volume's threads, and so on the transfers that its disks work on at once.
const MAX_THREADS: usize = 64;
/// A pool starts with one thread that may write, and one that is kept for reads.
const MIN_THREADS: usize = 2;
/// The limit on threads that are writing.
const MAX_WRITERS: usize = MAX_THREADS / 4;
/// The limit on threads that have been woken, and have not run yet.
const MAX_WAKING: usize = 4;
const STACK_BYTES: usize = 128 << 10;
/// How long the pool does not try to grow after the host has refused it a thread.
const GROW_RETRY_DELAY: Duration = Duration::from_secs(1);
/// How long dropping the pool waits for threads that have no transfer to finish.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// A transfer, with where it goes and where its result goes.
pub(super) struct Request {
    pub io: Io,
    pub target: StripedMembers,
    pub completions: Arc<CompletionQueue>,
}

impl Request {
    fn run(self) {
        let Self {
            mut io,
            target,
            completions,
        } = self;
        let result = target.transfer(io.direction, &mut io.buf[..io.len], io.offset);
        // Once the owner has its last completion, it must be able to unlock the members.
        drop(target);
        completions.push(Completion { io, result });
    }
}

/// A volume's pool, which runs only while the volume has a queue.
#[derive(Debug)]
pub(crate) struct LazyThreadPool {
    running: Mutex<Weak<ThreadPool>>,
    cpus: AllowedCpus,
}

impl LazyThreadPool {
    /// The pool's threads will use the processors that are allowed now, even if the first queue is
    /// created by a pinned thread.
    pub fn new() -> Self {
        Self {
            running: Mutex::default(),
            cpus: AllowedCpus::now(),
        }
    }

    pub(super) fn get_or_start(&self) -> io::Result<Arc<ThreadPool>> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pool) = running.upgrade() {
            return Ok(pool);
        }
        let pool = Arc::new(ThreadPool::start(self.cpus)?);
        *running = Arc::downgrade(&pool);
        Ok(pool)
    }
}

/// The queues' handle on the threads. Dropping it ends them.
pub(super) struct ThreadPool(Arc<Shared>);

impl ThreadPool {
    fn start(cpus: AllowedCpus) -> io::Result<Self> {
        let pool = Self(Arc::new(Shared {
            state: Mutex::default(),
            thread_ended: Condvar::new(),
            cpus,
        }));
        for _ in 0..MIN_THREADS {
            pool.0.state().starting += 1;
            pool.0.spawn()?;
        }
        Ok(pool)
    }

    pub fn enqueue(&self, requests: impl Iterator<Item = Request>) {
        let mut state = self.0.state();
        for request in requests {
            match request.io.direction {
                Direction::Read => state.reads.push_back(request),
                Direction::Write => state.writes.push_back(request),
            }
        }
        unlock_and_wake(state);
    }

    /// Drops the waiting requests of a queue that is going away with `unfinished` requests in the
    /// pool. The others are being transferred, and nobody will wait for their threads.
    pub fn abandon(&self, completions: &Arc<CompletionQueue>, unfinished: usize) {
        let mut state = self.0.state();
        let waiting = state.reads.len() + state.writes.len();
        let is_kept = |request: &Request| !Arc::ptr_eq(&request.completions, completions);
        state.reads.retain(is_kept);
        state.writes.retain(is_kept);
        let dropped = waiting - state.reads.len() - state.writes.len();
        state.abandoned += unfinished - dropped;
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.is_stopping = true;
        let sleepers = std::mem::take(&mut state.sleepers);
        state.waking += sleepers.len();
        sleepers.iter().for_each(|sleeper| sleeper.wake());
        let is_stopping = |state: &mut State| state.threads + state.starting > state.abandoned;
        let (mut state, _) = (self.0.thread_ended)
            .wait_timeout_while(state, STOP_TIMEOUT, is_stopping)
            .unwrap_or_else(PoisonError::into_inner);
        // If any thread is left, it may be stuck on a stalled disk, so none is joined.
        if state.threads + state.starting == 0 {
            let handles = std::mem::take(&mut state.handles);
            drop(state);
            handles.into_iter().for_each(|handle| drop(handle.join()));
        }
    }
}

struct Shared {
    state: Mutex<State>,
    thread_ended: Condvar,
    cpus: AllowedCpus,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts a thread that the caller has counted in `starting`.
    fn spawn(self: &Arc<Self>) -> io::Result<()> {
        let shared = self.clone();
        let spawned = thread::Builder::new()
            .name("slabtier-io".into())
            .stack_size(STACK_BYTES)
            .spawn(move || shared.serve());
        let mut state = self.state();
        if spawned.is_err() {
            state.starting -= 1;
            state.refused_at = Some(Instant::now());
        }
        state.handles.push(spawned?);
        Ok(())
    }

    /// The main function of each thread.
    fn serve(self: Arc<Self>) {
        self.cpus.apply_to_this_thread();
        let sleeper = Arc::new(Sleeper {
            thread: thread::current(),
            is_woken: AtomicBool::new(false),
        });
        let mut state = self.state();
        state.starting -= 1;
        state.threads += 1;
        while !state.is_stopping {
            let Some(request) = state.take_request() else {
                state.sleepers.push(sleeper.clone());
                drop(state);
                sleeper.sleep();
                state = self.state();
                state.waking -= 1;
                continue;
            };
            let must_grow = state.needs_spare_thread();
            state.starting += usize::from(must_grow);
            unlock_and_wake(state);
            if must_grow {
                // Without the new thread, requests wait longer for the existing ones.
                let _ = self.spawn();
            }
            let is_write = request.io.direction == Direction::Write;
            request.run();
            state = self.state();
            state.writers -= usize::from(is_write);
        }
        state.threads -= 1;
        self.thread_ended.notify_one();
    }
}

#[derive(Default)]
struct State {
    reads: VecDeque<Request>,
    writes: VecDeque<Request>,
    /// The threads that have nothing to do. The last is woken first, since its stack is still in
    /// the processor's cache.
    sleepers: Vec<Arc<Sleeper>>,
    /// How many threads have begun to serve, and have not ended.
    threads: usize,
    /// How many threads are being created.
    starting: usize,
    /// How many threads have been taken from `sleepers`, and have not run yet.
    waking: usize,
    /// How many threads are writing.
    writers: usize,
    /// How many transfers were under way when their queue was dropped.
    abandoned: usize,
    /// When the host last refused a thread.
    refused_at: Option<Instant>,
    is_stopping: bool,
    handles: Vec<JoinHandle<()>>,
}

impl State {
    /// How many of the waiting writes may begin now. One thread is always left for reads.
    fn startable_writes(&self) -> usize {
        let max_writers = MAX_WRITERS.min(self.threads.saturating_sub(1));
        self.writes.len().min(max_writers - self.writers)
    }

    /// Writes go first, so that a flood of reads cannot starve them.
    fn take_request(&mut self) -> Option<Request> {
        if self.startable_writes() == 0 {
            return self.reads.pop_front();
        }
        self.writers += 1;
        self.writes.pop_front()
    }

    /// Whether the next read or the next write would find no thread, and one may be started.
    fn needs_spare_thread(&self) -> bool {
        let is_short = self.sleepers.len() + self.waking == 0 || self.writers + 1 == self.threads;
        is_short
            && self.starting == 0
            && self.threads < MAX_THREADS
            && (self.refused_at).is_none_or(|at| at.elapsed() >= GROW_RETRY_DELAY)
    }
}

/// Wakes threads for the requests that can begin, after unlocking, since a woken thread needs the
/// lock at once.
fn unlock_and_wake(mut state: MutexGuard<'_, State>) {
    let wanted = (state.reads.len() + state.startable_writes()).min(MAX_WAKING);
    let mut woken = [const { None }; MAX_WAKING];
    for place in &mut woken[..wanted.saturating_sub(state.waking)] {
        *place = state.sleepers.pop();
        state.waking += usize::from(place.is_some());
    }
    drop(state);
    woken.iter().flatten().for_each(|sleeper| sleeper.wake());
}

/// The means to wake one particular thread.
struct Sleeper {
    thread: Thread,
    is_woken: AtomicBool,
}

impl Sleeper {
    fn sleep(&self) {
        while !self.is_woken.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }

    fn wake(&self) {
        self.is_woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::IoBuf;
    use crate::stripes::Stripes;

    fn request(direction: Direction, completions: &Arc<CompletionQueue>) -> Request {
        Request {
            io: Io {
                direction,
                offset: 0,
                len: 0,
                buf: IoBuf::default(),
                tag: 0,
            },
            target: StripedMembers {
                members: Arc::new([]),
                stripes: Stripes {
                    members: 1,
                    member_bytes: 0,
                    stripe_bytes: 0,
                },
            },
            completions: completions.clone(),
        }
    }

    #[test]
    fn neither_reads_nor_writes_get_every_thread_of_a_pool_of_any_size() {
        let completions = Arc::new(CompletionQueue::new(0).unwrap());
        let flood = |direction: Direction| {
            (0..MAX_THREADS)
                .map(|_| request(direction, &completions))
                .collect()
        };
        for threads in MIN_THREADS..=MAX_THREADS {
            let mut state = State {
                reads: flood(Direction::Read),
                writes: flood(Direction::Write),
                threads,
                ..State::default()
            };
            let taken = (0..threads).map(|_| state.take_request().unwrap());
            let writes = taken.filter(|taken| taken.io.direction == Direction::Write);
            assert!((1..threads).contains(&writes.count()));
        }
    }
}
