//! Keeping a value apart from others in the processor's caches.

/// It has a pair of cache lines to itself, since processors fetch lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);
