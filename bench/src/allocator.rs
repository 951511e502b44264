//! The program's allocator. In a build with the peers it is mimalloc, which takes its options from
//! the environment before `main` begins.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::output;

/// The peers keep their items on the heap. mimalloc is faster for them than the system's allocator,
/// and asks for transparent huge pages, as slabtier does for its slabs.
#[cfg(feature = "peers")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Memory that mimalloc commits on demand is not marked for huge pages. Its option `allow_thp`
/// would take them from slabtier too.
const SMALL_PAGES: (&str, &str) = ("MIMALLOC_ARENA_EAGER_COMMIT", "0");
const PURGE_AT_ONCE: (&str, &str) = ("MIMALLOC_PURGE_DELAY", "0");

/// The environment in which no more of the heap is resident than is in use.
pub const EXACT_HEAP: [(&str, &str); 2] = [SMALL_PAGES, PURGE_AT_ONCE];

/// Starts this program again in the same process, unless its heap is on small pages already.
/// Huge pages would add tens of MiB of the load generator's own to a run's resident growth.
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
        output::note(format_args!(
            "warning: resident growth will be too high, because this program cannot restart itself: {error}"
        ));
    }
}
