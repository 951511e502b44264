//! The built-in cipher: XTS (IEEE 1619) on top of the `aes` crate. A sector is a whole number of
//! blocks, so XTS reduces to applying a mask before and after AES. A sector's blocks go through AES
//! in one call, which is several times faster than one block at a time.

use std::{array, fmt};

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};
use zeroize::Zeroizing;

use crate::cipher::Cipher;

/// A [`Cipher`] that uses AES-256 in XTS mode, with the processor's AES instructions if it has
/// them.
///
/// It keeps the stored data confidential, but does not authenticate it. The round keys are wiped on
/// drop, and `Debug` does not print them.
pub struct AesXts {
    data: Aes256,
    tweak: Aes256,
}

impl AesXts {
    /// Creates the cipher for `key`, which should be random bytes and not a password.
    pub fn new(key: &[u8; 32]) -> Self {
        // XTS needs two different keys. Deriving both from one key guarantees that they differ.
        let master = Aes256::new(key.into());
        let derive = |first_counter: u8| {
            let mut key = Zeroizing::new([0; 32]);
            (key[0], key[16]) = (first_counter, first_counter + 1);
            master.encrypt_blocks(Block::slice_as_chunks_mut(&mut *key).0);
            Aes256::new((&*key).into())
        };
        Self {
            data: derive(0),
            tweak: derive(2),
        }
    }

    fn masked(&self, tweak: u128, sector: &mut [u8; 512], run_aes: impl FnOnce(&mut [Block])) {
        let mut first = Block::from(tweak.to_le_bytes());
        self.tweak.encrypt_block(&mut first);
        let mut next = u128::from_le_bytes(first.into());
        let masks: [u128; 32] = array::from_fn(|_| {
            let mask = next;
            // Doubling in GF(2^128), with no branch on a secret bit.
            next = (mask << 1) ^ ((mask as i128 >> 127) as u128 & 0x87);
            mask
        });
        let apply_masks = |sector: &mut [u8; 512]| {
            for (block, mask) in sector.as_chunks_mut::<16>().0.iter_mut().zip(&masks) {
                *block = (u128::from_le_bytes(*block) ^ mask).to_le_bytes();
            }
        };
        apply_masks(sector);
        run_aes(Block::slice_as_chunks_mut(sector).0);
        apply_masks(sector);
    }
}

impl Cipher for AesXts {
    fn encrypt(&self, tweak: u128, sector: &mut [u8; 512]) {
        self.masked(tweak, sector, |blocks| self.data.encrypt_blocks(blocks));
    }

    fn decrypt(&self, tweak: u128, sector: &mut [u8; 512]) {
        self.masked(tweak, sector, |blocks| self.data.decrypt_blocks(blocks));
    }
}

impl fmt::Debug for AesXts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AesXts").finish_non_exhaustive()
    }
}
