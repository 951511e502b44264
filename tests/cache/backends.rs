//! Starting on hosts that refuse io_uring, and sharing a host with other processes.
