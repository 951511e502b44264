//! The thread that makes checkpoints survive a power cut. A finished write can still be in the drive's cache, and
//! a file system may not have recorded it. A sync can take long, so no executor and no caller makes it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use slabtier_io::Volume;
use slabtier_shards::CHECKPOINT_MILLIS;
use slabtier_shards::persistence::RunRecord;

use super::flash;
use crate::transport::lanes::{Pending, RequestCell, Responder};

enum Request {
    WriteRecord(Box<RunRecord>),
    /// Dropping this answers it.
    Barrier(Responder<()>),
}

/// Dropping it ends the thread, without waiting for a device that has stalled.
pub(super) struct Syncer {
    requests: mpsc::Sender<Request>,
    thread: JoinHandle<()>,
}

impl Syncer {
    pub fn start(volume: &Arc<Volume>) -> io::Result<Self> {
        let ((requests, received), volume) = (mpsc::channel(), Arc::downgrade(volume));
        let main = move || loop {
            let request = received.recv_timeout(Duration::from_millis(CHECKPOINT_MILLIS));
            match request {
                Ok(Request::WriteRecord(run)) => {
                    if let Some(Err(error)) = volume
                        .upgrade()
                        .map(|volume| flash::write_run(&volume, &run))
                    {
                        tracing::warn!(%error, "the write-once pools could not be recorded, and may start empty after a kill");
                    }
                }
                Ok(Request::Barrier(responder)) => drop(responder),
                Err(RecvTimeoutError::Timeout) => {
                    if let Some(Err(error)) = volume.upgrade().map(|volume| volume.sync()) {
                        tracing::debug!(%error, "flash could not be synced");
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        };
        let thread = thread::Builder::new()
            .name("slabtier-sync".into())
            .spawn(main)?;
        Ok(Self { requests, thread })
    }

    /// Has `run` written to flash durably.
    pub fn write_record(&self, run: RunRecord) {
        _ = self.requests.send(Request::WriteRecord(Box::new(run)));
    }

    /// Ends once the records that have been sent so far are written.
    pub fn barrier(&self) -> Pending<()> {
        let (pending, responder) = RequestCell::new(()).split();
        _ = self.requests.send(Request::Barrier(responder));
        pending
    }

    /// Ends the thread, and waits until it has let go of flash.
    pub fn join(self) {
        drop(self.requests);
        _ = self.thread.join();
    }
}
