//! How much memory the process has, and how much more the host and its cgroups would give it.

use std::io;
use std::path::{Path, PathBuf};

/// The names of things in one version of cgroups.
struct Dialect {
    file_system: &'static str,
    /// What the process's line in `/proc/self/cgroup` names. It is empty for v2.
    controller: &'static str,
    limits: &'static [&'static str],
    usage: &'static str,
    /// In `memory.stat`, the part of the usage that the kernel can drop at no cost.
    reclaimable: &'static str,
}

const DIALECTS: [Dialect; 2] = [
    Dialect {
        file_system: "cgroup",
        controller: "memory",
        limits: &["memory.limit_in_bytes"],
        usage: "memory.usage_in_bytes",
        reclaimable: "total_inactive_file",
    },
    Dialect {
        file_system: "cgroup2",
        controller: "",
        limits: &["memory.max", "memory.high"],
        usage: "memory.current",
        reclaimable: "inactive_file",
    },
];

pub(super) struct Gauges {
    root: PathBuf,
}

fn read(path: &Path) -> io::Result<String> {
    let bytes = std::fs::read(path)
        .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The number after `name` in a file that has one such pair on each line.
fn field(path: &Path, name: &str) -> io::Result<u64> {
    let text = read(path)?;
    let number = text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&first| first == name)?;
        words.next()?.parse().ok()
    });
    number.ok_or_else(|| io::Error::other(format!("{name} in {}", path.display())))
}

impl Dialect {
    /// Where its hierarchy is mounted, and the process's group below that.
    fn locate(&self, groups: &str, mounts: &str) -> Option<(PathBuf, PathBuf)> {
        let has_controller = |list: &str| list.split(',').any(|name| name == self.controller);
        let group = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            has_controller(controllers).then_some(Path::new(path))
        })?;
        mounts.lines().find_map(|line| {
            let (mount, source) = line.split_once(" - ")?;
            let mut places = mount
                .split(' ')
                .skip(3)
                .map(|path| path.replace("\\040", " "));
            let (shown, point) = (places.next()?, places.next()?);
            let is_ours = source.split(' ').next()? == self.file_system
                && (self.controller.is_empty() || has_controller(source.rsplit(' ').next()?));
            // A container's mount shows only its own part of the hierarchy.
            let lower = group.strip_prefix(shown).ok().filter(|_| is_ours)?;
            Some((point.trim_start_matches('/').into(), lower.into()))
        })
    }

    /// What the limits of the group in `folder` leave, if it has any.
    fn available_bytes(&self, folder: &Path) -> Option<u64> {
        let number = |name: &str| read(&folder.join(name)).ok()?.trim().parse::<u64>().ok();
        let limit = self.limits.iter().copied().filter_map(number).min()?;
        let reclaimable = field(&folder.join("memory.stat"), self.reclaimable).unwrap_or(0);
        Some(limit.saturating_sub(number(self.usage)?.saturating_sub(reclaimable)))
    }
}

impl Gauges {
    /// Those of the file system at `root`.
    pub fn at(root: &Path) -> Self {
        Self { root: root.into() }
    }

    pub fn resident_bytes(&self) -> io::Result<u64> {
        Ok(field(&self.root.join("proc/self/status"), "VmRSS:")? << 10)
    }

    /// The groups are looked up each time, since a process can be moved to another.
    pub fn available_bytes(&self) -> io::Result<u64> {
        let mut least = field(&self.root.join("proc/meminfo"), "MemAvailable:")? << 10;
        let [groups, mounts] = ["proc/self/cgroup", "proc/self/mountinfo"]
            .map(|path| read(&self.root.join(path)).unwrap_or_default());
        for dialect in &DIALECTS {
            if let Some((point, group)) = dialect.locate(&groups, &mounts) {
                let folders = group
                    .ancestors()
                    .map(|group| self.root.join(&point).join(group));
                let figures = folders.filter_map(|folder| dialect.available_bytes(&folder));
                least = figures.fold(least, u64::min);
            }
        }
        Ok(least)
    }
}

#[cfg(test)]
mod tests {
    use super::Gauges;

    /// What is available on a host that has 8,192,000 bytes and these files.
    fn available_with(files: &[(&str, &str)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        let host = ("proc/meminfo", "MemFree: 1 kB\nMemAvailable:    8000 kB\n");
        for (path, text) in files.iter().chain([&host]) {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        Gauges::at(root.path()).available_bytes().unwrap()
    }

    const V2_MOUNT: (&str, &str) = (
        "proc/self/mountinfo",
        "22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n",
    );

    #[test]
    fn without_a_limit_the_host_decides() {
        assert_eq!(available_with(&[]), 8_192_000);
        let unlimited = [
            V2_MOUNT,
            ("proc/self/cgroup", "0::/app\n"),
            ("cg/app/memory.max", "max\n"),
            ("cg/app/memory.current", "500\n"),
        ];
        assert_eq!(available_with(&unlimited), 8_192_000);
    }

    #[test]
    fn the_tightest_v2_group_on_the_way_up_decides() {
        let with_parent_usage = |usage: &str| {
            available_with(&[
                V2_MOUNT,
                ("proc/self/cgroup", "0::/slice/app\n"),
                ("cg/slice/app/memory.max", "9000\n"),
                ("cg/slice/app/memory.high", "7000\n"),
                ("cg/slice/app/memory.current", "5000\n"),
                (
                    "cg/slice/app/memory.stat",
                    "active_file 900\ninactive_file 300\n",
                ),
                ("cg/slice/memory.max", "20000\n"),
                ("cg/slice/memory.high", "max\n"),
                ("cg/slice/memory.current", usage),
            ])
        };
        assert_eq!(
            ["6000", "19000", "21000"].map(with_parent_usage),
            [2300, 1000, 0]
        );
    }

    #[test]
    fn a_v1_group_is_found_in_a_container() {
        let mounts = "40 1 0:30 /box/7 /cg/cpu ro - cgroup cgroup rw,cpu\n\
                      41 1 0:31 /box/7 /cg/my\\040memory ro - cgroup cgroup rw,memory\n";
        let files = [
            ("proc/self/mountinfo", mounts),
            ("proc/self/cgroup", "5:cpu:/box/7\n4:memory:/box/7\n0::/\n"),
            ("cg/my memory/memory.limit_in_bytes", "4000\n"),
            ("cg/my memory/memory.usage_in_bytes", "3500\n"),
            (
                "cg/my memory/memory.stat",
                "inactive_file 1\ntotal_inactive_file 200\n",
            ),
        ];
        assert_eq!(available_with(&files), 700);
    }

    #[test]
    fn a_host_without_proc_is_an_error_that_names_the_file() {
        let gauges = Gauges::at("/nowhere".as_ref());
        let error = gauges.available_bytes().unwrap_err();
        assert!(
            error.to_string().contains("/nowhere/proc/meminfo"),
            "{error}"
        );
    }
}
