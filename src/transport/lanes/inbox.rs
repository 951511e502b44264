//! All the lanes into one core. Their number is fixed: threads with a low thread index each have
//! their own lane, and all other threads share the last lane under a lock.
//!
//! The core polls only the lanes that are marked active, so its cost depends on how many callers
//! are busy now.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Arc, PoisonError};

use super::doorbell::Doorbell;
use super::ring::Ring;
use super::sync::{AtomicBool, AtomicU64, Mutex, fence};
use super::thread_index;

pub(crate) struct Inbox<T> {
    lanes: Box<[Ring<T>]>,
    /// One bit per lane. A lane that is not empty has its bit set, or its sender is about to set
    /// it.
    active: Box<[AtomicU64]>,
    shared_lane: Mutex<()>,
    has_receiver: AtomicBool,
    /// Once this flag is set, the thread that holds `discarding` is the consumer of every lane.
    is_closed: AtomicBool,
    discarding: Mutex<()>,
    pub doorbell: Doorbell,
}

impl<T> Inbox<T> {
    /// The memory that the lanes of an inbox use.
    pub const fn bytes(lanes: usize, lane_capacity: usize) -> usize {
        lanes * Ring::<T>::bytes(lane_capacity)
    }

    pub fn new(lanes: usize, lane_capacity: usize, doorbell: Doorbell) -> Self {
        Self {
            lanes: (0..lanes).map(|_| Ring::new(lane_capacity)).collect(),
            active: (0..lanes.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            shared_lane: Mutex::new(()),
            has_receiver: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            discarding: Mutex::new(()),
            doorbell,
        }
    }

    /// Queues `value`, or returns it if this thread's lane is full. If the receiver is dropped
    /// before it has taken the value, the value is dropped too.
    #[inline]
    pub fn send(&self, value: T) -> Result<(), T> {
        let mut value = Some(value);
        self.send_all([&mut value]);
        value.map_or(Ok(()), Err)
    }

    /// Queues several values with one fence and at most one ring. Each queued value is taken out of
    /// its `Option`, and values that do not fit in the lane stay there.
    #[inline]
    pub fn send_all<'a>(&self, values: impl IntoIterator<Item = &'a mut Option<T>>)
    where
        T: 'a,
    {
        let shared = self.lanes.len() - 1;
        let lane = thread_index::current().map_or(shared, |thread_index| thread_index.min(shared));
        let lock = (lane == shared).then(|| self.shared_lane.lock());
        for value in values {
            // SAFETY: there is no concurrent `push`. Either only this thread has the lane's thread
            // index, or the lane is the shared one and we hold its lock.
            *value = value
                .take()
                .and_then(|value| unsafe { self.lanes[lane].push(value) }.err());
        }
        drop(lock);
        // Pairs with the fences in `retire_lanes` and in `Receiver::drop`: either the receiver sees
        // the values, or this thread sees the cleared bit or the closed inbox.
        fence(SeqCst);
        let (word, bit) = (&self.active[lane / 64], 1 << (lane % 64));
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, Release);
            self.doorbell.ring();
        }
        if self.is_closed() {
            self.discard(lane);
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Acquire)
    }

    /// Drops every value in `lane`. The inbox must be closed.
    #[cold]
    fn discard(&self, lane: usize) {
        let lock = self
            .discarding
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        // SAFETY: there is no concurrent `pop`. The receiver made its last `pop` before it closed
        // the inbox, and we hold the `discarding` lock.
        let values: Vec<T> = std::iter::from_fn(|| unsafe { self.lanes[lane].pop() }).collect();
        // Unlock first, because dropping a value can run code that sends.
        drop(lock);
        drop(values);
    }
}

/// The core's end of an inbox. Dropping it closes the inbox.
pub(crate) struct Receiver<T> {
    inbox: Arc<Inbox<T>>,
    /// The lane at which the next `receive` starts.
    next_lane: usize,
}

fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(bit)
    })
}

impl<T> Receiver<T> {
    /// Panics if `inbox` has had a receiver before.
    pub fn new(inbox: Arc<Inbox<T>>) -> Self {
        assert!(!inbox.has_receiver.swap(true, Relaxed));
        Self {
            inbox,
            next_lane: 0,
        }
    }

    /// Passes up to `limit` values to `take`. Lanes are served round-robin, so none can starve
    /// another.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(T)) {
        let Inbox { lanes, active, .. } = &*self.inbox;
        let (first_word, first_bit) = (self.next_lane / 64, self.next_lane % 64);
        let mut left = limit;
        // The first word is visited twice: at the start for the bits from `first_bit` on, and at
        // the end for the bits before it.
        for step in 0..=active.len() {
            let at = first_word + step;
            let at = if at < active.len() {
                at
            } else {
                at - active.len()
            };
            let mask = match step {
                0 => u64::MAX << first_bit,
                _ if step == active.len() => !(u64::MAX << first_bit),
                _ => u64::MAX,
            };
            for lane in set_bits(active[at].load(Acquire) & mask).map(|bit| at * 64 + bit) {
                // SAFETY: this is the only receiver, and the inbox is not closed while it lives.
                while let Some(value) = unsafe { lanes[lane].pop() } {
                    take(value);
                    left -= 1;
                    if left == 0 {
                        self.next_lane = (lane + 1) % lanes.len();
                        return;
                    }
                }
            }
        }
    }

    /// Prepares to park: if a `receive` after this call finds nothing, the core may park.
    ///
    /// The doorbell is armed before the lanes are retired. A sender rings only when it marks its
    /// lane. In the other order, it could mark its lane and ring between the two steps, and its
    /// next request would then not wake the core.
    pub fn prepare_to_park(&mut self) {
        self.inbox.doorbell.arm();
        self.retire_lanes();
    }

    /// Marks the empty lanes as inactive. The next sender on such a lane rings the doorbell.
    pub fn retire_lanes(&mut self) {
        let Inbox { lanes, active, .. } = &*self.inbox;
        for (at, word) in active.iter().enumerate() {
            let was_active = word.swap(0, Acquire);
            fence(SeqCst);
            for bit in set_bits(was_active).filter(|bit| !lanes[at * 64 + bit].is_empty()) {
                word.fetch_or(1 << bit, Relaxed);
            }
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.inbox.is_closed.store(true, Release);
        fence(SeqCst);
        (0..self.inbox.lanes.len()).for_each(|lane| self.inbox.discard(lane));
    }
}
