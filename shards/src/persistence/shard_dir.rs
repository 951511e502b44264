//! Names, opens and replaces the files of a state directory.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustix::fs::{AtFlags, Mode, OFlags, fsync, openat, renameat, unlinkat};

use crate::raw::{Backing, Table};

/// A state directory, or one shard's part of it.
#[derive(Clone)]
pub struct ShardDir {
    /// The open directory. Its lock keeps other caches out, and is held for as long as any file is
    /// mapped. Files are opened relative to it, because a path could come to name another cache's
    /// directory.
    folder: Arc<dyn AsFd + Send + Sync>,
    prefix: String,
    acts_full: Option<Arc<AtomicBool>>,
}

impl ShardDir {
    /// The whole state directory. The caller must have locked `folder`.
    pub fn new(folder: Arc<dyn AsFd + Send + Sync>) -> Self {
        Self {
            folder,
            prefix: String::new(),
            acts_full: None,
        }
    }

    /// For simulations: while `is_full` is set, mapped files can reserve no space.
    #[must_use]
    pub fn acting_full_while(self, is_full: Arc<AtomicBool>) -> Self {
        let acts_full = Some(is_full);
        Self { acts_full, ..self }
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
        self.open_with(name, OFlags::CREATE)
    }

    fn open_with(&self, name: &str, flags: OFlags) -> io::Result<Backing> {
        let name = format!("{}{name}", self.prefix);
        let flags = flags | OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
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
        Ok(Backing {
            file,
            _lock: self.folder.clone(),
            acts_full: self.acts_full.clone(),
        })
    }

    /// Makes the file `name` start with `bytes`. If `is_durable`, the change also survives a crash
    /// of the machine.
    ///
    /// The file is replaced atomically. If there is no space for a second file, `bytes` are written
    /// over the old contents instead, provided that they fit. A kill can then tear more than a page
    /// of them, so they must carry a checksum.
    ///
    /// # Errors
    /// Fails if the file cannot be created, mapped, synced or renamed.
    pub fn replace(&self, name: &str, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        use io::ErrorKind::{OutOfMemory, QuotaExceeded, StorageFull};
        let temporary = format!("{name}.new");
        let renamed = (self.open(&temporary))
            .and_then(|file| write_mapped(file, bytes.len(), bytes, is_durable))
            .and_then(|()| Ok(renameat(&self.folder, &temporary, &self.folder, name)?));
        match renamed {
            Ok(()) if is_durable => Ok(fsync(&self.folder)?),
            // A hugetlbfs that is full has no memory to map.
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | OutOfMemory) => {
                let _ = unlinkat(&self.folder, &temporary, AtFlags::empty());
                self.overwrite(name, bytes, is_durable).map_err(|_| error)
            }
            result => result,
        }
    }

    /// Writes `bytes` over the start of the file `name`, within the space that it already has.
    fn overwrite(&self, name: &str, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        let backing = self.open_with(name, OFlags::empty())?;
        let len = backing.file.metadata()?.len() as usize;
        if len < bytes.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        // A copy-on-write file system needs space even for this. Then a write fails, whereas a
        // store to a mapping would raise SIGBUS.
        match backing.file.write_all_at(bytes, 0) {
            Ok(()) if is_durable => backing.file.sync_data(),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                write_mapped(backing, len, bytes, is_durable)
            }
            result => result,
        }
    }
}

/// Makes the file `len` bytes long, and writes `bytes` at its start. hugetlbfs can only be written
/// in this way, through a mapping.
fn write_mapped(file: Backing, len: usize, bytes: &[u8], is_durable: bool) -> io::Result<()> {
    let mut table = Table::<u8>::in_file(file, len)?;
    table[..bytes.len()].copy_from_slice(bytes);
    match is_durable {
        true => table.sync(),
        false => Ok(()),
    }
}
