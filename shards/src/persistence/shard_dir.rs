//! The folder in which state lives, and the names of its files.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, fsync, openat, renameat};

use crate::raw::{Backing, Table};

/// A state directory, or one shard's part of it.
#[derive(Clone)]
pub struct ShardDir {
    /// Its lock keeps others out, and lives for as long as any of the files is mapped. Files are
    /// found through it and not by a path, which may come to name the folder of another cache.
    folder: Arc<dyn AsFd + Send + Sync>,
    prefix: String,
}

impl ShardDir {
    /// The open `folder`, which is locked for us.
    pub fn new(folder: Arc<dyn AsFd + Send + Sync>) -> Self {
        let prefix = String::new();
        Self { folder, prefix }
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
        let name = format!("{}{name}", self.prefix);
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(openat(&self.folder, &name, flags, Mode::RUSR | Mode::WUSR)?);
        // Whoever else could reach it could change what is mapped.
        let facts = file.metadata()?;
        if !facts.is_file()
            || facts.uid() != rustix::process::geteuid().as_raw()
            || facts.nlink() > 1
        {
            return Err(io::Error::other(format!(
                "{name} belongs to another user, has another link, or is no file"
            )));
        }
        let _lock = self.folder.clone();
        Ok(Backing { file, _lock })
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
        renameat(&self.folder, draft, &self.folder, name)?;
        match must_last {
            true => Ok(fsync(&self.folder)?),
            false => Ok(()),
        }
    }
}
