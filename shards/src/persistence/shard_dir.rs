//! Names, opens and replaces the files of a state directory.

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
    /// The open directory. Its lock keeps other caches out, and is held for as long as any file is
    /// mapped. Files are opened relative to it, because a path could come to name another cache's
    /// directory.
    folder: Arc<dyn AsFd + Send + Sync>,
    prefix: String,
}

impl ShardDir {
    /// The whole state directory. The caller must have locked `folder`.
    pub fn new(folder: Arc<dyn AsFd + Send + Sync>) -> Self {
        let prefix = String::new();
        Self { folder, prefix }
    }

    /// The part of the directory that belongs to `shard`.
    #[must_use]
    pub fn of_shard(&self, shard: usize) -> Self {
        Self {
            prefix: format!("shard-{shard}."),
            ..self.clone()
        }
    }

    /// A number that distinguishes this shard's files from another shard's.
    pub(crate) fn id(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.prefix.as_bytes())
    }

    /// Splits the name of a shard's file into the shard number and the name within the shard.
    /// Returns `None` for any other file.
    pub fn split_name(name: &str) -> Option<(usize, &str)> {
        let (shard, name) = name.strip_prefix("shard-")?.split_once('.')?;
        let is_ours = ["slabs", "table", "flash"].contains(&name)
            || ["compact-", "staged-"]
                .iter()
                .any(|kind| name.starts_with(kind));
        Some((shard.parse().ok().filter(|_| is_ours)?, name))
    }

    /// Opens the file `name`. If the file is missing, it is created with access for its owner only.
    pub(crate) fn open(&self, name: &str) -> io::Result<Backing> {
        let name = format!("{}{name}", self.prefix);
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(openat(&self.folder, &name, flags, Mode::RUSR | Mode::WUSR)?);
        // Anyone else with access to the file could change the mapped memory.
        let metadata = file.metadata()?;
        if !metadata.is_file()
            || metadata.uid() != rustix::process::geteuid().as_raw()
            || metadata.nlink() > 1
        {
            return Err(io::Error::other(format!(
                "{name} belongs to another user, has another link, or is no file"
            )));
        }
        let _lock = self.folder.clone();
        Ok(Backing { file, _lock })
    }

    /// Atomically replaces the file `name` with one that starts with `bytes`. If `is_durable`, the
    /// new file also survives a crash of the machine.
    ///
    /// # Errors
    /// Fails if the file cannot be created, mapped, synced or renamed.
    pub fn replace(&self, name: &str, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        let temporary = format!("{name}.new");
        // hugetlbfs can only be written through a mapping.
        let mut table = Table::<u8>::in_file(self.open(&temporary)?, bytes.len())?;
        table.copy_from_slice(bytes);
        if is_durable {
            table.sync()?;
        }
        renameat(&self.folder, temporary, &self.folder, name)?;
        match is_durable {
            true => Ok(fsync(&self.folder)?),
            false => Ok(()),
        }
    }
}
