//! The primitives under the protocols between threads. The model checker compiles those protocols
//! with its own primitives in the place of these.

pub(super) use std::sync::Arc;
pub(super) use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, fence};
pub(super) use std::thread::yield_now;

pub(super) use super::table::AtomicWords;
