//! Options for mimalloc, which is the binary's allocator in a build with the peer caches. mimalloc
//! reads its options from the environment before `main` begins.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::terminal;

/// Keeps the heap on small pages: mimalloc does not mark memory for huge pages if it commits that
/// memory on demand. Its option `allow_thp` would not do, because it disables huge pages for
/// slabtier too.
const SMALL_PAGES: (&str, &str) = ("MIMALLOC_ARENA_EAGER_COMMIT", "0");
const PURGE_AT_ONCE: (&str, &str) = ("MIMALLOC_PURGE_DELAY", "0");

/// The environment variables with which only the part of the heap that is in use stays resident.
pub const EXACT_HEAP: [(&str, &str); 2] = [SMALL_PAGES, PURGE_AT_ONCE];

/// Executes this program again in the same process with its heap on small pages, unless that is
/// already so. With huge pages, the load generator's own heap would add tens of MiB to a run's
/// resident growth.
pub fn restart_on_small_pages() {
    let (name, value) = SMALL_PAGES;
    if cfg!(feature = "peers")
        && env::var_os(name).is_none()
        && let Ok(program) = env::current_exe()
    {
        let error = Command::new(program)
            .args(env::args_os().skip(1))
            .env(name, value)
            .exec();
        terminal::log(format_args!(
            "warning: resident growth will be too high, because this program cannot restart itself: {error}"
        ));
    }
}
