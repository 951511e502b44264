//! A scratch folder to run the binary in, and seeded traces to give it.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

/// The binary's working folder and its `TMPDIR`.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path().join(name), bytes).unwrap();
    }

    pub fn file_count(&self) -> usize {
        fs::read_dir(self.path()).unwrap().count()
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_slabtier-bench"));
        command
            .args(args.split_whitespace())
            .current_dir(self.path())
            .env("TMPDIR", self.path());
        command
    }

    /// Starts a command whose three streams are pipes.
    pub fn spawn(&self, args: &str) -> Child {
        let mut command = self.command(args);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command.spawn().unwrap()
    }

    /// The standard output of a command that must succeed.
    pub fn text(&self, args: &str) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = self.command(args).output().unwrap();
        assert!(
            status.success(),
            "{args}: {}",
            String::from_utf8_lossy(&stderr)
        );
        String::from_utf8(stdout).unwrap()
    }

    /// The JSON report of a command that must succeed. Checks what holds for every report.
    pub fn report(&self, args: &str) -> Value {
        let report: Value = serde_json::from_str(&self.text(&format!("{args} --json"))).unwrap();
        let field = |name: &str| number(&report, name);
        assert_eq!(field("wrong_values"), 0);
        assert_eq!(
            field("hits"),
            field("dram_hits") + field("flash_hits"),
            "{report}"
        );
        assert!(field("hits") <= field("gets"));
        assert!(report["ops_per_sec"].is_f64() && report["flash_bytes_written"].is_u64());
        report
    }

    /// Checks that a command fails without a panic or a report, and says each of `causes`.
    pub fn assert_fails(&self, args: &str, causes: &[&str]) {
        let Output {
            status,
            stdout,
            stderr,
        } = self.command(args).output().unwrap();
        let message = String::from_utf8_lossy(&stderr);
        assert!(
            matches!(status.code(), Some(1 | 2)),
            "{args}: {status}: {message}"
        );
        assert!(stdout.is_empty());
        for cause in causes {
            assert!(
                message.contains(cause),
                "{args}: no {cause:?} in {message:?}"
            );
        }
    }
}

/// Whether `command` succeeds on this host. If it does not, the test leaves out the checks that
/// need it, or fails if `SLABTIER_REQUIRE_TOOLS` is set.
pub fn succeeds_or_skip(command: &mut Command) -> bool {
    let output = command.output();
    if output.as_ref().is_ok_and(|output| output.status.success()) {
        return true;
    }
    let reason = format!("{command:?} failed: {output:?}");
    assert!(
        std::env::var_os("SLABTIER_REQUIRE_TOOLS").is_none(),
        "SLABTIER_REQUIRE_TOOLS is set, and {reason}"
    );
    let _ = writeln!(std::io::stderr(), "skipped, since {reason}");
    false
}

pub fn number(report: &Value, field: &str) -> u64 {
    report[field]
        .as_u64()
        .unwrap_or_else(|| panic!("no {field} in {report}"))
}

/// The report and the exit status of a command that prints JSON.
pub fn outcome(child: Child) -> (Value, Option<i32>) {
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{message}"));
    (report, output.status.code())
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(to_bytes)
        .collect()
}

/// `len` keys below `bound`, the low ones more often.
pub fn skewed_keys(len: usize, bound: u32) -> Vec<u32> {
    let mut rng = SmallRng::seed_from_u64(7);
    (0..len)
        .map(|_| (rng.random::<f64>().powi(3) * f64::from(bound)) as u32)
        .collect()
}

pub fn as_u32be(keys: &[u32]) -> Vec<u8> {
    keys.iter().flat_map(|key| key.to_be_bytes()).collect()
}

/// One request a second, for objects of 100 bytes more than their number.
pub fn as_oracle(keys: &[u32]) -> Vec<u8> {
    let record = |(time, key): (u32, &u32)| {
        let (id, size) = (u64::from(*key).to_le_bytes(), (100 + key).to_le_bytes());
        [&time.to_le_bytes()[..], &id, &size, &(-1i64).to_le_bytes()].concat()
    };
    (1000..).zip(keys).flat_map(record).collect()
}

/// Text keys of many lengths, one a line.
pub fn as_lines(keys: &[u32]) -> String {
    keys.iter()
        .map(|key| format!("clé 🔑{}{key}\n", "/".repeat(*key as usize % 90)))
        .collect()
}

/// The hits of exact LRU on `keys`.
pub fn lru_hits(keys: &[u32], items: usize) -> u64 {
    let (mut oldest_first, mut hits) = (Vec::new(), 0);
    for key in keys {
        if let Some(at) = oldest_first.iter().rposition(|held| held == key) {
            oldest_first.remove(at);
            hits += 1;
        } else if oldest_first.len() == items {
            oldest_first.remove(0);
        }
        oldest_first.push(*key);
    }
    hits
}
