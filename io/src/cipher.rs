//! Encryption at rest: the [`Cipher`] trait, each sector's tweak, and a device wrapper that
//! encrypts writes and decrypts reads. A write reaches the device only if the cipher has finished
//! encrypting it.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{fmt, io};

use crate::device::{Completion, Device, Direction, Io};

/// The unit of encryption. No device has smaller sectors, so encryption never makes a read longer.
const SECTOR_BYTES: usize = 512;
/// The sector number of the key check. No volume is long enough to store data there.
const KEY_CHECK_SECTOR: u64 = u64::MAX;

/// The first bytes of an encrypted sector of zeros. Labels store it so that a wrong key is
/// detected.
pub(crate) type KeyCheck = [u8; 32];

/// A cipher that encrypts the flash tier in place, one 512-byte sector at a time.
///
/// A `tweak` identifies one sector of one cache. A sector is rewritten many times under the same
/// tweak, so use a mode that is made for disks, such as XTS or Adiantum, and never a stream cipher.
/// The same input must always give the same output, because the cache relies on that to detect a
/// wrong key.
///
/// The cache's own threads call these methods, so the methods must not block. A panic is caught,
/// and counts as a failed read or write.
pub trait Cipher: Send + Sync + 'static {
    /// Encrypts `sector` in place, for the position on flash that `tweak` identifies.
    fn encrypt(&self, tweak: u128, sector: &mut [u8; 512]);

    /// Decrypts `sector` in place, undoing [`encrypt`](Self::encrypt) with the same `tweak`.
    fn decrypt(&self, tweak: u128, sector: &mut [u8; 512]);
}

/// Prints only the word `Cipher`, so that a key cannot end up in a log.
impl fmt::Debug for dyn Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Cipher")
    }
}

/// A cipher, with the salt of the volume that it is used on.
#[derive(Clone, Debug)]
pub(crate) struct Encryption {
    pub cipher: Arc<dyn Cipher>,
    pub salt: u64,
}

impl Encryption {
    /// Encrypts `bytes` that are to be written at `offset`, or decrypts those read from there.
    pub fn apply(&self, direction: Direction, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.apply_from(direction, offset / SECTOR_BYTES as u64, bytes)
    }

    fn apply_from(
        &self,
        direction: Direction,
        first_sector: u64,
        bytes: &mut [u8],
    ) -> io::Result<()> {
        let (sectors, rest) = bytes.as_chunks_mut::<SECTOR_BYTES>();
        assert!(rest.is_empty(), "transfers are of whole sectors");
        let first_tweak = u128::from(self.salt) << 64 | u128::from(first_sector);
        catch_unwind(AssertUnwindSafe(|| {
            for (nth, sector) in sectors.iter_mut().enumerate() {
                match direction {
                    Direction::Write => self.cipher.encrypt(first_tweak + nth as u128, sector),
                    Direction::Read => self.cipher.decrypt(first_tweak + nth as u128, sector),
                }
            }
        }))
        .map_err(|_| io::Error::other("the cipher panicked"))
    }

    /// Computes the value that distinguishes this key from others. Returns `None` if the cipher
    /// panics, leaves its input unchanged, is not deterministic or cannot decrypt its own output.
    pub fn key_check(&self) -> Option<KeyCheck> {
        let mut sectors = [[0; SECTOR_BYTES]; 2];
        for sector in &mut sectors {
            self.apply_from(Direction::Write, KEY_CHECK_SECTOR, sector)
                .ok()?;
        }
        let [encrypted, again] = &mut sectors;
        let is_deterministic = encrypted == again;
        self.apply_from(Direction::Read, KEY_CHECK_SECTOR, again)
            .ok()?;
        let works = is_deterministic && *again == [0; SECTOR_BYTES] && encrypted != again;
        encrypted.first_chunk().copied().filter(|_| works)
    }
}

/// Wraps a device so that it sees only ciphertext. A written buffer is returned still encrypted.
pub(crate) struct EncryptedDevice<D> {
    device: D,
    encryption: Encryption,
    /// Writes during which the cipher panicked, waiting for `poll`. The queue's depth bounds them.
    failed_writes: VecDeque<Completion>,
}

impl<D> EncryptedDevice<D> {
    pub fn new(device: D, encryption: Encryption) -> Self {
        Self {
            device,
            encryption,
            failed_writes: VecDeque::new(),
        }
    }

    fn apply(&self, io: &mut Io) -> io::Result<()> {
        self.encryption
            .apply(io.direction, io.offset, &mut io.buf[..io.len])
    }
}

impl<D: Device> Device for EncryptedDevice<D> {
    fn submit(&mut self, mut io: Io) {
        let result = match io.direction {
            Direction::Write => self.apply(&mut io),
            Direction::Read => Ok(()),
        };
        match result {
            Ok(()) => self.device.submit(io),
            Err(_) => self.failed_writes.push_back(Completion { io, result }),
        }
    }

    fn start(&mut self) {
        self.device.start();
    }

    fn poll(&mut self) -> Option<Completion> {
        let mut done = self
            .failed_writes
            .pop_front()
            .or_else(|| self.device.poll())?;
        if done.io.direction == Direction::Read && done.result.is_ok() {
            done.result = self.apply(&mut done.io);
        }
        Some(done)
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        self.device
            .ready_fd()
            .filter(|_| self.failed_writes.is_empty())
    }
}
