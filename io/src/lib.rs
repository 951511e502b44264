//! Where slabtier's bytes meet a device: the [`Device`] trait, direct I/O on io_uring, the files
//! and block devices that make up a [`Volume`], encryption, and a simulated disk. Nothing here
//! knows what the bytes mean.

#![deny(unsafe_code)]

mod buffer;
mod cipher;
mod device;
mod glance;
mod label;
mod member;
#[cfg(feature = "sim")]
pub mod sim;
mod stripes;
#[cfg(test)]
mod tests;
#[allow(unsafe_code)]
mod uring;
mod volume;
#[cfg(feature = "aes")]
mod xts;

pub use buffer::{IoBuf, PAGE_BYTES};
pub use cipher::Cipher;
pub use device::{Completion, Device, Direction, Io};
pub use glance::LabelProbe;
pub use label::LABEL_VERSION;
pub use member::{Member, OpenError};
pub use stripes::Stripes;
pub use uring::probe_uring;
pub use volume::{Found, Refusal, Volume, VolumeSpec};
#[cfg(feature = "aes")]
pub use xts::AesXts;
