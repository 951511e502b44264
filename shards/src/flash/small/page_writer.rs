//! Moving staged changes into pages of the log: which partition gets a page next, and filling it.

use slabtier_io::IoBuf;

use super::log::Log;
use super::staging::{Staging, page_bytes_for};
use crate::KeyHash;
use crate::flash::config::SmallConfig;
use crate::flash::engine::{BufferPool, JobWrites, PageId, Sequence};
use crate::flash::format::{self, BUCKET_HEADER_BYTES, ChecksumSeed};

/// The job that writes one page of the log.
pub(in crate::flash) struct PageWrite {
    /// Has the records, after room for the header.
    buf: IoBuf,
    record_bytes: usize,
    /// `None` if all the changes were tombstones, which need no write. The job's return then only
    /// wakes the shard to look for more work.
    page: Option<(PageId, ChecksumSeed)>,
}

impl PageWrite {
    pub fn buffer(&mut self) -> &mut IoBuf {
        &mut self.buf
    }

    /// Adds the header and the checksum.
    pub fn execute(&mut self) -> JobWrites {
        let Some((_, seed)) = self.page else {
            return JobWrites::None;
        };
        format::finish_bucket(&mut self.buf, self.record_bytes, seed);
        JobWrites::Prefix {
            address: seed.address,
            len: self.buf.len(),
        }
    }
}

pub(super) struct PageWriter {
    buffers: BufferPool,
    /// Changes with a lower sequence number are written without waiting for their page to fill.
    flush_before: u64,
}

impl PageWriter {
    pub fn new(config: &SmallConfig) -> Self {
        let buffers = config.log.map_or(0, |_| config.writes);
        Self {
            buffers: BufferPool::new(buffers, config.bucket_bytes),
            flush_before: 0,
        }
    }

    /// Makes every change that is staged now due for a write, even if it does not fill a page.
    pub fn flush(&mut self, sequence: &mut Sequence) {
        self.flush_before = sequence.next();
    }

    /// A partition that is due for a page, and has room for one.
    fn next_partition(&self, staging: &mut Staging, log: &mut Log) -> Option<usize> {
        if let Some(partition) = staging.first_full(|other| !log.is_closed(other)) {
            return log.make_room_for_page(partition).then_some(partition);
        }
        // While merges are behind, writing pages that are not full would put them further behind.
        let (_, hash, sequence) = staging.oldest_unsent()?;
        let is_due =
            sequence < self.flush_before || (staging.is_nearly_full() && !log.needs_merge());
        let partition = log.partition_of(hash);
        (is_due && log.make_room_for_page(partition)).then_some(partition)
    }

    /// Moves a page of changes from `staging` to `log`, if a page is due and a buffer is free. A
    /// tombstone is discarded unless `may_be_on_device` says that there is a record for it to hide.
    pub fn next_page(
        &mut self,
        staging: &mut Staging,
        log: &mut Log,
        may_be_on_device: impl Fn(&Log, KeyHash) -> bool,
    ) -> Option<PageWrite> {
        if !self.buffers.has_free() {
            return None;
        }
        let partition = self.next_partition(staging, log)?;
        let mut buf = self.buffers.take()?;
        let mut room_bytes = format::bucket_room_bytes(self.buffers.buffer_bytes());
        let (mut record_bytes, mut items) = (0, 0);
        let (mut oldest_sequence, mut newest_sequence) = (u64::MAX, 0);
        while log.has_room(partition)
            && let Some((hash, record, sequence)) = staging.take(partition, room_bytes)
        {
            room_bytes -= page_bytes_for(&record);
            if record.is_empty() && !may_be_on_device(log, hash) {
                continue;
            }
            buf[BUCKET_HEADER_BYTES + record_bytes..][..record.len()].copy_from_slice(&record);
            record_bytes += record.len();
            items += usize::from(!record.is_empty());
            (oldest_sequence, newest_sequence) = (oldest_sequence.min(sequence), sequence);
            log.add_mark(hash, !record.is_empty());
        }
        let page = (items > 0).then(|| log.seal_page(partition, items, oldest_sequence));
        log.close_if_full(partition, newest_sequence);
        Some(PageWrite {
            buf,
            record_bytes,
            page,
        })
    }

    /// A job that writes nothing, and whose return wakes the shard to look for more work. `None` if all
    /// buffers are in other jobs, which will do the same.
    pub fn empty_job(&mut self) -> Option<PageWrite> {
        Some(PageWrite {
            buf: self.buffers.take()?,
            record_bytes: 0,
            page: None,
        })
    }

    /// Frees the buffer of `write`, and returns the page that the job tried to write, if any.
    pub fn finish_page(&mut self, write: PageWrite) -> Option<PageId> {
        self.buffers.put_back(write.buf);
        write.page.map(|(page, _)| page)
    }
}
