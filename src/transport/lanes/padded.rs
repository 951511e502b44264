//! Padding against false sharing.

/// Gives a value two cache lines to itself, because processors fetch lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);
