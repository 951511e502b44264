//! Flash files on the usual file systems.
