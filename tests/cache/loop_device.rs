//! Block devices for tests: loop devices over scratch files, file systems on them, and a disk that
//! can be stalled. Creating any of them needs `losetup` and root.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use slabtier::MIB;
use tempfile::TempDir;

use crate::support::*;

/// How long to wait for a step that a stall must not hold up. It is far longer than such a step
/// takes on a loaded host, and shorter than a stall can last.
pub const STALL_PATIENCE: Duration = Duration::from_secs(20);

pub struct LoopDevice {
    pub path: PathBuf,
    /// Holds the device open. The kernel detaches it when this closes, even if the process is
    /// killed.
    _holder: File,
    backing: PathBuf,
    _folder: TempDir,
}

impl LoopDevice {
    /// Returns `None` if this process cannot create a loop device. See [`skip`].
    pub fn new(bytes: u64, sector_bytes: usize) -> Option<Self> {
        Self::backed_in(scratch_dir(), bytes, sector_bytes)
    }

    fn backed_in(folder: TempDir, bytes: u64, sector_bytes: usize) -> Option<Self> {
        let backing = folder.path().join("disk");
        File::create(&backing).unwrap().set_len(bytes).unwrap();
        let options = [
            "--find",
            "--show",
            "--sector-size",
            &sector_bytes.to_string(),
        ];
        let path = run_or_skip(tool("losetup").args(options).arg(&backing))?;
        let path = PathBuf::from(path.trim());
        let holder = File::open(&path).unwrap();
        // Detaching an open device takes effect only when it is last closed.
        run_or_skip(tool("losetup").arg("--detach").arg(&path))?;
        Some(Self {
            path,
            _holder: holder,
            backing,
            _folder: folder,
        })
    }

    pub fn write(&self, bytes: &[u8], offset: u64) {
        let device = File::options().write(true).open(&self.path).unwrap();
        device.write_all_at(bytes, offset).unwrap();
        device.sync_all().unwrap();
    }

    fn sysfs_numbers(&self, file: &str) -> Vec<usize> {
        let folder = Path::new("/sys/block").join(self.path.file_name().unwrap());
        let text = fs::read_to_string(folder.join(file)).unwrap();
        text.split_whitespace()
            .map(|number| number.parse().unwrap())
            .collect()
    }

    /// How many reads and writes the device has taken and not finished.
    pub fn in_flight(&self) -> [usize; 2] {
        self.sysfs_numbers("inflight").try_into().unwrap()
    }

    /// How many requests the kernel queues for the device before it makes a submitter wait.
    pub fn queue_slots(&self) -> usize {
        self.sysfs_numbers("queue/nr_requests")[0]
    }

    /// Reads the backing file. Reading the device could return stale data from its page cache,
    /// which direct writes bypass.
    pub fn contents(&self) -> Vec<u8> {
        fs::read(&self.backing).unwrap()
    }
}

/// A child process that runs a command when this is dropped, or when the test's process dies.
struct Undo(Child);

impl Undo {
    /// `script` gets `path` as `$0`. It runs after `most_seconds` at the latest, or with zero, has
    /// no such limit.
    fn new(script: &str, path: &Path, most_seconds: u64) -> Self {
        let child = tool("sh")
            .args(["-c", &format!("timeout {most_seconds} cat; {script}")])
            .arg(path)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // An interrupt from the terminal must not end the child along with the test.
            .process_group(0)
            .spawn();
        Self(child.unwrap())
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        // This closes the child's input first.
        let _ = self.0.wait();
    }
}

/// A new file system on a loop device, which is mounted until this is dropped.
pub struct FileSystem {
    _unmount: Undo,
    pub device: LoopDevice,
    mount_point: Scratch,
}

impl FileSystem {
    /// A file system of the type `kind`, mounted with `options`. Returns `None` if this host cannot
    /// make one. See [`skip`].
    pub fn new(kind: &str, bytes: u64, options: &str) -> Option<Self> {
        Self::on(LoopDevice::new(bytes, 512)?, kind, options)
    }

    fn on(device: LoopDevice, kind: &str, options: &str) -> Option<Self> {
        let mount_point = Scratch::new();
        run_or_skip(tool(&format!("mkfs.{kind}")).arg(&device.path))?;
        let unmount = Undo::new(r#"umount --lazy "$0""#, mount_point.folder(), 0);
        let paths = [&device.path, mount_point.folder()];
        run_or_skip(tool("mount").args(["-o", options]).args(paths))?;
        Some(Self {
            _unmount: unmount,
            device,
            mount_point,
        })
    }

    pub fn folder(&self) -> &Path {
        self.mount_point.folder()
    }

    /// A path for a flash file.
    pub fn file(&self) -> PathBuf {
        self.mount_point.file()
    }
}

/// An ext4 file system whose device can be made to stop answering.
///
/// The device's backing file is on a second file system. While that is frozen, a write to the
/// device blocks, and so does every later request, since a loop device serves them in order.
pub struct StallableDisk {
    pub file_system: FileSystem,
    backing: FileSystem,
}

impl StallableDisk {
    /// A disk with room for a flash file of `bytes`. Returns `None` if this host cannot make one.
    /// See [`skip`].
    pub fn new(bytes: u64) -> Option<Self> {
        let with_overhead = |bytes: u64| bytes + bytes / 4 + 32 * MIB;
        let bytes = with_overhead(bytes);
        let backing = FileSystem::new("ext4", with_overhead(bytes), "defaults")?;
        let folder = tempfile::tempdir_in(backing.folder()).unwrap();
        let device = LoopDevice::backed_in(folder, bytes, 512)?;
        let disk = Self {
            file_system: FileSystem::on(device, "ext4", "defaults")?,
            backing,
        };
        assert!(disk.start_write().wait().unwrap().success());
        Some(disk)
    }

    /// A path for a flash file.
    pub fn file(&self) -> PathBuf {
        self.file_system.file()
    }

    /// Starts a process that writes one page to the device.
    fn start_write(&self) -> Child {
        let options = "if=/dev/zero of=plug bs=4096 count=1 oflag=direct conv=notrunc status=none";
        let mut dd = tool("dd");
        dd.args(options.split(' '));
        dd.current_dir(self.file_system.folder()).spawn().unwrap()
    }

    /// Stalls the device until the result is dropped, or for [`HANG_TIMEOUT`]. Create the result
    /// after the cache, so that a failing test ends the stall before it drops the cache.
    pub fn stall(&self) -> DiskStall {
        let folder = self.backing.folder();
        // Freezing any other file system would stall the host.
        assert!(
            tool("mountpoint")
                .arg("-q")
                .arg(folder)
                .status()
                .unwrap()
                .success()
        );
        let thaw = Undo::new(r#"fsfreeze -u "$0""#, folder, HANG_TIMEOUT.as_secs());
        assert!(
            tool("fsfreeze")
                .arg("-f")
                .arg(folder)
                .status()
                .unwrap()
                .success()
        );
        let stall = DiskStall {
            thaw: Some(thaw),
            blocked_write: self.start_write(),
        };
        eventually(|| self.file_system.device.in_flight()[1] > 0);
        stall
    }
}

/// Keeps a [`StallableDisk`] stalled.
pub struct DiskStall {
    thaw: Option<Undo>,
    blocked_write: Child,
}

impl Drop for DiskStall {
    fn drop(&mut self) {
        self.thaw = None;
        let _ = self.blocked_write.wait();
    }
}
