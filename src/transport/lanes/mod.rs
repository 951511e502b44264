//! How messages cross threads: a lane from each calling thread to each core (`inbox.rs`), a cell
//! that carries one request there and its reply back (`request_cell.rs`), and a doorbell that wakes
//! a parked core (`doorbell.rs`).
//!
//! All of this crate's `unsafe` is here. `tests/loom` model-checks the protocols between threads.

mod barrier;
#[allow(unsafe_code)]
mod doorbell;
#[allow(unsafe_code)]
mod inbox;
mod latch;
#[allow(unsafe_code)]
mod lent;
mod padded;
#[allow(unsafe_code)]
mod request_cell;
#[allow(unsafe_code)]
mod ring;
mod sync;
mod thread_index;
mod wait_queue;
mod waker;

pub(crate) use barrier::ReadBarrier;
pub(crate) use doorbell::Doorbell;
pub(crate) use inbox::{Inbox, Receiver};
pub(crate) use latch::Latch;
pub(crate) use lent::{LentShards, Shards};
pub(crate) use padded::Padded;
pub(crate) use request_cell::{Pending, RequestCell, Responder};
pub(crate) use thread_index::thread_number;
pub(crate) use wait_queue::WaitQueue;
pub(crate) use waker::drop_returned_wakers;
