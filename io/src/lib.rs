//! slabtier's access to the host. Most of this crate is storage: the [`Device`] trait, direct I/O
//! on io_uring or on a pool of threads, the files and block devices that make up a [`Volume`],
//! encryption, and a simulated disk. None of it knows what the stored bytes mean.
//!
//! The modules `cgroup` and `size` read the host's limits and the sizes that people type. They
//! are here because the library, the server and the load generator all use them.

#![deny(unsafe_code)]

mod buffer;
pub mod cgroup;
mod cipher;
mod claim;
#[cfg(target_os = "linux")]
mod congestion;
mod device;
mod event_fd;
mod label;
mod label_probe;
mod member;
mod os;
mod page_cache;
#[cfg(feature = "sim")]
pub mod sim;
#[cfg(feature = "size")]
pub mod size;
mod striped_members;
mod stripes;
#[cfg(test)]
mod tests;
mod threaded;
mod truncation;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod uring;
mod volume;
#[cfg(feature = "aes")]
mod xts;

pub use buffer::{IoBuf, PAGE_BYTES};
pub use cipher::Cipher;
pub use claim::{ClaimError, PriorContents, VolumeSpec};
pub use device::{Completion, Device, Direction, Io};
pub use event_fd::EventFd;
pub use label::LABEL_VERSION;
pub use label_probe::LabelProbe;
pub use member::{Member, OpenError};
pub use stripes::Stripes;
#[cfg(target_os = "linux")]
pub use uring::probe_uring;
pub use volume::Volume;
#[cfg(feature = "aes")]
pub use xts::AesXts;
