//! Checks the kernel's settings and the process's limits. Files are read below `root`, which is `/`
//! except in tests.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};
use slabtier::{Cache, KIB, MIB};
use slabtier_io::cgroup::Cgroups;

use super::finding::{Finding, Status};
use crate::system::host;
use crate::units::format_size;

/// With less, a cache does not use io_uring.
const MIN_MEMLOCK_BYTES: u64 = 512 * KIB;
/// The memory that one core's executor locks, including its share of a flush executor and of the
/// io_uring rings for flash.
const MEMLOCK_BYTES_PER_CORE: u64 = 320 * KIB;
/// The first kernel on which a cache can reserve tmpfs space through a mapping, which is how
/// `huge=advise` sees its advice.
const FIRST_TO_POPULATE: (u32, u32) = (5, 14);

fn read(root: &Path, path: &str) -> Option<String> {
    Some(fs::read_to_string(root.join(path)).ok()?.trim().to_owned())
}

/// The kernel's major and minor version.
fn version(root: &Path) -> Option<(u32, u32)> {
    let release = read(root, "proc/sys/kernel/osrelease")?;
    let mut numbers = release.split(|char: char| !char.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

/// Opens a tiny cache, which is the only reliable test that io_uring can be used.
pub fn io_uring() -> Finding {
    let open = |is_required: bool| {
        Cache::builder()
            .dram(MIB)
            .require_io_uring(is_required)
            .open()
    };
    let found = |detail: String| Finding::ok("io_uring", detail);
    let Err(obstacle) = open(true) else {
        return Finding::ok("io_uring", "a cache opens on it");
    };
    match open(false) {
        Ok(_) => found(format!(
            "caches will use the portable backend, since {obstacle}"
        ))
        .with(
            Status::Warning,
            "none is needed; for the fastest flash, do as that says",
        ),
        Err(error) => found(format!("a cache does not open: {error}")).with(
            Status::Failure,
            "do as that says; docs/deployment.md has the settings for systemd and for containers",
        ),
    }
}

pub fn memlock() -> Finding {
    const CURE: &str = "lift it with `ulimit -l unlimited`, LimitMEMLOCK=infinity in a systemd unit, or `--ulimit memlock=-1` for Docker";
    let cores = host::allowed_cores().map_or(1, |cores| cores.len() as u64);
    let Some(bytes) = getrlimit(Resource::Memlock).current else {
        return Finding::ok("memlock", "there is no limit");
    };
    let consequence = if bytes < MIN_MEMLOCK_BYTES {
        ", so caches will use the portable backend"
    } else if bytes < (cores + 1) * MEMLOCK_BYTES_PER_CORE {
        ", so a cache on all cores may have to use the portable backend"
    } else {
        ""
    };
    let detail = format!("the limit is {}{consequence}", format_size(bytes));
    Finding::ok("memlock", detail).warn_if(!consequence.is_empty(), CURE)
}

pub fn huge_pages(root: &Path) -> Finding {
    let choices = read(root, "sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
    let chosen = choices.split(['[', ']']).nth(1).unwrap_or("not available");
    let mounts = read(root, "proc/mounts").unwrap_or_default();
    let takes_advice = version(root).is_some_and(|version| version >= FIRST_TO_POPULATE);
    let is_huge = |mount: &str| {
        mount.contains(" /dev/shm ")
            && (mount.contains("huge=within_size")
                || mount.contains("huge=always")
                || (takes_advice && mount.contains("huge=advise")))
    };
    let finding = |rest: &str| {
        Finding::ok(
            "huge_pages",
            format!("transparent huge pages: {chosen}{rest}"),
        )
    };
    match (matches!(chosen, "always" | "madvise"), mounts.lines().any(is_huge)) {
        (true, true) => finding(", and in /dev/shm too"),
        (true, false) => finding(", but none in /dev/shm").with(
            Status::Warning,
            "if you use a state directory, put it on a tmpfs that is mounted with `-o huge=within_size`",
        ),
        (false, _) => finding("").with(
            Status::Warning,
            "write `madvise` to /sys/kernel/mm/transparent_hugepage/enabled, or gets will miss the TLB",
        ),
    }
}

pub fn cores(root: &Path, allowed: &[usize]) -> Finding {
    let quota = Cgroups::of_this_process(root)
        .cpu_quota()
        .filter(|&quota| quota < allowed.len() as f64);
    let but = quota.map(|quota| format!(", with a quota of {quota:.1} processors"));
    Finding::ok("cores", format!("allowed: {allowed:?}{}", but.unwrap_or_default())).warn_if(
        quota.is_some(),
        "a spent quota stalls every shard; give the process a cpuset in its place, or leave `cores` and `shards` unset so that they follow the quota",
    )
}

pub fn siblings(root: &Path, allowed: &[usize]) -> Finding {
    let list = |core: &usize| {
        read(
            root,
            &format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list"),
        )
    };
    let mut shared: Vec<String> = allowed
        .iter()
        .filter_map(list)
        .filter(|list| list.contains([',', '-']))
        .collect();
    shared.sort_by_key(|list| (list.len(), list.clone()));
    shared.dedup();
    match shared.is_empty() {
        true => Finding::ok("smt", "no allowed core is known to have a sibling"),
        false => Finding::ok(
            "smt",
            format!("these share a physical core: {}", shared.join("; ")),
        )
        .with(
            Status::Warning,
            "name one of each group in `cores`, and keep busy threads off its siblings",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings(files: &[(&str, &str)]) -> [Finding; 3] {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        [
            huge_pages(root.path()),
            cores(root.path(), &[0, 1]),
            siblings(root.path(), &[0, 1]),
        ]
    }

    #[test]
    fn a_well_set_host_has_no_warning() {
        let found = findings(&[
            (
                "sys/kernel/mm/transparent_hugepage/enabled",
                "always [madvise] never\n",
            ),
            (
                "proc/mounts",
                "tmpfs /dev/shm tmpfs rw,huge=within_size 0 0\n",
            ),
            ("proc/self/cgroup", "0::/a\n"),
            ("sys/fs/cgroup/a/cpu.max", "max 100000\n"),
            (
                "sys/devices/system/cpu/cpu0/topology/thread_siblings_list",
                "0\n",
            ),
        ]);
        assert!(
            found.iter().all(|finding| finding.status == Status::Ok),
            "{found:?}"
        );
    }

    #[test]
    fn a_tmpfs_that_waits_for_advice_is_warned_of_only_on_an_old_kernel() {
        for (release, status) in [
            ("5.10.0-28-amd64", Status::Warning),
            ("5.14.0", Status::Ok),
            ("6.1-rc2", Status::Ok),
        ] {
            let [huge_pages, ..] = findings(&[
                (
                    "sys/kernel/mm/transparent_hugepage/enabled",
                    "[always] never\n",
                ),
                ("proc/mounts", "tmpfs /dev/shm tmpfs rw,huge=advise 0 0\n"),
                ("proc/sys/kernel/osrelease", release),
            ]);
            assert_eq!(huge_pages.status, status, "{release}");
        }
    }

    #[test]
    fn a_v1_quota_is_warned_of() {
        let [_, cores, _] = findings(&[
            (
                "proc/self/mountinfo",
                "40 1 0:30 /pod /cg ro - cgroup cgroup rw,cpu,cpuacct\n",
            ),
            ("proc/self/cgroup", "5:cpu,cpuacct:/pod\n0::/\n"),
            ("cg/cpu.cfs_quota_us", "50000\n"),
            ("cg/cpu.cfs_period_us", "100000\n"),
        ]);
        assert_eq!(cores.status, Status::Warning);
        assert!(cores.detail.ends_with("0.5 processors"), "{cores:?}");
    }

    #[test]
    fn each_lack_is_named_with_its_cure() {
        let found = findings(&[
            (
                "sys/kernel/mm/transparent_hugepage/enabled",
                "always madvise [never]\n",
            ),
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/cpu.max", "150000 100000\n"),
            (
                "sys/devices/system/cpu/cpu0/topology/thread_siblings_list",
                "0-1\n",
            ),
            (
                "sys/devices/system/cpu/cpu1/topology/thread_siblings_list",
                "0-1\n",
            ),
        ]);
        let expected = [
            (": never", "madvise"),
            ("1.5 processors", "cpuset"),
            ("core: 0-1", "one of each"),
        ];
        for (finding, (detail, cure)) in found.iter().zip(expected) {
            assert!(
                finding.detail.ends_with(detail) && finding.cure.unwrap().contains(cure),
                "{finding:?}"
            );
        }
    }
}
