//! The thread that makes checkpoints survive a power cut. A finished write can still be in the drive's cache, and
//! a file system may not have recorded it. A sync can take long, so no executor makes it.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use slabtier_io::Volume;
use slabtier_shards::CHECKPOINT_MILLIS;

/// Dropping it ends the thread, without waiting for a device that has stalled.
pub(super) struct Syncer {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Syncer {
    pub fn start(volume: &Arc<Volume>) -> io::Result<Self> {
        let ((stop, stopped), volume) = (mpsc::channel(), Arc::downgrade(volume));
        let main = move || {
            let pause = Duration::from_millis(CHECKPOINT_MILLIS);
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                if let Some(Err(error)) = Weak::upgrade(&volume).map(|volume| volume.sync()) {
                    tracing::debug!(%error, "flash could not be synced");
                }
            }
        };
        let thread = thread::Builder::new()
            .name("slabtier-sync".into())
            .spawn(main)?;
        Ok(Self { stop, thread })
    }

    /// Ends the thread, and waits until it has let go of flash.
    pub fn join(self) {
        drop(self.stop);
        _ = self.thread.join();
    }
}
