//! Checks that direct I/O works at the path where flash will be stored. The check writes only to an
//! unnamed file that it creates.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use rustix::fs::{Access, OFlags};

use super::finding::{Finding, Status};
use crate::system::scratch::is_on_disk;

const CHECK: &str = "direct_io";

#[repr(align(4096))]
struct Page([u8; 4096]);

/// Opens a file on the same device as `path`. The flag is true if the file is a new temporary one,
/// which the check may write to.
fn open(path: &Path) -> io::Result<(File, bool)> {
    let in_folder = |folder: &Path| Ok((tempfile::tempfile_in(folder)?, true));
    match fs::metadata(path).map(|found| found.file_type()) {
        Ok(kind) if kind.is_dir() => in_folder(path),
        Ok(kind) if kind.is_file() || kind.is_block_device() => {
            rustix::fs::access(path, Access::WRITE_OK)?;
            Ok((File::open(path)?, false))
        }
        Ok(_) => Err(io::Error::other("it is no folder, file or block device")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            in_folder(Path::new(".").join(path).parent().ok_or(error)?)
        }
        Err(error) => Err(error),
    }
}

fn transfer(file: &File, may_write: bool) -> io::Result<()> {
    if !file.metadata()?.file_type().is_block_device() && !is_on_disk(rustix::fs::fstatfs(file)) {
        return Err(io::Error::other("it is in memory"));
    }
    rustix::fs::fcntl_setfl(file, OFlags::DIRECT)?;
    let mut page = Page([0; 4096]);
    if may_write {
        file.write_all_at(&page.0, 0)?;
    }
    file.read_at(&mut page.0, 0).map(drop)
}

pub fn direct_io(path: &Path) -> Finding {
    let name = path.display();
    match open(path).map(|(file, may_write)| transfer(&file, may_write)) {
        Ok(Ok(())) => Finding::ok(CHECK, format!("it works at {name}")),
        Ok(Err(error)) => Finding::ok(CHECK, format!("there is none at {name}: {error}")).with(
            Status::Warning,
            "put flash on ext4, XFS or a block device, or it will use memory outside the budget",
        ),
        Err(error) => Finding::ok(CHECK, format!("{name} cannot be used: {error}")).with(
            Status::Failure,
            "name a folder that exists, a file or a block device, and let this user write to it",
        ),
    }
}
