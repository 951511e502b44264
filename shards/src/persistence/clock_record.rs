//! Carries the cache's time from one run to the next, so that stored expiry times keep their
//! meaning whatever has happened to the date.

/// A reading of the host's clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HostTime {
    /// Identifies this boot of the machine.
    pub boot_id: u64,
    /// The time since the boot, which includes suspends and which nobody can set.
    pub boot_millis: u64,
    /// The date, as the time since the Unix epoch. It can be set to any value at any moment.
    pub date_millis: u64,
}

/// The cache's time and the host's time at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClockRecord {
    /// The time on the clock that expiry times refer to.
    pub cache_millis: u64,
    /// The host's clocks at the same moment.
    pub host: HostTime,
}

impl ClockRecord {
    /// The cache's time at the later moment `now`, which is never earlier than the recorded time.
    /// On the same boot, the boot clock tells how much time has passed. Otherwise only the date can.
    pub fn cache_millis_at(&self, now: HostTime) -> u64 {
        // A virtual machine that is restored from a snapshot has the same boot id again, and its
        // boot clock has gone back.
        let elapsed_millis = (now.boot_millis.checked_sub(self.host.boot_millis))
            .filter(|_| now.boot_id == self.host.boot_id)
            .unwrap_or(now.date_millis.saturating_sub(self.host.date_millis));
        self.cache_millis.saturating_add(elapsed_millis)
    }
}
