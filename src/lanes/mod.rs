//! How messages cross threads: a lane from each caller thread to each core, a slot that carries
//! one request there and its reply back, and a doorbell for a core that has parked.
//!
//! All of this crate's `unsafe` is here. `tests/loom` model-checks the protocols between threads.

mod barrier;
#[allow(unsafe_code)]
mod doorbell;
mod gate;
#[allow(unsafe_code)]
mod inbox;
mod latch;
#[allow(unsafe_code)]
mod lent;
mod padded;
#[allow(unsafe_code)]
mod ring;
mod seat;
#[allow(unsafe_code)]
mod slot;
mod sync;
mod waker;

pub(crate) use barrier::ReadBarrier;
pub(crate) use doorbell::Doorbell;
pub(crate) use gate::Gate;
pub(crate) use inbox::{Inbox, Receiver};
pub(crate) use latch::Latch;
pub(crate) use lent::{LentShards, Shards};
pub(crate) use padded::Padded;
pub(crate) use seat::thread_number;
pub(crate) use slot::{Pending, Responder, Slot};
pub(crate) use waker::drop_returned_wakers;
