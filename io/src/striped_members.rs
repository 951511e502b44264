//! A volume's members together with its shape, and blocking transfers across their stripes.

use std::io;
use std::sync::Arc;

use crate::device::Direction;
use crate::member::Member;
use crate::stripes::Stripes;

/// The members stay open and locked for as long as any clone exists.
#[derive(Clone, Debug)]
pub(crate) struct StripedMembers {
    pub members: Arc<[Member]>,
    pub stripes: Stripes,
}

impl StripedMembers {
    /// Reads or writes all of `buf` at `offset` in the volume, one stripe after another.
    pub fn transfer(&self, direction: Direction, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if offset + buf.len() as u64 > self.stripes.usable_bytes() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut done = 0;
        while done < buf.len() {
            let range = self.stripes.locate(offset + done as u64, buf.len() - done);
            let part = &mut buf[done..][..range.len];
            self.members[range.member].transfer(direction, part, range.offset)?;
            done += range.len;
        }
        Ok(())
    }
}
