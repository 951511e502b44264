//! Describing a flash file or a state directory without changing it, or locking it.

use std::fmt::{self, Write};
use std::path::Path;

use slabtier_io::{IoBuf, LabelProbe};
use slabtier_shards::persistence::{Half, Run};
use slabtier_shards::{FORMAT_VERSION, Superblock};

use super::dir;
use crate::error::Size;
use crate::{Error, ErrorKind, Result};

/// What a flash file or a state directory holds, as lines of text for people. Their wording and
/// order may change.
#[derive(Clone, Debug)]
pub struct Inspection(String);

impl fmt::Display for Inspection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Describes the flash file, block device or state directory at `path`. It only reads, so a cache
/// may be using that meanwhile. It shows no key or value.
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
        let found = dir::read_run(path)?;
        let files = dir::list(path).map_err(|cause| dir::unusable(path, &cause))?;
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
        let glance = LabelProbe::at(path, Superblock::BYTES as usize + Run::MAX_BYTES);
        let (position, stripes, is_encrypted, head) = match glance
            .map_err(|cause| error(ErrorKind::Io, format!("cannot be read: {cause}")))?
        {
            LabelProbe::Member {
                position,
                stripes,
                is_encrypted,
                head,
            } => (position, stripes, is_encrypted, head),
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
        let run = Run::decode(&head[Superblock::BYTES as usize..]);
        self.add_run(&run.map_or(Half::Damaged, Half::Run));
        let pairs = Superblock::decode(head)
            .into_iter()
            .flat_map(|superblock| superblock.pairs);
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
            let layout = format!(
                "{regions} regions of {region}, {buckets} buckets of {bucket} and a log of {log} in each shard"
            );
            self.add(&format!("engine pair {nth}"), layout);
        }
    }

    fn add_run(&mut self, found: &Half) {
        let run = match found {
            Half::Run(run) => run,
            Half::Damaged => return self.add("last run", "its record is damaged"),
            Half::Empty | Half::Unused => return self.add("last run", "none"),
        };
        self.add("format version", FORMAT_VERSION);
        let how = if run.is_closed {
            "closed"
        } else {
            "running, or killed"
        };
        self.add("last run", format_args!("{:016x}, {how}", run.token));
        let halves = [
            (run.has_state_dir, "a state directory"),
            (run.has_flash, "flash"),
        ];
        let used: Vec<&str> = halves
            .into_iter()
            .filter_map(|(is_used, half)| is_used.then_some(half))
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
