//! Decides whether a thread can submit a transfer to io_uring without the risk of sleeping.
//!
//! io_uring starts a transfer inside `io_uring_enter`. If the disk's request queue is full, the
//! kernel sleeps there until a request finishes (in `blk_mq_get_tag`), which on a stalled disk is
//! never. `RWF_NOWAIT` does not help, because file systems do not pass it on to the block layer.
//! `IOSQE_ASYNC` moves the sleep to a kernel worker, but costs a wake-up, so it is used only if the
//! queue may be full:
//!
//! - This process's own transfers could fill most of the queue.
//! - The disk has not lately shown that it works, so other programs may have filled the queue.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use crate::buffer::PAGE_BYTES;

/// A disk is trusted for this long from the start of a transfer that it has finished.
const TRUST_PERIOD: Duration = Duration::from_millis(10);

/// The size of a disk's request queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct QueueLimits {
    requests: usize,
    /// A longer transfer may be split into several requests.
    request_bytes: usize,
}

impl QueueLimits {
    /// The limits of a SATA disk, which are assumed where sysfs does not show the disk.
    const ASSUMED: Self = Self {
        requests: 64,
        request_bytes: 128 << 10,
    };

    /// Reads the limits of the block device that has this `folder` in sysfs.
    fn read(folder: &Path) -> Option<Self> {
        // A device of LVM, dm-crypt or RAID passes its requests on to the devices below it.
        let below = fs::read_dir(folder.join("slaves")).into_iter().flatten();
        let below = below
            .flatten()
            .filter_map(|entry| Self::read(&entry.path()));
        if let Some(tightest) = below.reduce(Self::min) {
            return Some(tightest);
        }
        // A partition uses the queue of its disk.
        let queue = match folder.join("partition").exists() {
            true => folder.join("../queue"),
            false => folder.join("queue"),
        };
        let number = |name: &str| -> Option<usize> {
            fs::read_to_string(queue.join(name))
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        // Each page of a buffer may be a segment of its own.
        let pages = number("max_segments")?.min((number("max_sectors_kb")? << 10) / PAGE_BYTES);
        Some(Self {
            requests: number("nr_requests")?,
            request_bytes: pages.max(1) * PAGE_BYTES,
        })
    }

    fn min(self, other: Self) -> Self {
        Self {
            requests: self.requests.min(other.requests),
            request_bytes: self.request_bytes.min(other.request_bytes),
        }
    }
}

/// One disk's request queue, as far as this process fills it.
struct DiskQueue {
    device: u64,
    limits: QueueLimits,
    requests_in_flight: AtomicUsize,
}

impl DiskQueue {
    /// The queue of the disk that holds `file`. All members and caches on that disk share it.
    fn of(file: &File) -> io::Result<Arc<Self>> {
        static QUEUES: Mutex<Vec<Weak<DiskQueue>>> = Mutex::new(Vec::new());
        let metadata = file.metadata()?;
        let device = match metadata.file_type().is_block_device() {
            true => metadata.rdev(),
            false => metadata.dev(),
        };
        let mut queues = QUEUES.lock().unwrap_or_else(PoisonError::into_inner);
        queues.retain(|queue| queue.strong_count() > 0);
        let mut known = queues.iter().filter_map(Weak::upgrade);
        if let Some(queue) = known.find(|queue| queue.device == device) {
            return Ok(queue);
        }
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let folder = format!("/sys/dev/block/{major}:{minor}");
        let queue = Arc::new(Self {
            device,
            limits: QueueLimits::read(folder.as_ref()).unwrap_or(QueueLimits::ASSUMED),
            requests_in_flight: AtomicUsize::new(0),
        });
        queues.push(Arc::downgrade(&queue));
        Ok(queue)
    }
}

/// What one ring knows about the disk under one member.
pub(crate) struct Congestion {
    queue: Arc<DiskQueue>,
    /// This ring's part of the queue's requests.
    own_requests: usize,
    trusted_until: Option<Instant>,
}

impl Congestion {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::new(DiskQueue::of(file)?))
    }

    fn new(queue: Arc<DiskQueue>) -> Self {
        Self {
            queue,
            own_requests: 0,
            trusted_until: None,
        }
    }

    fn requests_for(&self, bytes: usize) -> usize {
        bytes.div_ceil(self.queue.limits.request_bytes)
    }

    /// Counts a transfer of `bytes` that starts `now`, and returns whether starting it may sleep.
    pub fn begin(&mut self, bytes: usize, now: Instant) -> bool {
        let requests = self.requests_for(bytes);
        self.own_requests += requests;
        let in_flight = self.queue.requests_in_flight.fetch_add(requests, Relaxed) + requests;
        // A quarter of the queue is left for the file system and for other programs.
        in_flight > self.queue.limits.requests * 3 / 4
            || self.trusted_until.is_none_or(|until| until < now)
    }

    /// Records the end of a transfer. The time of its end would prove nothing about the disk, since
    /// the completion may have waited long to be collected.
    pub fn end(&mut self, bytes: usize, started_at: Instant) {
        let requests = self.requests_for(bytes);
        self.own_requests -= requests;
        self.queue.requests_in_flight.fetch_sub(requests, Relaxed);
        self.trusted_until = self.trusted_until.max(Some(started_at + TRUST_PERIOD));
    }
}

impl Drop for Congestion {
    fn drop(&mut self) {
        (self.queue.requests_in_flight).fetch_sub(self.own_requests, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn trusted_rings(now: Instant) -> [Congestion; 2] {
        let queue = Arc::new(DiskQueue {
            device: 0,
            limits: QueueLimits::ASSUMED,
            requests_in_flight: AtomicUsize::new(0),
        });
        [(); 2].map(|()| {
            let mut ring = Congestion::new(queue.clone());
            assert!(ring.begin(512, now));
            ring.end(512, now);
            ring
        })
    }

    #[test]
    fn all_rings_together_stop_short_of_filling_the_queue() {
        let now = Instant::now();
        let [mut reader, mut writer] = trusted_rings(now);
        assert!(!writer.begin(40 * QueueLimits::ASSUMED.request_bytes, now));
        assert!((0..8).all(|_| !reader.begin(512, now)));
        assert!(reader.begin(512, now));
        drop(writer);
        assert!(!reader.begin(512, now));
    }

    #[test]
    fn a_disk_is_trusted_only_while_it_answers_promptly() {
        let start = Instant::now();
        let ([mut ring, _], later) = (trusted_rings(start), start + 2 * TRUST_PERIOD);
        assert!(!ring.begin(512, start));
        ring.end(512, start);
        assert!(ring.begin(512, later));
        ring.end(512, later);
        assert!(!ring.begin(512, later));
    }

    #[test]
    fn a_stacked_device_has_the_tightest_limits_of_the_disks_below_it() {
        let sys = tempfile::tempdir().unwrap();
        let path = |path: &str| sys.path().join(path);
        for (disk, numbers) in [
            ("sda", [64, 168, 1280]),
            ("nvme", [1023, 127, 256]),
            ("dm", [8; 3]),
        ] {
            let queue = path(disk).join("queue");
            fs::create_dir_all(&queue).unwrap();
            for (name, number) in ["nr_requests", "max_segments", "max_sectors_kb"]
                .iter()
                .zip(numbers)
            {
                fs::write(queue.join(name), format!("{number}\n")).unwrap();
            }
        }
        for folder in ["sda/sda1", "dm/slaves"] {
            fs::create_dir(path(folder)).unwrap();
        }
        fs::write(path("sda/sda1/partition"), "1\n").unwrap();
        symlink(path("sda/sda1"), path("dm/slaves/sda1")).unwrap();
        symlink(path("nvme"), path("dm/slaves/nvme")).unwrap();
        let read = |name: &str| {
            QueueLimits::read(&path(name))
                .map(|limits| (limits.requests, limits.request_bytes >> 10))
        };
        assert_eq!(
            ["dm", "sda/sda1", "none"].map(read),
            [Some((64, 256)), Some((64, 672)), None]
        );
    }
}
