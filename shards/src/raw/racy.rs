//! Loads from memory that another thread may be writing at that moment.
//!
//! In Rust a read that races with a plain write is undefined, even if its result is thrown away,
//! and even if the read is atomic. The arena's writers cannot all be atomic, since users fill
//! drafts through `&mut [u8]`. So a reader loads in assembly, where a race has a defined result:
//! each byte is one that was there at some moment. The compiler knows only that some number came
//! back.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const WORD_BYTES: usize = 8;

/// The 8 bytes at `address`, which need not be aligned. Fences order this load like an atomic one.
///
/// # Safety
/// The bytes are mapped.
#[inline(always)]
pub(super) unsafe fn load(address: *const u8) -> [u8; WORD_BYTES] {
    let word: u64;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction only reads the bytes.
    unsafe {
        std::arch::asm!("mov {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("ldr {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    {
        // SAFETY: the bytes are mapped, and a volatile load is the machine's own.
        word = u64::from_ne_bytes(unsafe { address.cast::<[u8; WORD_BYTES]>().read_volatile() });
    }
    word.to_ne_bytes()
}

/// The `len` bytes at `address`, fewer than a word, and then zeros.
///
/// # Safety
/// The word that ends with those bytes is mapped.
#[inline(always)]
unsafe fn load_short(address: *const u8, len: usize) -> u64 {
    // SAFETY: passed on to the caller.
    let word = u64::from_le_bytes(unsafe { load(address.add(len).sub(WORD_BYTES)) });
    word.unbounded_shr(8 * (WORD_BYTES - len) as u32)
}

/// As [`load`], for 16 bytes.
///
/// # Safety
/// The bytes are mapped.
#[inline(always)]
unsafe fn load_pair(address: *const u8) -> [u8; 2 * WORD_BYTES] {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction only reads the bytes, and any bytes are a valid array.
    unsafe {
        let pair: std::arch::x86_64::__m128i;
        std::arch::asm!("movups {}, [{}]", lateout(xmm_reg) pair, in(reg) address, options(nostack, readonly, preserves_flags));
        std::mem::transmute(pair)
    }
    #[cfg(not(target_arch = "x86_64"))]
    // SAFETY: passed on to the caller.
    unsafe {
        zerocopy::transmute!([load(address), load(address.add(WORD_BYTES))])
    }
}

/// Copies the first and the last `N` of `to.len()` bytes, which are all of them if there are from
/// `N` to twice as many.
///
/// # Safety
/// The bytes are mapped.
#[inline(always)]
unsafe fn copy_ends<const N: usize>(from: *const u8, to: &mut [u8]) {
    for start in [0, to.len() - N] {
        for (nth, pair) in to[start..][..N].as_chunks_mut().0.iter_mut().enumerate() {
            // SAFETY: the pair is among the bytes.
            *pair = unsafe { load_pair(from.add(start + nth * 2 * WORD_BYTES)) };
        }
    }
}

/// Copies `len` bytes, at most 128, from `from` to the start of `to`, which must have room for at
/// least a word.
///
/// # Safety
/// Those bytes, and a word before them, are mapped.
#[inline(always)]
pub(super) unsafe fn copy(from: *const u8, len: usize, to: &mut [u8]) {
    // SAFETY: every load is of those bytes, or of the word that ends with them.
    unsafe {
        match len {
            64..=128 => copy_ends::<64>(from, &mut to[..len]),
            32..64 => copy_ends::<32>(from, &mut to[..len]),
            16..32 => copy_ends::<16>(from, &mut to[..len]),
            8..16 => {
                to[..WORD_BYTES].copy_from_slice(&load(from));
                to[len - WORD_BYTES..len].copy_from_slice(&load(from.add(len - WORD_BYTES)));
            }
            ..8 => to[..WORD_BYTES].copy_from_slice(&load_short(from, len).to_le_bytes()),
            _ => unreachable!("a longer value is pinned"),
        }
    }
}

/// Whether the bytes at `address` are `expected`.
///
/// # Safety
/// As many bytes as `expected` has, and a word before them, are mapped.
#[inline(always)]
pub(super) unsafe fn equals(address: *const u8, expected: &[u8]) -> bool {
    // SAFETY: as in `copy`.
    unsafe {
        if let Some(last) = expected.last_chunk::<16>() {
            let mut pairs = expected[..expected.len() - 1]
                .as_chunks()
                .0
                .iter()
                .enumerate();
            load_pair(address.add(expected.len() - last.len())) == *last
                && pairs.all(|(nth, pair)| load_pair(address.add(nth * 2 * WORD_BYTES)) == *pair)
        } else if let Some((first, last)) = expected.first_chunk().zip(expected.last_chunk()) {
            load(address) == *first && load(address.add(expected.len() - WORD_BYTES)) == *last
        } else {
            let word = (expected.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte));
            load_short(address, expected.len()) == word
        }
    }
}

/// Sets a word that readers may load while its segment is not locked, so that they see either the
/// old value or the new one.
#[inline(always)]
pub(super) fn store(cell: &Cell<u32>, value: u32) {
    // SAFETY: a cell may be written through its pointer, and has the alignment of an atomic.
    unsafe { AtomicU32::from_ptr(cell.as_ptr()) }.store(value, Relaxed);
}

#[cfg(test)]
#[test]
fn every_length_is_copied_and_compared_whole() {
    let memory: Vec<u8> = (1..=150).collect();
    for len in 0..=128 {
        let (wanted, mut copied) = (&memory[11..11 + len], [0; 128]);
        let address = memory.as_ptr().wrapping_add(11);
        // SAFETY: the bytes and a word before them are in `memory`.
        let is_there = |bytes: &[u8]| unsafe { equals(address, bytes) };
        // SAFETY: as above.
        unsafe { copy(address, len, &mut copied) };
        assert_eq!(&copied[..len], wanted);
        assert!(is_there(wanted));
        for at in 0..len {
            let mut other = wanted.to_vec();
            other[at] ^= 0x80;
            assert!(!is_there(&other), "byte {at} of {len}");
        }
    }
}
