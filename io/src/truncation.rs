//! Recovers a file that was truncated while a cache was using it.
//!
//! The cache's later writes extend such a file again, with a hole where its label was. The next
//! open could not tell that from another program's file, but the run that labelled the file can. So
//! when that run ends, it cuts the file down to its label, which the next open finds as damage.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::SeekFrom;

use crate::buffer::{IoBuf, PAGE_BYTES};
use crate::label::Label;
use crate::os;

pub(crate) fn allocated_bytes(metadata: &Metadata) -> u64 {
    metadata.blocks() * 512
}

/// The state of a file when the cache began to use it.
#[derive(Debug)]
pub(crate) struct PreparedFile {
    label: Label,
    /// Whether the file had all its space, and would not lose any by being written.
    was_fully_allocated: bool,
}

impl PreparedFile {
    /// Records the state of `file`, which has just been given `label` and its full length.
    pub fn new(file: &File, label: Label) -> io::Result<Self> {
        Ok(Self {
            label,
            was_fully_allocated: os::keeps_allocated_space(file)
                && allocated_bytes(&file.metadata()?) >= label.stripes.member_bytes,
        })
    }

    /// Leaves only the label in `file` if it has been truncated, unless something else has been
    /// written in the label's place. It does no I/O on a file that is whole.
    pub fn reset_if_truncated(&self, file: &File) -> io::Result<()> {
        let (metadata, bytes) = (file.metadata()?, self.label.stripes.member_bytes);
        // A write at the end restores the length, but not the space before it.
        let has_lost_space = self.was_fully_allocated && allocated_bytes(&metadata) < bytes;
        if metadata.len() >= bytes && !has_lost_space {
            return Ok(());
        }
        let label = self.label.encode();
        if starts_with_remains_of(file, &label)? {
            file.set_len(0)?;
            file.write_all_at(&label, 0)?;
            file.sync_data()?;
        }
        Ok(())
    }
}

/// Whether the first page of `file` is what truncation can leave of `label`: a hole, or the start
/// of the label followed by zeros. Zeros that have been written there are someone's data.
fn starts_with_remains_of(file: &File, label: &IoBuf) -> io::Result<bool> {
    let mut page = IoBuf::new(PAGE_BYTES);
    file.read_at(&mut page, 0)?;
    let pairs = page.iter().zip(label.iter());
    let kept_bytes = pairs.take_while(|(found, ours)| found == ours).count();
    Ok(page[kept_bytes..].iter().all(|&byte| byte == 0)
        && (kept_bytes > 0 || rustix::fs::seek(file, SeekFrom::Hole(0)) == Ok(0)))
}
