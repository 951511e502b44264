//! Blocking reads and writes of what flash keeps for the next run: the run record, and each shard's
//! saved index.

use std::io;

use slabtier_io::{IoBuf, PAGE_BYTES, Volume};
use slabtier_shards::persistence::{FoundRecord, RunRecord, digest};
use slabtier_shards::{FlashConfig, Superblock};

const TRANSFER_BYTES: usize = 256 << 10;

/// Reads the run record of `volume`.
pub(crate) fn read_run(volume: &Volume) -> FoundRecord {
    let mut bytes = IoBuf::new(RunRecord::MAX_BYTES);
    let read = volume.read_at(&mut bytes, Superblock::BYTES);
    // The label's format version has been checked and covers the record, so any failure is damage.
    read.ok()
        .and_then(|()| RunRecord::decode(&bytes).ok())
        .map_or(FoundRecord::Damaged, FoundRecord::Valid)
}

/// Reads the superblock of `volume`, if it has a valid one.
pub(crate) fn read_superblock(volume: &Volume) -> Option<Superblock> {
    let mut page = IoBuf::new(Superblock::BYTES as usize);
    volume.read_at(&mut page, 0).ok()?;
    Superblock::decode(&page).ok()
}

/// Writes the run record durably, after making all earlier writes durable.
pub(super) fn write_run(volume: &Volume, run: &RunRecord) -> io::Result<()> {
    volume.sync()?;
    write(volume, Superblock::BYTES, &run.encode())?;
    volume.sync()
}

/// Identifies the slice of `volume` that a shard with `flash` uses. The id changes when the volume's
/// contents are given up, but not when a pool of extents is resized.
pub(crate) fn slice_id(volume: &Volume, flash: &FlashConfig) -> u64 {
    digest(&[volume.salt(), flash.request.offset, flash.layout_id()])
}

/// Reads from `offset` in the index that the run with the `earlier` superblock saved for the shard with
/// `flash`. A resize has not changed the members yet.
pub(super) fn read_image(
    volume: &Volume,
    (flash, earlier): (&FlashConfig, &Superblock),
    offset: u64,
    bytes: &mut [u8],
) -> io::Result<()> {
    let (volume, start) = (volume
        .with_old_label()
        .zip(flash.earlier_image_offset(earlier)))
    .ok_or(io::ErrorKind::NotFound)?;
    read(&volume, start + offset, bytes)
}

/// Writes `bytes` at `offset` in the saved index of the shard with `flash`.
pub(super) fn write_image(
    volume: &Volume,
    flash: &FlashConfig,
    offset: u64,
    bytes: &[u8],
) -> io::Result<()> {
    if offset as usize + bytes.len() > flash.image_bytes() {
        return Err(io::Error::other(
            "the flash index is too large for its place on flash",
        ));
    }
    write(volume, flash.image_offset() + offset, bytes)
}

/// Reads `bytes` from `offset` in `volume`, which must be at the start of a page.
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

fn write(volume: &Volume, offset: u64, bytes: &[u8]) -> io::Result<()> {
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
