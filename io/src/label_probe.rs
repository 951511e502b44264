//! Reads the label of a file or block device for inspection. It takes no lock and needs no key, so
//! it works on a member that a running cache is using.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use crate::buffer::{IoBuf, PAGE_BYTES};
use crate::label::{Label, LabelError};
use crate::stripes::Stripes;

/// What a file or a block device holds.
#[derive(Debug)]
pub enum LabelProbe {
    /// A member of a volume.
    Member {
        /// The format version of the volume.
        version: u16,
        /// The member's position in the volume, from 0.
        position: usize,
        /// The volume's shape.
        stripes: Stripes,
        /// Whether everything after the label is encrypted.
        is_encrypted: bool,
        /// The first `head_bytes` of the volume, if this member holds all of them.
        head: Option<IoBuf>,
    },
    /// Data that slabtier did not write.
    Foreign,
    /// A member with this format version, which is newer than this release can read.
    Newer(u16),
    /// A member whose label fails its checksum, or that is truncated.
    Damaged,
}

impl LabelProbe {
    /// Reads the label at `path` and the first `head_bytes` of its volume, which must be whole
    /// pages.
    ///
    /// # Errors
    ///
    /// Fails if `path` cannot be opened or read.
    pub fn at(path: &Path, head_bytes: usize) -> io::Result<Self> {
        let kind = path.metadata()?.file_type();
        // Opening a pipe would block.
        if !kind.is_file() && !kind.is_block_device() {
            return Ok(Self::Foreign);
        }
        let file = File::open(path)?;
        let read = |offset: u64, bytes: usize| {
            let mut buf = IoBuf::new(bytes);
            match file.read_exact_at(&mut buf, offset) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
                result => result.map(|()| Some(buf)),
            }
        };
        let label = match read(0, PAGE_BYTES)?.as_ref().map(Label::decode) {
            Some(Ok(label)) => label,
            None | Some(Err(LabelError::Foreign)) => return Ok(Self::Foreign),
            Some(Err(LabelError::Newer(version))) => return Ok(Self::Newer(version)),
            Some(Err(LabelError::Damaged)) => return Ok(Self::Damaged),
        };
        let Label {
            position, stripes, ..
        } = label;
        let has_head =
            position == 0 && (stripes.members == 1 || stripes.stripe_bytes >= head_bytes as u64);
        let head = match has_head
            .then(|| read(PAGE_BYTES as u64, head_bytes))
            .transpose()?
        {
            Some(None) => return Ok(Self::Damaged),
            head => head.flatten(),
        };
        Ok(Self::Member {
            version: label.version,
            position,
            stripes,
            is_encrypted: label.key_check.is_some(),
            head,
        })
    }
}
