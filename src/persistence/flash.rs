//! What flash keeps for the next run: the record of this one, and each shard's index.

use std::io;

use slabtier_io::{IoBuf, PAGE_BYTES, Volume};
use slabtier_shards::persistence::{Half, Run, digest};
use slabtier_shards::{FlashConfig, Superblock};

const TRANSFER_BYTES: usize = 256 << 10;

/// What `volume` says of the last run.
pub(crate) fn read_run(volume: &Volume) -> Half {
    let mut bytes = IoBuf::new(Run::MAX_BYTES);
    let read = volume.read_at(&mut bytes, Superblock::BYTES);
    // The label has been checked, and speaks for the format of all that lies behind it.
    read.ok()
        .and_then(|()| Run::decode(&bytes).ok())
        .map_or(Half::Damaged, Half::Run)
}

/// Writes the record of `run`, once all that was written before would outlast a loss of power,
/// and waits until it would too.
pub(super) fn write_run(volume: &Volume, run: &Run) -> io::Result<()> {
    volume.sync()?;
    write(volume, Superblock::BYTES, &run.encode())?;
    volume.sync()
}

/// Tells the slice of `flash` from any other, and from what it was before `volume` had its labels.
pub(crate) fn slice_id(volume: &Volume, flash: &FlashConfig) -> u64 {
    digest(&[volume.salt(), flash.request.offset, flash.layout_id()])
}

pub(super) fn read(volume: &Volume, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    for (at, part) in (offset..)
        .step_by(TRANSFER_BYTES)
        .zip(bytes.chunks_mut(TRANSFER_BYTES))
    {
        let mut buf = IoBuf::new(part.len().next_multiple_of(PAGE_BYTES));
        volume.read_at(&mut buf, at)?;
        part.copy_from_slice(&buf[..part.len()]);
    }
    Ok(())
}

pub(super) fn write(volume: &Volume, offset: u64, bytes: &[u8]) -> io::Result<()> {
    for (at, part) in (offset..)
        .step_by(TRANSFER_BYTES)
        .zip(bytes.chunks(TRANSFER_BYTES))
    {
        let mut buf = IoBuf::new(part.len().next_multiple_of(PAGE_BYTES));
        buf[..part.len()].copy_from_slice(part);
        volume.write_at(&mut buf, at)?;
    }
    Ok(())
}
