//! Keeps a member's data from piling up in the kernel's page cache, where it would take memory
//! outside the cache's budget.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::buffer::PAGE_BYTES;
use crate::device::Direction;
use crate::os;

/// A file's cached pages are dropped each time that this much has been read, or written.
const TRIM_EVERY_BYTES: usize = 1 << 20;

/// How a member's I/O uses the page cache.
#[derive(Debug)]
pub(crate) enum PageCacheUse {
    /// I/O is direct.
    Bypassed,
    /// I/O is buffered, and the pages are dropped soon afterwards.
    Trimmed {
        read_bytes: AtomicUsize,
        written_bytes: AtomicUsize,
    },
    /// I/O is buffered, and the pages cannot be dropped. On tmpfs, they are the file itself.
    Kept,
}

impl PageCacheUse {
    /// Sets a regular file up for direct I/O, or else for the least use of the page cache.
    pub fn minimize(file: &File) -> io::Result<Self> {
        Ok(if os::enable_direct_io(file)? {
            Self::Bypassed
        } else if os::can_drop_cached_pages(file)? {
            Self::Trimmed {
                read_bytes: AtomicUsize::new(0),
                written_bytes: AtomicUsize::new(0),
            }
        } else {
            Self::Kept
        })
    }

    /// Counts a finished transfer of `bytes`, and drops the file's pages if that is due. It may
    /// block.
    pub fn trim(&self, file: &File, direction: Direction, bytes: usize) -> io::Result<()> {
        let Self::Trimmed {
            read_bytes,
            written_bytes,
        } = self
        else {
            return Ok(());
        };
        let moved_bytes = match direction {
            Direction::Read => read_bytes,
            Direction::Write => written_bytes,
        };
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        if moved_bytes.fetch_add(bytes, Relaxed) + bytes < TRIM_EVERY_BYTES {
            return Ok(());
        }
        moved_bytes.store(0, Relaxed);
        // Only clean pages can be dropped. Under `data=journal`, the first sync puts a page in the journal,
        // and only the second writes it to its place.
        if direction == Direction::Write {
            file.sync_data()?;
            file.sync_data()?;
        }
        os::drop_cached_pages(file);
        Ok(())
    }
}
