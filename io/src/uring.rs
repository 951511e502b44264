//! Direct I/O on an io_uring that belongs to one thread. Looking for completions is a memory
//! load, so a shard can do it between batches without entering the kernel or its executor's
//! reactor, and buffers travel between threads without a copy.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::{IoUring, opcode, types};

use crate::{Completion, Device, Direction, FlashFile, Io};

/// Transfers start as soon as this many are queued. In larger batches the device and the thread
/// take turns at being idle.
const START_BATCH: usize = 4;

/// Checks that this process may create an io_uring.
pub fn probe_uring() -> io::Result<()> {
    IoUring::new(1).map(drop)
}

/// A queue to a [`FlashFile`].
pub struct UringDevice {
    ring: IoUring,
    file: Arc<FlashFile>,
    /// Transfers whose buffers the kernel may be using, by the `user_data` of their entries.
    slots: Vec<Option<Io>>,
    free: Vec<usize>,
}

impl UringDevice {
    /// A queue for up to `depth` transfers at once.
    pub fn new(file: Arc<FlashFile>, depth: usize) -> io::Result<Self> {
        let entries = u32::try_from(depth.next_power_of_two()).map_err(io::Error::other)?;
        let mut builder = IoUring::builder();
        builder.setup_clamp();
        let plain = builder.clone();
        // From Linux 5.19, a completion can wait for our next call rather than interrupt us.
        let cooperative = builder.setup_coop_taskrun().setup_taskrun_flag();
        Ok(Self {
            ring: cooperative
                .build(entries)
                .or_else(|_| plain.build(entries))?,
            file,
            slots: (0..depth).map(|_| None).collect(),
            free: (0..depth).collect(),
        })
    }
}

impl Device for UringDevice {
    fn submit(&mut self, mut io: Io) {
        let slot = self.free.pop().expect("more transfers than the depth");
        let fd = types::Fd(self.file.as_fd().as_raw_fd());
        let len = u32::try_from(io.len).expect("a transfer is under 4 GiB");
        let memory = io.buf[..io.len].as_mut_ptr();
        let entry = match io.direction {
            Direction::Read => opcode::Read::new(fd, memory, len).offset(io.offset).build(),
            Direction::Write => opcode::Write::new(fd, memory, len)
                .offset(io.offset)
                .build(),
        };
        self.slots[slot] = Some(io);

        // SAFETY: the buffer is on the heap and stays untouched in `slots` until its completion
        // is reaped, or is leaked by `drop`. `self.file` keeps the descriptor open.
        unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) }
            .expect("the ring has an entry for each slot");
        if self.ring.submission().len() >= START_BATCH {
            self.start();
        }
    }

    fn start(&mut self) {
        let has_completions = self.ring.submission().taskrun();
        if has_completions || !self.ring.submission().is_empty() {
            // Entries that the kernel did not take stay queued for the next call. If it never
            // takes them, the owner sees a stalled device.
            let _ = self.ring.submit();
        }
    }

    fn poll(&mut self) -> Option<Completion> {
        let entry = self.ring.completion().next()?;
        let slot = entry.user_data() as usize;
        let io = self.slots[slot].take().expect("one completion per entry");
        self.free.push(slot);
        let moved = usize::try_from(entry.result())
            .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
        Some(Completion::new(io, moved))
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed.
        Some(unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })
    }
}

impl Drop for UringDevice {
    fn drop(&mut self) {
        while self.poll().is_some() {}
        // A stalled device may still write to these buffers, at any time.
        for io in self.slots.drain(..).flatten() {
            self.file.keep_lock();
            std::mem::forget(io.buf);
        }
    }
}
