//! Opens, claims and formats the files or block devices of the flash tier. Each is a *member* of
//! one striped volume.

use slabtier_io::{IoBuf, LABEL_VERSION, Member, PAGE_BYTES, Volume, VolumeSpec};
use slabtier_shards::{FORMAT_VERSION, Superblock};

use super::host;
use super::plan::Plan;
use crate::config::{Flash, MemberKind};
use crate::error::Size;
use crate::{Error, ErrorKind, GIB, Result};

const MAX_MEMBERS: usize = 64;
const MAX_STRIPE_BYTES: u64 = GIB;

// The label is checked first, and its version stands for the format of everything after it.
const _: () = assert!(LABEL_VERSION == FORMAT_VERSION);

/// Validates the members' settings. Block devices are opened and returned, and `flash.bytes` is set
/// from their size, which the plan needs. Files are opened only after the plan has been validated,
/// because opening a file may create it.
pub(super) fn measure(flash: &mut Flash) -> Result<Option<Vec<Member>>> {
    check(flash).map_err(|message| Error::new(ErrorKind::Config, message))?;
    if flash.member_kind == MemberKind::Files {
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
    if flash.member_kind == MemberKind::Files && flash.device_bytes.is_some() {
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
        let member = match flash.member_kind {
            MemberKind::Files => Member::file(path),
            MemberKind::BlockDevices => Member::block_device(path),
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

/// Claims the members for this cache without changing them. `opened` is the result of [`measure`].
pub(super) fn claim(flash: &Flash, opened: Option<Vec<Member>>) -> Result<Volume> {
    let spec = VolumeSpec {
        stripes: flash.stripes(),
        cipher: flash.cipher.clone(),
        overwrite: flash.overwrite,
        new_id: host::random()?,
        new_salt: host::random()?,
    };
    let members = opened.map_or_else(|| open_members(flash), Ok)?;
    Volume::claim(members, &spec).map_err(|(at, why)| flash.refusal_error(at, why))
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
    written.map_err(|error| flash.unusable(0, error.into()))
}
