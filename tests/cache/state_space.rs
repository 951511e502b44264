//! A state directory on a tmpfs: running out of space, and huge pages.
