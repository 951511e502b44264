//! Decides whether a set of members may be used for a volume, by comparing their labels with the
//! volume that was asked for. Nothing here writes to a member.

use std::io;
use std::sync::Arc;

use crate::cipher::{Cipher, Encryption};
use crate::label::{LABEL_VERSION, Label, LabelError};
use crate::member::Member;
use crate::stripes::Stripes;

/// The volume that the caller wants to open.
#[derive(Clone, Debug)]
pub struct VolumeSpec {
    /// The volume's shape. Block devices must be long enough for it.
    pub stripes: Stripes,
    /// The cipher, if the volume is to be encrypted.
    pub cipher: Option<Arc<dyn Cipher>>,
    /// Whether to destroy members that would otherwise be refused.
    pub overwrite: bool,
    /// A random id, used if the volume is new.
    pub new_id: u64,
    /// A random salt, used unless the volume is [intact](PriorContents::Intact) or only
    /// [resized](PriorContents::Resized).
    pub new_salt: u64,
}

/// What the members held when they were claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PriorContents {
    /// The volume that was asked for, so its data can be read.
    Intact,
    /// The same volume with longer or shorter members. What both have room for can still be read, apart
    /// from the last row of stripes.
    Resized,
    /// Nothing.
    New,
    /// A volume of another stripe size or number of members, or one that was not encrypted.
    Changed,
    /// A label that fails its checksum, or a file that is shorter than its label says.
    Damaged,
    /// Data that was accepted only because [`VolumeSpec::overwrite`] is set.
    Overwritten,
}

/// Why a member cannot be claimed. Positions count from 0.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum ClaimError {
    /// The member holds data that is not slabtier's, or that cannot be shown to be.
    Foreign,
    /// The member has this format version, which is newer than this release can read.
    Newer(u16),
    /// The member belongs to a different volume from the member at position `than`.
    OtherVolume { than: usize },
    /// The member's label has another position, or more members than were given.
    Misplaced { position: usize, members: usize },
    /// The member is encrypted, and no cipher was given.
    NoKey,
    /// The member is encrypted with another key or cipher.
    WrongKey,
    /// The cipher does not work.
    BrokenCipher,
    /// The member could not be read.
    Unreadable(io::Error),
}

/// What one member holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemberContents {
    Blank,
    Labelled(Label),
    Damaged,
    /// A member of a volume that is encrypted with another key, and is to be overwritten.
    Undecryptable,
    /// Anything else that was refused, and is to be overwritten.
    Refused,
}

impl VolumeSpec {
    pub(crate) fn encryption(&self, salt: u64) -> Option<Encryption> {
        let cipher = self.cipher.clone()?;
        Some(Encryption { cipher, salt })
    }

    /// The label that the first member should have.
    pub(crate) fn label(&self, volume_id: u64, salt: u64) -> Result<Label, ClaimError> {
        let key_check = self
            .encryption(salt)
            .map(|encryption| encryption.key_check().ok_or(ClaimError::BrokenCipher));
        Ok(Label {
            version: LABEL_VERSION,
            volume_id,
            salt,
            position: 0,
            stripes: self.stripes,
            key_check: key_check.transpose()?,
        })
    }

    /// Checks `member`'s label against this spec and the contents of the members `before` it.
    pub(crate) fn inspect(
        &self,
        member: &Member,
        before: &[MemberContents],
    ) -> Result<MemberContents, ClaimError> {
        let label = match Label::decode(&member.read_first_page().map_err(ClaimError::Unreadable)?)
        {
            Ok(label) => label,
            Err(LabelError::Newer(version)) => return Err(ClaimError::Newer(version)),
            // On a block device, the damage may be the signature of a new owner, so only a file
            // with a damaged label is reused.
            Err(LabelError::Damaged) if !member.is_block_device() => {
                return Ok(MemberContents::Damaged);
            }
            Err(_) if member.is_blank().map_err(ClaimError::Unreadable)? => {
                return Ok(MemberContents::Blank);
            }
            Err(_) => return Err(ClaimError::Foreign),
        };
        if let Some((than, first)) = first_label(before)
            && first.volume_id != label.volume_id
        {
            return Err(ClaimError::OtherVolume { than });
        }
        let (position, members) = (label.position, label.stripes.members);
        if position != before.len() || members > self.stripes.members {
            return Err(ClaimError::Misplaced { position, members });
        }
        let given = self.label(label.volume_id, label.salt)?.key_check;
        match (label.key_check, given) {
            (Some(_), None) => Err(ClaimError::NoKey),
            (Some(stored), Some(given)) if stored != given => Err(ClaimError::WrongKey),
            _ => Ok(MemberContents::Labelled(label)),
        }
    }
}

pub(crate) fn first_label(contents: &[MemberContents]) -> Option<(usize, Label)> {
    let mut members = contents.iter().enumerate();
    members.find_map(|(position, member_contents)| match member_contents {
        MemberContents::Labelled(label) => Some((position, *label)),
        _ => None,
    })
}

/// Summarizes the members' `contents`. `unchanged` is the label that the first member has if the
/// volume is intact.
pub(crate) fn summarize(contents: &[MemberContents], unchanged: Option<Label>) -> PriorContents {
    // Each member has the label `first`, in any version, apart from its position.
    let all_have = |first: Label| {
        contents.iter().enumerate().all(|(position, member)| {
            matches!(*member, MemberContents::Labelled(label)
                if label == Label { position, version: label.version, ..first })
        })
    };
    let before_resize = |mut first: Label| {
        first.stripes.member_bytes =
            first_label(contents).map_or(0, |(_, old)| old.stripes.member_bytes);
        first
    };
    match unchanged {
        _ if contents.contains(&MemberContents::Refused) => PriorContents::Overwritten,
        _ if contents.contains(&MemberContents::Undecryptable) => PriorContents::Overwritten,
        _ if contents.contains(&MemberContents::Damaged) => PriorContents::Damaged,
        Some(first) if all_have(first) => PriorContents::Intact,
        Some(first) if all_have(before_resize(first)) => PriorContents::Resized,
        Some(_) => PriorContents::Changed,
        None => PriorContents::New,
    }
}
