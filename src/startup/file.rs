//! Opening the files or devices of a flash tier, deciding whether they are ours to use, and laying
//! them out. Each refusal is put into words here.

use std::fmt::Display;

use slabtier_io::{
    IoBuf, LABEL_VERSION, Member, OpenError, PAGE_BYTES, Refusal, Volume, VolumeSpec,
};
use slabtier_shards::{FORMAT_VERSION, Superblock};

use super::host;
use super::plan::Plan;
use crate::config::{Flash, Medium};
use crate::error::Size;
use crate::{Error, ErrorKind, GIB, Result};

const MAX_MEMBERS: usize = 64;
const MAX_STRIPE_BYTES: u64 = GIB;

// The label comes first and speaks for all that lies behind it.
const _: () = assert!(LABEL_VERSION == FORMAT_VERSION);

/// Checks the settings of the members, and learns the size of block devices, which the plan needs.
/// Those are returned open. Files wait for the plan, since opening one may create it.
pub(super) fn measure(flash: &mut Flash) -> Result<Option<Vec<Member>>> {
    check(flash).map_err(|message| Error::new(ErrorKind::Config, message))?;
    if flash.medium == Medium::Files {
        return Ok(None);
    }
    let members = open_members(flash)?;
    let mut least_bytes = flash.device_bytes.unwrap_or(u64::MAX);
    for (at, member) in members.iter().enumerate() {
        let bytes = member
            .bytes()
            .map_err(|error| flash.unusable(at, error.into()))?;
        if let Some(asked) = flash.device_bytes.filter(|&asked| asked > bytes) {
            let (has, asked) = (Size(bytes), Size(asked));
            let problem =
                format!("has {has}, and device_bytes is {asked}; lower that or leave it unset");
            return Err(flash.error(at, ErrorKind::NoSpace, problem));
        }
        least_bytes = least_bytes.min(bytes);
    }
    flash.bytes = least_bytes * members.len() as u64;
    Ok(Some(members))
}

fn check(flash: &Flash) -> Result<(), String> {
    let (members, stripe_bytes) = (flash.paths.len(), flash.stripe_bytes);
    if !(1..=MAX_MEMBERS).contains(&members) {
        return Err(format!(
            "flash is striped over {members} paths; give it from 1 to {MAX_MEMBERS}"
        ));
    }
    if !(1..=MAX_STRIPE_BYTES).contains(&stripe_bytes)
        || !stripe_bytes.is_multiple_of(PAGE_BYTES as u64)
    {
        let [given, page, most] = [stripe_bytes, PAGE_BYTES as u64, MAX_STRIPE_BYTES].map(Size);
        return Err(format!(
            "stripe_bytes is {given}, and must be a multiple of {page}, from {page} to {most}"
        ));
    }
    if flash.medium == Medium::Files && flash.device_bytes.is_some() {
        return Err("device_bytes is for block devices; give a file its size with its path".into());
    }
    Ok(())
}

fn open_members(flash: &Flash) -> Result<Vec<Member>> {
    let mut members: Vec<Member> = Vec::new();
    for (at, path) in flash.paths.iter().enumerate() {
        if members.iter().any(|member| member.is_at(path)) {
            let problem = "is named twice; name each member of a stripe once";
            return Err(flash.error(at, ErrorKind::Config, problem));
        }
        let member = match flash.medium {
            Medium::Files => Member::file(path),
            Medium::BlockDevices => Member::block_device(path),
        };
        let member = member.map_err(|error| flash.unusable(at, error))?;
        if !member.is_direct() {
            let path = path.display();
            tracing::warn!(%path, "no direct I/O on this file system: flash uses memory outside the budget");
        }
        members.push(member);
    }
    Ok(members)
}

/// Takes the members for this cache, with those that [`measure`] opened, and changes nothing in them.
pub(super) fn claim(flash: &Flash, opened: Option<Vec<Member>>) -> Result<Volume> {
    let spec = VolumeSpec {
        stripes: flash.stripes(),
        cipher: flash.cipher.clone(),
        overwrite: flash.overwrite,
        new_id: host::random()?,
        new_salt: host::random()?,
    };
    let members = opened.map_or_else(|| open_members(flash), Ok)?;
    Volume::claim(members, &spec).map_err(|(at, why)| flash.refused(at, why))
}

/// Reserves the members' space, and writes their labels and the superblock.
pub(super) fn format(flash: &Flash, volume: &Volume, plan: &Plan) -> Result<()> {
    volume
        .prepare()
        .map_err(|(at, error)| flash.unusable(at, error))?;
    let superblock = plan.superblock().expect("the plan has flash").encode();
    let mut page = IoBuf::new(Superblock::BYTES as usize);
    page[..superblock.len()].copy_from_slice(&superblock);
    let written = volume.write_at(&mut page, 0).and_then(|()| volume.sync());
    written.map_err(|error| flash.unusable(0, error.into()))?;
    volume.keep();
    Ok(())
}

impl Flash {
    /// An error about the member at position `at`.
    fn error(&self, at: usize, kind: ErrorKind, problem: impl Display) -> Error {
        let noun = match self.medium {
            Medium::Files => "file",
            Medium::BlockDevices => "device",
        };
        let path = self.paths[at].display();
        Error::new(kind, format!("flash {noun} {path} {problem}"))
    }

    fn refused(&self, at: usize, refusal: Refusal) -> Error {
        let (kind, state, cure) = match refusal {
            Refusal::Foreign => (
                ErrorKind::Foreign,
                "holds something other than a slabtier cache".into(),
                "choose another path",
            ),
            Refusal::Newer(version) => (
                ErrorKind::Foreign,
                format!(
                    "holds format version {version}, newer than this release's {FORMAT_VERSION}"
                ),
                "use a newer release",
            ),
            Refusal::OtherVolume { than } => (
                ErrorKind::Foreign,
                format!(
                    "belongs to another cache than {} does",
                    self.paths[than].display()
                ),
                "give the members of one cache only",
            ),
            Refusal::Misplaced { position, members } => (
                ErrorKind::Foreign,
                format!(
                    "is member {} of {members} in its stripe, but is given as member {} of {}",
                    position + 1,
                    at + 1,
                    self.paths.len()
                ),
                "give all the members in their first order",
            ),
            Refusal::NoKey => (
                ErrorKind::WrongKey,
                "is encrypted".into(),
                "give its key with `Flash::encryption`",
            ),
            Refusal::WrongKey => (
                ErrorKind::WrongKey,
                "is encrypted with another key or cipher".into(),
                "give the key that it was written with",
            ),
            Refusal::BrokenCipher => {
                let message = "the cipher failed its trial; `encrypt` must change a sector, in the \
                               same way each time, and `decrypt` must undo that";
                return Error::new(ErrorKind::Config, message);
            }
            Refusal::Unreadable(error) => return self.unusable(at, error.into()),
        };
        let problem = format!(
            "{state}, and was left as it is; {cure}, or destroy it with `Flash::overwrite(true)`"
        );
        self.error(at, kind, problem)
    }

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
            OpenError::LargeSectors { sector_bytes } => (
                ErrorKind::Io,
                format!("has sectors of {sector_bytes} bytes; format it with sectors of {PAGE_BYTES} or less"),
            ),
            OpenError::InUse if self.medium == Medium::BlockDevices => (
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
            OpenError::Io(error) => (
                ErrorKind::Io,
                format!("cannot be used: {error}; choose a path that this process can write"),
            ),
        };
        self.error(at, kind, problem)
    }
}
