//! `doctor`, on the machine that runs the tests.

use std::process::Command;

use serde_json::Value;

use crate::support::*;

/// The exit status, and the status of each check.
fn diagnose(mut command: Command) -> (Option<i32>, impl Fn(&str) -> String) {
    let output = command.output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().clone();
    assert!(
        findings
            .iter()
            .all(|finding| finding["cure"].is_null() == (finding["status"] == "ok"))
    );
    assert_eq!(report["can_run"], output.status.success());
    (output.status.code(), move |check: &str| {
        let finding = findings.iter().find(|finding| finding["check"] == check);
        finding.unwrap()["status"].as_str().unwrap().to_owned()
    })
}

#[test]
fn a_path_is_judged_and_left_as_it_is() {
    let sandbox = Sandbox::new();
    sandbox.write("mine", "precious");
    for (path, code, expected) in [
        ("", 0, "ok"),
        ("mine", 0, "ok"),
        ("new", 0, "ok"),
        ("/dev/shm", 0, "warning"),
        ("no/folder", 1, "failure"),
    ] {
        let (status, status_of) = diagnose(sandbox.command(&format!("doctor {path} --json")));
        assert_eq!(
            (status, &*status_of("direct_io")),
            (Some(code), expected),
            "{path}"
        );
        let has_io_uring = slabtier_io::probe_uring().is_ok();
        assert_eq!(
            status_of("io_uring"),
            if has_io_uring { "ok" } else { "warning" }
        );
    }
    assert_eq!(
        std::fs::read(sandbox.path().join("mine")).unwrap(),
        b"precious"
    );
    assert_eq!(sandbox.file_count(), 1);
    assert!(
        sandbox
            .text("doctor /dev/shm")
            .contains("cure: put flash on")
    );
}

#[test]
fn a_low_memlock_limit_is_only_a_warning() {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        "ulimit -l 64 && exec \"$0\" doctor --json",
        env!("CARGO_BIN_EXE_slabtier-bench"),
    ]);
    let (status, status_of) = diagnose(shell);
    assert_eq!(status, Some(0));
    assert_eq!(["memlock", "io_uring"].map(status_of), ["warning"; 2]);
}

#[test]
fn ext4_has_no_direct_io_if_it_journals_data() {
    let sandbox = Sandbox::new();
    // The mount is in a namespace of its own, so it and its loop device end with the shell.
    let on_ext4 = |mode: &str, then: &str| {
        let script = format!(
            "PATH=$PATH:/usr/sbin:/sbin && mkdir -p disk && mkfs.ext4 -qF image 16M >&2 && \
             mount -o loop,data={mode} image disk && {then}"
        );
        let mut shell = Command::new("unshare");
        shell.args([
            "--mount",
            "sh",
            "-c",
            &script,
            env!("CARGO_BIN_EXE_slabtier-bench"),
        ]);
        shell.current_dir(sandbox.path());
        shell
    };
    if !succeeds_or_skip(&mut on_ext4("ordered", "true")) {
        return;
    }
    for (mode, expected) in [("ordered", "ok"), ("journal", "warning")] {
        for path in ["disk", "disk/old"] {
            let then = format!("echo > disk/old && \"$0\" doctor {path} --json");
            let (_, status_of) = diagnose(on_ext4(mode, &then));
            assert_eq!(status_of("direct_io"), expected, "{mode}, {path}");
        }
    }
}
