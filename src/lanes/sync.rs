//! The primitives under the lanes: the standard ones, or loom's when model-checking.

#[cfg(all(test, slabtier_loom))]
pub(super) use loom::{
    cell::UnsafeCell,
    sync::Mutex,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence},
    thread_local,
};
#[cfg(not(all(test, slabtier_loom)))]
pub(super) use std::{
    sync::Mutex,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence},
    thread_local,
};

/// The standard cell, with loom's interface.
#[cfg(not(all(test, slabtier_loom)))]
#[repr(transparent)]
pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(all(test, slabtier_loom)))]
impl<T> UnsafeCell<T> {
    pub fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}
