//! Buffers for direct I/O: whole pages, page-aligned, and safe to send between threads.

use std::fmt;
use std::ops::{Deref, DerefMut};

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// The alignment of every buffer and of every write.
pub const PAGE_BYTES: usize = 4096;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(4096))]
struct Page([u8; PAGE_BYTES]);

/// A page-aligned buffer. The default value is empty and owns no memory.
#[derive(Default)]
pub struct IoBuf(Box<[Page]>);

impl IoBuf {
    /// A zeroed buffer of `bytes`, rounded up to whole pages.
    pub fn new(bytes: usize) -> Self {
        let pages = bytes.div_ceil(PAGE_BYTES);
        Self((0..pages).map(|_| Page::new_zeroed()).collect())
    }
}

impl Deref for IoBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl DerefMut for IoBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_mut_bytes()
    }
}

impl fmt::Debug for IoBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IoBuf({} bytes)", self.len())
    }
}
