//! Finds the control groups (v1 or v2) that limit this process, and reads their memory and CPU
//! limits. A file that is missing or cannot be parsed counts as no limit.

use std::fs;
use std::path::{Path, PathBuf};

/// Where cgroup v2 is assumed to be if the process cannot read its mount table.
const DEFAULT_V2_MOUNT: &str = "sys/fs/cgroup";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    V1,
    V2,
}

/// The control groups that the process was in when [`Cgroups::of_this_process`] was called. Each
/// method reads the limits afresh from those groups and all their ancestors, and returns the
/// tightest.
pub struct Cgroups {
    root: PathBuf,
    /// The text of `/proc/self/cgroup`.
    memberships: String,
    /// The text of `/proc/self/mountinfo`.
    mounts: Option<String>,
}

impl Cgroups {
    /// Looks the groups up in the file system at `root`, which is `/` except in tests.
    pub fn of_this_process(root: &Path) -> Self {
        Self {
            root: root.into(),
            memberships: read(&root.join("proc/self/cgroup")).unwrap_or_default(),
            mounts: read(&root.join("proc/self/mountinfo")),
        }
    }

    /// The hard limit on memory, above which the kernel kills a process.
    pub fn memory_limit_bytes(&self) -> Option<u64> {
        self.groups("memory")
            .filter_map(|group| group.memory_limit_bytes())
            .min()
    }

    /// How much more memory can be used before a group reaches its hard limit or is throttled.
    /// Inactive page cache counts as available, since the kernel can drop it at no cost.
    pub fn available_memory_bytes(&self) -> Option<u64> {
        self.groups("memory")
            .filter_map(|group| group.available_memory_bytes())
            .min()
    }

    /// The CPU quota, as a number of processors.
    pub fn cpu_quota(&self) -> Option<f64> {
        self.groups("cpu")
            .filter_map(|group| group.cpu_quota())
            .reduce(f64::min)
    }

    /// The process's group for `controller` and its ancestors, in both versions.
    fn groups(&self, controller: &str) -> impl Iterator<Item = Group> {
        let mut groups = Vec::new();
        for version in [Version::V1, Version::V2] {
            if let Some((mount_point, own)) = self.locate(version, controller) {
                groups.extend(own.ancestors().map(|path| Group {
                    version,
                    dir: self.root.join(&mount_point).join(path),
                }));
            }
        }
        groups.into_iter()
    }

    /// Returns a hierarchy's mount point relative to `root`, and the process's group below it.
    fn locate(&self, version: Version, controller: &str) -> Option<(PathBuf, &Path)> {
        // v2 has one hierarchy for all controllers, and lists none of them in these two files.
        let (file_system, controller) = match version {
            Version::V1 => ("cgroup", controller),
            Version::V2 => ("cgroup2", ""),
        };
        let has_controller = |list: &str| list.split(',').any(|name| name == controller);
        let group = self.memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            has_controller(controllers).then_some(Path::new(path))
        })?;
        let Some(mounts) = &self.mounts else {
            let own = group.strip_prefix("/").ok()?;
            return (version == Version::V2).then(|| (DEFAULT_V2_MOUNT.into(), own));
        };
        mounts.lines().find_map(|line| {
            let (mount, source) = line.split_once(" - ")?;
            let mut paths = (mount.split(' ').skip(3)).map(|path| path.replace("\\040", " "));
            let (subtree, mount_point) = (paths.next()?, paths.next()?);
            let is_wanted = source.split(' ').next()? == file_system
                && (version == Version::V2 || has_controller(source.rsplit(' ').next()?));
            // A container's mount shows only its own subtree of the hierarchy.
            let own = group.strip_prefix(subtree).ok().filter(|_| is_wanted)?;
            Some((mount_point.trim_start_matches('/').into(), own))
        })
    }
}

/// The directory of one control group.
struct Group {
    version: Version,
    dir: PathBuf,
}

impl Group {
    /// Returns `None` for `max` and `-1`, which mean that there is no limit.
    fn number(&self, file: &str) -> Option<u64> {
        read(&self.dir.join(file))?.trim().parse().ok()
    }

    fn memory_stat(&self, name: &str) -> Option<u64> {
        let stats = read(&self.dir.join("memory.stat"))?;
        (stats.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    fn memory_limit_bytes(&self) -> Option<u64> {
        self.number(match self.version {
            Version::V1 => "memory.limit_in_bytes",
            Version::V2 => "memory.max",
        })
    }

    fn available_memory_bytes(&self) -> Option<u64> {
        let (throttled_at, usage, reclaimable) = match self.version {
            Version::V1 => (None, "memory.usage_in_bytes", "total_inactive_file"),
            Version::V2 => (
                self.number("memory.high"),
                "memory.current",
                "inactive_file",
            ),
        };
        let limit = (self.memory_limit_bytes().into_iter().chain(throttled_at)).min()?;
        let reclaimable = self.memory_stat(reclaimable).unwrap_or(0);
        Some(limit.saturating_sub(self.number(usage)?.saturating_sub(reclaimable)))
    }

    fn cpu_quota(&self) -> Option<f64> {
        let (quota_micros, period_micros) = match self.version {
            Version::V1 => (
                self.number("cpu.cfs_quota_us")?,
                self.number("cpu.cfs_period_us")?,
            ),
            Version::V2 => {
                let text = read(&self.dir.join("cpu.max"))?;
                let (quota, period) = text.trim().split_once(' ')?;
                (quota.parse().ok()?, period.parse().ok()?)
            }
        };
        Some(quota_micros as f64 / period_micros as f64)
    }
}

/// The mount table may hold paths that are not UTF-8, which must not hide its other lines.
fn read(path: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The memory limit, the available memory and the CPU quota on a host with these files.
    fn limits(files: &[(&str, &str)]) -> (Option<u64>, Option<u64>, Option<f64>) {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let cgroups = Cgroups::of_this_process(root.path());
        (
            cgroups.memory_limit_bytes(),
            cgroups.available_memory_bytes(),
            cgroups.cpu_quota(),
        )
    }

    const V2_MOUNT: (&str, &str) = (
        "proc/self/mountinfo",
        "22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n",
    );

    #[test]
    fn missing_and_unlimited_groups_set_no_limit() {
        assert_eq!(limits(&[]), (None, None, None));
        let unlimited = [
            V2_MOUNT,
            ("proc/self/cgroup", "0::/app\n"),
            ("cg/app/memory.max", "max\n"),
            ("cg/app/memory.current", "500\n"),
            ("cg/app/cpu.max", "max 100000\n"),
        ];
        assert_eq!(limits(&unlimited), (None, None, None));
    }

    #[test]
    fn the_tightest_of_a_v2_group_and_its_ancestors_decides() {
        for (parent_usage, available) in [("6000", 2300), ("19000", 1000), ("21000", 0)] {
            let files = [
                V2_MOUNT,
                ("proc/self/cgroup", "0::/slice/app\n"),
                ("cg/slice/app/memory.max", "9000\n"),
                ("cg/slice/app/memory.high", "7000\n"),
                ("cg/slice/app/memory.current", "5000\n"),
                (
                    "cg/slice/app/memory.stat",
                    "active_file 900\ninactive_file 300\n",
                ),
                ("cg/slice/app/cpu.max", "400000 100000\n"),
                ("cg/slice/memory.max", "20000\n"),
                ("cg/slice/memory.high", "max\n"),
                ("cg/slice/memory.current", parent_usage),
                ("cg/slice/cpu.max", "150000 100000\n"),
            ];
            assert_eq!(limits(&files), (Some(9000), Some(available), Some(1.5)));
        }
    }

    #[test]
    fn v1_groups_are_found_in_a_container() {
        let mounts = "39 1 0:29 /box/7 /cg/cpuset ro - cgroup cgroup rw,cpuset\n\
                      40 1 0:30 /box/7 /cg/cpu ro - cgroup cgroup rw,cpu,cpuacct\n\
                      41 1 0:31 /box/7 /cg/my\\040memory ro - cgroup cgroup rw,memory\n";
        let files = [
            ("proc/self/mountinfo", mounts),
            (
                "proc/self/cgroup",
                "6:cpuset:/box/7\n5:cpu,cpuacct:/box/7/app\n4:memory:/box/7\n0::/\n",
            ),
            ("cg/cpu/app/cpu.cfs_quota_us", "-1\n"),
            ("cg/cpu/app/cpu.cfs_period_us", "100000\n"),
            ("cg/cpu/cpu.cfs_quota_us", "50000\n"),
            ("cg/cpu/cpu.cfs_period_us", "100000\n"),
            ("cg/my memory/memory.limit_in_bytes", "4000\n"),
            ("cg/my memory/memory.usage_in_bytes", "3500\n"),
            (
                "cg/my memory/memory.stat",
                "inactive_file 1\ntotal_inactive_file 200\n",
            ),
        ];
        assert_eq!(limits(&files), (Some(4000), Some(700), Some(0.5)));
    }

    #[test]
    fn without_a_mount_table_v2_is_looked_for_in_its_usual_place() {
        let files = [
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/cpu.max", "150000 100000\n"),
        ];
        assert_eq!(limits(&files), (None, None, Some(1.5)));
    }
}
