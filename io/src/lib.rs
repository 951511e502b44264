//! Where slabtier's bytes meet a device: the [`Device`] trait, direct I/O on io_uring, the flash
//! file itself, and a simulated disk. Nothing here knows what the bytes mean.

#![deny(unsafe_code)]

mod buffer;
mod device;
mod file;
#[cfg(feature = "sim")]
pub mod sim;
#[allow(unsafe_code)]
mod uring;

pub use buffer::{IoBuf, PAGE_BYTES};
pub use device::{Completion, Device, Direction, Io};
pub use file::{FlashFile, OpenError};
pub use uring::{UringDevice, probe_uring};
