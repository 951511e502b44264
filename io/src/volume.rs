//! A volume: one range of bytes striped over one or more members, and optionally encrypted. Opening
//! takes two steps. [`Volume::claim`] checks the members and changes nothing. [`Volume::prepare`]
//! writes to them, and is called only once every other step of opening the cache has succeeded.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::buffer::{IoBuf, PAGE_BYTES};
use crate::cipher::{EncryptedDevice, Encryption};
use crate::claim::{ClaimError, MemberContents, PriorContents, VolumeSpec, first_label, summarize};
use crate::device::{Device, Direction};
use crate::label::Label;
use crate::member::{Member, OpenError};
use crate::striped_members::StripedMembers;
use crate::threaded::{LazyThreadPool, ThreadedDevice};
#[cfg(target_os = "linux")]
use crate::uring::UringDevice;

/// The members of a cache's flash, as one device.
#[derive(Debug)]
pub struct Volume {
    members: Arc<[Member]>,
    contents: Vec<MemberContents>,
    found: PriorContents,
    /// The first member's label. The other members' labels differ only in their position.
    label: Label,
    encryption: Option<Encryption>,
    threads: Arc<LazyThreadPool>,
}

impl Volume {
    /// Checks that `members`, in this order, may be used for the volume that `spec` describes.
    ///
    /// # Errors
    ///
    /// Returns the position of the first member that may not be used, and the reason.
    pub fn claim(members: Vec<Member>, spec: &VolumeSpec) -> Result<Self, (usize, ClaimError)> {
        assert_eq!(members.len(), spec.stripes.members);
        let mut contents = Vec::new();
        for (position, member) in members.iter().enumerate() {
            contents.push(match spec.inspect(member, &contents) {
                Ok(member_contents) => member_contents,
                Err(refusal @ (ClaimError::Unreadable(_) | ClaimError::BrokenCipher)) => {
                    return Err((position, refusal));
                }
                Err(ClaimError::NoKey | ClaimError::WrongKey) if spec.overwrite => {
                    MemberContents::Undecryptable
                }
                Err(_) if spec.overwrite => MemberContents::Refused,
                Err(refusal) => return Err((position, refusal)),
            });
        }
        let label_with =
            |volume_id: u64, salt: u64| spec.label(volume_id, salt).map_err(|refusal| (0, refusal));
        let old = first_label(&contents).map(|(_, label)| label);
        let unchanged = old.map(|old| label_with(old.volume_id, old.salt));
        let unchanged = unchanged.transpose()?;
        let is_short = |member: &Member| {
            (member.bytes().ok().zip(old))
                .is_some_and(|(bytes, old)| bytes < old.stripes.member_bytes)
        };
        let found = match summarize(&contents, unchanged) {
            PriorContents::Intact | PriorContents::Resized if members.iter().any(is_short) => {
                PriorContents::Damaged
            }
            found => found,
        };
        let label = match (unchanged, found) {
            (Some(unchanged), PriorContents::Intact | PriorContents::Resized) => unchanged,
            // Keep the id. Otherwise a crash while relabelling would leave members of two volumes.
            (Some(unchanged), PriorContents::Changed | PriorContents::Damaged) => {
                label_with(unchanged.volume_id, spec.new_salt)?
            }
            _ => label_with(spec.new_id, spec.new_salt)?,
        };
        Ok(Self {
            members: members.into(),
            contents,
            found,
            label,
            encryption: spec.encryption(label.salt),
            threads: Arc::new(LazyThreadPool::new()),
        })
    }

    /// What the members held when they were claimed.
    pub fn found(&self) -> PriorContents {
        self.found
    }

    /// A random number that changes each time the volume's contents are given up.
    pub fn salt(&self) -> u64 {
        self.label.salt
    }

    /// A view of the volume with the shape and salt of its first member's existing label, for
    /// reading what an earlier run wrote. `None` if that member has no label.
    pub fn with_old_label(&self) -> Option<Self> {
        let MemberContents::Labelled(label) = self.contents[0] else {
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
            threads: self.threads.clone(),
        })
    }

    /// The alignment that reads need.
    pub fn sector_bytes(&self) -> usize {
        let sizes = self.members.iter().map(Member::sector_bytes);
        sizes.max().unwrap_or(PAGE_BYTES)
    }

    /// Reserves the space of every member, and then labels each.
    ///
    /// # Errors
    ///
    /// Returns the position of the member that failed. If a member lacks the space, none is
    /// changed.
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
            MemberContents::Blank | MemberContents::Undecryptable => false,
            MemberContents::Labelled(old) => old.key_check.is_none(),
            MemberContents::Damaged | MemberContents::Refused => true,
        };
        if self.encryption.is_some() && may_hold_plaintext {
            member.erase_after_label()?;
            member.reserve(bytes)?;
        }
        if self.contents[position] == MemberContents::Refused {
            member.erase_signatures()?;
        }
        let label = Label {
            position,
            ..self.label
        };
        if self.contents[position] != MemberContents::Labelled(label) {
            // Label the file before growing it. Otherwise a crash could leave a file of zeros,
            // which the next open would refuse as foreign.
            member.as_file().write_all_at(&label.encode(), 0)?;
            member.as_file().sync_data()?;
        }
        member.resize(bytes)?;
        Ok(member.mark_prepared(label)?)
    }

    /// Keeps the files that were created for this volume. Until then, dropping it removes them.
    pub fn keep(&self) {
        self.members.iter().for_each(Member::keep);
    }

    /// Creates one thread's queue on an io_uring, for up to `depth` transfers at once. It uses one
    /// file descriptor.
    ///
    /// If a member's file system has no direct I/O, this returns a
    /// [`threaded_queue`](Self::threaded_queue), whose threads keep the page cache small.
    ///
    /// # Errors
    ///
    /// Fails if the kernel refuses to create an io_uring.
    #[cfg(target_os = "linux")]
    pub fn queue(&self, depth: usize) -> io::Result<Box<dyn Device>> {
        if self.members.iter().any(Member::needs_blocking_io) {
            return self.threaded_queue(depth);
        }
        let device = UringDevice::new(self.members.clone(), self.label.stripes, depth)?;
        Ok(self.with_encryption(device))
    }

    /// Creates one thread's queue that needs no io_uring, for up to `depth` transfers at once. It
    /// uses one [`EventFd`](crate::EventFd).
    ///
    /// All such queues of a volume share a pool of threads, which grows with the load. Dropping the
    /// last queue ends the threads. A thread that is stuck on a stalled disk is not waited for, and
    /// keeps the members locked until its transfer ends.
    ///
    /// # Errors
    ///
    /// Fails if the host refuses the descriptor, or the pool's first two threads.
    pub fn threaded_queue(&self, depth: usize) -> io::Result<Box<dyn Device>> {
        let device = ThreadedDevice::new(&self.threads, self.striped_members(), depth)?;
        Ok(self.with_encryption(device))
    }

    fn with_encryption(&self, device: impl Device + 'static) -> Box<dyn Device> {
        match self.encryption.clone() {
            Some(encryption) => Box::new(EncryptedDevice::new(device, encryption)),
            None => Box::new(device),
        }
    }

    fn striped_members(&self) -> StripedMembers {
        StripedMembers {
            members: self.members.clone(),
            stripes: self.label.stripes,
        }
    }

    /// Reads `buf` from the sector-aligned `offset`, blocking until done.
    ///
    /// # Errors
    ///
    /// Fails on an I/O error, past the end of the volume, or if the cipher panics.
    pub fn read_at(&self, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        self.striped_members()
            .transfer(Direction::Read, buf, offset)?;
        self.apply_cipher(Direction::Read, buf, offset)
    }

    /// Writes `buf` at the page-aligned `offset`, blocking until done. The contents of `buf` are
    /// unspecified afterwards.
    ///
    /// # Errors
    ///
    /// Fails on an I/O error, past the end of the volume, or if the cipher panics.
    pub fn write_at(&self, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        self.apply_cipher(Direction::Write, buf, offset)?;
        self.striped_members()
            .transfer(Direction::Write, buf, offset)
    }

    /// Blocks until all completed writes would survive a loss of power.
    ///
    /// # Errors
    ///
    /// Fails if a member cannot be synced.
    pub fn sync(&self) -> io::Result<()> {
        let mut files = self.members.iter().map(Member::as_file);
        files.try_for_each(|file| file.sync_data())
    }

    fn apply_cipher(&self, direction: Direction, buf: &mut IoBuf, offset: u64) -> io::Result<()> {
        let encryption = self.encryption.as_ref();
        encryption.map_or(Ok(()), |cipher| cipher.apply(direction, offset, buf))
    }
}
