//! Helpers that the tests of the cache and of the server both use.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// A step that takes this long is assumed to hang.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(120);

/// A temporary folder on the disk that holds the build, since `/tmp` may be in memory.
pub fn scratch_dir() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// `len` pseudo-random bytes, which are the same for the same `seed`.
pub fn value(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Polls `condition` until it holds, and fails the test after [`HANG_TIMEOUT`].
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < HANG_TIMEOUT, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Reports that a test leaves out checks because this host lacks something. With
/// `SLABTIER_REQUIRE_TOOLS` set, as it is in CI, the test fails instead.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(
        std::env::var_os("SLABTIER_REQUIRE_TOOLS").is_none(),
        "SLABTIER_REQUIRE_TOOLS is set, and {reason}"
    );
    // The test harness would hide `eprintln!`, since the test passes.
    let _ = writeln!(std::io::stderr(), "skipped, since {reason}");
}

/// A command for an installed `program`. It also searches the `sbin` folders, which many `PATH`s
/// leave out.
pub fn tool(program: &str) -> Command {
    let path = std::env::var("PATH").unwrap_or_default();
    let mut command = Command::new(program);
    command.env("PATH", format!("{path}:/usr/sbin:/sbin"));
    command
}

/// Runs `command` and returns its output. If it fails, calls [`skip`] and returns `None`.
#[track_caller]
pub fn run_or_skip(command: &mut Command) -> Option<String> {
    let problem = match command.output() {
        Ok(output) if output.status.success() => {
            return Some(String::from_utf8_lossy(&output.stdout).into_owned());
        }
        Ok(output) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Err(error) => error.to_string(),
    };
    let (program, args) = (command.get_program(), Vec::from_iter(command.get_args()));
    skip(&format!("{program:?} {args:?} failed: {problem}"));
    None
}
