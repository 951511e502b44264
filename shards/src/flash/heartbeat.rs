//! How a shard tells a flush executor that the device has blocked from one that is not being run.
//!
//! A stalled file system can make even the submission of a write sleep. The flush executor can then send
//! no notice, so it also publishes one counter, which is odd while it is in a call to its device.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The flush executor's side. Dropping it looks like a call that never returns, so that no shard waits
/// forever for a flush executor that has panicked.
#[derive(Default)]
pub(super) struct Heartbeat(Arc<AtomicU64>);

impl Heartbeat {
    pub fn monitor(&self) -> HeartbeatMonitor {
        HeartbeatMonitor {
            beats: self.0.clone(),
            last_beats: 0,
        }
    }

    /// Runs `call`, which calls the device.
    pub fn around<T>(&self, call: impl FnOnce() -> T) -> T {
        let beats = self.0.load(Relaxed);
        self.0.store(beats + 1, Relaxed);
        let result = call();
        self.0.store(beats + 2, Relaxed);
        result
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        self.0.fetch_or(1, Relaxed);
    }
}

/// What a flush executor has done between two looks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FlusherActivity {
    Running,
    /// It has been in one call to the device all the time.
    Blocked,
    /// It has been asleep, computing, or waiting for a processor.
    Away,
}

/// A shard's side. The default is a flush executor that has not started.
#[derive(Default)]
pub(super) struct HeartbeatMonitor {
    beats: Arc<AtomicU64>,
    last_beats: u64,
}

impl HeartbeatMonitor {
    pub fn look(&mut self) -> FlusherActivity {
        let beats = self.beats.load(Relaxed);
        match std::mem::replace(&mut self.last_beats, beats) == beats {
            false => FlusherActivity::Running,
            true if beats.is_multiple_of(2) => FlusherActivity::Away,
            true => FlusherActivity::Blocked,
        }
    }
}
