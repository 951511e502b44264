//! Compiles and runs the manual's examples as tests.

#[doc = include_str!("../README.md")]
struct Readme;

#[doc = include_str!("../docs/guide.md")]
struct Guide;

#[doc = include_str!("../docs/memory.md")]
struct Memory;

#[doc = include_str!("../docs/admission.md")]
struct Admissions;

#[cfg(feature = "aes")]
#[doc = include_str!("../docs/devices.md")]
struct Devices;

#[doc = include_str!("../docs/restart.md")]
struct Restart;

#[doc = include_str!("../docs/operating.md")]
struct Operating;
