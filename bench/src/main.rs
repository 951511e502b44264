//! The `slabtier-bench` binary. It chooses the allocator, and the library does the rest.

#![forbid(unsafe_code)]

use std::process::ExitCode;

/// The peer caches keep their items on the heap. mimalloc is faster for them than the system's
/// allocator, and it asks for transparent huge pages, as slabtier does for its slabs. It is set
/// here, and not in the library, so that the programs in `benches/` keep the system's allocator.
#[cfg(feature = "peers")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    slabtier_bench::run_command_line()
}
