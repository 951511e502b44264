//! Direct I/O on an io_uring that belongs to one thread. Checking for completions is a memory load,
//! so a shard can do it between batches without entering the kernel or its executor's reactor.
//! Buffers move between threads without a copy.
//!
//! One ring serves all members. A transfer that crosses stripes becomes one ring entry for each
//! stripe. The entries all point into the transfer's buffer, and the transfer completes with the
//! last of them.
//!
//! An entry that could make the thread sleep is left to the kernel's workers (`congestion.rs`).

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use io_uring::{IoUring, opcode, squeue, types};
use rustix::io::Errno;

use crate::congestion::Congestion;
use crate::device::{Completion, Device, Direction, Io};
use crate::member::Member;
use crate::stripes::{MemberRange, Stripes};

/// Transfers are started as soon as this many are queued. With larger batches, the device idles
/// while the thread queues, and the thread idles while the device works.
const START_BATCH: usize = 4;
/// Extra ring entries for each member after the first, so that one long transfer can keep all
/// members busy.
const ENTRIES_PER_MEMBER: usize = 4;

/// Checks that this process may create an io_uring.
///
/// # Errors
///
/// Returns the kernel's error if io_uring is missing, blocked or short of locked memory.
pub fn probe_uring() -> io::Result<()> {
    IoUring::new(1).map(drop)
}

struct Transfer {
    io: Io,
    /// Points into `io.buf`, which must not be borrowed again while the kernel is using part of it.
    buffer_start: *mut u8,
    pushed_bytes: usize,
    entries_in_flight: usize,
    /// The bytes moved so far, or the first error.
    moved: io::Result<usize>,
    started_at: Instant,
    /// Whether the entries may be left to the kernel's workers.
    may_offload: bool,
}

impl Transfer {
    fn new(mut io: Io, may_offload: bool) -> Self {
        Self {
            buffer_start: io.buf[..io.len].as_mut_ptr(),
            io,
            pushed_bytes: 0,
            entries_in_flight: 0,
            moved: Ok(0),
            started_at: Instant::now(),
            may_offload,
        }
    }

    /// Whether the transfer failed because the kernel could not start a worker for it, as happens
    /// when the process may have no more threads.
    fn lacked_worker(&self) -> bool {
        let is_cancelled = |error: &io::Error| Errno::from_io_error(error) == Some(Errno::CANCELED);
        self.may_offload && self.moved.as_ref().is_err_and(is_cancelled)
    }
}

/// An entry that is in the ring.
#[derive(Clone, Copy)]
struct EntryInFlight {
    slot: usize,
    range: MemberRange,
}

/// A queue to the members of a volume.
pub(crate) struct UringDevice {
    ring: IoUring,
    members: Arc<[Member]>,
    stripes: Stripes,
    /// One for each member.
    congestion: Vec<Congestion>,
    /// Transfers whose buffers the kernel may be using.
    slots: Vec<Option<Transfer>>,
    free_slots: Vec<usize>,
    /// The slots of transfers that are not yet wholly in the ring, oldest first.
    waiting_slots: VecDeque<usize>,
    /// The ring's entries, by their `user_data`.
    entries: Vec<Option<EntryInFlight>>,
    free_entries: Vec<usize>,
}

impl UringDevice {
    /// A queue for up to `depth` transfers at once.
    pub fn new(members: Arc<[Member]>, stripes: Stripes, depth: usize) -> io::Result<Self> {
        let entries = depth + ENTRIES_PER_MEMBER * (members.len() - 1);
        let entries = u32::try_from(entries.next_power_of_two()).map_err(io::Error::other)?;
        let mut builder = IoUring::builder();
        builder.setup_clamp();
        let plain = builder.clone();
        // From Linux 5.19, the kernel can defer a completion until this thread's next system call
        // instead of interrupting the thread.
        let cooperative = builder.setup_coop_taskrun().setup_taskrun_flag();
        let ring = cooperative
            .build(entries)
            .or_else(|_| plain.build(entries))?;
        let entries = ring.params().sq_entries() as usize;
        let congestion = members
            .iter()
            .map(|member| Congestion::of(member.as_file()));
        Ok(Self {
            congestion: congestion.collect::<io::Result<_>>()?,
            entries: vec![None; entries],
            free_entries: (0..entries).collect(),
            ring,
            members,
            stripes,
            slots: (0..depth).map(|_| None).collect(),
            free_slots: (0..depth).collect(),
            waiting_slots: VecDeque::new(),
        })
    }

    fn begin(&mut self, slot: usize, transfer: Transfer) {
        self.slots[slot] = Some(transfer);
        self.waiting_slots.push_back(slot);
        self.push_entries();
    }

    /// Pushes the remaining stripes of waiting transfers into the ring until it is full.
    fn push_entries(&mut self) {
        while let Some(&slot) = self.waiting_slots.front()
            && let Some(id) = self.free_entries.pop()
        {
            let transfer = self.slots[slot].as_mut().expect("it has not completed");
            let (io, pushed) = (&transfer.io, transfer.pushed_bytes);
            let range = self
                .stripes
                .locate(io.offset + pushed as u64, io.len - pushed);
            let fd = types::Fd(self.members[range.member].as_fd().as_raw_fd());
            let len = u32::try_from(range.len).expect("a transfer is under 4 GiB");
            let (buf, offset) = (transfer.buffer_start.wrapping_add(pushed), range.offset);
            let entry = match io.direction {
                Direction::Read => opcode::Read::new(fd, buf, len).offset(offset).build(),
                Direction::Write => opcode::Write::new(fd, buf, len).offset(offset).build(),
            };
            let may_sleep = self.congestion[range.member].begin(range.len, transfer.started_at);
            let mut flags = squeue::Flags::empty();
            flags.set(squeue::Flags::ASYNC, may_sleep && transfer.may_offload);
            let entry = entry.flags(flags).user_data(id as u64);
            // SAFETY: the range lies within the first `io.len` bytes of the buffer, which was
            // checked in `Transfer::new`. The buffer is on the heap and stays untouched in `slots`
            // until all its entries are reaped, or is leaked by `drop`. `members` keeps `fd` open.
            unsafe { self.ring.submission().push(&entry) }.expect("the ring has a spare entry");
            self.entries[id] = Some(EntryInFlight { slot, range });
            transfer.entries_in_flight += 1;
            transfer.pushed_bytes += range.len;
            if transfer.pushed_bytes == io.len {
                self.waiting_slots.pop_front();
            }
        }
    }

    /// Records the result of one finished entry, if there is any, and returns its transfer's slot.
    fn reap(&mut self) -> Option<usize> {
        let entry = self.ring.completion().next()?;
        let id = entry.user_data() as usize;
        let EntryInFlight { slot, range } = self.entries[id].take().expect("the entry is ours");
        let transfer = self.slots[slot].as_mut().expect("it has not completed");
        self.free_entries.push(id);
        self.congestion[range.member].end(range.len, transfer.started_at);
        transfer.entries_in_flight -= 1;
        if let Ok(moved) = transfer.moved {
            transfer.moved = usize::try_from(entry.result())
                .map(|bytes| moved + bytes)
                .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
        }
        Some(slot)
    }
}

impl Device for UringDevice {
    fn submit(&mut self, io: Io) {
        let slot = self
            .free_slots
            .pop()
            .expect("more transfers than the depth");
        self.begin(slot, Transfer::new(io, true));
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
        loop {
            let slot = self.reap()?;
            // Reuse the freed entry for a waiting transfer, which may be the rest of this one.
            self.push_entries();
            let is_done = |transfer: &mut Transfer| {
                transfer.entries_in_flight == 0 && transfer.pushed_bytes == transfer.io.len
            };
            match self.slots[slot].take_if(is_done) {
                Some(transfer) if transfer.lacked_worker() => {
                    self.begin(slot, Transfer::new(transfer.io, false));
                    self.start();
                }
                Some(Transfer { io, moved, .. }) => {
                    self.free_slots.push(slot);
                    return Some(Completion::new(io, moved));
                }
                None => {}
            }
        }
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed.
        Some(unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })
    }
}

impl Drop for UringDevice {
    fn drop(&mut self) {
        while self.reap().is_some() {}
        // A stalled device may still write to these buffers, at any time.
        for transfer in self.slots.drain(..).flatten() {
            if transfer.entries_in_flight > 0 {
                self.members.iter().for_each(Member::keep_lock);
                std::mem::forget(transfer.io.buf);
            }
        }
    }
}
