//! Model-checks the protocols between threads with loom, which explores their interleavings and
//! weak-memory outcomes. This file has the lanes' protocols, and `memory.rs` those of a shard's
//! memory.
//!
//! The library's own source files are compiled here, on loom's primitives.

#[path = "../../src/transport/lanes/barrier.rs"]
mod barrier;
#[expect(dead_code, reason = "the model drives only the handshake")]
#[path = "../../src/transport/lanes/doorbell.rs"]
mod doorbell;
#[expect(dead_code, reason = "the model has no budget")]
#[path = "../../src/transport/lanes/inbox.rs"]
mod inbox;
mod memory;
#[path = "../../src/transport/lanes/padded.rs"]
mod padded;
#[expect(dead_code, reason = "the model has no caches to prefetch into")]
#[path = "../../src/transport/lanes/request_cell.rs"]
mod request_cell;
#[path = "../../src/transport/lanes/ring.rs"]
mod ring;

/// Wakers are not wrapped here, because a thread's wrappers would outlive the model.
mod waker {
    pub fn wrap_waker(waker: &std::task::Waker) -> std::task::Waker {
        waker.clone()
    }
}

mod sync {
    pub use loom::cell::UnsafeCell;
    pub use loom::sync::Mutex;
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
    pub use loom::thread::yield_now;

    pub fn fence(order: std::sync::atomic::Ordering) {
        loom::sync::atomic::fence(order);
        if super::YIELDS_AT_FENCES.get() {
            yield_now();
        }
    }
}

/// Every thread has index 0. That is a private lane in an inbox with two lanes, and the shared lane
/// in an inbox with one.
mod thread_index {
    pub fn current() -> Option<usize> {
        Some(0)
    }
}

use std::future::Future;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use loom::future::block_on;

use loom::sync::Arc as Tracked;
use loom::thread;

use barrier::ReadBarrier;
use doorbell::Doorbell;
use inbox::{Inbox, Receiver};
use request_cell::RequestCell;

thread_local!(static YIELDS_AT_FENCES: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

/// Checks `model` twice: without and with a yield at each fence. Without the yield, loom does not
/// try a thread switch at each fence. With it, loom tries fewer stale reads.
fn check(model: impl Fn() + Clone + Send + Sync + 'static) {
    for yields in [false, true] {
        YIELDS_AT_FENCES.set(yields);
        loom::model(model.clone());
    }
}

fn new_inbox<T>(
    lanes: usize,
    capacity: usize,
) -> (Arc<Inbox<T>>, Receiver<T>, Arc<slabtier_io::EventFd>) {
    let (doorbell, fd) = Doorbell::new().unwrap();
    let inbox = Arc::new(Inbox::new(lanes, capacity, doorbell));
    (inbox.clone(), Receiver::new(inbox), fd)
}

fn take_all<T>(receiver: &mut Receiver<T>) -> Vec<T> {
    let mut values = Vec::new();
    receiver.receive(usize::MAX, |value| values.push(value));
    values
}

#[test]
fn a_lane_that_wraps_delivers_each_value_once_and_in_order() {
    check(|| {
        let (inbox, mut receiver, _fd) = new_inbox(2, 2);
        let sender = thread::spawn(move || {
            (0..4)
                .filter(|&value| inbox.send(value).is_ok())
                .collect::<Vec<u8>>()
        });
        let mut received = take_all(&mut receiver);
        received.extend(take_all(&mut receiver));
        let sent = sender.join().unwrap();
        received.extend(take_all(&mut receiver));
        assert!(sent.len() >= 2);
        assert_eq!(received, sent);
    });
}

#[test]
fn threads_that_share_a_lane_lose_nothing() {
    check(|| {
        let (inbox, mut receiver, _fd) = new_inbox(1, 2);
        let senders = [1u8, 2].map(|value| {
            let inbox = inbox.clone();
            thread::spawn(move || inbox.send(value).unwrap())
        });
        let mut received = take_all(&mut receiver);
        senders
            .into_iter()
            .for_each(|sender| sender.join().unwrap());
        received.extend(take_all(&mut receiver));
        assert_eq!(received.iter().sum::<u8>(), 3);
    });
}

#[test]
fn a_core_that_parks_either_sees_the_request_or_is_rung() {
    for lane_is_active in [false, true] {
        check(move || {
            let (inbox, mut receiver, fd) = new_inbox(1, 2);
            if lane_is_active {
                inbox.send(0).unwrap();
                take_all(&mut receiver);
            }
            let theirs = inbox.clone();
            let sender = thread::spawn(move || theirs.send(1).unwrap());
            receiver.prepare_to_park();
            let would_sleep = take_all(&mut receiver).is_empty();
            sender.join().unwrap();
            if would_sleep {
                assert!(Doorbell::drain(&fd), "the core sleeps on a request");
                assert_eq!(take_all(&mut receiver), [1]);
            }
        });
    }
}

#[test]
fn a_sender_that_is_slow_to_mark_its_lane_does_not_mute_its_next_request() {
    check(|| {
        let (inbox, mut receiver, fd) = new_inbox(2, 4);
        inbox.send(0).unwrap();

        let core = thread::spawn(move || {
            take_all(&mut receiver);
            receiver.prepare_to_park();
            (take_all(&mut receiver).is_empty(), receiver)
        });
        inbox.send(1).unwrap();
        let (would_sleep, _receiver) = core.join().unwrap();
        inbox.send(2).unwrap();
        assert!(
            !would_sleep || Doorbell::drain(&fd),
            "the core sleeps on a request"
        );
    });
}

#[test]
fn an_executor_that_parks_either_sees_new_work_or_is_rung() {
    check(|| {
        let (doorbell, fd) = Doorbell::new().unwrap();
        let ours = Arc::new((doorbell, sync::AtomicBool::new(false)));
        let theirs = ours.clone();
        let sender = thread::spawn(move || {
            theirs.1.store(true, Relaxed);
            theirs.0.ring();
        });
        ours.0.arm();
        let would_sleep = !ours.1.load(Relaxed);
        sender.join().unwrap();
        assert!(
            !would_sleep || Doorbell::drain(&fd),
            "it sleeps on new work"
        );
    });
}

#[test]
fn a_request_that_races_with_closing_is_dropped_at_once() {
    check(|| {
        let (inbox, receiver, _fd) = new_inbox(1, 2);
        let (request, theirs) = (Tracked::new(()), inbox.clone());
        let sent = request.clone();
        let sender = thread::spawn(move || theirs.send(sent).unwrap());
        drop(receiver);
        sender.join().unwrap();
        assert_eq!(
            Tracked::strong_count(&request),
            1,
            "it is stuck in the lane"
        );
    });
}

#[test]
fn a_reply_wakes_the_waker_that_was_left_last() {
    check(|| {
        let (pending, mut responder) = RequestCell::new(0).split();
        let core = thread::spawn(move || *responder = 7);
        let mut pending = pin!(pending);
        // The future is polled in one place, and then moves to another.
        let mut cell = match pending
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            std::task::Poll::Ready(cell) => cell,
            std::task::Poll::Pending => block_on(pending),
        };
        assert_eq!(*cell.contents(), 7);
        core.join().unwrap();
    });
}

#[test]
fn a_request_cell_is_freed_once_whichever_end_goes_first() {
    for has_waker in [false, true] {
        check(move || {
            let contents = Tracked::new(());
            let (mut pending, responder) = RequestCell::new(contents.clone()).split();
            let core = thread::spawn(move || drop(responder));
            if has_waker {
                let _ =
                    std::pin::Pin::new(&mut pending).poll(&mut Context::from_waker(Waker::noop()));
            }
            drop(pending);
            core.join().unwrap();
            assert_eq!(Tracked::strong_count(&contents), 1);
        });
    }
}

#[test]
fn a_request_sent_after_a_drop_finds_the_dropped_one_abandoned() {
    check(|| {
        let (inbox, mut receiver, _fd) = new_inbox(1, 2);
        let (pending, responder) = RequestCell::new(()).split();
        let caller = thread::spawn(move || {
            drop(pending);
            inbox.send(()).unwrap();
        });
        if !take_all(&mut receiver).is_empty() {
            assert!(responder.is_abandoned());
        }
        caller.join().unwrap();
    });
}

#[test]
fn a_direct_read_after_a_dropped_write_sees_it_or_it_never_happens() {
    check(|| {
        let shared = Arc::new((ReadBarrier::default(), sync::AtomicBool::new(false)));
        let ((pending, responder), theirs) = (RequestCell::new(()).split(), shared.clone());
        let core = thread::spawn(move || {
            let (barrier, is_written) = &*theirs;
            barrier.during_write(|| {
                if !responder.is_abandoned() {
                    is_written.store(true, Relaxed);
                }
            });
        });
        let (barrier, is_written) = &*shared;
        drop(pending);
        barrier.note_abandoned();
        let read = barrier.is_open().then(|| is_written.load(Relaxed));
        core.join().unwrap();
        assert!(read.is_none_or(|read| read == is_written.load(Relaxed)));
        assert!(barrier.is_open(), "readers are turned away for good");
    });
}

#[test]
fn a_stopped_shard_stays_closed_to_readers_whatever_they_were_waiting_for() {
    check(|| {
        let barrier = Arc::new(ReadBarrier::default());
        barrier.during_write(|| barrier.note_abandoned());
        let theirs = barrier.clone();
        let reader = thread::spawn(move || theirs.is_open());
        barrier.stop();
        reader.join().unwrap();
        assert!(!barrier.is_open());
    });
}
