//! One run of bytes over one or more members, striped and perhaps encrypted. It is claimed first,
//! which changes nothing, and prepared only once all else that can fail has succeeded.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::cipher::{Encrypted, Encryption};
use crate::label::{Label, LabelError};
use crate::uring::UringDevice;
use crate::{Cipher, Device, Direction, IoBuf, Member, OpenError, PAGE_BYTES, Stripes};

/// What a volume should be.
#[derive(Clone, Debug)]
pub struct VolumeSpec {
    /// Its shape. Block devices must be long enough for it.
    pub stripes: Stripes,
    /// What encrypts it, if anything.
    pub cipher: Option<Arc<dyn Cipher>>,
    /// Whether to destroy members that would otherwise be refused.
    pub overwrite: bool,
    /// Random, and used if the volume is new.
    pub new_id: u64,
    /// Random, and used unless the volume is [intact](Found::Intact).
    pub new_salt: u64,
}

/// What the members held when they were claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// This same volume, so that what was written to it can be read.
    Intact,
    /// Nothing.
    New,
    /// A volume of another size, stripe size or number of members, or one that was not encrypted.
    Changed,
    /// A label that fails its checksum.
    Damaged,
    /// Something that would have been refused.
    Overwritten,
}

/// Why a member is not ours to use. Positions count from 0.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Refusal {
    /// It holds something else, or cannot be told from something else.
    Foreign,
    /// It has this later format version.
    Newer(u16),
    /// It belongs to another volume than the member at this position does.
    OtherVolume { than: usize },
    /// It belongs at another position, or with more members than were given.
    Misplaced { position: usize, members: usize },
    /// It is encrypted, and no cipher was given.
    NoKey,
    /// It is encrypted with another key or cipher.
    WrongKey,
    /// The cipher does not work.
    BrokenCipher,
    /// It could not be read.
    Unreadable(io::Error),
}

/// What one member holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Contents {
    Blank,
    Labelled(Label),
    Damaged,
    /// Ours, under a key that is being given up.
    Locked,
    Refused,
}

/// The members of a cache's flash, as one device.
#[derive(Debug)]
pub struct Volume {
    members: Arc<[Member]>,
    contents: Vec<Contents>,
    found: Found,
    /// That of the first member. The others differ in their position.
    label: Label,
    encryption: Option<Encryption>,
}

impl Volume {
    /// Checks that `members` are ours to use, in this order. If not, it says which is not and why.
    pub fn claim(members: Vec<Member>, spec: &VolumeSpec) -> Result<Self, (usize, Refusal)> {
        assert_eq!(members.len(), spec.stripes.members);
        let mut contents = Vec::new();
        for (position, member) in members.iter().enumerate() {
            contents.push(match spec.inspect(member, &contents) {
                Ok(held) => held,
                Err(refusal @ (Refusal::Unreadable(_) | Refusal::BrokenCipher)) => {
                    return Err((position, refusal));
                }
                Err(Refusal::NoKey | Refusal::WrongKey) if spec.overwrite => Contents::Locked,
                Err(_) if spec.overwrite => Contents::Refused,
                Err(refusal) => return Err((position, refusal)),
            });
        }
        let label_with =
            |volume_id: u64, salt: u64| spec.label(volume_id, salt).map_err(|refusal| (0, refusal));
        let old = first_label(&contents).map(|(_, label)| label);
        let same = old.map(|old| label_with(old.volume_id, old.salt));
        let same = same.transpose()?;
        let found = judge(&contents, same);
        let label = match (same, found) {
            (Some(same), Found::Intact) => same,
            // The id stays, or a crash between two labels would leave members of two volumes.
            (Some(same), Found::Changed | Found::Damaged) => {
                label_with(same.volume_id, spec.new_salt)?
            }
            _ => label_with(spec.new_id, spec.new_salt)?,
        };
        Ok(Self {
            members: members.into(),
            contents,
            found,
            label,
            encryption: spec.encryption(label.salt),
        })
    }

    /// What the members held when they were claimed.
    pub fn found(&self) -> Found {
        self.found
    }

    /// New whenever the labels are.
    pub fn salt(&self) -> u64 {
        self.label.salt
    }

    /// The volume as its first member's label describes it, for reading what an earlier run wrote
    /// at its start.
    pub fn as_it_was(&self) -> Option<Self> {
        let Contents::Labelled(label) = self.contents[0] else {
            return None;
        };
        let encryption = self
            .encryption
            .clone()
            .filter(|_| label.key_check.is_some());
        Some(Self {
            members: self.members.clone(),
            contents: self.contents.clone(),
            found: self.found,
            label,
            encryption: encryption.map(|new| Encryption {
                salt: label.salt,
                ..new
            }),
        })
    }

    /// The alignment that reads need.
    pub fn sector_bytes(&self) -> usize {
        let sizes = self.members.iter().map(Member::sector_bytes);
        sizes.max().unwrap_or(PAGE_BYTES)
    }

    /// Reserves the space of every member and labels it. If one lacks the space, all stay as they
    /// were. An error comes with the position of its member.
    pub fn prepare(&self) -> Result<(), (usize, OpenError)> {
        let members = || self.members.iter().enumerate();
        for (position, member) in members() {
            if let Err(error) = member.reserve(self.label.stripes.member_bytes) {
                self.members[..position].iter().for_each(Member::unreserve);
                return Err((position, error));
            }
        }
        members().try_for_each(|(position, member)| {
            self.prepare_member(position, member)
                .map_err(|error| (position, error))
        })
    }

    fn prepare_member(&self, position: usize, member: &Member) -> Result<(), OpenError> {
        let bytes = self.label.stripes.member_bytes;
        let may_hold_plaintext = match self.contents[position] {
            Contents::Blank | Contents::Locked => false,
            Contents::Labelled(old) => old.key_check.is_none(),
            Contents::Damaged | Contents::Refused => true,
        };
        if self.encryption.is_some() && may_hold_plaintext {
            member.erase_behind_head()?;
            member.reserve(bytes)?;
        }
        if self.contents[position] == Contents::Refused {
            member.erase_signatures()?;
        }
        if self.found != Found::Intact {
            let label = Label {
                position,
                ..self.label
            };
            // Before the file grows, so that a crash cannot leave one of zeros that nobody claims.
            member.as_file().write_all_at(&label.encode(), 0)?;
            member.as_file().sync_data()?;
        }
        Ok(member.resize(bytes)?)
    }

    /// Keeps the files that were created for this volume. Until then, dropping it removes them.
    pub fn keep(&self) {
        self.members.iter().for_each(Member::keep);
    }

    /// One thread's queue, for up to `depth` transfers at once. It takes one descriptor.
    pub fn queue(&self, depth: usize) -> io::Result<Box<dyn Device>> {
        let device = UringDevice::new(self.members.clone(), self.label.stripes, depth)?;
        Ok(match self.encryption.clone() {
            Some(encryption) => Box::new(Encrypted::new(device, encryption)),
            None => Box::new(device),
        })
    }

    /// Fills `buf` from `offset`, which is on a sector, and blocks meanwhile.
    pub fn read_at(&self, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        self.transfer(Direction::Read, buf, offset)?;
        self.run_cipher(Direction::Read, buf, offset)
    }

    /// Writes `buf` at `offset`, which is on a page, and blocks meanwhile. What `buf` holds
    /// afterwards is unspecified.
    pub fn write_at(&self, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        self.run_cipher(Direction::Write, buf, offset)?;
        self.transfer(Direction::Write, buf, offset)
    }

    /// Blocks until all completed writes would survive a loss of power.
    pub fn sync(&self) -> io::Result<()> {
        let mut files = self.members.iter().map(Member::as_file);
        files.try_for_each(|file| file.sync_data())
    }

    fn run_cipher(&self, direction: Direction, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        let encryption = self.encryption.as_ref();
        encryption.map_or(Ok(()), |cipher| cipher.apply(direction, offset, buf))
    }

    fn transfer(&self, direction: Direction, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        let (stripes, mut done) = (self.label.stripes, 0);
        if offset + buf.len() as u64 > stripes.usable_bytes() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while done < buf.len() {
            let extent = stripes.locate(offset + done as u64, buf.len() - done);
            let file = self.members[extent.member].as_file();
            let part = &mut buf[done..][..extent.len];
            match direction {
                Direction::Read => file.read_exact_at(part, extent.offset)?,
                Direction::Write => file.write_all_at(part, extent.offset)?,
            }
            done += extent.len;
        }
        Ok(())
    }
}

impl VolumeSpec {
    fn encryption(&self, salt: u64) -> Option<Encryption> {
        let cipher = self.cipher.clone()?;
        Some(Encryption { cipher, salt })
    }

    /// The label that the first member should have.
    fn label(&self, volume_id: u64, salt: u64) -> Result<Label, Refusal> {
        let key_check = self
            .encryption(salt)
            .map(|encryption| encryption.key_check().ok_or(Refusal::BrokenCipher));
        Ok(Label {
            volume_id,
            salt,
            position: 0,
            stripes: self.stripes,
            key_check: key_check.transpose()?,
        })
    }

    /// What `member` holds, if it may follow the members that hold `before`.
    fn inspect(&self, member: &Member, before: &[Contents]) -> Result<Contents, Refusal> {
        let label = match Label::decode(&member.read_head().map_err(Refusal::Unreadable)?) {
            Ok(label) => label,
            Err(LabelError::Newer(version)) => return Err(Refusal::Newer(version)),
            // On a device, the damage may be the signature of whoever has it now.
            Err(LabelError::Damaged) if !member.is_block_device() => return Ok(Contents::Damaged),
            Err(_) if member.is_blank().map_err(Refusal::Unreadable)? => {
                return Ok(Contents::Blank);
            }
            Err(_) => return Err(Refusal::Foreign),
        };
        if let Some((than, first)) = first_label(before)
            && first.volume_id != label.volume_id
        {
            return Err(Refusal::OtherVolume { than });
        }
        let (position, members) = (label.position, label.stripes.members);
        if position != before.len() || members > self.stripes.members {
            return Err(Refusal::Misplaced { position, members });
        }
        let given = self.label(label.volume_id, label.salt)?.key_check;
        match (label.key_check, given) {
            (Some(_), None) => Err(Refusal::NoKey),
            (Some(stored), Some(given)) if stored != given => Err(Refusal::WrongKey),
            _ => Ok(Contents::Labelled(label)),
        }
    }
}

fn first_label(contents: &[Contents]) -> Option<(usize, Label)> {
    let mut members = contents.iter().enumerate();
    members.find_map(|(position, held)| match held {
        Contents::Labelled(label) => Some((position, *label)),
        _ => None,
    })
}

/// Sums `contents` up, given the label that the first member has if nothing has changed.
fn judge(contents: &[Contents], same: Option<Label>) -> Found {
    let is_intact = |first: Label| {
        let labels = (0..contents.len()).map(|position| Label { position, ..first });
        labels.map(Contents::Labelled).eq(contents.iter().copied())
    };
    match same {
        _ if contents.contains(&Contents::Refused) => Found::Overwritten,
        _ if contents.contains(&Contents::Locked) => Found::Overwritten,
        _ if contents.contains(&Contents::Damaged) => Found::Damaged,
        Some(first) if is_intact(first) => Found::Intact,
        Some(_) => Found::Changed,
        None => Found::New,
    }
}
