//! Checks that direct I/O works at the path where flash will be stored. The check writes only to an
//! unnamed file that it creates.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use rustix::fs::{Access, AtFlags, OFlags, StatxFlags};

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

/// Whether the kernel says that `file` has no direct I/O. Some file systems accept `O_DIRECT` and
/// use the page cache anyway, as ext4 does with `data=journal`.
fn is_always_buffered(file: &File) -> bool {
    rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).is_ok_and(|stat| {
        stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0 && stat.stx_dio_offset_align == 0
    })
}

fn transfer(file: &File, may_write: bool) -> io::Result<()> {
    if !file.metadata()?.file_type().is_block_device() && !is_on_disk(rustix::fs::fstatfs(file)) {
        return Err(io::Error::other("it is in memory"));
    }
    if is_always_buffered(file) {
        return Err(io::Error::other(
            "its file system uses the page cache for all I/O",
        ));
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
            "put flash on ext4 without `data=journal`, on XFS or on a block device, or it will use memory outside the budget",
        ),
        Err(error) => Finding::ok(CHECK, format!("{name} cannot be used: {error}")).with(
            Status::Failure,
            "name a folder that exists, a file or a block device, and let this user write to it",
        ),
    }
}
