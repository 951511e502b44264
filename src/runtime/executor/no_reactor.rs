//! What stands in for `reactor.rs` on a system that has no io_uring, and so never has a glommio executor.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::time::Duration;

pub(super) enum Unstarted {}

impl Unstarted {
    pub fn new(_: BorrowedFd<'_>) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn run<T>(self, _: impl AsyncFnOnce(Reactor) -> T) -> T {
        match self {}
    }
}

pub(crate) enum Reactor {}

impl Reactor {
    pub(super) fn is_attached(&self) -> bool {
        match *self {}
    }

    pub fn spawn(&self, _: impl Future<Output = ()> + 'static) {
        match *self {}
    }

    pub(super) async fn run(&self, _: impl AsFd) {
        match *self {}
    }

    pub(super) fn wait(&self, _: Vec<RawFd>, _: Option<Duration>) -> std::future::Pending<()> {
        match *self {}
    }
}
