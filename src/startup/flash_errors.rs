//! Turns a failure to open or claim flash into an error that says what to do about it.

use std::fmt::Display;

use rustix::io::Errno;
use slabtier_io::{ClaimError, OpenError, PAGE_BYTES};
use slabtier_shards::FORMAT_VERSION;

use crate::config::{Flash, MemberKind};
use crate::error::Size;
use crate::{Error, ErrorKind};

impl Flash {
    /// An error about the member at position `at`.
    pub(super) fn error(&self, at: usize, kind: ErrorKind, problem: impl Display) -> Error {
        let noun = match self.member_kind {
            MemberKind::Files => "file",
            MemberKind::BlockDevices => "device",
        };
        let path = self.paths[at].display();
        Error::new(kind, format!("flash {noun} {path} {problem}"))
    }

    /// The error for a member that was opened, but that this cache must not or cannot use.
    pub(super) fn refusal_error(&self, at: usize, refusal: ClaimError) -> Error {
        let (kind, state, remedy) = match refusal {
            ClaimError::Foreign => (
                ErrorKind::Foreign,
                "holds something other than a slabtier cache".into(),
                "choose another path",
            ),
            ClaimError::Newer(version) => (
                ErrorKind::Foreign,
                format!(
                    "holds format version {version}, newer than this release's {FORMAT_VERSION}"
                ),
                "use a newer release",
            ),
            ClaimError::OtherVolume { than } => (
                ErrorKind::Foreign,
                format!(
                    "belongs to another cache than {} does",
                    self.paths[than].display()
                ),
                "give the members of one cache only",
            ),
            ClaimError::Misplaced { position, members } => (
                ErrorKind::Foreign,
                format!(
                    "is member {} of {members} in its stripe, but is given as member {} of {}",
                    position + 1,
                    at + 1,
                    self.paths.len()
                ),
                "give all the members in their first order",
            ),
            ClaimError::NoKey => (
                ErrorKind::WrongKey,
                "is encrypted".into(),
                "give its key with `Flash::encryption`",
            ),
            ClaimError::WrongKey => (
                ErrorKind::WrongKey,
                "is encrypted with another key or cipher".into(),
                "give the key that it was written with",
            ),
            ClaimError::BrokenCipher => {
                let message = "the cipher failed its trial; `encrypt` must change a sector, in the \
                               same way each time, and `decrypt` must undo that";
                return Error::new(ErrorKind::Config, message);
            }
            ClaimError::Unreadable(error) => return self.unusable(at, error.into()),
        };
        let problem = format!(
            "{state}, and was left as it is; {remedy}, or destroy it with `Flash::overwrite(true)`"
        );
        self.error(at, kind, problem)
    }

    /// The error for a member that could not be opened, read or written.
    pub(super) fn unusable(&self, at: usize, error: OpenError) -> Error {
        let size = Size(self.stripes().member_bytes);
        let (kind, problem) = match error {
            OpenError::NoFolder => (ErrorKind::Io, "is in a folder that does not exist; create the folder".into()),
            OpenError::NotAFile => (
                ErrorKind::Io,
                "is not a regular file; name a file, new or old, or use `Flash::device` for a block device".into(),
            ),
            OpenError::NotABlockDevice => (
                ErrorKind::Io,
                "does not exist or is not a block device; check the path, or use `Flash::file` for a file".into(),
            ),
            OpenError::BlockDevicesUnsupported => (
                ErrorKind::Config,
                "cannot be used, because block devices are supported only on Linux; use `Flash::file`".into(),
            ),
            OpenError::LargeSectors { sector_bytes } => (
                ErrorKind::Io,
                format!("has sectors of {sector_bytes} bytes; format it with sectors of {PAGE_BYTES} or less"),
            ),
            OpenError::InUse if self.member_kind == MemberKind::BlockDevices => (
                ErrorKind::InUse,
                "is mounted, or in use by another cache, as swap or in an array; release it, or choose another device".into(),
            ),
            OpenError::InUse => (
                ErrorKind::InUse,
                "is in use by another process, or another cache in this one; close that, or choose another path".into(),
            ),
            OpenError::NoSpace { available_bytes } => (
                ErrorKind::NoSpace,
                format!(
                    "needs {size}, and its disk has space for {}; free some, or use less flash",
                    Size(available_bytes)
                ),
            ),
            OpenError::SizeLimit { limit_bytes } => (
                ErrorKind::NoSpace,
                format!(
                    "needs {size}, and this process may write files of {}; raise `ulimit -f`, or use less flash",
                    Size(limit_bytes)
                ),
            ),
            OpenError::Io(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => (
                ErrorKind::Io,
                format!("cannot be opened: {error}; raise the limit on open files with `ulimit -n`"),
            ),
            OpenError::Io(error) => (
                ErrorKind::Io,
                format!("cannot be used: {error}; choose a path that this process can write"),
            ),
        };
        self.error(at, kind, problem)
    }
}
