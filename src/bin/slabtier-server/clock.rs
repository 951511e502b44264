//! The time that the server stores in items: their expiry times, read times and CAS values.
//!
//! This is the cache's time, not the date, so setting the date changes no item's life. The date is
//! used only for the Unix times that clients send and are shown.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use slabtier::Cache;

/// The cache's time and the boot clock at one moment. The cache's time follows the boot clock, but
/// only in whole milliseconds, which are too coarse to order the CAS values of different cores.
static ORIGIN: OnceLock<(Duration, Duration)> = OnceLock::new();

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime)
        .try_into()
        .unwrap_or_default()
}

/// Sets the clock to the time of `cache`. It must be called before any command is served.
pub fn follow(cache: &Cache) {
    ORIGIN.get_or_init(|| (since_epoch(cache.now()), since_boot()));
}

/// The cache's time, since the Unix epoch.
pub fn now() -> Duration {
    let (cache_time, boot_time) = *ORIGIN.get().expect("the cache is open");
    cache_time + (since_boot() - boot_time)
}

pub fn now_millis() -> u64 {
    now().as_millis() as u64
}

/// The host's date, since the Unix epoch.
pub fn date_millis() -> u64 {
    since_epoch(SystemTime::now()).as_millis() as u64
}

/// The cache's time at which the host's date is `unix_millis`, if nobody sets the date.
pub fn millis_at_date(unix_millis: u64) -> u64 {
    (now_millis() + unix_millis).saturating_sub(date_millis())
}
