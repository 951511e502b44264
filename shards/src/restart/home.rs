//! The folder in which state lives, and the names of its files.

use std::any::Any;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::OFlags;

use crate::memory::{Backing, Table};

/// A state directory, or one shard's part of it.
#[derive(Clone)]
pub struct Home {
    folder: PathBuf,
    prefix: String,
    /// What keeps others out. It lives for as long as any of the files is mapped.
    lock: Arc<dyn Any + Send + Sync>,
}

impl Home {
    /// The folder at `path`, which `lock` keeps for us.
    pub fn new(folder: PathBuf, lock: Arc<dyn Any + Send + Sync>) -> Self {
        let prefix = String::new();
        Self {
            folder,
            prefix,
            lock,
        }
    }

    /// The part of the shard with this number.
    #[must_use]
    pub fn of_shard(&self, shard: usize) -> Self {
        Self {
            prefix: format!("shard-{shard}."),
            ..self.clone()
        }
    }

    /// Tells this part's files from those of another.
    pub(crate) fn id(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.prefix.as_bytes())
    }

    /// The shard that the file called `name` is of, and its name there.
    pub fn split_name(name: &str) -> Option<(usize, &str)> {
        let (shard, name) = name.strip_prefix("shard-")?.split_once('.')?;
        let is_ours = ["slabs", "table", "flash"].contains(&name)
            || ["compact-", "staged-"]
                .iter()
                .any(|kind| name.starts_with(kind));
        Some((shard.parse().ok().filter(|_| is_ours)?, name))
    }

    /// The file called `name`, which is created if need be, for its owner only.
    pub(crate) fn open(&self, name: &str) -> io::Result<Backing> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        options.custom_flags(OFlags::NOFOLLOW.bits() as i32);
        Ok(Backing {
            file: options.open(self.folder.join(format!("{}{name}", self.prefix)))?,
            _lock: self.lock.clone(),
        })
    }

    /// Makes `bytes` the start of the file called `name`, all at once. If it `must_last`, that
    /// holds after a crash of the machine too.
    pub fn replace(&self, name: &str, bytes: &[u8], must_last: bool) -> io::Result<()> {
        let draft = format!("{name}.new");
        // hugetlbfs can only be written through a mapping.
        let mut table = Table::<u8>::in_file(self.open(&draft)?, bytes.len())?;
        table.copy_from_slice(bytes);
        if must_last {
            table.sync()?;
        }
        fs::rename(self.folder.join(draft), self.folder.join(name))?;
        match must_last {
            true => File::open(&self.folder)?.sync_all(),
            false => Ok(()),
        }
    }
}
