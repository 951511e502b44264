//! Describes flash or a state directory, without changing or locking it.

use std::fmt::{self, Write};
use std::path::Path;

use slabtier_io::{IoBuf, LabelProbe};
use slabtier_shards::persistence::{FoundRecord, RunRecord};
use slabtier_shards::{FORMAT_VERSION, Superblock};

use super::state_dir;
use crate::error::Size;
use crate::{Error, ErrorKind, Result};

/// A description of a flash file, block device or state directory, from [`inspect`].
///
/// It displays as lines of text for people to read. Their wording and order may change, so do not
/// parse them.
#[derive(Clone, Debug)]
pub struct Inspection(String);

impl fmt::Display for Inspection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Describes the flash file, block device or state directory at `path`: its layout, and the last
/// run that used it. The description includes no keys or values.
///
/// This only reads and takes no lock, so it is safe while a cache is using `path`.
///
/// # Errors
/// - [`ErrorKind::Io`] if `path` cannot be read.
/// - [`ErrorKind::Foreign`] if `path` holds something other than a slabtier cache, or a later
///   format version.
///
/// Damaged contents are described, and are not an error.
///
/// # Examples
/// ```
/// use slabtier::{Cache, Flash, MIB};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.flash");
/// let flash = Flash::file(&path, 64 * MIB);
/// let cache = Cache::builder().dram(16 * MIB).flash(flash).open()?;
/// println!("{}", slabtier::inspect(&path)?);
/// # cache.blocking().close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn inspect(path: impl AsRef<Path>) -> Result<Inspection> {
    let (path, mut lines) = (path.as_ref(), Inspection(String::new()));
    match path.is_dir() {
        true => lines.add_state_dir(path)?,
        false => lines.add_flash(path)?,
    }
    Ok(lines)
}

impl Inspection {
    fn add(&mut self, name: &str, value: impl fmt::Display) {
        let _ = writeln!(self.0, "{name:<16}{value}");
    }

    fn add_state_dir(&mut self, path: &Path) -> Result<()> {
        let found = state_dir::read_run(path)?;
        let files = state_dir::list(path).map_err(|cause| state_dir::unusable(path, &cause))?;
        self.add(
            "holds",
            format_args!("a state directory of {} files", files.len()),
        );
        self.add(
            "space taken",
            Size(files.iter().map(|(_, bytes)| bytes).sum()),
        );
        self.add_run(&found);
        Ok(())
    }

    fn add_flash(&mut self, path: &Path) -> Result<()> {
        let error = |kind: ErrorKind, problem: String| {
            Error::new(kind, format!("{} {problem}", path.display()))
        };
        let probe = LabelProbe::at(path, Superblock::BYTES as usize + RunRecord::MAX_BYTES);
        let (position, stripes, is_encrypted, head) = match probe
            .map_err(|cause| error(ErrorKind::Io, format!("cannot be read: {cause}")))?
        {
            LabelProbe::Member {
                version,
                position,
                stripes,
                is_encrypted,
                head,
            } => {
                self.add("format version", version);
                (position, stripes, is_encrypted, head)
            }
            LabelProbe::Foreign => {
                return Err(error(
                    ErrorKind::Foreign,
                    "is neither slabtier's flash nor a state directory".into(),
                ));
            }
            LabelProbe::Newer(version) => {
                let problem = format!(
                    "holds format version {version}, newer than this release's {FORMAT_VERSION}"
                );
                return Err(error(ErrorKind::Foreign, problem));
            }
            LabelProbe::Damaged => {
                self.add(
                    "holds",
                    "flash that is cut short, or whose label is damaged",
                );
                return Ok(());
            }
        };
        let (nth, members) = (position + 1, stripes.members);
        self.add("holds", format_args!("flash, member {nth} of {members}"));
        self.add("size", Size(stripes.member_bytes));
        match head {
            _ if is_encrypted => self.add("encrypted", "yes, so nothing more can be read"),
            None => self.add(
                "contents",
                "described only by a first member with stripes of 128 KiB or more",
            ),
            Some(head) => self.add_head(&head),
        }
        Ok(())
    }

    fn add_head(&mut self, head: &IoBuf) {
        let run = RunRecord::decode(&head[Superblock::BYTES as usize..]);
        self.add_run(&run.map_or(FoundRecord::Damaged, FoundRecord::Valid));
        let Ok(superblock) = Superblock::decode(head) else {
            return;
        };
        let pairs = superblock.pairs.into_iter();
        for (nth, pair) in pairs.take_while(|pair| pair[2] != 0).enumerate() {
            let [
                _,
                region_bytes,
                regions,
                bucket_bytes,
                buckets,
                segment_pages,
                segments,
                _,
            ] = pair.map(u64::from);
            let [region, bucket] = [region_bytes, bucket_bytes].map(Size);
            let log = Size((segments * segment_pages).saturating_mul(bucket_bytes));
            let layout = match superblock.has_pool(nth) {
                true => format!(
                    "{regions} extents of {region} in each shard, for regions, buckets of {bucket} and a log"
                ),
                false => format!(
                    "{regions} regions of {region}, {buckets} buckets of {bucket} and a log of {log} in each shard"
                ),
            };
            self.add(&format!("engine pair {nth}"), layout);
        }
    }

    fn add_run(&mut self, found: &FoundRecord) {
        let run = match found {
            FoundRecord::Valid(run) => run,
            FoundRecord::Damaged => return self.add("last run", "its record is damaged"),
            FoundRecord::Missing | FoundRecord::Unused => return self.add("last run", "none"),
        };
        let how = if run.is_closed {
            "closed"
        } else {
            "running, or killed"
        };
        self.add("last run", format_args!("{:016x}, {how}", run.token));
        let stores = [
            (run.has_state_dir, "a state directory"),
            (run.has_flash, "flash"),
        ];
        let used: Vec<&str> = stores
            .into_iter()
            .filter_map(|(is_used, store)| is_used.then_some(store))
            .collect();
        self.add("it used", used.join(" and "));
        self.add(
            "shards",
            format_args!(
                "{}, with slabs of {}",
                run.shards,
                Size(run.slab_bytes.into())
            ),
        );
        if run.is_closed {
            self.add(
                "items",
                format_args!("{} in DRAM, {} on flash", run.items[0], run.items[1]),
            );
        }
        for pool in &run.pools {
            self.add(
                "pool",
                format_args!("{:?}: {}, {}", pool.name, Size(pool.bytes), pool.policy),
            );
        }
    }
}
