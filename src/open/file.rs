//! Deciding whether a flash file is ours to use, and laying it out.

use slabtier_io::{FlashFile, OpenError};
use slabtier_shards::{FORMAT_VERSION, Superblock, SuperblockError};

use super::Flash;
use super::plan::Plan;
use crate::error::Size;
use crate::{Error, ErrorKind, Result};

/// Opens and locks the file, and changes nothing in it.
pub(super) fn claim(flash: &Flash) -> Result<FlashFile> {
    let file = FlashFile::open(&flash.path).map_err(|error| explain(error, flash))?;
    let head = file
        .read_head()
        .map_err(|error| explain(error.into(), flash))?;
    let path = flash.path.display();
    let refuse = |holds: String, cure: &str| {
        let message = format!(
            "flash file {path} holds {holds}, and was left as it is; {cure}, or destroy it with \
             `Flash::overwrite(true)`"
        );
        Err(Error::new(ErrorKind::Foreign, message))
    };
    let reason = match Superblock::decode(&head) {
        _ if head.is_empty() => "the file is new",
        Ok(_) => "what an earlier run left on flash is not kept",
        Err(SuperblockError::Damaged) => "the superblock is damaged",
        Err(_) if flash.overwrite => "the file held something else, which is overwritten",
        Err(SuperblockError::Foreign) => {
            return refuse(
                "something other than a slabtier cache".into(),
                "choose another path",
            );
        }
        Err(SuperblockError::Newer(version)) => {
            let holds =
                format!("format version {version}, newer than this release's {FORMAT_VERSION}");
            return refuse(holds, "use a newer release");
        }
    };
    tracing::info!(%path, reason, "flash starts empty");
    if !file.is_direct() {
        tracing::warn!(%path, "no direct I/O on this file system: flash uses memory outside the budget");
    }
    Ok(file)
}

/// Reserves the file's space and writes its superblock.
pub(super) fn format(flash: &Flash, file: &FlashFile, plan: &Plan) -> Result<()> {
    let superblock = plan.superblock().expect("the plan has flash");
    file.format(&superblock.encode(), flash.bytes)
        .map_err(|error| explain(error, flash))?;
    file.keep();
    Ok(())
}

fn explain(error: OpenError, flash: &Flash) -> Error {
    let size = Size(flash.bytes);
    let (kind, problem) = match error {
        OpenError::NoFolder => (ErrorKind::Io, "is in a folder that does not exist; create the folder".into()),
        OpenError::NotAFile => (ErrorKind::Io, "is not a regular file; name a file, new or old".into()),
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
        OpenError::Io(error) => (
            ErrorKind::Io,
            format!("cannot be used: {error}; choose a path that this process can write"),
        ),
    };
    Error::new(
        kind,
        format!("flash file {} {problem}", flash.path.display()),
    )
}
