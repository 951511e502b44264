//! The two figures that the memory monitor can watch: the process's resident memory, and the
//! memory that the host and the process's cgroups still have available.

use std::io;
use std::path::Path;

use slabtier_io::cgroup::Cgroups;

/// Reads the process's resident memory from the file system at `root`.
pub(super) fn resident_bytes(root: &Path) -> io::Result<u64> {
    field_bytes(&root.join("proc/self/status"), "VmRSS:")
}

/// Reads the available memory from the file system at `root`. The cgroups are looked up on each
/// call, since a process can be moved to another group.
pub(super) fn available_bytes(root: &Path) -> io::Result<u64> {
    let on_host = field_bytes(&root.join("proc/meminfo"), "MemAvailable:")?;
    let in_cgroups = Cgroups::of_this_process(root).available_memory_bytes();
    Ok(in_cgroups.map_or(on_host, |bytes| bytes.min(on_host)))
}

/// Reads a line such as `VmRSS: 1234 kB`. An error's message completes "cannot read …".
fn field_bytes(path: &Path, name: &str) -> io::Result<u64> {
    let contents = std::fs::read(path)
        .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
    let kib = String::from_utf8_lossy(&contents).lines().find_map(|line| {
        let number = line.strip_prefix(name)?.split_whitespace().next()?;
        number.parse::<u64>().ok()
    });
    kib.map(|kib| kib << 10)
        .ok_or_else(|| io::Error::other(format!("{name} in {}", path.display())))
}

#[cfg(test)]
mod tests {
    use super::available_bytes;

    #[test]
    fn the_tighter_of_the_host_and_the_cgroup_decides() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        write("proc/meminfo", "MemFree: 1 kB\nMemAvailable:    8000 kB\n");
        assert_eq!(available_bytes(root.path()).unwrap(), 8_192_000);
        write("proc/self/cgroup", "0::/app\n");
        write("sys/fs/cgroup/app/memory.current", "500\n");
        for (limit, expected) in [("max", 8_192_000), ("9000000", 8_192_000), ("700", 200)] {
            write("sys/fs/cgroup/app/memory.max", limit);
            assert_eq!(available_bytes(root.path()).unwrap(), expected);
        }
    }

    #[test]
    fn a_host_without_proc_is_an_error_that_names_the_file() {
        let error = available_bytes("/nowhere".as_ref()).unwrap_err();
        assert!(
            error.to_string().contains("/nowhere/proc/meminfo"),
            "{error}"
        );
    }
}
